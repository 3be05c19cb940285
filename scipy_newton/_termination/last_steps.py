"""The last Newton steps, which f is too coarse to judge but the gradient is not."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate, Problem
from scipy_newton._core.tolerances import Tolerances

# They are taken while they move x by this fraction, and cut the decrement by this factor.
_NEGLIGIBLE_STEP, _RATE = 1e-10, 10.0
_ALLOWED_RISE = 4.0  # times the noise
_SAME_HESSIAN = 1e-8  # a step of this fraction of x does not change it
# A gap to a bound that is worth this fraction of the noise is within the error of differences.
_BLURRED = 1e-3
# They also bring the constraints within this fraction of their tolerance.
_EXACTLY = 1e-4


class LastSteps:
    """Remembers the decrement before the last of them, and ends once that stops falling."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._before = math.inf

    def forget(self) -> None:
        """The run has moved on, so a later answer starts afresh."""
        self._before = math.inf

    def take(self, point: Iterate, at_floor: bool) -> Iterate | None:
        """A whole Newton step at the floor, and otherwise only the step onto the limits."""
        problem, model = self._problem, self._problem.model(point)
        if self._tolerances.termination.own_steps_only:
            return None
        if not model.decrement < self._before / _RATE or not model.convex:
            return None
        step = model.newton_step if at_floor else model.landing
        if not problem.exact_gradient:  # differences cannot place x nearer than this to a bound
            for side in (model.box.lower, model.box.upper):
                step = np.where((side - step) ** 2 <= _BLURRED * model.noise, side, step)
        x = problem.displaced(point, step, margin=1e-3)
        lands = (problem.box.clearance(x) == 0) & (x != point.x)
        if not lands.any() and (np.abs(x - point.x) <= self._negligible(point)).all():
            return None
        self._before = model.decrement
        x, value = problem.nearby(point, x)
        if (
            at_floor
            and problem.exact_gradient
            and value > point.value + _ALLOWED_RISE * model.noise
        ):
            problem.measure_noise(point)  # so short a step can hardly have raised f for real
            model = problem.model(point)
        if not value <= min(point.value + _ALLOWED_RISE * model.noise, problem.ceiling):
            return None
        return problem.move(point, x, value, keep=model.moves_within(_SAME_HESSIAN * point.size))

    def _negligible(self, point: Iterate) -> Array | float:
        """No step is too short while a tolerance that it could meet is unmet."""
        problem, tolerances = self._problem, self._tolerances
        if 0 < tolerances.gtol < np.linalg.norm(problem.projected_gradient(point), tolerances.norm):
            return 0.0
        if problem.violation(point) > 0 and not problem.feasible(point, _EXACTLY):
            return 0.0
        limits: Array = _NEGLIGIBLE_STEP * (np.abs(point.x) + 1e-3 * point.size)
        return limits
