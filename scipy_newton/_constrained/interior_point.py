"""The two endings of the interior-point method: by SQP, or by sparse steps on the active set."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.barrier import NewtonEquations
from scipy_newton._constrained.central_path import RESTARTS, BarrierOptions, CentralPath
from scipy_newton._constrained.filter import WORST
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.sparse_model import RESOLUTION, SparseActiveSetModel
from scipy_newton._constrained.sqp import Sqp
from scipy_newton._core.problem import WELL_WITHIN, Move
from scipy_newton._core.stepper import Step, StepLimits, accepted, reconsidered, stalled
from scipy_newton._levels import (
    ACTIVE_SETS,
    CERTAIN,
    CLEAR,
    HARMLESS,
    NEGLIGIBLE_STEP,
    ROOT_EPSILON,
    SIGNIFICANT,
    SINGLE_PRECISION,
)
from scipy_newton._linalg.kkt import KktAssembly
from scipy_newton._linalg.polytope import Sides, limit_on

_DENSE = BarrierOptions(
    smallest_parameter=1e-12, widening=1e-8, worst=WORST, good_enough=1e-3, damped=True
)
# SQP takes over after this many iterations in any case.
_ENOUGH = 200
# A nearly solved path ends once this many iterations in a row have not halved the error.
_IDLE_STEPS = 5


class InteriorPoint(CentralPath):
    """Follows the central path until the active set is plain, and lets SQP land on it."""

    def __init__(self, problem: ConstrainedProblem, limits: StepLimits) -> None:
        super().__init__(problem, limits, _DENSE)
        self._finisher, self._finishing, self._overtime = Sqp(problem, limits), False, 0

    def advance(self, point: ConstrainedIterate) -> Step:
        """A step along the central path, of restoration, or of the finish."""
        return self._finisher.advance(point) if self._finishing else super().advance(point)

    def _ending(self, point: ConstrainedIterate, equations: NewtonEquations) -> Step | None:
        # Iterations with the barrier all but gone gain little, so they use up the allowance faster.
        self._overtime += int(SIGNIFICANT) if 0 < equations.complementarity <= ROOT_EPSILON else 1
        solved = max(equations.error, equations.complementarity) <= ROOT_EPSILON
        return self._finish(point) if solved or self._overtime > _ENOUGH else None

    def _finish(self, point: ConstrainedIterate) -> Step:
        self._finishing = True
        return reconsidered(point)


class SparseInteriorPoint(CentralPath):
    """Follows the central path until Newton steps on the active set can finish the run.

    Those steps put the active bounds exactly on their limits. If they fail, the path is followed
    until all the gaps together are worth less than f resolves.
    """

    def __init__(
        self, problem: ConstrainedProblem, limits: StepLimits, assembly: KktAssembly
    ) -> None:
        count = problem.variables.count + problem.stack.kept.size
        # The run may end on the path, so the widening stays well within the tolerance.
        options = BarrierOptions(
            RESOLUTION / 1000, 1e-13, WORST * count, SINGLE_PRECISION, damped=False
        )
        super().__init__(problem, limits, options, assembly)
        self._latest: Array | None = None  # the last x that was handed out, once off the path
        self._departure: ConstrainedIterate | None = None  # where the path can be resumed
        self._steps = 0  # on the active set, in a row
        self._rejoin()

    def advance(self, point: ConstrainedIterate) -> Step:
        """A step along the central path, which starts afresh if a probe has found a way down."""
        if self._latest is None:
            return super().advance(point)
        own = point.x is self._latest
        if self._problem.feasible_set.contains(point, WELL_WITHIN) and self._settled(point):
            return stalled(point)
        if (
            own
            and self._steps < ACTIVE_SETS
            and (step := self._on_active_set(point, self._departure is None))
        ):
            return step
        if own and (departure := self._departure) is not None:
            self._latest = self._departure = None
            return super().advance(departure)
        if not point.feasible:
            return self._restoration.advance(point)
        if own or self._settled(point) or self._restarts > RESTARTS:
            return stalled(point)
        self._iterate, self._restarts = None, self._restarts + 1
        self._rejoin()
        return super().advance(point)

    def _rejoin(self) -> None:
        self._latest = self._departure = None
        self._error = self._next_try = SINGLE_PRECISION  # at the last try, and for the next
        self._least_error, self._idle = math.inf, 0

    def _ending(self, point: ConstrainedIterate, equations: NewtonEquations) -> Step | None:
        error, mean = equations.error, equations.complementarity
        if mean <= 10 * self._options.smallest_parameter and error <= SINGLE_PRECISION:
            self._idle = 0 if error < self._least_error / 2 else self._idle + 1
            self._least_error = min(self._least_error, error)
            if self._idle >= _IDLE_STEPS or (error <= ROOT_EPSILON and self._settled(point)):
                return self._finish(point)
        last_try = mean <= RESOLUTION / 3 and error <= ROOT_EPSILON
        if not mean > 0 or (max(error, mean) > self._next_try and not last_try):
            return None
        self._error, self._steps = max(error, mean), 0
        # The next try waits until the error is far smaller, since each takes a factorisation.
        self._next_try = self._error / CERTAIN
        if (step := self._on_active_set(point)) is not None:
            self._departure = point
        elif last_try and self._settled(point):
            return self._finish(point)
        return step

    def _settled(self, point: ConstrainedIterate) -> bool:
        return point.feasible and point.model.decrement <= point.model.resolution

    def _finish(self, point: ConstrainedIterate) -> Step:
        self._latest, self._departure, self._steps = point.x, None, ACTIVE_SETS - 2
        if not point.feasible:
            return reconsidered(point)
        model, box = cast(SparseActiveSetModel, point.model), self._problem.box
        bounds = model.active_set.bounds
        gaps = np.where(bounds != 0, np.abs(limit_on(box, bounds) - point.x) / model.units, 0.0)
        if not gaps.any():
            return reconsidered(point)
        # A variable that is all but on an active bound can be put there with nothing else moved.
        step = self._on_active_set(point, feasible=True) or self._moved(
            point, point.x, bounds * (gaps <= HARMLESS), model.multipliers, feasible=True
        )
        return step or reconsidered(point)

    def _on_active_set(self, point: ConstrainedIterate, feasible: bool = False) -> Step | None:
        """The step to the minimum of the quadratic program, if its active set is found at once."""
        self._steps, point = self._steps + 1, self._problem.prepared(point)
        solution = cast(SparseActiveSetModel, point.model).program_solution()
        if solution is None:
            return None
        step, bounds, multipliers = solution
        return self._moved(point, point.x + step, bounds, multipliers, feasible)

    def _moved(
        self, point: ConstrainedIterate, x: Array, bounds: Sides, multipliers: Array, feasible: bool
    ) -> Step | None:
        """The step to x with these bounds exact, unless the constraints or f speak against it."""
        problem, model = self._problem, cast(SparseActiveSetModel, point.model)
        x = np.where(bounds != 0, limit_on(problem.box, bounds), problem.box.clip(x))
        if np.array_equal(x, point.x) or self._limits.overshoot(x - point.x) > 1:
            return None
        excess = np.abs(problem.stack.excess(problem.trials.constraints(x)))
        # A violation far above the error before the step shows that the active set is wrong.
        allowed = 0.0 if feasible else CLEAR * self._error * model.norms
        if not (excess <= allowed + WELL_WITHIN * point.feasibility.tolerances).all():
            return None
        rise = problem.feasible_set.merit(point, x) - point.value
        if not rise <= model.resolution + model.decrement:
            return None
        short = (np.abs(x - point.x) <= NEGLIGIBLE_STEP * model.units).all()
        kind = Move.NEGLIGIBLE if short else Move.STEP
        new = problem.move_with(point, x, multipliers, None, kind)
        if new is None:
            return None
        self._latest = new.x
        return accepted(new)
