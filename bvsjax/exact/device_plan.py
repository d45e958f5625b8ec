"""Lay an enumeration out in the long blocks that an accelerator takes whole."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bvsjax.evidence.bayes_factor import POSSIBLE
from bvsjax.exact.engines import cast
from bvsjax.exact.plan import HostPlan, arrivals
from bvsjax.exact.ranges import Range, Ranges, unrank
from bvsjax.exact.reduction import BlockSummary, Heads, ListedHeads, Shared, reduce_block
from bvsjax.exact.tally import Cutoffs, Keyed, Part, Sums
from bvsjax.exact.tree import RUN, Moments, values_a_head
from bvsjax.numerics.arrays import Floats, Indices, Models, log_total
from bvsjax.numerics.compiling import Programs, kept

# A group fills the device for a millisecond or so, and a block hides the host's part.
_GROUP_VALUES, _MOST_WIDTH, _GROUPS = 2**26, 2**18, 64
_HEADS_AN_ENTRY = 64  # of the moments, which come back whole
_MOST_SENT = 2**23  # numbers, for a block of heads that the host lists
_MOST_BOUNDED = 256  # columns, beyond which a bound would cost the host too much
MOST_TOP = 2**16  # a longer list is for the host to keep

Block = Range | list[Indices]


class Reducer:
    """Runs blocks on one device, and leaves their sums there until they are fetched."""

    def __init__(self, shared: Shared, dtype: np.dtype, device: jax.Device) -> None:
        self._dtype, self._device = dtype, device
        self._run: Callable[..., BlockSummary] | None = None
        with jax.enable_x64(dtype == np.float64):
            self._shared = jax.device_put(cast(shared, dtype), device)

    def __call__(
        self, heads: Heads, count: int, cutoff: float, seed: NDArray[np.uint32]
    ) -> BlockSummary:
        with jax.enable_x64(self._dtype == np.float64):  # the setting belongs to a thread
            heads, cutoff = cast((heads, cutoff), self._dtype)
            arguments = self._shared, heads, np.int32(count), cutoff, seed

            def make() -> Programs:
                return {"run": reduce_block.lower(*arguments).compile()}

            if self._run is None:
                self._run = kept(("reduction", arguments), [self._device], make)["run"]
            return self._run(*arguments)

    def fetch(self, array: Array, count: int | None = None) -> np.ndarray:
        """Fetch an array, or its first columns. Few lengths are cut, since each is compiled."""
        if count is not None:
            with jax.enable_x64(self._dtype == np.float64):
                array = array[..., : count and 8 ** -(-count.bit_length() // 3)]
        return np.asarray(array) if count is None else np.asarray(array)[..., :count]


class DevicePlan:
    """Enumerates the models of a `HostPlan`, with the same heads and tail, on an accelerator.

    A block is a `Range`, unless heredity or a custom prior makes the host list its heads.
    """

    def __init__(self, plan: HostPlan) -> None:
        self._plan, self.split, conjugate, prior = plan, plan.split, plan.conjugate, plan.prior
        problem, head, tail = conjugate.problem, plan.split.head, plan.tail
        self._places = places = min(plan.split.heads.most, len(head))
        widths = np.array(problem.widths)
        most = int(np.sort(widths[head])[::-1][:places].sum())
        side = most + len(plan.columns) + 1
        width = min(_GROUP_VALUES / (values_a_head(tail.widths) + 4 * side**2), _MOST_WIDTH)
        width = max(2 ** int(np.log2(max(min(width, 2 * self.split.num_heads), 1))), RUN)

        self._ranges: Ranges | None = None
        if problem.space.needs or problem.space.custom is not None:
            groups = _MOST_SENT // (len(prior.number) + places) // width
            self._longest = width * min(max(groups, 1), _GROUPS)
        else:
            self._longest = max(_GROUPS * width, _HEADS_AN_ENTRY * conjugate.matrix.size**2)
            self._ranges = Ranges(prior.odds[head], places, self._longest)

        sizes = prior.leaves.sum(axis=1) == np.arange(len(tail.widths) + 1)[:, None]
        self.shared = Shared(
            tail,
            conjugate.matrix.whole,
            conjugate.ridge,
            conjugate.base.score,
            float(conjugate.base.columns.size),
            np.append(np.bincount(problem.term_of_column, conjugate.bonus)[head], 0),
            np.append(prior.odds[head], 0),
            np.append((np.cumsum(widths) - widths)[head], -1).astype(np.int32),
            np.append(widths[head], 0).astype(np.int32),
            np.append(plan.columns, problem.num_columns).astype(np.int32),
            np.vstack([prior.leaves.T, sizes]),
            np.column_stack([prior.by_kind(size) for size in range(places + 1)]),
            most,
            width,
            plan.num_top,
            plan.num_draws,
        )

    @property
    def layout(self) -> list[Indices]:
        """Return what decides the blocks, so that a checkpoint can be matched to them."""
        return [self.split.head, self.split.tail, np.array([self._longest])]

    def blocks(self) -> Iterator[Block]:
        """Yield each block as a range, or else as batches of heads, which are rows of terms."""
        if self._ranges is not None:
            yield from self._ranges
            return
        batches, room = [], self._longest
        for sets in self.split.heads:
            while len(sets):
                batches.append(self.split.head[sets[:room]])
                sets, room = sets[room:], room - len(batches[-1])
                if not room:
                    yield batches
                    batches, room = [], self._longest
        if batches:
            yield batches

    def run(self, number: int, block: Block, cutoffs: Cutoffs, reducer: Reducer) -> Part:
        """Enumerate the block that is `number` in `blocks`."""
        part, heads, count = self.prepare(block, cutoffs.subtree)
        if not count:
            return part
        rng = np.random.default_rng([self._plan.seed, number])
        found = reducer(heads, count, cutoffs.top, rng.integers(2**32, size=2, dtype=np.uint32))
        if (singular := reducer.fetch(found.singular))[0] >= 0:
            part.singular = self._models(heads, singular[:, None])[0]
        if (unit := float(reducer.fetch(found.unit))) <= POSSIBLE / 2:
            return part
        totals = (reducer.fetch(total).astype(float) for total in found.totals)
        part.sums = self._sums(unit, *totals)
        if self.shared.num_top and unit >= cutoffs.top:
            keys = reducer.fetch(found.keys).astype(float)
            keys = keys[keys >= max(cutoffs.top, POSSIBLE)]
            part.top = Keyed(keys, self._models(heads, reducer.fetch(found.top, len(keys))))
        if self.shared.num_draws:
            log_rate = unit + np.log(part.sums.by_size.sum())
            keys = arrivals(rng, log_rate, cutoffs.draws, self.shared.num_draws)[0]
            part.draws = Keyed(keys, self._models(heads, reducer.fetch(found.draws, len(keys))))
        return part

    def prepare(self, block: Block, negligible: float) -> tuple[Part, Heads, int]:
        """Return the prior's own sums, the heads in the device's form, and how many to visit."""
        if isinstance(block, list):
            return self._list(block, negligible)
        assert self._ranges is not None
        (number, log_mass), by_kind = self._ranges.by_size(block), self.shared.by_kind
        log_masses = by_kind + self._plan.prior.log_mass[:, None] + log_mass
        log_prior = float(log_total(log_masses.ravel()))
        num_models = int(self._plan.prior.number @ (by_kind > -np.inf) @ number)
        part = Part(int(number.sum()), num_models, log_prior)
        if num_models and negligible > -np.inf and self._bound(block) + log_prior < negligible:
            part.skipped_below, num_models = negligible, 0
        return part, self._ranges.table(block), part.num_heads * bool(num_models)

    def _list(self, batches: list[Indices], negligible: float) -> tuple[Part, ListedHeads, int]:
        part, count, head = Part(0, 0, -np.inf), 0, self.split.head
        position = np.zeros(self._plan.conjugate.problem.num_terms, np.int32)
        position[head] = np.arange(len(head))
        items = np.full((self._places, self._longest), len(head), np.int32)
        prior = np.zeros((len(self.shared.by_kind), self._longest))
        for batch in batches:
            more, heads, table = self._plan.sift(batch, negligible)
            part.num_heads += more.num_heads
            part.num_models += more.num_models
            part.log_prior = np.logaddexp(part.log_prior, more.log_prior)
            part.skipped_below = max(part.skipped_below, more.skipped_below)
            span = slice(count, count := count + len(heads))
            items[: heads.shape[1], span], prior[:, span] = position[heads.T], table
        shape = self._longest // self.shared.width, self.shared.width
        grouped = (a.reshape(len(a), *shape).swapaxes(0, 1) for a in (items, prior))
        return part, ListedHeads(*grouped), count

    def _bound(self, span: Range) -> float:
        """Bound a range's scores by the fit of all its terms and the cost of its chosen ones."""
        conjugate, chosen = self._plan.conjugate, self.split.head[list(span.chosen)]
        terms = np.concatenate([chosen, self.split.head[span.start :], self.split.tail])
        columns = conjugate.columns_of(terms[None])
        if not self._plan.regular or len(columns) > _MOST_BOUNDED:
            return np.inf
        least = conjugate.fit(conjugate.columns_of(chosen[None]))
        most = conjugate.evidence.ceiling(conjugate.fit(columns).remainder, least.size)
        return float((least.score + most)[0])

    def _sums(self, unit: float, *totals: Floats) -> Sums:
        items, tail, by_size, products, variances = totals
        required = self._plan.conjugate.required
        inclusion, sizes = np.zeros(required.size), np.zeros(required.size + 1)
        inclusion[self.split.head], inclusion[self.split.tail] = items[:-1], tail
        sizes[required.sum() :][: len(by_size)] = by_size
        moments = Moments(products[..., None], *variances[:, None]) if products.size else None
        return Sums(unit, inclusion, sizes, np.arange(len(products))[:, None], moments)

    def _models(self, heads: Heads, places: Indices) -> Models:
        ranks, leaves = places
        if isinstance(heads, ListedHeads):
            items = heads.items[ranks // self.shared.width, :, ranks % self.shared.width]
        else:
            items = unrank(heads, ranks).T
        return self._plan.prior.models(np.append(self.split.head, -1)[items], leaves)
