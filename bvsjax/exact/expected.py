"""Enumeration under the expected-posterior prior.

Given a training sample and its share s, the prior is conjugate, with G + sW in place of G + Λ. So
the one tree serves, and each of its roots is a head, a sample and a node of the integral. A first
pass finds each sample's total. A second, with those divided out, sums the average posterior.
"""

from collections.abc import Iterator

import numpy as np

from bvsjax.evidence.conjugate import Conjugate
from bvsjax.evidence.expected_posterior import Expected
from bvsjax.exact.plan import Engine, shape_blocks
from bvsjax.exact.prior import SubtreePrior
from bvsjax.exact.split import TermSplit, choose_split
from bvsjax.exact.tally import Cutoffs, Keyed, Part, Sums, Tally, highest
from bvsjax.exact.tree import Moments, Roots, Tail, descend, ungrouped
from bvsjax.model.prior.training import training_of
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Models, log_total, spans
from bvsjax.numerics.elimination import Pivot, eliminate, restore

_USUAL_NODES, _PASSES = 32, 1.5
_MOST_ENTRIES, _MOST_GROUPS = 2**19, 32  # the host holds several arrays over a call's leaves


def split_expected(problem: Problem, without: Models | bool = False) -> TermSplit:
    """Choose the quickest split of the terms, counting the time of both passes."""
    copies = int(training_of(problem.slab).num_samples * _USUAL_NODES * _PASSES)
    return choose_split(problem, without, copies=copies)


class ExpectedPlan:
    """Enumerates the models that lack the terms in `without`, by blocks of heads for all samples.

    Without `log_totals` it is the first pass. `Tally.by_sample` has a row for each sample: the log
    of its total weight, of each term's, and for the estimator, of the variances of those.
    """

    def __init__(
        self,
        expected: Expected,
        without: Models | bool = False,
        log_totals: Floats | None = None,
        *,
        num_top: int = 0,
        num_draws: int = 0,
        seed: int = 0,
    ) -> None:
        self._expected, self._problem = expected, expected.problem
        self._log_totals, self._seed = log_totals, seed
        self.num_top, self.num_draws = num_top, num_draws
        self._conjugate = conjugate = Conjugate(self._problem, reduce=False)
        self.split = split_expected(self._problem, without)
        self._prior = SubtreePrior(self._problem.space, tail := self.split.tail)
        self._columns = conjugate.columns_of(tail[None])[:, 0]
        widths = tuple(self._problem.widths[term] for term in tail)
        leaves = self._prior.leaves
        self._sizes = leaves @ np.array(widths, np.intp)
        # Every leaf is a kind of its own, as its |W| is.
        kinds = np.arange(len(leaves), dtype=np.int32)
        arrays = np.zeros(len(self._columns)), np.zeros(len(tail)), kinds, self._sizes.astype(float)
        self.tail: Tail[np.ndarray] = Tail(conjugate.evidence, *arrays, widths, num_draws > 0)
        self.groups, self.width = shape_blocks(widths, self.split.compiled)
        least = -(-len(expected.rule.share) // self.width)
        self.groups = max(min(self.groups, _MOST_GROUPS), least)
        self._required = np.flatnonzero(self._problem.space.required)

    @property
    def layout(self) -> list[Indices]:
        """Return what decides the blocks, so that a checkpoint can be matched to them."""
        sizes = [self.groups, self.width, len(self._expected.rule.share)]
        return [self.split.head, self.split.tail, np.array(sizes)]

    def tally(self) -> Tally:
        """Return empty sums. A draw is a model and then, in one more column, its sample."""
        terms, columns = self._problem.num_terms, self._problem.num_columns
        return Tally.empty(terms, columns, self.num_top, self.num_draws, tags=1)

    def blocks(self) -> Iterator[Indices]:
        """Yield the heads of each block, as rows of terms."""
        copies = self._expected.num_samples * len(self._expected.rule.share)
        for sets in self.split.heads:
            for some in spans(len(sets), self._most_roots(sets.shape[1]) // copies):
                yield self.split.head[sets[some]]

    def run(self, number: int, heads: Indices, cutoffs: Cutoffs, engine: Engine) -> Part:
        """Enumerate the block that is `number` in `blocks`."""
        expected, leaves = self._expected, self._prior.leaves
        log_prior = self._prior.table(heads)[self._prior.kind]
        log_prior += (leaves @ self._prior.odds[self.split.tail])[:, None]
        allowed = log_prior.ravel() > -np.inf
        part = Part(len(heads), int(allowed.sum()), float(log_total(log_prior.ravel())))
        if not allowed.any():
            return part
        leaf, head = np.divmod(np.arange(allowed.size), len(heads))
        models = self._prior.models(heads[head], leaf)

        extra = log_prior.reshape(-1, 1).repeat(expected.num_samples, axis=1)
        errors = np.zeros_like(extra)
        if expected.draws is not None:
            estimates, errors[allowed] = expected.log_bayes_factors(models[allowed])
            extra[allowed] += estimates - expected.integrate(models[allowed])
        if self._log_totals is not None:
            extra -= self._log_totals + np.log(expected.num_samples)
        units, weights, index, moments = self._weigh(heads, extra, engine)

        marks = np.column_stack([np.ones(len(models)), models])
        with np.errstate(divide="ignore"):
            totals = units[:, None] + np.log(weights.T @ marks)
            variances = 2 * units[:, None] + np.log((weights * errors).T ** 2 @ marks)
        part.by_sample = np.hstack([totals, variances])
        weights *= np.exp(units - (unit := float(units.max())))
        mass = weights.sum(axis=1)
        if not mass.any():
            return part
        by_size = np.bincount(models.sum(axis=1), mass, models.shape[1] + 1).astype(float)
        part.sums = Sums(unit, mass @ models, by_size, index, moments)
        if self.num_top:
            best = np.flatnonzero(mass > np.exp(min(cutoffs.top - unit, 700)))
            best = best[highest(mass[best], self.num_top)]
            part.top = Keyed(unit + np.log(mass[best]), models[best])
        if self.num_draws:
            part.draws = self._draw(number, models, weights, unit)
        return part

    def _most_roots(self, head_terms: int) -> int:
        side = max(self._problem.widths) * (head_terms + self._required.size) + len(self._columns)
        side = min(side, self._problem.num_columns) + 1
        return min(self.groups * self.width, _MOST_ENTRIES // side**2)

    def _weigh(
        self, heads: Indices, extra: Floats, engine: Engine
    ) -> tuple[Floats, Floats, Indices, Moments[np.ndarray] | None]:
        """Return each sample's unit, weights by (model, sample), and moments in the top unit."""
        expected, rule = self._expected, self._expected.rule
        terms = np.hstack([np.tile(self._required, (len(heads), 1)), heads])
        columns = self._conjugate.columns_of(terms)
        rest = np.append(self._columns, self._problem.num_columns)
        index = np.vstack([np.maximum(columns, 0), rest[:, None].repeat(len(heads), axis=1)])
        gram = expected.matrix[index[:, None], index][..., None, None]
        sizes = self._sizes[:, None] + np.sum(columns >= 0, axis=0)

        inner = np.minimum(index, self._problem.num_columns - 1)
        length = self._most_roots(heads.shape[1]) // (len(heads) * len(rule.share))
        units, weights, parts = np.empty(extra.shape[1]), np.empty_like(extra), []
        for some in spans(expected.num_samples, length):
            prior = np.moveaxis(expected.grams[some][:, inner[:, None], inner], 0, -1)
            prior[-1] = prior[:, -1] = 0
            volume = -descend(self.tail, *self._eliminate(prior, columns)[:2])[1]
            table = extra[:, some].reshape(*sizes.shape, -1) + volume.reshape(*sizes.shape, -1)
            table = table[..., None] + rule.log_weight[sizes][:, :, None]

            matrix, score, pivots = self._eliminate(gram + prior[..., None] * rule.share, columns)
            leaves, found = engine(Roots(matrix, score, 0 * score, table.reshape(len(table), -1)))
            units[some] = top = leaves.top.max()
            if len(leaves.top) > 1:
                found = np.exp(leaves.logs - top).reshape(len(leaves.top), len(table), -1)
                found = np.moveaxis(found, 0, 1)
            found = found.reshape(len(table), -1)[:, : len(score)].reshape(-1, len(rule.share))
            weights[:, some] = (found @ np.ones(len(rule.share))).reshape(len(extra), -1)
            if leaves.moments is not None:
                products, spread, noise = (ungrouped(leaves, m, len(score)) for m in leaves.moments)
                for pivot in pivots[::-1]:
                    products = restore(products, spread, pivot)
                sums = (m.reshape(*m.shape[:-1], len(heads), -1) for m in (products, spread, noise))
                parts.append((top, [moment.sum(axis=-1) for moment in sums]))
        scaled = [[np.exp(top - units.max()) * m for m in sums] for top, sums in parts]
        moments = Moments(*(sum(m[1:], m[0]) for m in zip(*scaled, strict=True))) if parts else None
        return units, weights, index, moments

    def _eliminate(
        self, matrix: Floats, columns: Indices
    ) -> tuple[Floats, Floats, list[Pivot[np.ndarray]]]:
        """Eliminate the heads' columns from matrices whose batch axes start with the heads."""
        matrix, evidence = matrix.reshape(*matrix.shape[:2], -1), self.tail.evidence
        score, pivots, least = np.zeros(matrix.shape[-1]), [], evidence.least_pivot(float)
        for used in (columns >= 0).repeat(len(score) // columns.shape[1], axis=1):
            matrix, pivot = eliminate(matrix, np.where(used, 0, np.inf), least)
            score += evidence.of_pivot(np.where(used, pivot.inverse, 1))
            pivots.append(pivot)
        return matrix, score, pivots

    def _draw(self, number: int, models: Models, weights: Floats, unit: float) -> Keyed:
        """Draw (model, sample) pairs as arrivals at the rate of each one's probability."""
        rng, ends = np.random.default_rng([self._seed, number]), np.cumsum(weights)
        time = self.num_draws + 8 * np.sqrt(self.num_draws) + 16
        keys, marks = rng.random((2, rng.poisson(time * np.exp(unit) * ends[-1])))
        pairs = np.searchsorted(ends, np.sort(1 - marks) * ends[-1])
        model, sample = np.divmod(pairs, weights.shape[1])
        return Keyed(keys, np.column_stack([models[model], sample.astype(np.int32)]))
