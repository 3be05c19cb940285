"""The stopping test.

A point is a minimum if, with a fresh Hessian, the Newton decrement is down to the noise in f,
and f itself shows nothing lower along each direction whose curvature is in doubt.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from scipy_newton._base import EPSILON
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import WELL_WITHIN, Problem
from scipy_newton._core.quadratic_model import moves_within
from scipy_newton._core.stepper import Outcome, Step, Verdict, accepted, improved, reconsidered
from scipy_newton._core.tolerances import Tolerances
from scipy_newton._core.trials import NEGLIGIBLE_VALUE
from scipy_newton._levels import CLEAR, FLOOR, NEAR_FLOOR, PATIENCE, PRECISE
from scipy_newton._linalg.dense import any_of
from scipy_newton._termination import diagnosis
from scipy_newton._termination.asymptote import Asymptote
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import blame_gradient
from scipy_newton._termination.last_steps import LastSteps
from scipy_newton._termination.optimality_check import OptimalityCheck
from scipy_newton._termination.path import WORTHWHILE, Path
from scipy_newton._termination.stall import StallCheck

# Once steps have failed, a decrement ≤ this · the noise is the floor: an iterate's value is the
# luckiest of several noisy ones, and the probes then search every direction.
STALLED_FLOOR = 500.0
# Noise vanishes with f where the minimum is exactly zero. There it is enough for f and the
# decrement to be the first fraction of the decrease so far, and the Newton step the second of x.
_AS_GOOD_AS_ZERO = (
    (NEGLIGIBLE_VALUE, 1e-8),
    (EPSILON**2, 1e-5),  # a quartic valley, whose curvature is lost in rounding before then
)
# Steps that have stagnated get this many more iterations, from a measured Hessian.
_SECOND_CHANCE = 5


class ConvergenceTest:
    """Decides what kind of point the run is on.

    `verified` gives an iterate the curvature that a verdict needs, which by default is a fresh
    Hessian, and is None once it has that.
    """

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        verified: Callable[[Any], Iterate | None] | None = None,
    ) -> None:
        self._verified = verified or problem.refreshed
        self._problem, self._tolerances = problem, tolerances
        self._divergence = Divergence(problem, limits=True)
        self._path = Path(problem)
        self.asymptote = Asymptote(problem, self._path)
        self._stagnant_since = math.inf  # the iteration at which the steps first stagnated
        self._probed = math.inf  # f where a probe last found a lower point
        self._stalls = StallCheck(problem, tolerances.termination)
        self._last_steps = LastSteps(problem, tolerances)
        self._lowest, self._idle = math.inf, 0  # f at the last real gain, and the models since

    def examine(self, point: Iterate, provisional: bool) -> Verdict | None:
        """The verdict, or None if the method should take a step."""
        if verdict := self.by_path(point):
            return verdict
        if self._worth_examining(point, provisional) and (verdict := self._verdict(point)):
            return verdict
        return self._stalls.audit(point)

    def after_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """The verdict when no step succeeds."""
        problem, feasible = self._problem, self._problem.feasible_set.contains(point)
        if better := problem.refreshed(point):
            return improved(better)
        floor = self._at_floor(point, stalled=True) if feasible else None
        settled = problem.exact_gradient and floor
        if not settled and (better := problem.with_measured_noise(point)):
            return improved(better)
        if not feasible:
            fault = blame_gradient(self._problem, point)
            return fault or diagnosis.infeasible(self._problem, point, blocked)
        if floor:
            return self._last_steps.take(point, True) or self._confirm(point, floor, stalled=True)
        verdict = self._stalls.explain(point, blocked)
        least = self._path.negligible(point)
        unexplained = isinstance(verdict, Finding) and verdict.cause is Cause.NO_PROGRESS
        if unexplained and point.model.decrement <= least:
            return self._confirm(point, Finding(Cause.STAGNANT, {"level": least}), True, least)
        return verdict

    def by_path(self, point: Iterate) -> Verdict | None:
        """At each new x: the end of a divergence, a leap, or a Hessian for steps that stagnate."""
        problem = self._problem
        if not self._path.note(point):
            return None
        if diverged := self._divergence.observe(point):
            return diverged
        if self._tolerances.termination.plain_gtol or not problem.feasible_set.contains(point):
            return None
        if lower := self.asymptote.follow(point):
            return accepted(lower)
        if not self._path.stagnation(point):
            self._stagnant_since = math.inf
        elif self._stagnant_since == math.inf:
            self._stagnant_since = problem.budget.iterations
            if better := self._verified(point):
                return improved(better)
        return None

    def _out_of_gains(self, point: Iterate) -> Verdict | None:
        """The verdict once f is at its limit, or has stagnated in spite of a measured Hessian."""
        asymptote, model = self.asymptote, point.model
        stagnant = self._problem.budget.iterations >= self._stagnant_since + _SECOND_CHANCE
        if not (stagnant or asymptote.reached):
            return None
        if better := self._sharpened(point):
            return improved(better)
        least = WORTHWHILE * (self._path.stagnation(point) or self._path.negligible(point))
        stalled = model.decrement > least
        if stalled and not asymptote.reached and model.decrement > NEAR_FLOOR * least:
            self._stagnant_since = math.inf
            return self._stalls.explain(point, blocked=False)
        reason = Finding(Cause.STAGNANT, {"level": least})
        verdict = self.polished(point, not stalled) or self._confirm(point, reason, stalled, least)
        # If a size was understated, that alone made the gains slight.
        resized = isinstance(verdict, Step) and any_of(verdict.point.size > PRECISE * point.size)
        no_limit = isinstance(verdict, Finding) and not stagnant and asymptote.limit is None
        if resized or no_limit:
            asymptote.refute()
        return None if no_limit else verdict

    def _verdict(self, point: Iterate) -> Verdict | None:
        if self._problem.hessian_free and point.curvature.due:
            return reconsidered(self._problem.prepared(point))
        model = point.model
        if self._gains_fail_to_come(point) and (floor := self._at_floor(point, stalled=True)):
            return self._confirm(point, floor, stalled=True)
        floor = None if self._tolerances.plain else self._at_floor(point)
        early, worthwhile = self._early_reason(point)
        if not early and (verdict := self._out_of_gains(point)):
            return verdict
        if not (reason := floor or early):
            if point.fresh or model.decrement > NEAR_FLOOR * model.noise:
                return None
            better = self._verified(point)
            return improved(better) if better else None
        if better := self._sharpened(point):
            return improved(better)
        polished = self.polished(point, bool(floor))
        return polished or self._confirm(point, reason, worthwhile=worthwhile)

    def polished(self, point: Iterate, at_floor: bool) -> Step | None:
        """One of the last steps, if the budget has an iteration left."""
        budget = self._problem.budget
        return (
            self._last_steps.take(point, at_floor)
            if budget.iterations + 1 <= budget.maxiter
            else None
        )

    def _gains_fail_to_come(self, point: Iterate) -> bool:
        """Whether measured models keep promising a slight decrease, as along a line of minima."""
        model = point.model
        if not (point.fresh and model.resolution > 0 and model.decrement <= model.resolution):
            return False
        gained = point.value < self._lowest - model.resolution
        self._lowest, self._idle = (point.value, 0) if gained else (self._lowest, self._idle + 1)
        most = max(self._path.negligible(point), NEAR_FLOOR * model.noise)
        return self._idle >= PATIENCE and FLOOR * model.noise < model.decrement < most

    def _at_floor(self, point: Iterate, stalled: bool = False) -> Finding | None:
        """Why no decrease worth having is left, if that is so."""
        model = point.model
        noise = model.noise + point.curvature.decrement_error
        if model.decrement <= (STALLED_FLOOR if stalled else FLOOR) * noise:
            cause, level = Cause.NOISE_FLOOR, noise
        elif stalled and model.decrement <= model.resolution:
            cause, level = Cause.UNRESOLVED, model.resolution
        elif any_of(self._divergence.at_limit) or self._as_good_as_zero(point, stalled):
            cause, level = Cause.NEGLIGIBLE, self._problem.trials.progress(point.value)
        else:
            return None
        return Finding(cause, {"decrement": model.decrement, "level": level})

    def _as_good_as_zero(self, point: Iterate, stalled: bool) -> bool:
        """Once steps have failed, differences may be too coarse to show that f could vanish."""
        model, progress = point.model, self._problem.trials.progress(point.value)
        # f is on its way to zero if f ≤ 100 decrements.
        most = min(math.inf if stalled else CLEAR * model.decrement, NEGLIGIBLE_VALUE * progress)
        return 0 <= point.value <= most and any(
            max(model.decrement, point.value) <= share * progress
            and moves_within(model, step * point.size)
            for share, step in _AS_GOOD_AS_ZERO
        )

    def _worth_examining(self, point: Iterate, provisional: bool) -> bool:
        tolerances, feasible_set = self._tolerances, self._problem.feasible_set
        if tolerances.plain:
            gradient = feasible_set.projected_gradient(point)
            return tolerances.need_model or bool(tolerances.plainly_met(gradient))
        return not provisional and feasible_set.contains(point, WELL_WITHIN)

    def _early_reason(self, point: Iterate) -> tuple[Finding | None, float]:
        """The user's reason to stop here, and the decrease that it would forgo."""
        tolerances, problem = self._tolerances, self._problem
        if not (tolerances.plain or tolerances.need_model):
            return None, 0.0
        gradient = problem.feasible_set.projected_gradient(point)
        if tolerances.plain and (reason := tolerances.plainly_met(gradient)):
            return reason, 0.0
        progress = problem.trials.progress(point.value)
        reason = tolerances.met(point, gradient, point.model, progress)
        return reason, reason.figures["tolerance"] * progress if reason else 0.0

    def _sharpened(self, point: Iterate) -> Iterate | None:
        """The iterate with a measurement in place of whatever was only carried or estimated."""
        problem, better = self._problem, self._verified(point)
        if better is None and problem.noise.outdated(point.value):
            return problem.with_measured_noise(point)
        return better

    def _confirm(
        self, point: Iterate, reason: Finding, stalled: bool = False, worthwhile: float = 0.0
    ) -> Verdict:
        if self._probed - point.value < (negligible := self._path.negligible(point)):
            worthwhile = max(worthwhile, WORTHWHILE * negligible)  # the last probe led nowhere
        check = OptimalityCheck(self._problem, point, stalled, worthwhile)
        verdict = check.verdict(
            reason, self._tolerances.termination, self._divergence, self.asymptote
        )
        if isinstance(verdict, Step) and verdict.outcome is Outcome.ACCEPTED:
            self._last_steps.keep_below(verdict.point.value)
            self._probed = point.value
        return verdict
