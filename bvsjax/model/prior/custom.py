"""Evaluate a user's prior on models for many models at once."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from bvsjax.errors import InputError
from bvsjax.numerics import jax_internals
from bvsjax.numerics.arrays import Floats, Marks

# Every call is padded to this many marks, so that it is compiled once.
_CHUNK_ELEMENTS = 2**18


class CustomPrior:
    """The function of a `Custom` prior: compiled if JAX can trace it, or else called in a loop.

    Two are equal, and so share compiled code, if one function traced to the same program for both.
    The function alone would not do, as it may read a variable that has changed.
    """

    def __init__(self, log_prob: Callable[[Any], Any], num_terms: int) -> None:
        self._log_prob, self._num_terms = log_prob, num_terms
        self._chunk = max(_CHUNK_ELEMENTS // num_terms, 1)
        try:
            with jax.enable_x64(True):
                # A new closure, since JAX keeps the trace of a function that it has seen.
                lowered = jax.jit(lambda model: self.trace(model)).lower(np.zeros(num_terms, bool))
            text = lowered.as_text()
        except Exception:  # a real fault comes up again in the loop, where it is reported
            text = ""
        self.traceable = bool(text)
        # JAX can be set to leave large constants out of a program, which then proves nothing.
        hidden = jax_internals.hides_constants(text)
        self._program = object() if hidden else hashlib.sha256(text.encode()).digest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomPrior):
            return NotImplemented
        return self._log_prob is other._log_prob and self._program == other._program

    def __hash__(self) -> int:
        return hash(self._program)

    def __reduce__(self) -> tuple[object, ...]:
        return CustomPrior, (self._log_prob, self._num_terms)

    def ignoring(self, count: int) -> "CustomPrior":
        """Return the same prior for models with `count` more terms at the end, which it ignores."""
        own = self._num_terms
        return CustomPrior(lambda model: self._log_prob(model[:own]), own + count)

    def trace(self, included: jax.Array) -> jax.Array:
        """Return one model's log prior, in JAX."""
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(self._log_prob(included), float).reshape(())

    def __call__(self, models: Marks, wanted: Marks) -> Floats:
        """Return the log prior of the `wanted` models, and 0 for the others."""
        result, rows = np.zeros(len(models)), np.flatnonzero(wanted)
        for start in range(0, len(rows), self._chunk):
            part = rows[start : start + self._chunk]
            if self.traceable:
                with jax.enable_x64(True):
                    values = _evaluate(self, models[np.resize(part, self._chunk)])
                result[part] = np.asarray(values)[: len(part)]
            else:
                result[part] = [self._call(model) for model in models[part]]
        if not np.all(result < np.inf):
            row = np.argmin(result < np.inf)
            raise InputError(
                f"Custom's log_prob is {result[row]} for {_describe(models[row])}. "
                "It must be finite, or -inf for a model that is ruled out."
            )
        return result

    def fingerprint(self, required: Marks | bool = False) -> NDArray[np.float32]:
        """Return its values on some models of every size, which few other functions share."""
        uniform = np.random.default_rng(0).random((256, self._num_terms))
        models = required | (uniform < np.geomspace(0.5 / self._num_terms, 1, 256)[:, None])
        values = np.full(len(models), np.nan, np.float32)
        for row in range(len(models)):
            with contextlib.suppress(InputError):  # it need only be defined on admissible models
                values[row] = self._call(models[row])
        return values

    def _call(self, model: Marks) -> float:
        try:
            with np.errstate(divide="ignore"):
                return float(np.reshape(self._log_prob(model), ()))
        except Exception as error:
            raise InputError(
                f"Custom's log_prob failed for {_describe(model)}: {error!r}. It must take a "
                f"Boolean for each of the {len(model)} terms, and return one number."
            ) from error


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(prior: CustomPrior, models: jax.Array) -> jax.Array:
    return jax.vmap(prior.trace)(models)


def _describe(model: Marks) -> str:
    return f"the model with the terms at positions {np.flatnonzero(model).tolist()}"
