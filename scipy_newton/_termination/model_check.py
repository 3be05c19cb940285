"""Compares the model with f along one short step, in a direction of no special kind."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._linalg.generic import generic_weights

# The step is as long as the model needs to predict a rise of this many times the noise.
_RISE = 1e5
# The model is wrong if it misses by this fraction, and by this many times the noise.
_MISS, _SIGNIFICANT = 0.2, 10.0
_CLEAR = 100.0  # a bend this many times the noise can be compared with another
# At four times the distance a smooth function bends 16 times as much, and a kink 4 times.
_KINK_RATIO = 6.0


class ModelCheck:
    """Each question costs a call or a few, and no call is made twice. `reach` scales the step."""

    def __init__(self, problem: Problem, point: Iterate, reach: float = 1.0) -> None:
        self._problem, self._point = problem, point
        self._model = model = point.model
        rise = _RISE * reach * reach * model.noise / point.x.size
        lengths = np.where(model.free.mask, math.sqrt(rise), rise / np.abs(model.gradient))
        lengths = np.minimum(lengths / model.scale, 1e-2 * point.size)
        if problem.trials.is_negligible(point.value):
            lengths = np.maximum(lengths, 1e-9 * point.size)
        self._step = problem.box.turned_inward(point.x, lengths * generic_weights(point.x.size))
        roomy = problem.box.clearance(point.x) > 4 * np.abs(self._step)
        self._two_sided = np.where(roomy, self._step, 0.0)

    def model_agrees(self) -> bool:
        """Whether the model predicts the change in f."""
        slope, bend = self._slope(self._step), self._model_curvature(self._step) / 2
        allowed = _MISS * (abs(slope) + abs(bend)) + _SIGNIFICANT * self._model.noise
        return abs(self._rise(self._step) - slope - bend) <= allowed

    def slope_agrees(self) -> bool:
        """Whether the gradient predicts f's slope, whatever the curvature."""
        measured = 4 * self._rise(self._step / 2) - self._rise(self._step)
        allowed = 1e-3 * abs(measured) + _SIGNIFICANT * self._model.noise
        return abs(measured - self._slope(self._step)) <= allowed

    def at_kink(self) -> bool:
        """Whether f bends in proportion to the distance, or far less than differences found."""
        near, far, clear = self._bend(1.0), self._bend(4.0), _CLEAR * self._model.noise
        if abs(near) > clear and abs(far) < _KINK_RATIO * abs(near):
            return True
        if far > max(32 * near, clear):  # flatter than a parabola, as x⁴ is
            return False
        expected = self._model_curvature(self._two_sided)
        differenced = self._problem.derivatives.differenced_curvature
        return differenced and expected > 10 * clear and abs(near) < 0.1 * expected

    def curvature_ratio(self) -> float:
        """The curvature of f over that of the model; NaN if f is not clearly quadratic here."""
        near, far = self._bend(1.0), self._bend(4.0)
        quadratic = near > _CLEAR * self._model.noise and abs(far - 16 * near) < near
        bend = self._model_curvature(self._two_sided)
        return near / bend if quadratic and bend else math.nan

    def _rise(self, step: Array) -> float:
        return (
            self._problem.feasible_set.merit(
                self._point, self._problem.box.clip(self._point.x + step)
            )
            - self._point.value
        )

    def _bend(self, multiple: float) -> float:
        step = multiple * self._two_sided
        return self._rise(step) + self._rise(-step) if step.any() else 0.0

    def _slope(self, step: Array) -> float:
        return float(self._model.gradient @ (step * self._model.scale))

    def _model_curvature(self, step: Array) -> float:
        return self._model.curvature_along(step * self._model.scale)
