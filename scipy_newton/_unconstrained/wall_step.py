"""A step along a wall that guards single variables, as `if sigma <= 0: return 1e10` does.

Shrinking a step that leads into a wall only leads nearer to it, even where the minimum is inside.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import StepLimits
from scipy_newton._levels import SHRINKAGE
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.bounded_step import confined_step
from scipy_newton._unconstrained.box_model import BoxModel


def step_along_wall(
    problem: Problem, limits: StepLimits, point: Iterate, blocked: Array, wanted: float
) -> tuple[Array, float] | None:
    """A point that gains more than `wanted`, and its value, after the scaled step `blocked` failed.

    Each variable that meets the wall by its own part of that step is held where it is.
    """
    model = point.model
    assert isinstance(model, BoxModel)

    def trial(step: Array) -> tuple[Array, float]:
        x = problem.displaced(point, step)
        return x, problem.trials.value(x)

    held = np.array([part.any() and math.isnan(trial(part)[1]) for part in np.diag(blocked)])
    if held.all() or not held.any():
        return None
    reach = np.where(held, 0.0, model.scaled_sizes)
    radius = length(reach)
    while model.decrease(step := confined_step(model, radius, reach)) > wanted:
        if limits.overshoot(step / model.scale) <= 1:
            x, value = trial(step)
            if value < point.value - wanted:
                return x, value
        radius = SHRINKAGE * min(radius, length(step))
    return None
