"""The iteration loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.problem import Iterate, NotFinite, Problem
from scipy_newton._core.status import Status
from scipy_newton._core.stepper import NoStep, Stepper
from scipy_newton._core.termination_reason import TerminationReason, listed
from scipy_newton._core.tolerances import Tolerances
from scipy_newton._termination.convergence import ConvergenceTest

# After these, another stage may yet succeed.
_WORTH_RETRYING = (Status.STALLED, Status.NOT_FINITE, Status.INFEASIBLE)


@dataclass(frozen=True)
class Stage:
    """A stepper, and how many iterations it gets before the next stage has a turn."""

    name: str
    stepper: Stepper
    patience: float = math.inf
    leaves_start: bool = False  # whether x0 is only a hint, not worth examining


@dataclass
class _Attempt:
    stage: Stage
    test: ConvergenceTest
    point: Iterate
    ending: TerminationReason | None = None  # None while it is merely slow

    def __str__(self) -> str:
        return f"{self.stage.name} ({self.ending.status.name.lower() if self.ending else 'slow'})"


class _Interrupted(Exception):
    """The observer's wish to stop."""


class Run:
    """One minimisation. `point` is always the last accepted iterate, even after an exception."""

    def __init__(self, problem: Problem, stages: list[Stage], tolerances: Tolerances) -> None:
        self.problem, self._stages, self._tolerances = problem, stages, tolerances
        self.point = Iterate(problem.variables.start, math.nan, problem.variables.start)
        self.stage = stages[0]
        self._attempts: list[_Attempt] = []

    @property
    def method(self) -> str:
        """The stage that gave the point, and what became of the others."""
        others = [str(attempt) for attempt in self._attempts if attempt.stage is not self.stage]
        own = f"{self.stage.name} ({self.problem.description})"
        return f"{own}; also tried {', '.join(others)}" if others else own

    def iterate(self, observe: Callable[[Run], TerminationReason | None]) -> TerminationReason:
        """Run to the end. `observe` sees the start and each iterate, and may end the run."""
        self._observe = observe
        try:
            return self._start() or self._run_stages()
        except _Interrupted as wish:
            ending: TerminationReason = wish.args[0]
            return ending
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
        problem = self.problem
        point = self.point = problem.start()
        try:
            if not math.isfinite(point.value):
                return TerminationReason(
                    Status.NOT_FINITE,
                    f"f is {point.value} at the start. Check the data for NaN, and that x0 lies "
                    "in f's domain.",
                )
            problem.differentiate(point)
        finally:
            self._observe(self)
        if point.x.size:
            return None
        fixed = "All independent variables were fixed by bounds"
        if problem.feasible(point):
            return TerminationReason(Status.CONVERGED, f"{fixed}.")
        return TerminationReason(
            Status.INFEASIBLE, f"{fixed}, but that violates {listed(problem.conflicts(point))}."
        )

    def _run_stages(self) -> TerminationReason:
        """Try each stage from the start until one settles the matter; else go back to the best."""
        start = self.point if len(self._stages) > 1 else None  # it holds matrices
        for stage in self._stages:
            if self._attempts and start is not None:
                self._accept(self.problem.restarted(start))
            self.stage, self.point.provisional = stage, stage.leaves_start
            attempt = _Attempt(stage, ConvergenceTest(self.problem, self._tolerances), self.point)
            self._attempts.append(attempt)
            self._pursue(attempt, stage.patience)
            if attempt.ending is not None and attempt.ending.status not in _WORTH_RETRYING:
                return attempt.ending
        best = min(self._attempts, key=lambda attempt: self.problem.rank(attempt.point))
        if best.point is not self.point:
            self._accept(best.point)
            self.stage = best.stage
        while best.ending is None:
            self._pursue(best, math.inf)
        return best.ending

    def _pursue(self, attempt: _Attempt, patience: float) -> None:
        last = self.problem.budget.iterations + patience
        while attempt.ending is None and self.problem.budget.iterations < last:
            outcome = self._next(attempt.test)
            if isinstance(outcome, TerminationReason):
                attempt.ending = outcome
            else:
                attempt.point = outcome
                self._accept(outcome)

    def _accept(self, point: Iterate) -> None:
        self.problem.budget.check_iteration()
        self.problem.budget.iterations += 1
        self.point = point
        wish = self._observe(self)
        if wish is not None:
            raise _Interrupted(wish)

    def _next(self, test: ConvergenceTest) -> Iterate | TerminationReason:
        """The next iterate, or the reason why this one is the last."""
        budget, point = self.problem.budget, self.point
        if not test.finishing:
            budget.check_iteration()
        while True:
            verdict = test.examine(point, may_step=budget.iterations + 1 <= budget.maxiter)
            if verdict is not None:
                return verdict
            budget.check_iteration()
            budget.check_time()
            outcome = self.stage.stepper.advance(point)
            if isinstance(outcome, Iterate):
                return outcome
            if outcome is NoStep.STALLED and (verdict := test.after_stall(point)):
                return verdict
