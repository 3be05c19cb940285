"""The result fields that describe constraints, each in the sign and order of its scipy method."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.lagrangian import ConstrainedProblem
from scipy_newton._core.problem import Iterate, Problem


def constraint_fields(problem: Problem, point: Iterate, gradient: Array) -> dict[str, Any]:
    """`gradient` is that of f, in all the user's variables."""
    variables, violation = problem.variables, problem.violation(point)
    projected = variables.expand(problem.projected_gradient(point), 0.0)
    values: list[Array] = []
    multipliers: list[Array] = []
    slsqp: Array = np.zeros(0)
    if isinstance(problem, ConstrainedProblem) and point.expansion is not None:
        weights = problem.best_multipliers(point)
        values, multipliers = (
            problem.stack.split(a) for a in (point.expansion.values[1:], weights)
        )
        slsqp = _as_slsqp_has_them(problem, weights)
        gradient = gradient + _pull(problem, point, weights)
    if variables.bounds.bounded:
        values.append(variables.expand(point.x))
        multipliers.append(projected - gradient)
    return {
        "optimality": problem.optimality(point),
        "lagrangian_grad": projected,
        "v": multipliers,
        "constr": values,
        "multipliers": slsqp,
        "constr_violation": violation,
        "maxcv": violation,
    }


def _as_slsqp_has_them(problem: ConstrainedProblem, weights: Array) -> Array:
    """Equalities; then, for each constraint, its lower limits and its upper ones, as c >= 0."""
    stack = problem.stack
    ordered = [-weights[stack.equal]]
    columns = (weights, stack.limits.lower, stack.limits.upper)
    for own, lower, upper in zip(*map(stack.split, columns), strict=True):
        ordered.append(np.maximum(-own, 0.0)[np.isfinite(lower) & (lower < upper)])
        ordered.append(np.maximum(own, 0.0)[np.isfinite(upper) & (lower < upper)])
    return np.concatenate(ordered) + 0.0


def _pull(problem: ConstrainedProblem, point: Iterate, weights: Array) -> Array:
    """Jᵀy, with the entries of fixed variables, which are NaN unless the user supplied them."""
    variables, slopes = problem.variables, problem.expansion(point).slopes
    if variables.count == variables.total:
        return np.asarray(weights @ slopes)
    total = np.zeros(variables.total)
    for part, at in problem.stack.constraints.members:
        known = None if part.full_jacobian is None else part.full_jacobian(point.x)
        rows = slice(at.start - 1, at.stop - 1)
        if known is not None:
            total += weights[rows] @ known
        elif part.count:
            total += variables.expand(weights[rows] @ slopes[rows], np.nan)
    return total
