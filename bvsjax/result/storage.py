"""What a saved result holds: the inputs of its findings, from which they are built again.
The names below, and the fields of their records, are the file format. A change to any of them
needs a new version, and a migration from the old. Versions 2 and 3 only added records, and
fields that have defaults.
"""

import io
import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bvsjax import priors
from bvsjax.design.adjusted import Adjusted, Grouping
from bvsjax.design.design import Cases, Design
from bvsjax.design.incomplete import Incomplete
from bvsjax.design.strata import Strata
from bvsjax.errors import InputError
from bvsjax.estimators import weighed
from bvsjax.estimators.diagnostics import Diagnostics, tables
from bvsjax.estimators.findings import Findings
from bvsjax.exact import tally
from bvsjax.formula import formulas, portable
from bvsjax.formula.encoding import Encoding
from bvsjax.model.bordered import Split
from bvsjax.model.holes import Holes, Products
from bvsjax.model.prior.custom import CustomPrior
from bvsjax.model.prior.marginals import Marginals
from bvsjax.model.prior.space import ModelSpace, every_model
from bvsjax.model.prior.training import Training
from bvsjax.model.problem import Flat, Problem
from bvsjax.model.projection import Covariates, Projection
from bvsjax.model.risk import Risk
from bvsjax.model.sparse import SparseColumns, SparseSquares
from bvsjax.model.stored import STORED_NAMES, StoredProblem, StoredRows
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats, Frozen, Models
from bvsjax.runtime import packing
from bvsjax.runtime.archive import Format
from bvsjax.runtime.chains.convergence import Assessment, Estimates
from bvsjax.runtime.chains.run import Run

if TYPE_CHECKING:
    from bvsjax.result.posterior import Posterior

_MOST_TABULATED_TERMS = 16


class Setup(Frozen):
    """This is what was asked for, with the defaults filled in and each prior as its text."""

    prior: str
    model_prior: str
    noise_prior: str | None
    always: list[str]
    heredity: bool
    max_size: int | None
    standardize: bool
    method: str
    method_options: dict[str, Any]
    method_details: str
    max_time: float | None = None


class Tabulated(NamedTuple):
    """This table stands in for the function of a `Custom` prior, which a file cannot hold."""

    models: Models
    log_prob: Floats

    def as_prior(self) -> CustomPrior:
        known = dict(zip(map(bytes, np.packbits(self.models, axis=1)), self.log_prob, strict=True))

        def log_prob(model: Models) -> float:
            if (key := bytes(np.packbits(np.asarray(model)))) not in known:
                raise LookupError("a saved result knows it only for the models that the fit listed")
            return float(known[key])

        return CustomPrior(log_prob, self.models.shape[1])


class Saved(NamedTuple):
    """A `Posterior`, without pandas and without anything that can be computed again."""

    design: Design
    cases: Cases
    setup: Setup
    diagnostics: Diagnostics
    warnings: list[str]
    problem: Problem
    seed: int
    record: dict[str, Any]
    marginals: Marginals | None = None  # of a `Custom` prior, whose values may be too few for them

    @classmethod
    def of(cls, post: "Posterior") -> "Saved":
        design, cases, findings = post._design, post._cases, post._found
        if part := _foreign_part(design):
            raise InputError(
                f"This result cannot be saved, as its formula holds {part!r}, and a saved formula "
                "may hold only arithmetic and the transforms that the manual lists. Compute that "
                "column before the fit."
            )
        labels: Any = [x if isinstance(x, int | str) else str(x) for x in cases.labels.tolist()]
        problem = findings.problem
        if (custom := problem.space.custom) is not None:
            problem = _with_custom(problem, _tabulate(findings, custom))
        rows: Any = StoredRows.of(cases.rows)
        stored: Any = StoredProblem.of(problem)
        cases, run = cases._replace(labels=labels, rows=rows), _plain(post.diagnostics)
        found = findings.seed, findings.record, None if custom is None else findings.marginals
        return cls(design, cases, post._setup, run, post.warnings, stored, *found)

    def restored(self) -> "Saved":
        """Undo `of`, for what has been read from a file."""
        if part := _foreign_part(self.design):
            raise ValueError(f"its formula holds {part!r}, which is not run")
        stored: Any = self.problem, self.cases.rows
        problem, rows = stored[0].restored(self.setup.prior), stored[1].restored(stored[0].family)
        held = self.cases.rows, problem.observed, problem.data.rows
        for part in jax.tree.leaves(held, is_leaf=lambda part: isinstance(part, SparseColumns)):
            if isinstance(part, SparseColumns):  # SciPy's products take its places on trust
                part.values.check_format(full_check=True)
        if isinstance(custom := problem.space.custom, Tabulated):
            problem = _with_custom(problem, custom.as_prior())
        return self._replace(
            cases=self.cases._replace(labels=pd.Index(self.cases.labels), rows=rows),
            diagnostics=_labelled(self.diagnostics, self.design),
            problem=problem,
        )

    def folded(self) -> "Saved":
        """Pack the record as one array, so that a batch's file lists few for each response."""
        return self._replace(record={"packed": np.frombuffer(pack(self.record), np.uint8)})

    def unfolded(self) -> "Saved":
        """Undo `folded`."""
        return self._replace(record=unpack(self.record["packed"].tobytes()))


class Contents(NamedTuple):
    """The responses of a saved batch. The file has a part for each in `converged`, in order."""

    converged: dict[Hashable, bool]
    failed: dict[Hashable, str]

    @classmethod
    def of(cls, converged: dict[Hashable, bool], failed: dict[Hashable, str]) -> "Contents":
        """Turn into text any name that a file cannot hold as it is."""

        def plain(name: Hashable) -> Hashable:
            if isinstance(name, tuple):
                return tuple(map(plain, name))
            return name if isinstance(name, int | float | str | np.number) else str(name)

        verdicts = {plain(name): verdict for name, verdict in converged.items()}
        return cls(verdicts, {plain(name): reason for name, reason in failed.items()})


class Finished(NamedTuple):
    """This is one result of a batch, without its design and problem, which can be made again."""

    setup: Setup
    diagnostics: Diagnostics
    warnings: list[str]
    seed: int
    record: dict[str, Any]
    completed: tuple[Sufficient, Holes] | None = None  # the parts that imputation has changed

    @classmethod
    def of(cls, post: "Posterior") -> "Finished":
        problem, found, run = post._problem, post._found, _plain(post.diagnostics)
        completed = None if problem.holes is None else (problem.data, problem.holes)
        return cls(post._setup, run, post.warnings, found.seed, found.record, completed)

    def whole(self, design: Design, cases: Cases, problem: Problem) -> Saved:
        """Join this with the parts that were made again, as `Saved.restored` would give them."""
        run = _labelled(self.diagnostics, design)
        if self.completed:
            (data, holes), rows = self.completed, problem.observed
            if holes.drawn is not None:
                rows = rows._replace(X=holes.filled(rows.X, holes.drawn[0]))
            problem = problem._replace(data=data, holes=holes, observed=rows)
        return Saved(design, cases, self.setup, run, self.warnings, problem, self.seed, self.record)


def pack(value: object) -> bytes:
    packing.write(stream := io.BytesIO(), {}, value, FORMAT.records)
    return stream.getvalue()


def unpack(content: bytes) -> Any:
    return packing.Reader(io.BytesIO(content)).content(FORMAT.records)


_KINDS = (
    *(Saved, Finished, Contents, Setup, Diagnostics),
    *(Design, Encoding, formulas.Factor, Cases, Incomplete, Split, Holes, Products),
    *(*STORED_NAMES, Sufficient, Training, ModelSpace, Tabulated),
    *filter(None, (getattr(getattr(priors, name), "_mixture", None) for name in priors.__all__)),
    *(Run, Assessment, Estimates),
    *(SparseColumns, SparseSquares),
    *(Adjusted, Grouping, Projection, Covariates, Flat, Marginals, Risk, Strata, *weighed.RECORDS),
)
FORMAT = Format("result", 3, {STORED_NAMES.get(k, k.__name__): k for k in _KINDS} | tally.RECORDS)


def _plain(run: Diagnostics) -> Diagnostics:
    arrays: dict[str, Any] = {n: getattr(run, n).to_numpy().T for n in ("by_term", "by_column")}
    return run._replace(**arrays)


def _labelled(run: Diagnostics, design: Design) -> Diagnostics:
    return run._replace(**tables(design, run.by_term, run.by_column))


def _foreign_part(design: Design) -> str | None:
    derived = [term for encoding in design.derived.values() for term in encoding.terms]
    columns = {*design.variables, *design.response_variables, *formulas.variables(derived, ())}
    encodings = design.encoding, design.response_encoding, *design.derived.values()
    for encoding in filter(None, encodings):
        for factor in itertools.chain.from_iterable(encoding.terms):
            code = factor.is_code and encoding.evaluated(factor).text
            if code and (part := portable.foreign_part(code, columns)):
                return part
    return None


def _tabulate(findings: Findings, custom: CustomPrior) -> Tabulated:
    """Tabulate every model if they are few, or else those that the result lists or has drawn."""
    space, count = findings.problem.space, findings.problem.num_terms
    if count <= _MOST_TABULATED_TERMS:
        models = every_model(count)
    else:
        models = np.vstack([findings.known_models(), findings.inclusion > 0.5])
    models = models[space.log_prior(models, custom=False) > -np.inf]
    return Tabulated(models, custom(models, np.ones(len(models), bool)))


def _with_custom(problem: Problem, custom: Any) -> Problem:
    return problem._replace(space=problem.space._replace(custom=custom))
