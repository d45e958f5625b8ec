"""One interface to any model's evidence on the host, with a class for each kind of evidence."""

import abc
import functools
from collections.abc import Callable

import numpy as np

from bvsjax.errors import InputError
from bvsjax.evidence import laplace
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.evidence.importance import Weigher
from bvsjax.model.bordered import Bordered
from bvsjax.model.prior.training import ExpectedSlab, Training, training_of
from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.search.quadratic import QuadraticScore

_LEAST_PIVOT = 1e-10
_MOST_SAMPLES = 8


class Landscape(abc.ABC):
    """Scores models, exactly or nearly, and gives least squares to guide a search near one."""

    exact = False
    local = False  # whether those least squares depend on the model

    def __init__(self, problem: Problem) -> None:
        self.problem, self.widths = problem, np.array(problem.widths)
        self._fits: dict[bytes, laplace.Fit] = {}

    @staticmethod
    def of(problem: Problem) -> "Landscape":
        """Choose the kind for a problem whose flat columns have been unfolded."""
        return _KINDS[problem.evidence](problem)

    @functools.cached_property
    def design(self) -> Bordered:
        """The correlations of the columns and the response."""
        return self.problem.correlations

    def score(self, models: Models) -> Floats:
        """Return each row's log posterior, up to one constant."""
        result = self.problem.space.log_prior(models)
        if (possible := result > -np.inf).any():
            result[possible] += self.evidence(models[possible])
        return result

    def log_bayes_factor(self, model: Models, seed: int) -> tuple[float, float]:
        """Return a model's log Bayes factor against the flat terms alone, and its error."""
        return float(np.subtract(*self.evidence(np.array([model, model & False])))), 0.0

    def margin(self, flips: float, size: float) -> float:
        """Bound the error in the log odds of two models of a size, which differ in some terms."""
        # Under heavy tails a fit settles on one of the many ways to share out the large effects.
        return 0.05 if self.exact else 2.5 + (flips + size * self.problem.slab.heavy) / 4

    def mixing(self, model: Models) -> Floats:
        """Return a typical λ for each of a model's columns, which is 1 unless tails are heavy."""
        return np.ones(self.widths @ model)

    def fit(self, model: Models) -> laplace.Fit:
        """Find a model's best parameters, outside the conjugate priors."""
        if (key := np.flatnonzero(model).tobytes()) not in self._fits:
            columns = np.flatnonzero(self.problem.to_columns(model))
            self._fits[key] = laplace.fit(self.problem, self.design, columns)
        return self._fits[key]

    @abc.abstractmethod
    def near(self, model: Models) -> QuadraticScore:
        """Return least squares that match the evidence near a model."""

    @abc.abstractmethod
    def evidence(self, models: Models) -> Floats:
        """Return the log evidence of each row, up to one constant."""

    @functools.cached_property
    def _least_squares(self) -> QuadraticScore:
        """Score like BIC, which is blind to a coefficient's size, as heavy tails nearly are."""
        problem, rows = self.problem, self.problem.data.num_rows
        floor = max(2 * problem.noise_scale / rows, rows**-3.0)
        most = problem.freedom - 1
        most = most if problem.num_columns < most else most / 2 + 1

        def fit(remainder: Floats, size: Floats) -> Floats:
            value = -(problem.freedom / 2 + problem.noise_shape) * np.log(np.abs(remainder) + floor)
            return np.where(size > most, -np.inf, value)

        bonus = -np.log1p(rows / problem.precision) / 2
        return QuadraticScore(self.design, 0 * bonus, bonus, fit, _LEAST_PIVOT, self.widths)


class _ConjugateLandscape(Landscape):
    """Under a conjugate prior, one least-squares problem gives every model's exact score."""

    exact = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        reduced = Conjugate(problem, reduce=False)
        self._shared = reduced.base.score

        def fit(remainder: Floats, size: Floats) -> Floats:
            evidence = reduced.covering(8 * np.ceil(size.max() / 8))
            return np.asarray(evidence.judge(remainder, size).score)

        least = reduced.evidence.least_pivot(float)
        squares = reduced.matrix, reduced.ridge, reduced.bonus
        self._quadratic = QuadraticScore(*squares, fit, least, self.widths)

    def near(self, model: Models) -> QuadraticScore:
        return self._quadratic

    def evidence(self, models: Models) -> Floats:
        return self._quadratic.score(models)

    def log_bayes_factor(self, model: Models, seed: int) -> tuple[float, float]:
        return self.evidence(model[None])[0] + self._shared, 0.0


class _ExpectedLandscape(Landscape):
    """Each training sample has a posterior of its own, so a few of them must stand for all."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        few = Training(*(part[:_MOST_SAMPLES] for part in training_of(problem.slab)))
        slab = ExpectedSlab(problem.precision, few)
        self._expected = Expected(problem._replace(slab=slab))

    def near(self, model: Models) -> QuadraticScore:
        # The prior is like a g-prior whose g is about 2n over the length of a sample.
        length = training_of(self.problem.slab).length
        penalty = np.log1p(2 * self.problem.data.num_rows / length) / 2
        plain = self._least_squares
        return plain._replace(bonus=np.full_like(plain.bonus, -penalty))

    def evidence(self, models: Models) -> Floats:
        return self._expected.integrate(models).mean(axis=1)


class _FittedLandscape(Landscape):
    """A normal about a model's mode gives its score, and draws correct its Bayes factor."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.local = problem.observed is not None

    @functools.cached_property
    def _weigher(self) -> Weigher:
        return Weigher(self.problem)

    def near(self, model: Models) -> QuadraticScore:
        problem = self.problem
        if not self.local:
            return self._least_squares
        flat = problem.slab.heavy
        ridge = 0 * problem.precision if flat else problem.precision
        matrix = Bordered.of_rows(laplace.working_rows(problem, self.fit(model)))
        if np.any(mean := problem.slab.mean):
            matrix = matrix.with_border(matrix.last_row + np.append(ridge * mean, 0))
        squares = matrix.diagonal[:-1]
        bonus = (np.log(problem.precision) - problem.precision * mean**2) / 2
        if flat:
            bonus = -np.log1p(squares / problem.precision) / 2
        least = _LEAST_PIVOT * squares.mean() if flat else np.finfo(float).tiny ** 0.5
        return QuadraticScore(matrix, ridge, bonus, lambda left, _: -left / 2, least, self.widths)

    def mixing(self, model: Models) -> Floats:
        return self.fit(model).mixing

    def evidence(self, models: Models) -> Floats:
        return np.array([self.fit(model).log_evidence for model in models])

    def log_bayes_factor(self, model: Models, seed: int) -> tuple[float, float]:
        own, null = (self._weigher.log_evidence(one, seed) for one in (model, model & False))
        if fault := own[2] or null[2]:
            raise InputError(f"This Bayes factor cannot be estimated, as {fault}.")
        return own[0] - null[0], np.sqrt(own[1] + null[1]) * model.any()


class _MaximisedLandscape(_FittedLandscape):
    """Outside the Gaussian family, a g-prior scores a model by the maximum of its likelihood."""

    def near(self, model: Models) -> QuadraticScore:
        problem = self.problem
        matrix = Bordered.of_rows(laplace.working_rows(problem, self.fit(model)))
        penalty = zellner_of(problem.slab).penalty(problem.data.num_rows)
        none, least = 0 * problem.precision, _LEAST_PIVOT * matrix.diagonal[:-1].mean()
        bonus = none - penalty
        return QuadraticScore(matrix, none, bonus, lambda left, _: -left / 2, least, self.widths)

    def evidence(self, models: Models) -> Floats:
        return np.array([self._weigher.log_evidence(model, 0)[0] for model in models])


_KINDS: dict[str, Callable[[Problem], Landscape]] = {
    "conjugate": _ConjugateLandscape,
    "expected": _ExpectedLandscape,
    "fitted": _FittedLandscape,
    "maximised": _MaximisedLandscape,
}
