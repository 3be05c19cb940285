"""The findings that take some working out."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.causes import Cause, Note
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.text import listed
from scipy_newton._levels import MINOR
from scipy_newton._termination.model_check import ModelCheck

# The user's derivatives are wrong if f's curvature differs from theirs by this fraction.
_WRONG_CURVATURE = 0.02
# Errors in several entries can cancel along one direction, so this many are tried.
_DIRECTIONS = 3


def with_curvature_fault(problem: Problem, point: Iterate, minimum: Finding) -> Finding | None:
    """The minimum with a warning, if the user's derivatives misstate its curvature."""
    functions, check = problem.calls.functions, ModelCheck(problem, point)
    given = problem.exact_gradient or functions.hess or functions.hessp
    for seed in range(_DIRECTIONS if given else 0):
        ratio = check.curvature_ratio(seed)
        if math.isnan(ratio):
            break
        if abs(ratio - 1) > max(_WRONG_CURVATURE, 1.5 * point.curvature.accuracy):
            figures = {**minimum.figures, "ratio": ratio}
            return dataclasses.replace(minimum, figures=figures, note=Note.WRONG_CURVATURE)
    return None


def moving(point: Iterate, directions: list[Array]) -> Mask:
    """The variables that move along any of these directions."""
    shares = np.abs(np.reshape(directions, (-1, point.x.size)) * point.model.scale)
    # A variable moves along a direction if its scaled share is a tenth of the largest.
    return np.asarray((shares > MINOR * shares.max(axis=1, keepdims=True)).any(axis=0))


def kink(point: Iterate, enclosed: bool = False) -> Finding:
    """The end where f has no derivative. `enclosed`: only one variable, and f rises both ways."""
    if enclosed:
        return Finding(Cause.ENCLOSED, smooth=False, kinked=tuple(range(point.x.size)))
    return Finding(Cause.KINK, smooth=False)


def not_a_minimum(point: Iterate, lower: Iterate) -> Finding:
    """The end at a stationary point that a method has no means to leave."""
    negative = point.model.free.factor.eigenvalues < 0
    kind = "a saddle" if negative.any() else "a flat stretch or an inflection"
    figures = {"kind": "a maximum" if negative.all() else kind, "lower": lower.value}
    return Finding(Cause.NOT_A_MINIMUM, figures)


def infeasible(problem: Problem, point: Iterate, blocked: bool) -> Finding:
    """The end where the violation cannot be reduced."""
    cause = Cause.BLOCKED_CONSTRAINTS if blocked else Cause.CONFLICT
    return Finding(cause, {"conflicts": listed(problem.feasible_set.conflicts(point))})


def wall(problem: Problem) -> Finding:
    """The end at the edge of f's domain."""
    walls = problem.calls.walls
    cause = Cause.WALL if math.isfinite(walls.level) else Cause.DOMAIN_EDGE
    return Finding(cause, {"wall": walls.value})
