"""Guesses a matrix's pattern from a few of its columns: some diagonals, and some dense rows.

That covers bands, grids and arrowheads. A guess is always checked before it is trusted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import Matrix

# A start often hides entries, so columns are sampled this fraction of x away from it.
_DISPLACEMENT = 1e-2
# The step that samples a column, as a fraction of x. Only zeros matter, so it can be long.
_STEP = 1e-4
_FIRST_PLACES = (0.618, 0.236, 0.854, 0.382)  # as fractions of n, on no grid's edge by design
_MOST_DIAGONALS, _MOST_DENSE = 100, 10
# An entry this far below its column's largest may be the rounding of a sum over all variables.
_FAINT = 1e-7
# A product along a generic direction must match to this fraction of the terms in each row, after
# at most this many guesses.
AGREEMENT, WIDENINGS = 1e-2, 6


def sampling_point(base: DifferencingPoint) -> Array:
    """A point in the box near x, at which no entry of a matrix is likely to vanish by accident."""
    shift = _DISPLACEMENT * base.size * generic_weights(base.x.size)
    x: Array = base.x + base.box.turned_inward(base.x, shift) / 2
    return x


def column_sampler(function: Batch, base: DifferencingPoint) -> Callable[[int], Array]:
    """Gives, for one call each, the columns of a function's Jacobian, each to within a factor."""
    x = sampling_point(base)
    x = x if np.isfinite(function(x[None])).all() else base.x
    # A lone small x is taken for an accident.
    sizes = np.maximum(base.size, 0.1 * float(np.median(base.size)))
    centre, steps = function(x[None])[0], base.box.turned_inward(x, _STEP * sizes)

    def column(index: int) -> Array:
        moved = x.copy()
        moved[index] += steps[index]
        return np.asarray(np.nan_to_num(function(moved[None])[0] - centre, nan=1.0))

    return column


class PatternGuess:
    """`column` measures one column of a square matrix."""

    def __init__(self, column: Callable[[int], Array], size: int, symmetric: bool) -> None:
        self._column, self._size, self._symmetric = column, size, symmetric
        self._entries: dict[int, NDArray[Any]] = {}

    def first(self) -> Matrix | None:
        """The pattern that a few scattered columns suggest; None if they are dense."""
        for place in _FIRST_PLACES:
            if not self._look(int(place * self._size)):
                return None
        return self._pattern()

    def widened(self, misfits: Array) -> Matrix | None:
        """The same, having also looked where a check missed worst; None if that cannot help."""
        before = len(self._entries)
        wrong = np.flatnonzero(misfits > misfits.max() / 100)
        picks = np.abs(generic_weights(2, before)) * 2 - 1
        for index in {int(np.argmax(misfits)), *wrong[(picks * wrong.size).astype(int)].tolist()}:
            if not self._look(index, maybe_dense=self._symmetric):
                return None
        return self._pattern() if len(self._entries) > before else None

    def _look(self, index: int, maybe_dense: bool = False) -> bool:
        if index not in self._entries:
            sizes = np.abs(self._column(index))
            rows = np.flatnonzero(sizes)
            if rows.size > _MOST_DIAGONALS:
                rows = np.flatnonzero(sizes > _FAINT * sizes.max())
            self._entries[index] = rows
        return maybe_dense or self._entries[index].size <= _MOST_DIAGONALS

    def _pattern(self) -> Matrix | None:
        size = self._size
        thin = {at: rows for at, rows in self._entries.items() if rows.size <= _MOST_DIAGONALS}
        rows, counts = np.unique(np.concatenate([*thin.values()]), return_counts=True)
        full = np.union1d(rows[counts >= len(_FIRST_PLACES)], [*self._entries.keys() - thin.keys()])
        found = [np.setdiff1d(rows, full) - at for at, rows in thin.items()]
        offsets = np.unique(np.concatenate([[0], *found])).astype(int)
        offsets = np.union1d(offsets, -offsets)
        if offsets.size > _MOST_DIAGONALS or full.size > _MOST_DENSE * self._symmetric:
            return None
        pattern = sparse.diags(np.ones(offsets.size), offsets, (size, size), format="csr")
        if full.size:
            marks = np.zeros((size, 1))
            marks[full.astype(int)] = 1
            lines = sparse.csr_matrix(marks) @ sparse.csr_matrix(np.ones((1, size)))
            pattern = pattern + lines + lines.T
        return sparse.csr_matrix(pattern).sorted_indices()
