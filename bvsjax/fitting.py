"""`fit`: from a table to a posterior."""

import dataclasses
import inspect
import itertools
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from bvsjax.checks.review import Review
from bvsjax.data import terms
from bvsjax.data.building import build
from bvsjax.data.request import Terms, as_list
from bvsjax.errors import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    check_choice,
    check_count,
    check_flag,
    unknown,
)
from bvsjax.methods import choice
from bvsjax.methods.method import Job, Method
from bvsjax.model import priors
from bvsjax.model.assembly import Origin, assemble, needs_full_rank
from bvsjax.model.families import FamilyName, resolve_family
from bvsjax.model.problem import DEFAULT_PRIOR
from bvsjax.model.space import default_model_prior, resolve_space
from bvsjax.posterior import report
from bvsjax.posterior.result import Posterior
from bvsjax.refitting import refit
from bvsjax.runtime.archive import PathLike
from bvsjax.runtime.checkpoint import Identity, digest
from bvsjax.runtime.enumeration import Hardware
from bvsjax.runtime.hosts import Devices, resolve_devices, resolve_hosts
from bvsjax.runtime.settings import Settings
from bvsjax.runtime.watch import Watch


def fit(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    family: FamilyName = "gaussian",
    prior: priors.CoefficientPrior = DEFAULT_PRIOR,
    model_prior: priors.ModelPrior | None = None,
    noise_prior: priors.InverseGamma | None = None,
    method: str | Method = "auto",
    always: Terms = (),
    adjust: Terms = (),
    heredity: bool = False,
    max_size: int | None = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    censored: Any = None,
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
    checkpoint: PathLike | None = None,
    **misspelt: Any,
) -> Posterior:
    """Find which terms matter in a regression, averaging over all their subsets.

    Call it as `fit("y ~ .", data=table)` or as `fit(X, y)`.

    Args:
        X: A formula; or the predictors, as an array, a frame or a file's path.
        y: The response: an array, a Series, or the name of a column of X.
        data: A formula's table: a pandas, Polars or Arrow frame, a dict or a file's path.
        family: `"gaussian"`, `"probit"`, `"logistic"`, `"poisson"`, `"negative_binomial"`,
            `"exponential"` or `"gamma"`.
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
        censored: For `"exponential"`, whether each time is only a lower bound.
        standardize: Whether the slab applies to standardised columns, or to them as given.
        missing: Whether to drop incomplete rows with a warning, or to raise.
        num_chains, num_warmup, num_samples, tolerance, max_time, devices, progress, checkpoint:
            As in `bvsjax.run_chains`.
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
    law, extra = resolve_family(family, trials=trials, censored=censored)
    options = choice.resolve(method)
    settings = Settings(num_chains, num_warmup, num_samples, tolerance, max_time, progress)
    seed = check_count("seed", seed, 0, 2**64 - 1)
    device_list = resolve_devices(devices)
    hardware = Hardware(device_list, _resolve_dtype(dtype, device_list[0].platform))

    always, by_row = (
        as_list(always),
        {"weights": weights, "offset": offset, law.extra or "extra": extra},
    )
    design, cases, notes = build(
        X,
        y,
        data,
        family,
        missing,
        always=always,
        adjust=adjust,
        full_rank=needs_full_rank(prior),
        **by_row,
    )
    stated, flat = terms.stated_mask(design, always), design.adjusted and design.adjusted.projection
    forced = stated[terms.in_design(design)]
    if model_prior is None:
        model_prior = default_model_prior(
            forced, len(cases.positions) - (flat.width if flat else 0)
        )
    aligned = terms.align_prior(design, model_prior, stated)
    needs = design.nested if check_flag("heredity", heredity) else ()
    if heredity:
        terms.check_heredity(design)
    space = resolve_space(aligned, forced, max_size, needs)
    origin = Origin(design.labels, cases.positions, seed, cases.covariates, flat)
    problem = assemble(
        cases.rows, origin, family, design.widths, prior, space, noise_prior, standardize
    )
    job = Job(design, problem, settings, seed, hardware, checkpoint is not None)
    chosen = choice.choose(options, job)
    review = Review(job, cases.rows.y)
    notes = _warn(notes + review.warnings, InputWarning)

    def identify() -> Identity:
        stated: dict[str, Any] = {"family": family, "prior": prior, "model_prior": model_prior}
        stated |= {"noise_prior": noise_prior, "always": forced.tolist(), "heredity": needs}
        stated |= {"max_size": space.max_size, "standardize": standardize, "method": chosen}
        stated |= {"seed": seed, "dtype": hardware.dtype.name}
        identity = {name: digest(repr(value)) for name, value in stated.items()}
        identity["data"] = digest([cases.rows, design.widths, cases.covariates])
        if space.custom is not None:
            identity["model_prior"] = digest(space.custom.fingerprint(space.required))
        return identity | settings.identity

    watch = Watch(max_time, progress, resolve_hosts(devices), checkpoint, identify)
    cases = cases.kept()  # the problem has all that the methods need
    with watch:
        outcome = chosen._run(job, watch)

    found = review.of(outcome.findings, prior, standardize)
    notes += _warn([*outcome.notes, *watch.notes, *found], InputWarning)
    if outcome.diagnostics.problems:
        notes += _warn([outcome.distrust], ConvergenceWarning)
    setup = report.Setup(
        prior=repr(prior),
        model_prior=repr(model_prior),
        noise_prior=None if noise_prior is None else repr(noise_prior),
        always=list(itertools.compress(design.terms, forced)),
        heredity=heredity,
        max_size=max_size,
        standardize=standardize,
        method=chosen.name,
        method_options=dataclasses.asdict(chosen),  # type: ignore[call-overload]
        method_details=outcome.details,
    )
    return Posterior(design, cases, setup, outcome.findings, outcome.diagnostics, notes, refit)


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


def _warn(messages: list[str], category: type[Warning]) -> list[str]:
    for message in messages:
        warnings.warn(message, category, stacklevel=3)
    return messages
