"""The diagonal scaling D that removes the variables' units from a Hessian."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._levels import CLEAR, MOST, SINGLE_PRECISION
from scipy_newton._linalg.dense import all_of, balanced, cholesky

# Dᵢ ≥ this · |gᵢ| / √(objective scale), which matters only where there is next to no curvature.
GRADIENT_WEIGHT = 0.1
# Where f is not convex, a curvature may be near zero by accident. Dᵢ·|xᵢ| is then raised to this
# share of its median over the variables.
_LEAST_SHARE = 0.3


def curvature_scale(base: DifferencingPoint, hessian: Array, previous: Array | None) -> Array:
    """√|diag H|, with the gradient standing in for a variable that has no curvature."""
    root = math.sqrt(base.objective_scale)
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale = np.maximum(scale, GRADIENT_WEIGHT * np.abs(base.gradient) / root)
    if cholesky(hessian) is not None:  # no entry can then exceed 1
        return lagging(scale, previous)
    scale = lagging(_evened(scale, base.size), previous)
    if all_of(scale):
        return balanced(hessian, scale, scale)
    return balanced(hessian, scale, root / np.where(hessian.any(axis=0), base.size, base.reach))


def _evened(scale: Array, size: Array) -> Array:
    """The scale, raised for each variable that could move much further than a typical one."""
    ranked, half = np.sort(scale * size), scale.size // 2
    typical = math.sqrt(ranked[half]) * math.sqrt(ranked[-1 - half])
    # A variable's size can mislead, so it raises Dᵢ at most a hundredfold.
    return (_LEAST_SHARE * typical / size).clip(scale, CLEAR * scale)


def lagging(scale: Array, previous: Array | None) -> Array:
    """The scale, raised where it has fallen too fast since the last point."""
    if previous is None:
        return scale
    # Dᵢ falls slowly, so that a curvature which passes through zero does not free its variable to
    # take a huge step. Even so, Dᵢ ≤ 10⁶·√|Hᵢᵢ|.
    least = MOST * previous
    lagged: Array = np.minimum(np.maximum(least, scale), scale / SINGLE_PRECISION)
    return lagged if all_of(scale) else np.where(scale > 0, lagged, least)
