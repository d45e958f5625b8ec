"""`fit_gram`, `fit_summary` and `check_ld`: from cross-products or z-scores, without the rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvsjax import priors
from bvsjax.checks import linkage
from bvsjax.design.request import as_list
from bvsjax.design.statistics import Statistics, read_statistics
from bvsjax.errors import InputError, check_flag, check_positive
from bvsjax.fitting.options import Options
from bvsjax.fitting.solving import solve
from bvsjax.fitting.specification import Task
from bvsjax.model import sufficient
from bvsjax.model.assembly import needs_rows
from bvsjax.model.bordered import Split
from bvsjax.model.families.table import resolve_family
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Floats
from bvsjax.result.posterior import Posterior

# The slab's variance is at least this, in squared z-scores; and the prior mean number of effects.
_LEAST_SQUARE, _MEAN_SIZE = 25.0, 2
# A prior on σ² that is worth this many times the sample holds it still.
_HOLDING = 50
_BY_ROW = "data", "weights", "offset", "trials", "censored", "strata", "adjust"
_NO_LIKELIHOOD = (
    "ld is not exactly that of the sample, so the posterior cannot be compared with the likelihood"
)


def fit_gram(xtx: ArrayLike, xty: ArrayLike, yty: float, n: float, **options: Any) -> Posterior:
    """Fit a Gaussian regression from its cross-products, as `fit` would from its rows.

    Args:
        xtx, xty, yty: X'X, X'y and y'y, with every column and the response centred. A Series or a
            frame gives the terms their names.
        n: The number of rows.
        options: Those of `fit`, but for any that need the rows.

    Returns:
        A `Posterior`, which refuses whatever needs rows, such as `predict`.

    >>> import bvsjax as bvs
    >>> table = bvs.datasets.load("hald")
    >>> products = table.cov() * 12
    >>> x = ["x1", "x2", "x3", "x4"]
    >>> fit_gram(products.loc[x, x], products.y[x], products.y["y"], 13).inclusion.idxmax()
    'x1'
    """
    chosen = _options(options)
    found = read_statistics(xty, xtx, ("xty", "xtx"), chosen.missing)
    root = np.sqrt(check_positive("yty", yty if np.size(yty) != 1 else np.asarray(yty).item()))
    border, n = found.vector / found.roots / root, _rows(n)
    if np.abs(border).max() > 1 + 1e-9 or not _is_possible(found.correlations, border):
        raise InputError(
            "No rows have these cross-products, as they would leave a negative sum of squares. "
            "Centre all three, and take them from the same rows; or use fit_summary."
        )
    return solve(_task(found, border, np.append(found.roots, root), n, chosen), chosen)


def fit_summary(
    z: ArrayLike, ld: ArrayLike, n: float, *, in_sample: bool | None = None, **options: Any
) -> Posterior:
    """Fine-map a region from its z-scores and the correlations of its variants.

    Coefficients are in deviations of the trait for a deviation of the genotype.

    Args:
        z: Each variant's t statistic from its own simple regression, as a Series or an array.
        ld: Their signed correlations, in the same order and for the same alleles.
        n: The number of people.
        in_sample: Whether `ld` is from those very people. If not, σ² is held at the trait's
            variance. By default that is worked out, by `check_ld`.
        options: Those of `fit`, but for any that need the rows. By default the slab is normal, and
            as wide as a z-score of 5 or as the largest one; and the prior on models is
            `BetaBinomial(expected_size=2)`. `Bernoulli` takes a probability for each variant.

    Returns:
        A `Posterior`. It is compared with the likelihood only if `ld` is from the sample itself;
        otherwise `diagnostics.skipped` says so.

    >>> ld = [[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]]
    >>> fit_summary([8.0, 7.9, 0.3], ld, 5000).credible_sets()["terms"][0]
    ('x0', 'x1')
    """
    return solve(*summary_task(z, ld, n, in_sample, options))


def check_ld(z: ArrayLike, ld: ArrayLike, n: float) -> pd.DataFrame:
    """Compare each z-score with what the others predict of it through `ld`.

    Returns a row for each variant: the `expected` score; its `residual`, in deviations; the
    `log_ratio` in favour of the opposite sign; and whether it is a `suspect`, whose allele may be
    flipped. `attrs` has the `mismatch`, from 0 to 1, and the `warnings` that `fit_summary` gives.
    """
    found, n = _read_summary(z, ld, "drop"), _rows(n)
    scores = np.sqrt(n - 1) * _correlation(found.vector, n)
    linked = linkage.compare(scores, found.correlations, n, found.names)
    shown = "expected", "residual", "log_ratio", "suspect"
    columns = {name: getattr(linked, name) for name in shown}
    table = pd.DataFrame(columns, found.names).reindex(pd.Index(found.stated, name="variant"))
    table["suspect"] = table["suspect"].eq(True)
    table.attrs = {"mismatch": float(linked.mismatch), "warnings": found.notes + linked.notes}
    return table


def summary_task(
    z: ArrayLike, ld: ArrayLike, n: float, in_sample: bool | None, given: dict[str, Any]
) -> tuple[Task, Options]:
    """Return the task of `fit_summary`, and its options with the default priors filled in."""
    chosen, n = _options(given, "in_sample"), _rows(n)
    found = _read_summary(z, ld, chosen.missing)
    border, matrix = _correlation(found.vector, n), found.correlations
    linked = linkage.compare(np.sqrt(n - 1) * border, matrix, n, found.names)
    if in_sample and not linked.indefinite:  # Whatever seems amiss is then due to the effects.
        notes = linked.notes[:-1] if linked.mismatch else linked.notes
        linked = linked._replace(shrinkage=0.0, notes=notes)
    if linked.shrinkage:
        matrix *= 1 - linked.shrinkage
        np.fill_diagonal(matrix, 1)

    if "prior" not in given:
        square = max(_LEAST_SQUARE, (n - 1) * np.max(border**2))
        chosen.prior = priors.Normal(float(f"{max(n / square, 1):.3g}"))
    free = len(found.names) - len(as_list(chosen.always))
    if chosen.model_prior is None and free > 2 * _MEAN_SIZE:
        chosen.model_prior = priors.BetaBinomial(expected_size=_MEAN_SIZE)
    in_sample = linked.possible if in_sample is None else check_flag("in_sample", in_sample)
    if not in_sample and chosen.noise_prior is None:
        if getattr(prior := chosen.prior, "_on_noise", ""):
            raise InputError(f"{prior!r} needs ld from the sample itself. Use another prior.")
        chosen.noise_prior = priors.InverseGamma(_HOLDING * n, _HOLDING * n)
    found = found._replace(notes=found.notes + linked.notes)
    task = _task(found, border, np.full(border.size + 1, np.sqrt(n - 1)), n, chosen)
    unchecked = linked.shrinkage or not in_sample
    return task._replace(skipped={"checks": _NO_LIKELIHOOD} if unchecked else {}), chosen


def _options(given: dict[str, Any], *also: str) -> Options:
    """Check the keywords, and refuse by name any that needs the rows."""
    needing = [f"{key}=" for key in _BY_ROW if given.get(key) is not None and np.size(given[key])]
    if not resolve_family(family := given.get("family", "gaussian"))[0].linear:
        needing.append(f"family={family!r}")
    needing += ["missing='impute'"] * (given.get("missing") == "impute")
    if needs_rows(prior := given.get("prior")):
        needing.append(type(prior).__name__)
    if needing:
        raise InputError(f"{needing[0]} needs the rows, which summary statistics lack. Use fit.")
    return Options.of({k: v for k, v in given.items() if k not in _BY_ROW}, also, _BY_ROW)


def _read_summary(z: ArrayLike, ld: ArrayLike, missing: str) -> Statistics:
    found = read_statistics(z, ld, ("z", "ld"), missing)
    if np.any(off := np.abs(found.roots**2 - 1) > 0.02):
        raise InputError(
            f"ld must hold correlations, with 1 on its diagonal, but "
            f"{found.names[np.argmax(off)]!r} has {found.roots[off][0] ** 2:.3g}. For covariances, "
            "use fit_gram."
        )
    return found


def _rows(n: float) -> float:
    if (count := check_positive("n", n)) < sufficient.LEAST_ROWS:
        raise InputError(f"n is the number of rows, and must be at least {sufficient.LEAST_ROWS}.")
    return count


def _correlation(z: Floats, n: float) -> Floats:
    return z / np.hypot(z, np.sqrt(n - 2))


def _is_possible(correlations: Floats, border: Floats) -> bool:
    """Tell whether any rows could give these, judging by the columns most like the response."""
    some = np.sort(np.argsort(-np.abs(border))[:2000])
    whole = np.block([[correlations[np.ix_(some, some)], border[some, None]], [border[some], 1]])
    try:
        np.linalg.cholesky(whole + 1e-4 * np.eye(len(whole)))
    except np.linalg.LinAlgError:
        return False
    return True


def _task(found: Statistics, border: Floats, roots: Floats, n: float, options: Options) -> Task:
    design, cases = found.design("y")
    data = Sufficient(None, None, 0 * roots, roots / np.sqrt(n), n, n)
    model = options.specify(design)
    problem = model.problem(cases, options.seed, data)
    split = Split(found.correlations, np.append(border, 1))
    return Task(model, cases, problem._replace(split=split), found.notes)
