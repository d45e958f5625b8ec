"""The methods that run Markov chains."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np

from bvsjax.kernels import Kernel, _oda
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.model.problem import Problem, cast
from bvsjax.posterior import checks
from bvsjax.posterior.diagnostics import Diagnostics, tables
from bvsjax.posterior.sampled import Sampled
from bvsjax.runtime.ensemble import resolve_devices
from bvsjax.runtime.enumeration import Hardware
from bvsjax.runtime.run import Run, Settings, run
from bvsjax.runtime.watch import Watch


class Sampler(Method):
    """A kernel, run by the one runner."""

    @abc.abstractmethod
    def _build(self, problem: Problem) -> tuple[Kernel, str]:
        """The kernel, and how a summary describes it."""

    def _run(self, job: Job, watch: Watch) -> Outcome:
        problem, dtype = job.problem, job.hardware.dtype
        chains, details = self._sample(problem, job.settings, job.seed, job.hardware, watch)
        findings = Sampled(
            problem, chains, job.seed, functools.partial(self._again, job.seed, dtype)
        )
        rounding = checks.lost_precision(problem, findings.draws, dtype)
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
            num_draws=len(findings.draws),
            num_models=0,
            dtype=dtype.name,
            seconds=chains.seconds,
            **tables(
                job.design,
                (inclusion.se, inclusion.ess, inclusion.rhat),
                (coef.se * problem.coef_unit, coef.ess, coef.rhat),
            ),
        )
        distrust = (
            f"The run has not converged: {'; '.join(diagnostics.problems)}. Do not rely on these "
            "numbers. A larger num_warmup, num_samples or max_time may be enough, but ODA moves "
            "slowly when many predictors are strongly correlated."
        )
        return Outcome(findings, diagnostics, details, distrust)

    def _sample(
        self, problem: Problem, settings: Settings, seed: int, hardware: Hardware, watch: Watch
    ) -> tuple[Run, str]:
        with jax.enable_x64(hardware.dtype == np.float64), jax.default_device(hardware.devices[0]):
            kernel, details = self._build(cast(problem, hardware.dtype))
            words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return run(key, kernel, settings, hardware.devices, watch), details

    def _again(self, seed: int, dtype: np.dtype[Any], problem: Problem) -> Run:
        """A run with the default settings, for a question that comes up after the fit."""
        with Watch(None, None) as watch:
            hardware = Hardware(resolve_devices(None), dtype)
            return self._sample(problem, Settings(), seed, hardware, watch)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ODA(Sampler):
    """Options for orthogonal data augmentation, to pass as `method`.

    Attributes:
        form, diagonal: As in `bvsjax.kernels.oda`.
    """

    name: ClassVar[str] = "oda"
    form: _oda.Form = "auto"
    diagonal: _oda.Diagonal = "tuned"

    def __post_init__(self) -> None:
        _oda.check_options(self.form, self.diagonal)

    def _objection(self, job: Job) -> str | None:
        return _oda.objection(job.problem)

    def _build(self, problem: Problem) -> tuple[Kernel, str]:
        kernel = _oda.oda(problem, form=self.form, diagonal=self.diagonal)
        return kernel, f"orthogonal data augmentation, {kernel.form}, {self.diagonal} diagonal"
