"""`Problem`: data and priors as one pytree of arrays, which is all that a kernel sees."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from bvsjax.errors import InputError, check_count, check_flag
from bvsjax.model import priors, sufficient
from bvsjax.model.slabs import Mixture, Zellner, resolve_slab
from bvsjax.model.space import ModelSpace, close_needs, default_model_prior, resolve_space
from bvsjax.model.sufficient import Sufficient
from bvsjax.numerics.elementary import dot

DEFAULT_PRIOR = priors.Normal(1.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """One posterior. Build it with `bvsjax.prepare`.

    Columns and response are always held centred and scaled, which keeps float32 usable at any
    scale. `standardize=False` changes the prior precisions instead.
    """

    data: Sufficient
    precision: Any  # (columns,): the diagonal of Λ, before the mixture multiplies it
    mixture: Mixture | None
    spike: Any  # (columns,): the precision of an excluded coefficient; None if it is zero
    zellner_parameter: Any
    space: ModelSpace
    noise_shape: Any
    noise_scale: Any
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # columns of each term
    zellner: Zellner | None = dataclasses.field(metadata={"static": True})  # in place of Λ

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
        """G = X'X."""
        return self.data.bordered[:-1, :-1]

    @property
    def cross(self) -> Any:
        """b = X'y."""
        return self.data.bordered[-1, :-1]

    @property
    def coef_unit(self) -> Any:
        """The factor that takes each coefficient back to the data's units."""
        return self.data.scale[-1] / self.data.scale[:-1]

    @property
    def term_of_column(self) -> NDArray[np.int32]:
        return np.repeat(np.arange(self.num_terms, dtype=np.int32), self.widths)

    @property
    def too_wide_for_gram(self) -> str | None:
        """Why a method that needs `dense` cannot have it, if so."""
        if self.num_columns <= sufficient.MOST_GRAM_COLUMNS:
            return None
        return f"it takes at most {sufficient.MOST_GRAM_COLUMNS:,} columns"

    def dense(self) -> "Problem":
        """The same problem with `gram` and `cross`, which wide data lack."""
        if (rows := self.data.rows) is None:
            return self
        bordered = rows @ rows.T if isinstance(rows, np.ndarray) else dot(rows, rows.T)
        data = self.data._replace(bordered=self.data.num_rows * bordered, rows=None)
        return dataclasses.replace(self, data=data)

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


def prepare(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior: priors.CoefficientPrior = DEFAULT_PRIOR,
    model_prior: priors.ModelPrior | None = None,
    noise_prior: priors.InverseGamma | None = None,
    groups: ArrayLike | None = None,
    always: Iterable[int] = (),
    needs: Iterable[tuple[int, int]] = (),
    max_size: int | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    standardize: bool = True,
) -> Problem:
    """Reduce a regression and its priors to a pytree: the Gram matrix, or wide data themselves.

    This runs on the host in float64. The result is float32 if X and y both are, or if JAX's
    64-bit mode is off, and float64 otherwise.

    Args:
        X: Predictors, (rows, columns), with no intercept, missing value or constant column.
        y: The response, (rows,).
        prior, model_prior, noise_prior, max_size, weights, offset, standardize: As in `bvsjax.fit`.
        groups: The term of each column, counting up from 0. By default each column is a term.
        always: The numbers of the terms that are in every model.
        needs: Pairs of term numbers, of which the first may be in a model only with the second.

    >>> prepare([[1, 0], [2, 1], [3, 0], [5, 1]], [1.0, 2.5, 2.9, 5.2]).num_terms
    2
    """
    single = all(getattr(values, "dtype", None) == np.float32 for values in (X, y))
    design = sufficient.as_floats("X", X, 2)
    num_rows, num_columns = design.shape
    labels = [*(f"Column {j} of X" for j in range(num_columns)), "y"]
    sufficient.check_finite(design, labels[:-1])

    def vector(name: str, values: ArrayLike | None, default: float) -> NDArray[np.float64]:
        if values is None:
            return np.full(num_rows, default)
        result = sufficient.as_vector(name, values, num_rows)
        sufficient.check_finite(result, [name])
        return result

    response = vector("y", [] if y is None else y, 0.0) - vector("offset", offset, 0.0)
    precisions = vector("weights", weights, 1.0)
    sufficient.check_weights(precisions)
    used = slice(None) if precisions.all() else precisions > 0
    data = sufficient.summarise(design[used], response[used], precisions[used], labels)

    widths = _widths(groups, num_columns)
    forced = np.zeros(len(widths), dtype=bool)
    forced[[check_count("Each term in always", j, 0, forced.size - 1) for j in always]] = True
    if model_prior is None:
        model_prior = default_model_prior(forced, int(data.num_rows))
    space = resolve_space(model_prior, forced, max_size, close_needs(needs, forced.size))
    problem = assemble(data, widths, prior, space, noise_prior, standardize)
    return cast(problem, jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))


def assemble(
    data: Sufficient,
    widths: tuple[int, ...],
    prior: object,
    space: ModelSpace,
    noise_prior: object,
    standardize: bool,
) -> Problem:
    """Join statistics and priors into a problem of float64 NumPy arrays."""
    slab, unit = resolve_slab(prior, data.num_rows), np.ones(sum(widths))
    if not check_flag("standardize", standardize) and slab.zellner is None:
        unit = unit / data.scale[:-1] / data.scale[:-1]
    if noise_prior is None:
        shape, scale = 0.0, 0.0
    elif slab.zellner == "bic":
        raise InputError("BIC has no prior on the noise. Leave out noise_prior, or use GPrior().")
    elif isinstance(noise_prior, priors.InverseGamma):
        shape, scale = noise_prior.shape, noise_prior.scale / data.scale[-1] / data.scale[-1]
    else:
        raise InputError(
            "noise_prior must be bvsjax.priors.InverseGamma(shape, scale), or None for the "
            f"prior 1/σ², not {noise_prior!r}."
        )
    return Problem(
        data=data,
        precision=slab.precision * unit,
        mixture=slab.mixture,
        spike=None if slab.spike is None else slab.spike * unit,
        zellner_parameter=slab.zellner_parameter,
        space=space,
        noise_shape=shape,
        noise_scale=scale,
        widths=widths,
        zellner=slab.zellner,
    )


def check_range(problem: Problem, dtype: DTypeLike) -> None:
    """Refuse priors whose products with the data would overflow."""
    limit = float(jnp.finfo(dtype).max) ** 0.6
    largest = problem.precision if problem.spike is None else problem.spike
    if max(largest.max(), problem.noise_scale) > limit or problem.precision.min() < 1 / limit:
        raise InputError(
            f"The priors and the data differ too much in scale for {np.dtype(dtype)}. "
            "Rescale the data, use standardize=True, or give less extreme priors."
        )


def cast(problem: Problem, dtype: DTypeLike) -> Problem:
    """Move a host problem to the default device, in the precision that kernels will use."""
    check_range(problem, dtype)
    return to_device(problem, dtype)


def to_device(tree: Any, dtype: DTypeLike) -> Any:
    """Move a pytree of numbers to the default device, all in one float type."""

    def convert(leaf: ArrayLike) -> NDArray[Any]:
        # Only the data's means and scales can overflow here, and no kernel reads them.
        with np.errstate(over="ignore"):
            return np.asarray(leaf, dtype)

    return jax.device_put(jax.tree.map(convert, tree))


def _widths(groups: ArrayLike | None, num_columns: int) -> tuple[int, ...]:
    array = np.arange(num_columns) if groups is None else np.asarray(groups)
    if (
        array.shape != (num_columns,)
        or array.dtype.kind not in "iu"
        or array[0] != 0
        or not np.isin(np.diff(array), (0, 1)).all()
    ):
        raise InputError(
            f"groups must give a term number to each of the {num_columns} columns, starting "
            "at 0 and with each term's columns side by side, as in [0, 1, 1, 2]."
        )
    return tuple(np.bincount(array).tolist())
