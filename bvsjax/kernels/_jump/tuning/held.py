"""Integrate the intercept and the columns that are in every model out of some least squares."""

from typing import Any

import numpy as np
from scipy import linalg

from bvsjax.kernels._jump.quadratic import Layout
from bvsjax.kernels._jump.tuning.squares import Squares
from bvsjax.numerics.arrays import Floats, Indices, Marks

_MOST_BAND, _MOST_CONDITIONED = 8, 48


class Reduced:
    """Least squares given the held columns. `scale` is 0 for a column set apart, or else 1."""

    def __init__(
        self, found: Squares, layout: Layout, scale: Floats, ridge: Floats, cross: Floats
    ) -> None:
        self._found, self._layout, self._scale, self._ridge = found, layout, scale, ridge
        self._held = held = layout.held[layout.held >= 0][:-1]
        rows = scale[held, None] * found.rows(held) * scale
        block = rows[:, held] + np.diag(ridge[held] + 1e-13 * held.size * rows[:, held].diagonal())
        self._root = linalg.solve_triangular(linalg.cholesky(block), np.eye(held.size))
        self._explained, self._own = self._root.T @ rows, cross[held] @ self._root
        self._cross = cross - self._own @ self._explained

    def fields(self, intercept: bool) -> dict[str, Any]:
        """Return the fields of a `NormalApproximation` that the least squares alone decide."""
        found, scale, held, count = self._found, self._scale, self._held, len(self._layout.held) - 1
        centre, spare = scale * found.centre, ((0, count - held.size), (0, 0))
        lifted = self._root @ np.column_stack([self._explained, self._own])
        spread, last = np.eye(count + 1), np.zeros(len(centre) + 1)
        spread[: held.size, : held.size] = self._root
        if intercept:
            spread[-1, : held.size], spread[-1, -1] = -centre[held] @ self._root, found.total**-0.5
            last = np.append(centre, found.level) - centre[held] @ lifted
        lifted = np.vstack([np.pad(lifted, spare), last])
        explained = np.vstack([np.sqrt(found.total) * centre, np.pad(self._explained, spare)])
        matrix = {"gram": None, "scale": scale, "curvature": found.curvature}
        matrix["explained"] = explained
        if found.gram is not None:
            matrix = dict.fromkeys(matrix) | {"gram": self._block(np.arange(len(centre)))}
        return matrix | {
            "squares": np.maximum(scale * found.squares - np.sum(self._explained**2, axis=0), 0),
            "ridge": self._ridge,
            "cross": self._cross,
            "base": lifted[:, -1],
            "spread": spread,
            "whitener": np.linalg.inv(spread),
            "loading": lifted[:, :-1],
            "centre": found.centre,
        }

    def band(self, usual: Marks, barred: Marks) -> Floats:
        """Regress each column's score on those just before it in its term.

        That is given the other terms whose columns are marked as `usual`.
        """
        layout, free = self._layout, self._layout.places[:-1] < 0
        wide = np.flatnonzero((layout.widths > 1) & (free & ~barred)[layout.starts])
        lags = 1 if not wide.size else 4 if layout.widths[wide].max() <= 4 else _MOST_BAND
        band = plain = np.eye(lags, 1) + 0 * self._ridge
        band, usual = band.copy(), usual & free & (wide.size <= _MOST_CONDITIONED)
        for term in wide:
            own = layout.starts[term] + np.arange(size := layout.widths[term])
            both = np.append(own, np.flatnonzero(usual & (layout.owner != term)))
            matrix = self._block(both)
            matrix += np.diag(self._ridge[both] + 1e-10 * matrix.diagonal())
            beside = matrix[size:, :size]
            matrix = matrix[:size, :size] - beside.T @ np.linalg.solve(matrix[size:, size:], beside)
            matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
            for place, column in enumerate(own):
                some = np.arange(place, max(place - lags, -1), -1)
                row = np.linalg.solve(matrix[np.ix_(some, some)], np.eye(some.size)[0])
                band[: some.size, column] = row / np.sqrt(row[0])
        return np.where(np.isfinite(band).all(axis=0), band, plain)

    def _block(self, columns: Indices) -> Floats:
        scale, explained = self._scale[columns], self._explained[:, columns]
        return scale[:, None] * self._found.rows(columns, columns) * scale - explained.T @ explained
