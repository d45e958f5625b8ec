"""Declare the sites of a spike-and-slab prior and its likelihood."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist

from bvsjax.kernels._block.data import BlockData
from bvsjax.numerics import special
from bvsjax.numerics.arrays import Frozen, namespace
from bvsjax.numpyro._arguments import Block, FamilyName, Stated
from bvsjax.numpyro._internals import surroundings

MARK = "bvsjax"  # the key under which a site's `infer` holds its `Mark`


class _ProbitSite(dist.Distribution):
    """A response that is 1 with probability Φ(η)."""

    arg_constraints: ClassVar[dict[str, object]] = {}
    pytree_data_fields = ("eta",)
    support = dist.constraints.boolean

    def __init__(self, eta: Array) -> None:
        self.eta = eta
        super().__init__(eta.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return (jax.random.normal(key, self.shape(sample_shape)) < self.eta).astype(int)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return jax.jit(special.log_ndtr)((2 * value - 1) * self.eta)


# Each takes η, the noise's deviation or else the dispersion, and the trials or else None.
_LAWS: dict[str, Callable[[Array, Any, Any], dist.Distribution]] = {
    "gaussian": lambda eta, noise, _: dist.Normal(eta, noise),
    "probit": lambda eta, *_: _ProbitSite(eta),
    "logistic": lambda eta, _, trials: (
        dist.BernoulliLogits(eta) if trials is None else dist.BinomialLogits(eta, trials)
    ),
    "poisson": lambda eta, *_: dist.Poisson(jnp.exp(eta)),
    "negative_binomial": lambda eta, phi, _: dist.NegativeBinomialLogits(
        1 / phi, eta + jnp.log(phi)
    ),
}


class Mark(Frozen, eq=False):
    """What a site of a block says of itself."""

    role: str
    block: Block
    observed: Array | None  # to tell whether a handler has replaced it


class _Whole(dist.Independent):
    """A site of the block, which already has the shape of its plates and the mask of its rows.

    No other kernel is to enumerate it, as indicators cannot move without their coefficients.
    """

    def __init__(self, law: dist.Distribution, axes: int) -> None:
        super().__init__(law, axes)
        self.has_enumerate_support, self.drawn = False, False

    def __call__(self, *args: Any, **named: Any) -> Any:
        self.drawn = True  # and so no handler has given the site a value
        return super().__call__(*args, **named)

    def mask(self, mask: object) -> Self:
        return self

    def expand(self, batch_shape: object) -> Self:
        return self


class _CoefficientSite(dist.Distribution):
    """A distribution that is normal where `inside`, and elsewhere zero, with no density."""

    arg_constraints: ClassVar[dict[str, object]] = {}
    pytree_data_fields = ("inside", "scale")
    support = dist.constraints.real

    def __init__(self, inside: Array, scale: Array) -> None:
        self.inside, self.scale = inside, scale
        super().__init__(inside.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal = jax.random.normal(key, self.shape(sample_shape), self.scale.dtype)
        inside, scale, normal = jnp.broadcast_arrays(self.inside, self.scale, normal)
        return jnp.where(inside, scale * normal, 0)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return _slab_density(self.inside, self.scale, value)


def regression(
    name: str,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    family: FamilyName = "gaussian",
    offset: ArrayLike = 0.0,
    noise_scale: ArrayLike | None = None,
    prob: ArrayLike = 0.5,
    scale: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    dispersion: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Array:
    """Declare a spike-and-slab prior and its likelihood, inside a NumPyro model.

        included ~ Bernoulli(prob);  coef ~ included · N(0, scale²);  η = offset + X·coef

    The sites are `{name}_included`, `{name}_coef` and `{name}_obs`. Sample them with `ODAGibbs`.
    Any array here may depend on other sites. In a plate, each outcome has terms of its own, and y
    has the shape (outcomes, rows).

    Args:
        name: The prefix of the sites.
        X: The design, (rows, columns), which is used as given and has no intercept added.
        y: The response, or None to predict it.
        family: `"gaussian"` has the mean η; `"logistic"` has the log odds η; `"probit"` has the
            probability Φ(η); `"poisson"` and `"negative_binomial"` have the mean μ = exp(η).
        offset: One number, or one a row.
        noise_scale: The Gaussian's deviation: one number, which is 1 by default, or one a row.
        prob: One number, or one a term.
        scale: One number, or one a column.
        groups: The term of each column, counting up from 0. By default each column is a term.
        trials: The logistic's number of trials: one number, which is 1 by default, or one a row.
        dispersion: The negative binomial's φ, in the variance μ + φμ².
        mask: True for each row to fit. The others may hold NaN, and `Predictive` fills them in.

    Returns:
        The coefficients. They may go into deterministic sites, but into no other density.
    """
    plates, masks, seeded = surroundings()
    # `Predictive` turns every density off by a mask of False, which says nothing about the rows.
    predicting = seeded and any(one is False for one in masks)
    masks = [one for one in masks if not (predicting and one is False)]
    own = X, y, family, offset, noise_scale, prob, scale, groups, trials, dispersion, mask
    block = Block.of(Stated(*own), plates, masks)
    given, (rows, columns) = block.given, np.shape(X)[-2:]
    laws: dict[str, _Whole] = {}

    def site(role: str, law: dist.Distribution, axes: int, obs: Array | None = None) -> Any:
        infer, laws[role] = {MARK: Mark(role, block, obs)}, _Whole(law, axes)
        return numpyro.sample(f"{name}_{role}", laws[role], infer=infer, obs=obs)

    included = site("included", dist.Bernoulli(block.as_site(given.prob, len(given.widths))), 1)
    inside = block.to_columns(included != 0)
    coef = site("coef", _CoefficientSite(inside, block.as_site(given.scale, columns)), 1)
    if laws["included"].drawn and not laws["coef"].drawn:
        inside = coef != 0  # coefficients that are given alone say for themselves which are in
    coef, eta = _predictor(given._replace(y=None), inside, coef, block.outcomes)
    counts = None if trials is None else given.trials.astype(jnp.result_type(int))
    law, observed = _LAWS[family](eta, given.spread, counts), given.y
    if observed is not None:
        observed = namespace(observed).broadcast_to(observed, eta.shape)
    if block.masked:
        if observed is not None:
            filling: Any = np.nan
            if predicting:
                filling = jnp.where(block.blank, np.nan, law.sample(numpyro.prng_key()))
            observed = jnp.where(given.seen, observed, filling)
        law = law.mask(jnp.broadcast_to(given.seen, eta.shape))
    # A plate on the last axis leaves none for the rows, which then make one event.
    with contextlib.nullcontext() if -1 in plates else numpyro.plate(f"{name}_rows", rows, dim=-1):
        site("obs", law, int(-1 in plates), obs=observed)
    return coef


# A model is also run outside `jit`, where each operation would be compiled by itself.
@functools.partial(jax.jit, static_argnames="outcomes")
def _predictor(
    given: BlockData, inside: Array, coef: Array, outcomes: tuple[int, ...]
) -> tuple[Array, Array]:
    coef = jnp.where(inside, coef, 0)
    by_outcome = coef.reshape(*outcomes, -1)
    fitted = jnp.einsum("...rc,...c->...r", given.X, by_outcome, precision="highest")
    return coef, given.offset + fitted


@jax.jit
def _slab_density(inside: Array, scale: Array, value: Array) -> Array:
    return jnp.where(
        inside, -((value / scale) ** 2 + np.log(2 * np.pi).item()) / 2 - jnp.log(scale), 0
    )
