"""The variables that a method moves: the user's, less those that the bounds fix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.text import printable
from scipy_newton._levels import AS_ZERO, HARMLESS
from scipy_newton._linalg.box import Box

# Bounds closer than this fraction of the variable fix it: there is no room for a difference.
_ROUNDING = 8 * EPSILON


class Variables:
    """Maps between the user's x and the shorter one that the numerics see."""

    def __init__(self, start: Array, bounds: Box, labels: list[str] | None = None) -> None:
        self.bounds, self._labels = bounds, labels
        self.total = self.count = start.size
        self.indices = np.arange(start.size)
        self._template, self.box = start, bounds
        if bounds.bounded:
            self._template = bounds.clip(start)
            with np.errstate(all="ignore"):
                room = bounds.upper - bounds.lower > _ROUNDING * np.abs(self._template)
            if not room.all():
                self.indices = np.flatnonzero(room)
                self.count = self.indices.size
                self.box = Box(bounds.lower[room], bounds.upper[room])
        self.start = self._template[self.indices]
        self._given = Box(self.box.lower.copy(), self.box.upper.copy())

    def open_bounds(self, x: Array) -> None:
        """Move each bound that x is on a little inward, unless it has been moved already."""
        box, given = self.box, self._given
        # The gap is about that of scipy's fits.
        gap = HARMLESS * np.fmax(typical_size(self.start), np.abs(x))
        gap = np.minimum(gap, (given.upper - given.lower) / 4)
        box.lower[:] = np.where(x <= given.lower, given.lower + gap, box.lower)
        box.upper[:] = np.where(x >= given.upper, given.upper - gap, box.upper)
        self.bounds.lower[self.indices], self.bounds.upper[self.indices] = box.lower, box.upper

    def expand(self, x: NDArray[Any], fill: float | None = None) -> NDArray[Any]:
        """A new array of the user's length, for a point or for each row.

        Fixed variables get their values, or `fill`.
        """
        if self.count == self.total:
            return x.copy()
        full = np.empty((*x.shape[:-1], self.total), dtype=x.dtype)
        full[...] = self._template if fill is None else fill
        full[..., self.indices] = x
        return full

    def expand_matrix(self, matrix: Array, fill: float) -> Array:
        """A matrix of the user's size, with `fill` in the rows and columns of fixed variables."""
        full = np.full((self.total, self.total), fill)
        full[np.ix_(self.indices, self.indices)] = matrix
        return full

    def restrict(self, vector: NDArray[Any]) -> NDArray[Any]:
        """The entries of the variables that move, for a vector or for each row."""
        if self.count == self.total:
            return vector
        return vector[:, self.indices] if sparse.issparse(vector) else vector[..., self.indices]

    def restrict_matrix(self, matrix: Array) -> Array:
        """The rows and columns of the variables that move."""
        return matrix if self.count == self.total else matrix[self.indices][:, self.indices]

    def embedding(self) -> Any:
        """The sparse matrix that takes a step in the variables that move to one in them all."""
        return sparse.identity(self.total, format="csr")[:, self.indices]

    def name(self, index: int) -> str:
        """How the user would write one of the variables that move."""
        place = self.indices[index]
        return f"x[{place}]" if self._labels is None else f"x['{printable(self._labels[place])}']"


def typical_size(x: Array) -> Array:
    """Each variable's magnitude; a zero says nothing, and is taken as 1."""
    sizes: Array = np.abs(x, dtype=float)
    sizes[sizes < AS_ZERO] = 1.0
    return sizes
