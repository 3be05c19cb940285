"""Every reason for which a run can end, with its status and its words."""

from __future__ import annotations

from enum import Enum

from scipy_newton._core.status import Status


class Cause(Enum):
    """The words take a finding's figures, and `value`, which is f.

    Those for a minimum are a clause, to follow "Converged". The others are whole sentences.
    """

    def __init__(self, status: Status, words: str) -> None:
        self.status, self.words = status, words

    NOISE_FLOOR = (
        Status.CONVERGED,
        "the predicted further decrease ({decrement:.1e}) is down to the noise in f ({level:.1e})",
    )
    UNRESOLVED = (
        Status.CONVERGED,
        "the predicted further decrease ({decrement:.1e}) is below what the derivatives can "
        "resolve ({level:.1e})",
    )
    NEGLIGIBLE = (
        Status.CONVERGED,
        "the predicted further decrease ({decrement:.1e}) is negligible beside the decrease so "
        "far ({level:.1e})",
    )
    STAGNANT = Status.CONVERGED, "what is left to gain is negligible (below about {level:.1e})"
    TOLERANCE = Status.CONVERGED, "{name}={tolerance:g} is met ({measure:.1e})"
    NOTHING_NEARBY = Status.CONVERGED, "no decrease is left nearby"
    REGRESSION = (
        Status.CONVERGED,
        "no decrease is left above the scatter in f's values ({scatter:.1e}). That is large, so "
        "the minimum and the Hessian are those of a quadratic that was fitted through it",
    )
    GRADIENTS_CANCEL = (
        Status.CONVERGED,
        "the gradients around x cancel, and leave room for a decrease of about {gap:.1e}",
    )
    ENCLOSED = Status.CONVERGED, "f rises on both sides of x"
    RESIDUAL_NOISE = Status.CONVERGED, "the largest residual ({residual:.1e}) is down to the noise"
    RESIDUAL_STEP = (
        Status.CONVERGED,
        "a step of {step:g} of x would remove the largest residual ({residual:.1e})",
    )
    RESIDUAL_EXACT = Status.CONVERGED, "every equation holds exactly"
    RESIDUAL_TOLERANCE = Status.CONVERGED, "the residual ({residual:.1e}) is within the tolerance"
    RESIDUAL_ROUNDING = (
        Status.CONVERGED,
        "the residual ({residual:.1e}) is as rounding beside its values nearby",
    )
    ALL_FIXED = Status.CONVERGED, "All independent variables were fixed by bounds"

    BUDGET = (
        Status.BUDGET,
        "Stopped at the limit {limit} before converging, with f = {value:.6g}. Raise the limit, "
        "or continue from x.",
    )
    CALLBACK_TRUE = Status.CALLBACK, "`callback` asked to stop by returning True."
    CALLBACK_STOP = Status.CALLBACK, "`callback` raised `StopIteration`."
    INTERRUPT = Status.CALLBACK, "Interrupted by the user."
    EXCEPTION = Status.CALLBACK, "The run was ended by {error}."

    NO_PROGRESS = (
        Status.STALLED,
        "Stalled at f = {value:.6g}: the derivatives predict a further decrease of "
        "{decrement:.1e}, but no step gains more than the noise in f ({noise:.1e}). f may be rough "
        "or nearly flat here. Try another start, or compute f more precisely.",
    )
    UNSETTLED = (
        Status.STALLED,
        "Stalled at f = {value:.6g}: the derivatives have been measured again and again at x, and "
        "do not settle. f may have a jump here. Try another start, or continue with Nelder-Mead.",
    )
    NO_DESCENT = (
        Status.STALLED,
        "Stalled at f = {value:.6g}: the method's direction does not lead downhill, or gains less "
        "than the noise, though f is {gain:.1e} lower nearby. Use `newton` or `modified_newton`.",
    )
    HIDDEN_CURVATURE = (
        Status.STALLED,
        "Stalled at f = {value:.6g}: the noise in f ({noise:.1e}) hides its curvature in some "
        "direction, so nothing shows that x is a minimum. Compute f more precisely, or average "
        "several values.",
    )
    WRONG_GRADIENT = (
        Status.STALLED,
        "The gradient is wrong: {entries}. Correct it (`check_derivatives` compares every entry), "
        "or leave it to differences. A complex step needs an analytic f.",
    )
    KINK = (
        Status.STALLED,
        "Stalled where f is not smooth: it has a kink or a jump here, at f = {value:.6g}. "
        "Derivatives cannot tell whether this is a minimum. Smooth any abs, max or if in f, or "
        "continue from x with `newton`, which handles kinks in up to 500 variables.",
    )
    UNPROVED_KINK = (
        Status.STALLED,
        "Stalled at f = {value:.6g}, where the problem is not smooth: no step gains more than the "
        "noise, but the gradients around x do not show a minimum. f may have a jump here. Try "
        "another start, or continue from x with Nelder-Mead.",
    )

    NOT_FINITE = Status.NOT_FINITE, "{error}. Check the functions, or try another start."
    NOT_FINITE_START = (
        Status.NOT_FINITE,
        "f is {value} at the start. Check the data for NaN, and that x0 lies in f's domain.",
    )
    DOMAIN_EDGE = (
        Status.NOT_FINITE,
        "Stopped at f = {value:.6g}, because f or its gradient is NaN or infinite just downhill of "
        "x. If this is the edge of f's domain, pass it as `bounds` or `constraints`.",
    )
    WALL = (
        Status.NOT_FINITE,
        "Stopped at f = {value:.6g}, because a wall is in the way: f jumps to {wall:.6g}, or is "
        "not finite, just downhill of x. If this is the edge of f's domain, pass it as `bounds` or "
        "`constraints`.",
    )
    BLOCKED_CONSTRAINTS = (
        Status.NOT_FINITE,
        "Stopped short of meeting {conflicts}, because a function is NaN or infinite on the way "
        "there. Pass the edge of its domain as `bounds`, or try another start.",
    )

    POLE = (
        Status.UNBOUNDED,
        "f is unbounded below: it is {value:.6g} at x, and falls to -inf close by. Look for a "
        "logarithm or a division that can reach zero, and keep it away with `bounds`.",
    )
    UNBOUNDED = (
        Status.UNBOUNDED,
        "f is unbounded below, or has no minimum at finite x: it has fallen to {value:.6g}"
        "{growing}. Check its sign, add `bounds` or a penalty, or start nearer to a local minimum.",
    )
    UNBOUNDED_KINK = (
        Status.UNBOUNDED,
        "f seems to have no minimum: along a kink it has fallen to {value:.6g}, and is still "
        "falling. Check its sign, or add bounds.",
    )
    SEPARATION = (
        Status.UNBOUNDED,
        "The coefficients separate the responses, so the best are infinite.",
    )

    CONFLICT = (
        Status.INFEASIBLE,
        "The constraints conflict: {conflicts}. x violates them least among the points nearby. "
        "Check their signs and limits, try another start, or raise `feasibility_tol`.",
    )
    FIXED_CONFLICT = (
        Status.INFEASIBLE,
        "All independent variables were fixed by bounds, but that violates {conflicts}.",
    )
    NO_ROOT = (
        Status.INFEASIBLE,
        "No root was found: F[{row}] is still {residual:.3g}, and x is a local minimum of ‖F‖, or "
        "a jump in F, and no way out of it was found. Try another start, and check that the "
        "equations have a solution.",
    )
    BLOCKED_ROOT = (
        Status.INFEASIBLE,
        "No root was found: F[{row}] is still {residual:.3g}, and F is NaN or infinite just beyond "
        "x. Try another start, and check that the equations have a solution.",
    )

    DIVERGED = (
        Status.NOT_A_MINIMUM,
        "The iterates diverge: f has risen to {value:.6g}{growing}. Use a smaller `step_size`, or "
        "a method with a safeguard, such as `damped_newton`.",
    )
    NOT_A_MINIMUM = (
        Status.NOT_A_MINIMUM,
        "Stopped on {kind}, which is not a minimum: f is {value:.6g} here, and {lower:.6g} nearby. "
        "`newton` and `modified_newton` go on from such points.",
    )


class Note(Enum):
    """A sentence that the user should read about a minimum."""

    WRONG_CURVATURE = (
        "In one direction f curves {ratio:.3g} times as much as the derivatives given imply, so do "
        "not trust `hess_inv` before running `check_derivatives`."
    )
    ROUGH_RESIDUALS = (
        "The residuals are rough, as those from an ODE solver, a table or single precision are, so "
        "the Jacobian was measured with long steps."
    )
    SMALL_KINKS = "f has many small kinks, so the Hessian was measured on steps that span them."
