"""Follows the central path with a filter line search, after Wächter and Biegler."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import Barrier, BarrierParameter, NewtonEquations, PrimalDual
from scipy_newton._constrained.barrier_search import BarrierSearch
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.restoration import Restoration
from scipy_newton._core.stepper import Step, StepLimits, accepted, improved
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.kkt import KktSystem

# How far inside the bounds a start is pushed, in units: at first, and after restoration.
_PUSH, _LATER_PUSH = 1e-2, 1e-4
# Mehrotra's corrector is sound only if his probe got this far in cutting the complementarity.
_CORRECTOR_BELOW = 0.3
_RESTORED = 0.1  # restoration goes on until the violation is this fraction of what it was
_JAMMED = 8  # short steps in a row
RESTARTS = 12


@dataclass(frozen=True)
class BarrierOptions:
    """How boldly the path is followed. Figures are in natural units."""

    least_weight: float  # of the barrier
    widening: float  # of the rows, so that even opposed inequalities have an interior
    worst: float  # the total violation that a step may lead to
    cautious: bool  # whether the weight only falls steadily, and no step is damped needlessly


class CentralPath(ABC):
    """A primal-dual interior-point stepper, less the way in which it ends."""

    def __init__(
        self,
        problem: ConstrainedProblem,
        limits: StepLimits,
        restoration: Restoration,
        options: BarrierOptions,
    ) -> None:
        self._problem, self._limits, self._restoration = problem, limits, restoration
        self._search, self._system = BarrierSearch(problem, limits, options.worst), KktSystem()
        self._options, self._weight = (
            options,
            BarrierParameter(options.least_weight, options.cautious),
        )
        self._iterate: PrimalDual | None = None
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
    def _arrived(self, point: ConstrainedIterate, residual: float, complementarity: float) -> bool:
        """Whether the path has been followed far enough."""

    @abstractmethod
    def _worth_restoring(self, point: ConstrainedIterate, error: float) -> bool:
        """Whether to go on from an infeasible point at which no step succeeds."""

    @abstractmethod
    def _finish(self, point: ConstrainedIterate) -> Step:
        """Leave the path."""

    def _restoring(self, point: ConstrainedIterate) -> bool:
        before, measure = self._restoring_from, self._search.filter.measure
        if before is None or point.feasible:
            return False
        return measure(point.feasibility.excess) > _RESTORED * measure(before)

    def _barrier(self, point: ConstrainedIterate) -> Barrier:
        units = self._problem.units
        return Barrier(self._box, np.append(units.variables, units.rows[1:]), point.x.size)

    def _begin(self, point: ConstrainedIterate) -> tuple[ConstrainedIterate, PrimalDual] | None:
        """Move inside the bounds, and give the slacks and the multipliers their first values."""
        problem, stack = self._problem, self._problem.stack
        widening = self._options.widening * problem.units.rows[1:] * ~(stack.equal | stack.kept)
        self._box = Box(
            np.append(problem.box.lower, stack.limits.lower - widening),
            np.append(problem.box.upper, stack.limits.upper + widening),
        )
        barrier, size = self._barrier(point), point.x.size
        push = _LATER_PUSH if self._restarts else _PUSH
        x = barrier.inside(np.append(point.x, np.zeros(stack.kept.size)), push)[:size]
        if not np.array_equal(x, point.x):
            usable = (
                math.isfinite(problem.trials.value(x)) and self._limits.overshoot(x - point.x) <= 1
            )
            pushed = problem.objective.move_with(point, x, None, None) if usable else None
            if pushed is None:
                return None
            point = pushed
        primal = barrier.inside(np.append(x, point.first_order.values[1:]), push)
        height = problem.units.rows[0]
        duals = barrier.present * height * np.minimum(1 / barrier.units, 1 / barrier.gaps(primal))
        iterate = PrimalDual(primal, duals[1, size:] - duals[0, size:], duals)
        self._iterate, self._restoring_from = self._with_multipliers(point, barrier, iterate), None
        self._search.filter.clear()
        self._weight = BarrierParameter(self._options.least_weight, self._options.cautious)
        self._search.short_steps = 0
        return dataclasses.replace(point, inherited=self._iterate.multipliers), self._iterate

    def _with_multipliers(
        self, point: ConstrainedIterate, barrier: Barrier, iterate: PrimalDual
    ) -> PrimalDual:
        """Least-squares multipliers, unless they are so large as to be meaningless."""
        equations, height = (
            self._equations(point, barrier, iterate),
            self._problem.units.rows[0],
        )
        diagonal = height / barrier.units[: barrier.size] ** 2
        small = isinstance(point.first_order.jacobian, np.ndarray)
        metric = np.diag(diagonal) if small else sparse.diags(diagonal, format="csr")
        if not equations.factorise(metric, KktSystem(), 0.0):
            return iterate
        targets = iterate.duals * barrier.gaps(iterate.primal)
        found = (
            iterate.multipliers
            + equations.direction(0 * iterate.multipliers, targets, 0.0).multipliers
        )
        modest = np.abs(found * barrier.units[barrier.size :]).max(initial=0.0) < 1e3 * height
        return dataclasses.replace(iterate, multipliers=found) if modest else iterate

    def _equations(
        self, point: ConstrainedIterate, barrier: Barrier, iterate: PrimalDual
    ) -> NewtonEquations:
        height = float(self._problem.units.rows[0])
        return NewtonEquations(barrier, iterate, point.first_order, height)

    def _follow_path(self, point: ConstrainedIterate, iterate: PrimalDual) -> Step:
        problem = self._problem
        equations = self._equations(point, self._barrier(point), iterate)
        residual, mean = max(equations.violation, equations.dual_error), equations.complementarity
        if self._arrived(point, residual, mean):
            return self._finish(point)
        new = self._step(point, equations, residual)
        if new is not None:
            return accepted(new, provisional=True)
        if problem.derivatives.stale(point) and (better := problem.derivatives.refreshed(point)):
            return improved(better)
        self._restarts += 1
        if point.feasible or not self._worth_restoring(point, max(residual, mean)):
            return self._finish(point)
        self._iterate, self._restoring_from = None, point.feasibility.excess
        return self._restoration.advance(point)

    def _step(
        self, point: ConstrainedIterate, equations: NewtonEquations, residual: float
    ) -> ConstrainedIterate | None:
        before = self._weight.value
        self._weight.review(residual, equations.complementarity)
        # Near a line of minima the curvature along it is all error, and would send steps far.
        least = 0.0 if self._options.cautious else min(residual, 1.0)
        jammed = self._search.short_steps >= _JAMMED
        if jammed or not equations.factorise(point.curvature.matrix, self._system, least):
            return None
        for targets in self._targets(equations):
            if self._weight.value != before:
                self._search.filter.clear()
            weight = self._weight.value * equations.objective_scale
            found = self._search.search(point, equations, weight, targets)
            if found is not None:
                new, self._iterate = found
                self.radius = self._search.radius
                return new
        return None

    def _targets(self, equations: NewtonEquations) -> list[Array | float]:
        """What to aim each gap·dual at: with Mehrotra's corrector first, and then without."""
        mean = equations.complementarity
        if not (self._weight.adaptive and mean > 0):
            return [self._weight.value * equations.objective_scale]
        predicted, error = equations.probe()
        self._weight.adapt(mean, predicted, equations.violation)
        plain = self._weight.value * equations.objective_scale
        return [plain - error, plain] if predicted < _CORRECTOR_BELOW * mean else [plain]
