"""Check the arguments of a regression block, and give them the shapes that its update takes."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvsjax.errors import InputError, check_choice
from bvsjax.kernels._block.data import BlockData
from bvsjax.model.assembly import widths_of
from bvsjax.model.families.table import FAMILIES, check_responses
from bvsjax.model.sufficient import check_finite
from bvsjax.numerics.arrays import Frozen, namespace
from bvsjax.numerics.jax_internals import is_traced, trace_state

FamilyName = Literal["gaussian", "probit", "logistic", "poisson", "negative_binomial"]
Shape = tuple[int, ...]


class Stated(NamedTuple):
    """The arguments of `regression` as they were passed."""

    X: Any
    y: Any = None
    family: str = "gaussian"
    offset: Any = 0.0
    noise_scale: Any = None
    prob: Any = 0.5
    scale: Any = 1.0
    groups: Any = None
    trials: Any = None
    dispersion: Any = None
    mask: Any = None


class Block(Frozen, eq=False):
    """One checked call of `regression`.

    Each array of `given` has the leading axes `outcomes`, or none if the outcomes share it.
    """

    given: BlockData
    stated: Stated
    batch: Shape  # the leading axes of its indicators and coefficients
    outcomes: Shape
    masked: bool
    blank: Any  # marks the rows that are left out and lack more than y, and so cannot be predicted
    offset: Any  # with any NaN left in, as mending those would hide that it is linear in a site
    trace_state: object  # tells whether `vmap` or `scan` stood between it and the model's caller

    @classmethod
    def of(cls, stated: Stated, plates: dict[int, int], masks: Sequence[Any] = ()) -> "Block":
        """Check a call that is within some plates, by axis, and some masks."""
        batch = tuple(plates.get(axis, 1) for axis in range(min(plates, default=0), 0))
        outcomes = batch if -1 in plates else batch[:-1]
        _check_family(stated)
        X, y, shape = stated.X, stated.y, np.shape(stated.X)
        if len(shape) < 2 or shape[:-2] not in ((), outcomes) or 0 in shape:
            raise InputError(f"X must have the shape (rows, columns), not {shape}.")
        (rows, columns), shaped = shape[-2:], functools.partial(_shaped, batch, outcomes)
        widths = widths_of(stated.groups, columns)
        masks = [mask for mask in (*masks, stated.mask) if mask is not None]
        masks += [~np.ma.getmaskarray(y)] if np.ma.is_masked(y) else []
        each = (shaped("mask", _as_mask(mask), rows, "rows", bool) for mask in masks)
        spread = "noise_scale" if stated.dispersion is None else "dispersion"

        def by_row(name: str) -> Any:
            value = getattr(stated, name)
            return shaped(name, 1.0 if value is None else value, rows, "rows")

        given = BlockData(
            X=_array("X", X, float),
            y=None if y is None else shaped("y", y, rows, "rows"),
            seen=functools.reduce(operator.and_, each, np.ones(1, bool)),
            offset=by_row("offset"),
            spread=by_row(spread),
            trials=by_row("trials"),
            prob=shaped("prob", stated.prob, len(widths), "terms"),
            scale=shaped("scale", stated.scale, columns, "columns"),
            widths=widths,
            family=stated.family,
        )
        if y is not None and math.prod(outcomes) > 1 and given.y.ndim == 1:
            raise InputError(
                f"In a plate, y must have the shape {(*outcomes, rows)}, by outcome and row. If "
                "that plate is over the rows, call regression outside it: it declares its own."
            )
        blank: Any = False
        offset = given.offset
        if masks and y is not None:
            given, blank = _without_blanks(given)
        _check_values(given, stated)
        return cls(given, stated, batch, outcomes, bool(masks), blank, offset, trace_state())

    @property
    def names(self) -> list[str] | None:
        """The name of each term's first column, if X is a table."""
        if not hasattr(self.stated.X, "columns"):
            return None
        starts = np.cumsum(self.given.widths) - self.given.widths
        return [str(self.stated.X.columns[start]) for start in starts.tolist()]

    def to_columns(self, by_term: Array) -> Array:
        """Repeat each term's value, on the last axis, for its columns."""
        widths = self.given.widths
        return by_term if max(widths) == 1 else by_term[..., np.repeat(range(len(widths)), widths)]

    def as_site(self, values: Any, length: int) -> Any:
        """Return values by outcome in the shape of one of the block's latent sites."""
        whole = namespace(values).broadcast_to(values, (*self.outcomes, length))
        return whole.reshape(*self.batch, length)


def is_constant(value: object) -> bool:
    """Say whether a value is NumPy's or Python's, and so cannot have come from another site."""
    return value is not None and not isinstance(value, Array) and not is_traced(value)


def _array(name: str, value: Any, kind: type) -> Any:
    """Convert to JAX's default type. A constant stays in NumPy, where nothing is compiled."""
    dtype = jnp.result_type(kind)
    try:
        if not is_constant(value):
            return jnp.asarray(value, dtype)
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(dtype), np.nan if kind is float else False)
        # A view, as JAX remembers an array's type by its identity, even if 64-bit mode changes.
        return np.asarray(value, dtype).view()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None


def _as_mask(mask: ArrayLike) -> ArrayLike:
    dtype = np.asarray(mask).dtype if is_constant(mask) else jnp.result_type(mask)
    if dtype.kind != "b":
        raise InputError(
            f"mask must be True for each row to fit and False for the rest, not {dtype}."
        )
    return mask


def _shaped(
    batch: Shape, outcomes: Shape, name: str, value: Any, length: int, each: str, kind: type = float
) -> Any:
    """Return an argument with a last axis of `length` or 1, after any axes of outcomes."""
    array, whole = _array(name, value, kind), (*outcomes, length)
    shape, is_response = array.shape, name == "y"
    if array.size == 1 and not is_response:
        return array.reshape(1)
    if shape == outcomes == batch and not is_response:
        if shape[-1] == length:
            raise InputError(
                f"{name} has the shape {shape}, which could go by the plate or by the {each}. "
                f"Pass {name}[..., None] for the first, or {name}[None] for the second."
            )
        return array[..., None]
    if batch != outcomes and len(shape) > len(batch) and shape[-2] == 1:
        array = array[..., 0, :]
    fits = all(a in (1, b) for a, b in zip(array.shape[::-1], whole[::-1], strict=False))
    if not fits or not 0 < array.ndim <= len(whole) or (is_response and shape[-1] != length):
        either = "one number, or " * (not is_response)
        hint = f" In this plate it may have the shape {whole}." if outcomes else ""
        if not outcomes and len(shape) > 1 and length in shape:
            hint = " For several outcomes, call regression in a numpyro.plate."
        raise InputError(
            f"{name} must be {either}one number for each of the {length:,} {each}, but its shape "
            f"is {shape}.{hint}"
        )
    if array.size == array.shape[-1]:
        return array.reshape(-1)
    return namespace(array).broadcast_to(array, (*outcomes, array.shape[-1]))


def _without_blanks(given: BlockData) -> tuple[BlockData, Any]:
    """Put a 1 for each NaN that the other arguments have in a row left out, and mark those rows."""
    changes, blank = {}, False
    for name in ("X", "offset", "spread", "trials"):
        values = getattr(given, name)
        if not is_traced(values) and not np.isnan(values).any():
            continue
        xp, unseen = jnp if is_traced((values, given.seen)) else np, ~given.seen
        if unseen.ndim > values.ndim - (name == "X"):  # the outcomes share it
            unseen = unseen.reshape(-1, unseen.shape[-1]).all(axis=0)
        holes = xp.isnan(values) & (unseen[..., None] if name == "X" else unseen)
        changes[name] = xp.where(holes, 1, values) if holes.shape == values.shape else values
        blank = blank | (holes.any(axis=-1) if name == "X" else holes)
    return given._replace(**changes), blank


def _check_family(stated: Stated) -> None:
    check_choice("family", stated.family, get_args(FamilyName))
    law = FAMILIES[stated.family]
    has = {"noise_scale": law.linear, "trials": law.extra == "trials"}
    has["dispersion"] = law.dispersed and not law.linear
    for name, taken in has.items():
        if not taken and getattr(stated, name) is not None:
            raise InputError(f"The {law.name} family has no {name}. Leave it out.")
    if has["dispersion"] and stated.dispersion is None:
        raise InputError(
            f"The {law.name} family needs a dispersion, the φ of the variance μ + φμ². Pass a "
            "number, or a site that you have sampled."
        )


def _check_values(given: BlockData, stated: Stated) -> None:
    """Check the arguments, as far as their values are known while the model is traced."""
    if not is_traced(given.X) and not np.isfinite(X := np.asarray(given.X)).all():
        labels = [f"Column {j} of X" for j in range(X.shape[-1])]
        for part in X.reshape(-1, *X.shape[-2:]):
            check_finite(part, labels)
    if given.y is not None and not is_traced(rows := (given.y, given.seen, given.trials)):
        y, seen, trials = np.broadcast_arrays(*rows)
        if np.isnan(y[seen]).any():
            raise InputError(
                f"y is not a number (NaN) in row {np.argwhere(np.isnan(y) & seen)[0, -1]}. To "
                "leave such rows out, pass mask=~np.isnan(y)."
            )
        y = np.where(seen, y, 0).astype(float)
        for own, most in zip(*(part.reshape(-1, y.shape[-1]) for part in (y, trials)), strict=True):
            check_finite(own, ["y"])
            check_responses(given.law, own, most, "y")
    # Values that are drawn are left to NumPyro, which may try ones that underflow.
    if is_constant(stated.prob) and not np.all((given.prob >= 0) & (given.prob <= 1)):
        raise InputError(f"prob must lie between 0 and 1, not {stated.prob}.")
    for name in ("scale", "noise_scale", "dispersion"):
        value, array = getattr(stated, name), given.scale if name == "scale" else given.spread
        if is_constant(value) and not np.all((array > 0) & (array < np.inf)):
            raise InputError(f"{name} must be positive and finite, not {value}.")
    known = is_constant(stated.offset) and not is_traced(given.seen)
    if known and not np.all(np.isfinite(given.offset) | ~np.asarray(given.seen)):
        raise InputError("offset must be finite in every row that is fitted.")
