"""Join data, a family and priors into a `Problem`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvsjax.errors import InputError, check_flag
from bvsjax.model import holes as missing
from bvsjax.model import sufficient
from bvsjax.model.families.family import Family
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.holes import MOST_CELLS, MOST_COLUMNS, Holes, Products
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.prior.stated import Units
from bvsjax.model.prior.training import Samples, Training, check_size, choose_training, without_flat
from bvsjax.model.problem import Flat, Problem
from bvsjax.model.projection import Covariates, Projection
from bvsjax.model.rows import Rows
from bvsjax.model.sparse import SparseColumns
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Indices, Marks


class Origin(NamedTuple):
    """What is known of some rows besides their values."""

    labels: Sequence[str]  # for errors: the columns, and then the response
    positions: Indices  # in the data as given
    seed: int
    # If the rows are residuals from columns with a flat prior: those columns, and that fit.
    covariates: Covariates | None = None
    projection: Projection | None = None
    # If X holds NaN: by term, whether its columns are dummies; and any interactions of those cells.
    imputed: tuple[Marks, Products | None] | None = None


def assemble(
    rows: Rows,
    origin: Origin,
    family: str,
    widths: tuple[int, ...],
    prior: object,
    space: ModelSpace,
    noise_prior: object,
    standardize: bool,
    data: Sufficient | None = None,
) -> Problem:
    """Make a problem in NumPy's float64 from checked rows, and from their `data` if known."""
    law, holes = FAMILIES[family], None
    prior = priors.check_prior(prior, law)
    if origin.imputed is not None:
        if reason := imputing_objection(law, prior, rows.X.shape, rows.weights, rows.extra):
            raise InputError(f"missing='impute' cannot be used: {reason}. Pass missing='drop'.")
        rows, data, holes = _with_stand_ins(rows, origin, law)
    elif prior._dense and prior._needs_rows:
        rows = rows._replace(X=sufficient.as_floats("X", rows.X, 2))
    data = data or _summarise(rows, origin.labels, law)
    data = data.filled() if prior._dense else data
    flat = _flat(data, origin, law.linear)
    if flat is not None and holes is not None and holes.removed is not None:
        stated = (rows.X - data.mean[:-1]).T[holes.columns] / data.scale[holes.columns, None]
        spread = missing.seen_moments(stated + holes.removed, rows.weights, holes.absent)[1]
        flat.spread[holes.columns] = spread * np.sqrt(rows.weights.mean())
    standardize = check_flag("standardize", standardize) or prior._by_design
    # The slab is for the columns as they were, and not for their residuals.
    unit = np.ones(sum(widths)) if flat is None else flat.spread[:-1]
    # The scales hold the weights' units, which only a prior in units of σ cancels.
    weight = data.total_weight / data.num_rows if law.linear and standardize else 1
    columns = unit if standardize else 1 / data.scale[:-1]
    training = functools.partial(_training, rows, data, origin)
    slab = prior._slab(Units(columns, data.scale[-1] / np.sqrt(weight), data.num_rows, training))
    shape, scale = _noise(noise_prior, law, prior)
    by_rows = not (slab.scaled and law.linear) or holes is not None
    return Problem(
        data=data,
        observed=_standardised(rows, data, law) if by_rows else None,
        slab=slab,
        space=space,
        noise_shape=shape,
        noise_scale=scale / data.scale[-1] / data.scale[-1],
        widths=widths,
        family=family,
        flat=flat,
        holes=holes,
    )


def imputing_objection(
    law: Family, prior: object, shape: tuple[int, int], weights: ArrayLike, extra: ArrayLike
) -> str | None:
    """Say why missing cells cannot be imputed in a design of some shape, if so."""
    if needs_full_rank(prior):
        return f"the prior {prior!r} depends on the missing cells"
    if isinstance(prior, priors.CoefficientPrior) and prior._dense:
        return f"it does not take the prior {type(prior).__name__}"
    if not law.linear and np.any(np.not_equal(weights, 1) | (law.binary & np.not_equal(extra, 1))):
        return "in this family a weight or a trial stands for rows that have cells of their own"
    if shape[1] > MOST_COLUMNS or shape[0] * shape[1] > MOST_CELLS:
        return f"it takes at most {MOST_COLUMNS:,} columns, and {MOST_CELLS:,} cells"
    return None


def _with_stand_ins(rows: Rows, origin: Origin, law: Family) -> tuple[Rows, Sufficient, Holes]:
    """Fill the missing cells. What `adjust` took from their stand-ins is taken from any value."""
    assert origin.imputed is not None
    fit, given = origin.projection, origin.covariates
    removed = 0.0 if fit is None or given is None else fit.fitted(given)[:, :-1]
    holes, X = missing.find_holes(rows.X + removed, *origin.imputed)
    rows = rows._replace(X=X - removed)
    data = missing.as_observed(_summarise(rows, origin.labels, law), rows.X, rows.weights, holes)
    if fit is not None and given is not None:
        if len(X) * fit.width > MOST_CELLS:
            raise InputError("missing='impute' cannot adjust for so many columns. Merge levels.")
        basis = fit.basis(given) * np.sqrt(fit.totals.sum())
        holes = holes._replace(removed=(removed / data.scale[:-1]).T[holes.columns], basis=basis)
    if rows.strata is not None and len(X) * np.unique(rows.strata).size > MOST_CELLS:
        raise InputError("missing='impute' cannot take so many strata. Pass missing='drop'.")
    return rows, data, holes


def _standardised(rows: Rows, data: Sufficient, law: Family) -> Rows:
    given = rows.X.about_medians() if isinstance(rows.X, SparseColumns) else rows.X
    X, weights = (given - data.mean[:-1]) / data.scale[:-1], rows.weights
    rows = rows._replace(X=X, weights=None if np.all(weights == 1) else weights)
    if law.linear:
        y = (rows.y - rows.offset - data.mean[-1]) / data.scale[-1]
        rows = rows._replace(y=y, offset=0 * y)
    return law.prepared(rows)


def needs_rows(prior: object) -> bool:
    """Say whether cross-products cannot stand for the rows under a prior."""
    return isinstance(prior, priors.CoefficientPrior) and prior._needs_rows


def needs_full_rank(prior: object) -> bool:
    """Say whether a prior rules out every model whose columns are dependent."""
    return isinstance(prior, priors.CoefficientPrior) and prior._by_design


def _flat(data: Sufficient, origin: Origin, linear: bool) -> Flat | None:
    if (fit := origin.projection) is None or origin.covariates is None:
        return None
    share = fit.totals / fit.totals.sum()
    unit = data.scale * np.sqrt(data.num_rows / data.total_weight)
    explained = share @ ((fit.means - share @ fit.means) / unit) ** 2
    explained += np.sum((fit.loadings / unit) ** 2, axis=0) / fit.totals.sum()
    basis = None if linear else fit.basis(origin.covariates) * np.sqrt(fit.totals.sum())
    return Flat(float(fit.width), np.sqrt(1 + explained), basis)


def _training(rows: Rows, data: Sufficient, origin: Origin, asked: Samples) -> Training:
    labels, positions, seed, covariates, fit, _ = origin
    check_size(asked, len(rows.y), rows.X.shape[1] + (fit.width if fit else 0))
    if fit is None or covariates is None:
        return choose_training(asked, rows.X, rows.weights, data, labels, positions, seed)
    X = np.hstack([rows.X, fit.basis(covariates)])
    labels = [*labels[:-1], *["A column of adjust"] * fit.width, labels[-1]]
    data = sufficient.summarise(X, rows.y - rows.offset, rows.weights, labels)
    whole = choose_training(asked, X, rows.weights, data, labels, positions, seed)
    return without_flat(whole, fit.width)


def _summarise(rows: Rows, labels: Sequence[str], law: Family) -> Sufficient:
    if law.binary and np.any(rows.extra > 1):
        sufficient.check_trials(rows.extra)
    else:
        sufficient.check_rows(len(rows.y))
    if law.linear:
        return sufficient.summarise(rows.X, rows.y - rows.offset, rows.weights, labels)
    if not law.informative(rows.y, rows.extra):
        fault = "is constant or" if law.separable else "has no events: it is"
        raise InputError(f"{labels[-1]} {fault} wholly censored, so there is nothing to explain.")
    # A weight or a number of trials counts as that many rows. The response keeps its own scale,
    # so any one that varies can stand in for it, given a seed that no simulated column would share.
    counts = rows.weights * (rows.extra if law.binary else 1)
    stand_in = np.random.default_rng([0, 2**32 + 3]).normal(size=len(counts))
    data = sufficient.summarise(rows.X, stand_in, counts / counts.mean(), labels)
    data.mean[-1], data.scale[-1] = 0, 1
    return data


def _noise(noise_prior: object, law: Family, prior: priors.CoefficientPrior) -> tuple[float, float]:
    if noise_prior is None:
        return 0.0, 0.0
    if prior._on_noise:
        raise InputError(
            f"{type(prior).__name__} {prior._on_noise}. Leave out noise_prior, or use Normal()."
        )
    if not law.dispersed:
        raise InputError(f"The {law.name} family has no dispersion. Leave out noise_prior.")
    if not isinstance(noise_prior, priors.InverseGamma):
        raise InputError(
            "noise_prior must be bvsjax.priors.InverseGamma(shape, scale), or None for the "
            f"default, not {noise_prior!r}."
        )
    return noise_prior.shape, noise_prior.scale


def widths_of(groups: ArrayLike | None, num_columns: int) -> tuple[int, ...]:
    """Count each term's columns, given each column's term."""
    array = np.arange(num_columns) if groups is None else np.asarray(groups)
    numbers = array.shape == (num_columns,) and array.dtype.kind in "iu"
    if not (numbers and array[0] == 0 and np.isin(np.diff(array), (0, 1)).all()):
        raise InputError(
            f"groups must give a term number to each of the {num_columns} columns, starting "
            "at 0 and with each term's columns side by side, as in [0, 1, 1, 2]."
        )
    return tuple(np.bincount(array).tolist())
