"""(JᵀJ)⁻¹ for a least-squares fit, over the parameters that are free."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import TOO_LARGE_TO_NAME, NoErrors
from scipy_newton._inference.from_hessian import flat_alone
from scipy_newton._levels import ROOT_EPSILON
from scipy_newton._linalg.jacobian_inverse import gram_inverse
from scipy_newton._linalg.matrices import dense, is_finite, is_operator
from scipy_newton._linalg.variances import Inverse, Products, column_blocks


def jacobian_inverse(
    jacobian: Any, free: Mask, flat: Mask, errors: Array | None
) -> Inverse | Products:
    """Over the `free` columns of an array, a sparse matrix or an operator.

    `flat` marks those in which the run found f flat, and `errors` is the result's `jac_error`.
    """
    if is_operator(jacobian):
        blocks = column_blocks(jacobian.matmat, free.size)
        jacobian = sparse.hstack([sparse.csc_matrix(block) for _, block in blocks])
    jacobian = (sparse.csc_matrix if sparse.issparse(jacobian) else np.asarray)(jacobian)
    errors = np.full(free.size, ROOT_EPSILON) if errors is None else errors
    inverse = _over_columns(jacobian, free, errors)
    # At the edge of a log scale, a variable's tiny column looks sound once it is scaled.
    if (hidden := flat & ~inverse.undetermined).any():
        columns = jacobian[:, hidden]
        run_off = np.flatnonzero(hidden)[flat_alone(dense(columns.T @ columns), hidden[hidden])]
        return _over_columns(jacobian, free & ~np.isin(np.arange(free.size), run_off), errors)
    return inverse


def _over_columns(jacobian: Any, free: Mask, errors: Array) -> Inverse | Products:
    if not free.any():
        return Inverse(np.zeros((0, 0)), free[:0], 0).expanded(free)
    if not is_finite(columns := jacobian[:, free]):
        raise NoErrors("The Jacobian at the answer is not finite.")
    if (inverse := gram_inverse(columns, errors[..., free])) is None:
        raise NoErrors(TOO_LARGE_TO_NAME)
    return inverse.expanded(free)
