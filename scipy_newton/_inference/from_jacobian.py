"""(JᵀJ)⁻¹ for a least-squares fit, without forming JᵀJ."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import (
    NoErrors,
    Products,
    too_large_to_name,
)
from scipy_newton._linalg.tall import Tall, TallSparse
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    Spectrum,
    column_blocks,
    sparse_normal_inverse,
)

# Singular values below this fraction could be the error of a differenced Jacobian, near 1e-10.
_JACOBIAN_PRECISION = 1e-8


def jacobian_inverse(jacobian: Any, free: Mask) -> Inverse | Products:
    """Over the `free` columns of an array, a sparse matrix or an operator."""
    if hasattr(jacobian, "matmat"):
        blocks = column_blocks(jacobian.matmat, free.size)
        jacobian = sparse.hstack([sparse.csc_matrix(block) for _, block in blocks])
    if not free.any():
        return Inverse(np.zeros((0, 0)), free[:0], 0).expanded(free)
    is_sparse = sparse.issparse(jacobian)
    jacobian = (sparse.csc_matrix(jacobian) if is_sparse else np.asarray(jacobian))[:, free]
    tall = TallSparse(jacobian) if is_sparse else Tall(jacobian)
    if tall.first_not_finite() is not None:
        raise NoErrors("The Jacobian at the answer is not finite.")
    if is_sparse and tall.columns > DECOMPOSED_LIMIT:
        return _sparse_jacobian_inverse(jacobian, free)
    root = tall.triangle(np.ones(tall.rows), np.zeros(tall.columns))
    return Spectrum.of_root(root).inverse(_JACOBIAN_PRECISION).expanded(free)


def _sparse_jacobian_inverse(jacobian: Any, free: Mask) -> Products:
    solve = sparse_normal_inverse(jacobian, _JACOBIAN_PRECISION)
    if solve is None:
        raise too_large_to_name()

    def times(block: Array) -> Array:
        product = np.zeros(block.shape)
        product[free] = solve(block[free])
        return product

    return Products(times, np.zeros(free.size, dtype=bool), int(free.sum()))
