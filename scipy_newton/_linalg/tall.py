"""A matrix with many rows, used where it lies: only a block of it is ever converted or scaled."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._linalg.matrices import DENSE_LIMIT, symmetric_operator

# A block of this many entries stays in the cache between being scaled and being multiplied.
_BLOCK_ENTRIES = 65_536


def upper_factor(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Tall:
    """A dense array of any real type."""

    is_sparse = False

    def __init__(self, data: Any, shape: tuple[int, int] | None = None) -> None:
        self._data = data
        self.rows, self.columns = map(int, shape or data.shape)

    def _block(self, rows: slice) -> Array:
        return np.asarray(self._data[rows], dtype=float)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Each range of rows, with its entries as dense floats that must not be changed."""
        count = max(_BLOCK_ENTRIES // self.columns, self.columns)
        for first in range(0, self.rows, count):
            rows = slice(first, first + count)
            yield rows, self._block(rows)

    def times(self, vectors: Array) -> Array:
        """Xv, for a vector or each column."""
        return np.concatenate([block @ vectors for _, block in self.blocks()])

    def transposed_times(self, vector: Array) -> Array:
        """Xᵀv."""
        return sum((vector[rows] @ block for rows, block in self.blocks()), np.zeros(self.columns))

    def column_squares(self, weights: Array) -> Array:
        """The diagonal of XᵀWX."""
        return sum((weights[at] @ block**2 for at, block in self.blocks()), np.zeros(self.columns))

    def gram(self, weights: Array, diagonal: Array) -> Any:
        """XᵀWX + diag(`diagonal`): sparse if X is, and an operator if it is too large to form."""
        if self.columns <= DENSE_LIMIT or self._gram_entries() <= DENSE_LIMIT**2:
            return self._gram(weights, diagonal)
        return symmetric_operator(
            self.columns,
            lambda vector: self.transposed_times(weights * self.times(vector)) + diagonal * vector,
        )

    def _gram_entries(self) -> float:
        return float(self.columns) ** 2

    def _gram(self, weights: Array, diagonal: Array) -> Any:
        total = np.diag(diagonal)
        signed = weights.min() < 0
        for rows, block in self.blocks():
            if signed:
                total += block.T @ (block * weights[rows, None])
            else:  # a matrix times its own transpose takes half the work
                scaled = block * np.sqrt(weights[rows, None])
                total += scaled.T @ scaled
        return total

    def dense_gram(self, weights: Array, diagonal: Array) -> Array:
        """The same as an array."""
        gram = self._gram(weights, diagonal)
        return np.asarray(gram.toarray() if self.is_sparse else gram)

    def triangle(self, weights: Array, diagonal: Array) -> Array:
        """R with RᵀR = XᵀWX + diag(`diagonal`), by QR, which keeps the digits that XᵀWX loses."""
        triangle, roots = np.diag(np.sqrt(diagonal)), np.sqrt(weights)
        for rows, block in self.blocks():
            triangle = upper_factor(np.vstack([triangle, block * roots[rows, None]]))
        return triangle

    def first_not_finite(self) -> tuple[int, int] | None:
        """The row and column of the first NaN or infinity."""
        for rows, block in self.blocks():
            if not np.isfinite(block).all():
                row, column = np.argwhere(~np.isfinite(block))[0]
                return rows.start + int(row), int(column)
        return None


class TallColumns(Tall):
    """Separate columns, each of its own type, as a data frame holds them."""

    def __init__(self, columns: list[NDArray[Any]]) -> None:
        super().__init__(columns, (len(columns[0]), len(columns)))

    def _block(self, rows: slice) -> Array:
        return np.array([column[rows] for column in self._data], dtype=float).T


class TallSparse(Tall):
    """A scipy sparse matrix."""

    is_sparse = True

    def __init__(self, data: Any) -> None:
        super().__init__(sparse.csr_matrix(data, dtype=float))

    def _block(self, rows: slice) -> Array:
        return np.asarray(self._data[rows].toarray())

    def times(self, vectors: Array) -> Array:
        return np.asarray(self._data @ vectors)

    def transposed_times(self, vector: Array) -> Array:
        return np.asarray(self._data.T @ vector)

    def column_squares(self, weights: Array) -> Array:
        return np.asarray(self._data.power(2).T @ weights)

    def _gram_entries(self) -> float:
        """At most this many. A row with k entries makes k²."""
        counts = np.diff(self._data.indptr).astype(float)
        return float(counts @ counts)

    def _gram(self, weights: Array, diagonal: Array) -> Any:
        weighted = sparse.diags(weights) @ self._data
        return sparse.csr_matrix(self._data.T @ weighted + sparse.diags(diagonal))

    def first_not_finite(self) -> tuple[int, int] | None:
        broken = np.flatnonzero(~np.isfinite(self._data.data))
        if not broken.size:
            return None
        row = np.searchsorted(self._data.indptr, broken[0], side="right") - 1
        return int(row), int(self._data.indices[broken[0]])
