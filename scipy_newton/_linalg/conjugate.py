"""Preconditioned conjugate gradients on a quadratic, in a box or a ball."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import to_boundary
from scipy_newton._linalg.matrices import Matrix

# Takes a residual and the free variables (None for all), and approximates H⁻¹ times it.
Preconditioner: TypeAlias = Callable[[Array, Mask | None], Array]
# Takes the preconditioned residual's size, the residual, and the decrease so far.
Enough: TypeAlias = Callable[[float, Array, float], bool]

# The iterations whose steps are kept. They span those that a shorter radius would have stopped at.
_WAYPOINTS = (1, 4, 16, 64)
_NO_BOUNDS = Box(np.array([-np.inf]), np.array([np.inf]))


@dataclass
class BoxQuadratic:
    """gᵀs + ½sᵀHs, for s in the box and within the radius."""

    gradient: Array
    hessian: Matrix
    box: Box = _NO_BOUNDS
    radius: float = math.inf

    def active(self, step: Array, gradient: Array) -> Mask:
        """The variables that this gradient presses against a bound."""
        return ((step <= self.box.lower) & (gradient > 0)) | (
            (step >= self.box.upper) & (gradient < 0)
        )


@dataclass
class Descent:
    """A step into the box, with the quadratic's gradient at its end."""

    step: Array
    gradient: Array
    converged: bool = False
    negative: bool = False  # whether curvature that is not positive was met
    exact: bool = False  # whether the matrix itself was factorised, and is positive definite
    on_boundary: bool = False  # whether the step has reached the radius
    iterations: int = 0
    others: list[tuple[Array, Array]] = field(default_factory=list)  # vectors, and H times each

    def decrease(self, quadratic: BoxQuadratic) -> float:
        """How far the quadratic has fallen."""
        return -float(self.step @ quadratic.gradient + self.step @ self.gradient) / 2


def conjugate_descent(
    quadratic: BoxQuadratic,
    start: Descent,
    precondition: Preconditioner | None,
    enough: Enough,
    limit: float,
) -> Descent:
    """Go on from `start` for at most `limit` iterations.

    Each iteration may fix and release any number of variables, and keeps its direction on the
    rest (Polonsky and Keer). It stops at the radius (Steihaug), or at negative curvature,
    whose direction it returns too.
    """
    bounded, decrease = quadratic.box.bounded, start.decrease(quadratic)
    found = Descent(start.step.copy(), start.gradient.copy(), others=start.others)
    direction: Array = np.zeros(found.step.size)
    previous, old = np.inf, found.gradient
    while True:
        free = ~quadratic.active(found.step, found.gradient) if bounded else None
        residual = found.gradient if free is None else found.gradient * free
        preconditioned = residual if precondition is None else precondition(residual, free)
        size = float(residual @ preconditioned)
        found.converged = not size > 0 or enough(size, residual, decrease)
        if found.converged or found.iterations >= limit:
            return found
        direction *= (max(size - float(old @ preconditioned), 0.0) if bounded else size) / previous
        direction -= preconditioned
        if free is not None:
            direction *= free & ~quadratic.active(found.step, -direction)
            direction = direction if direction @ residual < 0 else -residual
        previous, old, found.iterations = size, residual, found.iterations + 1
        decrease += _advance(quadratic, found, direction)
        if found.negative or found.on_boundary:
            return found
        if found.iterations in _WAYPOINTS and len(found.others) < len(_WAYPOINTS):
            found.others.append((found.step.copy(), found.gradient - quadratic.gradient))


def _advance(quadratic: BoxQuadratic, found: Descent, direction: Array) -> float:
    """Move to the lowest point along the direction, projected into the box. Gives the decrease."""
    image = quadratic.hessian @ direction
    derivative, curvature = float(direction @ found.gradient), float(direction @ image)
    if not curvature > 0:
        found.negative = True
        found.others.append((direction, image))
    if quadratic.radius < math.inf:
        room = to_boundary(found.step, direction, quadratic.radius)
        found.on_boundary = found.negative or -derivative >= room * curvature
    if found.on_boundary:
        multiple = room
    elif found.negative and (found.step.any() or not curvature < 0):
        return 0.0
    else:
        multiple = -derivative / abs(curvature)
    box, target = quadratic.box, found.step + multiple * direction
    if box.bounded and ((inside := box.clip(target)) != target).any():
        projected = inside - found.step
        if (along := float(projected @ found.gradient)) < 0:
            derivative, image = along, quadratic.hessian @ projected
            curvature = float(projected @ image)
            multiple = min(-derivative / curvature, 1.0) if curvature > 0 else 1.0
            target = inside if multiple == 1 else found.step + multiple * projected
        else:
            multiple = float(box.room(found.step, direction))
            target = box.clip(found.step + (1 + 1e-12) * multiple * direction)
    found.step = target
    found.gradient += multiple * image
    return -multiple * (derivative + multiple * curvature / 2)
