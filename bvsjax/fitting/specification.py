"""The model that was asked for, and the `Task` that every way of fitting makes of its input."""

import dataclasses
import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bvsjax.design import terms
from bvsjax.design.design import Cases, Design
from bvsjax.errors import check_flag
from bvsjax.methods.method import Job, Method
from bvsjax.model.assembly import Origin, assemble
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import default_model_prior, resolve_space
from bvsjax.model.problem import Problem
from bvsjax.model.stored import StoredRows
from bvsjax.model.sufficient import Sufficient
from bvsjax.result.storage import Setup
from bvsjax.runtime.identity import Identity, digest
from bvsjax.search.dependence import Dependence


class Recorded(str):
    """The text of a prior, which is all that a result keeps of it. It prints as the prior did."""

    __repr__ = str.__str__


@dataclasses.dataclass
class Specification:
    """These are `fit`'s arguments of the same names, as they apply to one design."""

    design: Design
    prior: priors.CoefficientPrior | Recorded
    model_prior: priors.ModelPrior | Recorded | None
    noise_prior: priors.InverseGamma | Recorded | None
    always: list[str | int]
    heredity: bool
    max_size: int | None
    standardize: bool

    def __post_init__(self) -> None:
        self.family = self.design.family_name
        self._stated = terms.stated_mask(self.design, self.always)
        self._forced = self._stated[terms.in_design(self.design)]

    @property
    def forced_terms(self) -> list[str]:
        """The names of the terms that are in every model."""
        return list(itertools.compress(self.design.terms, self._forced))

    @property
    def has_prior_by_name(self) -> bool:
        """Whether the terms' names decide which prior probability each one gets."""
        return isinstance(self.model_prior, priors.Bernoulli) and self.model_prior.terms is not None

    def problem(self, cases: Cases, seed: int, data: Sufficient | None = None) -> Problem:
        """Join the rows, or their `data`, with the priors, filling in a default `model_prior`."""
        design, positions = self.design, cases.positions
        flat = design.adjusted and design.adjusted.projection
        if self.model_prior is None:
            rows = (data.num_rows if data else len(positions)) - (flat.width if flat else 0)
            self.model_prior = default_model_prior(self._forced, rows)
        aligned = terms.align_prior(design, self.model_prior, self._stated)
        if check_flag("heredity", self.heredity):
            terms.check_heredity(design)
        space = resolve_space(aligned, self._forced, self.max_size, self._needs)
        origin = Origin(design.labels, positions, seed, cases.covariates, flat, design.imputed)
        parts = self.prior, space, self.noise_prior, self.standardize
        return assemble(cases.rows, origin, self.family, design.widths, *parts, data)

    def identity(self, job: Job, method: Method | None, cases: Cases) -> Identity:
        """Digest what the user stated, which is the same on every machine and in every release."""
        space, names = job.problem.space, ("family", "prior", "model_prior", "noise_prior")
        stated = {name: getattr(self, name) for name in names}
        stated |= {"always": self._forced.tolist(), "heredity": self._needs}
        stated |= {"max_size": space.max_size, "standardize": self.standardize, "method": method}
        stated |= {"seed": job.seed, "dtype": job.hardware.dtype.name}
        stated |= {"names": self.design.terms if self.has_prior_by_name else None}
        identity = {name: digest(repr(value)) for name, value in stated.items()}
        by_rows = len(cases.positions) == job.problem.data.num_rows
        given = None if by_rows else [job.problem.split, job.problem.data]
        data = [StoredRows.of(cases.rows), self.design.widths, cases.covariates, given]
        # Reading every zero of a sparse X would cost too much for each entry of a batch.
        identity["data"] = digest(data, as_dense=not job.settings.in_lane)
        if space.custom is not None:
            identity["model_prior"] = digest(space.custom.fingerprint(space.required))
        return identity | job.settings.identity

    def setup(self, method: Method, details: str, max_time: float | None) -> Setup:
        """Return the record of this model that its result keeps."""
        return Setup(
            prior=repr(self.prior),
            model_prior=repr(self.model_prior),
            noise_prior=None if self.noise_prior is None else repr(self.noise_prior),
            always=self.forced_terms,
            heredity=self.heredity,
            max_size=self.max_size,
            standardize=self.standardize,
            method=method.name,
            method_options=dataclasses.asdict(method),  # type: ignore[call-overload]
            method_details=details,
            max_time=max_time,
        )

    @property
    def _needs(self) -> tuple[tuple[int, int], ...]:
        return self.design.nested if self.heredity else ()


class Task(NamedTuple):
    """A posterior for `solve` to compute, with all that is known of it so far."""

    model: Specification
    cases: Cases
    problem: Problem
    notes: list[str]  # the warnings about the data
    skipped: Mapping[str, str] = MappingProxyType({})  # as in `Diagnostics`
    dependence: Dependence | None = None  # the dependent sets, if other tasks share the design
    padding: int = 0  # the idle columns that let it share another task's compiled code
    rewording: Mapping[str, str] = MappingProxyType({})  # of advice that the caller cannot take
