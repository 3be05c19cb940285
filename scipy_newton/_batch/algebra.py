"""Linear algebra on many small matrices, each of which can fail alone.

Sums use the built-in `sum`, whose order, unlike numpy's, is the same for any size of batch.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array, Mask


def times(matrix: Array, vector: Array) -> Any:
    """Aᵀv, for each problem."""
    return sum(matrix * vector[:, None])


def diagonal(vector: Array) -> Any:
    """The diagonal matrix of each vector."""
    return np.where(np.eye(len(vector), dtype=bool)[..., None], vector, 0.0)


def inverse_factor(matrix: Array, shift: Array, free: Mask) -> tuple[Array, Array]:
    """W with WᵀW = (A + diag(shift))⁻¹ on the free variables and zero elsewhere, and the pivots.

    A negative pivot is replaced by its magnitude, as in a modified Cholesky factorisation. The
    rows of W are conjugate directions, and that of the first such pivot has negative curvature.
    """
    size, pivots = len(matrix), np.empty(shift.shape)
    work = np.concatenate([matrix, diagonal(np.ones(shift.shape))], axis=1)
    for index, row in enumerate(work):
        pivots[index], rest = row[index], slice(index + 1, index + 1 + size)
        row[rest] *= np.where(free[index], 1 / np.sqrt(np.abs(row[index]) + shift[index]), 0.0)
        work[index + 1 :, rest] -= row[index + 1 : size, None] * row[rest]
    return work[:, size:], pivots


def newton_step(factor: Array, gradient: Array) -> Any:
    """−WᵀWg."""
    return -times(factor, times(factor.swapaxes(0, 1), gradient))


def inverse(factor: Array) -> Any:
    """WᵀW."""
    return sum(row * row[:, None] for row in factor)
