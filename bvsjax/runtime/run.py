"""`run_chains`: warm up, sample, and decide when to stop."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import NDArray

from bvsjax.errors import InputError, check_count, check_flag, check_positive
from bvsjax.kernels import Kernel
from bvsjax.runtime import block, convergence
from bvsjax.runtime.convergence import Assessment, Estimates
from bvsjax.runtime.ensemble import Devices, Ensemble, Sums, resolve_devices, width
from bvsjax.runtime.watch import Watch

StopReason = Literal["tolerance", "num_samples", "step_cap", "max_time", "interrupt"]

_CPU_CHAINS, _ACCELERATOR_CHAINS = 128, 4096
_CPU_MARKS, _ACCELERATOR_MARKS = 2**18, 2**24
_FIRST_WINDOW = 64
# Work is budgeted in a kernel's own estimate of core-seconds, never by the clock.
_BLOCK_SECONDS, _CAP_SECONDS = 0.5, 120.0
_LEAST_CAP, _MOST_STEPS = 512, 2**30


@dataclasses.dataclass(frozen=True)
class Settings:
    """How long and how wide to run. `run_chains` documents the fields."""

    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    tolerance: float = 0.005
    max_time: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, least in (("num_chains", 1), ("num_warmup", 0), ("num_samples", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, _MOST_STEPS)
        check_positive("tolerance", self.tolerance, below=1)
        if self.max_time is not None:
            check_positive("max_time", self.max_time)
        if self.progress is not None:
            check_flag("progress", self.progress)

    @property
    def describes_chains(self) -> bool:
        return (self.num_chains, self.num_warmup, self.num_samples) != (None, None, None)


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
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
    draws: dict[str, NDArray[Any]]
    state: Any
    num_chains: int
    num_warmup: int
    num_samples: int
    stopped_by: StopReason
    seconds: float
    _assessment: Assessment

    @property
    def inclusion(self) -> NDArray[np.float64]:
        return self._assessment.inclusion.mean

    @property
    def inclusion_se(self) -> NDArray[np.float64]:
        return self._assessment.inclusion.se

    @property
    def converged(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        return (
            f"<Run of {self.num_chains} chains, {self.num_warmup} + {self.num_samples} steps, "
            f"{'converged' if self.converged else 'not converged'}>"
        )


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
) -> Run:
    """Run many chains of a kernel over the local devices.

    Memory does not grow with the number of steps. Ctrl-C returns what has been gathered.

    Args:
        key: A JAX random key, typed or legacy.
        kernel: Any pytree that meets `bvsjax.kernels.Kernel`.
        num_chains: By default 128 on a CPU and 4,096 on an accelerator, or fewer for thousands of
            terms.
        num_warmup: Steps to discard. By default warm-up goes on until the chains have mixed.
        num_samples: Steps to use. By default sampling goes on until the run converges, or
            reaches `max_time` or, without one, a cap of about two minutes' work for one core.
        tolerance: The largest Monte Carlo error allowed in an inclusion probability.
        max_time: Seconds after which to stop, at the end of a block of steps.
        devices: A list of devices, or how many of the local ones to use. By default all.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> kernel = bvs.kernels.oda(bvs.prepare(table.drop(columns="y"), table["y"]))
    >>> run = run_chains(jax.random.key(0), kernel)
    >>> run.converged, table.columns[run.inclusion.argmax()]
    (True, 'x1')
    """
    settings = Settings(num_chains, num_warmup, num_samples, tolerance, max_time, progress)
    if not hasattr(key, "dtype") or not hasattr(kernel, "step"):
        raise InputError("run_chains takes a key, such as jax.random.key(0), and then a kernel.")
    with Watch(max_time, progress) as watch:
        return run(key, kernel, settings, resolve_devices(devices), watch)


def run(
    key: jax.Array, kernel: Kernel, settings: Settings, devices: list[Any], watch: Watch
) -> Run:
    """`run_chains` on checked arguments, under a watch that the caller has started."""
    runner = _Runner(key, kernel, settings, devices, watch)
    runner.warm_up()
    halted_early = runner.ensemble.steps > 0 and watch.halt
    stopped_by = halted_early or runner.sample()

    assessment = runner.assess()
    problems = [*assessment.unmixed, *assessment.imprecise]
    if runner.ensemble.num_chains < convergence.LEAST_CHAINS:
        problems.append(f"fewer than {convergence.LEAST_CHAINS} chains cannot show convergence")
    if stopped_by == "interrupt" or halted_early:
        cause = "Ctrl-C" if stopped_by == "interrupt" else "max_time"
        problems.insert(0, f"the run was cut short by {cause}{' in warm-up' * bool(halted_early)}")
    return Run(
        problems=tuple(problems),
        draws=runner.ensemble.draws(),
        state=runner.ensemble.state(),
        num_chains=runner.ensemble.num_chains,
        num_warmup=runner.discarded,
        num_samples=runner.used,
        stopped_by=stopped_by,
        seconds=watch.seconds,
        _assessment=assessment,
    )


class _Runner:
    """Chains and their present window: the steps, in batches, that estimates rest on.

    Warm-up is a series of windows that are thrown away, so there is always one to return.
    """

    def __init__(
        self, key: jax.Array, kernel: Kernel, settings: Settings, devices: list[Any], watch: Watch
    ) -> None:
        on_cpu = devices[0].platform == "cpu"
        usual = _CPU_CHAINS if on_cpu else _ACCELERATOR_CHAINS
        # Each chain has several numbers for each term, and they must fit in memory.
        terms = jax.eval_shape(kernel.init, key).included.size
        room = (_CPU_MARKS if on_cpu else _ACCELERATOR_MARKS * len(devices)) // max(
            terms, getattr(kernel, "num_rows", 0) // 8
        )
        num_chains = int(
            settings.num_chains or np.clip(min(room, usual) // width(kernel) // 32 * 32, 32, usual)
        )
        self.settings, self.watch, self._side_by_side = settings, watch, width(kernel)
        self._first_window = max(_FIRST_WINDOW // width(kernel), 16)
        self.ensemble = Ensemble(key, kernel, convergence.superchains(num_chains), devices)
        self.batches: list[Sums] = []
        self.batch_length = self.discarded = 0
        self.least_batches = convergence.least_batches(num_chains)

        # An accelerator is budgeted as if its usual chains cost what a CPU's do; and a few
        # chains cost as much as a vector's worth.
        self._width = max(num_chains * _CPU_CHAINS / usual, 32)
        # A block must also outlast the copying of its sums, which for wide data is slow.
        self._block_seconds = max(_BLOCK_SECONDS, on_cpu * 1.5e-6 * terms * num_chains)

    @property
    def seconds(self) -> float:
        """For a step of every chain. It rises if the kernel is enlarged."""
        return self.ensemble.step_seconds * self._width

    @property
    def block_length(self) -> int:
        return int(np.clip(self._block_seconds / self.seconds, 4, block.LENGTH))

    @property
    def cap(self) -> int:
        if self.settings.max_time:
            return _MOST_STEPS
        return max(int(_CAP_SECONDS / self.seconds), _LEAST_CAP)

    @property
    def used(self) -> int:
        return self.ensemble.steps - self.discarded

    def assess(self) -> Assessment:
        steps = self.discarded, self.used
        return convergence.assess(self.batches, *steps, self.settings.tolerance, self._side_by_side)

    def warm_up(self) -> None:
        """Run the steps asked for, or windows of doubling length until one looks stationary."""
        asked = self.settings.num_warmup
        tuning = min(_FIRST_WINDOW, _FIRST_WINDOW if asked is None else asked // 2)
        while self.ensemble.adapts and max(2 * self.ensemble.steps, 2) <= tuning:
            self._run_window("Tuning", max(self.ensemble.steps, 2))
            if self.watch.halt:
                return
            self.ensemble.adapt()
        if asked is not None:
            if asked:
                self._run_window("Warming up", asked - self.ensemble.steps)
            return
        while True:
            self._run_window("Warming up", max(self.ensemble.steps, self._first_window))
            # Someone who asked for a short run should not wait for a long warm-up.
            limit = min(self.cap // 2, max(self.settings.num_samples or self.cap, 1024))
            spent = 2 * self.ensemble.steps > limit or self.watch.time_used > 1 / 3
            if self.watch.halt or spent or not self.assess().unmixed:
                return
            if self.ensemble.adapts:
                self.ensemble.adapt()

    def sample(self) -> StopReason:
        """Run the steps asked for, or add batches until the verdict is good."""
        if self.settings.num_samples is not None:
            self._run_window("Sampling", self.settings.num_samples)
            finished = self.used == self.settings.num_samples
            return "num_samples" if finished else self.watch.halt or "num_samples"
        limit = max(self.cap - self.ensemble.steps, self.cap // 2)
        # Even if inclusion is settled at once, intervals need the sample of draws filled.
        first = min(max(self.ensemble.num_slots, 2 * self._first_window), limit)
        self._run_window("Sampling", self.least_batches * -(-first // self.least_batches))
        while True:
            assessment = self.assess()
            limit = min(limit, max(self.cap - self.discarded, self.cap // 2))
            if not (assessment.unmixed or assessment.imprecise):
                return "tolerance"
            if self.watch.halt or self.used >= limit:
                return self.watch.halt or "step_cap"
            self._project(assessment.inclusion, limit)
            self._run_batch(limit)

    def _project(self, inclusion: Estimates, limit: int) -> None:
        """Tell the bar how many steps the tolerance looks like needing."""
        error, length = float(inclusion.se.max()), self.batch_length
        needed = self.used * (error / self.settings.tolerance) ** 2
        batches = max(np.ceil((needed - self.used) / length), 1)
        self.watch.expect(int(min(self.used + batches * length, limit)), error)

    def _run_window(self, phase: str, steps: int) -> None:
        self.batches, self.discarded = [], self.ensemble.steps
        self.ensemble.forget_draws()
        self.watch.begin(phase, steps)
        # Batches start short and double, so a window that is cut short can still be judged.
        self.batch_length = -(-steps // self.least_batches)
        while self.batch_length > block.LENGTH:
            self.batch_length = -(-self.batch_length // 2)
        self._run_batch(steps)
        while self.used < steps and not self.watch.halt:
            self._run_batch(steps)

    def _run_batch(self, limit: int) -> None:
        """Add a batch, without taking the window beyond `limit` steps."""
        steps, total = min(self.batch_length, limit - self.used), Sums()
        for length in _divide(steps, -(-steps // self.block_length)):
            total = _add(total, self.ensemble.advance(length))
            self.watch.advance(length)
            if self.watch.halt:
                break
        if not all(np.isfinite(value).all() for value in total.values()):
            raise FloatingPointError(
                "The sampler produced a value that is not finite. Use dtype='float64', "
                "standardize=True or a less extreme prior."
            )
        self.batches.append(total)
        if len(self.batches) == 2 * self.least_batches:
            pairs = zip(self.batches[::2], self.batches[1::2], strict=True)
            self.batches = [_add(*pair) for pair in pairs]
            self.batch_length *= 2


def _divide(total: int, parts: int) -> Iterator[int]:
    """Nearly equal whole numbers that add up to `total`."""
    edges = (total * i // parts for i in range(parts + 1))
    return (stop - start for start, stop in itertools.pairwise(edges))


def _add(first: Sums, second: Sums) -> Sums:
    return {name: first.get(name, 0) + value for name, value in second.items()}
