"""The secant update that carries a Hessian from one point to the next."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._linalg.dense import has_cholesky, length

# SR1 is skipped when its denominator is this small beside its factors (Nocedal and Wright, 6.26).
_SKIP_BELOW = 1e-8


def secant_update(hessian: Array, step: Array, change: Array, scale: Array) -> Array:
    """An updated Hessian, for which `hessian @ step` is the gradient's `change`.

    BFGS serves while all the curvature seen is positive, since SR1 would then make up negative
    curvature of its own. Otherwise SR1 does, which can keep what is real.
    """
    image = hessian @ step
    expected, seen = float(image @ step), float(change @ step)
    if expected > 0 and seen > 0 and has_cholesky(hessian):
        updated = hessian - (image / expected)[:, None] * image + (change / seen)[:, None] * change
    else:
        miss = change - image
        denominator = miss @ step
        if not abs(denominator) > _SKIP_BELOW * length(miss / scale) * length(step * scale):
            return hessian
        updated = hessian + (miss / denominator)[:, None] * miss
    return updated if np.isfinite(updated).all() else hessian
