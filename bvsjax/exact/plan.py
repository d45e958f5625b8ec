"""An enumeration as independent blocks of heads, and the work of one block."""

import copy
import functools
from collections.abc import Callable, Iterator

import numpy as np

from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.evidence.conjugate import Conjugate, Fits
from bvsjax.exact import tree
from bvsjax.exact.prior import SubtreePrior
from bvsjax.exact.split import MOST_VALUES, choose_split, rank_terms
from bvsjax.exact.tally import Cutoffs, Keyed, Part, Sums, Tally, highest, negligible_beside
from bvsjax.exact.tree import RUN, HostLeaves, HostRoots, Moments, Roots, Tail, values_a_head
from bvsjax.model.bordered import Bordered
from bvsjax.numerics.arrays import Floats, Indices, Models, log_total, spans
from bvsjax.numerics.elimination import restore

Engine = Callable[[HostRoots], tuple[HostLeaves, Floats]]

# A block is long enough to hide Python's overhead, and short enough to keep the bar moving.
_DEVICE_GROUPS, _HOST_GROUPS = 128, 4
_MOST_HEAD_VALUES = 2**18
# To forecast how many heads will be skipped, so many are tried, unless there are too many to list.
_HEADS_TRIED, _MOST_FORECAST = 256, 2**20


class HostPlan:
    """Enumerates the models that lack the terms in `without`, with the heads listed in NumPy.

    With no draws wanted, the coefficients' moments are left out too.
    """

    def __init__(
        self,
        conjugate: Conjugate,
        without: Models | bool = False,
        *,
        num_top: int = 0,
        num_draws: int = 0,
        seed: int = 0,
        repeats: int = 1,
    ) -> None:
        problem = conjugate.problem
        self.conjugate, self.seed = conjugate, seed
        self.num_top, self.num_draws = num_top, num_draws
        open_terms = np.flatnonzero(~(conjugate.required | problem.space.barred(without)))
        self._rank = rank_terms(conjugate, open_terms)
        self.split = choose_split(problem, without, self._rank, repeats)
        self.prior = SubtreePrior(problem.space, tail := self.split.tail)
        self.columns = columns = conjugate.columns_of(tail[None])[:, 0]
        widths = tuple(problem.widths[term] for term in tail)
        bonus = np.bincount(problem.term_of_column, conjugate.bonus) + self.prior.odds
        count = self.prior.leaves @ np.array(widths, float)
        widest = np.sort(np.array(problem.widths)[open_terms])[::-1]
        most = conjugate.base.columns.size + widest[: self.split.heads.most].sum()
        arrays = conjugate.ridge[columns], bonus[tail], self.prior.kind, count
        self.tail = Tail(conjugate.covering(most), *arrays, widths, with_moments=num_draws > 0)
        self.groups, self.width = shape_blocks(widths, self.split.compiled)
        self.regular = conjugate.evidence.ridged or (bool(widths) and self._full_rank())
        self._roomy, self._least_bound = self._prepare_bound()

    @property
    def layout(self) -> list[Indices]:
        """Return what decides the blocks, so that a checkpoint can be matched to them."""
        return [self.split.head, self.split.tail, self._pilot, np.array([self.groups, self.width])]

    def tally(self) -> Tally:
        """Return empty sums."""
        problem = self.conjugate.problem
        return Tally.empty(problem.num_terms, problem.num_columns, self.num_top, self.num_draws)

    def blocks(self) -> Iterator[Indices]:
        """Yield heads as rows of terms, first one good head, so that poor ones can be skipped."""
        head, pilot = self.split.head, self._pilot
        yield head[pilot][None]
        widest = max((self.conjugate.problem.widths[term] for term in head), default=1)
        for sets in self.split.heads:
            if sets.shape[1] == len(pilot):
                sets = sets[np.any(sets != pilot, axis=1)]
            entries = (widest * sets.shape[1] + len(self.columns) + 1) ** 2
            length = min(self.groups * self.width, max(_MOST_HEAD_VALUES // entries, self.groups))
            yield from (head.take(sets[some].T).T for some in spans(len(sets), length))

    def repays_compiling(self, skip: bool) -> bool:
        """Return whether NumPy would take longer over the subtrees visited than compiling."""
        payoff = self.split.payoff
        return payoff > 1 and (not skip or payoff * self._share_visited() > 1)

    def sift(self, heads: Indices, negligible: float) -> tuple[Part, Indices, Floats]:
        """Return the prior's own sums, the heads that are worth a visit, and their log prior."""
        table = self.prior.table(heads)
        log_prior = log_total(table + self.prior.log_mass[:, None])
        num_models = int(self.prior.number @ np.sum(table > -np.inf, axis=1))
        part = Part(len(heads), num_models, float(log_total(log_prior)))
        wanted = log_prior > -np.inf
        if self._roomy is not None and negligible > self._least_bound + log_prior.min():
            # A subtree's scores are bounded by the fit of the whole tail and the cost of its head.
            fits = self._roomy.fit(self.conjugate.columns_of(heads))
            score = self.conjugate.evidence.ceiling(fits.remainder, fits.size)
            # A singular head is not skipped, so that it can be reported.
            bound = np.where(fits.score > POSSIBLE, fits.score, -POSSIBLE) + score
            if (skipped := wanted & (bound + log_prior < negligible)).any():
                part.skipped_below, wanted = negligible, wanted & ~skipped
        return (part, heads, table) if wanted.all() else (part, heads[wanted], table[:, wanted])

    def run(self, number: int, heads: Indices, cutoffs: Cutoffs, engine: Engine) -> Part:
        """Enumerate the block that is `number` in `blocks`."""
        part, heads, table = self.sift(heads, cutoffs.subtree)
        if not len(heads):
            return part
        fits = self.conjugate.fit(self.conjugate.columns_of(heads), self.columns)
        leaves, weights = engine(Roots(fits.matrix, fits.score, fits.size, table))
        if not self.regular or leaves.logs.dtype != np.float64:
            singular = np.flatnonzero((leaves.logs <= POSSIBLE) & (leaves.logs > -np.inf))
            part.singular = self._models(heads, leaves, singular[:1])[0] if singular.size else None
        if (unit := float(leaves.top.max())) <= POSSIBLE / 2:
            return part
        part.sums = self._sums(heads, fits, leaves, weights, unit)
        if self.num_top and unit >= cutoffs.top:
            places = np.flatnonzero(leaves.logs >= max(cutoffs.top, POSSIBLE))
            places = places[highest(leaves.logs.ravel()[places], self.num_top)]
            keys = leaves.logs.ravel()[places].astype(float)
            part.top = Keyed(keys, self._models(heads, leaves, places))
        if self.num_draws:
            keys, places = self._draw(number, leaves, unit, cutoffs.draws)
            part.draws = Keyed(keys, self._models(heads, leaves, places))
        return part

    def _share_visited(self) -> float:
        """Estimate the share of heads that `sift` keeps, from the same sample in every run."""
        split, rng = self.split, np.random.default_rng(0)
        if split.num_heads > _MOST_FORECAST:
            return 1.0
        negligible = negligible_beside(self._forward[1], split.num_heads)
        visited = 1.0  # the pilot
        for sets in split.heads:
            count = min(-(-len(sets) * _HEADS_TRIED // split.num_heads), len(sets))
            tried = split.head[rng.choice(sets, count, replace=False)]
            visited += len(self.sift(tried, negligible)[1]) * len(sets) / count
        return visited / (split.num_heads + 1)

    @functools.cached_property
    def _pilot(self) -> Indices:
        """Return the head, as positions, of the best model in a forward selection."""
        return np.flatnonzero(self._forward[0][self.split.head])

    @functools.cached_property
    def _forward(self) -> tuple[Models, float]:
        """Return the best model on the path of a forward selection, and its log weight."""
        terms, rank = self.split.terms, self._rank
        steps = np.unique(np.append(rank[terms], 0))
        models = np.tile(self.conjugate.required, (len(steps), 1))
        models[:, terms] = rank[terms] < steps[:, None]
        logs = self.conjugate.log_posterior(models)
        return models[np.argmax(logs)], logs.max()

    def _full_rank(self) -> bool:
        """Say whether the largest model is regular, as all the others then are."""
        terms = self.split.terms
        if len(terms) >= self.conjugate.problem.data.num_rows:
            return False
        return bool(self.conjugate.fit(self.conjugate.columns_of(terms[None])).score > POSSIBLE)

    def _prepare_bound(self) -> tuple[Conjugate | None, float]:
        """Return the problem with the whole tail eliminated, and the least bound in `sift`."""
        conjugate, evidence = self.conjugate, self.conjugate.evidence
        if not self.columns.size:
            return conjugate, -np.inf
        if not self.regular:
            return None, np.inf
        head = conjugate.columns_of(self.split.head[None])[:, 0]
        index, roomy = np.append(head, conjugate.matrix.size - 1), copy.copy(conjugate)
        roomy.matrix = Bordered(np.zeros_like(conjugate.matrix.whole), None)
        reduced = conjugate.fit(self.columns[:, None], head).matrix[..., 0]
        roomy.matrix.whole[np.ix_(index, index)] = reduced
        size = np.minimum([conjugate.base.columns.size + head.size], evidence.most_columns)
        least = conjugate.base.score + evidence.judge(reduced[-1, -1:], size).score[0]
        if evidence.ridged:
            least += np.sum(conjugate.bonus[head] - np.log1p(conjugate.ridge[head]) / 2)
        return roomy, float(least)

    def _sums(
        self, heads: Indices, fits: Fits, leaves: HostLeaves, weights: Floats, unit: float
    ) -> Sums:
        by_head = functools.partial(tree.ungrouped, leaves, count=len(heads))
        required, bits = self.conjugate.required, self.prior.leaves
        by_leaf = weights.reshape(len(bits), -1).sum(axis=1, dtype=float)
        masses = np.tile(by_head(leaves.mass), heads.shape[1])
        inclusion = np.bincount(heads.T.ravel(), masses, required.size).astype(float)
        inclusion[self.split.tail] = np.einsum("l,lt->t", by_leaf, bits)
        sizes = np.bitwise_count(np.arange(len(bits))).astype(int) + required.sum() + heads.shape[1]
        by_size = np.bincount(sizes, by_leaf, required.size + 1).astype(float)

        rest = np.append(self.columns, self.conjugate.problem.num_columns)
        index = np.vstack([np.maximum(fits.columns, 0), rest[:, None].repeat(len(heads), axis=1)])
        if leaves.moments is None:
            return Sums(unit, inclusion, by_size, index, None)
        products, spread, noise = map(by_head, leaves.moments)
        for pivot in fits.pivots[::-1]:
            products = restore(products, spread, pivot)
        return Sums(unit, inclusion, by_size, index, Moments(products, spread, noise))

    def _draw(
        self, number: int, leaves: HostLeaves, unit: float, cutoff: float
    ) -> tuple[Floats, Indices]:
        """Return the keys of this block's first arrivals, and their places among its leaves."""
        ends = np.cumsum(leaves.runs * tree.group_scales(leaves)[:, None])
        rng = np.random.default_rng([self.seed, number])
        keys, uniform = arrivals(rng, unit + np.log(ends[-1]), cutoff, self.num_draws)
        runs = np.searchsorted(ends, (1 - uniform[:, 1]) * ends[-1])
        logs = leaves.logs.reshape(-1, RUN)[runs].T
        within = np.cumsum(np.exp(logs - logs.max(axis=0)), axis=0, dtype=float)
        return keys, runs * RUN + np.sum(within < (1 - uniform[:, 2]) * within[-1], axis=0)

    def _models(self, heads: Indices, leaves: HostLeaves, places: Indices) -> Models:
        groups, width = leaves.mass.shape
        group, leaf, head = np.unravel_index(places, (groups, len(self.prior.leaves), width))
        return self.prior.models(heads[group * width + head], leaf)


def arrivals(
    rng: np.random.Generator, log_rate: float, cutoff: float, most: int
) -> tuple[Floats, Floats]:
    """Draw minus the log times of a block's arrivals, down to `cutoff`, and three uniforms each.

    Let each model arrive at random, at a rate equal to its weight. The first arrivals over all
    blocks are then independent posterior draws, whichever order the blocks come in.
    """
    expected = np.exp(min(log_rate - cutoff, 50))
    uniform = rng.random((int(min(expected + 8 * np.sqrt(expected) + 16, most)), 3))
    keys = log_rate - np.log(np.cumsum(-np.log1p(-uniform[:, 0])))
    return keys[keys > cutoff], uniform[keys > cutoff]


def shape_blocks(widths: tuple[int, ...], compiled: bool) -> tuple[int, int]:
    """Return the groups in a block, and the heads in a group, which is what the cache holds."""
    width = 2 ** int(np.log2(MOST_VALUES / max(values_a_head(widths), 8)))
    return _DEVICE_GROUPS if compiled else _HOST_GROUPS, width
