"""Ends a fit whose residuals vanish. No point anywhere is lower, so nothing needs confirming."""

from __future__ import annotations

import numpy as np

from scipy_newton._core.problem import Problem
from scipy_newton._core.quadratic_model import moves_within
from scipy_newton._core.stepper import Termination, Verdict
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._termination import diagnosis
from scipy_newton._termination.probes import null_directions

# The residuals are zero within this many times their noise, or if a step of this fraction of x
# would remove them.
_ZERO, _ZERO_STEP = 4.0, 1e-10


def vanished(point: ResidualIterate, first_value: float) -> str | None:
    """In words, why the residuals are as good as zero, if they are."""
    first_order = point.first_order
    if (np.abs(first_order.residuals) <= _ZERO * first_order.noise).all():
        return f"{_largest(point)} is down to the noise"
    if point.value > 1e-6 * first_value:
        return None
    model = point.model
    limits = _ZERO_STEP * (np.abs(point.x) + 1e-2 * np.minimum(point.size, 1))
    if model.decrement > point.value / 2 and moves_within(model, limits):
        return f"a step of {_ZERO_STEP:g} of x would remove {_largest(point)}"
    return None


def _largest(point: ResidualIterate) -> str:
    return f"the largest residual ({np.abs(point.first_order.raw).max():.1e})"


class ZeroResidualTest:
    """Ends the run at a zero, and otherwise defers to `test`."""

    def __init__(self, problem: Problem, test: Termination) -> None:
        self._problem, self._test, self.after_stall = problem, test, test.after_stall

    def examine(self, point: ResidualIterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate."""
        problem = self._problem
        if reason := vanished(point, problem.trials.first_value):
            flat = [*null_directions(point)]
            return diagnosis.minimum(problem, point, f"Converged: {reason}.", flat)
        return self._test.examine(point, provisional)
