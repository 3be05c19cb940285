"""Ends a run by a regression, where f's scatter defeats a stencil."""

from __future__ import annotations

import numpy as np

from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.stepper import Outcome, Step, accepted, improved
from scipy_newton._core.transitions import Event, Steps
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._levels import CLEAR, HARDLY, PRECISE, ROUNDING
from scipy_newton._linalg.dense import eigen
from scipy_newton._nonsmooth.regression import Regression
from scipy_newton._termination.roughness import is_discontinuous

# A quadratic in more variables than this has too many coefficients to fit.
_MOST_VARIABLES = 12


def offer_regression(
    problem: Problem, point: Iterate, event: Event, _: Finding | None
) -> Steps | None:
    """The regression takes over once steps have failed, or have little left to gain."""
    if (
        problem.exact_gradient
        or problem.calls.functions.residuals
        or not _is_needed(problem, point)
    ):
        return None
    near = event is Event.STALL or point.model.decrement < CLEAR * point.model.noise
    return _regression(problem, point) if near else None


def _is_needed(problem: Problem, point: Iterate) -> bool:
    noise = problem.noise.level(point.value)
    # Jumps matter unless they are only rounding, and other noise only if it is heavy.
    least = ROUNDING if problem.noise.rough else HARDLY
    if not noise > least * problem.magnitude(point.value):
        return False
    if point.x.size > _MOST_VARIABLES or problem.trials.is_negligible(point.value):
        return False
    if not problem.feasible_set.contains(point):
        return False
    free, longest = point.model.free, LONGEST * point.size
    if not (free.only_bounds_active and isinstance(point.curvature.matrix, np.ndarray)):
        return False
    softest = eigen(point.curvature.matrix * longest[:, None] * longest)[0][0]
    return bool(softest < PRECISE * noise)


def _regression(problem: Problem, point: Iterate) -> Steps:
    """The step to the regression's answer, or else to a lower point that it came upon."""
    noise = problem.noise.level(point.value)
    if not is_discontinuous(problem, point, noise):
        return None
    search = Regression(
        problem.calls.values, problem.box, point.x, point.size, point.curvature.matrix, noise
    )
    settled = search.run()
    x, value = search.lowest(point.x, point.value)
    # The residuals also hold whatever part of f's own shape is no quadratic.
    if search.scatter < NOISE_SURPRISE * noise or is_discontinuous(problem, point, search.scatter):
        problem.noise.record_roughness(search.scatter, value)
    else:
        settled = False
    new = problem.move(point, x, value, Move.NEGLIGIBLE if settled else Move.JUMP)
    if new is None or not problem.feasible_set.contains(new):
        return None
    if not settled:
        return accepted(new) if value < point.value else improved(new)
    yield Step(Outcome.POLISHED if value < point.value else Outcome.IMPROVED, new)
    fields = {**dense_fields(problem.variables, x, search.hessian), "curvature_check": "hessian"}
    return Finding(Cause.REGRESSION, {"scatter": search.scatter}, fields=fields)
