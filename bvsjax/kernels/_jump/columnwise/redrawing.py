"""Redraw every unit of a tier from its conditional posterior, in every chain at once.

A unit's candidates are drawn from a normal approximation on its own rows, with heavy tails added.
Its present value takes one's place, and one is then chosen by its importance weight, which is
exact. Some moves that multiply coefficients follow, to cross the long tails of a level likelihood.
"""

import numpy as np
from scipy import special

from bvsjax.kernels._jump.columnwise.state import Anchor, Chains
from bvsjax.kernels._jump.columnwise.tiers import Tier
from bvsjax.kernels._shared.contract import Uniform
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks

# The shares of the draws that are Cauchy variates: about the mode, and on the slab's own scale for
# a column whose likelihood does not level off, or does.
_NEAR, _FAR, _FAR_IF_LEVEL = 0.1, 0.08, 0.5
# It may level off if the posterior's precision is less than this many times the slab's.
_LEVEL = 10.0
# The scales of the usual, logistic, draws and of the near Cauchy ones, in standard deviations.
_LOGISTIC, _CAUCHY = 0.6, 2.0
_LONGEST_STEP, _LEAST = 4.0, -1e100
_SHIFTS = 2


class Redrawing:
    """A tier's move, for a `target.stripped` problem. `rate` is any beta prior on a shared rate.

    The first of the `anchors` has every term in. Each of any others lacks one column of every pair.
    """

    def __init__(
        self, problem: Problem, tier: Tier, anchors: list[Anchor], rate: Floats | None
    ) -> None:
        self.tier, self._problem, self._rate = tier, problem, rate
        data, columns, units = problem.observed, tier.columns, np.arange(tier.counts.shape[1])
        self._y, self._offset, self._weights, self._extra = (
            part[tier.rows] for part in (data.y, data.offset, data.weights, data.extra)
        )
        self._X, self._family = tier.whole[columns], problem.law
        self._paired = tier.partner != np.arange(columns.size)
        self._products = np.vstack([self._X**2, self._X * self._X[tier.partner]]).T
        self._of_columns = (tier.units[:, None] == units).astype(float)
        self._of_rows = (tier.row_units[:, None] == units).astype(float)
        self._runs = np.unique(tier.row_units, return_index=True, return_inverse=True)[1:]
        others, self._one_sided = columns[tier.partner], anchors[0].one_sided[columns]
        entries = columns, [columns, others]
        parts = [[a.coef[columns], a.ridge[columns], *a.gram[entries]] for a in anchors]
        self._anchors = np.array(parts).transpose(1, 0, 2)
        self._centre, self._width = problem.slab.mean[columns], problem.precision[columns] ** -0.5
        self._reach = _LONGEST_STEP / (np.abs(self._X).max(axis=1, initial=0) + 1e-9)
        # What a partner gives up to keep most rows as they are, for each unit that a column gains.
        partners = zip(self._X, self._X[tier.partner], strict=True)
        ratios = [x[z != 0] / z[z != 0] for x, z in partners]
        self._trade = self._paired * [np.median(r) if r.size else 0 for r in ratios]

    def move(self, chains: Chains, uniform: Uniform, free: np.ndarray) -> Floats:
        """Change the chains in place. Returns the chance of each of the tier's columns being in.

        `free` marks the terms that count in a model's size.
        """
        tier, dispersion = self.tier, chains.log_dispersion[:, None]
        present, inside = chains.coef[:, tier.columns], chains.included[:, tier.terms]
        chains.coef[:, tier.columns], chains.included[:, tier.terms] = 0, False
        base = chains.coef @ tier.whole + chains.level[:, None] + self._offset
        number = ((inside * tier.code) @ self._of_columns).astype(int)
        given = base, dispersion, present, number[:, tier.units], uniform
        coef, log_density, masks = self._candidates(*given)
        slabs = self._problem.slab.log_density(tier.columns, coef) * masks
        heights = self._log_likelihood(base, coef, dispersion) + slabs @ self._of_columns
        logs = heights - log_density @ self._of_columns
        # The fifth candidate may take the present one's place, by a Metropolis test.
        rise = logs[-1] - np.take_along_axis(logs, number[None], axis=0)[0]
        fresh = (np.arange(4)[:, None, None] == number) & (np.log(uniform(rise.shape[1])) < rise)
        logs, heights = (np.where(fresh, part[-1], part[:-1]) for part in (logs, heights))
        coef = np.where(fresh[..., tier.units], coef[-1], coef[:-1])
        logs = logs + tier.log_prior[:, None]
        weights = np.exp(logs - logs.max(axis=0))
        if self._rate is not None:
            self._shift(chains, weights, uniform, chains.included @ (1.0 * free), free.sum())
            weights *= np.exp(chains.shift[:, None] * tier.counts[:, None])
        ends = np.cumsum(weights := weights / weights.sum(axis=0), axis=0)
        chosen = np.sum(ends[:-1] < uniform(ends.shape[-1]), axis=0)[None]

        present = np.take_along_axis(coef, by_column := chosen[..., tier.units], axis=0)[0]
        inside = tier.masks[by_column[0], np.arange(tier.columns.size)]
        height = np.take_along_axis(heights, chosen, axis=0)[0]
        for _ in range(1 + self._problem.slab.heavy):
            moved, log_jacobian = self._stretched(present, inside, uniform)
            slabs = self._problem.slab.log_density(tier.columns, moved) * inside
            after = self._log_likelihood(base, moved, dispersion) + slabs @ self._of_columns
            accepted = np.log(uniform(after.shape[-1])) < after - height + log_jacobian
            height = np.where(accepted, after, height)
            present = np.where(accepted[:, tier.units], moved, present)
        chains.coef[:, tier.columns], chains.included[:, tier.terms] = present, inside
        return np.sum(weights[..., tier.units] * tier.masks[:, None], axis=0)

    def _log_likelihood(self, base: Floats, coef: Floats, dispersion: Floats) -> Floats:
        """Return each unit's log likelihood, up to what does not depend on the coefficients."""
        eta, risk = base + coef @ self._X, self.tier.risk
        if risk is None:
            rows = self._family.relative(eta, self._y, self._extra, dispersion) * self._weights
        else:
            rows = risk.parts(self._levelled(eta), self._weights)
        return np.fmax(rows, _LEAST) @ self._of_rows

    def _levelled(self, eta: Floats) -> Floats:
        """Measure each unit's η from its greatest, so that no other can make it underflow."""
        starts, which = self._runs
        return eta - np.maximum.reduceat(eta, starts, axis=-1)[..., which]

    def _quadratic(
        self, base: Floats, dispersion: Floats, uniform: Uniform
    ) -> tuple[Floats, Floats, Floats]:
        """Return each column's precision, its entry with its partner, and their linear term."""
        tier, size = self.tier, self.tier.columns.size
        # One column of a pair may fit far from where both do, so each anchor is used at times.
        which = uniform(size)[:, tier.units] * self._paired * self._anchors.shape[1]
        guess, ridge, own, shared = self._anchors[:, which.astype(int), np.arange(size)]
        eta = base + guess @ self._X
        if tier.risk is None:
            _, slope, curvature = self._family.expand(eta, self._y, self._extra, dispersion)
            slope, curvature = (np.nan_to_num(x * self._weights) for x in (slope, curvature))
            entries = np.minimum(curvature, -_LEAST) @ self._products
            own, shared = entries[:, :size], entries[:, size:]
        else:
            slope = tier.risk.events - tier.risk.expected(self._levelled(eta), self._weights)
        own, shared = own * (1 + 1e-10) + ridge, shared * self._paired
        slope = np.clip(slope, _LEAST, -_LEAST) @ self._X.T - ridge * (guess - self._centre)
        slope = np.clip(slope, -own * self._reach, own * self._reach)
        return own, shared, slope + own * guess + shared * guess[:, tier.partner]

    def _candidates(
        self, base: Floats, dispersion: Floats, present: Floats, number: Indices, uniform: Uniform
    ) -> tuple[Floats, Floats, Marks]:
        """Return coefficients, their log densities and marks, by (candidate, chain, column).

        After the tier's four comes a fifth, which is a fresh draw like the present one.
        """
        tier, (own, shared, target) = self.tier, self._quadratic(base, dispersion, uniform)
        kinds = np.stack([*np.arange(4)[:, None, None] + 0 * number, number])
        partner, both = tier.partner, (kinds[1:] == 3) & self._paired
        # The first of a pair is drawn with the second integrated out, and the second given it.
        share = both * (shared / own[:, partner] * (tier.code == 1))
        precision = own - share * shared
        mean, scale = (target - share * target[:, partner]) / precision, precision**-0.5
        level = (precision * self._width**2 < _LEVEL) | self._one_sided
        far = np.where(level, _FAR_IF_LEVEL, _FAR)
        far = np.maximum(far, both * far[..., partner] / 2)

        kind, place = uniform(2, 4, partner.size).transpose(1, 2, 0, 3)
        cauchy, usual = np.tan(np.pi * (place - 0.5)), _LOGISTIC * np.log(place / (1 - place))
        noise, kept = np.where(kind > 1 - _NEAR, _CAUCHY * cauchy, usual), kinds[1:] == number
        kept[-1] = False
        fixed = (kind < far) | kept
        given = np.where(kept, present, self._centre + self._width * cauchy)
        first = np.where(fixed, given, mean + scale * noise)
        # Far along a level ridge, the second keeps the rows that the two share as they are.
        beyond = level * (first - np.clip(first, mean - scale, mean + scale))
        lost = shared / own * (first - beyond)[..., partner] + (self._trade * beyond)[..., partner]
        mean -= (both & (tier.code == 2)) * lost
        coef = np.where(fixed, given, mean + scale * noise)

        noise, slab = (coef - mean) / scale, (coef - self._centre) / self._width
        small = np.exp(-np.abs(noise) / _LOGISTIC)
        density = (1 - _NEAR - far) / _LOGISTIC * small / (1 + small) ** 2
        density += _NEAR * _CAUCHY / np.pi / (_CAUCHY**2 + noise**2)
        density = density / scale + far / (np.pi * self._width) / (1 + slab**2)
        masks, found = tier.masks[kinds, np.arange(partner.size)], np.zeros((2, *kinds.shape))
        found[:, 1:] = np.where(masks[1:], [coef, np.log(density)], 0)
        return found[0], found[1], masks

    def _shift(
        self, chains: Chains, weights: Floats, uniform: Uniform, others: Floats, most: int
    ) -> None:
        """Move the shared rate of inclusion, with the tier's own choices summed out."""
        assert self._rate is not None
        (ins, outs), counts = self._rate, self.tier.counts[:, None]
        none, one, two = (np.sum(weights * (counts == count), axis=0) for count in range(3))

        def height(shift: Floats) -> Floats:
            odds = np.exp(shift)[:, None]
            value = (ins + others) * shift - (ins + outs + most) * np.logaddexp(0, shift)
            return value + np.log(none + odds * (one + odds * two)).sum(axis=1)

        before = height(chains.shift)
        for step, test in uniform(_SHIFTS, 2).transpose(1, 2, 0):
            shift = chains.shift + special.logit(step) * (0.2 + 3 / np.sqrt(most + 1))
            after = height(shift)
            accepted = np.log(test) < after - before
            chains.shift[accepted], before[accepted] = shift[accepted], after[accepted]

    def _stretched(self, coef: Floats, inside: Marks, uniform: Uniform) -> tuple[Floats, Floats]:
        """Multiply all of a unit, or some columns, or one whose partner makes up for it."""
        tier, size = self.tier, self._of_columns.shape[1]
        step, length, kind, side = uniform(4, size).transpose(1, 0, 2)
        log_factor = np.log(step / (1 - step)) * 1.5 * length**2
        kind, side = kind[:, tier.units], (side < 0.5)[:, tier.units]
        picked = np.where(self._paired, side == (tier.code == 1), uniform(coef.shape[1]) < 0.5)
        growing = inside & (picked | (kind < 0.35) | (tier.code == 1) & ~self._paired & side)
        change = growing * coef * np.expm1(log_factor)[:, tier.units]
        change -= (change * self._trade)[:, tier.partner] * (inside & (kind > 0.5))
        return coef + change, (growing @ self._of_columns) * log_factor
