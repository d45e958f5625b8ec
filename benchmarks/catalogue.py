"""The numbered problems of the survey of trust, each with its truth."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import bvsjax as bvs
from benchmarks import blocks, hard, listed, quadrature
from benchmarks.blocks import Shape

_HEAVY = ("t", "laplace", "horseshoe")
_SLABS = ("normal", "fixed", *_HEAVY)
_OTHERS = tuple(family for family in blocks.KINDS if family != "gaussian")
_HARD = Shape("informed", "gaussian", "hard", 0, 0)
_GOLDEN, _MOST_DRAWS = (np.sqrt(5) - 1) / 2, 8


class Entry(NamedTuple):
    """What is known of a problem before it is made."""

    seed: int
    number: int
    shape: Shape
    kind: str


class Case(NamedTuple):
    arguments: dict[str, Any]  # of `fit`
    inclusion: np.ndarray
    truth: Any  # with `any_included` and `limits`, or None if only `inclusion` is known
    error: float = 0.0  # of the truth
    redrawn: int = 0  # how many tables before this one had a truth that did not settle


@functools.cache
def _shapes(seed: int) -> tuple[list[Shape], np.ndarray]:
    """Every shape, and the running share of the problems. The seed picks their lesser traits."""
    rng, every = np.random.default_rng([seed, 2**32]), [(_HARD, 150)]

    def add(method: str, families: Iterable[str], slabs: Iterable[str], each: int) -> None:
        for family, slab in itertools.product(families, slabs):
            small = method == "exact" or slab in listed.SLABS
            weighable = family not in ("gaussian", "cox") and method != "oda" and slab != "BAS"
            grouped, factors, shared = (rng.random(3) < [0.5 * weighable, 0.4, 0.7]).tolist()
            # Beyond 22 terms these families are not enumerated, and beyond 32 a probit is not
            # given to ODA. The Gaussian family is enumerated up to about 32.
            wide = method == "informed" or (family, method, grouped) == ("probit", "jump", False)
            rows, terms = (64, 6) if small else (384, 48) if wide else (192, 24)
            # Nor is a probit, if a column rests on very few rows.
            rows = 960 if (family, method) == ("probit", "oda") else rows
            single = slab == "single" or (method != "jump" and rng.random() < 0.15)
            slab = str(rng.choice(_SLABS)) if slab == "single" else slab
            dtype = "float32" if single else "float64"
            shape = Shape(method, family, slab, rows, terms, dtype, grouped, factors, shared)
            every.append((shape, each))

    add("informed", ["gaussian"], ["normal"], 30)
    add("exact", ["gaussian"], ["normal", "unfactored", "unfactored"], 16)
    add("exact", _OTHERS, _SLABS, 9)
    add("oda", ["gaussian"], _HEAVY, 12)
    add("oda", ["probit"], ["normal", *_HEAVY], 4)
    add("jump", ["gaussian"], ["fixed"], 16)
    add("jump", _OTHERS, [*_SLABS, "single"], 8)
    add("kuo_mallick", rng.choice(list(blocks.KINDS), 3, replace=False).tolist(), ["covarying"], 5)
    add("exact", ["logistic", "poisson"], ["BAS"], 8)
    add("jump", ["logistic", "poisson"], ["BAS"], 8)
    add("exact", ["gaussian"], ["expected"], 6)
    add("mc3", ["gaussian"], ["expected"], 10)
    shapes, counts = zip(*every, strict=True)
    return list(shapes), np.cumsum(counts) / sum(counts)


def entry(seed: int, number: int) -> Entry:
    """Steps of the golden ratio give every shape its share of any run of numbers."""
    shapes, shares = _shapes(seed)
    shape = shapes[np.searchsorted(shares, number * _GOLDEN % 1, side="right")]
    if shape == _HARD:
        _, kind, _, terms = hard.outline(seed, _among_hard(seed, number))
        return Entry(seed, number, shape._replace(terms=terms), kind)
    kind = np.random.default_rng([seed, number, 0, 1]).choice(blocks.kinds(shape))
    return Entry(seed, number, shape, str(kind))


def _among_hard(seed: int, number: int) -> int:
    return int(np.sum(np.arange(number) * _GOLDEN % 1 < _shapes(seed)[1][0]))


def from_hard(problem: hard.Hard) -> Case:
    """These are for the default sampler, even where `auto` would enumerate."""
    given = {"X": problem.X, "y": problem.y, "method": "informed"}
    return Case(given | problem.options, problem.truth, None)


def case(entry: Entry) -> Case:
    """A table whose truth does not settle is drawn again, and that is counted."""
    if entry.shape.slab == "hard":
        return from_hard(hard.problem(entry.seed, _among_hard(entry.seed, entry.number)))
    for redrawn in range(_MOST_DRAWS):
        try:
            rng = np.random.default_rng([entry.seed, entry.number, redrawn, 2])
            return _drawn(rng, entry.shape, entry.kind)._replace(redrawn=redrawn)
        except quadrature.Unsettled:
            continue
    raise quadrature.Unsettled(f"None of {_MOST_DRAWS} tables had a truth that settled.")


def _drawn(rng: Any, shape: Shape, kind: str) -> Case:
    table, prob = blocks.draw_table(rng, shape, kind), None
    if not shape.shared:
        prob = float(rng.choice([0.1, 0.5]))
    slab = blocks.draw_slab(rng, "normal" if shape.slab in listed.SLABS else shape.slab)
    given = blocks.arguments(table, slab, prob) | {"dtype": shape.dtype}
    if shape.slab in listed.SLABS:
        given["prior"], truth = listed.SLABS[shape.slab](rng, table, log_prior(prob))
        # These are too small for `auto` to sample, so the sampler that it would take is named.
        given["method"] = {"jump": "jump", "mc3": bvs.MC3(form="collapsed")}.get(
            shape.method, "auto"
        )
        return Case(given, truth.inclusion, truth)
    solved = quadrature.solve(table, slab, prob)
    return Case(given, solved.inclusion, solved, solved.error)


def log_prior(prob: float | None) -> Callable[[np.ndarray], float]:
    """Of a model, if each term has this probability, or with None a uniform shared one."""
    if prob is None:
        return lambda model: special.betaln(1 + model.sum(), 1 + (~model).sum())
    return lambda model: model.sum() * special.logit(prob)
