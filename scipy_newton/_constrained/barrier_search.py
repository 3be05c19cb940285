"""The filter line search of the interior-point method."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import NewtonEquations, NewtonSteps, PrimalDual, longest_step
from scipy_newton._constrained.barrier_parameter import Candidate, to_boundary
from scipy_newton._constrained.filter import Filter
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.sqp import SWITCHING
from scipy_newton._core.levels import (
    CORRECTIONS,
    MARGINAL,
    MINUTE,
    NEGLIGIBLE_STEP,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._core.stepper import StepLimits

# The most step lengths that are tried along one direction.
_BACKTRACKS = 14
# The first this many rejections halve the step, and later ones quarter it.
_HALVINGS = 4
# A trial may move a variable by this many units.
_LONGEST = 10.0


class BarrierSearch:
    """Backtracks along a Newton direction until the filter accepts the barrier function."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits, worst: float) -> None:
        self._problem, self._limits = problem, limits
        self.filter = Filter(problem, worst)
        self.radius = _LONGEST
        self.short_steps = 0  # in a row

    def search(
        self,
        point: ConstrainedIterate,
        steps: NewtonSteps,
        parameter: float,
        candidate: Candidate,
    ) -> tuple[ConstrainedIterate, PrimalDual] | None:
        """The next point and iterate. A direction with a corrector gets only its longest step."""
        equations, (direction, targets) = steps.equations, candidate
        barrier, iterate = equations.barrier, equations.iterate
        if not np.isfinite(direction.primal).all():
            return None
        fraction = to_boundary(parameter / equations.objective_scale)
        primal, dual = (longest_step(rates, fraction) for rates in equations.rates(direction))
        reach = barrier.reach(direction.primal)
        derivative = equations.derivative_along(direction, parameter)
        overshoot = 1.001 * self._limits.overshoot(primal * direction.primal[: barrier.size])
        primal /= max(1.0, primal * reach / self.radius, overshoot)
        for attempt in range(_BACKTRACKS if np.ndim(targets) == 0 else 1):
            trial, residuals = iterate.moved(direction, primal, dual), primal * equations.residuals
            for _ in range(1 if attempt else 1 + CORRECTIONS):
                new, left = self._try(point, equations, parameter, trial, -primal * derivative)
                if new is not None:
                    self._note_step(primal, reach)
                    trial = barrier.centred(trial, parameter, equations.objective_scale)
                    return dataclasses.replace(new, inherited=trial.multipliers), trial
                if attempt or not self._worsened(equations.residuals, left):
                    break
                residuals = residuals + left
                corrected = steps.direction(residuals, targets, parameter)
                lengths = (longest_step(rates, fraction) for rates in equations.rates(corrected))
                trial = iterate.moved(corrected, *lengths)
                if not barrier.reach(trial.primal - iterate.primal) < 2 * primal * reach:
                    break
            primal /= 2 if attempt < _HALVINGS else 4
        return None

    def _worsened(self, before: Array, after: Array) -> bool:
        """Whether the constraints' curvature is to blame, so that a correction could help."""
        measure = self.filter.measure
        return bool(after.any()) and measure(before) <= measure(after) < math.inf

    def _note_step(self, fraction: float, reach: float) -> None:
        # A step is a sign of a jam if it is less than MARGINAL times its direction.
        # A step is a sign of a jam if it moves no variable by NEGLIGIBLE_STEP units.
        short = fraction * max(1, reach) < MARGINAL or fraction * reach < NEGLIGIBLE_STEP
        self.short_steps = self.short_steps + 1 if short else 0
        # A trial may also move a variable by SIGNIFICANT times the last step.
        self.radius = max(_LONGEST, SIGNIFICANT * fraction * reach)

    def _try(
        self,
        point: ConstrainedIterate,
        equations: NewtonEquations,
        parameter: float,
        trial: PrimalDual,
        promised: float,
    ) -> tuple[ConstrainedIterate | None, Array]:
        """The trial as the next point if the filter accepts it, and its rows' residuals."""
        problem, barrier, residuals = self._problem, equations.barrier, equations.residuals
        x = problem.box.clip(trial.primal[: barrier.size])
        if not np.isfinite(x).all() or self._limits.overshoot(x - point.x) > 1:
            return None, np.full(residuals.size, np.inf)
        left = problem.trials.constraints(x) - trial.primal[barrier.size :]
        before = point.value + parameter * barrier.value(equations.iterate.primal)
        noise = 10 * problem.precision.in_lagrangian(point, point.known_multipliers)
        noise += 1e-15 * abs(before)
        after = problem.trials.value(x) + parameter * barrier.value(trial.primal) - noise
        violation = self.filter.measure(residuals)
        # The switching condition of Wächter and Biegler applies below MINUTE violation, in natural
        # units.
        must_fall = (
            violation < MINUTE and promised > SWITCHING * equations.objective_scale * violation**2
        )
        if not self.filter.accepts(point, (before, residuals), after, left):
            return None, left
        # A step that meets the switching condition has to lower the barrier by SINGLE_PRECISION
        # times its promise.
        if must_fall and not after <= before - SINGLE_PRECISION * promised:
            return None, left
        new = problem.move_with(point, x, trial.multipliers, None)
        if new is not None and not must_fall:
            self.filter.add(before, residuals)
        return new, left
