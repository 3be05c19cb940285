"""The stopping test.

A point is a minimum if, with a fresh Hessian, the Newton decrement is down to the noise in f,
and f itself shows nothing lower along each direction whose curvature is in doubt.
"""

from __future__ import annotations

from scipy_newton._base import EPSILON
from scipy_newton._core.problem import SPENT, WELL_WITHIN, Iterate, Problem
from scipy_newton._core.termination_reason import TerminationReason
from scipy_newton._core.tolerances import Tolerances
from scipy_newton._termination import diagnosis
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.last_steps import LastSteps
from scipy_newton._termination.optimality_check import OptimalityCheck
from scipy_newton._termination.probes import Probes

# A decrement within this many times the noise is at the floor. Once steps have failed there, the
# second figure serves: an iterate's value is the luckiest of several noisy ones, a differenced
# gradient errs most along a flat valley, and the probes will still search every direction.
_FLOOR, _STALLED_FLOOR = 4.0, 500.0
# This near the floor, one fresh Hessian finishes the run.
_NEARLY = 1e4
# Noise vanishes with f where the minimum is exactly zero. There it is enough for f and the
# decrement to be a first fraction of the decrease so far, and the Newton step a second of x. The
# looser step serves a quartic valley, whose curvature is lost in rounding before then.
_AS_GOOD_AS_ZERO = ((SPENT, 1e-8), (EPSILON**2, 1e-5))
_TO_ZERO = 100.0  # f is on its way to zero if it is at most this many decrements
# A run this long, and again each time that it doubles, is checked for a cause of slow progress.
_FIRST_AUDIT = 64


class ConvergenceTest:
    """Decides what kind of point the run is on. A `Iterate` in reply is a better one to go to."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._divergence = Divergence(problem)
        self._optimality = OptimalityCheck(problem, tolerances.termination, self._divergence)
        self._last_steps = LastSteps(problem, tolerances)
        self._next_audit = _FIRST_AUDIT
        self.finishing = False  # whether the last point that was offered only polished an answer

    def examine(self, point: Iterate, may_step: bool) -> Iterate | TerminationReason | None:
        """The verdict, or None if the method should take a step."""
        problem = self._problem
        self.finishing = False
        diverged = self._divergence.observe(point)
        if diverged is not None:
            return diverged
        if zero := problem.at_zero(point):
            return self._at_zero(point, zero)
        while self._worth_examining(point):
            model = problem.model(point)
            floor = None if self._tolerances.plain else self._at_floor(point)
            early = self._early_reason(point)
            if not (floor or early):
                if point.fresh or model.decrement > _NEARLY * model.noise:
                    break
                problem.refresh(point)
            elif not self._sharpen(point):
                polished = self._polish(point, bool(floor)) if may_step else None
                verdict = polished or self._confirm(point, floor or early or "")
                if verdict is not None:
                    return verdict
        self._last_steps.forget()
        if problem.budget.iterations < self._next_audit:
            return None
        self._next_audit *= 2
        return self._optimality.explain_crawl(point)

    def after_stall(self, point: Iterate) -> Iterate | TerminationReason | None:
        """The verdict when no step succeeds, or None if better derivatives are worth a retry."""
        problem = self._problem
        blocked = problem.failed_trials > 0
        if point.provisional:
            point.provisional = False
            return None
        if problem.feasible(point):
            problem.model(point)
        if problem.refresh(point):
            return None
        unmet = problem.shortfall(point) or not problem.feasible(point)
        settled = problem.exact_gradient and not unmet and self._at_floor(point, stalled=True)
        if not settled and problem.measure_noise(point):
            return None
        if problem.shortfall(point) or not problem.feasible(point):
            return self._optimality.explain_shortfall(point)
        if floor := self._at_floor(point, stalled=True):
            return self._polish(point, True) or self._confirm(point, floor, stalled=True)
        return self._optimality.explain_stall(point, blocked)

    def _at_zero(self, point: Iterate, reason: str) -> TerminationReason:
        """No point anywhere is lower, so there is no curvature to confirm."""
        problem = self._problem
        flat = [] if point.provisional else [*Probes(problem, point, 0.0).null_directions]
        return diagnosis.minimum(problem, point, f"Converged: {reason}.", flat)

    def _at_floor(self, point: Iterate, stalled: bool = False) -> str | None:
        """In words, why no decrease worth having is left, if that is so."""
        assert point.curvature is not None
        model = self._problem.model(point)
        noise = model.noise + point.curvature.decrement_error
        if model.decrement <= (_STALLED_FLOOR if stalled else _FLOOR) * noise:
            against = f"is down to the noise in f ({noise:.1e})"
        elif stalled and model.decrement <= model.resolution:
            against = f"is below what the constraints' precision resolves ({model.resolution:.1e})"
        elif self._as_good_as_zero(point):
            progress = self._problem.progress(point)
            against = f"is negligible beside the decrease so far ({progress:.1e})"
        else:
            return None
        return f"the predicted further decrease ({model.decrement:.1e}) {against}"

    def _as_good_as_zero(self, point: Iterate) -> bool:
        model, progress = self._problem.model(point), self._problem.progress(point)
        return 0 <= point.value <= _TO_ZERO * model.decrement and any(
            max(model.decrement, point.value) <= share * progress
            and model.moves_within(step * point.size)
            for share, step in _AS_GOOD_AS_ZERO
        )

    def _worth_examining(self, point: Iterate) -> bool:
        tolerances = self._tolerances
        if self._problem.seeks_zero:
            return False
        if tolerances.termination.plain_gtol and tolerances.need_model:
            return True
        if tolerances.plain:
            return bool(tolerances.plainly_met(self._problem.projected_gradient(point)))
        return not point.provisional and self._problem.feasible(point, WELL_WITHIN)

    def _early_reason(self, point: Iterate) -> str | None:
        tolerances, problem = self._tolerances, self._problem
        if not (tolerances.plain or tolerances.need_model):
            return None
        model, gradient = problem.model(point), problem.projected_gradient(point)
        if tolerances.plain and (reason := tolerances.plainly_met(gradient)):
            return reason
        reason = tolerances.met(point, gradient, model, problem.progress(point))
        return reason if reason and model.factor.convex else None

    def _sharpen(self, point: Iterate) -> bool:
        """Replace whatever the verdict would rest on that was not measured here."""
        problem = self._problem
        return problem.refresh(point) or (
            problem.noise.outdated(point.value) and problem.measure_noise(point)
        )

    def _polish(self, point: Iterate, at_floor: bool) -> Iterate | None:
        polished = self._last_steps.take(point, at_floor)
        self.finishing = polished is not None
        return polished

    def _confirm(
        self, point: Iterate, reason: str, stalled: bool = False
    ) -> Iterate | TerminationReason | None:
        verdict = self._optimality.confirm(point, reason, stalled)
        if isinstance(verdict, Iterate):
            self._last_steps.forget()
        return verdict
