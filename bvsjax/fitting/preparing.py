"""`prepare`: from a user's arrays to a `Problem`, at once or when a compiled program runs."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bvsjax.errors import InputError, check_count
from bvsjax.model import sufficient
from bvsjax.model.assembly import Origin, assemble, widths_of
from bvsjax.model.families.table import check_responses, resolve_family
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.space import close_needs, default_model_prior, resolve_space
from bvsjax.model.problem import DEFAULT_PRIOR, Problem, cast, check_range, converted
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Floats
from bvsjax.numerics.jax_internals import is_traced
from bvsjax.numerics.tracing import call_on_host, refuse_traced

# What stands for a traced argument, to find the shapes of the result. Any other is 3 throughout.
_STAND_INS: dict[str, Any] = {
    "X": lambda shape: np.random.default_rng(0).normal(size=shape),
    "covariance": lambda shape: np.eye(*shape),
    "prob": lambda shape: np.full(shape, 0.5),
    "expected_size": lambda shape: np.full(shape, 0.5),
    "censored": np.zeros,
    "trials": lambda shape: np.full(shape, 1e9),
    "slab_precision": lambda shape: np.full(shape, 1e-30),
    "spike_precision": lambda shape: np.full(shape, 1e30),
}


def prepare(
    X: ArrayLike,
    y: ArrayLike,
    *,
    family: str = "gaussian",
    prior: priors.CoefficientPrior = DEFAULT_PRIOR,
    model_prior: priors.ModelPrior | None = None,
    noise_prior: priors.InverseGamma | None = None,
    groups: ArrayLike | None = None,
    always: Iterable[int] = (),
    needs: Iterable[tuple[int, int]] = (),
    max_size: int | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    standardize: bool = True,
    seed: int = 0,
) -> Problem:
    """Reduce a regression and its priors to a pytree of arrays.

    This runs on the host in float64. The result is float32 if X and y both are, or if JAX's
    64-bit mode is off, and float64 otherwise.

    Under `jit` or `vmap`, X, y, the other arrays by row and the priors' numbers may be traced. The
    host then does the same work whenever the program runs, and a bad value is an error only then.

    Args:
        X: Predictors, (rows, columns), with no intercept, missing value or constant column.
            A `scipy.sparse` matrix stays sparse.
        y: The response, (rows,).
        family, prior, model_prior, noise_prior, max_size, weights, offset, trials, censored,
            strata, standardize: As in `bvsjax.fit`.
        groups: The term of each column, counting up from 0. By default each column is a term.
        always: The numbers of the terms that are in every model.
        needs: Pairs of term numbers, of which the first may be in a model only with the second.
        seed: Draws the training samples of `ExpectedPosterior`.

    >>> prepare([[1, 0], [2, 1], [3, 0], [5, 1]], [1.0, 2.5, 2.9, 5.2]).num_terms
    2
    """
    single = all(getattr(values, "dtype", None) == np.float32 for values in (X, y))
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)
    fixed: dict[str, Any] = {
        "groups": groups,
        "always": list(always),
        "needs": list(needs),
        "max_size": max_size,
    }
    fixed |= {"strata": strata, "standardize": standardize, "seed": seed}
    for name, value in fixed.items():
        refuse_traced(f"prepare's {name}", value, f", or keep {name} the same for every call")
    build: Any = functools.partial(_on_host, family=family, **fixed)
    arrays = {
        "X": X,
        "y": y,
        "weights": weights,
        "offset": offset,
        "trials": trials,
        "censored": censored,
    }
    stated: dict[str, Any] = {
        "prior": prior,
        "model_prior": model_prior,
        "noise_prior": noise_prior,
    }
    deferred = {name: found for name, own in stated.items() if (found := priors.deferred(own))}
    if not deferred and not is_traced(arrays):
        return cast(build(**arrays, **stated), dtype)

    def built(values: dict[str, Any]) -> Problem:
        made = {name: type(stated[name])(**values[name]) for name in deferred}
        return build(**(arrays | stated | values | made))

    def checked(values: dict[str, Any]) -> Problem:
        check_range(problem := built(values), dtype)
        if like.observed is not None and like.observed.weights is not None:
            rows = problem.observed  # which has no weights if they are all 1
            problem = problem._replace(observed=rows._replace(weights=rows.row_weights))
        return converted(problem, dtype)

    traced = {
        name: _as_array(value) for name, value in arrays.items() if is_traced(value)
    } | deferred
    like = converted(built(_stand_ins(traced, resolve_family(family)[0].binary, trials)), dtype)
    return call_on_host("prepare", checked, traced, like)


def _as_array(value: Any) -> Any:
    return jax.numpy.asarray(value) if is_traced(value) else value


def _stand_ins(traced: dict[str, Any], binary: bool, trials: Any) -> dict[str, Any]:
    """Return values that any family and prior would take, in the shapes of some traced ones."""

    def stand_in(name: str, value: Any) -> Any:
        if isinstance(value, dict) and name.endswith("prior"):
            return _stand_ins(value, binary, trials)
        if not is_traced(value):
            return value
        if name in ("training_samples", "log_prob") or isinstance(value, dict):
            raise InputError(f"A prior's {name} cannot be traced in this form. Keep it a constant.")
        shape = _as_array(value).shape
        if name != "y":
            return _STAND_INS.get(name, lambda shape: np.full(shape, 3.0))(shape)
        turns = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        most = 1 if trials is None or is_traced(trials) else np.minimum(trials, 1)
        return turns % 2 * most if binary else 1.0 + turns % 5

    return {name: stand_in(name, value) for name, value in traced.items()}


def _on_host(
    X: ArrayLike,
    y: ArrayLike,
    family: str,
    prior: priors.CoefficientPrior,
    model_prior: priors.ModelPrior | None,
    noise_prior: priors.InverseGamma | None,
    groups: ArrayLike | None,
    always: Iterable[int],
    needs: Iterable[tuple[int, int]],
    max_size: int | None,
    weights: ArrayLike | None,
    offset: ArrayLike | None,
    trials: ArrayLike | None,
    censored: ArrayLike | None,
    strata: ArrayLike | None,
    standardize: bool,
    seed: int,
) -> Problem:
    design = sufficient.as_matrix("X", X)
    num_rows, num_columns = design.shape
    labels = [*(f"Column {j} of X" for j in range(num_columns)), "y"]
    sufficient.check_finite(design, labels[:-1])

    def vector(name: str, values: ArrayLike | None, default: float) -> Floats:
        if values is None:
            return np.full(num_rows, default)
        if name != "y" and np.ndim(values) == 0:
            values = np.full(num_rows, values)
        result = sufficient.as_vector(name, values, num_rows)
        sufficient.check_finite(result, [name])
        return result

    law, extra = resolve_family(family, trials=trials, censored=censored, strata=strata)
    rows = Rows(
        design,
        vector("y", [] if y is None else y, 0.0),
        vector("offset", offset, 0.0),
        vector("weights", weights, 1.0),
        vector(law.extra or "", extra, float(law.binary)),
    )
    sufficient.check_weights(rows.weights)
    check_responses(law, rows.y, rows.extra, "y")
    if strata is not None:
        codes = vector("strata", np.unique(strata, return_inverse=True)[1], 0.0)
        rows = rows._replace(strata=codes)
    if not np.all(used := (rows.weights > 0) & ((rows.extra > 0) | (not law.binary))):
        rows = rows.take(used)

    widths = widths_of(groups, num_columns)
    forced = np.zeros(len(widths), dtype=bool)
    forced[[check_count("Each term in always", j, 0, forced.size - 1) for j in always]] = True
    if model_prior is None:
        model_prior = default_model_prior(forced, len(rows.y))
    space = resolve_space(model_prior, forced, max_size, close_needs(needs, forced.size))
    origin = Origin(labels, np.flatnonzero(used), check_count("seed", seed, 0, 2**64 - 1))
    return assemble(rows, origin, family, widths, prior, space, noise_prior, standardize)
