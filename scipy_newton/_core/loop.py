"""The iteration loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import NotFinite, Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Outcome, Step, Stepper, Termination, accepted
from scipy_newton._core.text import listed

# After these, another stage may yet succeed.
_WORTH_RETRYING = (Status.STALLED, Status.NOT_FINITE, Status.INFEASIBLE)


@dataclass(frozen=True)
class Stage:
    """An algorithm, and how many iterations it gets before the next stage has a turn."""

    name: str
    stepper: Stepper
    termination: Termination
    patience: float = math.inf
    leaves_start: bool = False  # whether x0 is only a hint, not worth examining
    restart: Callable[[Any], Iterate] | None = None  # prepares x0 after another stage has run
    sequel: Callable[[], str] = str  # what the result's `method` says after the derivatives


Plan: TypeAlias = tuple[Problem, list[Stage]]


@dataclass
class _Attempt:
    stage: Stage
    last: Step
    reason: TerminationReason | None = None  # None while it is merely slow

    def __str__(self) -> str:
        return f"{self.stage.name} ({self.reason.status.name.lower() if self.reason else 'slow'})"


class _Interrupted(Exception):
    """The observer's wish to stop."""


class Run:
    """One minimisation. `point` is always the last accepted iterate, even after an exception."""

    def __init__(self, problem: Problem, stages: list[Stage]) -> None:
        self.problem, self._stages, self.stage = problem, stages, stages[0]
        self._attempts: list[_Attempt] = []
        self.point = problem.objective.start()

    @property
    def method(self) -> str:
        """The stage that gave the point, and what became of the others."""
        others = [str(attempt) for attempt in self._attempts if attempt.stage is not self.stage]
        own = f"{self.stage.name} ({self.problem.derivatives.description}){self.stage.sequel()}"
        return f"{own}; also tried {', '.join(others)}" if others else own

    def iterate(self, observe: Callable[[Run], TerminationReason | None]) -> TerminationReason:
        """Run to the end. `observe` sees the start and each iterate, and may end the run."""
        self._observe = observe
        try:
            return self._start() or self._run_stages()
        except _Interrupted as wish:
            reason: TerminationReason = wish.args[0]
            return reason
        except BudgetSpent as limit:
            return TerminationReason(
                Status.BUDGET,
                f"Stopped at the limit {limit} before converging, with f = {self.point.value:.6g}. "
                "Raise the limit, or continue from x.",
            )
        except NotFinite as cause:
            return TerminationReason(
                Status.NOT_FINITE, f"{cause}. Check the functions, or try another start."
            )

    def _start(self) -> TerminationReason | None:
        objective, feasible_set = self.problem.objective, self.problem.feasible_set
        self.point = objective.evaluated(self.point)
        try:
            if not math.isfinite(self.point.value):
                return TerminationReason(
                    Status.NOT_FINITE,
                    f"f is {self.point.value} at the start. Check the data for NaN, and that x0 "
                    "lies in f's domain.",
                )
            self.point = objective.differentiated(self.point)
        finally:
            self._observe(self)
        if self.point.x.size:
            return None
        fixed = "All independent variables were fixed by bounds"
        if feasible_set.contains(self.point):
            return TerminationReason(Status.CONVERGED, f"{fixed}.")
        conflicts = listed(feasible_set.conflicts(self.point))
        return TerminationReason(Status.INFEASIBLE, f"{fixed}, but that violates {conflicts}.")

    def _run_stages(self) -> TerminationReason:
        """Try each stage from the start until one settles the matter; else go back to the best."""
        start = self.point if len(self._stages) > 1 else None  # it holds matrices
        for stage in self._stages:
            if self._attempts and start is not None:
                self._accept(start if stage.restart is None else stage.restart(start))
            self.stage = stage
            attempt = _Attempt(stage, accepted(self.point, stage.leaves_start))
            self._attempts.append(attempt)
            self._pursue(attempt, stage.patience)
            if attempt.reason is not None and attempt.reason.status not in _WORTH_RETRYING:
                return attempt.reason
        best = min(self._attempts, key=self._rank)
        if best.last.point is not self.point:
            self._accept(best.last.point)
            self.stage = best.stage
        while best.reason is None:
            self._pursue(best, math.inf)
        return best.reason

    def _rank(self, attempt: _Attempt) -> tuple[float, float]:
        """Feasible points by f, and then the others by their violation."""
        point, feasible_set = attempt.last.point, self.problem.feasible_set
        return 0.0 if feasible_set.contains(point) else feasible_set.violation(point), point.value

    def _pursue(self, attempt: _Attempt, patience: float) -> None:
        budget = self.problem.budget
        last = budget.iterations + patience
        while attempt.reason is None and (budget.iterations < last or attempt.stage.sequel()):
            if attempt.last.outcome is not Outcome.POLISHED:
                budget.check_iteration()
            outcome = self._next(attempt.last.provisional)
            if isinstance(outcome, TerminationReason):
                attempt.last, attempt.reason = accepted(self.point), outcome
            else:
                attempt.last = outcome
                self._accept(outcome.point)

    def _accept(self, point: Iterate) -> None:
        budget = self.problem.budget
        budget.check_iteration()
        budget.iterations += 1
        self.point = point
        wish = self._observe(self)
        if wish is not None:
            raise _Interrupted(wish)

    def _next(self, provisional: bool) -> Step | TerminationReason:
        """The step to the next iterate, or the reason why this one is the last."""
        budget, trials, stage = self.problem.budget, self.problem.trials, self.stage
        failures = trials.failures
        while True:
            verdict = stage.termination.examine(self.point, provisional)
            if verdict is None:
                budget.check_iteration()
                budget.check_time()
                verdict = stage.stepper.advance(self.point)
                if verdict.outcome is Outcome.STALLED:
                    self.point = verdict.point
                    if provisional:  # it has not been examined yet
                        provisional = False
                        continue
                    verdict = stage.termination.after_stall(self.point, trials.failures > failures)
            if isinstance(verdict, TerminationReason) or verdict.outcome is not Outcome.IMPROVED:
                return verdict
            self.point, provisional = verdict.point, provisional and verdict.provisional
