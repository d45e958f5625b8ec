"""Weigh a list of models whose evidence has no closed form, over the cores and hosts."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bvsjax.evidence.importance import ImportanceSample, Weigher, doubt_weights, stream
from bvsjax.model.problem import Problem
from bvsjax.numerics import workers
from bvsjax.numerics.arrays import Floats, Indices, Models, spans
from bvsjax.runtime.watch import Watch

# A batch holds about so many values of the design, and evaluates about so many rows' likelihoods.
_BATCH_VALUES, _BATCH_ROWS, _BATCHES_A_BLOCK = 2**18, 2**21, 32
# Pairs of draws are made for every model, for each of the leading ones, and to share by mass.
_LEAST_PAIRS, _LEADING, _LEADING_PAIRS, _FIRST_PAIRS, _MOST_PAIRS = 4, 16, 64, 2**12, 2**20
_UNTRIED_MASS = 3e-4


class ModelEvidence(NamedTuple):
    """The first fields of `ImportanceSample` for every model. One not reached has evidence 0."""

    log_evidence: Floats
    variance: Floats
    rough: Floats
    singular: Floats
    unbounded: Floats


class Weighing:
    """This weighs models in batches, whose variates do not depend on the cores or the hosts."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed = problem.unfolded(), seed
        self.weigher, self._flat = Weigher(self.problem), self.problem.num_terms - problem.num_terms

    def batches(
        self, models: Models, pairs: Indices, stage: int
    ) -> Iterator[tuple[Indices, Indices, ImportanceSample]]:
        """Yield for each batch its models' places, their columns, and what was found of them."""
        for block in self._blocks(models, pairs):
            for rows, part in zip(block, self._run(models, pairs, stage, block), strict=True):
                yield rows, self.weigher.columns_of(models[rows]), part

    def enumerate(
        self, models: Models, log_prior: Floats, tolerance: float, watch: Watch
    ) -> tuple[ModelEvidence, int, str | None]:
        """Weigh every model, and then draw more where the mass is, until the errors are small.

        Also returns how many models were reached, and why the weights fail if they do.
        """

        def record(stage: int, block: list[Indices]) -> list[Floats]:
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

        count, exact = len(models), self.problem.slab.by_design
        pairs = np.full(count, 0 if exact else _LEAST_PAIRS)
        shape = len(ModelEvidence._fields), count
        done, values = watch.resume("weighing") or (0, np.zeros(shape))
        found, blocks = ModelEvidence(*values), self._blocks(models, pairs)
        found.log_evidence[:] = found.log_evidence if done else -np.inf
        reached = sum(rows.size for block in blocks[:done] for rows in block)
        watch.begin("Enumerating", count, "models", reached)
        for done, block in enumerate(blocks[done:], done + 1):  # noqa: B020
            record(0, block)
            watch.advance(size := sum(rows.size for rows in block))
            reached += size
            last = bool(watch.halt) or reached == count
            watch.save("weighing", functools.partial(tuple, [done, values]), last)
            if watch.halt and reached < count:
                return found, reached, None
        if exact or not np.any(found.log_evidence > -np.inf):
            return found, count, None

        found = ModelEvidence(*values.copy())
        total, most = map(self.weigher.affordable, (_FIRST_PAIRS, _MOST_PAIRS))
        for stage in itertools.count(1):
            wanted = _allocate(found, log_prior, total)
            again, ratios = np.flatnonzero(wanted > 2 * pairs), []
            pairs[again] = wanted[again]
            for block in self._blocks(models[again], pairs[again]):
                ratios += record(stage, [again[rows] for rows in block])
            failure = doubt_weights(np.concatenate([[], *ratios]))
            mass = special.softmax(found.log_evidence + log_prior)
            error = errors(models, mass, found.variance).max() / tolerance
            if failure or error <= 0.5 or watch.halt or total >= most:
                break
            total = min(int(total * np.clip(5 * error**2, 3, 16)), most)
        return found, count, failure

    def _blocks(self, models: Models, pairs: Indices) -> list[list[Indices]]:
        sizes = models @ np.array(self.problem.widths[: models.shape[1]])
        cost = np.maximum((sizes + self._flat + 4) / _BATCH_VALUES, 2 * pairs / _BATCH_ROWS)
        order = np.argsort(sizes, kind="stable")
        share = np.floor(np.cumsum(cost[order] * max(self.weigher.rows, 128)))
        edges = np.flatnonzero(np.diff([sizes[order], share]).any(axis=0)) + 1
        batches = np.split(order, edges) if order.size else []
        return [batches[some] for some in spans(len(batches), _BATCHES_A_BLOCK)]

    def _run(
        self, models: Models, pairs: Indices, stage: int, block: list[Indices]
    ) -> list[ImportanceSample]:
        def weigh(rows: Indices) -> ImportanceSample:
            rng = stream(self.seed, stage, rows[0])
            return self.weigher(self.weigher.columns_of(models[rows]), pairs[rows], rng)

        with workers.sparing_threads(0):
            return workers.each(weigh, block)


def errors(marks: Models, mass: Floats, variance: Floats) -> Floats:
    """Return the error of the probability of each column of `marks`, given the models' own."""
    spread = mass**2 * variance
    chance, within = (np.einsum("m,mt->t", part, marks) for part in (mass, spread))
    return np.sqrt((1 - chance) ** 2 * within + chance**2 * np.maximum(spread.sum() - within, 0))


def _allocate(found: ModelEvidence, log_prior: Floats, total: int) -> Indices:
    """Share out pairs by the larger of two guesses at each mass, so that low ones are checked."""
    best = np.argmax(np.where(found.rough > -np.inf, found.log_evidence + log_prior, -np.inf))
    shift = found.log_evidence[best] - found.rough[best] if found.rough[best] > -np.inf else 0
    mass = special.softmax(np.maximum(found.log_evidence, found.rough + shift) + log_prior)
    wanted, order = np.ceil(total * mass).astype(np.intp), np.argsort(-mass)
    # A few draws usually understate a skewed model, and many such models add up to a bias.
    needed = 1 + np.searchsorted(np.cumsum(mass[order]), 1 - _UNTRIED_MASS)
    leading = order[: max(min(needed, total // _LEADING_PAIRS), _LEADING)]
    wanted[leading] = np.maximum(wanted[leading], _LEADING_PAIRS * (mass[leading] > 1e-6))
    return wanted
