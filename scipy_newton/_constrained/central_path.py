"""Follows the central path with a filter line search, after Wächter and Biegler."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import Barrier, NewtonEquations, PrimalDual
from scipy_newton._constrained.barrier_parameter import BarrierParameter
from scipy_newton._constrained.barrier_search import BarrierSearch
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.restoration import Restoration
from scipy_newton._core.iterate import UNKNOWN
from scipy_newton._core.stepper import Step, StepLimits, accepted, improved
from scipy_newton._levels import HARDLY, MARGINAL, MINOR, ROUNDS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktAssembly, KktSystem

# The most times that the path is started again.
RESTARTS = 12


@dataclass(frozen=True)
class BarrierOptions:
    """What differs between dense and sparse problems. Figures are in natural units."""

    smallest_parameter: float
    widening: float  # of the rows, so that even opposed inequalities have an interior
    worst: float  # the total violation that a step may lead to
    good_enough: float  # the error below which a stuck path is finished, and not restored
    damped: (
        bool  # whether, once any Hessian has needed a shift, each gets one as large as the error
    )


class CentralPath(ABC):
    """A primal-dual interior-point stepper, less the way in which it ends."""

    def __init__(
        self,
        problem: ConstrainedProblem,
        limits: StepLimits,
        options: BarrierOptions,
        assembly: KktAssembly | None = None,
    ) -> None:
        self._problem, self._limits, self._restoration = (
            problem,
            limits,
            Restoration(problem, limits),
        )
        self._search = BarrierSearch(problem, limits, options.worst)
        self._options, self._system = options, KktSystem(assembly)
        self._parameter = BarrierParameter(options.smallest_parameter)
        self._iterate: PrimalDual | None = None
        self._known_barrier: Barrier | None = None
        self._restoring_from: Array | None = None
        self._restarts = 0
        self.radius = self._search.radius

    def advance(self, point: ConstrainedIterate) -> Step:
        """A step along the central path, or of restoration."""
        if self._restoring(point):
            return self._restoration.advance(point)
        if self._iterate is not None:
            return self._follow_path(point, self._iterate)
        begun = self._begin(point)
        if begun is None:
            return self._finish(point)
        return self._follow_path(*begun) if begun[0].x is point.x else accepted(begun[0], True)

    @abstractmethod
    def _ending(self, point: ConstrainedIterate, equations: NewtonEquations) -> Step | None:
        """The step that leaves the path, if it has been followed far enough."""

    @abstractmethod
    def _finish(self, point: ConstrainedIterate) -> Step:
        """Leave the path for good."""

    def _restoring(self, point: ConstrainedIterate) -> bool:
        before, measure = self._restoring_from, self._search.filter.measure
        if before is None or point.feasible:
            return False
        return measure(point.feasibility.excess) > MINOR * measure(before)

    def _barrier(self) -> Barrier:
        """The barrier, in the present units."""
        problem, stack, known = self._problem, self._problem.stack, self._known_barrier
        units = np.append(problem.units.variables, problem.units.rows[1:])
        if known is None:
            widening = self._options.widening * problem.units.rows[1:] * ~(stack.equal | stack.kept)
            self._box = Box(
                np.append(problem.box.lower, stack.limits.lower - widening),
                np.append(problem.box.upper, stack.limits.upper + widening),
            )
        if known is None or not np.array_equal(units, known.units):
            known = self._known_barrier = Barrier(self._box, units, problem.variables.count)
        return known

    def _begin(self, point: ConstrainedIterate) -> tuple[ConstrainedIterate, PrimalDual] | None:
        """Move inside the bounds, and give the slacks and the multipliers their first values."""
        problem, size, self._known_barrier = self._problem, point.x.size, None
        # After restoration the push off the bounds is slighter, so as not to undo it.
        barrier, push = self._barrier(), HARDLY if self._restarts else MARGINAL
        x = barrier.inside(np.append(point.x, point.first_order.values[1:]), push)[:size]
        if not np.array_equal(x, point.x):
            usable = (
                math.isfinite(problem.trials.value(x)) and self._limits.overshoot(x - point.x) <= 1
            )
            pushed = problem.move_with(point, x, None, None) if usable else None
            if pushed is None:
                return None
            point = pushed
        primal = barrier.inside(np.append(x, point.first_order.values[1:]), push)
        duals = problem.units.rows[0] / np.maximum(
            barrier.units[barrier.owners], barrier.gaps(primal)
        )
        iterate = PrimalDual(primal, -barrier.gathered(barrier.signs * duals)[size:], duals)
        self._iterate, self._restoring_from = iterate, None
        self._search.filter.entries.clear()
        self._parameter = BarrierParameter(self._options.smallest_parameter)
        self._search.short_steps = 0
        return dataclasses.replace(point, inherited=iterate.multipliers, curvature=UNKNOWN), iterate

    def _follow_path(self, point: ConstrainedIterate, iterate: PrimalDual) -> Step:
        problem = self._problem
        equations = NewtonEquations(
            self._barrier(), iterate, point.first_order, problem.units.rows[0]
        )
        if (ending := self._ending(point, equations)) is not None:
            return ending
        if (new := self._step(point := problem.prepared(point), equations)) is not None:
            return accepted(new, provisional=True)
        if point.first_order.stale and (better := problem.refreshed(point)):
            return improved(better)
        self._restarts += 1
        error = max(equations.error, equations.complementarity)
        if point.feasible or self._restarts > RESTARTS or error <= self._options.good_enough:
            return self._finish(point)
        self._iterate, self._restoring_from = None, point.feasibility.excess
        return self._restoration.advance(point)

    def _step(
        self, point: ConstrainedIterate, equations: NewtonEquations
    ) -> ConstrainedIterate | None:
        parameter, search, system = self._parameter, self._search, self._system
        before = parameter.value
        # So many short steps in a row show that the iterate is jammed against its bounds.
        if search.short_steps >= ROUNDS:
            return None
        # Near a line of minima the curvature along it is all error, and would send steps far.
        shift = min(equations.error, 1.0) if self._options.damped and system.shifted else 0.0
        steps = equations.factorised(point.curvature.matrix, system, shift)
        if steps is None:
            return None
        candidates = parameter.candidates(steps, convex=not system.shift)
        if parameter.value != before:
            search.filter.entries.clear()
        for candidate in candidates:
            found = search.search(
                point,
                equations,
                parameter.value * equations.objective_scale,
                candidate,
                candidate is not candidates[-1],
            )
            if found is not None:
                new, self._iterate = found
                self.radius = search.radius
                return new
        return None
