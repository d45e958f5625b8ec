"""Any model's log posterior on the host: exact under a conjugate prior, and otherwise nearly so."""

import abc
import dataclasses
import functools

import numpy as np

from bvsjax.evidence import laplace
from bvsjax.evidence.conjugate import Conjugate
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.evidence.importance import Weigher
from bvsjax.model.bordered import Bordered
from bvsjax.model.prior.training import ExpectedSlab, Training, training_of
from bvsjax.model.prior.zellner import zellner_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.search.quadratic import Quadratic

_LEAST_PIVOT = 1e-10
_MOST_SAMPLES = 8


class Landscape(abc.ABC):
    """Scores, and the quadratic that guides a search near a model."""

    exact = False
    local = False  # whether the quadratic depends on the model

    def __init__(self, problem: Problem) -> None:
        self.problem, self.widths = problem, np.array(problem.widths)
        self._fits: dict[bytes, laplace.Fit] = {}

    @staticmethod
    def of(problem: Problem) -> "Landscape":
        if problem.conjugate:
            return _Conjugate(problem)
        if problem.evidence == "expected":
            return _Expected(problem)
        return _Fitted(problem) if problem.evidence == "fitted" else _Maximised(problem)

    @functools.cached_property
    def design(self) -> Bordered:
        """The correlations of the columns and the response."""
        return self.problem.correlations

    def score(self, models: Models) -> Floats:
        """Each row's log posterior, up to one constant."""
        result = self.problem.space.log_prior(models)
        if (possible := result > -np.inf).any():
            result[possible] += self.evidence(models[possible])
        return result

    def margin(self, flips: float, size: float) -> float:
        """How wrong the log odds could be of two models of a size, which differ in some terms."""
        # Under heavy tails a fit settles on one of the many ways to share out the large effects.
        return 0.05 if self.exact else 2.5 + (flips + size * (self.problem.slab.heavy)) / 4

    def mixing(self, model: Models) -> Floats:
        """A typical λ for each of a model's columns, which is 1 but for a heavy-tailed slab."""
        return np.ones(self.widths @ model)

    def fit(self, model: Models) -> laplace.Fit:
        """A model's best parameters, outside the conjugate priors."""
        if (key := np.flatnonzero(model).tobytes()) not in self._fits:
            columns = np.flatnonzero(self.problem.to_columns(model))
            self._fits[key] = laplace.fit(self.problem, self.design, columns)
        return self._fits[key]

    @abc.abstractmethod
    def near(self, model: Models) -> Quadratic:
        """The quadratic to search by."""

    @abc.abstractmethod
    def evidence(self, models: Models) -> Floats:
        """The log evidence of each row."""

    @functools.cached_property
    def _least_squares(self) -> Quadratic:
        """Like BIC, which is blind to the size of a coefficient, as heavy tails nearly are."""
        problem, rows = self.problem, self.problem.data.num_rows
        floor = max(2 * problem.noise_scale / rows, rows**-3.0)
        most = (
            problem.freedom - 1
            if problem.num_columns < problem.freedom - 1
            else (problem.freedom + 1) / 2
        )

        def fit(remainder: Floats, size: Floats) -> Floats:
            value = -(problem.freedom / 2 + problem.noise_shape) * np.log(np.abs(remainder) + floor)
            return np.where(size > most, -np.inf, value)

        bonus = -np.log1p(rows / problem.precision) / 2
        return Quadratic(self.design, 0 * bonus, bonus, fit, _LEAST_PIVOT, self.widths)


class _Conjugate(Landscape):
    exact = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        reduced = Conjugate(problem, reduce=False)

        def fit(remainder: Floats, size: Floats) -> Floats:
            return reduced.covering(8 * np.ceil(size.max() / 8)).judge(remainder, size).score

        least = reduced.evidence.least_pivot(float)
        self._quadratic = Quadratic(
            reduced.matrix, reduced.ridge, reduced.bonus, fit, least, self.widths
        )

    def near(self, model: Models) -> Quadratic:
        return self._quadratic

    def evidence(self, models: Models) -> Floats:
        return self._quadratic.score(models)


class _Expected(Landscape):
    """Each training sample has a posterior of its own, so a few of them must stand for all."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        few = Training(*(part[:_MOST_SAMPLES] for part in training_of(problem.slab)))
        slab = ExpectedSlab(problem.precision, few)
        self._expected = Expected(dataclasses.replace(problem, slab=slab))

    def near(self, model: Models) -> Quadratic:
        # The prior is like a g-prior whose g is about 2n over the length of a sample.
        length = training_of(self.problem.slab).length
        penalty = np.log1p(2 * self.problem.data.num_rows / length) / 2
        plain = self._least_squares
        return dataclasses.replace(plain, bonus=np.full_like(plain.bonus, -penalty))

    def evidence(self, models: Models) -> Floats:
        return self._expected.integrate(models).mean(axis=1)


class _Fitted(Landscape):
    """By a normal approximation about each model's best coefficients."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.local = problem.observed is not None

    def near(self, model: Models) -> Quadratic:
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
        return Quadratic(matrix, ridge, bonus, lambda left, _: -left / 2, least, self.widths)

    def mixing(self, model: Models) -> Floats:
        return self.fit(model).mixing

    def evidence(self, models: Models) -> Floats:
        return np.array([self.fit(model).log_evidence for model in models])


class _Maximised(_Fitted):
    """Under a g-prior outside the Gaussian family."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._weigher = Weigher(problem)

    def near(self, model: Models) -> Quadratic:
        problem = self.problem
        matrix = Bordered.of_rows(laplace.working_rows(problem, self.fit(model)))
        penalty = zellner_of(problem.slab).penalty(problem.data.num_rows)
        none, least = 0 * problem.precision, _LEAST_PIVOT * matrix.diagonal[:-1].mean()
        return Quadratic(
            matrix, none, none - penalty, lambda left, _: -left / 2, least, self.widths
        )

    def evidence(self, models: Models) -> Floats:
        weigh, rest = self._weigher, (np.zeros(1, np.intp), np.random.default_rng(0))
        return np.array([weigh(weigh.columns_of(m[None]), *rest).log_evidence[0] for m in models])
