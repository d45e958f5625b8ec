"""The findings of a sampler that draws the coefficients as well as the model."""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from bvsjax.errors import ConvergenceWarning, warn
from bvsjax.estimators import rounding
from bvsjax.estimators.chains import Sampled
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Models
from bvsjax.prediction.draws import Draws
from bvsjax.prediction.predictive import Predictive
from bvsjax.runtime.chains.run import Run


class Drawn(Sampled):
    """Findings from drawn coefficients. `rerun` samples another problem of the same shape."""

    def __init__(
        self, problem: Problem, run: Run, seed: int, rerun: Callable[[Problem], Run]
    ) -> None:
        super().__init__(problem, run, seed)
        kept, self._rerun = functools.partial(self.visits.kept, run), rerun
        family, unit = problem.law, problem.data.scale[-1]
        level = None if family.linear else kept("level").astype(float) * family.intercept
        if "shift" in run.draws:
            level = kept("shift").astype(float) * unit
        self._draws = Draws(
            included=kept("included"),
            coef=kept("coef") * problem.coef_unit,
            sigma=np.sqrt(kept("variance").astype(float)) * unit,
            columns=np.arange(problem.num_columns),
            level=level,
            flat=kept("flat").astype(float) * unit if "flat" in run.draws else None,
        )

    @functools.cached_property
    def predictive(self) -> Predictive:
        return self._predictive(self.coef_mean, self._draws)

    def lost_precision(self, dtype: np.dtype) -> str | None:
        return rounding.lost_precision(self.problem, self._draws, dtype)

    def given(self, models: Models, weights: Floats) -> Predictive:
        if self.problem.conjugate:
            return super().given(models, weights)
        # There is no closed form, and the chains may never have held the model.
        parts = [self._only(model) for model in models]
        counts = np.rint(weights * len(parts[0].visits)).astype(int)
        draws = Draws.join([part._draws for part in parts], counts)
        return self._predictive(weights @ [part.coef_mean for part in parts], draws)

    def _only(self, model: Models) -> Self:
        space = ModelSpace(np.where(model, np.inf, -np.inf), self.problem.space.beta)
        problem = self.problem._replace(space=space)
        run = self._rerun(problem)
        if run.problems:
            message = f"The run for a single model has not converged: {'; '.join(run.problems)}."
            warn([message], ConvergenceWarning)
        return type(self)(problem, run, self.seed, self._rerun)
