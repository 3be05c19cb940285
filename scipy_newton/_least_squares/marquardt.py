"""The trust region for residuals, which learns from the whole of a failed trial."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import StepLimits
from scipy_newton._least_squares.objective import ResidualProblem
from scipy_newton._least_squares.residual_jacobian import Grade
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.bounded_step import best_step
from scipy_newton._unconstrained.trust_region import (
    BEATS_MODEL,
    GOOD,
    POOR,
    CorrectedTrustRegion,
    TrustRegion,
)

# A correction may be this fraction of its step (Transtrum and Sethna allow ¾ of half of it).
_LONGEST_CORRECTION = 0.5
_CORRECTIONS = 2
# Rejections before a Jacobian of each grade is replaced by a better one.
_PATIENCE = {Grade.UPDATED: 1, Grade.FORWARD: 6, Grade.FINE: 6}


class Marquardt(CorrectedTrustRegion):
    """Levenberg and Marquardt's method, with each step bent to follow the residuals' curvature."""

    _problem: ResidualProblem

    def __init__(self, problem: ResidualProblem, limits: StepLimits) -> None:
        super().__init__(problem, best_step, limits)

    def _first_radius(self, point: Iterate, model: QuadraticModel) -> float:
        """At most enough to double x: a longer first step can land where the model is dead."""
        own = length(np.maximum(np.abs(point.x), point.x == 0) * model.scale)
        return min(1.02 * model.newton_length, own)

    def _patience(self, point: Iterate) -> int:
        return _PATIENCE[self._problem.tangent(point).grade]

    def _reopened(self, opening: float, rejections: int) -> float:
        return opening if rejections == 1 else super()._reopened(opening, rejections)

    def _trial(self, point: Iterate, step: Array, predicted: float) -> tuple[Array, float]:
        model = self._problem.model(point)
        x, value = TrustRegion._trial(self, point, step, predicted)
        actual = point.value - value
        if math.isfinite(value) and actual < GOOD * predicted:
            tangent = self._problem.tangent(point)
            if tangent.grade is Grade.UPDATED or not isinstance(tangent.jacobian, np.ndarray):
                return x, value
            return self._bent(point, step, x, value, predicted)
        beats_model = actual > BEATS_MODEL * predicted + 10 * model.noise
        if beats_model and length(step) < 0.99 * self.radius:
            return self._extended(point, step, x, value)
        return x, value

    def _bent(
        self, point: Iterate, step: Array, x: Array, value: float, predicted: float
    ) -> tuple[Array, float]:
        """Cancel what the trial showed of the residuals' curvature, with the same damping."""
        problem, model = self._problem, self._problem.model(point)
        tangent, bent = problem.tangent(point), step
        expected = tangent.residuals + tangent.jacobian @ (step / model.scale)
        free = model.free & (model.box.lower < step) & (step < model.box.upper)
        damping = model.damping(step)
        for _ in range(_CORRECTIONS):
            found = problem.calls.weighted_residuals(x[None])[0]
            slope = tangent.jacobian.T @ (found - expected) / model.scale
            correction = model.box.clip(bent + model.damped_step(slope, damping) * free) - bent
            hoped = length(found + tangent.jacobian @ (correction / model.scale)) ** 2 / 2
            further = problem.displaced(point, bent + correction)
            worthwhile = hoped < min(value, point.value) - POOR * predicted
            modest = length(bent + correction - step) <= _LONGEST_CORRECTION * length(step)
            if not (worthwhile and modest and self._limits.overshoot(further - point.x) <= 1):
                break
            lower = problem.value(further)
            if not lower < value:
                break
            x, value, bent = further, lower, bent + correction
            if point.value - value > GOOD * predicted:
                break
        return x, value
