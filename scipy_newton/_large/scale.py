"""The scale that removes the units from a sparse Hessian."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import SLOPE_WEIGHT, lagging, objective_scale
from scipy_newton._linalg.matrices import Matrix, row_maxima, with_entries


def sparse_scale(base: DifferencingPoint, hessian: Matrix, previous: Array | None) -> Array:
    """√|diag H|, raised where the slope or a neighbour's coupling would outweigh it."""
    assert base.gradient is not None
    root = math.sqrt(objective_scale(base))
    scale: Array = np.sqrt(np.abs(hessian.diagonal()))
    scale = np.maximum(scale, np.abs(base.gradient) * (SLOPE_WEIGHT / root))
    scale = lagging(scale, previous)
    if not scale.all():
        scale = np.where(scale > 0, scale, root / math.sqrt(scale.size) / base.size)
    largest = row_maxima(with_entries(hessian, np.abs(hessian.data) / scale[hessian.indices]))
    return np.sqrt(scale * np.maximum(largest, scale))
