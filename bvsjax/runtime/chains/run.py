"""`run_chains`, and what it returns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bvsjax.errors import InputError, InputWarning, warn
from bvsjax.kernels import Kernel
from bvsjax.kernels._shared.calls import stamped_by, without_stamps
from bvsjax.kernels._shared.contract import State, abilities_of, remembering
from bvsjax.model.problem import to_host
from bvsjax.numerics.arrays import Floats, Frozen
from bvsjax.numerics.tracing import check_x64, refuse_traced
from bvsjax.numerics.variates import split_words
from bvsjax.runtime.archive import PathLike
from bvsjax.runtime.chains import convergence
from bvsjax.runtime.chains.convergence import Assessment
from bvsjax.runtime.chains.first_release import as_released
from bvsjax.runtime.chains.policy import Settings, StopReason
from bvsjax.runtime.chains.runner import Runner
from bvsjax.runtime.hosts import Devices, Hardware, check_compiling, resolve_devices, resolve_hosts
from bvsjax.runtime.identity import Identity, by_contents, digest, of_kernel
from bvsjax.runtime.watch import Watch
from bvsjax.search.scout import Scout


class Run(Frozen, repr=False):
    """What `run_chains` found, as NumPy arrays in the kernel's units.

    Attributes:
        inclusion, inclusion_se: Rao-Blackwellised inclusion probabilities, and their errors.
        converged: The verdict. `problems` gives the reasons when it is false.
        draws: A bounded sample of draws by name, with leading axes (draw, chain).
        state: Each chain's last state, with a leading chain axis.
        num_chains, num_warmup, num_samples: What ran; steps are counted for one chain.
        stopped_by: `"tolerance"`, `"num_samples"`, `"step_cap"`, `"max_time"` or `"interrupt"`.
        seconds: Time taken, with compilation.
    """

    problems: tuple[str, ...]
    draws: dict[str, np.ndarray]
    state: State
    num_chains: int
    num_warmup: int
    num_samples: int
    stopped_by: StopReason
    seconds: float
    _assessment: Assessment

    @property
    def inclusion(self) -> Floats:
        return self._assessment.inclusion.mean

    @property
    def inclusion_se(self) -> Floats:
        return self._assessment.inclusion.se

    @property
    def converged(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        return (
            f"<Run of {self.num_chains} chains, {self.num_warmup} + {self.num_samples} steps, "
            f"{'converged' if self.converged else 'not converged'}>"
        )


class Conditions(NamedTuple):
    """All that a sampler's run depends on, besides its problem."""

    settings: Settings
    seed: int
    hardware: Hardware
    watch: Watch


def run_chains(
    key: jax.Array,
    kernel: Kernel,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    tolerance: float = 0.005,
    max_time: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Run:
    """Run many chains of a kernel over the devices, and any other processes.

    Memory does not grow with the number of steps. Ctrl-C returns what has been gathered.

    Args:
        key: A JAX random key, typed or legacy.
        kernel: Any pytree that meets `bvsjax.kernels.Kernel`.
        num_chains: By default 128 on a CPU and 4,096 on an accelerator, or fewer for thousands of
            terms.
        num_warmup: Steps to discard. By default warm-up goes on until the chains have mixed.
        num_samples: Steps to use. By default sampling goes on until the run converges, or
            reaches `max_time` or, without one, the usual limits of `fit`.
        tolerance: The largest Monte Carlo error allowed in an inclusion probability.
        max_time: Seconds after which to stop, at the end of a block of steps. It is 300 if
            none of these four options for chains, steps and time is given.
        devices: A list of devices, or how many of the local ones to use. By default all, with
            those of the other processes under `jax.distributed`.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        checkpoint: A file that keeps the run's progress. If it exists, the run goes on from it.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> kernel = bvs.kernels.oda(bvs.prepare(table.drop(columns="y"), table["y"]))
    >>> run = run_chains(jax.random.key(0), kernel)
    >>> run.converged, table.columns[run.inclusion.argmax()]
    (True, 'x1')
    """
    settings = Settings(num_chains, num_warmup, num_samples, tolerance, max_time, progress)
    if not hasattr(key, "dtype"):
        raise InputError("run_chains takes a key, such as jax.random.key(0), and then a kernel.")
    refuse_traced("run_chains", (key, kernel), ", or map the kernel's own init and step")
    check_x64(kernel)
    source, scout, given = abilities_of(kernel).source, None, kernel
    kernel = without_stamps(source.specialised() if source and source.specialised else kernel)
    if source is not None:
        kernel = remembering(kernel, source.problem, *source.call, specialised=source.specialised)

    def identify(describe: Callable[[Kernel], Identity] = of_kernel) -> Identity:
        return describe(kernel) | {"key": digest(split_words(key))} | settings.identity

    local, hosts = resolve_devices(devices), resolve_hosts(devices)
    arrays = [leaf for leaf in jax.tree.leaves(kernel) if hasattr(leaf, "dtype")]
    for dtype in (None, *(jax.typeof(array).dtype for array in arrays)):
        check_compiling(local, dtype)
    earlier = functools.partial(identify, lambda kernel: by_contents(as_released(kernel)))
    with Watch(max_time, progress, hosts, checkpoint, identify, earlier) as watch:
        if source is not None:
            scout = Scout(to_host(source.problem), range(source.problem.num_terms), tolerance)
        result = run(Runner(key, kernel, settings, local, watch, scout))
    warn(watch.notes, InputWarning)
    return result._replace(state=stamped_by(given, result.state))


def run(runner: Runner) -> Run:
    """Do the work of `run_chains`, under a watch that has been started."""
    scout, watch = runner.scout, runner.watch
    stopped_by, assessment = runner.run(), runner.conclude()
    problems, early = [*assessment.unmixed, *assessment.imprecise], runner.warming_up
    state = runner.ensemble.state()
    if scout is not None:
        problems[:0] = filter(None, [runner.disagreement(), scout.check_rounding(state)])
    if runner.ensemble.num_chains < convergence.LEAST_CHAINS:
        problems.append(f"fewer than {convergence.LEAST_CHAINS} chains cannot show convergence")
    if stopped_by == "interrupt" or early:
        cause = "Ctrl-C" if stopped_by == "interrupt" else "max_time"
        problems.insert(0, f"the run was cut short by {cause}{' in warm-up' * early}")
    return Run(
        problems=tuple(problems),
        draws=runner.ensemble.draws(),
        state=state,
        num_chains=runner.ensemble.num_chains,
        num_warmup=runner.window.discarded,
        num_samples=runner.used,
        stopped_by=stopped_by,
        seconds=watch.seconds,
        _assessment=assessment,
    )
