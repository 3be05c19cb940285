"""Iteratively reweighted least squares, with step halving."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import Step, StepLimits, Termination, Verdict, accepted
from scipy_newton._glm.likelihood import Evaluator
from scipy_newton._glm.regression import data_start, solve_weighted
from scipy_newton._glm.separation import separates_all
from scipy_newton._unconstrained.extrapolation import extrapolated
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch

# Steps are halved until they pass Armijo's test, with its usual constant.
_HALVING = Backtracking(step_size=1.0, armijo=1e-4, shrink=0.5)
# A start that fits this many times worse than a constant mean knows less than the responses do.
_POOR_START = 1.25
# A first step is lengthened if it gains this multiple of its predicted decrease.
_BEATS_MODEL = 1.05
# It is then tried at this many times its length.
_LENGTHENING = 1.5


class Irls:
    """Each step is a weighted regression. It takes no bounds, so every variable moves.

    The weights are the observed curvatures, which converge quadratically with any link. Where
    those leave the Hessian indefinite, Fisher's expected ones stand in.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, limits: StepLimits) -> None:
        self._problem, self._limits, self._evaluator = problem, limits, evaluator
        self._search = LineSearch(problem, self._direction, _HALVING, limits)
        self._x, self._all = problem.variables.start, np.ones(problem.variables.count, dtype=bool)
        self.radius = self._search.radius

    def advance(self, point: Iterate) -> Step:
        """The next coefficients."""
        self._x, first = point.x, not self._problem.budget.iterations
        if first and (new := self._from_responses(point) or self._lengthened(point)):
            return accepted(new)
        return self._search.advance(point)

    def _lengthened(self, point: Iterate) -> Iterate | None:
        """From zeros a probability's curvature is at its greatest, so the step falls short."""
        problem, model = self._problem, point.model
        step = self._direction(model)
        if self._limits.overshoot(_LENGTHENING * step) > 1:
            return None
        plain = point.x + step, problem.trials.value(point.x + step)
        if not point.value - plain[1] > _BEATS_MODEL * model.decrement:
            return None
        x, value = extrapolated(
            problem, self._limits, point, plain, lambda times: point.x + times * step, _LENGTHENING
        )
        return problem.move(point, x, value) if value < plain[1] else None

    def _from_responses(self, point: Iterate) -> Iterate | None:
        data = self._evaluator.likelihood
        if point.value <= _POOR_START * data.half_deviance(np.array([data.centre])):
            return None
        x = data_start(data, point.x, self._all)
        if self._limits.overshoot(x - point.x) > 1:
            return None
        value = self._problem.trials.value(x)
        return self._problem.move(point, x, value, Move.JUMP) if value < point.value else None

    def _direction(self, model: QuadraticModel) -> Array:
        if model.free.factor.convex:
            return model.newton_step / model.scale
        data, weights = self._evaluator.likelihood, self._evaluator.at(self._x).working_weights
        descent = -model.gradient * model.scale
        return solve_weighted(data.design, weights, data.penalty, descent, self._all)


class SeparationTest:
    """Ends a run whose coefficients separate the responses, and otherwise defers to `test`."""

    def __init__(self, evaluator: Evaluator, test: Termination) -> None:
        self._evaluator, self._test, self.after_stall = evaluator, test, test.after_stall

    def examine(self, point: Iterate, provisional: bool) -> Verdict | None:
        """Going on would take hundreds of steps, until the deviance underflows."""
        verdict = self._test.examine(point, provisional)
        free = np.ones(point.x.size, dtype=bool)
        if verdict is None and separates_all(self._evaluator.at(point.x), free):
            return Finding(Cause.SEPARATION)
        return verdict
