"""Second-order corrections, which bend a step along a curved valley."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.levels import MINUTE
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.dense import length

# The correction may be this many Cauchy steps long, which reaches the floor of a valley in its
# stiff directions, but is too short to wander along its soft ones.
_CAUCHY_LENGTHS = 3.0
# A probe or a leap is corrected back to the floor at most this often.
VALLEY_CORRECTIONS = 4


def valley_correction(model: QuadraticModel, step: Array, gradient: Array) -> tuple[Array, float]:
    """A step back to the valley's floor from the end of `step`, and the decrease it promises.

    `gradient` is the true scaled gradient at that end. The correction undoes the part of it,
    across the step, that the model did not predict.
    """
    along = model.free.expanded(model.free.reduced(step))
    surprise = model.free.expanded(
        model.free.reduced(gradient - model.gradient - model.hessian @ along)
    )
    surprise = _across(surprise, along)
    size = length(surprise)
    curvature = float(surprise @ model.hessian @ surprise) / size / size if size > 0 else 0.0
    if not curvature > 0:
        return np.zeros(step.size), 0.0
    radius = _CAUCHY_LENGTHS * size / curvature
    correction = model.free.expanded(
        exact_step(model.free.reduced(surprise), model.free.factor, radius)
    )
    correction = model.box.clip(step + _across(correction, along)) - step
    return correction, -float(correction @ (gradient + model.hessian @ correction / 2))


def transverse_step(model: QuadraticModel, step: Array, gradient: Array) -> Array:
    """The Newton step from the end of `step`, where f has this gradient, at right angles to it."""
    free, factor = model.free, model.free.factor
    slopes, along = free.reduced(np.array([gradient, step])) @ factor.eigenvectors
    slopes, curvatures = _across(slopes, along), np.abs(factor.eigenvalues)
    if not (size := length(slopes)) > 0:
        return np.zeros(step.size)
    # A probe's correction is damped by MINUTE times the curvature along the gradient.
    inverse = 1 / (curvatures + MINUTE * curvatures @ (slopes / size) ** 2)
    along = along / length(along)
    slopes = slopes - along * (along @ (inverse * slopes)) / (along @ (inverse * along))
    return model.box.clip(step - free.expanded(factor.eigenvectors @ (inverse * slopes))) - step


def _across(vector: Array, direction: Array) -> Array:
    unit = direction / length(direction)
    return vector - unit * float(unit @ vector)
