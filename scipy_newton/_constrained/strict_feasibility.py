"""Meets inequalities exactly, for a caller that counts a rounding error as a violation."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.status import Status
from scipy_newton._levels import ROUNDS

# Each attempt moves a violated limit inwards by this many times all that it has missed by.
_GROWTH = 8


def solve_strictly(
    solve: Callable[[list[Any]], OptimizeResult], constraints: Any, size: int
) -> OptimizeResult:
    """Run `solve` on the constraints, then on tighter ones until no inequality is violated."""
    given = list(constraints) if np.iterable(constraints) else [constraints]
    given = [_with_rows(constraint, size) for constraint in given]
    margins: list[Any] = [0.0] * len(given)
    calls = 0
    for _ in range(ROUNDS):
        result = solve([_tightened(*pair) for pair in zip(given, margins, strict=True)])
        result["nfev"] = calls = calls + result.nfev
        if not result.success:
            return result
        excesses = [_excess(constraint, result.x) for constraint in given]
        if not any(excess.any() for excess in excesses):
            return result
        margins = [_GROWTH * (old + new) for old, new in zip(margins, excesses, strict=True)]
    message = "The minimum meets the inequalities only to within rounding."
    result.update(success=False, status=Status.INFEASIBLE, message=message)
    return result


def _with_rows(constraint: Any, size: int) -> Any:
    """`differential_evolution` takes a `Bounds` as a constraint, too."""
    if hasattr(constraint, "A") or hasattr(constraint, "fun"):
        return constraint
    return LinearConstraint(np.eye(size), constraint.lb, constraint.ub)


def _tightened(constraint: Any, margin: Any) -> Any:
    tighter = copy.copy(constraint)
    lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
    margin = np.minimum(margin, (upper - lower) / 4)  # so that the limits never cross
    tighter.lb, tighter.ub = lower + margin, upper - margin
    return tighter


def _excess(constraint: Any, x: Array) -> Array:
    """Each inequality's violation, from the same arithmetic as the caller's."""
    linear = isinstance(constraint, LinearConstraint)
    values = np.ravel(constraint.A @ x if linear else constraint.fun(x.copy()))
    excess = np.maximum(np.maximum(constraint.lb - values, values - constraint.ub), 0)
    return np.where(np.equal(constraint.lb, constraint.ub), 0.0, excess)
