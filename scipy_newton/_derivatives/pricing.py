"""Finds out in a few calls whether quasi-Newton steps should go before the first Hessian.

They should if it is dense, and so expensive. Each function then gives a diagonal to start them
from, and otherwise None.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.mixed_differences import MixedDifferences
from scipy_newton._derivatives.row_stencil import RowStencil
from scipy_newton._levels import FLOOR, PRECISE, SECOND_STEP
from scipy_newton._linalg.dense import length

# A differenced Hessian that costs this many gradients waits for quasi-Newton steps.
EXPENSIVE_COST = 9
# The Hessian counts as sparse if one variable moves at most this share of the gradient's entries.
_SPARSE = 0.35


def guess_from_gradients(gradients: Batch, base: DifferencingPoint) -> Array | None:
    """Judges by one column of the Hessian."""
    count, step = base.x.size, np.zeros_like(base.x)
    middle = count // 2
    step[middle] = SECOND_STEP * base.size[middle]
    step = base.box.turned_inward(base.x, step)
    column = gradients((base.x + step)[None])[0] - base.gradient
    moved = np.abs(column) > 4 * EPSILON * np.abs(base.gradient)
    # It takes at least as many gradients as one column has entries.
    sparse = moved.sum() <= min(_SPARSE * count, 3 * EXPENSIVE_COST)
    if sparse or not (np.isfinite(column).all() and base.gradient.any()):
        return None
    shares = np.abs(column) / length(column) + np.abs(base.gradient) / length(base.gradient)
    # If the variables' derivatives differ greatly, so do their units, and quasi-Newton steps would
    # crawl. A few steep terms do that too, but then the variables' sizes are alike.
    sizes_differ = 2 * np.count_nonzero(base.x) < count or _spread(base.size) > math.sqrt(PRECISE)
    if sizes_differ and _spread(shares[shares > 0]) > PRECISE:
        return None
    curvature = abs(column[middle] / step[middle])
    return np.full(count, max(curvature, length(base.gradient / base.reach)))


def guess_from_values(
    rises: Batch, base: DifferencingPoint, stencil: RowStencil, weights: Array
) -> Array | None:
    """Judges the first row by a few pairs of variables that no band would hold."""
    if not MixedDifferences(rises, stencil).first_is_dense():
        return None
    second = np.abs(stencil.second @ weights) + FLOOR * stencil.noise[:, 0]
    # No variable's first step is longer than its reach.
    slopes = np.abs(stencil.first[:, 0] / stencil.lengths)
    return np.asarray(np.maximum(second / stencil.lengths / stencil.lengths, slopes / base.reach))


def _spread(magnitudes: Array) -> float:
    """The ratio of the last decile to the first."""
    low, high = np.quantile(magnitudes, [0.1, 0.9])
    return float(high / low)
