"""The posterior of a regression in blocks, by quadrature. Shares no code with the package.

A block is one column or two, which are zero outside rows of their own. In the Cox family those rows
are a stratum. Given the intercept, any dispersion and the rate of inclusion, the blocks are
independent, so no integral has more than two coefficients. The rules are refined until they agree.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

ACCURACY = 0.002
DISPERSED = ("gaussian", "negative_binomial", "gamma")
# The nodes in each panel of a coefficient, and those of the intercept and of the dispersion.
_RULES = ((3, 9), (4, 13), (6, 19), (9, 29), (13, 45))
_MOST_DISPERSED_RULES, _MOST_VALUES = 4, 2**17
# Panels end where a likelihood has fallen by these logs, and at these multiples of a slab's scale.
_DROPS = np.array([0.05, 1, 4, 10, 22])
_ENDS = {
    "normal": (1.5, 3, 6),
    "laplace": (1.5, 5, 16),
    "t": (0.7, 2, 6, 40, 1e3, 1e5),
    "horseshoe": (0.01, 0.1, 0.5, 2, 6, 40, 1e3, 1e5),
}

Line = Callable[[np.ndarray], np.ndarray]


class Unsettled(ArithmeticError):
    """The finest rule was not fine enough."""


class Table(NamedTuple):
    family: str
    X: np.ndarray
    y: np.ndarray
    terms: np.ndarray  # of each column
    weights: np.ndarray  # or trials; all 1 in the Gaussian and Cox families
    censored: np.ndarray
    strata: np.ndarray


class Slab(NamedTuple):
    """The prior of a standardised coefficient."""

    law: str  # a key of `_ENDS`
    scale: float = 1.0
    df: float = 1.0
    mean: float = 0.0
    correlation: float = 0.0  # between a block's two coefficients, if normal
    fixed: bool = False  # whether, in the Gaussian family, the scale is not in units of σ

    def log_density(self, unit: np.ndarray) -> np.ndarray:
        """At so many scales from the mean."""
        match self.law:
            case "normal":
                return -(unit**2 + np.log(2 * np.pi)) / 2
            case "laplace":
                return -np.abs(unit) - np.log(2)
            case "t":
                total = special.betaln(0.5, self.df / 2) + np.log(self.df) / 2
                return -(self.df + 1) / 2 * np.log1p(unit**2 / self.df) - total
        return np.interp(np.log(np.abs(unit) + 1e-300), *_horseshoe())


@functools.cache
def _horseshoe() -> tuple[np.ndarray, np.ndarray]:
    """The density is exp(h) E₁(h) / √(2π³) at h = β²/2. It is slow, so here is a table of logs."""
    logs = np.arange(-30, 16, 0.02)
    half = np.exp(2 * logs) / 2
    near = np.minimum(half, 500)
    scaled = np.where(half < 500, np.exp(near) * special.exp1(near), 1 / (half + 1))
    return logs, np.log(scaled / np.sqrt(2 * np.pi**3))


class _Rows:
    """The likelihood of some rows. Those with equal predictors are summed into one cell."""

    def __init__(self, table: Table, rows: np.ndarray, columns: list[int]) -> None:
        self.columns, self._family = columns, table.family
        self._x, cell = np.unique(table.X[rows][:, columns], axis=0, return_inverse=True)
        member = np.eye(len(self._x))[cell.ravel()]
        y, weights, event = table.y[rows], table.weights[rows], ~table.censored[rows]
        self._count = (weights * event) @ member
        self._total = (y if table.family == "logistic" else weights * y) @ member
        if table.family == "cox":
            # By Efron's rule, tied events leave the risk set together, a fraction at a time.
            times = np.sort(y[event])[:, None]
            tied = (y == times) & event
            gone = (np.arange(times.size) - np.searchsorted(times[:, 0], times[:, 0]))[:, None]
            at_risk = ((y >= times) - tied * gone / tied.sum(axis=1, keepdims=True)) @ member
            self._log_risk = np.log(at_risk.T, where=at_risk.T > 0, out=at_risk.T - np.inf)

    def log_likelihood(self, level: Any, log_dispersion: Any, *coef: Any) -> np.ndarray:
        """Up to `_log_rest`. The arguments broadcast."""
        etas = [sum(map(np.multiply, row, coef), level) for row in self._x]
        dispersion, total = np.exp(log_dispersion), 0.0
        if self._family == "cox":
            logs = [np.add.outer(*pair) for pair in zip(self._log_risk, etas, strict=True)]
            top = functools.reduce(np.maximum, logs)
            total = -np.sum(top + np.log(sum(np.exp(part - top) for part in logs)), axis=0)
        for eta, n, s in zip(etas, self._count, self._total, strict=True):
            match self._family:
                case "gaussian":
                    part = eta * (s - n / 2 * eta)
                case "probit":
                    part = sum(k * special.log_ndtr(e) for k, e in ((s, eta), (n - s, -eta)) if k)
                case "logistic":
                    part = s * eta - n * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))
                case "poisson":
                    part = s * eta - n * np.exp(np.minimum(eta, 200))
                case "negative_binomial":
                    eta = np.minimum(eta, 600)
                    part = s * eta - (s + n / dispersion) * np.log1p(np.exp(eta) * dispersion)
                case "exponential" | "gamma":
                    part = -n * eta - s * np.exp(np.minimum(-eta, 200))
                case _:
                    part = n * eta
            total = total + part
        return total / dispersion if self._family in ("gaussian", "gamma") else total


def _log_rest(table: Table, rows: Any, log_dispersion: np.ndarray) -> np.ndarray:
    """The dispersion's prior, and the part of the likelihood that depends on nothing else."""
    y, weights, shape = table.y[rows], table.weights[rows], np.exp(-log_dispersion)[:, None]
    match table.family:
        case "gaussian":
            return -(y @ y * shape[:, 0] + len(y) * log_dispersion) / 2
        case "negative_binomial":
            each = -special.betaln(y + 1, shape) - np.log(y + shape) - y * np.log(shape)
        case "gamma":
            each = shape * np.log(shape * y) - special.gammaln(shape)
        case _:
            return 0 * log_dispersion
    return each @ weights - log_dispersion**2 / 50


def _blocks(table: Table) -> tuple[list[_Rows], np.ndarray]:
    """The blocks, and the rows that are in none."""
    touched = table.X != 0
    if table.family == "cox":
        touched = (table.strata[:, None] == table.strata) @ touched
    count, labels = sparse.csgraph.connected_components(touched.T @ touched)
    blocks = []
    for columns in (np.flatnonzero(labels == label) for label in range(count)):
        rows = touched[:, columns].any(axis=1)
        assert len(columns) == 1 or np.isin(table.terms, table.terms[columns]).sum() == 2
        assert len(set(table.terms[columns])) == len(columns) <= 2
        assert table.family != "cox" or np.ptp(table.strata[rows]) == 0
        blocks.append(_Rows(table, rows, columns.tolist()))
    return blocks, ~touched.any(axis=1)


def _peak(line: Line, unit: float, lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each of some concave functions is greatest, and its value, both (lines, 1)."""
    centre, offsets = np.zeros((lines, 1)), np.linspace(-14, 14, 13)
    for _ in range(8):
        values = line(unit * np.sinh(centre + offsets))
        best, near = values.argmax(axis=1), values.max(axis=1, keepdims=True) - 0.1
        centre, offsets = centre + offsets[best, None], offsets / 6
        sides = np.clip(best[:, None] + [-1, 1], 0, offsets.size - 1)
        if np.all(np.take_along_axis(values, sides, axis=1) > near):
            break
    return unit * np.sinh(centre), values.max(axis=1, keepdims=True)


def _landmarks(line: Line, unit: float, lines: int, dispersed: bool) -> np.ndarray:
    """The places on both sides at which each has fallen by `_DROPS`."""
    peak, top = _peak(line, unit, lines)
    signs, floors = np.repeat([-unit, unit], _DROPS.size), top - np.tile(_DROPS, 2)
    logs = np.zeros(floors.shape)
    for step in 8 / 2 ** np.arange(8):
        logs += np.where(line(peak + signs * np.exp(logs)) > floors, step, -step)
    # The dispersion may prove to be larger than it is here, and the tails then reach further.
    ends = (signs * np.exp(logs))[:, _DROPS.size - 1 :: _DROPS.size]
    return peak + np.hstack([signs * np.exp(logs), *[3 * ends] * dispersed])


_gauss = functools.cache(legendre.leggauss)


class _Panels:
    """Gauss–Legendre rules between some ends, in asinh(β / `unit`), which tames tails and poles."""

    def __init__(self, ends: np.ndarray, unit: float, order: int) -> None:
        self._ends, self._unit, self._order = np.arcsinh(np.sort(ends) / unit), unit, order
        (nodes, weights), half = _gauss(order), np.diff(self._ends)[..., None] / 2
        places, shape = self._ends[..., :-1, None] + half * (1 + nodes), (*ends.shape[:-1], -1)
        self.nodes = unit * np.sinh(places).reshape(shape)
        self.log_weights = np.log(unit * np.cosh(places) * half * weights + 1e-300).reshape(shape)

    def below(self, masses: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The mass below some values, by each panel's polynomial through its nodes' masses."""
        masses, places = masses.reshape(-1, self._order), np.arcsinh(values / self._unit)
        panel = np.clip(np.searchsorted(self._ends, places) - 1, 0, len(masses) - 1)
        within = 2 * (places - self._ends[panel]) / (np.diff(self._ends)[panel] + 1e-300) - 1
        shares = legendre.legvander(np.clip(within, -1, 1), self._order) @ _integrals(self._order)
        return np.append(0, masses.sum(axis=1).cumsum())[panel] + np.sum(shares * masses[panel], 1)


@functools.cache
def _integrals(order: int) -> np.ndarray:
    """By (degree, node), the Legendre series of the integral of what a unit mass there implies."""
    series = legendre.legvander(_gauss(order)[0], order - 1) * (np.arange(order) + 0.5)
    return legendre.legint(series.T, lbnd=-1)


class _Grid:
    """The trapezoid rule for the intercept and the log dispersion, with wider steps far out."""

    def __init__(self, family: str, centre: np.ndarray, spread: np.ndarray, count: int) -> None:
        steps = np.linspace(-1, 1, count) * (1.4 + count / 40)
        axes = [steps if used else np.zeros(1) for used in (family != "cox", family in DISPERSED)]
        self.centre, self.spread = centre, spread
        self.level, self.log_dispersion = (
            middle + 2.5 * width * np.sinh(axis)
            for middle, width, axis in zip(centre, spread, axes, strict=True)
        )
        self.log_weights = np.log(np.outer(*map(np.cosh, axes)))

    def moments(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and deviations. These shrink only so fast, as a coarse grid may see one node."""
        pairs = (self.level, mass.sum(axis=1)), (self.log_dispersion, mass.sum(axis=0))
        spread = np.sqrt([share @ (nodes - share @ nodes) ** 2 for nodes, share in pairs])
        used = np.array(mass.shape) > 1
        return np.array([n @ s for n, s in pairs]), np.maximum(spread, self.spread / 3) * used

    def settled(self, family: str, mass: Callable[["_Grid"], np.ndarray]) -> "_Grid":
        """A coarse grid, moved and scaled until it fits the masses that it finds."""
        grid = self
        for _ in range(60):
            last, grid = grid, _Grid(family, *grid.moments(mass(grid)), _RULES[0][1])
            moved = np.abs([grid.centre - last.centre, 2 * (grid.spread - last.spread)])
            if np.all(moved <= 0.8 * grid.spread):
                break
        return grid

    def probes(self) -> np.ndarray:
        """The intercept and log dispersion at the centre and far to each side, (2, 3, 1)."""
        return (self.centre[:, None] + self.spread[:, None] * [[-3, 0, 3], [1, 0, 1]])[..., None]


class _Piece(NamedTuple):
    """A coefficient's integral at each point of the grid, in one model of its block."""

    panels: _Panels
    log_factor: np.ndarray  # (levels, dispersions): the Bayes factor
    masses: np.ndarray  # (levels, dispersions, nodes), given the point


class _Column:
    """Integrals over a column's coefficient, alone or with the other of its block."""

    def __init__(self, table: Table, slab: Slab, block: _Rows, place: int, grid: _Grid) -> None:
        self._slab, self._block, self._order = slab, block, 1 - 2 * place
        X, self._dispersed = table.X[:, block.columns[:: self._order]], table.family in DISPERSED
        centred = X - np.average(X, axis=0, weights=table.weights)
        self._spreads = np.sqrt(np.average(centred**2, axis=0, weights=table.weights))
        self._power = 0.5 * (table.family == "gaussian" and not slab.fixed)
        self._probes, self._log_dispersion = grid.probes(), grid.centre[1]
        self._units = self._scale(grid.centre[1]) / self._spreads / 30

        self._alone = _landmarks(self._concave(*self._probes), self._units[0], 3, self._dispersed)
        self._paired = None

    def alone(self, grid: _Grid, order: int) -> _Piece:
        panels = self._panels(self._alone.ravel(), 0, order)
        return self._piece(grid, panels, [panels.nodes], panels.log_weights, None)

    def paired(self, grid: _Grid, order: int) -> _Piece:
        """The other coefficient has its own rule at each node of this one, to follow a ridge."""
        concave = self._concave(*self._probes[:, 1, 0])

        def profile(own: np.ndarray) -> np.ndarray:
            line = functools.partial(concave, own.reshape(-1, 1))
            return _peak(line, self._units[1], own.size)[1].reshape(own.shape)

        if self._paired is None:
            self._paired = np.append(
                _landmarks(profile, self._units[0], 1, self._dispersed), self._alone[1]
            )
        outer = self._panels(self._paired, 0, order)
        own = outer.nodes[:, None]
        marks = _landmarks(
            functools.partial(concave, own), self._units[1], own.size, self._dispersed
        )
        inner = self._panels(marks, 1, order)
        log_weights = outer.log_weights[:, None] + inner.log_weights
        # A block with many events has a narrow ridge, which three probes would leave gaps in.
        levels = grid.level[np.abs(grid.level - grid.centre[0]) <= 3 * grid.spread[0]]
        probes = np.hstack([self._probes[..., 0], [levels, 0 * levels + grid.centre[1]]])
        logs = log_weights + self._log_joint(*probes[..., None, None], own, inner.nodes)
        kept = np.any(logs > logs.max(axis=(1, 2), keepdims=True) - 13, axis=0)
        owner = np.nonzero(kept)[0]
        sums = sparse.csr_array(
            (np.ones(owner.size), (owner, np.arange(owner.size))), (own.size, owner.size)
        )
        coef = [outer.nodes[owner], inner.nodes[kept]]
        return self._piece(grid, outer, coef, log_weights[kept], sums)

    def _piece(
        self, grid: _Grid, panels: _Panels, coef: list[Any], log_weights: np.ndarray, sums: Any
    ) -> _Piece:
        log_dispersion, tops, masses = grid.log_dispersion[:, None], [], []
        log_weights = log_weights + self._log_prior(log_dispersion, *coef)
        batches = min(grid.log_weights.size * coef[0].size // _MOST_VALUES + 1, grid.level.size)
        for level in np.array_split(grid.level[:, None, None], batches):
            logs = self._log_likelihood(level, log_dispersion, *coef) + log_weights
            top = logs.max(axis=2, keepdims=True)
            tops.append(top - self._log_likelihood(level, log_dispersion, 0.0))
            each = np.exp(np.maximum(logs - top, -100)).reshape(-1, coef[0].size)
            masses.append(each if sums is None else (sums @ each.T).T)
        every = np.concatenate(masses).reshape(*grid.log_weights.shape, -1)
        totals = every.sum(axis=2, keepdims=True)
        return _Piece(panels, (np.concatenate(tops) + np.log(totals))[..., 0], every / totals)

    def _panels(self, marks: np.ndarray, which: int, order: int) -> _Panels:
        ends, slab = np.array(_ENDS[self._slab.law]), self._slab
        scale = self._scale(self._log_dispersion) / self._spreads[which]
        ends = slab.mean / self._spreads[which] + scale * np.concatenate([-ends, [0], ends])
        ends = np.concatenate([marks, np.tile(ends, (*marks.shape[:-1], 1))], axis=-1)
        return _Panels(ends, scale * _ENDS[slab.law][0], order)

    def _concave(self, level: Any, log_dispersion: Any) -> Callable[..., np.ndarray]:
        """The log posterior, but with a very wide normal in place of a slab that is not concave."""
        if self._slab.law in ("normal", "laplace"):
            return functools.partial(self._log_joint, level, log_dispersion)

        def widened(*coef: Any) -> np.ndarray:
            squares = sum((b / unit) ** 2 for b, unit in zip(coef, self._units, strict=False))
            return self._log_likelihood(level, log_dispersion, *coef) - squares / 1e8

        return widened

    def _scale(self, log_dispersion: Any) -> Any:
        return self._slab.scale * (np.exp(self._power * log_dispersion) if self._power else 1)

    def _log_joint(self, level: Any, log_dispersion: Any, *coef: Any) -> np.ndarray:
        prior = self._log_prior(log_dispersion, *coef)
        return self._log_likelihood(level, log_dispersion, *coef) + prior

    def _log_likelihood(self, level: Any, log_dispersion: Any, *coef: Any) -> np.ndarray:
        both = [*coef, 0.0][: len(self._spreads)][:: self._order]
        return self._block.log_likelihood(level, log_dispersion, *both)

    def _log_prior(self, log_dispersion: Any, own: Any, other: Any = None) -> np.ndarray:
        slab, scale = self._slab, self._scale(log_dispersion)
        first = (own * self._spreads[0] - slab.mean) / scale
        total = slab.log_density(first) + np.log(self._spreads[0] / scale)
        if other is None:
            return total
        left = np.sqrt(1 - slab.correlation**2)
        second = ((other * self._spreads[1] - slab.mean) / scale - slab.correlation * first) / left
        return total + slab.log_density(second) + np.log(self._spreads[1] / scale / left)


class Truth:
    """The posterior under one rule. `prob` is each term's, or None for a uniform shared one."""

    error = np.inf  # the most that a probability moved from the rule before

    def __init__(
        self,
        table: Table,
        prob: float | None,
        blocks: list[tuple[_Rows, list[_Column]]],
        grid: _Grid,
        order: int,
        pairs: bool = True,
    ) -> None:
        count = table.terms.max() + 1
        # Given the rest, the posterior is a polynomial in the rate, which this rule gets exactly.
        nodes, weights = _gauss(count // 2 + 1)
        rate, weights = ((nodes + 1) / 2, weights) if prob is None else (np.array([prob]), [1.0])

        # A group is the terms of a block, or a factor, each of whose columns is a block.
        groups: dict[tuple[int, ...], dict[tuple[int, ...], Any]] = {}
        pieces = []
        for block, columns in blocks:
            terms = tuple(table.terms[block.columns].tolist())
            models = groups.setdefault(terms, {(): np.zeros(grid.log_weights.shape)})
            for number, term, column in zip(block.columns, terms, columns, strict=True):
                found = [((term,), column.alone(grid, order))]
                if len(terms) == 2 and pairs:
                    found.append((terms, column.paired(grid, order)))
                for model, piece in found:
                    # A pair is integrated in both orders, for each one's margin.
                    models[model] = models.get(model, 0) + piece.log_factor / len(model)
                    pieces.append((number, terms, model, piece))

        logs = _log_null(table, slice(None), grid)[..., None] + np.log(weights)
        self._given: dict[tuple[int, ...], dict[tuple[int, ...], np.ndarray]] = {}
        for terms, models in groups.items():
            each = [
                factor[..., None] + len(model) * special.logit(rate) + len(terms) * np.log1p(-rate)
                for model, factor in models.items()
            ]
            top = np.max(each, axis=0)
            shares = np.exp(each - top)
            logs = logs + top + np.log(shares.sum(axis=0))
            self._given[terms] = dict(zip(models, shares / shares.sum(axis=0), strict=True))
        self._mass, self._terms = special.softmax(logs), table.terms
        self.on_grid = self._mass.sum(axis=2)
        self.inclusion = np.array([self.any_included([term]) for term in range(count)])
        self._margins: list[list[Any]] = [[] for _ in table.terms]
        for number, terms, model, piece in pieces:
            share = np.sum(self._mass * self._given[terms][model], axis=2)
            self._margins[number].append((piece.panels, np.tensordot(share, piece.masses)))

    def any_included(self, terms: Iterable[int]) -> float:
        """The probability that at least one of these terms is in the model."""
        wanted, none = set(terms), self._mass
        for group, models in self._given.items():
            if wanted.intersection(group):
                none = none * sum(share for m, share in models.items() if wanted.isdisjoint(m))
        return float(1 - none.sum())

    def limits(self, column: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities that a coefficient is below each value, and that it is at most that."""
        smooth = sum(panels.below(masses, values) for panels, masses in self._margins[column])
        atom = 1 - self.inclusion[self._terms[column]]
        return smooth + atom * (values > 0), smooth + atom * (values >= 0)

    def distance(self, other: "Truth") -> float:
        """The most that another rule differs, in a term, a block or a distribution function."""
        gaps = [*(self.inclusion - other.inclusion)]
        gaps += [self.any_included(terms) - other.any_included(terms) for terms in self._given]
        for column, margins in enumerate(self._margins):
            values = np.concatenate([panels.nodes[::2] for panels, _ in margins])
            gaps.extend(self.limits(column, values)[0] - other.limits(column, values)[0])
        return float(np.max(np.abs(gaps)))


def _log_null(table: Table, rows: Any, grid: _Grid) -> np.ndarray:
    """The log posterior mass of each point of a grid, given some rows and no term."""
    if table.family == "cox":
        return grid.log_weights
    logs = _Rows(table, rows, []).log_likelihood(grid.level[:, None], grid.log_dispersion)
    return logs + _log_rest(table, rows, grid.log_dispersion) + grid.log_weights


def solve(table: Table, slab: Slab, prob: float | None, accuracy: float = ACCURACY) -> Truth:
    """The posterior, by the first rule that is within `accuracy` of the one before."""
    (blocks, base), family = _blocks(table), table.family

    def of_base(grid: _Grid) -> np.ndarray:
        # The weak prior is for rows with no events, which would send the intercept away.
        return special.softmax(_log_null(table, base, grid) - grid.level[:, None] ** 2 / 200)

    def placed(grid: _Grid) -> list[tuple[_Rows, list[_Column]]]:
        return [
            (block, [_Column(table, slab, block, i, grid) for i in range(len(block.columns))])
            for block in blocks
        ]

    grid = _Grid(family, np.zeros(2), np.full(2, 2.0), _RULES[0][1]).settled(family, of_base)
    columns = placed(first := grid)
    if family != "cox":
        grid = grid.settled(family, lambda g: Truth(table, prob, columns, g, 2, False).on_grid)
        if np.any(np.abs(grid.centre - first.centre) > 2 * first.spread):
            columns = placed(grid)
    if family in DISPERSED:
        # An outlier is either an effect or noise, and refining would not reveal the other mode.
        spread = np.minimum(grid.spread * [1, 8], [np.inf, 3])
        wide = _Grid(family, grid.centre, spread, _RULES[0][1])
        far = np.abs(wide.log_dispersion - grid.centre[1]) > 10 * grid.spread[1]
        if Truth(table, prob, columns, wide, 2, False).on_grid[:, far].sum() > accuracy / 10:
            raise Unsettled("The dispersion has a second mode.")

    rules, last = _RULES[: _MOST_DISPERSED_RULES if family in DISPERSED else None], None
    for order, count in rules:
        grid = _Grid(family, grid.centre, grid.spread, count)
        truth = Truth(table, prob, columns, grid, order)
        if last is not None:
            truth.error = max(truth.distance(last), _at_edges(truth.on_grid))
            if truth.error <= accuracy:
                return truth
        last, grid = truth, _Grid(family, *grid.moments(truth.on_grid), count)
    raise Unsettled(f"The finest two rules differ by {truth.error:.2g}.")


def _at_edges(mass: np.ndarray) -> float:
    axes = (axis for axis in (0, 1) if mass.shape[axis] > 1)
    return sum(mass.take(end, axis).sum() for axis, end in itertools.product(axes, (0, -1)))
