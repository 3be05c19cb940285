"""The iteration loop.

Every run ends. An accepted step uses up one of `maxiter`, and any other turn of the loop uses up
one of `_TURNS` at the same iterate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import NotFinite, Problem
from scipy_newton._core.status import Status
from scipy_newton._core.stepper import Outcome, Step, Verdict, accepted
from scipy_newton._core.text import listed
from scipy_newton._core.transitions import Phase, Phases, Stage

# After these, another stage may yet succeed.
_WORTH_RETRYING = (Status.STALLED, Status.NOT_FINITE, Status.INFEASIBLE)
# One iterate is examined at most this many times, each time with better derivatives.
_TURNS = 40

Plan: TypeAlias = tuple[Problem, list[Stage]]


@dataclass
class _Attempt:
    phases: Phases
    last: Step
    finding: Finding | None = None  # None while it is merely slow

    def __str__(self) -> str:
        outcome = self.finding.status.name.lower() if self.finding else "slow"
        return f"{self.phases.stage.name} ({outcome})"


class _Interrupted(Exception):
    """The observer's wish to stop."""


class Run:
    """One minimisation. `point` is always the last accepted iterate, even after an exception."""

    def __init__(self, problem: Problem, stages: list[Stage]) -> None:
        self.problem, self._stages, self._phases = problem, stages, Phases(stages[0])
        self._attempts: list[_Attempt] = []
        self.point = problem.start()

    @property
    def method(self) -> str:
        """The stage that gave the point, and what became of the others."""
        others = [str(attempt) for attempt in self._attempts if attempt.phases is not self._phases]
        stage = self._phases.stage
        own = f"{stage.name} ({self.problem.description}){stage.sequel()}"
        return f"{own}; also tried {', '.join(others)}" if others else own

    @property
    def radius(self) -> float:
        """That of Newton's steps; the bundle method has none."""
        phases = self._phases
        return math.nan if phases.phase is Phase.BUNDLE else float(phases.stage.stepper.radius)

    def iterate(self, observe: Callable[[Run], Finding | None]) -> Finding:
        """Run to the end. `observe` sees the start and each iterate, and may end the run."""
        self._observe = observe
        try:
            return self._start() or self._run_stages()
        except _Interrupted as wish:
            return Finding(wish.args[0])
        except BudgetSpent as limit:
            return Finding(Cause.BUDGET, {"limit": str(limit)})
        except NotFinite as error:
            return Finding(Cause.NOT_FINITE, {"error": str(error)})

    def _start(self) -> Finding | None:
        problem, feasible_set = self.problem, self.problem.feasible_set
        self.point = problem.evaluated(self.point)
        try:
            if not math.isfinite(self.point.value):
                return Finding(Cause.NOT_FINITE_START)
            self.point = problem.differentiated(self.point)
        finally:
            self._observe(self)
        if self.point.x.size:
            return None
        if feasible_set.contains(self.point):
            return Finding(Cause.ALL_FIXED)
        conflicts = listed(feasible_set.conflicts(self.point))
        return Finding(Cause.FIXED_CONFLICT, {"conflicts": conflicts})

    def _run_stages(self) -> Finding:
        """Try each stage from the start until one settles the matter; else go back to the best."""
        start = self.point if len(self._stages) > 1 else None  # it holds matrices
        for stage in self._stages:
            if self._attempts and start is not None:
                self._accept(self.problem.differentiated(start))
                self._phases = Phases(stage)
            attempt = _Attempt(self._phases, accepted(self.point, stage.leaves_start))
            self._attempts.append(attempt)
            self._pursue(attempt, stage.patience)
            if attempt.finding is not None and attempt.finding.status not in _WORTH_RETRYING:
                return attempt.finding
        best = min(self._attempts, key=self._rank)
        if best.last.point is not self.point:
            self._accept(best.last.point)
            self._phases = best.phases
        while best.finding is None:
            self._pursue(best, math.inf)
        return best.finding

    def _rank(self, attempt: _Attempt) -> tuple[float, float]:
        """Feasible points by f, and then the others by their violation."""
        point, feasible_set = attempt.last.point, self.problem.feasible_set
        return 0.0 if feasible_set.contains(point) else feasible_set.violation(point), point.value

    def _pursue(self, attempt: _Attempt, patience: float) -> None:
        budget = self.problem.budget
        last = budget.iterations + patience
        while attempt.finding is None and (budget.iterations < last or self._phases.stage.sequel()):
            if attempt.last.outcome is not Outcome.POLISHED:
                budget.check_iteration()
            verdict = self._next(attempt.last.provisional)
            if isinstance(verdict, Finding):
                attempt.last, attempt.finding = accepted(self.point), verdict
            else:
                attempt.last = verdict
                self._accept(verdict.point)

    def _accept(self, point: Iterate) -> None:
        budget = self.problem.budget
        budget.check_iteration()
        budget.iterations += 1
        self.point = self.problem.without_past(self.point, point)
        if wish := self._observe(self):
            raise _Interrupted(wish.cause)

    def _next(self, provisional: bool) -> Verdict:
        """The step to the next iterate, or the finding that makes this one the last."""
        budget, trials, phases = self.problem.budget, self.problem.trials, self._phases
        failures = trials.failures
        for _ in range(_TURNS):
            if phases.phase is Phase.NEWTON and self.problem.needs_hessian(self.point):
                self.point = self.problem.prepared(self.point)
            verdict = phases.examine(self.point, provisional)
            if verdict is None:
                budget.check_iteration()
                budget.check_time()
                verdict = phases.stage.stepper.advance(self.point)
                if verdict.outcome is Outcome.STALLED:
                    self.point = verdict.point
                    if provisional:  # it has not been examined yet
                        provisional = False
                        continue
                    verdict = phases.after_stall(self.point, trials.failures > failures)
            if isinstance(verdict, Finding) or verdict.outcome is not Outcome.IMPROVED:
                return verdict
            self.point, provisional = verdict.point, provisional and verdict.provisional
        return Finding(Cause.UNSETTLED)
