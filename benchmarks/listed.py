"""Survey problems whose priors tie the blocks together, so that their truths list every model."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from benchmarks.quadrature import Table, Unsettled
from bvsjax import priors
from tests.reference import maximised
from tests.reference.brute import Brute
from tests.reference.imaginary import Imaginary

LogPrior = Callable[[np.ndarray], float]

_ON_G = priors.GPrior(), priors.ZellnerSiow(), priors.HyperG(3), priors.Robust()
_CONJUGATE = (*_ON_G, priors.TwoNormal(1, 400))
_OF_BAS = (*_ON_G, priors.CCH(), priors.HyperGN(), priors.BIC(), priors.AIC())
_TRAINING_SAMPLES = 3


class Listed(NamedTuple):
    """A posterior on models, which answers as `quadrature.Truth` does."""

    models: np.ndarray
    probability: np.ndarray
    coefficient: Any = None  # if the reference has the coefficients' posteriors too

    @classmethod
    def of(cls, brute: Brute) -> "Listed":
        return cls(brute.models, brute.probability, brute.coefficient)

    @property
    def inclusion(self) -> np.ndarray:
        return self.probability @ self.models

    def any_included(self, terms: list[int]) -> float:
        return self.probability @ self.models[:, terms].any(axis=1)

    def limits(self, column: int, values: np.ndarray) -> np.ndarray | None:
        if self.coefficient is None:
            return None
        return np.transpose(list(map(self.coefficient(column + 1).limits, values)))


def conjugate(rng: Any, table: Table, log_prior: LogPrior) -> tuple[Any, Listed]:
    """Return a prior for the Gaussian family, and the truth under it."""
    prior = _CONJUGATE[rng.integers(len(_CONJUGATE))]
    return prior, Listed.of(Brute(table.X, table.y, prior, log_prior, table.terms))


def expected(rng: Any, table: Table, log_prior: LogPrior) -> tuple[Any, Listed]:
    """Return the expected-posterior prior on a few training samples, and the truth under it."""
    samples = [_training_sample(rng, table.X) for _ in range(_TRAINING_SAMPLES)]
    truth = Imaginary(table.X, table.y, samples, log_prior, table.terms)
    return priors.ExpectedPosterior(samples), Listed.of(truth)


def of_bas(rng: Any, table: Table, log_prior: LogPrior) -> tuple[Any, Listed]:
    """Return a prior whose evidence is defined at the likelihood's maximum, and the truth."""
    prior, logs = _OF_BAS[rng.integers(len(_OF_BAS))], {}
    for model in itertools.product([False, True], repeat=table.terms.max() + 1):
        if _has_maximum(table, X := table.X[:, np.array(model)[table.terms]]):
            evidence = maximised.log_evidence(table.family, X, table.y, prior)[0]
            logs[model] = evidence + log_prior(np.array(model))
    if not np.isfinite(values := list(logs.values())).all():
        raise Unsettled("A model's evidence is not finite.")
    return prior, Listed(np.array(list(logs)), special.softmax(values))


SLABS = {"unfactored": conjugate, "expected": expected, "BAS": of_bas}


def _training_sample(rng: Any, X: np.ndarray) -> list[int]:
    """Rows that determine every coefficient, and one more."""
    Z, order, rows = np.insert(X, 0, 1, axis=1), rng.permutation(len(X)).tolist(), []
    for row in order:
        rows += [row] * int(np.linalg.matrix_rank(Z[[*rows, row]]) > len(rows))
    if len(rows) < Z.shape[1]:
        raise Unsettled("The columns are dependent.")
    return [*rows, next(row for row in order if row not in rows)]


def _has_maximum(table: Table, X: np.ndarray) -> bool:
    """Whether the columns are independent, and every direction makes some row less likely."""
    Z, events = np.insert(X, 0, 1, axis=1), table.y > 0
    if np.linalg.matrix_rank(Z) < Z.shape[1]:
        return False
    # A row with no event gains as η falls. One with an event gains as it rises, if it is binary.
    losses = np.where(events[:, None], -Z, Z)
    losses = losses if table.family == "logistic" else np.vstack([losses, Z[events]])
    found = optimize.linprog(losses.sum(axis=0), losses, np.zeros(len(losses)), bounds=(-1, 1))
    return bool(found.fun > -1e-7)
