"""(JᵀJ)⁻¹ for a least-squares fit, over the parameters that are free."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import NoErrors, too_large_to_name
from scipy_newton._linalg.jacobian_inverse import gram_inverse
from scipy_newton._linalg.matrices import is_finite
from scipy_newton._linalg.variances import Inverse, Products, column_blocks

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
    jacobian = (sparse.csc_matrix if sparse.issparse(jacobian) else np.asarray)(jacobian)[:, free]
    errors = (np.full(free.size, _ASSUMED_ERROR) if errors is None else errors)[..., free]
    if not is_finite(jacobian):
        raise NoErrors("The Jacobian at the answer is not finite.")
    if (inverse := gram_inverse(jacobian, errors)) is None:
        raise too_large_to_name()
    return inverse.expanded(free)
