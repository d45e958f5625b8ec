"""Redraw the missing cells before each step of another kernel, which is given the new design."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from bvsjax.kernels._imputing.design import Recipe, held_columns
from bvsjax.kernels._imputing.predictors import Predictors
from bvsjax.kernels._oda.interleaved import InterleavedKernel
from bvsjax.kernels._shared.contract import Abilities, Guidance, Info, Redesign
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.problem import Problem, to_device
from bvsjax.model.rows import Rows
from bvsjax.numerics.arrays import Pytree, static
from bvsjax.numerics.batching import jit_broadcasting
from bvsjax.numerics.elementary import dot, log
from bvsjax.numerics.variates import Source, normal_excess

_STREAM = 7  # of a key's variates, which no inner kernel uses
# The share of the starts that are at a mode of the complete rows, if there are any.
_AT_A_MODE = 0.5


class Point(NamedTuple):
    """A model and its parameters, in the problem's scaled units."""

    included: Array
    coef: Array
    held: Array  # the intercept, and in least squares the coefficients of `adjust`
    variance: Array


class ImputingState(NamedTuple):
    """One chain's position."""

    inner: Any  # the other kernel's state
    point: Point  # what that kernel last drew
    variables: Array  # as in `Predictors`

    @property
    def included(self) -> Array:
        return self.inner.included

    @property
    def overflowed(self) -> Array:
        return self.inner.overflowed


class ImputingKernel(Pytree):
    """`inner` is any kernel that draws the coefficients, and that can be `redesigned`.

    One that works by least squares sees the design with the flat columns taken out, and their
    coefficients are drawn here. In a probit its response is a latent normal for each row.
    """

    inner: Any
    predictors: Predictors
    recipe: Recipe
    rows: Rows  # with X transposed, and with stand-ins in it
    held: Array  # the columns of `Point.held`
    bordered: Array | None  # in least squares, the stand-ins' cross-products
    tuned_to: Array  # the change from the stand-ins that `inner` has already taken in
    starts: Point
    family: str = static()

    @classmethod
    def around(cls, inner: Any, host: Problem, starts: Point, dtype: DTypeLike) -> Self:
        """Join a kernel to the missing cells of its problem, with some `starts` for its chains."""
        rows, recipe = host.observed, Recipe.of(host)
        held, weights, bordered = held_columns(host), rows.row_weights, None
        held = held if host.law.linear else held[:1]
        if isinstance(inner, InterleavedKernel) or host.law.linear:
            values = np.vstack([rows.X.T, rows.y])
            values -= (values * weights) @ held.T @ held / weights.sum()
            bordered = (values * weights) @ values.T
        parts: dict[str, Any] = {
            "predictors": Predictors.of(host, recipe),
            "recipe": recipe,
            "rows": rows._replace(X=rows.X.T, weights=weights),
            "held": held,
            "bordered": bordered,
            "tuned_to": np.zeros((recipe.places.size, len(weights))),
            "starts": starts,
        }
        return cls(inner, family=host.family, **to_device(parts, dtype))

    @property
    def abilities(self) -> Abilities:
        (size, rows), count = self.rows.X.shape, len(self.recipe.places)
        by_row = 150 + 5 * size + count * (60 + 3 * count + 0.2 * size)
        by_row += 0 if self.recipe.base is None else 4 * count * len(self.recipe.base)
        inner = self.inner.abilities
        return inner._replace(
            step_seconds=inner.step_seconds + 1e-9 * rows * by_row * (2 - self._squares),
            # Memory is budgeted by this, and each chain has cells of its own.
            num_rows=rows * (size + 3 * count) // 2,
            form="",
        )

    @jit_broadcasting
    def init(self, key: Array) -> ImputingState:
        """Start at any imputation, with a random model or else with one of the `starts`."""
        inner, source = self.inner.init(key), Source.of(key, self.held.dtype, _STREAM)
        for_cells, for_start = source.split(2)
        place = for_start.uniform(1)[0, 0] * len(self.starts.coef) / _AT_A_MODE
        start = Point(*(part[place.astype(jnp.int32)] for part in self.starts))
        start = start._replace(included=start.included > 0)
        plain = Point(inner.included, 0 * start.coef, 0 * start.held, jnp.ones_like(place))
        if not self._squares:
            plain = plain._replace(held=inner.level[None])
        usable = (place < len(self.starts.coef)) & (start.variance > 0)
        point = jax.tree.map(lambda *pair: jnp.where(usable, *pair), start, plain)
        return self.placed(inner, point, self.predictors.scattered(for_cells))

    def placed(self, inner: Any, point: Point, variables: Array) -> ImputingState:
        """Return a state in which the other kernel's has been moved to a point."""
        known = point._asdict() | {"level": point.held[0], "log_dispersion": log(point.variance)}
        inner = inner._replace(**{name: known[name] for name in inner._fields if name in known})
        return ImputingState(inner, point, variables)

    @jit_broadcasting
    def step(self, key: Array, state: ImputingState) -> tuple[ImputingState, Info]:
        """Redraw the missing cells given the parameters, and then the parameters given them."""
        for_rows, for_cells, for_held = Source.of(key, self.held.dtype, _STREAM).split(3)
        variables, rows = self._redrawn(for_rows, for_cells, state)
        change = self.change(variables)
        redesign = self._redesign(change, rows)
        inner, info = self.inner.redesigned(redesign).step(key, state.inner)
        draw = dict(info.draw)
        coef, variance, level = draw["coef"], draw["variance"], draw.pop("level", None)
        mean = held = level
        if self._squares:
            mean, held = self._draw_held(for_held, rows, change, coef, variance)
        if FAMILIES[self.family].linear:
            draw |= {"shift": mean[0]} | ({"flat": held[1:]} if len(held) > 1 else {})
        else:
            draw["level"], held = held.reshape(()), held.reshape(1)
        point = Point(inner.included, coef, held, variance)
        return ImputingState(inner, point, variables), info._replace(draw=draw)

    def change(self, variables: Array) -> Array:
        """Return what one chain's incomplete columns gain over their stand-ins."""
        return self.recipe.change(self.predictors.values(variables))

    def guided(self, guidance: Guidance) -> Self:
        return self._replace(inner=self.inner.guided(guidance))

    def resized(self, slots: int) -> Self:
        return self._replace(inner=self.inner.resized(slots))

    def enlarged(self) -> Self:
        return self._replace(inner=self.inner.enlarged())

    def adapted(self, states: ImputingState) -> Self:
        """Tune the other kernel to the design of one chain, which is a typical one."""
        variance, coef = states.point.variance, states.point.coef
        distance = np.sum((coef - np.median(coef, axis=0)) ** 2, axis=1)
        chain = np.argmin(distance + np.log(variance / np.median(variance)) ** 2)
        redesign = _redesign_at(self, states.variables[chain])
        inner = self.inner.redesigned(redesign).adapted(states.inner)
        return self._replace(inner=inner, tuned_to=self.tuned_to + redesign.change)

    @property
    def _squares(self) -> bool:
        """Whether the rows are a least-squares problem, given any latent normals."""
        return self.bordered is not None

    @property
    def _places(self) -> Array:
        return jnp.asarray(self.recipe.places, jnp.int32)

    def _effects(self, change: Array, coef: Array) -> Array:
        return dot(coef, self.rows.X) + dot(coef[self._places], change)

    def _redrawn(
        self, for_rows: Source, for_cells: Source, state: ImputingState
    ) -> tuple[Array, Rows]:
        """Return new variables, and the rows with any latent normals in place of the response."""
        (_, coef, held, variance), rows, law = state.point, self.rows, FAMILIES[self.family]
        eta = dot(held, self.held) + self._effects(self.change(state.variables), coef)
        if self._squares and law.latent_normal:
            sign, uniform = 2 * rows.y - 1, for_rows.uniform(len(eta))[:, 0]
            latent = sign * normal_excess(-sign * (eta + rows.offset), uniform) - rows.offset
            rows, law = rows._replace(y=latent, offset=0 * latent), FAMILIES["gaussian"]
        by_row = law.likelihood(rows).by_row(for_rows, eta, log(variance))

        def slopes(values: Array) -> Array:
            return self.recipe.slopes(values, coef[self._places])

        given = state.variables, eta, slopes, by_row, self._squares
        return self.predictors.redraw(for_cells, *given), rows

    def _redesign(self, change: Array, rows: Rows) -> Redesign:
        old, bordered = self.rows, None
        # The response is one more column that can change.
        change = jnp.vstack([change, rows.y - old.y])
        # A stand-in for a missing intercept must not come to depend on the cells either.
        if self._squares or not FAMILIES[self.family].intercept:
            change -= dot(dot(change * old.weights, self.held.T), self.held) / old.weights.sum()
        if self.bordered is not None:
            places = jnp.append(self._places, jnp.int32(len(old.X)))
            marks = jax.nn.one_hot(places, len(self.bordered), dtype=change.dtype)
            weighted = change * old.weights
            cross = dot(weighted, jnp.vstack([old.X, old.y]).T)
            half = dot(marks.T, cross + dot(dot(weighted, change.T), marks) / 2)
            bordered = self.bordered + half + half.T
        return Redesign(self._places, change[:-1] - self.tuned_to, bordered)

    def _draw_held(
        self, source: Source, rows: Rows, change: Array, coef: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return the mean of the flat coefficients given all else, and a draw of them."""
        total = rows.weights.sum()
        mean = dot(self.held, rows.weights * (rows.y - self._effects(change, coef))) / total
        return mean, mean + jnp.sqrt(variance / total) * source.normal_pair(len(mean))[0][:, 0]


@jit_broadcasting
def _redesign_at(kernel: ImputingKernel, variables: Array) -> Redesign:
    return kernel._redesign(kernel.change(variables), kernel.rows)
