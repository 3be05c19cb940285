"""The trust region for very many variables."""

from __future__ import annotations

import math

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Outcome, Step, StepLimits
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.box_model import BoxModel
from scipy_newton._unconstrained.derivatives import ScalarIterate
from scipy_newton._unconstrained.extrapolation import BEATS_MODEL
from scipy_newton._unconstrained.trust_region import TrustRegion

# A quasi-Newton step is lengthened if its decrease is this multiple of the predicted one. It is
# above that for Newton's step, since the model's curvature is only a guess.
_BEATS_SECANT_MODEL = 1.7
# A step is lengthened at most this many times.
_LENGTHENINGS = 10
# A quasi-Newton model gives way to Hessian products after this many rejections in a row.
_SECANT_PATIENCE = 6


def best_step(model: BoxModel | LargeModel, radius: float) -> Array:
    """The best step within the box and the radius that the model's size allows."""
    return (
        model.step_within(radius) if isinstance(model, LargeModel) else bounded_step(model, radius)
    )


class LargeTrustRegion(TrustRegion):
    """A quasi-Newton step is always tried whole: the last radius says nothing about it."""

    def __init__(self, problem: Problem, limits: StepLimits) -> None:
        super().__init__(problem, best_step, limits)

    def advance(self, point: ScalarIterate) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        step = super().advance(point)
        carried = step.point.carried if isinstance(step.point, ScalarIterate) else None
        if (carried and carried.age) or (step.outcome is not Outcome.IMPROVED and not point.fresh):
            self.radius = math.nan
        return step

    def _patience(self, point: Iterate) -> int:
        return _SECANT_PATIENCE

    def _trial(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> tuple[Array, float]:
        trial = super()._trial(point, model, step, predicted)
        beats, factor = (BEATS_MODEL, 2.0) if point.fresh else (_BEATS_SECANT_MODEL, 3.0)
        if point.value - trial[1] > beats * predicted + 10 * model.noise:
            return self._lengthened(point, step, trial, factor, _LENGTHENINGS)
        return trial
