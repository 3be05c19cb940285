"""Lengthens a step that fell short, as Newton's does where the curvature fades."""

from __future__ import annotations

from collections.abc import Callable

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import StepLimits
from scipy_newton._levels import POOR

# A step whose decrease is this multiple of the predicted one is worth lengthening.
BEATS_MODEL = 1.15


def extrapolated(
    problem: Problem,
    limits: StepLimits,
    point: Iterate,
    trial: tuple[Array, float],
    further: Callable[[float], Array],
    factor: float = 2.0,
    times: int = 1,
) -> tuple[Array, float]:
    """The lowest of a trial point and those at `factor`, `factor`², ... times its step.

    `further` gives x at a multiple of the step, and each point comes with its value.
    """
    x, value = trial
    for power in range(1, times + 1):
        ahead = further(factor**power)
        if limits.overshoot(ahead - point.x) > 1:
            break
        lower = problem.trials.value(ahead)
        if not lower < value:
            break
        x, value, gain = ahead, lower, value - lower
        # Lengthening ends once it adds less than a quarter of the step's whole decrease.
        if gain < POOR * (point.value - value):
            break
    return x, value
