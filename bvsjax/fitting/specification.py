"""The model that `fit` was asked for: as a `Problem`, a checkpoint's identity and a record."""

import dataclasses
import itertools
from typing import Any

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
from bvsjax.result.setup import Setup
from bvsjax.runtime.identity import Identity, digest


@dataclasses.dataclass
class Specification:
    """`fit`'s arguments of the same names, for one design. `problem` fills in `model_prior`."""

    design: Design
    family: str
    prior: priors.CoefficientPrior
    model_prior: priors.ModelPrior | None
    noise_prior: priors.InverseGamma | None
    always: list[Any]
    heredity: bool
    max_size: int | None
    standardize: bool

    def __post_init__(self) -> None:
        self._stated = terms.stated_mask(self.design, self.always)
        self._forced = self._stated[terms.in_design(self.design)]

    def problem(self, cases: Cases, seed: int, data: Sufficient | None = None) -> Problem:
        design = self.design
        flat = design.adjusted and design.adjusted.projection
        if self.model_prior is None:
            rows = (data.num_rows if data else len(cases.positions)) - (flat.width if flat else 0)
            self.model_prior = default_model_prior(self._forced, rows)
        aligned = terms.align_prior(design, self.model_prior, self._stated)
        if check_flag("heredity", self.heredity):
            terms.check_heredity(design)
        space = resolve_space(aligned, self._forced, self.max_size, self._needs)
        origin = Origin(
            design.labels, cases.positions, seed, cases.covariates, flat, design.imputed
        )
        parts = self.prior, space, self.noise_prior, self.standardize
        return assemble(cases.rows, origin, self.family, design.widths, *parts, data)

    def identity(self, job: Job, method: Method, cases: Cases) -> Identity:
        """Of what the user stated, so that it is the same on every machine and in every release."""
        space, names = job.problem.space, ("family", "prior", "model_prior", "noise_prior")
        stated = {name: getattr(self, name) for name in names}
        stated |= {"always": self._forced.tolist(), "heredity": self._needs}
        stated |= {"max_size": space.max_size, "standardize": self.standardize, "method": method}
        stated |= {"seed": job.seed, "dtype": job.hardware.dtype.name}
        identity = {name: digest(repr(value)) for name, value in stated.items()}
        given = None if self.design.has_rows else [job.problem.split, job.problem.data]
        data = [StoredRows.of(cases.rows), self.design.widths, cases.covariates, given]
        identity["data"] = digest(data, as_dense=True)
        if space.custom is not None:
            identity["model_prior"] = digest(space.custom.fingerprint(space.required))
        return identity | job.settings.identity

    def setup(self, method: Method, details: str) -> Setup:
        return Setup(
            prior=repr(self.prior),
            model_prior=repr(self.model_prior),
            noise_prior=None if self.noise_prior is None else repr(self.noise_prior),
            always=list(itertools.compress(self.design.terms, self._forced)),
            heredity=self.heredity,
            max_size=self.max_size,
            standardize=self.standardize,
            method=method.name,
            method_options=dataclasses.asdict(method),  # type: ignore[call-overload]
            method_details=details,
        )

    @property
    def _needs(self) -> Any:
        return self.design.nested if self.heredity else ()
