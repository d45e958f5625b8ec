"""All of the checks, in the order that a fit needs them."""

import numpy as np

from bvsjax.checks import family, propriety, separated, study
from bvsjax.checks.columns import StatedColumns
from bvsjax.checks.conflict import Comparison
from bvsjax.checks.likelihood import MaximumLikelihood
from bvsjax.checks.narrow_slab import missed_mode, narrow_slab
from bvsjax.checks.reference_level import swayed_factors
from bvsjax.design.design import Cases
from bvsjax.estimators.findings import Findings
from bvsjax.evidence import laplace
from bvsjax.methods.method import Job, Outcome
from bvsjax.model.completion import complete_rows, completed
from bvsjax.model.problem import Problem
from bvsjax.model.rows import Rows
from bvsjax.model.sufficient import is_constant
from bvsjax.numerics.workers import sparing_threads
from bvsjax.search.dependence import Dependence
from bvsjax.search.modes import Search

# A larger model would make the comparison cost more than a little.
_MOST_COLUMNS = 1500


class Review:
    """Refuses an improper posterior. `warnings` are those that need no posterior."""

    def __init__(self, job: Job, cases: Cases) -> None:
        design, problem, rows = job.design, job.problem, cases.rows
        self._design, self._columns = design, StatedColumns(design, problem, cases.covariates)
        propriety.check(self._columns)
        self._exact: list[str] = []
        self.skipped: dict[str, str] = {}
        self.warnings = study.warnings(self._columns)
        if problem.holes is None:
            self._look_at(job.unfolded, job.dependence)
        else:
            # Stand-ins would hide an exact fit, and the complete rows do not.
            marks = complete_rows(problem)
            some = slice(None) if marks is None else marks
            self._look_at(completed(problem, problem.observed.X, some).unfolded())
            rows = rows.take(some)
        required = self._problem.to_columns(self._problem.space.required)
        if not design.family.binary and required.sum() <= _MOST_COLUMNS:
            with sparing_threads(problem.num_columns):
                self._exact = self._exact_sums(rows)
        y = cases.rows.y
        self.warnings += (family.binary_response(design, y) if y.size else []) + self._exact

    def _look_at(self, problem: Problem, dependence: Dependence | None = None) -> None:
        # A `Custom` prior is left out, as it may be slow, or known on few models.
        space = problem.space._replace(custom=None)
        self._problem = problem._replace(space=space)
        self._dependence = dependence or Dependence(problem)

    def _exact_sums(self, rows: Rows) -> list[str]:
        design, problem = self._design, self._problem
        # One time for every row is how matched sets are given, and no predictor explains it.
        tried = [(problem, False)] * bool(design.family.linear or np.ptp(rows.y) > 0)
        if problem.law.proportional and not problem.law.linear:
            if is_constant(logs := problem.law.link(rows.y) - rows.offset):
                return [family.exact_sum(design, np.arange(0), True)]
            observed = problem.observed._replace(y=logs)
            tried.append((problem._replace(observed=observed), True))
        for linear, logged in tried:
            if (used := family.exact_columns(self._least_squares(linear))) is not None:
                if design.has_rows:
                    propriety.check_exact_fit(design, self._columns.problem, rows, used)
                return [family.exact_sum(design, used, logged)]
        return []

    def _least_squares(self, problem: Problem) -> Search:
        """Search the linear regression of a problem's response briefly, and keep that search."""
        self._search = Search(problem, self._dependence, MaximumLikelihood.linear(problem))
        self._search.glance(leap=False)
        return self._search

    def judged(self, outcome: Outcome) -> Outcome:
        """Return the outcome, as not converged if it has missed a mode of the dispersion."""
        if (problem := outcome.findings.problem).holes is not None:
            # From here on the checks are of the table as one chain has completed it.
            self._look_at(completed(problem, problem.observed.X).unfolded())
            if problem.law.linear:
                self._least_squares(self._problem)
        if outcome.diagnostics.problems:
            return outcome
        with sparing_threads(self._problem.num_columns):
            if not (fault := missed_mode(self._problem, outcome.findings)):
                return outcome
        diagnostics = outcome.diagnostics._replace(problems=(fault,))
        distrust = f"The result cannot be trusted: {fault}."
        return outcome._replace(diagnostics=diagnostics, distrust=distrust)

    def of(self, findings: Findings, prior: object, standardize: bool) -> list[str]:
        """Return the warnings about a posterior."""
        design, problem, inclusion = self._design, findings.problem, findings.inclusion
        if problem.holes is not None:
            problem = completed(problem, problem.observed.X)
        propriety.check_model(self._columns, inclusion > 0.5)
        found = separated.warnings(self._columns, inclusion)
        if self._exact:
            return found
        size = float(inclusion @ problem.widths) + problem.data.num_rows - problem.freedom
        with sparing_threads(problem.num_columns):
            on_slab = narrow_slab(problem, repr(prior), inclusion > 0.5, standardize)
            if not design.family.linear:
                rows, fit = self._problem.observed, _mean_fit(findings, problem)
                eta = fit.coef[0] + rows.X @ fit.coef[1:] + rows.offset
                found += family.overdispersion(design, rows, eta, size)
                likelihood = MaximumLikelihood.about(self._problem, fit)
                self._search = Search(self._problem, self._dependence, likelihood)
            median = self._problem.space.required.copy()
            median[: inclusion.size] |= inclusion > 0.5
            if median @ self._problem.widths <= _MOST_COLUMNS:
                conflicts = Comparison(design, findings, self._search, standardize).warnings()
                # A narrow slab and the terms that it decides are one fault.
                on_slab = [" ".join(on_slab + conflicts)] if on_slab else conflicts
                found += swayed_factors(design, findings, self._search, median, standardize)
            else:
                reason = "the median model is too large to compare with the likelihood"
                self.skipped["checks"] = reason
        return on_slab + found


def _mean_fit(findings: Findings, problem: Problem) -> laplace.Fit:
    """Return the posterior means, in the units of a problem with the same columns."""
    draws = findings.predictive.draws
    assert draws.level is not None
    shift = (problem.data.mean - findings.problem.data.mean)[:-1] @ findings.coef_mean
    coef = np.append(draws.level.mean() + shift, findings.coef_mean / problem.coef_unit)
    coef = coef if draws.flat is None else np.append(coef, draws.flat.mean(axis=0))
    columns = np.arange(len(coef) - 1)
    return laplace.Fit(0.0, columns, coef, 2 * np.log(np.median(draws.sigma)), 1 + 0.0 * columns)
