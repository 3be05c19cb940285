"""Finds why a run has stalled short of a minimum, or why it crawls."""

from __future__ import annotations

from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import Verdict, accepted, improved
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._levels import SIGNIFICANT
from scipy_newton._termination import diagnosis
from scipy_newton._termination.gradient_check import blame_gradient
from scipy_newton._termination.kinks import is_kink
from scipy_newton._termination.model_check import ModelCheck
from scipy_newton._termination.probes import Probes

# Probes can lead a run along a kink or a wall without end, so they revive it only this often.
_REVIVALS = 20
# A long crawl on a kink counts as this many of those.
_CRAWL = 10
# A run this long, and again each time that it doubles, is checked for a cause of slow progress.
_FIRST_AUDIT = 64


class StallCheck:
    """Looks for a wrong gradient, a kink or a wall."""

    def __init__(self, problem: Problem, options: TerminationOptions) -> None:
        self._problem, self._options = problem, options
        self._revivals, self._next_audit = 0, _FIRST_AUDIT

    def explain(self, point: Iterate, blocked: bool) -> Verdict:
        """After a stall short of the floor. `blocked` says that some trial was not finite."""
        problem = self._problem
        kinked = not blocked and is_kink(problem, point)
        if not kinked and (fault := blame_gradient(problem, point)):
            return fault
        probes = Probes(problem, point, SIGNIFICANT * point.model.noise)
        lower = probes.lower_point(probes.all_directions())
        if lower and self._options.own_steps_only:
            return Finding(Cause.NO_DESCENT, {"gain": point.value - lower.value})
        if lower and self._revivals < _REVIVALS:
            self._revivals += 1
            return accepted(lower)
        if blocked:
            return (
                Finding(Cause.POLE) if problem.trials.minus_infinities else diagnosis.wall(problem)
            )
        if kinked:
            return diagnosis.kink(point, enclosed=lower is None and point.x.size == 1)
        figures = {"decrement": point.model.decrement, "noise": point.model.noise}
        return Finding(Cause.NO_PROGRESS, figures)

    def audit(self, point: Iterate, trusts_values: bool = False) -> Verdict | None:
        """Now and then, look for a wrong derivative or a kink, which can keep a run crawling."""
        problem = self._problem
        if problem.budget.iterations < self._next_audit:
            return None
        self._next_audit *= 2
        if ModelCheck(problem, point := problem.prepared(point)).gradient_agrees():
            better = problem.calls.functions.hess and problem.refreshed(point, suspect=True)
            return improved(better) if better else None
        if is_kink(problem, point):
            self._revivals += _CRAWL
            return diagnosis.kink(point) if self._revivals > _REVIVALS else None
        if not problem.exact_gradient:
            return None
        point = problem.with_measured_noise(point) or point
        return blame_gradient(problem, point, trusts_values)
