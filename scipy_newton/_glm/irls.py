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
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch

# Steps are halved until they pass Armijo's test, with its usual constant.
_HALVING = Backtracking(step_size=1.0, armijo=1e-4, shrink=0.5)
# A start that fits this many times worse than a constant mean knows less than the responses do.
_POOR_START = 1.25
# From zeros a probability's curvature is at its greatest, so the first step falls short. It is also
# tried at this many times its length.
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
        self._x = point.x
        first = None if self._problem.budget.iterations else self._first_step(point)
        return accepted(first) if first else self._search.advance(point)

    def _first_step(self, point: Iterate) -> Iterate | None:
        """From the responses if the start is poor, and otherwise a lengthened one, if it gains."""
        data, trials = self._evaluator.likelihood, self._problem.trials
        if point.value > _POOR_START * data.half_deviance(np.array([data.centre])):
            x, rival = data_start(data, point.x, self._problem.variables.bounds), point.x
        else:
            step = self._direction(point.model)
            x, rival = point.x + _LENGTHENING * step, point.x + step
        if self._limits.overshoot(x - point.x) > 1:
            return None
        least, value = min(point.value, trials.value(rival)), trials.value(x)
        return self._problem.move(point, x, value, Move.JUMP) if value < least else None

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
        separated = verdict is None and separates_all(self._evaluator.at(point.x), free)
        return Finding(Cause.SEPARATION) if separated else verdict
