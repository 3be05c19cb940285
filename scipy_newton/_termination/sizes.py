"""Learns the variables' sizes from f, where their values so far have understated them."""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._levels import HARMLESS, MINUTE, SIGNIFICANT

# A size stands for zero if Hᵢᵢ·sizeᵢ² < this · the noise.
_SEEN = 1e8


def without_unseen_sizes(problem: Problem, point: Iterate) -> Iterate | None:
    """The iterate differenced afresh, if some size is too small for f to show, as 1e-16 is."""
    model = point.model
    if not isinstance(model.hessian, np.ndarray):
        return None
    sizes = point.size * model.scale
    changes = np.abs(model.hessian.diagonal()) * sizes * sizes
    # Only a small size is questioned.
    unseen = model.free.mask & (point.size < MINUTE) & (changes < _SEEN * model.noise)
    if not unseen.any():
        return None
    wider = dataclasses.replace(point, extent=np.where(unseen, 1.0, point.extent))
    return problem.move(wider, point.x, point.value, Move.JUMP)


def with_sizes_from(problem: Problem, point: Iterate, steps: list[Array]) -> Iterate | None:
    """The same on a larger scale, if f showed a variable only at steps beyond its size.

    A step in which variables cancel does not count, since f shows its direction's error.
    """
    model, extent = point.model, point.extent
    noisy = model.noise > HARMLESS * model.objective_scale
    for step in steps:
        if noisy or np.count_nonzero(step) == 1:
            beyond = np.abs(step) > LONGEST * np.maximum(point.size, 1.0)
            # A variable's size is raised to ten times the distance at which f first shows it.
            extent = np.where(beyond, np.maximum(extent, SIGNIFICANT * np.abs(step)), extent)
    if np.array_equal(extent, point.extent):
        return None
    wider = dataclasses.replace(point, extent=extent)
    return problem.refreshed(wider, suspect=True)
