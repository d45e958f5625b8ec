"""Inclusion probabilities under several priors, side by side."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvsjax.errors import ConvergenceWarning, InputError
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import default_model_prior
from bvsjax.model.prior.zellner import GPrior, ZellnerSiow
from bvsjax.model.problem import Problem
from bvsjax.model.sufficient import Floats
from bvsjax.result.setup import Setup

_GAUSSIAN = priors.Normal(1), priors.Normal(0.01), GPrior(), ZellnerSiow()
_OTHERS = priors.Normal(10), priors.Normal(1), priors.Normal(0.1)


class Refit(NamedTuple):
    inclusion: Floats
    se: Floats
    problems: tuple[str, ...]


Refitter = Callable[[Any], Refit]


class Sensitivity:
    """Keeps each refit, so that the table and its plot share them."""

    def __init__(self, problem: Problem, setup: Setup, own: Refit) -> None:
        self._problem, self._setup, self._own = problem, setup, own
        self._known: dict[Any, Refit] = {}

    def table(self, given: Any, terms: pd.Index, refit: Refitter) -> pd.DataFrame:
        """`attrs` has each column's largest `se`, and whether it `converged`."""
        if given is None:
            columns = {self._setup.prior: self._own} | self._standard(refit)
        else:
            columns = {name: self._under(prior, refit) for name, prior in _named(given).items()}
        for name, found in columns.items():
            if found.problems and found is not self._own:
                message = f"The fit under {name} has not converged: {'; '.join(found.problems)}."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        table = pd.DataFrame({name: found.inclusion for name, found in columns.items()}, terms)
        table.attrs["se"] = {name: float(found.se.max()) for name, found in columns.items()}
        table.attrs["converged"] = {name: not found.problems for name, found in columns.items()}
        return table.rename_axis(columns="prior")

    def _under(self, prior: Any, refit: Refitter) -> Refit:
        stated = self._setup.prior, self._setup.model_prior
        if repr(prior) in stated and not isinstance(prior, priors.Custom):
            return self._own
        if prior not in self._known:
            self._known[prior] = refit(prior)
        return self._known[prior]

    def _standard(self, refit: Refitter) -> dict[str, Refit]:
        """Slabs of other widths and kinds, and one other prior on models."""
        problem, columns = self._problem, {}
        on_models = default_model_prior(problem.space.log_odds == np.inf, problem.freedom + 1)
        if repr(on_models) == self._setup.model_prior:
            wide = on_models != priors.BetaBinomial(1, 1)
            on_models = priors.BetaBinomial(expected_size=1) if wide else priors.Bernoulli(0.5)
        for prior in (*(_GAUSSIAN if problem.law.linear else _OTHERS), on_models):
            try:
                columns[repr(prior)] = self._under(prior, refit)
            except InputError:  # such as a g-prior, where the terms in `always` are dependent
                continue
        return columns


def _named(given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        several = isinstance(given, Iterable) and not isinstance(given, str)
        given = list(given) if several else [given]
        names = [repr(prior) for prior in given]
        numbered = (f"{n} #{j + 1}" if names.count(n) > 1 else n for j, n in enumerate(names))
        given = dict(zip(numbered, given, strict=True))
    kinds = priors.CoefficientPrior | priors.ModelPrior
    if not given or not all(isinstance(prior, kinds) for prior in given.values()):
        raise InputError(
            "priors must hold priors on coefficients or on models, from bvsjax.priors, as in "
            "[Normal(0.1), GPrior(), Bernoulli(0.2)]."
        )
    return dict(given)
