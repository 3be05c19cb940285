"""(JᵀJ)⁻¹, by the quickest way that keeps its digits."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from scipy_newton._base import Array
from scipy_newton._levels import HARMLESS
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.gram import column_errors, normal_inverse
from scipy_newton._linalg.matrices import column_lengths, gram, is_operator, scaled
from scipy_newton._linalg.variances import DECOMPOSED_LIMIT, Inverse, Products, Spectrum

# JᵀJ may be formed if J's least singular value > max(this, J's error / √this), with its columns
# scaled to length 1. Its inverse then keeps eight digits, and J clearly has full rank.
_WELL_CONDITIONED = 1e-4


def gram_inverse(jacobian: Any, errors: Array) -> Inverse | Products | None:
    """For an array or a sparse matrix. None if it is singular, and too large to decompose.

    `errors` are those of J with its columns scaled to length 1.
    """
    rows, size = jacobian.shape
    if size > max(rows, DECOMPOSED_LIMIT):
        return None
    if not sparse.issparse(jacobian):
        return normal_inverse(jacobian, errors)
    jacobian, error = sparse.csr_matrix(jacobian), float(column_errors(errors).max())
    lengths = column_lengths(jacobian)[:, None]
    unit = scaled(jacobian, columns=1 / np.where(lengths > 0, lengths, 1.0).ravel())
    normal, undetermined = gram(unit), np.zeros(size, dtype=bool)
    least = max(_WELL_CONDITIONED, error / _WELL_CONDITIONED**0.5)
    solve = None if is_operator(normal) else _solver(normal, size, least)
    if size <= DECOMPOSED_LIMIT:
        if solve is None:
            return normal_inverse(jacobian, errors)
        matrix = symmetrised(solve(np.eye(size)) / lengths / lengths.T)
        return Inverse(
            matrix, undetermined, size, lambda: Spectrum.of_curvature(normal.toarray()).condition
        )
    if solve is None:
        # The augmented matrix is best conditioned with a shift near J's least singular value
        # (Björck), which lies between `least` and 1.
        shift = math.sqrt(least := max(error, HARMLESS))
        blocks = [[shift * sparse.identity(rows), unit], [unit.T, None]]
        solve = _solver(-shift * sparse.bmat(blocks), size, least)
    return solve and Products(lambda block: solve(block / lengths) / lengths, undetermined, size)


def _solver(matrix: Any, size: int, least: float) -> Callable[[Array], Array] | None:
    """Products with the last `size` rows and columns of the inverse, if their norm < `least`⁻²."""
    try:
        factor = splu(matrix.tocsc())
    except RuntimeError:
        return None
    padding = matrix.shape[0] - size

    def solve(block: Array) -> Array:
        if not padding:
            return np.asarray(factor.solve(block))
        # A whole block with a row for each residual might not fit in memory.
        return np.array([factor.solve(np.pad(row, (padding, 0)))[padding:] for row in block.T]).T

    probe = solve(np.random.default_rng(0).standard_normal((size, 1)))
    # One step of inverse iteration is enough to find a gap as wide as a lost rank leaves.
    return solve if np.linalg.norm(solve(probe)) * least**2 < np.linalg.norm(probe) else None
