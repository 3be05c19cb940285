"""A primal-dual interior-point method with a filter line search, after Wächter and Biegler."""

from __future__ import annotations

import dataclasses
import math
import os

import numpy as np

from scipy_newton._base import Array
from scipy_newton._globalisation.barrier_weight import BarrierWeight
from scipy_newton._globalisation.filter import Filter
from scipy_newton._globalisation.restoration import Restoration
from scipy_newton._globalisation.sqp import Sqp
from scipy_newton._globalisation.stepper import NoStep, StepLimits
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktSystem
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._problem.problem import Point
from scipy_newton._steps.barrier import Barrier, Iterate, NewtonEquations, moved

P = lambda k, d: float(os.environ.get(k, d))
# How far inside the bounds a start is pushed, in units: at first, and after restoration.
_PUSH, _LATER_PUSH = P("PUSH", 1e-2), 1e-4
# Rows are widened by this many units, so that even opposed inequalities have an interior.
_WIDENING = 1e-8
# The active set is plain once the scaled error is the first of these, or the second if stuck.
_FINISH, _FINISH_IF_STUCK = 1e-8, 1e-3
_TO_BOUNDARY = 0.99
_ARMIJO, _SWITCHING = 1e-6, 1e-2
_BACKTRACKS, _CORRECTIONS = 14, 2
# No trial moves a variable by more than this many units, or this many times the last step.
_LONGEST, _LENGTHENING = P("LONG", 10), 10.0
_RESTORED = 0.1  # restoration goes on until the violation is this fraction of what it was
_RESTARTS = 12
_SHORT, _SHORT_STEPS = 1e-2, 8  # this many steps of such a fraction in a row are a jam


class InteriorPoint:
    """Follows the central path until the active set is plain, and lets SQP land on it."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits
        self._restoration, self._finisher = Restoration(problem, limits), Sqp(problem, limits)
        self._filter, self._system, self._weight = Filter(problem), KktSystem(), BarrierWeight()
        self._iterate: Iterate | None = None
        self._restoring_from: Array | None = None
        self._finishing, self._restarts, self._short_steps = False, 0, 0
        self.radius = _LONGEST

    def advance(self, point: Point) -> Point | NoStep:
        """A step along the central path, of restoration, or of the finish."""
        if self._finishing:
            return self._finisher.advance(point)
        if self._restoring(point):
            return self._restoration.advance(point)
        if self._iterate is None:
            pushed = self._begin(point)
            if pushed is not point:
                return pushed or self._finish(point)
        return self._follow_path(point)

    def _restoring(self, point: Point) -> bool:
        before, measure = self._restoring_from, self._filter.measure
        if before is None or self._problem.feasible(point):
            return False
        return measure(self._problem.excess(point)) > _RESTORED * measure(before)

    def _barrier(self, point: Point) -> Barrier:
        units = self._problem.units
        return Barrier(self._box, np.append(units.variables, units.rows[1:]), point.x.size)

    def _begin(self, point: Point) -> Point | None:
        """Move inside the bounds, and give the slacks and the multipliers their first values."""
        problem, stack = self._problem, self._problem.stack
        widening = _WIDENING * problem.units.rows[1:] * ~(stack.equal | stack.kept)
        self._box = Box(
            np.append(problem.box.lower, stack.limits.lower - widening),
            np.append(problem.box.upper, stack.limits.upper + widening),
        )
        barrier, size = self._barrier(point), point.x.size
        push = _LATER_PUSH if self._restarts else _PUSH
        x = barrier.inside(np.append(point.x, np.zeros(stack.kept.size)), push)[:size]
        if not np.array_equal(x, point.x):
            usable = math.isfinite(problem.value(x)) and self._limits.overshoot(x - point.x) <= 1
            pushed = problem.move_with(point, x, None, None) if usable else None
            if pushed is None:
                return None
            point = pushed
        primal = barrier.inside(np.append(x, problem.expansion(point).values[1:]), push)
        height = problem.units.rows[0]
        duals = barrier.present * height * np.minimum(1 / barrier.units, 1 / barrier.gaps(primal))
        iterate = Iterate(primal, duals[1, size:] - duals[0, size:], duals)
        self._iterate, self._restoring_from = self._with_multipliers(point, barrier, iterate), None
        self._filter.clear()
        self._weight, self._short_steps = BarrierWeight(), 0
        point.multipliers, point.provisional = self._iterate.multipliers, True
        point.curvature = point.model = None
        return point

    def _with_multipliers(self, point: Point, barrier: Barrier, iterate: Iterate) -> Iterate:
        """Least-squares multipliers, unless they are so large as to be meaningless."""
        equations, height = self._equations(point, barrier, iterate), self._problem.units.rows[0]
        if not equations.factorise(
            np.diag(height / barrier.units[: barrier.size] ** 2), self._system
        ):
            return iterate
        targets = iterate.duals * barrier.gaps(iterate.primal)
        found = (
            iterate.multipliers
            + equations.direction(0 * iterate.multipliers, targets, 0.0).multipliers
        )
        modest = np.abs(found * barrier.units[barrier.size :]).max(initial=0.0) < 1e3 * height
        return dataclasses.replace(iterate, multipliers=found) if modest else iterate

    def _equations(self, point: Point, barrier: Barrier, iterate: Iterate) -> NewtonEquations:
        jacobian, height = self._problem.expansion(point).jacobian, self._problem.units.rows[0]
        return NewtonEquations(barrier, iterate, jacobian[0], jacobian[1:], float(height))

    def _follow_path(self, point: Point) -> Point | NoStep:
        problem, iterate, weight = self._problem, self._iterate, self._weight
        assert iterate is not None
        barrier, height = self._barrier(point), float(problem.units.rows[0])
        equations = self._equations(point, barrier, iterate)
        residuals = problem.expansion(point).values[1:] - iterate.primal[point.x.size :]
        violation = float(np.abs(residuals / problem.units.rows[1:]).max(initial=0.0))
        # Large multipliers leave a large rounding error in the dual residual.
        dual = equations.dual_error / max(
            1.0, np.abs(iterate.multipliers * problem.units.rows[1:]).max(initial=0) / height / 100
        )
        residual, mean = max(violation, dual), barrier.complementarity(iterate) / height
        if max(residual, mean) <= _FINISH:
            return self._finish(point)
        before = weight.value
        weight.review(residual, mean)
        if self._short_steps < _SHORT_STEPS and equations.factorise(
            problem.hessian(point), self._system
        ):
            for targets in self._targets(equations, residuals, mean, violation):
                if weight.value != before:
                    self._filter.clear()
                accepted = self._search(point, barrier, equations, residuals, targets)
                if accepted is not None:
                    return accepted
        if problem.stale(point) and problem.refresh(point):
            return NoStep.MODEL_CHANGED
        self._restarts += 1
        if (
            max(residual, mean) <= _FINISH_IF_STUCK
            or self._restarts > _RESTARTS
            or problem.feasible(point)
        ):
            return self._finish(point)
        self._iterate, self._restoring_from = None, problem.excess(point)
        return self._restoration.advance(point)

    def _targets(
        self, equations: NewtonEquations, residuals: Array, mean: float, violation: float
    ) -> list[Array | float]:
        """What to aim each gap·dual at: with Mehrotra's corrector first, and then without."""
        height = float(self._problem.units.rows[0])
        if not (self._weight.adaptive and mean > 0):
            return [self._weight.value * height]
        predicted, error = equations.predicted_complementarity(residuals)
        self._weight.adapt(mean, predicted / height, violation)
        plain = self._weight.value * height
        return [plain - error, plain] if predicted < P("MC", 0.3) * mean * height else [plain]

    def _search(
        self,
        point: Point,
        barrier: Barrier,
        equations: NewtonEquations,
        residuals: Array,
        targets: Array | float,
    ) -> Point | None:
        """Backtrack along the Newton direction. A corrected target gets only its longest step."""
        iterate, size = self._iterate, point.x.size
        assert iterate is not None
        assert point.gradient is not None
        weight = self._weight.value * float(self._problem.units.rows[0])
        keep = max(_TO_BOUNDARY, 1 - self._weight.value)
        direction = equations.direction(residuals, targets, weight)
        if not np.isfinite(direction.primal).all():
            return None
        slope = (
            point.gradient @ direction.primal[:size]
            + barrier.gradient(iterate.primal, weight, weight) @ direction.primal
        )
        primal, dual = barrier.longest(iterate, direction, keep)
        reach = float(np.abs(direction.primal / barrier.units)[:size].max())
        primal /= max(
            1.0,
            primal * reach / self.radius,
            1.001 * self._limits.overshoot(primal * direction.primal[:size]),
        )
        for attempt in range(_BACKTRACKS if np.ndim(targets) == 0 else 1):
            trial, bent = moved(iterate, direction, primal, dual), primal * residuals
            for _ in range(1 if attempt else 1 + _CORRECTIONS):
                accepted, left = self._try(point, barrier, trial, residuals, -primal * float(slope))
                if accepted is not None:
                    self._short_steps = (
                        self._short_steps + 1 if primal * max(1, reach) < _SHORT else 0
                    )
                    self.radius = max(_LONGEST, _LENGTHENING * primal * reach)
                    return accepted
                if (
                    not self._filter.measure(residuals) <= self._filter.measure(left) < math.inf
                    or not left.any()
                ):
                    break
                bent = bent + left
                correction = equations.direction(bent, targets, weight)
                trial = moved(iterate, correction, *barrier.longest(iterate, correction, keep))
                if (
                    not np.abs((trial.primal - iterate.primal) / barrier.units)[:size].max()
                    < 2 * primal * reach
                ):
                    break
            primal /= 2 if attempt < 4 else 4
        return None

    def _try(
        self, point: Point, barrier: Barrier, trial: Iterate, residuals: Array, promised: float
    ) -> tuple[Point | None, Array]:
        """The trial as the next point if the filter accepts it, and its rows' residuals."""
        problem, size = self._problem, point.x.size
        assert self._iterate is not None
        height = float(problem.units.rows[0])
        weight, x = self._weight.value * height, problem.box.clip(trial.primal[:size])
        if not np.isfinite(x).all() or self._limits.overshoot(x - point.x) > 1:
            return None, np.full(residuals.size, np.inf)
        left = problem.constraint_values(x) - trial.primal[size:]
        before = point.value + weight * barrier.value(self._iterate.primal)
        after = problem.value(x) + weight * barrier.value(trial.primal)
        noise = 10 * problem.noise_in(point, point.multipliers) + 1e-15 * abs(before)
        must_fall = promised > _SWITCHING * height * self._filter.measure(
            residuals
        ) ** 2 and self._filter.measure(residuals) < P("TMIN", 1e-3)
        if not self._filter.accepts(point, (before, residuals), after - noise, left) or (
            must_fall and after - noise > before - _ARMIJO * promised
        ):
            return None, left
        accepted = problem.move_with(point, x, trial.multipliers, None)
        if accepted is not None:
            if not must_fall:
                self._filter.add(before, residuals)
            self._iterate, accepted.provisional = barrier.centred(trial, weight), True
        return accepted, left

    def _finish(self, point: Point) -> NoStep:
        """Hand over to SQP, with the limits whose multipliers outweigh their gaps as active."""
        self._finishing, point.provisional = True, False
        if self._iterate is not None:
            barrier, iterate = self._barrier(point), self._iterate
            gaps = barrier.gaps(iterate.primal) / barrier.units
            active = iterate.duals * barrier.units / self._problem.units.rows[0] > gaps
            sides = np.where(active[0] | barrier.fixed, -1, active[1] * 1)
            point.active = sides[point.x.size :], sides[: point.x.size]
        return NoStep.MODEL_CHANGED
