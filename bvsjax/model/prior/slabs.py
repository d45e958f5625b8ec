"""The prior on coefficients as a `Problem` holds it: one small pytree for each kind.
The rest of the package uses the traits and methods of `Slab`. Only a kind's own evidence reads its
other fields. Coefficients are in the problem's scaled units.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from bvsjax.model.prior.mixtures import IntegratedMixture, MixingLaw, bounded
from bvsjax.numerics import arrays
from bvsjax.numerics.arrays import Floats, Indices, Marks, Numeric, Pytree, SameArray
from bvsjax.numerics.variates import Source

# How one model's evidence is found: in closed form, by one integral for each training sample, from
# the maximum of its likelihood, or about the mode of its posterior.
EvidenceKind = Literal["conjugate", "expected", "maximised", "fitted"]
# Takes a value for each column and one for any new column, and returns them in another order.
Mover = Callable[[Floats, float], Floats]
# Where flat coefficients are sampled, they have this precision, which no data can tell from 0.
_FLAT_PRECISION = 1e-12


class Slab(Pytree):
    """Included coefficients are independent and normal about 0, in units of σ."""

    precision: Any  # (columns,): the diagonal of Λ
    # (columns,): 1 for those that stand for a flat prior, if there are any
    flat: Any = field(default=None, kw_only=True)

    heavy: ClassVar[bool] = False  # whether each precision is multiplied by a random λ
    scaled: ClassVar[bool] = True  # whether it is in units of σ, in a linear family
    by_design: ClassVar[bool] = False  # whether its covariance comes from X, and not from Λ
    point_mass: ClassVar[bool] = True  # whether an excluded coefficient is exactly 0

    def evidence(self, least_squares: bool) -> EvidenceKind:
        """Say how a model's evidence is found, if the likelihood is one of `least_squares`."""
        return "conjugate" if least_squares and self.scaled and not self.heavy else "fitted"

    @property
    def mean(self) -> Any:
        return 0 * self.precision

    @property
    def covaries(self) -> bool:
        """Whether it ties one column's coefficient to another's, by a matrix of its own."""
        return False

    @property
    def joint_precision(self) -> Array:
        """The precision of all the coefficients together, in JAX."""
        return jnp.diag(self.precision)

    @property
    def is_flat(self) -> Marks:
        """Whether each column was added by `with_flat`."""
        return np.zeros(len(self.precision), bool) if self.flat is None else self.flat > 0

    @property
    def tail(self) -> float:
        """The ν for which the density falls as |β|^−(1+ν), or else infinity."""
        return np.inf

    @property
    def light_tailed(self) -> bool:
        """Whether the density is known to fall at least exponentially."""
        return True

    @property
    def adaptive(self) -> bool:
        """Whether the data choose its width."""
        return False

    @property
    def tail_of_g(self) -> float:
        """The least residual freedom at which an exact fit is improper, if `by_design`."""
        return 1.0

    def typical_g(self, num_rows: float) -> float:
        """Return about how many times wider than the estimates' a `by_design` covariance is."""
        return num_rows

    def precision_of(self, columns: Indices, mixing: Floats | float = 1.0) -> Floats:
        """Return the precision matrix of each row of `columns`, which is 0 if `by_design`."""
        own = self.precision[columns] * mixing * (not self.by_design)
        return own[..., None] * np.eye(columns.shape[-1])

    def log_density(self, columns: Any, coef: Any) -> Any:
        """Return the log density of each of some independent coefficients, in NumPy or JAX."""
        precision = self.precision[columns]
        square = precision * (coef - self.mean[columns]) ** 2
        return self._log_standard(columns, square) + arrays.log(precision) / 2

    def first_mixing(self) -> Array | None:
        """Return the λ that a chain starts with, or None if the slab is not `heavy`."""
        return jnp.ones_like(self.precision) if self.heavy else None

    def redrawn(self, source: Source, mixing: Any, inside: Array, square: Array) -> Array | None:
        """Return the next λ, given which columns are `inside` the model and each β²/σ²."""
        return None

    def log_mixing_density(self, log_mixing: SameArray) -> SameArray:
        """Return the log density of log λ up to a constant, for a slab that is `heavy`."""
        raise TypeError("A normal slab has no mixing distribution.")

    def normal(self, precision: Floats) -> "Slab":
        """Return an independent normal slab with the same mean and these precisions."""
        return FixedSlab(precision, self.mean, flat=self.flat)

    def moved(self, move: Mover) -> Self:
        """Return the slab for columns in another order, with any new ones like the first."""
        flat = None if self.flat is None else move(self.flat, 0)
        return self._replace(precision=move(self.precision, self.precision[0]), flat=flat)

    def rescaled(self, factor: Floats) -> Self:
        """Return the same prior for coefficients that have been multiplied by a `factor` each."""
        return self._replace(precision=self.precision / factor**2)

    def with_flat(self, count: int, precision: float = _FLAT_PRECISION) -> Self:
        """Return the slab with more columns at the end, whose prior stands for a flat one."""
        flat = np.append(self.is_flat, np.ones(count))
        return self._replace(precision=np.append(self.precision, [precision] * count), flat=flat)

    def _log_standard(self, columns: Numeric, square: Any) -> Any:
        return -(square + math.log(2 * math.pi)) / 2


class HeavySlab(Slab):
    """Each precision is multiplied by a λ of its own, which follows the `mixture`."""

    mixture: MixingLaw
    log_constant: Any  # of the mixture's `log_marginal`

    heavy: ClassVar[bool] = True

    @classmethod
    def of(cls, precision: Numeric, mixture: MixingLaw) -> Self:
        return cls(precision, mixture, _marginal(mixture).log_marginal_constant())

    @property
    def tail(self) -> float:
        return getattr(self.mixture, "tail", np.inf)

    @property
    def light_tailed(self) -> bool:
        return getattr(self.mixture, "light_tailed", False)

    def redrawn(self, source: Source, mixing: Any, inside: Array, square: Array) -> Array:
        given = (part.reshape(len(part), -1) for part in (mixing, inside, self.precision * square))
        after = self.mixture.update(source, *given)
        after = bounded(after if square.ndim > 1 else after[:, 0])
        return after if self.flat is None else jnp.where(self.flat > 0, 1, after)

    def log_mixing_density(self, log_mixing: SameArray) -> SameArray:
        return self.mixture.log_density(log_mixing)

    def _log_standard(self, columns: Numeric, square: Any) -> Any:
        heavy = _marginal(self.mixture).log_marginal(square) + self.log_constant
        if self.flat is None:
            return heavy
        normal = Slab._log_standard(self, columns, square)
        return arrays.namespace(normal).where(self.flat[columns] > 0, normal, heavy)


class FixedSlab(Slab):
    """A normal that does not scale with σ, and that may have a mean and correlations."""

    centre: Any  # (columns,)
    joint: Any = None  # (columns, columns): the precision, unless the coefficients are independent

    scaled: ClassVar[bool] = False

    @property
    def mean(self) -> Any:
        return self.centre

    @property
    def covaries(self) -> bool:
        return self.joint is not None

    @property
    def joint_precision(self) -> Array:
        return self.joint if self.covaries else jnp.diag(self.precision)

    def precision_of(self, columns: Indices, mixing: Floats | float = 1.0) -> Floats:
        if not self.covaries:
            return Slab.precision_of(self, columns, mixing)
        blocks = self._covariance[columns[..., None], columns[..., None, :]]
        return np.linalg.inv(blocks).astype(float)

    def moved(self, move: Mover) -> Self:
        return Slab.moved(self, move)._replace(centre=move(self.centre, 0))

    def with_flat(self, count: int, precision: float = _FLAT_PRECISION) -> Self:
        joint = linalg.block_diag(self.joint, precision * np.eye(count)) if self.covaries else None
        longer = Slab.with_flat(self, count, precision)
        return longer._replace(centre=np.pad(self.centre, (0, count)), joint=joint)

    def rescaled(self, factor: Floats) -> Self:
        joint = self.joint / factor / factor[:, None] if self.covaries else None
        return Slab.rescaled(self, factor)._replace(centre=self.centre * factor, joint=joint)

    @functools.cached_property
    def _covariance(self) -> Floats:
        return np.linalg.inv(self.joint).astype(float)


class TwoNormalSlab(Slab):
    """An excluded coefficient is normal too, with the greater precision `spike`."""

    spike: Any  # (columns,)

    point_mass: ClassVar[bool] = False


def spike_of(slab: Slab) -> Floats | None:
    """Return the precisions of the excluded coefficients, or None if they are exactly 0."""
    return slab.spike if isinstance(slab, TwoNormalSlab) else None


def _marginal(mixture: MixingLaw) -> Any:
    return mixture if hasattr(mixture, "log_marginal") else IntegratedMixture(mixture)
