"""Trust-region SQP with a filter, after Fletcher and Leyffer."""

from __future__ import annotations

import math
import os

import numpy as np

from scipy_newton._base import Array
from scipy_newton._globalisation.filter import Filter
from scipy_newton._globalisation.restoration import Restoration
from scipy_newton._globalisation.stepper import NoStep, StepLimits
from scipy_newton._linalg.active_set import Quadratic, Solution, solve_quadratic
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.polytope import sides
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._problem.problem import Point

P = lambda k, d: float(os.environ.get(k, d))
_FIRST_RADIUS, _SMALLEST_RADIUS = P("R0", 1), 1e-14
# Thresholds on the ratio of the actual decrease to the predicted one.
_ACCEPTABLE, _POOR, _EXACT = 0.01, 0.25, 0.01
_GROWTH, _FAST_GROWTH, _SHRINKAGE = P("GROW", 2), 10.0, P("SHR", 0.33)
# A step has to lower f if it promises more than this times the squared violation.
_SWITCHING = P("SW", 1e-2)
# Linearised constraints conflict if the region leaves more than this fraction of the violation.
_CONFLICTING = P("CONF", 0.9)
# Restoration goes on until the violation is this fraction of what it was.
_RESTORED = P("REST", 0.5)
_CORRECTIONS = int(P("SOC", 2))
_PATIENCE = 2  # rejections before stale derivatives are measured again


class Sqp:
    """A stepper whose region is a cube in the natural units of the variables."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits
        self._filter, self._restoration = Filter(problem), Restoration(problem, limits)
        self._restoring_from: Array | None = None  # the excess when restoration began
        self.radius = _FIRST_RADIUS

    def advance(self, point: Point) -> Point | NoStep:
        """An SQP step, or a step of restoration while the linearised constraints conflict."""
        if not self._restoring(point):
            outcome = self._optimise(point)
            if outcome is not NoStep.STALLED or self._problem.feasible(point):
                return outcome
            self._restoring_from = self._problem.excess(point)
            self._filter.add(point.value, self._restoring_from)
        return self._restoration.advance(point)

    def _restoring(self, point: Point) -> bool:
        if self._restoring_from is None:
            return False
        excess, measure = self._problem.excess(point), self._filter.measure
        acceptable = self._filter.accepts(point, None, point.value, excess)
        if not self._problem.feasible(point):
            if not acceptable or measure(excess) > _RESTORED * measure(self._restoring_from):
                return True
        elif not acceptable:
            self._filter.clear()
        self._restoring_from = None
        self.radius = max(self.radius, self._restoration.radius / math.sqrt(point.x.size))
        return False

    def _optimise(self, point: Point) -> Point | NoStep:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem = self._problem
        hessian, linearisation = problem.hessian(point), problem.linearisation(point)
        slope_noise = linearisation.slope_noise(point.multipliers)
        quadratic = Quadratic(
            linearisation.gradient, linearisation.scaled_hessian(hessian), slope_noise
        )
        noise = problem.noise_in(point, point.multipliers)
        opening, rejections, feasible = self.radius, 0, problem.feasible(point)
        while self.radius > _SMALLEST_RADIUS:
            polytope = linearisation.within(self.radius)
            solution = solve_quadratic(quadratic, polytope, point.active)
            predicted = -quadratic(solution.step) * linearisation.height
            size = float(np.abs(solution.step).max())
            if self._limits.overshoot(solution.step * linearisation.units) > 1:
                self.radius = (
                    0.99 * size / self._limits.overshoot(solution.step * linearisation.units)
                )
                continue
            left = self._filter.measure(polytope.excess(solution.step) * linearisation.norms)
            violation = self._filter.measure(self._problem.excess(point))
            if (
                feasible
                and abs(predicted) <= noise
                and not rejections
                and size >= self.radius
                and size < 1
            ):
                self.radius *= _FAST_GROWTH  # a radius left by other points hides the decrease
                continue
            if (
                (
                    predicted <= noise
                    and (rejections or abs(predicted) <= noise or size < 1e-15 or violation == 0)
                )
                if feasible
                else left > _CONFLICTING * violation
            ):
                break
            accepted = self._attempt(point, solution, predicted, noise)
            if accepted is not None:
                return accepted
            self.radius, rejections = _SHRINKAGE * min(size, self.radius), rejections + 1
            if rejections >= _PATIENCE and problem.stale(point) and problem.refresh(point):
                self.radius = math.sqrt(self.radius * opening)
                return NoStep.MODEL_CHANGED
        if feasible:
            self.radius = opening
        return NoStep.STALLED

    def _attempt(
        self, point: Point, solution: Solution, predicted: float, noise: float
    ) -> Point | None:
        """Try a step, and then its second-order corrections. None is a rejection."""
        problem, linearisation = self._problem, self._problem.linearisation(point)
        current = (point.value, self._problem.excess(point))
        violation = self._filter.measure(current[1])
        must_fall = predicted > _SWITCHING * linearisation.height * violation**2
        step: Array | None = solution.step
        for _ in range(1 + _CORRECTIONS):
            if step is None:
                break
            x = problem.shifted(
                point.x + step * linearisation.units, step, linearisation.polytope.box
            )
            values, value = problem.constraint_values(x), problem.value(x)
            ratio = (point.value - value + 2 * noise) / (predicted + 2 * noise)
            excess = problem.stack.excess(values)
            if self._filter.accepts(point, current, value, excess) and (
                not must_fall or ratio > _ACCEPTABLE
            ):
                accepted = self._accept(point, x, solution)
                if accepted is not None:
                    if not must_fall:
                        self._filter.add(*current)
                    self._resize(solution, ratio if must_fall else math.nan, excess)
                return accepted
            step = self._corrected(point, solution, step, values)
        return None

    def _corrected(
        self, point: Point, solution: Solution, step: Array, values: Array
    ) -> Array | None:
        """The step, bent back onto the constraints whose curvature spoiled it."""
        problem, linearisation = self._problem, self._problem.linearisation(point)
        polytope, face = linearisation.polytope, solution.face
        expected = (
            problem.expansion(point).values[1:]
            + polytope.matrix @ solution.step * linearisation.norms
        )
        surprise = (values - expected) / linearisation.norms
        # A row that must not be crossed is overcorrected, to land inside.
        crossed = problem.stack.kept & (problem.stack.excess(values) != 0)
        correction = face.reach(np.where(crossed, -1.5, -1.0) * surprise)
        size = length(correction)
        if (
            not 1e-6 * length(step) * (not crossed.any())
            < size
            < P("SOCMAX", 0.7) * length(solution.step)
        ):
            return None
        return polytope.box.clip(step + correction)

    def _accept(self, point: Point, x: Array, solution: Solution) -> Point | None:
        linearisation = self._problem.linearisation(point)
        active = solution.face.rows, sides(x, self._problem.box)
        multipliers = linearisation.user_multipliers(solution.multipliers)
        return self._problem.move_with(point, x, multipliers, active)

    def _resize(self, solution: Solution, ratio: float, excess: Array) -> None:
        size = float(np.abs(solution.step).max())
        if ratio < _POOR:
            self.radius = min(self.radius, size)
        elif size > 0.99 * self.radius:
            exact = abs(ratio - 1) < _EXACT and self._filter.measure(excess) < _EXACT * size
            self.radius *= _FAST_GROWTH if exact else _GROWTH
