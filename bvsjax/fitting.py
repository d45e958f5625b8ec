"""`fit`: from a table to a posterior."""

import inspect
import itertools
import warnings
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from bvsjax import methods
from bvsjax.data import design as designs
from bvsjax.data import terms
from bvsjax.errors import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    check_choice,
    check_count,
    unknown,
)
from bvsjax.model import priors
from bvsjax.model.problem import DEFAULT_PRIOR, Problem, assemble, cast
from bvsjax.model.space import default_model_prior
from bvsjax.posterior import checks, report
from bvsjax.posterior.diagnostics import Diagnostics
from bvsjax.posterior.draws import Draws
from bvsjax.posterior.result import Posterior
from bvsjax.runtime.convergence import Estimates
from bvsjax.runtime.ensemble import Devices, resolve_devices
from bvsjax.runtime.run import Run, Settings, run
from bvsjax.runtime.watch import Watch


def fit(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    family: Literal["gaussian"] = "gaussian",
    prior: priors.CoefficientPrior = DEFAULT_PRIOR,
    model_prior: priors.ModelPrior | None = None,
    noise_prior: priors.InverseGamma | None = None,
    method: str | methods.ODA = "auto",
    always: terms.Terms = (),
    weights: Any = None,
    offset: Any = None,
    standardize: bool = True,
    missing: Literal["drop", "raise"] = "drop",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    tolerance: float = 0.005,
    max_time: float | None = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **misspelt: Any,
) -> Posterior:
    """Find which terms matter in a linear regression, averaging over all their subsets.

    Call it as `fit("y ~ .", data=table)` or as `fit(X, y)`.

    Args:
        X: A formula; or the predictors, as an array, a DataFrame or a CSV file's path.
        y: The response: an array, a Series, or the name of a column of X.
        data: A formula's table: a DataFrame, a dict of columns or a CSV file's path.
        family: The distribution of the response.
        prior: The slab, from `bvsjax.priors`.
        model_prior: By default `BetaBinomial(1, 1)`, or with at least as many terms as rows,
            `BetaBinomial(expected_size=5)`.
        noise_prior: An `InverseGamma` on σ². By default the density is 1/σ².
        method: `"oda"`, which `"auto"` also means, or `bvsjax.ODA(...)` for its options.
        always: Terms that are in every model, by name or position.
        weights: Each row's precision, as an array or a column's name. Zero drops the row.
        offset: A known part of each row's mean, as an array or a column's name.
        standardize: Whether the slab applies to standardised columns, or to them as given.
        missing: Whether to drop incomplete rows with a warning, or to raise.
        num_chains, num_warmup, num_samples, tolerance, max_time, devices, progress: As in
            `bvsjax.run_chains`.
        seed: One seed gives one result.
        dtype: `"float64"`, the default except on a TPU, or `"float32"`.

    Raises:
        InputError: The data or an argument cannot be used.

    >>> import bvsjax as bvs
    >>> post = fit("log(y) ~ Ed + Ineq + Po1 + Time", data=bvs.datasets.load("uscrime"))
    >>> post.median_model, post.converged
    (('Ed', 'Ineq', 'Po1'), True)
    """
    for name in misspelt:
        raise unknown("option", name, list(inspect.signature(fit).parameters)[2:-1])
    check_choice("family", family, ("gaussian",))
    options = methods.resolve(method)
    settings = Settings(num_chains, num_warmup, num_samples, tolerance, max_time, progress)
    seed = check_count("seed", seed, 0, 2**64 - 1)
    device_list = resolve_devices(devices)
    float_type = _resolve_dtype(dtype, device_list[0].platform)

    design, rows, notes = designs.build(X, y, data, weights, offset, missing)
    stated = terms.stated_mask(design, () if always is None else always)
    forced = stated[terms.in_design(design)]
    if model_prior is None:
        model_prior = default_model_prior(forced, len(rows.y))
    aligned = terms.align_prior(design, model_prior, stated)
    statistics = designs.summarise(design, rows)
    problem = assemble(statistics, design.widths, forced, prior, aligned, noise_prior, standardize)
    del rows  # the sampler needs only the statistics
    _warn(notes, InputWarning)

    with (
        Watch(max_time, progress) as watch,
        jax.enable_x64(float_type == np.float64),
        jax.default_device(device_list[0]),
    ):
        kernel, details = options._build(cast(problem, float_type))
        words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        chains = run(key, kernel, settings, device_list, watch)

    draws = Draws.from_run(chains, problem)
    diagnostics = _diagnose(chains, design, problem, draws, tolerance, float_type)
    if narrow := checks.narrow_slab(problem, prior, chains.inclusion > 0.5):
        notes += _warn([narrow], InputWarning)
    if diagnostics.problems:
        notes += _warn([report.not_converged(diagnostics)], ConvergenceWarning)
    in_all = list(itertools.compress(design.terms, forced))
    setup = report.Setup(
        prior, model_prior, noise_prior, in_all, standardize, options.name, details, seed
    )
    return Posterior(design, problem, setup, chains._assessment, draws, diagnostics, notes)


def _resolve_dtype(dtype: DTypeLike | None, platform: str) -> np.dtype[Any]:
    if dtype is None:
        return np.dtype("float32" if platform == "tpu" else "float64")
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float64", "float32"))
    if platform == "tpu" and name == "float64":
        raise InputError("A TPU has no float64. Use dtype='float32', or pass CPU devices.")
    return np.dtype(name)


def _diagnose(
    chains: Run,
    design: designs.Design,
    problem: Problem,
    draws: Draws,
    tolerance: float,
    dtype: np.dtype[Any],
) -> Diagnostics:
    def table(estimates: Estimates, unit: Any, index: pd.Index) -> pd.DataFrame:
        columns = {"se": estimates.se * unit, "ess": estimates.ess, "rhat": estimates.rhat}
        return pd.DataFrame(columns, index)

    found = chains._assessment
    assert found.coef is not None
    rounding = checks.lost_precision(problem, draws, dtype)
    return Diagnostics(
        problems=(rounding, *chains.problems) if rounding else chains.problems,
        stopped_by=chains.stopped_by,
        max_se=float(found.inclusion.se.max()),
        min_ess=float(found.inclusion.ess.min()),
        max_rhat=found.rhat,
        tolerance=tolerance,
        num_chains=chains.num_chains,
        num_warmup=chains.num_warmup,
        num_samples=chains.num_samples,
        num_draws=len(draws),
        dtype=dtype.name,
        seconds=chains.seconds,
        by_term=table(found.inclusion, 1, pd.Index(design.terms, name="term")),
        by_column=table(found.coef, problem.coef_unit, pd.Index(design.columns, name="column")),
    )


def _warn(messages: list[str], category: type[Warning]) -> list[str]:
    for message in messages:
        warnings.warn(message, category, stacklevel=3)
    return messages
