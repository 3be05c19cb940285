"""The secant update that carries a Hessian from one point to the next."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._linalg.dense import length

# SR1 is skipped when its denominator is this small beside its factors (Nocedal and Wright, 6.26).
_SKIP_BELOW = 1e-8


def secant_update(hessian: Array, step: Array, change: Array, scale: Array) -> Array:
    """The symmetric rank-one update, after which `hessian @ step` is the gradient's `change`."""
    miss = change - hessian @ step
    denominator = miss @ step
    if not abs(denominator) > _SKIP_BELOW * length(miss / scale) * length(step * scale):
        return hessian
    updated = hessian + np.outer(miss / denominator, miss)
    return updated if np.isfinite(updated).all() else hessian
