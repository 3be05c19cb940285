"""The two endings of the interior-point method: by SQP, or for a large problem on the path."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.central_path import RESTARTS, BarrierOptions, CentralPath
from scipy_newton._constrained.derivatives import ConstrainedProblem
from scipy_newton._constrained.filter import WORST
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.restoration import Restoration, SparseRestoration
from scipy_newton._constrained.sparse_model import RESOLUTION
from scipy_newton._constrained.sqp import Sqp
from scipy_newton._core.stepper import Step, StepLimits, reconsidered, stalled

_BRISK = BarrierOptions(least_weight=1e-12, widening=1e-8, worst=WORST, cautious=False)
# The active set is plain once the scaled error is the first of these, or the second if stuck.
_FINISH, _FINISH_IF_STUCK = 1e-8, 1e-3
# SQP takes over after this many iterations; one with the barrier all but gone counts as many.
_ENOUGH, _OVERTIME_RATE = 200, 10
# Without SQP, the path ends at the first error, or once below the second has stopped falling.
_SOLVED, _NEARLY_SOLVED, _IDLE_STEPS = 1e-10, 1e-6, 5


class InteriorPoint(CentralPath):
    """Follows the central path until the active set is plain, and lets SQP land on it."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        super().__init__(problem, limits, Restoration(problem, limits), _BRISK)
        self._finisher, self._finishing, self._overtime = Sqp(problem, limits), False, 0

    def advance(self, point: ConstrainedIterate) -> Step:
        """A step along the central path, of restoration, or of the finish."""
        return self._finisher.advance(point) if self._finishing else super().advance(point)

    def _arrived(self, point: ConstrainedIterate, residual: float, complementarity: float) -> bool:
        self._overtime += _OVERTIME_RATE if 0 < complementarity <= _FINISH else 1
        return max(residual, complementarity) <= _FINISH or self._overtime > _ENOUGH

    def _worth_restoring(self, point: ConstrainedIterate, error: float) -> bool:
        return error > _FINISH_IF_STUCK and self._restarts <= RESTARTS

    def _finish(self, point: ConstrainedIterate) -> Step:
        """Hand over to SQP, with the limits whose multipliers outweigh their gaps as active."""
        self._finishing = True
        if self._iterate is not None:
            barrier, iterate = self._barrier(point), self._iterate
            gaps = barrier.gaps(iterate.primal) / barrier.units
            active = iterate.duals * barrier.units / self._problem.units.rows[0] > gaps
            sides = np.where(active[0] | barrier.fixed, -1, active[1] * 1)
            point = dataclasses.replace(
                point, active=(sides[point.x.size :], sides[: point.x.size])
            )
        return reconsidered(point)


class SparseInteriorPoint(CentralPath):
    """Follows the central path until all the gaps together are worth less than f resolves."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        count = problem.variables.count + problem.stack.kept.size
        # No later step takes the widening back, so it stays well within the tolerance.
        options = BarrierOptions(RESOLUTION / 1000, 1e-13, WORST * count, cautious=True)
        super().__init__(problem, limits, SparseRestoration(problem, limits), options)
        self._latest: Array | None = None  # the x at which the path last ended
        self._ended, self._least_error, self._idle = False, math.inf, 0

    def advance(self, point: ConstrainedIterate) -> Step:
        """A step along the central path, which starts afresh if a probe has found a way down."""
        if self._ended and not point.feasible:
            return self._restoration.advance(point)
        if self._ended:
            if point.x is self._latest or self._settled(point) or self._restarts > RESTARTS:
                return stalled(point)
            self._iterate, self._ended, self._least_error = None, False, math.inf
            self._restarts += 1
        return super().advance(point)

    def _arrived(self, point: ConstrainedIterate, residual: float, complementarity: float) -> bool:
        if complementarity > 10 * self._options.least_weight or residual > _NEARLY_SOLVED:
            return False
        self._idle = 0 if residual < self._least_error / 2 else self._idle + 1
        self._least_error = min(self._least_error, residual)
        return self._idle >= _IDLE_STEPS or (residual <= _SOLVED and self._settled(point))

    def _settled(self, point: ConstrainedIterate) -> bool:
        if not point.feasible:
            return False
        model = point.model
        return model.decrement <= model.resolution

    def _worth_restoring(self, point: ConstrainedIterate, error: float) -> bool:
        return error > _NEARLY_SOLVED and self._restarts <= RESTARTS

    def _finish(self, point: ConstrainedIterate) -> Step:
        self._ended, self._latest = True, point.x
        return reconsidered(point)
