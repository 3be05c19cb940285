"""Ends a search for a root. A minimum of ‖F‖ that is not zero is no answer."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.problem import Move
from scipy_newton._core.stepper import Outcome, Step, Verdict, improved
from scipy_newton._core.tolerances import TerminationOptions, tolerance_met
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.residual_jacobian import Grade
from scipy_newton._least_squares.termination import vanished
from scipy_newton._levels import CORRECTIONS, FLOOR, HARDLY, LAST_BITS, MINOR
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._roots.arguments import RootOptions
from scipy_newton._roots.objective import RootProblem
from scipy_newton._roots.small_unknowns import SmallUnknowns
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import blame_gradient
from scipy_newton._termination.stall import StallCheck


class RootTest:
    """Decides whether an iterate is a root, and says why a search has failed."""

    def __init__(self, problem: RootProblem, options: RootOptions) -> None:
        self._small_unknowns = SmallUnknowns(problem)
        self._problem, self._calls, self._options = problem, problem.calls, options
        self._divergence = Divergence(problem)
        self._check = StallCheck(problem, TerminationOptions())
        self._first_size, self._last_steps = math.nan, 0
        self._negligible: Array | None = None  # the x at which F proved negligible

    def examine(self, point: ResidualIterate, provisional: bool) -> Verdict | None:
        """The verdict at an iterate, or None if the search should go on."""
        problem = self._problem
        if math.isnan(self._first_size):
            self._first_size = self._options.norm(point.first_order.raw)
        if diverged := self._divergence.observe(point):
            return diverged
        reason = self._within_tolerance(point)
        if reason is None and (reason := self._vanished(point)):
            stale = point.first_order.grade is Grade.UPDATED
            # Broyden's matrix is believed about a zero only after a very short step.
            stale = stale and bool((np.abs(point.last_step) > HARDLY * point.size).any())
            if stale and (better := problem.refreshed(point)):
                return improved(better)
            if step := self._small_unknowns.closer(point, converged=True):
                return step
            return self._last_step(point) or reason
        if reason:
            return reason
        return self._check.audit(point, trusts_values=True) if problem.exact_gradient else None

    def after_stall(self, point: ResidualIterate, blocked: bool) -> Verdict:
        """The verdict once the search has tried every way out."""
        if fault := blame_gradient(self._problem, point, trusts_values=True):
            return fault
        first_order = point.first_order
        row = int(np.argmax(np.abs(first_order.residuals)))
        beyond = point.x + 1e-6 * point.size * np.sign(point.model.newton_step)
        blocked = blocked and math.isnan(self._problem.trials.value(beyond))
        cause = Cause.BLOCKED_ROOT if blocked else Cause.NO_ROOT
        return Finding(cause, {"row": row, "residual": first_order.raw[row]})

    def after_crawl(self, point: ResidualIterate) -> Step | None:
        """A way to end a slow search whose F has all but vanished, as at a multiple root."""
        if point.value > EPSILON * self._problem.trials.first_value:
            return None
        reach = np.minimum(np.abs(point.x), 1.0) * generic_weights(point.x.size) / 2
        with self._calls.context.probing():
            nearby = np.abs(self._calls.residuals(np.array([point.x + reach, point.x - reach])))
        # F is as good as zero if it is mere rounding beside its values nearby. The lesser of the
        # two counts, since e⁻ˣ is tiny beside its value on one side.
        if (np.abs(point.first_order.raw) <= LAST_BITS * np.fmin(*nearby)).all():
            self._negligible = point.x
            return improved(point)
        return self._small_unknowns.closer(point, converged=False)

    def _last_step(self, point: ResidualIterate) -> Step | None:
        """The Newton step that proved short enough to stop, which adds digits for one call."""
        problem, budget = self._problem, self._problem.budget
        # With an updated Jacobian each of these steps adds about three digits.
        if self._last_steps == CORRECTIONS or budget.iterations + 1 > budget.maxiter:
            return None
        self._last_steps += 1
        x = problem.displaced(point, point.model.newton_step)
        if (np.abs(x - point.x) <= FLOOR * EPSILON * np.abs(x)).all():
            return None
        with suppress(BudgetSpent):
            value = problem.trials.value(x)
            if value < MINOR * point.value and (
                new := problem.move(point, x, value, Move.NEGLIGIBLE)
            ):
                return Step(Outcome.POLISHED, new)
        return None

    def _within_tolerance(self, point: ResidualIterate) -> Finding | None:
        raw, options = point.first_order.raw, self._options
        if not np.count_nonzero(raw):
            return Finding(Cause.RESIDUAL_EXACT)
        limit = (min if options.together else max)(options.fatol, options.ftol * self._first_size)
        if limit > 0 and (size := options.norm(raw)) <= limit:
            return Finding(Cause.RESIDUAL_TOLERANCE, {"residual": size})
        if point.x is self._negligible:
            return Finding(Cause.RESIDUAL_ROUNDING, {"residual": options.norm(raw)})
        return None

    def _vanished(self, point: ResidualIterate) -> Finding | None:
        options = self._options
        for name in ("xtol", "xatol"):
            tolerance = getattr(options, name)
            if tolerance and options.norm(point.first_order.raw) <= tolerance * self._first_size:
                model = point.model
                step = options.norm(model.newton_step / model.scale)
                unit = options.norm(point.x) if name == "xtol" else 1.0
                if step <= tolerance * unit and model.decrement > point.value / 2:
                    return tolerance_met(name, tolerance, step and step / unit)
        return vanished(point, self._problem.trials.first_value)
