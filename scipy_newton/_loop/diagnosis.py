"""Why a run cannot go on, in the user's terms."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._derivatives.jacobian import axis_slopes
from scipy_newton._linalg.dense import length
from scipy_newton._loop.ending import Ending, listed
from scipy_newton._loop.spot_check import SpotCheck
from scipy_newton._problem.problem import Point, Problem
from scipy_newton._status import Status

# A gradient error that could cost only this fraction of the decrease is imprecision, not a bug.
_IMPRECISION = 1e-8
_WRONG_CURVATURE = 0.3


class GradientFault:
    """The entries of an exact gradient that differences of f contradict, if there are any."""

    def __init__(self, problem: Problem, point: Point) -> None:
        assert point.gradient is not None
        self._problem, self._point, self._claimed = problem, point, point.gradient
        model = problem.model(point)
        site, centre = problem.site(point), np.array([point.value])
        slopes = axis_slopes(problem.calls.values, site, centre, least_noise=model.noise)
        self._measured: Array = slopes.values[:, 0]
        self._wrong: Mask = slopes.contradicts(self._claimed[:, None])[:, 0]
        self._scaled_error = np.where(self._wrong, self._measured - self._claimed, 0) / model.scale

    @property
    def found(self) -> bool:
        """Whether any entry is wrong."""
        return bool(self._wrong.any())

    @property
    def slight(self) -> bool:
        """Whether it matters only at the very end, as with a differenced gradient."""
        progress = self._problem.first_value - self._point.value
        small = (self._measured - self._claimed) ** 2 <= _IMPRECISION * self._problem.steepest**2
        costs = length(self._scaled_error) ** 2
        return bool(small[self._wrong].all()) and costs <= _IMPRECISION * progress

    def describe(self) -> str:
        """The worst entry with both of its values, and the names of the others."""
        indices = self._problem.variables.indices
        worst, *rest = np.argsort(-np.abs(self._scaled_error))[: int(self._wrong.sum())]
        source = "`jac`" if self._problem.sources.user_gradient else "the complex step"
        others = f" (also wrong: {listed([f'jac[{indices[i]}]' for i in rest])})" if rest else ""
        return (
            f"{source} gives {self._claimed[worst]:.6g} for jac[{indices[worst]}], the derivative "
            f"in x[{indices[worst]}], where differences of f give {self._measured[worst]:.6g}"
            f"{others}"
        )

    def ending(self) -> Ending:
        """The end of a run that this fault has stalled."""
        advice = "Correct it (`check_derivatives` compares every entry), or leave `jac` out."
        if not self._problem.sources.user_gradient:
            advice = "f is not analytic, so choose another scheme in `derivatives`."
        return Ending(Status.STALLED, f"The gradient is wrong: {self.describe()}. {advice}")


def gradient_fault(problem: Problem, point: Point) -> GradientFault | None:
    """What is wrong with an exact gradient, if anything."""
    fault = GradientFault(problem, point) if problem.sources.exact_gradient else None
    return fault if fault is not None and fault.found else None


def curvature_fault(problem: Problem, spot: SpotCheck) -> str:
    """A warning if the user's derivatives led to the minimum, but misstate its curvature."""
    sources = problem.sources
    ratio = spot.curvature_ratio() if sources.user_hessian or sources.user_gradient else math.nan
    if not abs(ratio - 1) > _WRONG_CURVATURE:
        return ""
    return (
        f" In one direction f curves {ratio:.3g} times as much as the derivatives given imply, so "
        "do not trust `hess_inv` before running `check_derivatives`."
    )


def flatness(problem: Problem, point: Point, directions: list[Array]) -> str:
    """A warning that names the variables which move along flat directions."""
    if not directions:
        return ""
    shares = np.abs(np.array(directions) * problem.model(point).scale)
    involved = np.flatnonzero((shares > 0.1 * shares.max(axis=1, keepdims=True)).any(axis=0))
    names = listed([problem.variables.name(i) for i in involved.tolist()])
    return f" The Hessian is singular: f is flat in {names}, so x is poorly determined there."


def kink(point: Point, enclosed: bool = False) -> Ending:
    """The end where f has no derivative. `enclosed`: only one variable, and f rises both ways."""
    if enclosed:
        return Ending(
            Status.CONVERGED,
            "Converged: f rises on both sides of x. It has a kink there, and is not smooth, so "
            "`jac` and `hess_inv` mean nothing.",
        )
    return Ending(
        Status.STALLED,
        f"Stalled where f is not smooth: it has a kink or a jump here, at f = {point.value:.6g}. "
        "Derivatives cannot tell whether this is a minimum. Smooth any abs, max or if in f, or "
        "continue from x with a method such as Nelder-Mead.",
    )


def wall(point: Point) -> Ending:
    """The end at the edge of f's domain."""
    return Ending(
        Status.NOT_FINITE,
        f"Stopped at f = {point.value:.6g}, because f or its gradient is NaN or infinite just "
        "downhill of x. If this is the edge of f's domain, pass it as `bounds`.",
    )


def no_progress(problem: Problem, point: Point) -> Ending:
    """The end when no particular cause was found."""
    model = problem.model(point)
    return Ending(
        Status.STALLED,
        f"Stalled at f = {point.value:.6g}: the derivatives predict a further decrease of "
        f"{model.decrement:.1e}, but no step gains more than the noise in f ({model.noise:.1e}). "
        "f may be rough or nearly flat here. Try another start, or compute f more precisely.",
    )
