"""Judges a root by the size that its unknowns have now, and not by their size at the start.

From a start of 1, x² = 1e-28 looks solved at x = 1e-8. It is not: F is as large as its own terms.
"""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.problem import Move
from scipy_newton._core.stepper import Outcome, Step, improved
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._levels import (
    AS_ZERO,
    HARDLY,
    MARGINAL,
    MINUTE,
    ROOT_EPSILON,
    ROUNDING,
    ROUNDS,
    SIGNIFICANT,
)
from scipy_newton._linalg.matrices import is_operator, terms
from scipy_newton._roots.objective import RootProblem

# Up to this many unknowns, the Jacobian is measured again after each such step.
_REMEASURED = 30


class SmallUnknowns:
    """Continues a search whose residuals are small only beside those at the start."""

    def __init__(self, problem: RootProblem) -> None:
        self._problem, self._calls = problem, problem.calls
        self._refinements = 0

    def closer(self, point: ResidualIterate, converged: bool) -> Step | None:
        """A step to a better root, if some equation does not hold beside its own terms.

        `converged` says that Newton's step is negligible beside the start.
        """
        matrix, raw = point.first_order.columns.matrix, point.first_order.raw
        sizes = np.abs(point.x)
        shrunk = sizes < MARGINAL * point.size
        if not shrunk.any() or is_operator(matrix):
            return None
        noise = self._problem.jacobians.differences.noise
        # An equation holds if its residual is eight digits below its terms, Σ|Jᵢⱼxⱼ|.
        unmet = ~(np.abs(raw) <= ROOT_EPSILON * terms(matrix, sizes) + 4 * noise)
        involved = shrunk & (unmet @ abs(matrix) > 0)
        movable = involved & (sizes > AS_ZERO)
        if movable.any() and (step := self._to_zero(point, movable, unmet)):
            return step
        # Broyden's update fills in small entries, whose terms would excuse any residual. So only a
        # measured Jacobian can judge an unknown that has shrunk greatly.
        tiny = ((sizes > 0) & (sizes < HARDLY * point.size)).any()
        if tiny and (better := self._problem.refreshed(point)):
            return improved(better)
        if not involved.any():
            return None
        # An equation's derivatives have collapsed if they are a thousandth of those at the start.
        collapsed = unmet & (terms(point.first_order.jacobian, point.size) < MINUTE)
        if movable.any() and collapsed.any():
            return improved(self._problem.restarted(point, movable))
        return self._refined(point, unmet) if converged else None

    def _to_zero(self, point: ResidualIterate, movable: Mask, unmet: Mask) -> Step | None:
        """No step reaches a root at exactly zero, but it takes one call to try it."""
        x, first_order = np.where(movable, 0.0, point.x), point.first_order
        with self._calls.context.probing():
            sizes = np.abs(self._calls.residuals_at(x))
        # A step to zero may add only rounding to an equation that holds.
        holds = (sizes == 0) | (
            ~unmet
            & (
                sizes
                <= np.abs(first_order.raw) + ROUNDING * terms(first_order.columns.matrix, np.abs(x))
            )
        )
        return self._step(point, x, Move.STEP) if holds.all() else None

    def _refined(self, point: ResidualIterate, unmet: Mask) -> Step | None:
        """A whole Newton step, judged by these equations: the others' noise would hide its gain."""
        self._refinements += 1
        # Each of these steps adds eight digits or more, so a few are enough.
        if self._refinements > ROUNDS:
            return None
        model, before = point.model, point.first_order.residuals
        step = model.newton_step
        if point.first_order.is_dense:  # that noise would also swamp the step's small entries
            gradient = (before * unmet) @ point.first_order.jacobian / model.scale
            step = model.free.damped_step(gradient, 0.0)
        after = self._calls.weighted_at(x := point.x + step / model.scale)
        # A refining step has to gain a digit in the equations that do not hold.
        gains = SIGNIFICANT * np.abs(after[unmet]).max() < np.abs(before[unmet]).max()
        kind = Move.STEP if x.size <= _REMEASURED else Move.NEGLIGIBLE
        return self._step(point, x, kind) if gains else None

    def _step(self, point: ResidualIterate, x: Array, kind: Move) -> Step | None:
        new = self._problem.move(point, x, self._problem.trials.value(x), kind)
        return None if new is None else Step(Outcome.POLISHED, new)
