"""The methods that run Markov chains."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from bvsjax.kernels import Kernel, _mc3, _walk
from bvsjax.kernels import _oda_forms as _oda
from bvsjax.kernels._general import General
from bvsjax.kernels._geweke import GewekeKernel
from bvsjax.kernels._gibbs import GibbsKernel
from bvsjax.kernels._informed import InformedKernel
from bvsjax.kernels._jump import JumpKernel
from bvsjax.kernels._kuo_mallick import KuoMallickKernel
from bvsjax.kernels._metropolis import MetropolisKernel
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.model.conjugate import Conjugate
from bvsjax.model.problem import Problem, cast, check_range
from bvsjax.posterior.augmented import Augmented
from bvsjax.posterior.diagnostics import Diagnostics, tables
from bvsjax.posterior.drawn import Drawn
from bvsjax.posterior.expected import ExpectedSampled
from bvsjax.posterior.sampled import Sampled
from bvsjax.posterior.walked import Walked
from bvsjax.runtime.ensemble import resolve_devices
from bvsjax.runtime.enumeration import Hardware
from bvsjax.runtime.run import Run, Settings, run
from bvsjax.runtime.watch import Watch


class Sampler(Method):
    """A kernel, run by the one runner."""

    _advice: ClassVar[str]  # what to try when a longer run is not enough

    @abc.abstractmethod
    def _sample(self, job: Job, watch: Watch) -> tuple[Run, Sampled, str]:
        """The run, its findings, and how a summary describes the sampler."""

    def _run(self, job: Job, watch: Watch) -> Outcome:
        chains, findings, details = self._sample(job, watch)
        rounding = findings.lost_precision(job.hardware.dtype)
        inclusion, coef = chains._assessment.inclusion, chains._assessment.coef
        assert coef is not None
        diagnostics = Diagnostics(
            problems=(rounding, *chains.problems) if rounding else chains.problems,
            stopped_by=chains.stopped_by,
            max_se=float(inclusion.se.max()),
            min_ess=float(inclusion.ess.min()),
            max_rhat=chains._assessment.rhat,
            tolerance=job.settings.tolerance,
            num_chains=chains.num_chains,
            num_warmup=chains.num_warmup,
            num_samples=chains.num_samples,
            num_draws=findings.num_draws,
            num_models=0,
            dtype=job.hardware.dtype.name,
            seconds=chains.seconds,
            **tables(
                job.design,
                (inclusion.se, inclusion.ess, inclusion.rhat),
                (coef.se * job.problem.coef_unit, coef.ess, coef.rhat),
            ),
        )
        distrust = (
            f"The run has not converged: {'; '.join(diagnostics.problems)}. Do not rely on these "
            f"numbers. A larger num_warmup, num_samples or max_time may be enough. {self._advice}"
        )
        return Outcome(findings, diagnostics, details, distrust)


class _Drawing(Sampler):
    """A sampler that draws the coefficients too."""

    _findings: ClassVar[type[Drawn]] = Drawn

    @abc.abstractmethod
    def _build(self, problem: Problem, dtype: np.dtype[Any]) -> Kernel:
        """The kernel for a problem on the host."""

    @abc.abstractmethod
    def _describe(self, kernel: Any) -> str:
        """What a summary says of it."""

    def _sample(self, job: Job, watch: Watch) -> tuple[Run, Sampled, str]:
        problem, hardware = job.problem.dense(), job.hardware
        build = functools.partial(self._build, problem, hardware.dtype)
        chains, kernel = _run_kernel(build, job.settings, job.seed, hardware, watch)
        again = functools.partial(self._again, job.seed, hardware.dtype)
        return chains, self._findings(problem, chains, job.seed, again), self._describe(kernel)

    def _again(self, seed: int, dtype: np.dtype[Any], problem: Problem) -> Run:
        """A run with the default settings, for a question that comes up after the fit."""
        build = functools.partial(self._build, problem, dtype)
        with Watch(None, None) as watch:
            hardware = Hardware(resolve_devices(None), dtype)
            return _run_kernel(build, Settings(), seed, hardware, watch)[0]


class _General(_Drawing):
    _kernel: ClassVar[type[General]]
    _details: ClassVar[str]
    _advice = "If it is not, try method='jump', which mixes best."

    def _objection(self, job: Job) -> str | None:
        return self._kernel.objection(job.problem)

    def _build(self, problem: Problem, dtype: np.dtype[Any]) -> Kernel:
        return self._kernel.build(problem, dtype)

    def _describe(self, kernel: Any) -> str:
        return self._details


class Jump(_General):
    name, _kernel, _details = "jump", JumpKernel, "informed jumps from a Laplace approximation"
    _advice = "If it is not, the posterior is far from normal, which a narrower prior would help."


class KuoMallick(_General):
    name, _kernel, _details = "kuo_mallick", KuoMallickKernel, "indicators times coefficients"


class Geweke(_General):
    name, _kernel, _details = "geweke", GewekeKernel, "each indicator with its coefficients"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ODA(_Drawing):
    """Options for orthogonal data augmentation, to pass as `method`.

    Attributes:
        form, diagonal: As in `bvsjax.kernels.oda`.
    """

    name: ClassVar[str] = "oda"
    _findings: ClassVar[type[Drawn]] = Augmented
    _advice: ClassVar[str] = (
        "ODA moves slowly when many predictors are strongly correlated, or an event is rare, and "
        "method='auto' then does better."
    )
    form: _oda.Form = "auto"
    diagonal: _oda.Diagonal = "tuned"

    def __post_init__(self) -> None:
        _oda.check_options(self.form, self.diagonal)

    def _objection(self, job: Job) -> str | None:
        return _oda.objection(job.problem, self.form)

    def _build(self, problem: Problem, dtype: np.dtype[Any]) -> Kernel:
        return _oda.oda(cast(problem, dtype), form=self.form, diagonal=self.diagonal)

    def _describe(self, kernel: Any) -> str:
        return f"orthogonal data augmentation, {kernel.form}, {self.diagonal} diagonal"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Collapsed(Sampler):
    _kernel: ClassVar[type[_walk.Walk]]
    _details: ClassVar[str]
    _advice: ClassVar[str] = "If it is not, try method='informed', which mixes best."
    form: _walk.Form = "auto"

    def __post_init__(self) -> None:
        _walk.check_form(self.form)

    def _objection(self, job: Job) -> str | None:
        return _walk.objection(job.problem, self.form)

    def _sample(self, job: Job, watch: Watch) -> tuple[Run, Sampled, str]:
        check_range(job.problem, job.hardware.dtype)
        conjugate = Conjugate(job.problem, reduce=False)
        build = functools.partial(self._kernel.build, conjugate, self.form, job.hardware.dtype)
        chains, kernel = _run_kernel(build, job.settings, job.seed, job.hardware, watch)
        return chains, Walked(conjugate, chains, job.seed), f"{self._details}, {kernel.form} form"


class Informed(_Collapsed):
    """Options for the informed sampler, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "informed", InformedKernel, "weighted tempered Gibbs"
    _advice = "If it is not, the posterior may have modes that are far apart."


class Gibbs(_Collapsed):
    """Options for single-site Gibbs sampling, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "gibbs", GibbsKernel, "collapsed single-site"


class Metropolis(_Collapsed):
    """Options for the Metropolis sampler, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "metropolis", MetropolisKernel, "add, delete and swap"


@dataclasses.dataclass(frozen=True, kw_only=True)
class MC3(Sampler):
    """Options for the MC³ sampler, to pass as `method`: `form`, as in its kernel."""

    name: ClassVar[str] = "mc3"
    _advice: ClassVar[str] = "If it is not, try method=MC3(form='collapsed'), which mixes best."
    form: _mc3.Form = "imaginary"

    def __post_init__(self) -> None:
        _mc3.check_form(self.form)

    def _objection(self, job: Job) -> str | None:
        return _mc3.objection(job.problem)

    def _sample(self, job: Job, watch: Watch) -> tuple[Run, Sampled, str]:
        build = functools.partial(_mc3.MC3Kernel.build, job.problem, self.form, job.hardware.dtype)
        chains, _ = _run_kernel(build, job.settings, job.seed, job.hardware, watch)
        return chains, ExpectedSampled(job.problem, chains, job.seed), f"{self.form} form"


def _run_kernel(
    build: Callable[[], Kernel], settings: Settings, seed: int, hardware: Hardware, watch: Watch
) -> tuple[Run, Any]:
    with jax.enable_x64(hardware.dtype == np.float64), jax.default_device(hardware.devices[0]):
        kernel = build()
        words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return run(key, kernel, settings, hardware.devices, watch), kernel
