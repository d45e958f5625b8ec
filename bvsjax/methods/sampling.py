"""The methods that run Markov chains."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from bvsjax.estimators.chains import Sampled
from bvsjax.estimators.coefficient_chains import Drawn
from bvsjax.estimators.collapsed_chains import Walked
from bvsjax.estimators.diagnostics import Diagnostics, tables
from bvsjax.estimators.expected_posterior import ExpectedSampled
from bvsjax.estimators.findings import Record
from bvsjax.estimators.oda import Augmented
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.kernels import Kernel
from bvsjax.kernels._collapsed import walk
from bvsjax.kernels._collapsed.gibbs import GibbsKernel
from bvsjax.kernels._collapsed.informed import InformedKernel
from bvsjax.kernels._collapsed.metropolis import MetropolisKernel
from bvsjax.kernels._glm.common_moves import General
from bvsjax.kernels._glm.geweke import GewekeKernel
from bvsjax.kernels._glm.kuo_mallick import KuoMallickKernel
from bvsjax.kernels._jump.sampler import kind_for
from bvsjax.kernels._mc3 import sampler as mc3
from bvsjax.kernels._oda import forms as oda_forms
from bvsjax.kernels._shared.contract import State
from bvsjax.methods import uncompiled
from bvsjax.methods.advice import distrust
from bvsjax.methods.arrangement import Arrangement, can_arrange, cut, folded, pooled
from bvsjax.methods.method import Job, Method, Outcome
from bvsjax.model.problem import Problem, cast, check_range
from bvsjax.model.twins import find_twins
from bvsjax.runtime import hosts
from bvsjax.runtime.chains.forms import Form, quickest
from bvsjax.runtime.chains.migration import layout_of
from bvsjax.runtime.chains.policy import Settings
from bvsjax.runtime.chains.run import Conditions, Run, run
from bvsjax.runtime.chains.runner import Runner
from bvsjax.runtime.hosts import Hardware, check_compiling, resolve_devices
from bvsjax.runtime.watch import Watch
from bvsjax.search import settling
from bvsjax.search.dependence import Dependence
from bvsjax.search.scout import Scout


class Sampler(Method):
    """A method that builds a kernel, runs its chains, and reads the findings from them."""

    _advice: ClassVar[str]  # what to try when a longer run is not enough
    _dense: ClassVar[bool] = False  # whether it needs the Gram matrix even of wide data
    _details: ClassVar[str]  # what a summary says of the kernel
    _any_form = False  # whether the search may choose between the swept and the active form

    @abc.abstractmethod
    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        """Build the kernel for a problem on the host."""

    @abc.abstractmethod
    def _read(self, problem: Problem, run: Run, seed: int, dtype: np.dtype) -> Sampled:
        """Return the findings of a run."""

    def _describe(self, kernel: Any, state: State) -> str:
        """Return what a summary says of the kernel, given the state that its chains ended in."""
        return self._details

    def _findings(self, problem: Problem, seed: int, dtype: np.dtype, record: Record) -> Sampled:
        return self._read(problem, record["run"], seed, dtype)

    def _sample(self, problem: Problem, how: Conditions, scout: Scout | None) -> tuple[Run, str]:
        settings, seed, hardware, watch = how
        check_compiling(hardware.devices)
        with jax.enable_x64(hardware.dtype == np.float64), jax.default_device(hardware.devices[0]):
            words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            for kernel in self._kernels(problem.unfolded(), how, scout):
                scout = scout and scout.anew()
                chains = run(Runner(key, kernel, settings, hardware.devices, watch, scout))
                if chains.stopped_by != "step_cap":
                    break
            return folded(chains, problem), self._describe(kernel, chains.state)

    def _kernels(self, problem: Problem, how: Conditions, scout: Scout | None) -> Iterator[Any]:
        """Yield the kernels to try in turn, each if the last has run out of steps."""
        yield self._chosen(problem, how)

    def _forms(self, problem: Problem, dtype: np.dtype) -> Iterator[Form]:
        """Yield the kernel for a CPU, and then any that could be quicker on an accelerator."""
        yield Form(self._build(problem, dtype))

    def _chosen(self, problem: Problem, how: Conditions) -> Kernel:
        """Return the quickest form, or the one that a resumed run was begun in."""
        settings, _, hardware, watch = how
        forms, saved = self._forms(problem, hardware.dtype), watch.layout("chains")
        first = next(forms)
        if saved is not None:
            kernels = (form.kernel for form in itertools.chain([first], forms))
            return next((k for k in kernels if layout_of(k, saved) == saved), first.kernel)
        every = [first] if hosts.is_cpu(hardware.devices[0]) else [first, *forms]
        best = quickest(every, hardware.devices, settings.num_chains)
        return every[watch.hosts.gather(best)[0]].kernel

    def _run(self, job: Job, watch: Watch) -> Outcome:
        problem = job.problem.dense() if self._dense else job.problem
        whole = job.unfolded if job.padding else problem.unfolded()
        # A checkpoint from before problems were arranged goes on as it began.
        earlier = watch.layout("chains") is not None and watch.layout("settled") is None
        how = Conditions(job.settings, job.seed, job.hardware, watch)
        if earlier or not (self._arranges(whole) and can_arrange(whole)):
            scout = self._scout(job, whole, _names(job), job.dependence)
            chains, details = self._sample(whole, how, scout)
        else:
            chains, details = self._arranged(job, how, whole)
        chains = cut(chains, problem) if job.padding else folded(chains, problem)
        return self._outcome(job, problem, pooled(chains, find_twins(problem)), details)

    def _arranges(self, problem: Problem) -> bool:
        """Say whether the kernel gains by an `Arrangement`, whose idle columns could slow it."""
        return False

    def _arranged(self, job: Job, how: Conditions, whole: Problem) -> tuple[Run, str]:
        """Run an arrangement, and again without any settled term that its draws put in doubt."""
        watch, every_name = how.watch, _names(job)
        if (settled := watch.resume("settled")) is None:
            settled = watch.hosts.gather(settling.settle(whole, job.dependence))[0]
        while True:
            watch.save("settled", settled.copy, last=True)
            arranged = Arrangement(whole, settled)
            names = [every_name[term] for term in arranged.terms]
            scout = self._scout(job, arranged.problem, names, arranged.dependence(job.dependence))
            chains, details = self._sample(arranged.problem, how, scout)
            chains = arranged.restored(chains)
            draws = chains.draws["included"].reshape(-1, whole.num_terms)
            doubted = watch.hosts.gather(settling.doubted(whole, settled, draws))[0]
            if not doubted.size or chains.problems:
                return chains, details
            settled[doubted] = 0
            watch.forget("chains")

    def _scout(self, job: Job, problem: Problem, names: list[str], dependence: Dependence) -> Scout:
        return Scout(problem, names, job.settings.tolerance, self._any_form, dependence)

    def _outcome(self, job: Job, problem: Problem, chains: Run, details: str) -> Outcome:
        findings = self._read(problem, chains, job.seed, job.hardware.dtype)
        rounding = findings.lost_precision(job.hardware.dtype)
        inclusion, coef = chains._assessment.inclusion, chains._assessment.coef
        assert coef is not None
        by_term = inclusion.se, inclusion.ess, inclusion.rhat
        by_column = coef.se * job.problem.coef_unit, coef.ess, coef.rhat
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
            **tables(job.design, by_term, by_column),
        )
        mixed = diagnostics.problems == chains._assessment.imprecise
        warning = diagnostics.problems and distrust(job.design, diagnostics, mixed, self._advice)
        return Outcome(findings, diagnostics, details, warning or "")


def _names(job: Job) -> list[str]:
    """Return the names of the terms of the unfolded problem."""
    return [*job.design.terms, *(job.design.adjusted.columns if job.design.adjusted else ())]


class Drawing(Sampler):
    """A sampler that draws the coefficients too."""

    _dense: ClassVar[bool] = True

    def _reader(self, problem: Problem) -> type[Drawn]:
        """Choose the kind of findings for a problem's draws."""
        return Drawn

    def _read(self, problem: Problem, run: Run, seed: int, dtype: np.dtype) -> Sampled:
        rerun = functools.partial(self._again, seed, dtype)
        return self._reader(problem)(problem, run, seed, rerun)

    def _again(self, seed: int, dtype: np.dtype, problem: Problem) -> Run:
        """Run with the default settings, for a question that comes up after the fit."""
        with Watch() as watch:
            how = Conditions(Settings(), seed, Hardware(resolve_devices(None), dtype), watch)
            return self._sample(problem, how, None)[0]


@dataclasses.dataclass(frozen=True)
class _AnyFamily(Drawing):
    _kernel: ClassVar[type[General]]
    _advice = "If it is not, try method='auto', which takes the sampler that mixes best."

    def _objection(self, job: Job) -> str | None:
        return self._kernel.objection(job.problem)

    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        return self._kernel.build(problem, dtype)


class Jump(_AnyFamily):
    name, _details = "jump", "informed jumps from a Laplace approximation"
    _advice = "If it is not, the posterior is far from normal, which a narrower prior would help."
    _dense, _any_form = False, True

    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        return kind_for(problem).build(problem, dtype)

    def _objection(self, job: Job) -> str | None:
        return kind_for(job.problem).objection(job.problem)

    def _arranges(self, problem: Problem) -> bool:
        return not problem.slab.by_design

    def _kernels(self, problem: Problem, how: Conditions, scout: Scout | None) -> Iterator[Any]:
        saved = how.watch.layout("chains")
        free = uncompiled.allowed(problem, how.hardware) and not how.settings.describes_chains
        if free if saved is None else saved in uncompiled.FORMS:
            yield from uncompiled.kernels(problem, how, scout)
        yield self._chosen(problem, how)

    def _describe(self, kernel: Any, state: State) -> str:
        return uncompiled.DETAILS.get(kernel.abilities.form, self._details)


class KuoMallick(_AnyFamily):
    name, _kernel, _details = "kuo_mallick", KuoMallickKernel, "indicators times coefficients"


class Geweke(_AnyFamily):
    name, _kernel, _details = "geweke", GewekeKernel, "each indicator with its coefficients"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ODA(Drawing):
    """Options for orthogonal data augmentation, to pass as `method`.

    Attributes:
        form, diagonal: As in `bvsjax.kernels.oda`.
    """

    name: ClassVar[str] = "oda"
    _advice: ClassVar[str] = (
        "ODA moves slowly when many predictors are strongly correlated, or an event is rare. "
        "Then method='auto' does better."
    )
    form: oda_forms.Form = "auto"
    diagonal: oda_forms.Diagonal = "tuned"

    def __post_init__(self) -> None:
        oda_forms.check_options(self.form, self.diagonal)

    def _objection(self, job: Job) -> str | None:
        return oda_forms.objection(job.problem, self.form)

    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        return oda_forms.oda(cast(problem, dtype), form=self.form, diagonal=self.diagonal)

    def _forms(self, problem: Problem, dtype: np.dtype) -> Iterator[Form]:
        kernel: Any = self._build(problem, dtype)
        yield Form(kernel, oda_forms.WORTH.get(kernel.form, 1))
        small = problem.law.linear and problem.num_columns <= oda_forms.MOST_TRIED_COLLAPSED
        if self.form == "auto" and problem.space.independent and small:
            (other,) = oda_forms.WORTH.keys() - {kernel.form}
            options = dataclasses.replace(self, form=other)  # type: ignore[arg-type]
            yield Form(options._build(problem, dtype), oda_forms.WORTH[other])

    def _describe(self, kernel: Any, state: State) -> str:
        if not kernel.problem.space.independent:
            return "the collapsed moves of its interleaved form"
        return f"orthogonal data augmentation, {kernel.form}, {self.diagonal} diagonal"

    def _arranges(self, problem: Problem) -> bool:
        return self.form == "interleaved"

    def _reader(self, problem: Problem) -> type[Drawn]:
        return Augmented if problem.space.independent else Drawn


@dataclasses.dataclass(frozen=True, kw_only=True)
class Collapsed(Sampler):
    _kernel: ClassVar[type[walk.Walk]]
    _advice: ClassVar[str] = "If it is not, try method='informed', which mixes best."
    form: walk.Form = "auto"

    def __post_init__(self) -> None:
        walk.check_form(self.form)

    @property
    def _any_form(self) -> bool:  # type: ignore[override]
        return self.form == "auto"

    def _objection(self, job: Job) -> str | None:
        return walk.objection(job.problem, self.form)

    def _arranges(self, problem: Problem) -> bool:
        return True

    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        check_range(problem, dtype)
        return self._kernel.build(Conjugate(problem, reduce=False), self.form, dtype)

    def _describe(self, kernel: Any, state: State) -> str:
        return f"{self._details}, {'swept' if state.sweep.slots is None else 'active'} form"

    def _read(self, problem: Problem, run: Run, seed: int, dtype: np.dtype) -> Sampled:
        return Walked(Conjugate(problem, reduce=False), run, seed)


class Informed(Collapsed):
    """Options for the informed sampler, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "informed", InformedKernel, "weighted tempered Gibbs"
    _advice = "If it is not, the posterior may have modes that are far apart."


class Gibbs(Collapsed):
    """Options for single-site Gibbs sampling, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "gibbs", GibbsKernel, "collapsed single-site"


class Metropolis(Collapsed):
    """Options for the Metropolis sampler, to pass as `method`: `form`, as in its kernel."""

    name, _kernel, _details = "metropolis", MetropolisKernel, "add, delete and swap"


@dataclasses.dataclass(frozen=True, kw_only=True)
class MC3(Sampler):
    """Options for the MC³ sampler, to pass as `method`: `form`, as in its kernel."""

    name: ClassVar[str] = "mc3"
    _advice: ClassVar[str] = "If it is not, try method=MC3(form='collapsed'), which mixes best."
    form: mc3.Form = "imaginary"

    def __post_init__(self) -> None:
        mc3.check_form(self.form)

    def _objection(self, job: Job) -> str | None:
        return mc3.objection(job.problem)

    def _build(self, problem: Problem, dtype: np.dtype) -> Kernel:
        return mc3.MC3Kernel.build(problem, self.form, dtype)

    def _describe(self, kernel: Any, state: State) -> str:
        return f"{self.form} form"

    def _read(self, problem: Problem, run: Run, seed: int, dtype: np.dtype) -> Sampled:
        return ExpectedSampled(problem, run, seed)
