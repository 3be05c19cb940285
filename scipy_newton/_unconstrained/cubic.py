"""Adaptive cubic regularisation, after Cartis, Gould and Toint."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._levels import GOOD, HARMLESS, POOR, SIGNIFICANT
from scipy_newton._linalg.ball import MOST_ITERATIONS
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.trust_region import TrustRegion

_RELAXATION, _STIFFENING = 5.0, 4.0


def cubic_step(model: QuadraticModel, radius: float) -> Array:
    """The global minimiser of gᵀs + ½sᵀHs + ‖s‖³/(3·radius).

    It solves (H + λI)s = -g with H + λI positive semidefinite and λ = ‖s‖/radius.
    """
    factor = model.free.factor
    # In units of the radius, the step's length is λ itself.
    slopes = factor.components(model.gradient, model.gradient_noise) / radius
    least = max(-float(factor.eigenvalues[0]), 0.0)
    gaps = factor.eigenvalues + least
    # No entry may exceed λ, which puts this shift at or below the one sought.
    root = np.sqrt((gaps - least) ** 2 + 4 * np.abs(slopes))
    bounds = 2 * (np.abs(slopes) - gaps * least) / (gaps + least + root)
    shift = max(float(bounds.max()), EPSILON * least, TINY)
    for _ in range(MOST_ITERATIONS):
        step = -slopes / (gaps + shift)
        size, wanted = length(step), least + shift
        if size <= wanted * (1 + HARMLESS):
            break
        # Newton's method on 1/‖s‖ - 1/λ, which is concave in the shift, so it cannot overshoot.
        rate = float((step / size) @ (step / size / (gaps + shift)))
        shift += (size / wanted - 1) / (rate + size / wanted / wanted)
    if size < least:  # the hard case: the gradient has nothing along the lowest eigenvector
        step[0] = math.copysign(math.sqrt(step[0] ** 2 + least**2 - size**2), step[0])
    turned: Array = factor.eigenvectors @ step
    return radius * turned


class CubicRegularisation(TrustRegion):
    """The loop of a trust region, whose `radius` is 1/σ for the penalty σ‖s‖³/3."""

    def _first_radius(self, point: Iterate, model: QuadraticModel) -> float:
        return SIGNIFICANT * super()._first_radius(point, model)

    def _resized(self, size: float, ratio: float) -> float:
        if ratio > GOOD:
            # Past this the penalty is lost in rounding, and would take long to come back.
            return min(self.radius * _RELAXATION, max(1e16 * size, self.radius))
        return self.radius / 2 if ratio < POOR else self.radius

    def _shrunk(self, model: QuadraticModel, size: float, slope: float, actual: float) -> float:
        # A penalty that adds less than this to the model would hardly change the step.
        felt = size / max(-slope, model.noise) * size * size * _STIFFENING
        return min(self.radius / _STIFFENING, felt)
