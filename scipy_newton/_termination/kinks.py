"""The test for a kink: whether f's second difference grows in proportion to the distance."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._linalg.generic import generic_weights

# The shortest step is as long as the model needs to predict a rise of this many times the noise.
_RISE = 1e5
# A second difference of this many times the noise can be compared with another.
_CLEAR = 100.0
# At four times the distance a second difference grows 16 times if f is smooth, and 4 at a kink.
_KINK_RATIO = 6.0
# Differences can take a kink for noise, or for a steep parabola. This much further off it is plain.
_FAR = 100.0
# Unless the noise is below this fraction of f's scale, any f looks kinked from that far off.
_PRECISE = 1e-11


def is_kink(problem: Problem, point: Iterate) -> bool:
    """Whether f or a constraint has a kink at the iterate, which must have a model."""
    model = point.model
    precise = model.noise < _PRECISE * model.objective_scale
    return _is_kink_at(problem, point, 1.0) or (precise and _is_kink_at(problem, point, _FAR))


def _is_kink_at(problem: Problem, point: Iterate, reach: float) -> bool:
    model, step = point.model, _test_step(problem, point, reach)
    near, far = (_second_difference(problem, point, multiple * step) for multiple in (1, 4))
    clear = _CLEAR * model.noise
    if abs(near) > clear and abs(far) < _KINK_RATIO * abs(near):
        return True
    if far > max(32 * near, clear):  # flatter than a parabola, as x⁴ is
        return False
    expected = model.curvature_along(step * model.scale)
    differenced = problem.derivatives.differenced_curvature
    return differenced and expected > 10 * clear and abs(near) < 0.1 * expected


def _test_step(problem: Problem, point: Iterate, reach: float) -> Array:
    """A step in a direction of no special kind, four times which fits on both sides of x."""
    model = point.model
    rise = _RISE * reach * reach * model.noise / point.x.size
    lengths = np.where(model.free.mask, math.sqrt(rise), rise / np.abs(model.gradient))
    lengths = np.minimum(lengths / model.scale, 1e-2 * point.size)
    if problem.trials.is_negligible(point.value):
        lengths = np.maximum(lengths, 1e-9 * point.size)
    step = problem.box.turned_inward(point.x, lengths * generic_weights(point.x.size))
    return np.where(problem.box.clearance(point.x) > 4 * np.abs(step), step, 0.0)


def _second_difference(problem: Problem, point: Iterate, step: Array) -> float:
    if not step.any():
        return 0.0
    ahead, behind = (problem.feasible_set.merit(point, point.x + s) for s in (step, -step))
    return (ahead - point.value) + (behind - point.value)
