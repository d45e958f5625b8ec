"""The moves that touch every row: of the intercept, any dispersion, or all the coefficients."""

import numpy as np
from scipy import special

from bvsjax.kernels._jump.columnwise.state import Anchor, Chains
from bvsjax.kernels._jump.columnwise.tiers import Tier
from bvsjax.kernels._jump.tuning.fitting import Setting
from bvsjax.kernels._jump.tuning.squares import predictor
from bvsjax.kernels._shared.contract import Uniform
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Marks

# The share of the steps that ignore the anchor, and the widest posterior of a log dispersion.
_BOLD, _MOST_SPREAD = 0.2, 3.0


class WholeMoves:
    """When the intercept moves, the columns that are in take up what they can of the change."""

    def __init__(self, host: Problem, setting: Setting, tiers: list[Tier], anchor: Anchor) -> None:
        self._host, self._setting, self._family = host, setting, host.law
        X, self._partner = setting.X, np.arange(host.num_columns)
        for tier in tiers:
            self._partner[tier.columns] = tier.columns[tier.partner]
        partner, self._total = self._partner, anchor.curvature.sum()
        self._cross = anchor.curvature @ X
        own = anchor.curvature @ X**2 * (1 + 1e-10) + anchor.ridge
        shared = anchor.curvature @ (X * X[:, partner]) * (partner != np.arange(partner.size))
        self._alone = self._cross / own
        remaining = own - shared**2 / own[partner]
        self._together = (self._cross - shared * self._alone[partner]) / remaining
        self._spread = _MOST_SPREAD
        if self._family.dispersed:
            near = anchor.log_dispersion + np.array([-0.1, 0, 0.1])
            coef, level = np.tile(anchor.coef, (3, 1)), anchor.level + 0 * near
            fits = self._fit(Chains(coef != 0, coef, level, near, near))
            self._spread = np.fmax(-np.diff(fits, 2)[0] / 0.01, _MOST_SPREAD**-2) ** -0.5

    def move(self, chains: Chains, uniform: Uniform, step: int) -> Chains:
        """Return the chains after a Metropolis test of each of some moves, which vary by step."""
        inside = chains.included[:, self._setting.layout.owner]
        moves = [self._of_level] * self._family.intercept
        moves += [self._of_all] if step % 2 else moves
        moves += [self._of_dispersion] * 2 * self._family.dispersed

        def slab(coef: Floats) -> Floats:
            return np.sum(self._setting.problem.slab.log_density(slice(-1), coef) * inside, axis=1)

        parts = np.array([self._fit(chains), slab(chains.coef)]) if moves else np.zeros(0)
        for propose in moves:
            length, boldness, which, test = uniform(4).T
            moved, log_jacobian = propose(chains, inside, special.logit(length), boldness, which)
            after = [self._fit(moved), parts[1] if moved.coef is chains.coef else slab(moved.coef)]
            accepted = np.log(test) < np.sum(after - parts, axis=0) + log_jacobian
            parts, both = np.where(accepted, after, parts), zip(moved, chains, strict=True)
            chains = Chains(*(np.where(accepted, new.T, old.T).T for new, old in both))
        return chains

    def _of_level(
        self, chains: Chains, inside: Marks, step: Floats, boldness: Floats, which: Floats
    ) -> tuple[Chains, Floats | float]:
        loading = inside * np.where(inside[:, self._partner], self._together, self._alone)
        deviation = np.maximum(self._total - loading @ self._cross, 1e-6 * self._total) ** -0.5
        bold = np.exp(5 * boldness / _BOLD - 3.5)
        step = step * np.where(boldness < _BOLD, bold, 1.3 * deviation)
        coef = chains.coef - (step * (which < 0.85))[:, None] * loading
        return chains._replace(coef=coef, level=chains.level + step), 0.0

    def _of_all(
        self, chains: Chains, inside: Marks, step: Floats, boldness: Floats, which: Floats
    ) -> tuple[Chains, Floats | float]:
        """Multiply the coefficients, and in half the chains the intercept too."""
        step = step * 0.3 * boldness**2
        lifted = step * (which < 0.5) * self._family.intercept
        coef, level = chains.coef * np.exp(step)[:, None], chains.level * np.exp(lifted)
        return chains._replace(coef=coef, level=level), step * inside.sum(axis=1) + lifted

    def _of_dispersion(
        self, chains: Chains, inside: Marks, step: Floats, boldness: Floats, which: Floats
    ) -> tuple[Chains, Floats | float]:
        step = step * np.where(boldness < 1.5 * _BOLD, _MOST_SPREAD * which, 1.3 * self._spread)
        return chains._replace(log_dispersion=chains.log_dispersion + step), 0.0

    def _fit(self, chains: Chains) -> Floats:
        """Return each chain's log likelihood, with the prior of any dispersion."""
        (problem, X, *_), dispersion = self._setting, chains.log_dispersion
        eta = predictor(problem, X, chains.level[:, None], chains.coef)
        value = self._host.likelihood.value(eta, dispersion)
        if self._family.dispersed:
            value += self._host.dispersion_prior(dispersion)
        return np.fmax(value, -1e300)
