"""Derivatives by the complex step, which are exact to rounding for an analytic function."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch
from scipy_newton._core.levels import COMPLEX_STEP
from scipy_newton._derivatives.batches import batches


def complex_step(evaluate: Batch, x: Array, size: Array) -> Array:
    """The derivative of the function along each axis, one in each row."""
    steps = COMPLEX_STEP * size
    derivatives: Array = (evaluate(x + 1j * np.diag(steps)).imag.T / steps).T
    return derivatives


def complex_slopes(evaluate: Batch, points: Array, sizes: Array, outputs: int) -> Array:
    """The complex step at many points at once, indexed by point, axis and output."""
    size = points.shape[1]
    derivatives = np.empty((len(points), size, outputs))
    for batch in batches(len(points) if size else 0, 2 * size * (size + outputs)):
        # One step, in units of `sizes`, is taken along each axis from every point of the batch.
        along = partial(_from_each, evaluate, points[batch], sizes[batch])
        scaled = complex_step(along, np.zeros(size), np.ones(size)).reshape(size, -1, outputs)
        derivatives[batch] = scaled.transpose(1, 0, 2) / sizes[batch, :, None]
    return derivatives


def _from_each(evaluate: Batch, points: Array, sizes: Array, steps: NDArray[Any]) -> NDArray[Any]:
    moved = points + steps[:, None, :] * sizes
    return evaluate(moved.reshape(-1, points.shape[1])).reshape(len(steps), -1)
