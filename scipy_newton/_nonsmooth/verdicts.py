"""How a run at a kink ends, in the user's terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.text import listed
from scipy_newton._nonsmooth.finish import Proof
from scipy_newton._termination import diagnosis


def cause(proof: Proof) -> str:
    """Why the run ends at this proof."""
    return proof.tolerance or (
        f"the gradients around x cancel, and leave room for a decrease of about {proof.gap:.1e}"
    )


def minimum(
    problem: Problem, proof: Proof, fields: dict[str, Any], smooth: bool
) -> TerminationReason:
    """The end at a minimum, naming the variables that cross the kink and those that do nothing."""
    kinked, flat = (
        tuple(np.flatnonzero(mask).tolist()) for mask in (proof.survey.kinked, proof.survey.idle)
    )
    message = f"Converged at a kink: {cause(proof)}. The problem is not smooth here"
    if smooth:
        message = f"Converged: {cause(proof)}"
    if kinked:
        names = listed([problem.variables.name(index) for index in kinked])
        message += f", so its curvature gives no standard error for {names}"
    if flat:
        message += f". f does not depend on {listed([problem.variables.name(i) for i in flat])}"
    fields = {**fields, "curvature_check": "none"}
    return TerminationReason(Status.CONVERGED, f"{message}.", flat, smooth, kinked, fields)


def rough_minimum(problem: Problem, x: Array, opening: str, hessian: Array) -> TerminationReason:
    """The end among many small kinks, with the Hessian that was measured above them."""
    return TerminationReason(
        Status.CONVERGED,
        f"{opening}. f has many small kinks, so the Hessian was measured on steps that span them.",
        fields={**dense_fields(problem.variables, x, hessian), "curvature_check": "hessian"},
    )


def unbounded(point: Iterate) -> TerminationReason:
    """The end when f falls without limit."""
    return TerminationReason(
        Status.UNBOUNDED,
        f"f seems to have no minimum: along a kink it has fallen to {point.value:.6g}, and is "
        "still falling. Check its sign, or add bounds.",
        smooth=False,
    )


def failure(problem: Problem, point: Iterate, blocked: bool) -> TerminationReason:
    """The end when the steps stall. `blocked` says that some of their trials were not finite."""
    if not problem.feasible_set.contains(point):
        return diagnosis.infeasible(problem, point, blocked)
    if blocked:
        return diagnosis.wall(problem, point)
    return TerminationReason(
        Status.STALLED,
        f"Stalled at f = {point.value:.6g}, where the problem is not smooth: no step gains more "
        "than the noise, but the gradients around x do not show a minimum. f may have a jump here. "
        "Try another start, or continue from x with Nelder-Mead.",
        smooth=False,
    )
