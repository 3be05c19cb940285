"""The trust region for very many variables."""

from __future__ import annotations

import math

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.bounded_step import best_step
from scipy_newton._unconstrained.objective import BoundedProblem
from scipy_newton._unconstrained.trust_region import TrustRegion

# A full step is lengthened while it beats its prediction by this factor: for Newton's model, and
# for a quasi-Newton one, whose curvature is only a guess anyway.
_BEATS_MODEL = {True: 1.15, False: 1.7}
_LENGTHENINGS = 10
_SECANT_PATIENCE = 6


class LargeTrustRegion(TrustRegion):
    """A quasi-Newton step is always tried whole: the last radius says nothing about it."""

    def __init__(self, problem: BoundedProblem, limits: StepLimits) -> None:
        super().__init__(problem, best_step, limits)

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """Shrink the region until a step is accepted, or none is worth trying."""
        outcome = super().advance(point)
        if not point.fresh or (
            isinstance(outcome, Iterate) and outcome.curvature and not outcome.fresh
        ):
            self.radius = math.nan
        return outcome

    def _patience(self, point: Iterate) -> int:
        return _SECANT_PATIENCE

    def _trial(self, point: Iterate, step: Array, predicted: float) -> tuple[Array, float]:
        problem, model = self._problem, self._problem.model(point)
        x, value = super()._trial(point, step, predicted)
        beats = point.value - value > _BEATS_MODEL[point.fresh] * predicted + 10 * model.noise
        if beats and length(step) < 0.99 * self.radius:
            for _ in range(_LENGTHENINGS):
                step = (2 if point.fresh else 3) * step
                further = problem.displaced(point, step)
                if self._limits.overshoot(further - point.x) > 1:
                    break
                lower = problem.value(further)
                if not lower < value:
                    break
                x, value, gain = further, lower, value - lower
                if gain < (point.value - value) / 4:
                    break
        return x, value
