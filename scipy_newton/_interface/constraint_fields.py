"""The result fields that describe constraints, each in the sign and order of its scipy method."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._problem.problem import Point, Problem


def constraint_fields(problem: Problem, point: Point, gradient: Array) -> dict[str, Any]:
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
        gradient = gradient + weights @ _full_jacobian(problem, point)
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


def _full_jacobian(problem: ConstrainedProblem, point: Point) -> Array:
    """With the columns of fixed variables, which are NaN unless the user supplied them."""
    full = problem.variables.expand(problem.expansion(point).jacobian, np.nan)
    for part, at in problem.stack.constraints.members:
        known = None if part.full_jacobian is None else part.full_jacobian(point.x)
        if known is not None:
            full[at] = known
    return full[1:]
