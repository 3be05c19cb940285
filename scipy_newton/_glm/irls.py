"""Iteratively reweighted least squares, with step halving."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate, NotFinite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._glm.likelihood import LikelihoodFunctions
from scipy_newton._glm.regression import data_start, solve_weighted
from scipy_newton._glm.separation import separates_all
from scipy_newton._unconstrained.line_search import Backtracking, LineSearch
from scipy_newton._unconstrained.objective import BoundedProblem

_HALVING = Backtracking(step_size=1.0, armijo=1e-4, shrink=0.5)  # Armijo's usual constant
# A start that fits this many times worse than a constant mean knows less than the responses do.
_POOR_START = 1.25
_NEARLY_EXACT = 1e-6  # the share of its decrement that a step leaves if the Hessian hardly changed
# A first step that gains this multiple of its prediction is tried at the second times its length.
_BEATS_MODEL, _LENGTHENING = 1.05, 1.5


class Irls:
    """Each step is a weighted regression. It takes no bounds, so every variable moves.

    The weights are the observed curvatures, which converge quadratically with any link. Where
    those leave the Hessian indefinite, Fisher's expected ones stand in.
    """

    def __init__(self, problem: BoundedProblem, limits: StepLimits) -> None:
        functions = problem.calls.functions
        assert isinstance(functions, LikelihoodFunctions)
        assert functions.evaluator is not None
        self._problem, self._limits, self._evaluator = problem, limits, functions.evaluator
        self._search = LineSearch(problem, self._direction, _HALVING, limits)
        self._x, self._all = problem.variables.start, np.ones(problem.variables.count, dtype=bool)
        self.radius = self._search.radius

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """The next coefficients."""
        self._x = point.x
        if separates_all(self._evaluator.at(point.x), self._all):
            # Going on would take hundreds of steps, until the deviance underflows.
            raise NotFinite("The coefficients separate the responses, so the best are infinite")
        if self._problem.budget.iterations:
            outcome = self._search.advance(point)
            return self._finished(point, outcome) if isinstance(outcome, Iterate) else outcome
        return self._from_responses(point) or self._lengthened(point) or self._search.advance(point)

    def _finished(self, point: Iterate, ahead: Iterate) -> Iterate:
        """Add a last short step on the old Hessian, so that the next is taken at the answer."""
        problem, model = self._problem, self._problem.model(point)
        assert ahead.gradient is not None
        slope = ahead.gradient / model.scale
        step = -model.factor.solve(slope)
        x, left = ahead.x + step / model.scale, -float(slope @ step) / 2
        if not left < min(model.noise, _NEARLY_EXACT * model.decrement):
            return ahead
        value = problem.value(x) if self._limits.overshoot(x - point.x) <= 1 else np.nan
        lower = value <= min(point.value, ahead.value + 4 * model.noise)
        return (problem.move(point, x, value) if lower else None) or ahead

    def _lengthened(self, point: Iterate) -> Iterate | None:
        """From zeros a probability's curvature is at its greatest, so the step falls short."""
        problem, model = self._problem, self._problem.model(point)
        step = self._direction(model)
        further = point.x + _LENGTHENING * step
        if self._limits.overshoot(further - point.x) > 1:
            return None
        plain = problem.value(point.x + step)
        if not point.value - plain > _BEATS_MODEL * model.decrement:
            return None
        lower = problem.value(further)
        return problem.move(point, further, lower) if lower < plain else None

    def _from_responses(self, point: Iterate) -> Iterate | None:
        data = self._evaluator.likelihood
        if point.value <= _POOR_START * data.half_deviance(np.array([data.centre])):
            return None
        x = data_start(data, point.x, self._all)
        if self._limits.overshoot(x - point.x) > 1:
            return None
        value = self._problem.value(x)
        return self._problem.jump(point, x, value) if value < point.value else None

    def _direction(self, model: QuadraticModel) -> Array:
        if model.factor.convex:
            return model.newton_step / model.scale
        data, weights = self._evaluator.likelihood, self._evaluator.at(self._x).working_weights
        descent = -model.gradient * model.scale
        return solve_weighted(data.design, weights, data.penalty, descent, self._all)
