"""Assembles sparse matrices whose entries keep their places from one iteration to the next."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._linalg.matrices import Matrix, with_entries


class Layout:
    """Where each of a list of entries goes in a square CSR matrix. Entries in one place are added.

    scipy's own sums and permutations work that out at every call, and take most of their time so.
    """

    def __init__(self, size: int, rows: NDArray[Any], columns: NDArray[Any]) -> None:
        keys, self._places = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self.pattern = sparse.csr_matrix((np.ones(keys.size), keys % size, starts), (size, size))
        self.pattern.sum_duplicates()  # there are none, which every copy now knows

    def entries(self, *pieces: Array) -> Array:
        """The stored entries, given the list's values in consecutive pieces."""
        return np.asarray(np.bincount(self._places, np.concatenate(pieces)), dtype=float)

    def matrix(self, *pieces: Array) -> Matrix:
        """The matrix that has them."""
        return with_entries(self.pattern, self.entries(*pieces))


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """Whether two CSR matrices store their entries in the same places."""
    return first.indices is second.indices or (
        np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
    )
