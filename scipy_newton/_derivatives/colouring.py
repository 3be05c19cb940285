"""Groups of columns that share no row, so that one difference measures a whole group."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._levels import SIGNIFICANT
from scipy_newton._linalg.matrices import Matrix, entry_rows, with_entries

# A pattern on at most this many diagonals is tried with colours that simply repeat.
_FEW_DIAGONALS = 200


class Colouring:
    """For a Jacobian with this pattern, or a dense one with this many columns."""

    def __init__(self, pattern: Matrix | int) -> None:
        self.pattern = None if isinstance(pattern, int) else pattern
        self.colours = np.arange(pattern) if isinstance(pattern, int) else self._colour(pattern)
        self.count = int(self.colours.max(initial=-1)) + 1

    def _colour(self, pattern: Matrix) -> NDArray[Any]:
        return _colours(pattern)

    def steps(self, lengths: Array) -> Array:
        """One row for each colour, which moves each of its variables by that one's length."""
        steps = np.zeros((self.count, lengths.size))
        steps[self.colours, np.arange(lengths.size)] = lengths
        return steps

    def quotients(self, changes: Array, lengths: Array) -> Matrix:
        """The Jacobian, from the change that each of those steps made."""
        if self.pattern is None:
            return changes.T / lengths
        columns = self.pattern.indices
        entries = changes[self.colours[columns], entry_rows(self.pattern)] / lengths[columns]
        return with_entries(self.pattern, entries)


class SymmetricColouring(Colouring):
    """For a Hessian. A dense row costs one colour, where in a Jacobian it would cost them all."""

    def _colour(self, pattern: Matrix) -> NDArray[Any]:
        counts = np.diff(pattern.indptr)
        # A row that is far fuller than the average is read from its column instead.
        self._dense = counts > SIGNIFICANT * counts.mean()
        if not self._dense.any():
            return _colours(pattern)
        rest, colours = ~self._dense, np.zeros(counts.size, dtype=int)
        colours[rest] = _colours(pattern[rest][:, rest])
        colours[self._dense] = colours.max() + 1 + np.arange(self._dense.sum())
        return colours

    def quotients(self, changes: Array, lengths: Array) -> Matrix:
        """Each entry is the mean of its two measurements, or its only one."""
        assert self.pattern is not None
        rows, columns = entry_rows(self.pattern), self.pattern.indices
        direct = changes[self.colours[columns], rows] / lengths[columns]
        mirrored = changes[self.colours[rows], columns] / lengths[rows]
        entries = (direct + mirrored) / 2
        if self._dense.any():
            in_row, in_column = self._dense[rows], self._dense[columns]
            entries = np.where(in_row == in_column, entries, np.where(in_row, mirrored, direct))
        return with_entries(self.pattern, entries)


def as_pattern(matrix: Any) -> Matrix:
    """A CSR matrix with a 1 wherever this one is not zero."""
    pattern = sparse.csr_matrix(sparse.csr_matrix(matrix) != 0, dtype=float)
    pattern.sort_indices()
    return pattern


def greedy_colours(pattern: Mask) -> NDArray[Any]:
    """The first colour for each column that no column of that colour shares a row with."""
    covered = np.zeros(pattern.shape, dtype=bool)  # for each colour, the rows that it has
    colours = np.zeros(len(pattern), dtype=int)
    for index, rows in enumerate(pattern):
        colours[index] = covered[: index + 1, rows].any(axis=1).argmin()
        covered[colours[index]] |= rows
    return colours


def _colours(pattern: Matrix) -> NDArray[Any]:
    rows, size = pattern.shape
    present = np.zeros(rows + size, dtype=bool)
    present[pattern.indices - entry_rows(pattern) + rows] = True
    offsets, fullest = np.flatnonzero(present), int(np.diff(pattern.indptr).max(initial=1))
    if offsets.size <= _FEW_DIAGONALS:
        for period in range(max(offsets.size, 1), 2 * fullest + 2):
            if np.unique(offsets % period).size == offsets.size:
                return np.arange(size) % period
    return _independent_sets(pattern)


def _independent_sets(pattern: Matrix) -> NDArray[Any]:
    """Fill one colour at a time with the columns that outrank every rival in their rows (Luby)."""
    height, size = pattern.shape
    ranks = np.random.default_rng(0).permutation(size)
    colours, colour = np.full(size, -1), 0
    all_rows, all_columns = entry_rows(pattern), pattern.indices
    while (candidates := colours < 0).any():
        left = candidates[all_columns]
        rows, columns = all_rows, all_columns = all_rows[left], all_columns[left]
        while candidates.any():
            highest, taken = np.full(height, -1), np.zeros(height, dtype=bool)
            starts = np.flatnonzero(np.diff(rows, prepend=-1))
            if rows.size:
                highest[rows[starts]] = np.maximum.reduceat(ranks[columns], starts)
            winners = candidates.copy()
            winners[columns[highest[rows] > ranks[columns]]] = False
            colours[winners], candidates[winners] = colour, False
            taken[rows[winners[columns]]] = True
            candidates[columns[taken[rows]]] = False
            rows, columns = rows[candidates[columns]], columns[candidates[columns]]
        colour += 1
    return colours
