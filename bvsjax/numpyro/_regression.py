"""Declare the sites of a spike-and-slab prior and its likelihood."""

import dataclasses
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist

from bvsjax.errors import InputError, check_choice
from bvsjax.kernels._oda.within_gibbs import BlockData
from bvsjax.model.assembly import widths_of
from bvsjax.model.families.table import FAMILIES, check_responses
from bvsjax.model.sufficient import check_finite
from bvsjax.numerics import jax_internals, special
from bvsjax.numerics.elementary import dot

Family = Literal["gaussian", "probit"]

# A site's `infer` holds its role and its `Block` under this key.
MARK = "bvsjax"
_UNTRACED = int, float, np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """The checked arguments of one call of `regression`."""

    given: BlockData
    widths: tuple[int, ...]
    known_X: np.ndarray | None  # as it was passed, unless it was being traced

    @classmethod
    def of(
        cls,
        X: ArrayLike,
        y: ArrayLike | None,
        family: str,
        groups: ArrayLike | None,
        offset: ArrayLike,
        noise_scale: ArrayLike | None,
        prob: ArrayLike,
        scale: ArrayLike,
    ) -> "Block":
        check_choice("family", family, ("gaussian", "probit"))
        if family == "probit" and noise_scale is not None:
            raise InputError("A probit has no noise_scale. Leave it out.")
        if np.ndim(X) != 2 or not np.size(X):
            raise InputError(f"X must have the shape (rows, columns), not {np.shape(X)}.")
        rows, columns = np.shape(X)
        widths, dtype = widths_of(groups, columns), jnp.result_type(float)
        _check_values(X, y, family, prob, scale=scale, noise_scale=noise_scale)

        def array(name: str, value: ArrayLike, length: int, each: str) -> Array:
            if np.shape(value) not in ((length,), *[(), (1,)] * (name != "y")):
                either = "one number, or " * (name != "y")
                raise InputError(
                    f"{name} must be {either}one number for each of the {length:,} {each}, but its "
                    f"shape is {np.shape(value)}."
                )
            return jnp.broadcast_to(jnp.asarray(value, dtype), length)

        noise = None
        if noise_scale is not None and np.size(noise_scale) != 1:
            noise = array("noise_scale", noise_scale, rows, "rows")
        elif family == "gaussian":
            noise = jnp.asarray(1.0 if noise_scale is None else noise_scale, dtype).reshape(())
        given = BlockData(
            jnp.asarray(X, dtype),
            None if y is None else array("y", y, rows, "rows"),
            array("offset", offset, rows, "rows"),
            noise,
            array("prob", prob, len(widths), "terms"),
            array("scale", scale, columns, "columns"),
        )
        return cls(given, widths, _known(X))

    def to_columns(self, by_term: Array) -> Array:
        return by_term[..., np.repeat(np.arange(len(self.widths)), self.widths)]


class _CoefficientSite(dist.Distribution):
    """A distribution that is normal where `inside`, and elsewhere zero, with no density."""

    arg_constraints: ClassVar[dict[str, object]] = {}
    pytree_data_fields = ("inside", "scale")
    support = dist.constraints.real_vector

    def __init__(self, inside: Array, scale: Array) -> None:
        self.inside, self.scale = inside, scale
        super().__init__(inside.shape[:-1], scale.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal = jax.random.normal(key, self.shape(sample_shape), self.scale.dtype)
        inside, scale, normal = jnp.broadcast_arrays(self.inside, self.scale, normal)
        return jnp.where(inside, scale * normal, 0)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        density = dist.Normal(0, self.scale).log_prob(value)
        inside, density = jnp.broadcast_arrays(self.inside, density)
        return jnp.where(inside, density, 0).sum(axis=-1)


def regression(
    name: str,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    family: Family = "gaussian",
    offset: ArrayLike = 0.0,
    noise_scale: ArrayLike | None = None,
    prob: ArrayLike = 0.5,
    scale: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
) -> Array:
    """Declare a spike-and-slab prior and its likelihood, inside a NumPyro model.

        included ~ Bernoulli(prob);  coef ~ included · N(0, scale²);
        y ~ N(offset + X·coef, noise_scale²),  or  y ~ Bernoulli(Φ(offset + X·coef))

    The sites are `{name}_included`, `{name}_coef` and `{name}_obs`. Sample them with `ODAGibbs`.

    Args:
        name: The prefix of the sites.
        X: The design, (rows, columns), which is used as given and has no intercept added.
        y: The response, or None to predict it.
        family: `"gaussian"` or `"probit"`.
        offset, noise_scale: One number, or one a row. The noise is 1 by default.
        prob: One number, or one a term.
        scale: One number, or one a column. It and the three above may depend on other sites.
        groups: The term of each column, counting up from 0. By default each column is a term.

    Returns:
        The coefficients. They may go into deterministic sites, but into no other density.
    """
    block = Block.of(X, y, family, groups, offset, noise_scale, prob, scale)
    given = block.given

    def site(role: str, law: dist.Distribution, **observed: Array | None) -> Array:
        return numpyro.sample(f"{name}_{role}", law, infer={MARK: (role, block)}, **observed)

    included = site("included", dist.Bernoulli(given.prob).to_event(1))
    inside = block.to_columns(jnp.asarray(included) != 0)
    coef = jnp.where(inside, site("coef", _CoefficientSite(inside, given.scale)), 0)
    mean = given.offset + dot(coef, given.X.T)
    if family == "gaussian":
        law = dist.Normal(mean, given.noise_scale)
    else:
        law = dist.Bernoulli(logits=special.log_ndtr(mean) - special.log_ndtr(-mean))
    with numpyro.plate(f"{name}_rows", len(given.X)):
        site("obs", law, obs=given.y)
    return coef


def _known(value: object) -> np.ndarray | None:
    return None if value is None or jax_internals.is_traced(value) else np.asarray(value)


def _check_values(X: object, y: object, family: str, prob: object, **scales: object) -> None:
    """Check the arguments, as far as their values are known while the model is traced."""
    if (X := _known(X)) is not None:
        check_finite(np.asarray(X, float), [f"Column {j} of X" for j in range(X.shape[1])])
    if (y := _known(y)) is not None and y.ndim == 1:
        check_finite(y := y.astype(float), ["y"])
        check_responses(FAMILIES[family], y, np.ones_like(y), "y")
    # Values that are drawn are left to NumPyro, which may try ones that underflow.
    if isinstance(prob, _UNTRACED) and not np.all((prob >= 0) & (prob <= 1)):
        raise InputError(f"prob must lie between 0 and 1, not {prob}.")
    for name, value in scales.items():
        if isinstance(value, _UNTRACED) and not np.all((value > 0) & (value < np.inf)):
            raise InputError(f"{name} must be positive and finite, not {value}.")
