"""The block's update as a function for NumPyro's `HMCGibbs`, over sites of the user's own."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvsjax.errors import InputError, InputWarning, unknown, warn
from bvsjax.kernels._block.clock import Clock
from bvsjax.kernels._block.data import BlockData
from bvsjax.kernels._block.tuning import first_tuning
from bvsjax.kernels._block.update import BlockState, update
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.variates import Source, normal_excess
from bvsjax.numpyro._arguments import Block, Stated
from bvsjax.numpyro._blocks import share
from bvsjax.numpyro._effects import Effects
from bvsjax.numpyro._inspect import Values
from bvsjax.numpyro._kernel import like
from bvsjax.numpyro._rounding import foresee_rounding
from bvsjax.runtime.hosts import check_compiling

Parameter = ArrayLike | str | Callable[[Values], ArrayLike]


def gibbs_fn(
    X: ArrayLike,
    y: ArrayLike,
    *,
    included: str = "included",
    coef: str = "coef",
    family: Literal["gaussian", "probit"] = "gaussian",
    offset: Parameter = 0.0,
    noise_scale: Parameter | None = None,
    prob: Parameter = 0.5,
    scale: Parameter = 1.0,
    groups: ArrayLike | None = None,
) -> Callable[[Array, Values, Values], Values]:
    """Return the update of `ODAGibbs` for sites of your own, to pass to NumPyro's `HMCGibbs`.

    The model must have `included ~ Bernoulli(prob)` and `coef ~ Normal(0, scale)`, and use them
    only in the mean `offset + X @ (included * coef)`. Nothing checks that it does.

    Args:
        included, coef: The two sites' names, which are also `HMCGibbs`'s `gibbs_sites`.
        family: `"gaussian"` or `"probit"`. The others need a warm-up, which only `ODAGibbs` has.
        offset, noise_scale, prob, scale: Each is a value, the name of one of NUTS's sites, or a
            function of the dict of those sites.
        X, y, groups: As in `regression`.
    """
    if y is None:
        raise InputError("gibbs_fn needs the response y.")
    if family in ("logistic", "poisson", "negative_binomial"):
        raise InputError(
            f"gibbs_fn does not take the {family} family. Use regression and ODAGibbs."
        )
    parameters = {"offset": offset, "noise_scale": noise_scale, "prob": prob, "scale": scale}
    fixed = {k: v for k, v in parameters.items() if not (isinstance(v, str) or callable(v))}
    first = Block.of(Stated(X, y, family, groups=groups, **fixed), {})
    check_compiling(jax.local_devices(), first.given.X.dtype)
    warn(foresee_rounding(coef, first), InputWarning)
    design = share(first._replace(given=first.given._replace(family="gaussian")), Effects()).design

    def draw(rng_key: Array, gibbs_sites: Values, hmc_sites: Values) -> Values:
        def look_up(name: str, among: Values) -> Array:
            if name not in among:
                raise unknown("site", name, among)
            return among[name]

        def value(given: Parameter | None) -> ArrayLike | None:
            if isinstance(given, str):
                return look_up(given, hmc_sites)
            return given(hmc_sites) if callable(given) else given

        present: dict[str, Any] = {name: value(given) for name, given in parameters.items()}
        block = Block.of(first.stated._replace(**present), {})
        marks, values = look_up(included, gibbs_sites), look_up(coef, gibbs_sites)
        for_rows, for_block, for_prior = jax.random.split(rng_key, 3)
        given, effects = block.given, jnp.where(block.to_columns(marks != 0), values, 0)
        given = _with_latent_normals(for_rows, given, effects) if given.law.latent_normal else given
        state = BlockState(marks != 0, effects, first_tuning(given))
        state = update(design, given, for_block, state, Clock(np.int32(0), np.int32(0)))[0]
        # NUTS sees the excluded coefficients too, so they must be draws from the slab.
        idle = given.scale * jax.random.normal(for_prior, effects.shape, effects.dtype)
        inside = block.to_columns(state.included) | jnp.isnan(state.coef)
        return {included: like(marks, state.included), coef: jnp.where(inside, state.coef, idle)}

    return draw


def _with_latent_normals(key: Array, given: BlockData, coef: Array) -> BlockData:
    """Return the Gaussian regression of the normals whose signs a probit's responses are."""
    sign, eta = 2 * given.y - 1, given.offset + dot(given.X, coef)
    excess = normal_excess(-sign * eta, Source.of(key, eta.dtype).uniform(len(eta))[:, 0])
    return given._replace(y=sign * excess, family="gaussian")
