"""The iteration loop."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy_newton._globalisation.stepper import NoStep, Stepper
from scipy_newton._loop.ending import Ending
from scipy_newton._loop.stopping import StoppingTest
from scipy_newton._problem.budget import BudgetSpent
from scipy_newton._problem.problem import NotFinite, Point, Problem
from scipy_newton._status import Status


class Run:
    """One minimisation. `point` is always the last accepted iterate, even after an exception."""

    def __init__(self, problem: Problem, stepper: Stepper, test: StoppingTest) -> None:
        self.problem, self.stepper, self._test = problem, stepper, test
        self.point = Point(problem.variables.start, math.nan, problem.variables.start)

    def iterate(self, observe: Callable[[Run], Ending | None]) -> Ending:
        """Run to the end. `observe` sees the start and each iterate, and may end the run."""
        try:
            ending = self._start(observe)
            while ending is None:
                outcome = self._next()
                if isinstance(outcome, Ending):
                    return outcome
                self.problem.budget.check_iteration()
                self.problem.budget.iterations += 1
                self.point = outcome
                ending = observe(self)
        except BudgetSpent as limit:
            return Ending(
                Status.BUDGET,
                f"Stopped at the limit {limit} before converging, with f = {self.point.value:.6g}. "
                "Raise the limit, or continue from x.",
            )
        except NotFinite as cause:
            return Ending(Status.NOT_FINITE, f"{cause} at the returned x. Try another start.")
        return ending

    def _start(self, observe: Callable[[Run], Ending | None]) -> Ending | None:
        point = self.point = self.problem.start()
        try:
            if not math.isfinite(point.value):
                return Ending(
                    Status.NOT_FINITE,
                    f"f is {point.value} at the start. Check the data for NaN, and that x0 lies "
                    "in f's domain.",
                )
            self.problem.differentiate(point)
        finally:
            observe(self)
        if not point.x.size:
            return Ending(Status.CONVERGED, "All independent variables were fixed by bounds.")
        return None

    def _next(self) -> Point | Ending:
        """The next iterate, or the reason why this one is the last."""
        budget, point = self.problem.budget, self.point
        if not self._test.finishing:
            budget.check_iteration()
        while True:
            verdict = self._test.examine(point, may_step=budget.iterations + 1 <= budget.maxiter)
            if verdict is not None:
                return verdict
            budget.check_iteration()
            outcome = self.stepper.advance(point)
            if isinstance(outcome, Point):
                return outcome
            if outcome is NoStep.STALLED and (verdict := self._test.after_stall(point)):
                return verdict
