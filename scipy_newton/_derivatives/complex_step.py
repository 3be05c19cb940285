"""Derivatives by the complex step, which are exact to rounding for an analytic function."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Batch

# No subtraction is made, so the step can be far below any scale on which f curvatures.
_RELATIVE_STEP = 1e-30


def complex_step(evaluate: Batch, x: Array, size: Array) -> Array:
    """The derivative of the function along each axis, one in each row."""
    steps = _RELATIVE_STEP * size
    derivatives: Array = (evaluate(x + 1j * np.diag(steps)).imag.T / steps).T
    return derivatives
