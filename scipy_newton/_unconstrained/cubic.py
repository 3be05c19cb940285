"""The exact minimum of a quadratic model with a cubic penalty."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import length

_TOLERANCE = 1e-9
_MOST_ITERATIONS = 100


def cubic_step(model: QuadraticModel, radius: float) -> Array:
    """The global minimiser of gᵀs + ½sᵀHs + ‖s‖³/(3·radius).

    It solves (H + λI)s = -g with H + λI positive semidefinite and λ = ‖s‖/radius.
    """
    factor = model.factor
    # In units of the radius, the step's length is λ itself.
    slopes = factor.components(model.gradient, model.gradient_noise) / radius
    least = max(-float(factor.eigenvalues[0]), 0.0)
    gaps = factor.eigenvalues + least
    # No entry may exceed λ, which puts this shift at or below the one sought.
    root = np.sqrt((gaps - least) ** 2 + 4 * np.abs(slopes))
    bounds = 2 * (np.abs(slopes) - gaps * least) / (gaps + least + root)
    shift = max(float(bounds.max()), EPSILON * least, TINY)
    for _ in range(_MOST_ITERATIONS):
        step = -slopes / (gaps + shift)
        size, wanted = length(step), least + shift
        if size <= wanted * (1 + _TOLERANCE):
            break
        # Newton's method on 1/‖s‖ - 1/λ, which is concave in the shift, so it cannot overshoot.
        rate = float((step / size) @ (step / size / (gaps + shift)))
        shift += (size / wanted - 1) / (rate + size / wanted / wanted)
    if size < least:  # the hard case: the gradient has nothing along the lowest eigenvector
        step[0] = math.copysign(math.sqrt(step[0] ** 2 + least**2 - size**2), step[0])
    turned: Array = factor.eigenvectors @ step
    return radius * turned
