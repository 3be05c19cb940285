"""Second-order corrections, which bend a step along a curved valley."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._levels import MINUTE
from scipy_newton._linalg.dense import length

# A probe or a leap is corrected back to the floor at most this often.
VALLEY_CORRECTIONS = 4


def transverse_step(model: QuadraticModel, step: Array, gradient: Array) -> Array:
    """The Newton step from the end of `step`, where f has this gradient, at right angles to it."""
    free, factor = model.free, model.free.factor
    slopes, along = free.reduced(np.array([gradient, step])) @ factor.eigenvectors
    slopes, curvatures = _across(slopes, along), np.abs(factor.eigenvalues)
    if not (size := length(slopes)) > 0:
        return np.zeros(step.size)
    # A slight damping keeps the correction finite where the curvature is zero.
    inverse = 1 / (curvatures + MINUTE * curvatures @ (slopes / size) ** 2)
    along = along / length(along)
    slopes = slopes - along * (along @ (inverse * slopes)) / (along @ (inverse * along))
    return model.box.clip(step - free.expanded(factor.eigenvectors @ (inverse * slopes))) - step


def _across(vector: Array, direction: Array) -> Array:
    unit = direction / length(direction)
    return vector - unit * float(unit @ vector)
