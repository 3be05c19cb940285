"""The first-order errors of a function of the parameters."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.variables import typical_size
from scipy_newton._inference.estimate import Uncertainty
from scipy_newton._inference.slopes import ParameterFunction
from scipy_newton._levels import MINUTE, SINGLE_PRECISION
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._linalg.variances import Inverse, Products


def propagated(
    function: ParameterFunction, uncertainty: Uncertainty
) -> tuple[Array, tuple[Array, Array]]:
    """The outputs' variances, and two tall matrices A and B for which ABᵀ is their covariance."""
    inverse, scales = uncertainty.inverse, uncertainty.scales()
    sizes = np.maximum(scales, typical_size(function.x))
    if isinstance(inverse, Products):
        left, clear = function.along_axes(np.where(inverse.undetermined, sizes, scales))
        right = uncertainty.factor * inverse.times(left.T).T
        undetermined = clear[:, inverse.undetermined].any(axis=1)
    else:
        # Along the axes, the terms of a badly conditioned fit would cancel to rounding error.
        left = right = function.along(inverse.square_root() * np.sqrt(uncertainty.factor))[0]
        undetermined = _undetermined(function, inverse, sizes)
    variances = np.einsum("ij,ij->i", left, right).clip(0.0)
    return np.where(undetermined, np.inf, variances), (left, right)


def _undetermined(function: ParameterFunction, inverse: Inverse, sizes: Array) -> Mask:
    """Which outputs change along a flat direction: their slopes in its variables do not cancel."""
    flagged = inverse.undetermined
    if not flagged.any():
        return np.zeros(function.values.size, dtype=bool)
    # Each direction is measured in `sizes`, and holds only the variables that are flagged.
    units = (flagged / sizes)[:, None]
    null = np.zeros((flagged.size, 0)) if inverse.null is None else inverse.null * units
    null = null[:, null.any(axis=0)]
    null[flagged] = np.linalg.qr(null[flagged])[0]
    error = max(float(np.max(inverse.null_error * flagged)), SINGLE_PRECISION)
    # Variables that run off to infinity may have kept some curvature. Their flat direction is
    # then the one that dominates their covariances, and they leave a slope that is only small.
    if (rest := flagged & (row_lengths(null) < SINGLE_PRECISION)).any():
        columns = inverse.matrix[:, rest] * units
        columns += np.eye(flagged.size)[:, rest] * ~columns.any(axis=0)
        null, error = np.hstack([null, columns / np.abs(columns).max(axis=0)]), max(error, MINUTE)
    slopes, clear = function.along(sizes[:, None] * null)
    terms = np.abs(function.along(np.diag(sizes)[:, flagged])[0]) @ np.abs(null[flagged])
    return row_lengths(np.where(clear, slopes, 0.0)) > error * row_lengths(terms)
