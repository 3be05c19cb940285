"""Why a run cannot go on, in the user's terms."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.text import listed
from scipy_newton._linalg.matrices import SMALL
from scipy_newton._termination.model_check import ModelCheck

# The user's derivatives are wrong if f's curvature differs from theirs by this fraction.
_WRONG_CURVATURE = 0.02
# Errors in several entries can cancel along one direction, so this many are tried.
_DIRECTIONS = 3
# A variable moves along a direction if its scaled share is this fraction of the largest.
_INVOLVED = 0.1


def curvature_fault(problem: Problem, point: Iterate) -> str:
    """A warning if the user's derivatives led to the minimum, but misstate its curvature."""
    functions, check = problem.calls.functions, ModelCheck(problem, point)
    given = problem.derivatives.exact_gradient or functions.hess or functions.hessp
    for seed in range(_DIRECTIONS if given else 0):
        ratio = check.curvature_ratio(seed)
        if math.isnan(ratio):
            break
        if abs(ratio - 1) > max(_WRONG_CURVATURE, 1.5 * point.curvature.accuracy):
            return (
                f" In one direction f curves {ratio:.3g} times as much as the derivatives given "
                "imply, so do not trust `hess_inv` before running `check_derivatives`."
            )
    return ""


def moving(point: Iterate, directions: list[Array]) -> Mask:
    """The variables that move along any of these directions."""
    shares = np.abs(np.reshape(directions, (-1, point.x.size)) * point.model.scale)
    return np.asarray((shares > _INVOLVED * shares.max(axis=1, keepdims=True)).any(axis=0))


def minimum(
    problem: Problem, point: Iterate, message: str, flat: list[Array], running: Mask | None = None
) -> TerminationReason:
    """The end at a minimum, naming the variables that are flat or are `running` to infinity."""
    running = np.zeros(point.x.size, dtype=bool) if running is None else running
    level, name = moving(point, flat) & ~running, problem.variables.name
    if level.any():
        names = listed([name(i) for i in np.flatnonzero(level).tolist()])
        message += (
            f" The Hessian is singular: f is flat in {names}, so x is poorly determined there."
        )
    if running.any():
        names = listed([f"{name(i)} = {point.x[i]:.3g}" for i in np.flatnonzero(running).tolist()])
        message += (
            f" f reaches this limit only as {names} runs to infinity, as a log variance does when "
            "the variance is zero, so that value is arbitrary and has no standard error."
        )
    return TerminationReason(
        Status.CONVERGED, message, tuple(np.flatnonzero(level | running).tolist())
    )


def kink(point: Iterate, enclosed: bool = False) -> TerminationReason:
    """The end where f has no derivative. `enclosed`: only one variable, and f rises both ways."""
    if enclosed:
        return TerminationReason(
            Status.CONVERGED,
            "Converged: f rises on both sides of x. It has a kink there, and is not smooth, so "
            "`jac` and `hess_inv` mean nothing.",
            smooth=False,
            kinked=tuple(range(point.x.size)),
        )
    advice = ", or continue from x with `newton`, which handles kinks" * (point.x.size <= SMALL)
    return TerminationReason(
        Status.STALLED,
        f"Stalled where f is not smooth: it has a kink or a jump here, at f = {point.value:.6g}. "
        "Derivatives cannot tell whether this is a minimum. Smooth any abs, "
        f"max or if in f{advice}.",
        smooth=False,
    )


def not_a_minimum(point: Iterate, lower: Iterate) -> TerminationReason:
    """The end at a stationary point that a method has no means to leave."""
    curvatures = point.model.free.factor.eigenvalues
    kind = "a saddle" if (curvatures < 0).any() else "a flat stretch or an inflection"
    return TerminationReason(
        Status.NOT_A_MINIMUM,
        f"Stopped on {'a maximum' if (curvatures < 0).all() else kind}, which is not a minimum: f "
        f"is {point.value:.6g} here, and {lower.value:.6g} nearby. `newton` and `modified_newton` "
        "go on from such points.",
    )


def stuck(point: Iterate, lower: Iterate) -> TerminationReason:
    """The end where a method's own direction fails, though another would not."""
    return TerminationReason(
        Status.STALLED,
        f"Stalled at f = {point.value:.6g}: the method's direction does not lead downhill, or "
        f"gains less than the noise, though f is {point.value - lower.value:.1e} lower nearby. Use "
        "`newton` or `modified_newton`.",
    )


def infeasible(problem: Problem, point: Iterate, blocked: bool) -> TerminationReason:
    """The end where the violation cannot be reduced."""
    conflicts = listed(problem.feasible_set.conflicts(point))
    if blocked:
        return TerminationReason(
            Status.NOT_FINITE,
            f"Stopped short of meeting {conflicts}, because a function is NaN or infinite on the "
            "way there. Pass the edge of its domain as `bounds`, or try another start.",
        )
    return TerminationReason(
        Status.INFEASIBLE,
        f"The constraints conflict: {conflicts}. x violates them least among the points nearby. "
        "Check their signs and limits, try another start, or raise `feasibility_tol`.",
    )


def wall(problem: Problem, point: Iterate) -> TerminationReason:
    """The end at the edge of f's domain."""
    cause, walls = "f or its gradient is NaN or infinite", problem.calls.walls
    if math.isfinite(walls.level):
        cause = f"a wall is in the way: f jumps to {walls.value:.6g}, or is not finite,"
    return TerminationReason(
        Status.NOT_FINITE,
        f"Stopped at f = {point.value:.6g}, because {cause} just downhill of x. If this is the "
        "edge of f's domain, pass it as `bounds` or `constraints`.",
    )


def drowned(point: Iterate) -> TerminationReason:
    """The end where f moves along a direction whose curvature the noise hides."""
    return TerminationReason(
        Status.STALLED,
        f"Stalled at f = {point.value:.6g}: the noise in f ({point.model.noise:.1e}) hides its "
        "curvature in some direction, so nothing shows that x is a minimum. Compute f more "
        "precisely, or average several values.",
    )


def no_progress(problem: Problem, point: Iterate) -> TerminationReason:
    """The end when no particular cause was found."""
    model = point.model
    return TerminationReason(
        Status.STALLED,
        f"Stalled at f = {point.value:.6g}: the derivatives predict a further decrease of "
        f"{model.decrement:.1e}, but no step gains more than the noise in f ({model.noise:.1e}). "
        "f may be rough or nearly flat here. Try another start, or compute f more precisely.",
    )
