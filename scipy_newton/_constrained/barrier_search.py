"""The filter line search of the interior-point method."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import NewtonEquations, PrimalDual, moved
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.filter import Filter
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._core.stepper import StepLimits

_TO_BOUNDARY = 0.99
# A step has to lower the barrier function, by the first fraction of its promise, if that is more
# than the second times the squared violation, and the violation is below the third.
_ARMIJO, _SWITCHING, _NEARLY_FEASIBLE = 1e-6, 1e-2, 1e-3
_BACKTRACKS, _CORRECTIONS = 14, 2
# No trial moves a variable by more than this many units, or this many times the last step.
_LONGEST, _LENGTHENING = 10.0, 10.0
# A step of this fraction of its direction, or this many units, is a sign of a jam.
_SHORT_FRACTION, _SHORT_LENGTH = 1e-2, 1e-8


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
        equations: NewtonEquations,
        weight: float,
        targets: Array | float,
    ) -> tuple[ConstrainedIterate, PrimalDual] | None:
        """The next point and iterate. Corrected `targets` get only their longest step."""
        barrier, iterate = equations.barrier, equations.iterate
        direction = equations.direction(equations.residuals, targets, weight)
        if not np.isfinite(direction.primal).all():
            return None
        keep = max(_TO_BOUNDARY, 1 - weight / equations.objective_scale)
        primal, dual = barrier.longest(iterate, direction, keep)
        reach, slope = barrier.reach(direction.primal), equations.slope_along(direction, weight)
        overshoot = 1.001 * self._limits.overshoot(primal * direction.primal[: barrier.size])
        primal /= max(1.0, primal * reach / self.radius, overshoot)
        for attempt in range(_BACKTRACKS if np.ndim(targets) == 0 else 1):
            trial, bent = moved(iterate, direction, primal, dual), primal * equations.residuals
            for _ in range(1 if attempt else 1 + _CORRECTIONS):
                new, left = self._try(point, equations, weight, trial, -primal * slope)
                if new is not None:
                    self._note_step(primal, reach)
                    trial = barrier.centred(trial, weight, equations.objective_scale)
                    return dataclasses.replace(new, inherited=trial.multipliers), trial
                if not self._worsened(equations.residuals, left):
                    break
                bent = bent + left
                correction = equations.direction(bent, targets, weight)
                trial = moved(iterate, correction, *barrier.longest(iterate, correction, keep))
                if not barrier.reach(trial.primal - iterate.primal) < 2 * primal * reach:
                    break
            primal /= 2 if attempt < 4 else 4
        return None

    def _worsened(self, before: Array, after: Array) -> bool:
        """Whether the constraints' curvature is to blame, so that a correction could help."""
        return (
            bool(after.any())
            and self.filter.measure(before) <= self.filter.measure(after) < math.inf
        )

    def _note_step(self, fraction: float, reach: float) -> None:
        short = fraction * max(1, reach) < _SHORT_FRACTION or fraction * reach < _SHORT_LENGTH
        self.short_steps = self.short_steps + 1 if short else 0
        self.radius = max(_LONGEST, _LENGTHENING * fraction * reach)

    def _try(
        self,
        point: ConstrainedIterate,
        equations: NewtonEquations,
        weight: float,
        trial: PrimalDual,
        promised: float,
    ) -> tuple[ConstrainedIterate | None, Array]:
        """The trial as the next point if the filter accepts it, and its rows' residuals."""
        problem, barrier, residuals = self._problem, equations.barrier, equations.residuals
        x = problem.box.clip(trial.primal[: barrier.size])
        if not np.isfinite(x).all() or self._limits.overshoot(x - point.x) > 1:
            return None, np.full(residuals.size, np.inf)
        left = problem.trials.constraints(x) - trial.primal[barrier.size :]
        before = point.value + weight * barrier.value(equations.iterate.primal)
        noise = 10 * problem.precision.in_lagrangian(point, point.known_multipliers) + 1e-15 * abs(
            before
        )
        after = problem.trials.value(x) + weight * barrier.value(trial.primal) - noise
        violation = self.filter.measure(residuals)
        must_fall = (
            violation < _NEARLY_FEASIBLE
            and promised > _SWITCHING * equations.objective_scale * violation**2
        )
        fell = after <= before - _ARMIJO * promised
        if not self.filter.accepts(point, (before, residuals), after, left) or (
            must_fall and not fell
        ):
            return None, left
        new = problem.objective.move_with(point, x, trial.multipliers, None)
        if new is not None and not must_fall:
            self.filter.add(before, residuals)
        return new, left
