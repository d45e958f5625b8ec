"""`Problem`: data and priors as one pytree of arrays, which is all that a kernel sees."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from bvsjax.errors import InputError
from bvsjax.model import sufficient
from bvsjax.model.bordered import Bordered, SparseBordered, Split, SplitBordered, aligned_square
from bvsjax.model.families.family import Family
from bvsjax.model.families.likelihood import Likelihood
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.holes import Holes
from bvsjax.model.prior import stated as priors
from bvsjax.model.prior.slabs import EvidenceKind, Slab, spike_of
from bvsjax.model.prior.space import ModelSpace
from bvsjax.model.sparse import Matrix, SparseColumns, SparseSquares
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.arrays import Numeric, Pytree, any_exp, namespace, static
from bvsjax.numerics.elementary import dot
from bvsjax.numerics.sparse_gram import SparseGram

DEFAULT_PRIOR = priors.Normal(1.0)

# The default prior of log φ is normal about 0, with this deviation.
LOG_DISPERSION_SCALE = 5.0
Tree = TypeVar("Tree")


class Flat(NamedTuple):
    """What a problem knows of the columns with a flat prior. Its own are residuals from them."""

    width: Any  # their number, without the intercept
    spread: Any  # (columns + 1,): each column's deviation, and the response's, over its residual's
    # Outside the Gaussian family, (rows, width): the flat columns, made uncorrelated and standard.
    basis: Any


class Problem(Pytree):
    """One posterior. Build it with `bvsjax.prepare`.

    Columns and response are always held centred and scaled, which keeps float32 usable at any
    scale. `standardize=False` changes the prior precisions instead.
    """

    data: Sufficient
    observed: Any  # `Rows`, if the likelihood or the prior needs more than `data`
    slab: Slab
    space: ModelSpace
    noise_shape: Any
    noise_scale: Any
    widths: tuple[int, ...] = static()  # columns of each term
    family: str = static()
    flat: Flat | None = None
    split: Split | None = None  # in place of `data`'s matrix
    holes: Holes | None = None

    @property
    def law(self) -> Family:
        """The family that `family` names."""
        return FAMILIES[self.family]

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the rows, for a problem that holds them."""
        return self.law.likelihood(self.observed)

    @property
    def evidence(self) -> EvidenceKind:
        """How one model's evidence is found."""
        return self.slab.evidence(self.observed is None)

    @property
    def freedom(self) -> Any:
        """The rows, less one for the intercept and for each other flat coefficient."""
        return self.data.num_rows - (1 if self.flat is None else 1 + self.flat.width)

    @property
    def conjugate(self) -> bool:
        """Whether each model's evidence has a closed form."""
        return self.evidence == "conjugate"

    @property
    def precision(self) -> Any:
        return self.slab.precision

    @property
    def num_columns(self) -> int:
        return sum(self.widths)

    @property
    def num_terms(self) -> int:
        return len(self.widths)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.precision.dtype)

    @property
    def gram(self) -> Any:
        """The Gram matrix of the columns, G = X'X."""
        return self.data.bordered[:-1, :-1]

    @property
    def cross(self) -> Any:
        """The columns' products with the response, b = X'y."""
        return self.data.bordered[-1, :-1]

    @property
    def correlations(self) -> Bordered:
        """The correlations of the columns and the response, on the host."""
        if self.split is not None:
            return SplitBordered(self.split)
        data = self.data
        if isinstance(data.rows, SparseSquares):
            return SparseBordered(data.rows)
        return Bordered(None if data.bordered is None else data.bordered / data.num_rows, data.rows)

    @property
    def coef_unit(self) -> Any:
        """The factor that takes each coefficient back to the data's units."""
        return self.data.scale[-1] / self.data.scale[:-1]

    @property
    def term_of_column(self) -> NDArray[np.int32]:
        return np.repeat(np.arange(self.num_terms, dtype=np.int32), self.widths)

    @property
    def too_wide_for_gram(self) -> str | None:
        """The reason why `dense` would be too large, or None if it would not."""
        if self.num_columns <= sufficient.MOST_GRAM_COLUMNS:
            return None
        return f"it takes at most {sufficient.MOST_GRAM_COLUMNS:,} columns"

    def same_as(self, other: "Problem") -> bool:
        """Say whether two problems on the host are one posterior, as far as can be seen."""
        leaves, others = (jax.tree.leaves(p._as_stated()) for p in (self, other))
        if self._outline != other._outline or [*map(np.shape, leaves)] != [*map(np.shape, others)]:
            return False
        return all(np.allclose(a, b, rtol=1e-9) for a, b in zip(leaves, others, strict=True))

    def dispersion_prior(self, value: Any) -> Any:
        """Return the log density of log φ up to a constant, in NumPy or JAX."""
        # Least squares' rows need not number what they stand for.
        shape = self.noise_shape + self.law.linear / 2 * (self.freedom + 1 - len(self.observed.y))
        stated = -shape * value - self.noise_scale * any_exp(-value)
        default = -((value / LOG_DISPERSION_SCALE) ** 2) / 2
        return namespace(value).where(self.law.linear | (self.noise_shape > 0), stated, default)

    @property
    def _outline(self) -> tuple[object, ...]:
        slab = type(self.slab), jax.tree.structure(self.slab)
        return self.widths, slab, self.family, self.space.needs, self.space.max_size

    def _as_stated(self) -> "Problem":
        """Return the problem without the imputed values that a run has added."""
        if self.holes is None:
            return self
        rows = self.observed._replace(X=self.holes.filled(self.observed.X, 0.0))
        holes, data = Holes(*self.holes[:3]), self.data._replace(bordered=None, rows=None)
        return self._replace(holes=holes, data=data, observed=rows)

    def dense(self) -> "Problem":
        """Return the same problem with `gram` and `cross`, which wide data lack."""
        if self.split is not None:
            data = self.data._replace(bordered=self.data.num_rows * self.correlations.whole)
            return self._replace(data=data, split=None)
        if (rows := self.data.rows) is None:
            return self
        if isinstance(rows, SparseSquares):
            bordered = self._placed(to_host(rows).whole())
        else:
            bordered = rows @ rows.T if isinstance(rows, np.ndarray) else dot(rows, rows.T)
        data = self.data._replace(bordered=self.data.num_rows * bordered, rows=None)
        return self._replace(data=data)

    def with_dense_rows(self) -> "Problem":
        """Return the problem with `observed.X` as an array, for a method that reads every cell."""
        if self.observed is None or not isinstance(X := self.observed.X, SparseColumns):
            return self
        sufficient.check_dense(X)
        return self._replace(observed=self.observed._replace(X=self._placed(X)))

    def _placed(self, values: Matrix) -> Numeric:
        """Make an array like the problem's own, on the host or on a device."""
        array = np.asarray(values, self.dtype)
        return array if isinstance(self.precision, np.ndarray) else jnp.asarray(array)

    def unfolded(self) -> "Problem":
        """Turn any flat columns that must be sampled into terms that are in every model."""
        if self.flat is None or self.flat.basis is None:
            return self
        data, count, size = self.dense().data, self.flat.basis.shape[1], self.num_columns
        bordered = np.insert(np.insert(data.bordered, [size] * count, 0, 0), [size] * count, 0, 1)
        bordered[size:-1, size:-1] = data.num_rows * np.eye(count)
        mean = np.insert(data.mean, size, [0] * count)
        scale = np.insert(data.scale, size, [1] * count)
        return self._replace(
            data=data._replace(bordered=bordered, mean=mean, scale=scale),
            observed=self.observed._replace(X=np.hstack([self.observed.X, self.flat.basis])),
            slab=self.slab.with_flat(count),
            space=self.space.forcing(count),
            widths=self.widths + (1,) * count,
            flat=None,
        )

    def padded(self, count: int) -> "Problem":
        """Add `count` columns that are in no model, to a problem that is `split`."""
        assert self.split is not None
        size, gram = self.num_columns, aligned_square(self.num_columns + count)
        gram[:] = np.eye(len(gram))
        gram[:size, :size], places = self.split.gram, [size] * count
        mean, scale = np.insert(self.data.mean, places, 0), np.insert(self.data.scale, places, 1)
        return self._replace(
            data=self.data._replace(mean=mean, scale=scale),
            split=Split(gram, np.insert(self.split.border, places, 0)),
            slab=self.slab.moved(lambda values, new: np.append(values, [new] * count)),
            space=self.space.forcing(count, -np.inf),
            widths=self.widths + (1,) * count,
        )

    def to_columns(self, by_term: Any) -> Any:
        """Repeat each term's row for its columns."""
        return by_term if self.num_terms == self.num_columns else by_term[self.term_of_column]

    def to_terms(self, by_column: Array) -> Array:
        """Sum the rows of each term's columns."""
        if self.num_terms == self.num_columns:
            return by_column
        # A product, because a scatter would add in no fixed order on a GPU.
        members = jax.nn.one_hot(self.term_of_column, self.num_terms, dtype=self.dtype, axis=0)
        return dot(members, by_column)


def check_range(problem: Problem, dtype: DTypeLike) -> None:
    """Refuse priors whose products with the data would overflow."""
    limit = float(jnp.finfo(dtype).max) ** 0.6
    spike = spike_of(problem.slab)
    largest = max((problem.precision if spike is None else spike).max(), problem.noise_scale)
    if largest > limit or problem.precision.min() < 1 / limit:
        raise InputError(
            f"The priors and the data differ too much in scale for {np.dtype(dtype)}. "
            "Rescale the data, use standardize=True, or give less extreme priors."
        )


def cast(problem: Problem, dtype: DTypeLike) -> Problem:
    """Move a host problem to the default device, in the precision that kernels will use."""
    check_range(problem, dtype)
    return to_device(problem, dtype)


def to_host(tree: Tree) -> Tree:
    """Bring a pytree back from its device, in float64."""
    return converted(tree, float)


def to_device(tree: Any, dtype: DTypeLike) -> Any:
    """Move a pytree of numbers to the default device, all in one float type."""
    return jax.device_put(converted(tree, dtype))


def converted(tree: Tree, dtype: DTypeLike) -> Tree:
    """Return a pytree of numbers in NumPy, all in one float type."""

    def is_sparse(part: object) -> bool:
        return isinstance(part, SparseColumns | SparseGram)

    def convert(part: Any) -> Any:
        return part.astype(dtype) if is_sparse(part) else np.asarray(part, dtype)

    # Only the data's means and scales can overflow here, and no kernel reads them.
    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree, is_leaf=is_sparse)
