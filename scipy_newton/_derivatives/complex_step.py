"""Derivatives by the complex step, which are exact to rounding for an analytic function."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Batch
from scipy_newton._derivatives.batches import batches
from scipy_newton._levels import AS_ZERO, COMPLEX_STEP


def complex_slopes(evaluate: Batch, points: Array, outputs: int) -> Array:
    """The complex step at many points at once, indexed by point, axis and output."""
    # The step has to stay far below a variable that tends to zero, or truncation swamps its slope.
    size, steps = (
        points.shape[1],
        np.clip(COMPLEX_STEP * (np.abs(points) + (points == 0)), AS_ZERO**2, None),
    )
    derivatives = np.empty((len(points), size, outputs))
    for batch in batches(len(points) if size else 0, 2 * size * (size + outputs)):
        moved = points[batch, None] + 1j * steps[batch, None] * np.eye(size)
        derivatives[batch] = evaluate(moved.reshape(-1, size)).imag.reshape(-1, size, outputs)
    return np.asarray(derivatives / steps[:, :, None])
