"""`fit`: from a table to a posterior."""

from typing import Literal

from numpy.typing import DTypeLike

from bvsjax.design.request import ByRow, Terms
from bvsjax.fitting.options import Options
from bvsjax.fitting.solving import solve
from bvsjax.methods.method import Method
from bvsjax.model.prior import stated as priors
from bvsjax.model.problem import DEFAULT_PRIOR
from bvsjax.result.posterior import Posterior
from bvsjax.runtime.archive import PathLike
from bvsjax.runtime.hosts import Devices


def fit(
    X: object,
    y: object = None,
    *,
    data: object = None,
    family: str = "gaussian",
    prior: priors.CoefficientPrior = DEFAULT_PRIOR,
    model_prior: priors.ModelPrior | None = None,
    noise_prior: priors.InverseGamma | None = None,
    method: str | Method = "auto",
    always: Terms = (),
    adjust: Terms = (),
    heredity: bool = False,
    max_size: int | None = None,
    weights: ByRow = None,
    offset: ByRow = None,
    trials: ByRow = None,
    censored: ByRow = None,
    strata: ByRow = None,
    standardize: bool = True,
    missing: Literal["drop", "raise", "impute"] = "drop",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    tolerance: float = 0.005,
    max_time: float | None = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    **misspelt: object,
) -> Posterior:
    """Find which terms matter in a regression, averaging over all their subsets.

    Call it as `fit("y ~ .", data=table)` or as `fit(X, y)`.

    Args:
        X: A formula; or the predictors, as an array, a `scipy.sparse` matrix, a frame or a
            file's path.
        y: The response: an array, a Series, or the name of a column of X.
        data: A formula's table: a pandas, Polars or Arrow frame, a dict or a file's path.
        family: `"gaussian"`, `"probit"`, `"logistic"`, `"poisson"`, `"negative_binomial"`,
            `"exponential"`, `"gamma"` or `"cox"`.
        prior: The prior on coefficients, from `bvsjax.priors`.
        model_prior: By default `BetaBinomial(1, 1)`, or with at least as many terms as rows,
            `BetaBinomial(expected_size=5)`.
        noise_prior: An `InverseGamma` on σ². By default the density is 1/σ².
        method: `"exact"`, `"informed"`, `"gibbs"`, `"metropolis"`, `"oda"`, `"jump"`,
            `"geweke"`, `"kuo_mallick"`, `"mc3"` or `"screen"`, or an options object such as
            `bvsjax.ODA(...)`. `"auto"` takes the quickest that applies.
        always: Terms that are in every model, by name or position.
        adjust: Terms or columns that are in every model with a flat prior, like the intercept:
            covariates and fixed effects.
        heredity: Whether an interaction needs every term within it.
        max_size: The most free terms that a model may have.
        weights: Each row's precision, or outside the Gaussian family the multiplier of its log
            likelihood, as an array or a column's name. Zero drops the row.
        offset: A known part of each row's linear predictor, as an array or a column's name.
        trials: For `"logistic"`, how many trials each response counts the successes of. It, like
            `weights` and `offset`, may be one number.
        censored: For `"exponential"` and `"cox"`, whether each time is only a lower bound.
        strata: For `"cox"`, labels or the names of columns. Each stratum has its own baseline.
        standardize: Whether the slab applies to standardised columns, or to them as given.
        missing: Whether to drop incomplete rows with a warning, or to raise. With `"impute"`,
            missing predictors are unknowns of the model.
        num_chains, num_warmup, num_samples, tolerance, max_time, devices, progress, checkpoint:
            As in `bvsjax.run_chains`.
        seed: One seed gives one result.
        dtype: `"float64"`, the default except on a TPU, or `"float32"`.

    Returns:
        The `Posterior`, labelled by term and on the data's scale.

    Raises:
        InputError: The data or an argument cannot be used.

    >>> import bvsjax as bvs
    >>> post = fit("log(y) ~ Ed + Ineq + Po1 + Time", data=bvs.datasets.load("uscrime"))
    >>> post.median_model, post.converged
    (('Ed', 'Ineq', 'Po1'), True)
    """
    # Check the options, turn the table into named columns, and join them with the priors.
    given = {k: v for k, v in locals().items() if k not in ("X", "y", "data", "misspelt")}
    options = Options.of(given | misspelt, also=["data"])
    return solve(options.task(X, y, data), options)
