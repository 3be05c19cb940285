"""The filter line search of the interior-point method."""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._constrained.barrier import NewtonEquations, PrimalDual, longest_step
from scipy_newton._constrained.barrier_parameter import to_boundary
from scipy_newton._constrained.filter import Filter
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.sqp import SWITCHING
from scipy_newton._core.stepper import StepLimits
from scipy_newton._levels import (
    MARGINAL,
    MINUTE,
    NEGLIGIBLE_STEP,
    SIGNIFICANT,
    SINGLE_PRECISION,
)

# The most step lengths that are tried along one direction.
_BACKTRACKS = 14
# The first this many rejections halve the step, and later ones quarter it.
_HALVINGS = 4


class BarrierSearch:
    """Backtracks along a Newton direction until the filter accepts the barrier function."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits, worst: float) -> None:
        self._problem, self._limits = problem, limits
        self.filter = Filter(problem, worst)
        # The most natural units that a trial may move a variable by.
        self.radius = SIGNIFICANT
        self.short_steps = 0  # in a row

    def search(
        self,
        point: ConstrainedIterate,
        equations: NewtonEquations,
        parameter: float,
        direction: PrimalDual,
        corrected: bool,
    ) -> tuple[ConstrainedIterate, PrimalDual] | None:
        """The next point and iterate. A `corrected` direction gets only its longest step."""
        barrier, iterate = equations.barrier, equations.iterate
        if not np.isfinite(direction.primal).all():
            return None
        fraction = to_boundary(parameter / equations.objective_scale)
        primal, dual = (longest_step(rates, fraction) for rates in equations.rates(direction))
        reach = barrier.reach(direction.primal)
        derivative = equations.derivative_along(direction, parameter)
        overshoot = 1.001 * self._limits.overshoot(primal * direction.primal[: barrier.size])
        primal /= max(1.0, primal * reach / self.radius, overshoot)
        for attempt in range(1 if corrected else _BACKTRACKS):
            trial = iterate.moved(direction, primal, dual)
            if new := self._try(point, equations, parameter, trial, -primal * derivative):
                self._note_step(primal, reach)
                trial = barrier.centred(trial, parameter, equations.objective_scale)
                return dataclasses.replace(new, inherited=trial.multipliers), trial
            primal /= 2 if attempt < _HALVINGS else 4
        return None

    def _note_step(self, fraction: float, reach: float) -> None:
        # A step is a sign of a jam if it is cut far short of its direction, or hardly moves x.
        short = fraction * max(1, reach) < MARGINAL or fraction * reach < NEGLIGIBLE_STEP
        self.short_steps = self.short_steps + 1 if short else 0
        # The radius keeps ahead of the last step.
        self.radius = max(SIGNIFICANT, SIGNIFICANT * fraction * reach)

    def _try(
        self,
        point: ConstrainedIterate,
        equations: NewtonEquations,
        parameter: float,
        trial: PrimalDual,
        promised: float,
    ) -> ConstrainedIterate | None:
        """The trial as the next point if the filter accepts it."""
        problem, barrier, residuals = self._problem, equations.barrier, equations.residuals
        x = problem.box.clip(trial.primal[: barrier.size])
        if not np.isfinite(x).all() or self._limits.overshoot(x - point.x) > 1:
            return None
        left = problem.trials.constraints(x) - trial.primal[barrier.size :]
        before = point.value + parameter * barrier.value(equations.iterate.primal)
        noise = 10 * problem.precision.in_lagrangian(point, point.inherited)
        noise += 1e-15 * abs(before)
        after = problem.trials.value(x) + parameter * barrier.value(trial.primal) - noise
        violation = self.filter.measure(residuals)
        # The switching condition of Wächter and Biegler, which applies only near the feasible set.
        must_fall = (
            violation < MINUTE and promised > SWITCHING * equations.objective_scale * violation**2
        )
        if not self.filter.accepts(point, (before, residuals), after, left):
            return None
        # Such a step has to meet Armijo's condition on the barrier function.
        if must_fall and not after <= before - SINGLE_PRECISION * promised:
            return None
        new = problem.move_with(point, x, trial.multipliers, None)
        if new is not None and not must_fall:
            self.filter.add(before, residuals)
        return new
