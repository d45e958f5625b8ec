"""The matrix [[G, b], [b', y'y]] on the host, held whole or, for wide data, as a factor."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bvsjax.model.sufficient import Floats

Indices = NDArray[np.intp]


class Bordered:
    """The matrix `whole`, or else `rows` · `rows`', which is then never formed."""

    def __init__(self, whole: Any, rows: Any) -> None:
        self.whole, self.rows = whole, rows
        self.size = len(self.whole if self.rows is None else self.rows)

    @classmethod
    def of_rows(cls, rows: Floats) -> "Bordered":
        """Held in whichever way is smaller."""
        return cls(None, rows) if len(rows) > rows.shape[1] else cls(rows @ rows.T, None)

    @functools.cached_property
    def diagonal(self) -> Floats:
        if self.rows is None:
            return np.diagonal(self.whole)
        return np.einsum("ij,ij->i", self.rows, self.rows)

    @functools.cached_property
    def last_row(self) -> Floats:
        return self.row(-1)

    def row(self, index: int) -> Floats:
        return self.whole[index] if self.rows is None else self.rows @ self.rows[index]

    def blocks(self, index: Indices) -> Floats:
        """The square block on each column of `index`, along the last axis."""
        if self.rows is None:
            return self.whole.ravel().take(index[:, None] * self.size + index)
        held = self.rows[index.T]
        return np.ascontiguousarray((held @ held.transpose(0, 2, 1)).transpose(1, 2, 0))

    def block(self, index: Indices) -> Floats:
        return self.blocks(index[:, None])[..., 0]

    def values_a_block(self, count: int) -> int:
        """How many numbers `blocks` holds for one block of this side."""
        return count * (count if self.rows is None else count + self.rows.shape[1] // 8)

    def parts(self, dense: bool) -> tuple[Floats | None, Floats | None]:
        """G and None, or unless it must be `dense`, None and the rows of G's factor."""
        if self.rows is None:
            return self.whole[:-1, :-1], None
        rows = self.rows[:-1]
        return (rows @ rows.T, None) if dense else (None, rows)
