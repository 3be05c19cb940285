"""The trust region for very many variables."""

from __future__ import annotations

import math
from typing import cast

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Outcome, Step, StepLimits
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._levels import GOOD, POOR, ROUNDS
from scipy_newton._linalg.dense import length
from scipy_newton._termination.valley import VALLEY_CORRECTIONS
from scipy_newton._unconstrained.bounded_step import bounded_step
from scipy_newton._unconstrained.box_model import BoxModel
from scipy_newton._unconstrained.extrapolation import BEATS_MODEL
from scipy_newton._unconstrained.problem import ScalarIterate
from scipy_newton._unconstrained.trust_region import BEATS_GUESS, SOFT, TrustRegion


def best_step(model: BoxModel | LargeModel, radius: float) -> Array:
    """The best step within the box and the radius that the model's size allows."""
    return (
        model.step_within(radius) if isinstance(model, LargeModel) else bounded_step(model, radius)
    )


class LargeTrustRegion(TrustRegion):
    """A quasi-Newton step is always tried whole: the last radius says nothing about it."""

    def __init__(self, problem: Problem, limits: StepLimits) -> None:
        super().__init__(problem, best_step, limits)
        self._failures = 0  # returns to a valley that have failed in a row
        # Returns to the floor cost Hessians, so they wait until several steps have been poor.
        self._skips = ROUNDS  # chances of one that are still to be let pass

    def advance(self, point: ScalarIterate) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        step = super().advance(point)
        secants = not (step.point.curvature.due or step.point.fresh)
        if secants or (step.outcome is not Outcome.IMPROVED and not point.fresh):
            self.radius = math.nan
        return step

    def _patience(self, point: Iterate) -> int:
        # A quasi-Newton model gives way to Hessian products after this many rejections in a row.
        return ROUNDS

    def _trial(
        self, point: Iterate, model: QuadraticModel, step: Array, predicted: float
    ) -> tuple[Array, float]:
        trial = super()._trial(point, model, step, predicted)
        beats, factor = (BEATS_MODEL, 2.0) if point.fresh else (BEATS_GUESS, 3.0)
        if point.value - trial[1] > beats * predicted + 10 * model.noise:
            return self._lengthened(point, step, trial, factor, ROUNDS)
        # A trial that undoes all the progress so far is on no valley's wall.
        highest = model.objective_scale + self._problem.trials.progress(point.value)
        poor = POOR * predicted > point.value - trial[1] > -highest
        if poor and point.fresh and abs(model.curvature_along(step)) < SOFT * (step @ step):
            if self._skips:
                self._skips -= 1
                return trial
            trial = self._back_to_valley(point, length(step), trial, predicted)
            self._failures = 0 if trial[1] < point.value else self._failures + 1
            self._skips = self._failures // 2
        return trial

    def _back_to_valley(
        self, point: Iterate, radius: float, trial: tuple[Array, float], predicted: float
    ) -> tuple[Array, float]:
        """Newton steps from a poor trial point, while they promise to make it a good one.

        A long step along a curved valley ends high on its wall. The stiff directions have turned
        by then, so only the Hessian there leads back down (the watchdog technique).
        """
        problem, (x, value), wall = self._problem, trial, point
        # At most VALLEY_CORRECTIONS Newton steps lead from the end of such a step back to the
        # valley's floor.
        for _ in range(VALLEY_CORRECTIONS):
            moved = problem.move(wall, x, value)
            if moved is None or not (moved := problem.prepared(moved)).fresh:
                break
            wall, model = moved, cast(LargeModel, moved.model)
            step = best_step(model, radius)
            ahead = problem.displaced(wall, step)
            if model.decrease(step) < (value - point.value) / 2:
                break
            if self._limits.overshoot(ahead - point.x) > 1:
                break
            if not (lower := problem.trials.value(ahead)) < value:
                break
            x, value = ahead, lower
            if point.value - value > GOOD * predicted:
                break
        return x, value
