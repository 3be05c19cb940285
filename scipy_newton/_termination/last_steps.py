"""The last Newton steps, which f is too coarse to judge but the gradient is not."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.quadratic_model import moves_within
from scipy_newton._core.stepper import Outcome, Step, improved
from scipy_newton._core.tolerances import Tolerances
from scipy_newton._levels import CLEAR, FLOOR, HARDLY, HARMLESS, NEGLIGIBLE_STEP, SIGNIFICANT
from scipy_newton._termination.evidence import reach


class LastSteps:
    """Remembers the decrement before the last of them, and ends once that stops falling."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._before = math.inf
        self._ceiling = math.inf  # what they may not raise f above

    def keep_below(self, value: float) -> None:
        """Start afresh from a point that a probe found, and never give its gain back."""
        self._before, self._ceiling = math.inf, value

    def take(self, point: Iterate, at_floor: bool) -> Step | None:
        """A whole Newton step at the floor, and otherwise only the step onto the limits."""
        problem, model = self._problem, point.model
        if self._tolerances.termination.own_steps_only:
            return None
        # Each of the last steps has to cut the Newton decrement tenfold.
        if not model.decrement < self._before / SIGNIFICANT or not model.convex:
            return None
        if at_floor and not moves_within(model, reach(point)):
            return None
        step = model.newton_step if at_floor else model.free.landing
        x, box = problem.displaced(point, step, margin=1e-3), problem.box
        if box.bounded:  # a minimum with no slope on a bound is otherwise missed by its own error
            error = math.sqrt(min(CLEAR * point.curvature.decrement_error, model.noise))
            gap = np.maximum(HARMLESS * np.abs(x), error / model.scale)
            x = np.where(
                x - gap <= box.lower, box.lower, np.where(x + gap >= box.upper, box.upper, x)
            )
        lands = (box.clearance(x) == 0) & (x != point.x)
        if not lands.any() and (np.abs(x - point.x) <= self._negligible(point)).all():
            return None
        x, value = problem.feasible_set.project(point, x)
        allowed = point.value + FLOOR * model.noise
        # So short a step can hardly have raised f for real.
        if value > allowed and (better := problem.with_measured_noise(point)):
            return improved(better)
        self._before = model.decrement
        if not value <= min(allowed, problem.trials.ceiling, self._ceiling):
            return None
        kind = Move.NEGLIGIBLE if moves_within(model, NEGLIGIBLE_STEP * point.size) else Move.STEP
        new = problem.move(point, x, value, kind)
        return Step(Outcome.POLISHED, new) if new else None

    def _negligible(self, point: Iterate) -> Array | float:
        """No step is too short while a tolerance that it could meet is unmet."""
        feasible_set, tolerances = self._problem.feasible_set, self._tolerances
        if tolerances.gtol:
            size = np.linalg.norm(feasible_set.projected_gradient(point), tolerances.norm)
            if size > tolerances.gtol:
                return 0.0
        # The steps also bring the constraints far within their tolerance.
        if not feasible_set.contains(point, HARDLY):
            return 0.0
        return np.asarray(
            np.minimum(
                HARMLESS * (np.abs(point.x) + 1e-3 * point.size),
                NEGLIGIBLE_STEP * point.length_scales,
            )
        )
