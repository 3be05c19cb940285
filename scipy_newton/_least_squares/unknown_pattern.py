"""The Jacobian of many equations whose pattern was not given: guess one, or use products."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import EPSILON, TINY, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.columns import Columns
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import Matrix


def misfits(residuals: Batch, base: DifferencingPoint, centre: Array, columns: Columns) -> Array:
    """How badly each row predicts a step in all the variables, beside the size of its terms."""
    step = base.box.turned_inward(base.x, columns.steps * generic_weights(base.x.size, 1))
    step = (base.x + step) - base.x
    miss = np.abs(residuals((base.x + step)[None])[0] - centre - columns.matrix @ step)
    sizes = abs(columns.matrix) @ np.abs(step)
    return np.asarray(np.nan_to_num(miss / (sizes + sizes.mean() / 100 + TINY)))


def differenced_operator(residuals: Batch, base: DifferencingPoint, centre: Array) -> Matrix:
    """The Jacobian as an operator, each product of which takes one call."""
    reach = np.sqrt(EPSILON) * length(np.maximum(base.size, 0.1 * float(np.median(base.size))))

    def product(vector: Array) -> Array:
        vector = np.ravel(vector).astype(float)
        if not vector.any():
            return np.zeros(centre.size)
        multiple = reach / length(vector)
        return np.asarray((residuals((base.x + multiple * vector)[None])[0] - centre) / multiple)

    return LinearOperator((centre.size, base.x.size), matvec=product, dtype=float)
