"""Trust-region SQP with a filter, after Fletcher and Leyffer."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.filter import Filter
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.restoration import Restoration
from scipy_newton._core.problem import WELL_WITHIN
from scipy_newton._core.stepper import Outcome, Step, StepLimits, accepted, improved, stalled
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.polytope import sides
from scipy_newton._linalg.quadratic_program import Quadratic, Solution, solve_quadratic
from scipy_newton._unconstrained.extrapolation import BEATS_MODEL

_FIRST_RADIUS, _SMALLEST_RADIUS = 4.0, 1e-14
# Thresholds on the ratio of the actual decrease to the predicted one.
_ACCEPTABLE, _POOR, _EXACT = 0.01, 0.25, 0.01
_GROWTH, _FAST_GROWTH, _SHRINKAGE = 3.0, 10.0, 0.33
# A step has to lower f if it promises more than this times the squared violation.
_SWITCHING = 1e-2
# Linearised constraints conflict if the region leaves more than this fraction of the violation.
_CONFLICTING = 0.9
# Restoration goes on until the violation is this fraction of what it was.
_RESTORED = 0.5
# So many second-order corrections are tried, if each is below this fraction of the step.
_CORRECTIONS, _LONGEST_CORRECTION = 2, 0.7
_FROM_VALUES, _FROM_JACOBIANS = 1e-4, 1e-6  # the relative error of a differenced Hessian
_SUSPICIOUSLY_SHORT = 1e-4  # a step of so few units may have failed by noise alone
# A point where the Lagrangian slopes by this many units is not worth the convergence test's work.
_PLAINLY_SLOPING = 1e-2
_PATIENCE = 2  # rejections before stale derivatives are measured again


class Sqp:
    """A stepper whose region is a cube in the natural units of the variables."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits
        self._filter, self._restoration = Filter(problem), Restoration(problem, limits)
        self._restoring_from: Array | None = None  # the excess when restoration began
        self._reopened: Array | None = None  # the x at which the radius was last reopened
        self.radius = _FIRST_RADIUS

    def advance(self, point: ConstrainedIterate) -> Step:
        """An SQP step, or a step of restoration while the linearised constraints conflict."""
        if not self._restoring(point):
            step = self._optimise(point)
            if step.outcome is not Outcome.STALLED or point.feasible:
                return step
            self._restoring_from = point.feasibility.excess
            self._filter.add(point.value, self._restoring_from)
        return self._restoration.advance(point)

    def _restoring(self, point: ConstrainedIterate) -> bool:
        if self._restoring_from is None:
            return False
        excess, measure = point.feasibility.excess, self._filter.measure
        acceptable = self._filter.accepts(point, None, point.value, excess)
        if not point.feasible:
            if not acceptable or measure(excess) > _RESTORED * measure(self._restoring_from):
                return True
        elif not acceptable:
            self._filter.clear()
        self._restoring_from = None
        self.radius = max(self.radius, self._restoration.radius / math.sqrt(point.x.size))
        return False

    def _optimise(self, point: ConstrainedIterate) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem = self._problem
        hessian, linearisation = point.curvature.matrix, point.linearisation
        quadratic = Quadratic(
            linearisation.gradient,
            self._steadied(point, linearisation.scaled_hessian(hessian)),
            linearisation.slope_noise(point.known_multipliers),
        )
        noise = problem.precision.in_lagrangian(point, point.known_multipliers)
        opening, rejections = self.radius, 0
        patience = _PATIENCE * (2 if problem.stack.inexact.rows.size else 1)  # n²/2 calls, not n
        while self.radius > _SMALLEST_RADIUS:
            solution = self._limited_solution(point, quadratic)
            predicted = -quadratic(solution.step) * linearisation.objective_scale
            size = float(np.abs(solution.step).max())
            if not self._promising(point, solution.step, predicted > noise):
                break
            new = self._attempt(point, solution, predicted, noise)
            if new is not None:
                if new.value == point.value and size < _SUSPICIOUSLY_SHORT:  # f may be quantised
                    new = problem.derivatives.with_measured_noise(new) or new
                return accepted(new, self._plainly_sloping(new))
            self.radius, rejections = _SHRINKAGE * min(size, self.radius), rejections + 1
            if (
                rejections >= patience
                and problem.derivatives.stale(point)
                and (better := problem.derivatives.refreshed(point))
            ):
                self.radius = math.sqrt(self.radius * opening)
                return improved(better)
            if (
                rejections == patience
                and size < _SUSPICIOUSLY_SHORT
                and (better := problem.derivatives.with_measured_noise(point))
            ):
                self.radius = opening
                return improved(better)
        if not point.feasible:
            return stalled(point)
        # A radius left by other points must not hide a decrease in this one's noise.
        retry = opening < _FIRST_RADIUS and self._reopened is not point.x
        self.radius, self._reopened = max(opening, _FIRST_RADIUS), point.x
        return improved(point) if retry and not rejections else stalled(point)

    def _plainly_sloping(self, point: ConstrainedIterate) -> bool:
        units = self._problem.units
        slope = np.abs(self._problem.feasible_set.projected_gradient(point)) @ units.variables
        return bool(slope > _PLAINLY_SLOPING * units.rows[0])

    def _steadied(self, point: ConstrainedIterate, hessian: Array) -> Array:
        """The Hessian, less any negative curvature that its own or the multipliers' error explains.

        Along a line of minima that is all there is, and following it would never end.
        """
        problem, linearisation = self._problem, point.linearisation
        if problem.stack.curved.rows.size == 1 or Symmetric(hessian).cholesky is not None:
            return hessian
        equalities = -1 * problem.stack.equal, np.zeros(point.x.size, dtype=int)
        null = linearisation.active_set(*(point.active or equalities)).null
        reduced = Symmetric(null.T @ hessian @ null)
        if not null.size or reduced.convex:
            return hessian
        slope = (
            length(problem.feasible_set.projected_gradient(point) * linearisation.units)
            / linearisation.objective_scale
        )
        differences = _FROM_VALUES if problem.stack.inexact.rows.size else _FROM_JACOBIANS
        own = differences * problem.derivatives.differenced_curvature
        error = min(slope + self._filter.measure(point.feasibility.excess) + own, 1.0)
        lowest = float(reduced.eigenvalues[0])
        if -lowest > error * float(np.abs(hessian).max()):
            return hessian
        return hessian - 2 * lowest * np.eye(point.x.size)

    def _limited_solution(self, point: ConstrainedIterate, quadratic: Quadratic) -> Solution:
        linearisation = point.linearisation
        hint = None if point.active is None else linearisation.active_set(*point.active)
        while True:
            solution = solve_quadratic(quadratic, linearisation.within(self.radius), hint)
            overshoot = self._limits.overshoot(solution.step * linearisation.units)
            if overshoot <= 1:
                return solution
            self.radius = 0.99 * float(np.abs(solution.step).max()) / overshoot

    def _promising(self, point: ConstrainedIterate, step: Array, lowers_f: bool) -> bool:
        """Whether the step is expected to cut the violation or, with none to cut, f."""
        linearisation, measure = (
            point.linearisation,
            self._filter.measure,
        )
        if lowers_f and point.feasible:
            return True
        violation = measure(point.feasibility.excess)
        left = measure(linearisation.polytope.excess(step) * linearisation.norms)
        visible = not self._problem.feasible_set.contains(point, WELL_WITHIN)
        return visible and left <= _CONFLICTING * violation

    def _attempt(
        self, point: ConstrainedIterate, solution: Solution, predicted: float, noise: float
    ) -> ConstrainedIterate | None:
        """Try a step, and then its second-order corrections. None is a rejection."""
        problem, linearisation = self._problem, point.linearisation
        current = (point.value, point.feasibility.excess)
        violation = self._filter.measure(current[1])
        # The violation that the promised fall is worth. A step may not create more, or along a
        # curved line of minima it would give up feasibility for next to nothing.
        worth = math.sqrt(max(predicted, 0.0) / _SWITCHING / linearisation.objective_scale)
        must_fall = violation < worth
        step: Array | None = solution.step
        for _ in range(1 + _CORRECTIONS):
            if step is None:
                break
            x = problem.box.landed(
                point.x + step * linearisation.units, step, linearisation.polytope.box
            )
            values, value = problem.trials.constraints(x), problem.trials.value(x)
            ratio = (point.value - value + 2 * noise) / (predicted + 2 * noise)
            excess = problem.stack.excess(values)
            fair = not must_fall or (ratio > _ACCEPTABLE and self._filter.measure(excess) < worth)
            if fair and self._filter.accepts(point, current, value, excess):
                if must_fall and BEATS_MODEL < ratio < 2 and np.abs(step).max() < self.radius / 2:
                    x = self._doubled(point, solution, x, values)
                new = self._accept(point, x, solution)
                if new is not None:
                    if not must_fall:
                        self._filter.add(*current)
                    self._resize(solution, ratio if must_fall else math.nan, violation, excess)
                return new
            step = self._corrected(point, solution, step, values)
        return None

    def _doubled(
        self, point: ConstrainedIterate, solution: Solution, x: Array, values: Array
    ) -> Array:
        """Twice the step along the face, if that is lower: fading curvature makes it fall short."""
        problem, linearisation = self._problem, point.linearisation
        value, excess, null = (
            problem.trials.value(x),
            problem.stack.excess(values),
            solution.active_set.null,
        )
        along = null @ (solution.step @ null)
        # The constraints' curvature spoils twice the step four times as much.
        back = solution.active_set.reach(
            np.where(solution.active_set.rows != 0, -4 * excess, 0) / linearisation.norms
        )
        further = problem.box.clip(x + (along + back) * linearisation.units)
        if (
            self._limits.overshoot(further - point.x) > 1
            or length(along) < length(solution.step) / 2
        ):
            return x
        lower, left = (
            problem.trials.value(further),
            problem.stack.excess(problem.trials.constraints(further)),
        )
        measure = self._filter.measure
        as_feasible = measure(left) <= 2 * measure(excess) + measure(point.feasibility.noise) * 10
        return (
            further
            if lower < value and as_feasible and self._filter.accepts(point, None, lower, left)
            else x
        )

    def _corrected(
        self, point: ConstrainedIterate, solution: Solution, step: Array, values: Array
    ) -> Array | None:
        """The step, bent back onto the constraints whose curvature spoiled it."""
        problem, linearisation = self._problem, point.linearisation
        polytope, start = linearisation.polytope, point.first_order.values[1:]
        surprise = (values - start) / linearisation.norms - polytope.matrix @ solution.step
        # A row that must not be crossed is overcorrected, to land inside.
        crossed = problem.stack.kept & (problem.stack.excess(values) != 0)
        correction = solution.active_set.reach(np.where(crossed, -1.5, -1.0) * surprise)
        share = length(correction) / length(solution.step)
        useful = (crossed.any() or share > 1e-6) and 0 < share < _LONGEST_CORRECTION
        return polytope.box.clip(step + correction) if useful else None

    def _accept(
        self, point: ConstrainedIterate, x: Array, solution: Solution
    ) -> ConstrainedIterate | None:
        linearisation = point.linearisation
        active = solution.active_set.rows, sides(x, self._problem.box)
        multipliers = linearisation.user_multipliers(solution.multipliers)
        return self._problem.objective.move_with(point, x, multipliers, active)

    def _resize(self, solution: Solution, ratio: float, before: float, excess: Array) -> None:
        """`ratio` is NaN after a step whose aim was to cut the violation from `before`."""
        size, after = float(np.abs(solution.step).max()), self._filter.measure(excess)
        if ratio < _POOR or (math.isnan(ratio) and after > before):
            self.radius = min(self.radius, size * 0.5)
        elif size > 0.99 * self.radius:
            exact = abs(ratio - 1) < _EXACT and after < _EXACT * size
            self.radius *= _FAST_GROWTH if exact else _GROWTH
