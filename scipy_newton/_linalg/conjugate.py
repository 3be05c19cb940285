"""Preconditioned conjugate gradients on a quadratic, in a box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix

# Takes a residual and the free variables (None for all), and approximates H⁻¹ times it.
Preconditioner: TypeAlias = Callable[[Array, Mask | None], Array]
# Takes the preconditioned residual's size, the residual, and the decrease so far.
Enough: TypeAlias = Callable[[float, Array, float], bool]

# Iterates kept on the way. They span the steps that a shorter radius would have stopped at.
_WAYPOINTS = (1, 4, 16, 64)


@dataclass
class BoxQuadratic:
    """gᵀs + ½sᵀHs, for s in the box."""

    gradient: Array
    hessian: Matrix
    box: Box

    def held(self, step: Array, slopes: Array) -> Mask:
        """The variables that these slopes press against a bound."""
        pressed: Mask = ((step <= self.box.lower) & (slopes > 0)) | (
            (step >= self.box.upper) & (slopes < 0)
        )
        return pressed


@dataclass
class Descent:
    """A step into the box, with the quadratic's gradient at its end."""

    step: Array
    slopes: Array
    converged: bool = False
    negative: bool = False  # whether curvature that is not positive was met
    exact: bool = False  # whether the matrix itself was factorised, and is positive definite
    iterations: int = 0
    others: list[tuple[Array, Array]] = field(default_factory=list)  # vectors, and H times each

    def decrease(self, quadratic: BoxQuadratic) -> float:
        """How far the quadratic has fallen."""
        return -float(self.step @ quadratic.gradient + self.step @ self.slopes) / 2


def conjugate_descent(
    quadratic: BoxQuadratic,
    start: Descent,
    precondition: Preconditioner | None,
    enough: Enough,
    limit: float,
) -> Descent:
    """Go on from `start` for at most `limit` iterations.

    Each iteration may hold and release any number of variables, and keeps its direction on the
    rest (Polonsky and Keer). It stops at negative curvature, and returns that direction too.
    """
    bounded, fall = quadratic.box.bounded, start.decrease(quadratic)
    found = Descent(start.step.copy(), start.slopes.copy(), others=start.others)
    direction: Array = np.zeros(found.step.size)
    previous, old = np.inf, found.slopes
    while True:
        free = ~quadratic.held(found.step, found.slopes) if bounded else None
        residual = found.slopes if free is None else found.slopes * free
        pull = residual if precondition is None else precondition(residual, free)
        size = float(residual @ pull)
        found.converged = not size > 0 or enough(size, residual, fall)
        if found.converged or found.iterations >= limit:
            return found
        direction *= (max(size - float(old @ pull), 0.0) if bounded else size) / previous
        direction -= pull
        if free is not None:
            direction *= free & ~quadratic.held(found.step, -direction)
            direction = direction if direction @ residual < 0 else -residual
        previous, old, found.iterations = size, residual, found.iterations + 1
        fall += _advance(quadratic, found, direction)
        if found.negative:
            return found
        if found.iterations in _WAYPOINTS and len(found.others) < len(_WAYPOINTS):
            found.others.append((found.step.copy(), found.slopes - quadratic.gradient))


def _advance(quadratic: BoxQuadratic, found: Descent, direction: Array) -> float:
    """Move to the lowest point along the direction, bent by the box. Returns the decrease."""
    image = quadratic.hessian @ direction
    slope, bend = float(direction @ found.slopes), float(direction @ image)
    if not bend > 0:
        found.negative = True
        found.others.append((direction, image))
        if found.step.any() or not bend < 0:
            return 0.0
    multiple, box = -slope / abs(bend), quadratic.box
    target = found.step + multiple * direction
    if box.bounded and ((inside := box.clip(target)) != target).any():
        bent = inside - found.step
        if (bent_slope := float(bent @ found.slopes)) < 0:
            slope, image = bent_slope, quadratic.hessian @ bent
            bend = float(bent @ image)
            multiple = min(-slope / bend, 1.0) if bend > 0 else 1.0
            target = inside if multiple == 1 else found.step + multiple * bent
        else:
            multiple = float(box.room(found.step, direction))
            target = box.clip(found.step + (1 + 1e-12) * multiple * direction)
    found.step = target
    found.slopes += multiple * image
    return -multiple * (slope + multiple * bend / 2)
