"""Fit the normal approximation: first at a mode, and in warm-up about the chains themselves."""

from typing import NamedTuple

import numpy as np

from bvsjax.kernels._jump.columns import MOSTLY, Matrix, ShiftedColumns
from bvsjax.kernels._jump.quadratic import KNOTS, Layout, NormalApproximation
from bvsjax.kernels._jump.target import stripped
from bvsjax.kernels._jump.tuning import rare
from bvsjax.kernels._jump.tuning.held import Reduced
from bvsjax.kernels._jump.tuning.squares import Points, Squares, find_mode, predictor
from bvsjax.model.problem import Problem
from bvsjax.numerics.arrays import Floats, Indices, Marks

# The approximation may be far out, so this share of the jumps does not quite follow it.
_CAUTION, _WIDER = 0.06, 4.0
# That is likelier for a rare column, whose likelihood may level off together with another's.
_RARE_CAUTION, _RARE_WIDER = 0.15, 6.0
# The most log odds that a doubtful term is offered at, if its odds are only rough.
_MOST_DOUBTFUL = 1.5
# A draw is left out if its log likelihood is this far below the best, and 3 more for each column.
_HOPELESS = 40.0
_LEAST_REACH, _MOST_REACH, _MOST_JUDGED = 0.05, 10.0, 32


class Setting(NamedTuple):
    """What stays the same from one fit to the next."""

    problem: Problem  # as `target.stripped` gives it
    X: Matrix  # the shifted columns
    layout: Layout[np.ndarray]
    barred: Marks  # (columns,): those that are in no model

    @classmethod
    def on_host(cls, host: Problem, mostly: float = MOSTLY) -> tuple["Setting", Floats]:
        """Return a setting with no padding, and what each coefficient adds to its intercept."""
        intercept, barred = host.law.intercept, host.to_columns(host.space.barred())
        columns = ShiftedColumns.of(host.observed.X, len(host.observed.y), intercept, mostly)
        setting = cls(stripped(host, padded=False), columns.on_host(), Layout.of(host), barred)
        return setting, np.asarray(columns.origin)[:-1] * intercept


@np.errstate(all="ignore")
def first_fit(
    setting: Setting, uniform: bool = False
) -> tuple[NormalApproximation, float, Indices | None]:
    """Return an approximation, the null model's intercept, and the `rare.overlapping` pairs.

    Those come with the tables, or not at all, so that there are few kinds of program to compile.
    If `uniform`, there are always tables and never pairs.
    """
    problem, X, layout, barred = setting
    null = find_mode(problem, X, np.ones_like(barred))
    eta = null.level + 0 * problem.observed.y
    curvature = problem.likelihood.expand(eta, null.log_dispersion[0])[2]
    columns, sparse = rare.find_rare(problem, X, curvature, rare.one_sided(problem, X), ~barred)
    # Rare columns start out of the fit, as together they could run far along a level direction.
    columns, left_out = columns[sparse[columns]], barred.copy()
    left_out[columns[layout.places[columns] < 0]] = True
    found = fit(setting, find_mode(problem, X, left_out), uniform or None, 1)
    paired = not uniform and found.quantiles is not None
    return found, null.level[0], rare.overlapping(X, columns) if paired else None


@np.errstate(all="ignore")
def fit(
    setting: Setting, points: Points, tables: bool | None, length: int, loose: bool = False
) -> NormalApproximation:
    """Return the approximation about some draws, for jumps of this length.

    `tables` is whether a column may be given a table. With None it may, if any is rare. A
    `loose` approximation is `Squares.loosened`.
    """
    problem, X, layout, barred = setting
    intercept, dispersion = problem.law.intercept, np.median(points.log_dispersion)
    eta = predictor(problem, X, points.level[:, None], points.coef)
    fits, slope, curvature = problem.likelihood.expand(eta, dispersion)
    # The worst fits are left out, as one stray chain could swamp the average.
    fits = np.where(np.isfinite(fits + slope.sum(axis=1)), fits, -np.inf)
    widest = np.count_nonzero(points.coef, axis=1).max()
    kept = fits >= max(np.sort(fits)[len(fits) // 8], fits.max() - _HOPELESS - 3 * widest)
    # Averaging the slope and the curvature is what a Gaussian variational fit would do.
    found = Squares(problem, X, middle(eta[kept]), *(x[kept].mean(0) for x in (slope, curvature)))
    found = found.loosened(eta[kept].var(axis=0)) if loose else found
    one_sided = rare.one_sided(problem, X)
    reach = _reach(found, points, fits, one_sided, intercept)

    draft = _Draft(setting, found, points.coef[kept], _CAUTION / length)
    tables = draft.mend_rare(eta[kept], one_sided, dispersion, tables)
    reduced = Reduced(found, layout, 1.0 - draft.tabled[:-1], draft.ridge, draft.cross)
    share = np.mean(points.coef != 0, axis=0)
    band = reduced.band((share > 0.5) & (len(eta) > 1), barred)
    # One term's false odds could take up every offer, so rough ones are held near the draws' own.
    share, none = share[layout.starts], np.array([[-np.inf], [np.inf]])
    bounds = np.where(draft.rough & (share < 1), [np.log(share), 0 * share + _MOST_DOUBTFUL], none)
    return NormalApproximation(
        **reduced.fields(intercept),
        bonus=draft.bonus + np.log(band[0]),
        band=band,
        quantiles=draft.quantiles if tables else None,
        tabled=draft.tabled,
        log_dispersion=dispersion,
        dispersion_step=max(2 * points.log_dispersion.std(), 3 / np.sqrt(problem.data.num_rows)),
        reach=reach,
        wildness=draft.wildness,
        bounds=bounds,
        length=length,
        caution=_CAUTION / length,
    )


class _Draft:
    """The parts of an approximation that belong to one column or one term."""

    def __init__(self, setting: Setting, found: Squares, coef: Floats, caution: float) -> None:
        self._setting, self._found, self._coef, self._caution = setting, found, coef, caution
        ridge, self.bonus = _ridges(setting.problem, coef)
        self.cross = found.cross + ridge * setting.problem.slab.mean[:-1]
        self.ridge, widths = np.maximum(ridge, 1e-14 * found.squares), setting.layout.widths
        self.quantiles = np.tile(KNOTS, (ridge.size + 1, 1))
        self.tabled = np.zeros(ridge.size + 1, bool)
        wider = 1 + (_WIDER - 1) / np.append(widths, 4)
        self.wildness = np.column_stack([caution + 0 * wider, 0 * wider, wider])
        self.rough = widths > 1  # (terms,): whether its odds are only rough

    def mend_rare(
        self, eta: Floats, one_sided: Marks, dispersion: float, tables: bool | None
    ) -> bool:
        """Give rare columns their own odds and proposals. Returns whether tables are allowed."""
        (problem, X, layout, barred), found, usual = self._setting, self._found, middle(self._coef)
        columns, sparse = rare.find_rare(problem, X, found.curvature, one_sided, ~barred)
        tables = bool(sparse[columns].any()) if tables is None else tables
        if not columns.size:
            return tables
        alone, self.rough[layout.owner[columns]] = layout.widths[layout.owner] == 1, True
        lone = layout.owner[columns[(sparse & alone)[columns]]]
        self.wildness[lone] = _RARE_CAUTION, 0, _RARE_WIDER
        eta = middle(eta - (self._coef * one_sided) @ X.T)
        sites = rare.integrate(problem, X, columns, eta, (usual * ~one_sided)[columns], dispersion)

        # What the approximation makes of the same columns, given the others. Where each draw has
        # its own few terms of many, only the linear predictor shows what those explain.
        columns, slopes = sites.columns, self.cross - found.explained() + found.squares * usual
        precision = (found.squares + self.ridge)[columns]
        mean, root = slopes[columns] / precision, np.sqrt(precision)
        self.bonus[columns] = sites.log_factor + np.log(root) - (root * mean) ** 2 / 2
        poor = sites.differs_from(mean, 1 / precision)
        # Two columns that share their rows can cancel, which only their correlation can propose.
        paired = np.isin(columns, rare.overlapping(X, columns[sparse[columns]]))
        apart = poor & sparse[columns] & (sites.levels_off | ~paired) & tables
        wild = poor & alone[columns] & ~apart
        width = np.maximum(1.5 * root * np.sqrt(sites.variance), 2)
        own = np.column_stack([0.5 + 0 * mean, (sites.mean - mean) * root, width])
        self.wildness[layout.owner[columns[wild]]] = own[wild]
        self._tabulate(rare.Sites._make(part[apart] for part in sites), usual)
        return tables

    def _tabulate(self, sites: rare.Sites, usual: Floats) -> None:
        """Set columns apart, and leave each other's slope at the usual coefficients as it was."""
        columns = sites.columns
        self.tabled[columns], self.quantiles[columns] = True, sites.quantiles
        self.cross -= self._found.times(usual := usual * self.tabled[:-1])
        self._found.level -= self._found.centre @ usual
        self.cross[columns], self.ridge[columns], self.bonus[columns] = 0, 1, sites.log_factor
        self.wildness[self._setting.layout.owner[columns], 0] = self._caution


def middle(values: Floats) -> Floats:
    """Average over draws in a way that withstands heavy tails."""
    median = np.median(values, axis=0)
    spread = np.abs(values - median)
    bound = 4 * np.partition(spread, place := 7 * len(values) // 8, axis=0)[place]
    return median + np.clip(values - median, -bound, bound).mean(axis=0)


def _ridges(problem: Problem, coef: Floats) -> tuple[Floats, Floats]:
    """Return the precisions and log heights of the normal priors that stand for the slab."""
    precision, mean = problem.precision[:-1], problem.slab.mean[:-1]
    if not problem.slab.heavy:
        return precision.copy(), (np.log(precision) - precision * mean**2) / 2
    count = np.count_nonzero(coef, axis=0)
    typical = np.exp(np.sum(np.log(np.where(coef == 0, 1, coef**2)), axis=0) / np.maximum(count, 1))
    typical = np.maximum(np.where(count, typical, 0), 0.04 / precision)
    ridge = precision / (1 + precision * typical)
    height = problem.slab.log_density(np.arange(len(ridge)), np.sqrt(typical))
    return ridge, height + (ridge * typical + np.log(2 * np.pi)) / 2


def _reach(
    found: Squares, points: Points, fits: Floats, one_sided: Marks, intercept: bool
) -> float:
    """Return `NormalApproximation.reach`, from the spread of its errors over the draws."""
    if len(fits) < 8:
        return 1.0
    coef = (points.coef * ~one_sided)[:_MOST_JUDGED]
    shift = (points.level[: len(coef)] + coef @ found.centre - found.level) * intercept
    loss = np.array([one @ (found.times(one) - 2 * found.cross) for one in coef])
    errors = fits[: len(coef)] + (loss + found.total * shift**2) / 2
    spread = 1.5 * np.median(np.abs(errors - np.median(errors)))
    return float(np.clip(1 / np.nan_to_num(spread, nan=np.inf), _LEAST_REACH, _MOST_REACH))
