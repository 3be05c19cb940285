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
from scipy_newton._linalg.gram import normal_inverse
from scipy_newton._linalg.matrices import is_finite
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    column_blocks,
    sparse_normal_inverse,
)

# The error of each column, for a result that does not say. Differences leave about 1e-10.
_ASSUMED_ERROR = 1e-8


def jacobian_inverse(jacobian: Any, free: Mask, errors: Array | None = None) -> Inverse | Products:
    """Over the `free` columns of an array, a sparse matrix or an operator.

    `errors` is the result's `jac_error`.
    """
    if hasattr(jacobian, "matmat"):
        blocks = column_blocks(jacobian.matmat, free.size)
        jacobian = sparse.hstack([sparse.csc_matrix(block) for _, block in blocks])
    if not free.any():
        return Inverse(np.zeros((0, 0)), free[:0], 0).expanded(free)
    is_sparse = sparse.issparse(jacobian)
    jacobian = (sparse.csc_matrix(jacobian) if is_sparse else np.asarray(jacobian))[:, free]
    errors = (np.full(free.size, _ASSUMED_ERROR) if errors is None else errors)[..., free]
    if not is_finite(jacobian):
        raise NoErrors("The Jacobian at the answer is not finite.")
    rows, size = jacobian.shape
    if size <= DECOMPOSED_LIMIT or (size <= rows and not is_sparse):
        return normal_inverse(jacobian, errors).expanded(free)
    solve = sparse_normal_inverse(jacobian, errors) if size <= rows else None
    if solve is None:
        raise too_large_to_name()

    def times(block: Array) -> Array:
        product = np.zeros(block.shape)
        product[free] = solve(block[free])
        return product

    return Products(times, np.zeros(free.size, dtype=bool), size)
