"""Weigh a list of models outside the Gaussian family, over the cores and hosts."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.evidence.importance import Weighed, Weigher
from bvsjax.model.problem import Problem
from bvsjax.numerics import pareto, workers
from bvsjax.numerics.arrays import Floats, Indices, Models
from bvsjax.runtime.watch import Watch

# A batch holds about so many values of the design, and evaluates about so many rows' likelihoods.
_BATCH_VALUES, _BATCH_ROWS, _BATCHES_A_BLOCK = 2**18, 2**21, 32
# Pairs of draws: for every model, for each of the leading ones at least, and to share by mass.
_LEAST_PAIRS, _LEADING, _LEADING_PAIRS, _FIRST_PAIRS, _MOST_PAIRS = 4, 16, 64, 2**12, 2**20
_ROW_BUDGET, _UNTRIED_MASS = 2**26, 3e-4
# Weights fail if too few of them count, or if their tail is heavy and reaches far.
_LEAST_EFFICIENCY, _MOST_SHAPE, _FAR = 0.1, 0.6, 30.0


class Weights(NamedTuple):
    """By model. Those not reached have a log evidence of −inf."""

    log_evidence: Floats
    variance: Floats
    rough: Floats
    singular: Floats
    unbounded: Floats


class Weighing:
    """Each stage has variates of its own, which do not depend on the cores or the hosts."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed = problem.unfolded(), seed
        self._weigher = Weigher(self.problem)
        self._flat = self.problem.num_terms - problem.num_terms
        self._rows = len(self.problem.observed.y)

    def affordable(self, pairs: int) -> int:
        """Fewer on a long table, where the approximation is also better."""
        return int(np.clip(_ROW_BUDGET // self._rows, pairs // 16, pairs))

    def batches(
        self, models: Models, pairs: Indices, stage: int
    ) -> Iterator[tuple[Indices, Indices, Weighed]]:
        """The rows of some models, their columns, and what was found of them."""
        for block in self._blocks(models, pairs):
            found = self._run(models, pairs, stage, block)
            for rows, part in zip(block, found, strict=True):
                yield rows, self._columns(models[rows]), part

    def enumerate(
        self, models: Models, log_prior: Floats, tolerance: float, watch: Watch
    ) -> tuple[Weights, int, str | None]:
        """Every model, and then more draws where the mass is, until the errors are small.

        Also returns how many models were reached, and why the weights fail if they do.
        """
        count, exact = len(models), self.problem.slab.by_design
        pairs = np.full(count, 0 if exact else _LEAST_PAIRS)
        done, values = watch.resume("weighing") or (0, np.zeros((len(Weights._fields), count)))
        found, blocks = Weights(*values), self._blocks(models, pairs)
        found.log_evidence[:] = found.log_evidence if done else -np.inf
        reached = sum(rows.size for block in blocks[:done] for rows in block)
        watch.begin("Enumerating", count, "models", reached)
        for done, block in enumerate(blocks[done:], done + 1):  # noqa: B020
            self._record(found, models, pairs, 0, block, watch)
            watch.advance(size := sum(rows.size for rows in block))
            reached += size
            last = bool(watch.halt) or reached == count
            watch.save("weighing", functools.partial(tuple, [done, values]), last)
            if watch.halt and reached < count:
                return found, reached, None
        if exact or not np.any(found.log_evidence > -np.inf):
            return found, count, None

        found, total = Weights(*values.copy()), self.affordable(_FIRST_PAIRS)
        for stage in itertools.count(1):
            wanted = _allocate(found, log_prior, total)
            again, ratios = np.flatnonzero(wanted > 2 * pairs), []
            pairs[again] = wanted[again]
            for block in self._blocks(models[again], pairs[again]):
                ratios += self._record(
                    found, models, pairs, stage, [again[r] for r in block], watch
                )
            failure = doubt_weights(np.concatenate([[], *ratios]))
            mass = special.softmax(found.log_evidence + log_prior)
            error = errors(models, mass, found.variance).max() / tolerance
            if failure or error <= 0.5 or watch.halt or total >= self.affordable(_MOST_PAIRS):
                return found, count, failure
            total = min(int(total * np.clip(5 * error**2, 3, 16)), self.affordable(_MOST_PAIRS))
        raise AssertionError

    def _record(
        self,
        found: Weights,
        models: Models,
        pairs: Indices,
        stage: int,
        block: list[Indices],
        watch: Watch,
    ) -> list[Floats]:
        """Fill in one block, which the hosts share. Returns the weights of models with many."""
        hosts, ratios = watch.hosts, []
        own = self._run(models, pairs, stage, block[hosts.index :: hosts.count])
        parts = [(np.array(one[: len(found)], float), one.ratios) for one in own]
        for host, some in enumerate(watch.exchange(parts)):
            for rows, (values, drawn) in zip(block[host :: hosts.count], some, strict=True):
                for whole, value in zip(found, values, strict=True):
                    whole[rows] = value
                ratios.append(drawn[np.repeat(pairs[rows] >= _LEADING_PAIRS, 2 * pairs[rows])])
        return ratios

    def _blocks(self, models: Models, pairs: Indices) -> list[list[Indices]]:
        sizes = models @ np.array(self.problem.widths[: models.shape[1]])
        cost = np.maximum((sizes + self._flat + 4) / _BATCH_VALUES, 2 * pairs / _BATCH_ROWS)
        order = np.argsort(sizes, kind="stable")
        share = np.floor(np.cumsum(cost[order] * max(self._rows, 128)))
        edges = np.flatnonzero(np.diff([sizes[order], share]).any(axis=0)) + 1
        batches = np.split(order, edges) if order.size else []
        return [
            batches[at : at + _BATCHES_A_BLOCK] for at in range(0, len(batches), _BATCHES_A_BLOCK)
        ]

    def _columns(self, models: Models) -> Indices:
        return self._weigher.columns_of(
            np.pad(models, [(0, 0), (0, self._flat)], constant_values=True)
        )

    def _run(
        self, models: Models, pairs: Indices, stage: int, block: list[Indices]
    ) -> list[Weighed]:
        def weigh(rows: Indices) -> Weighed:
            rng = np.random.default_rng([self.seed, 2**32 + 5, stage, rows[0]])
            return self._weigher(self._columns(models[rows]), pairs[rows], rng)

        with workers.sparing_threads(0):
            return workers.each(weigh, block)


def errors(marks: Models, mass: Floats, variance: Floats) -> Floats:
    """Of the probability of each column of `marks`, from the models' independent errors."""
    spread = mass**2 * variance
    chance, within = (np.einsum("m,mt->t", part, marks) for part in (mass, spread))
    return np.sqrt((1 - chance) ** 2 * within + chance**2 * np.maximum(spread.sum() - within, 0))


def doubt_weights(ratios: Floats) -> str | None:
    """Why some importance weights, whose mean is 1, cannot be trusted."""
    if ratios.size < 2 * _LEADING_PAIRS:
        return None
    if (efficiency := 1 / max(float(np.mean(ratios**2)), 1)) < _LEAST_EFFICIENCY:
        return f"only {efficiency:.1%} of the importance draws count"
    (shape,) = pareto.smooth(np.log(np.maximum(ratios, 1e-300))[None])[1]
    if shape > _MOST_SHAPE and ratios.max() > _FAR:
        return f"the importance weights have a heavy tail (Pareto k {shape:.2f})"
    return None


def _allocate(found: Weights, log_prior: Floats, total: int) -> Indices:
    """By the larger of two guesses at each mass, so that a low estimate is checked like a high."""
    best = np.argmax(np.where(found.rough > -np.inf, found.log_evidence + log_prior, -np.inf))
    shift = found.log_evidence[best] - found.rough[best] if found.rough[best] > -np.inf else 0
    mass = special.softmax(np.maximum(found.log_evidence, found.rough + shift) + log_prior)
    wanted, order = np.ceil(total * mass).astype(np.intp), np.argsort(-mass)
    # A few draws usually understate a skewed model, and many such models add up to a bias.
    needed = 1 + np.searchsorted(np.cumsum(mass[order]), 1 - _UNTRIED_MASS)
    leading = order[: max(min(needed, total // _LEADING_PAIRS), _LEADING)]
    wanted[leading] = np.maximum(wanted[leading], _LEADING_PAIRS * (mass[leading] > 1e-6))
    return wanted
