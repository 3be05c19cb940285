"""Trust-region SQP with a filter, after Fletcher and Leyffer."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.filter import Filter
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.restoration import Restoration
from scipy_newton._constrained.sparse_model import RESOLUTION
from scipy_newton._core.problem import WELL_WITHIN
from scipy_newton._core.stepper import Outcome, Step, StepLimits, accepted, improved, stalled
from scipy_newton._derivatives.row_stencil import HESSIAN_ERROR
from scipy_newton._levels import (
    CORRECTIONS,
    FLOOR,
    GROWTH,
    HARDLY,
    LAST_BITS,
    MARGINAL,
    MINOR,
    MOST,
    PATIENCE,
    POOR,
    ROUNDS,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.dense import Symmetric, cholesky, length
from scipy_newton._linalg.polytope import sides
from scipy_newton._linalg.quadratic_program import Quadratic, Solution, solve_quadratic

# The first radius, in natural units.
_FIRST_RADIUS = 4.0
# After a rejection, the radius is this fraction of the step.
_SHRINKAGE = 0.33
# A step has to lower f if it promises more than this times the squared violation.
SWITCHING = 1e-2
# Restoration goes on until the violation is this fraction of what it was.
_RESTORED = 0.5
# A correction is tried only if it is between these fractions of the step.
_USEFUL_CORRECTION = (1e-6, 0.7)
# A row with `keep_feasible` that a step crosses is corrected by this factor, to land inside.
_OVERCORRECTION = 1.5


class Sqp:
    """A stepper whose region is a cube in the natural units of the variables."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        self._problem, self._limits = problem, limits
        self._filter, self._restoration = Filter(problem), Restoration(problem, limits)
        self._shares = np.ones(problem.variables.count)  # of the way to a bound that a step may go
        self._restoring_from: Array | None = None  # the excess when restoration began
        self.radius = _FIRST_RADIUS

    def advance(self, point: ConstrainedIterate) -> Step:
        """An SQP step, or a step of restoration while the linearised constraints conflict."""
        if not self._restoring(point):
            step = self._optimise(point := self._problem.prepared(point))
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
        restored = acceptable and measure(excess) <= _RESTORED * measure(self._restoring_from)
        if not (point.feasible or restored):
            return True
        self._restoring_from = None
        self.radius = max(self.radius, self._restoration.radius / math.sqrt(point.x.size))
        return False

    def _optimise(self, point: ConstrainedIterate) -> Step:
        """Shrink the region until a step is accepted, or none is worth trying."""
        problem = self._problem
        hessian, linearisation = point.curvature.matrix, point.linearisation
        multipliers = point.inherited
        quadratic = Quadratic(
            linearisation.gradient,
            self._convexified(point, linearisation.scaled_hessian(hessian)),
            linearisation.gradient_noise(multipliers),
        )
        noise = problem.precision.in_lagrangian(point, multipliers)
        opening, rejections = self.radius, 0
        # In a smaller region a step is lost in the rounding of x.
        while self.radius > LAST_BITS:
            solution = self._limited_solution(point, quadratic)
            predicted = -quadratic(solution.step) * linearisation.objective_scale
            if not self._promising(point, solution.step, predicted, noise):
                break
            new = self._attempt(point, solution, predicted, noise)
            if new is not None:
                unmoved = new.value == point.value and predicted > noise
                if unmoved and solution.size < HARDLY:
                    new = problem.with_measured_noise(new) or new  # f may be quantised
                return accepted(new, self._plainly_not_stationary(new))
            self.radius, rejections = _SHRINKAGE * min(solution.size, self.radius), rejections + 1
            patience = self._patience(point)
            if rejections >= patience and (better := self._refreshed(point)):
                self.radius = math.sqrt(self.radius * opening)
                return improved(better)
            suspicious = rejections == patience and solution.size < HARDLY
            if suspicious and (better := problem.with_measured_noise(point)):
                self.radius = opening
                return improved(better)
        if point.feasible:  # the next point, which a probe may find, starts with a whole region
            self.radius = max(opening, _FIRST_RADIUS)
        return stalled(point)

    def _patience(self, point: ConstrainedIterate) -> int:
        known = point.first_order.hessians
        if known is not None and known.rows is None:
            # A BFGS matrix stands in for an expensive Hessian, so it gets more tries.
            return ROUNDS
        return PATIENCE * (2 if self._problem.stack.inexact.members else 1)

    def _refreshed(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        problem, known = self._problem, point.first_order.hessians
        measured = not point.first_order.stale and not (known is not None and known.rows is None)
        return None if measured else problem.refreshed(point, suspect=True)

    def _plainly_not_stationary(self, point: ConstrainedIterate) -> bool:
        units = self._problem.units
        size = np.abs(self._problem.feasible_set.projected_gradient(point)).dot(units.variables)
        return bool(size > MARGINAL * units.rows[0])

    def _convexified(self, point: ConstrainedIterate, hessian: Array) -> Array:
        """The Hessian, less any negative curvature that its own or the multipliers' error explains.

        Along a line of minima that is all there is, and following it would never end.
        """
        problem, linearisation = self._problem, point.linearisation
        if problem.stack.curved.rows.size == 1 or cholesky(hessian) is not None:
            return hessian
        null = point.active_set.null
        reduced = Symmetric(null.T @ hessian @ null)
        if not null.size or reduced.convex:
            return hessian
        gradient = problem.feasible_set.projected_gradient(point) * linearisation.units
        error = length(gradient) / linearisation.objective_scale
        error += self._filter.measure(point.feasibility.excess)
        if problem.differenced_curvature:
            error += HESSIAN_ERROR if problem.stack.inexact.members else SINGLE_PRECISION
        lowest = float(reduced.eigenvalues[0])
        if -lowest > min(error, 1.0) * float(np.abs(hessian).max()):
            return hessian
        return hessian - 2 * lowest * np.eye(point.x.size)

    def _limited_solution(self, point: ConstrainedIterate, quadratic: Quadratic) -> Solution:
        linearisation = point.linearisation
        hint = point.active and point.active_set
        known = point.first_order.hessians
        untried = known is not None and known.origin is None and known.age == 1 and point.feasible
        while True:
            # A first step on a guessed Hessian goes only half way to a bound. A curvature that is
            # small by accident would throw its variable there, perhaps into another basin.
            region = linearisation.within(self.radius, 0.5 if untried else self._shares)
            solution = solve_quadratic(quadratic, region, hint)
            overshoot = self._limits.overshoot(solution.step * linearisation.units)
            if overshoot <= 1:
                return solution
            self.radius = 0.99 * solution.size / overshoot

    def _promising(
        self, point: ConstrainedIterate, step: Array, predicted: float, noise: float
    ) -> bool:
        """Whether the step is expected to cut the violation or, with none to cut, f."""
        if not length(step) > 0:  # where f is 0 it has no noise, and a step can underflow
            return False
        if predicted > noise and point.feasible:
            return True
        linearisation, measure = point.linearisation, self._filter.measure
        left = measure(linearisation.polytope.excess(step) * linearisation.norms)
        feasibility, multipliers = point.feasibility, point.inherited
        # Even a tolerated violation is worth removing if f owes a visible part of its value to it.
        # Where constraints are degenerate, that would never end.
        visible = feasibility.worst > WELL_WITHIN or (
            np.abs(multipliers) @ np.abs(feasibility.excess)
            > FLOOR * noise + EPSILON * linearisation.objective_scale
            and self._problem.units.are_modest(multipliers)
        )
        # The linearised constraints conflict if the region leaves nearly all of the violation.
        return bool(visible) and left <= MOST * measure(feasibility.excess)

    def _trial(self, point: ConstrainedIterate, step: Array) -> Array:
        linearisation = point.linearisation
        x = point.x + step * linearisation.units
        return self._problem.box.landed(x, step, linearisation.polytope.box)

    def _attempt(
        self, point: ConstrainedIterate, solution: Solution, predicted: float, noise: float
    ) -> ConstrainedIterate | None:
        """Try a step, and then its second-order corrections. None is a rejection."""
        problem, linearisation = self._problem, point.linearisation
        current = (point.value, point.feasibility.excess)
        violation = self._filter.measure(current[1])
        # The violation that the predicted decrease is worth. A step may not create more, or along
        # a curved line of minima it would give up feasibility for next to nothing.
        worth = math.sqrt(max(predicted, 0.0) / SWITCHING / linearisation.objective_scale)
        must_fall = violation < worth
        # A decrease that the tolerances could hide is not worth leaving the feasible set for.
        slight = point.feasible and predicted < RESOLUTION * linearisation.objective_scale
        step: Array | None = solution.step
        for _ in range(1 + CORRECTIONS):
            if step is None:
                break
            x = self._trial(point, step)
            values, value = problem.trials.constraints(x), problem.trials.value(x)
            if math.isnan(value):  # x·log(x) is not finite on its bound, so later steps stop short
                self._shares[(problem.box.clearance(x) == 0) & (x != point.x)] = 1 - MINOR
            ratio = (point.value - value + 2 * noise) / (predicted + 2 * noise)
            excess = problem.stack.excess(values)
            after = self._filter.measure(excess)
            fair = not must_fall or (ratio > MARGINAL and after < worth)
            fair &= not slight or bool((np.abs(excess) <= point.feasibility.tolerances).all())
            if fair and self._filter.accepts(point, current, value, excess):
                new = self._accept(point, x, solution)
                if new is not None:
                    if not must_fall:
                        self._filter.add(*current)
                    self._resize(solution.size, ratio if must_fall else math.nan, violation, after)
                return new
            step = self._corrected(point, solution, step, values)
        return None

    def _corrected(
        self, point: ConstrainedIterate, solution: Solution, step: Array, values: Array
    ) -> Array | None:
        """The step, corrected for the curvature of the active constraints."""
        problem, linearisation = self._problem, point.linearisation
        polytope, start = linearisation.polytope, point.first_order.values[1:]
        surprise = (values - start) / linearisation.norms - polytope.matrix @ solution.step
        crossed = problem.stack.kept & (problem.stack.excess(values) != 0)
        correction = solution.active_set.reach(np.where(crossed, -_OVERCORRECTION, -1.0) * surprise)
        share, (least, most) = length(correction) / length(solution.step), _USEFUL_CORRECTION
        useful = (share > least or crossed.any()) and 0 < share < most
        return polytope.box.clip(step + correction) if useful else None

    def _accept(
        self, point: ConstrainedIterate, x: Array, solution: Solution
    ) -> ConstrainedIterate | None:
        box = self._problem.box
        bounds = sides(x, box) if box.bounded else np.zeros(x.size, dtype=int)
        multipliers = point.linearisation.user_multipliers(solution.multipliers)
        active = solution.active_set.rows, bounds
        return self._problem.move_with(point, x, multipliers, active)

    def _resize(self, size: float, ratio: float, before: float, after: float) -> None:
        """`ratio` is NaN after a step whose aim was to cut the violation, from `before`."""
        if ratio < POOR or (math.isnan(ratio) and after > before):
            self.radius = min(self.radius, size / 2)
        elif size > 0.99 * self.radius:
            # The region grows faster after a step that the model predicted all but exactly.
            exact = abs(ratio - 1) < MARGINAL and after < MARGINAL * size
            self.radius *= SIGNIFICANT if exact else GROWTH
