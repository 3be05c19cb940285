"""Linear constraints on a step: their active sets, and the step that violates them least."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._levels import HARMLESS
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length

Sides = NDArray[np.int_]  # -1 on a lower limit, 1 on an upper one, 0 on neither

# The fractions of a step that are tried along a projected path.
BACKTRACKS = 0.5 ** np.arange(12)

# The search ends once a step leaves this fraction of the squared excess, and reaches no new bound.
_SETTLED = 0.999


@dataclass
class Polytope:
    """The steps d in `box` for which `matrix @ d` is in `limits`."""

    matrix: Array
    limits: Box
    box: Box

    def excess(self, step: Array) -> Array:
        """By how much each row is above its upper limit, or (negative) below its lower one."""
        products = self.matrix @ step
        return products - self.limits.clip(products)

    def rounding(self, step: Array) -> float:
        """The rounding error in each row's product."""
        return 100 * EPSILON * length(step)  # rows have a norm of at most 1

    def relaxed(self, step: Array) -> Polytope:
        """With the limits moved just enough for `step` to meet them."""
        excess = self.excess(step)
        if not excess.any():
            return self
        equal = self.limits.lower == self.limits.upper
        lower = self.limits.lower + np.where(equal | (excess < 0), excess, 0.0)
        upper = self.limits.upper + np.where(equal | (excess > 0), excess, 0.0)
        return Polytope(self.matrix, Box(lower, upper), self.box)


def sides(values: Array, limits: Box, slack: Array | float = 0.0) -> Sides:
    """Which limit each value is on or beyond, give or take `slack`."""
    return np.where(values <= limits.lower + slack, -1, (values >= limits.upper - slack) * 1)


def limit_on(limits: Box, side: Sides) -> Array:
    """The limit on each side, and 0 where there is no side."""
    return np.where(side < 0, limits.lower, np.where(side > 0, limits.upper, 0.0))


class ActiveSet:
    """The steps that keep some rows and some variables as they are. Rows may be dependent."""

    def __init__(self, matrix: Array, rows: Sides, bounds: Sides) -> None:
        self.matrix, self.rows, self.bounds = matrix, rows, bounds
        self.free: Mask = bounds == 0
        active, free = rows.nonzero()[0], self.free.nonzero()[0]
        basis = np.zeros((bounds.size, free.size))
        self._leading = active[:0]
        if active.size and free.size:
            packed, order, reflectors, _, _ = lapack.dgeqp3(matrix.take(active, 0).take(free, 1).T)
            # Rows have a norm of about 1, so a tiny pivot marks a row that depends on the others.
            rank = np.count_nonzero(np.abs(packed.diagonal()) > HARMLESS)
            self._triangle, self._leading = packed[:rank, :rank], active[order[:rank] - 1]
            basis[: free.size, : reflectors.size] = packed[:, : reflectors.size]
            square = lapack.dorgqr(basis[: free.size], reflectors, lwork=32 * free.size)[0]
            basis[:] = 0.0
            basis[free] = square
        else:
            basis[free, np.arange(free.size)] = 1.0
        self._range, self.null = basis[:, : self._leading.size], basis[:, self._leading.size :]

    def multipliers(self, gradient: Array) -> Array:
        """y for which gradient + Aᵀy is least over the free variables."""
        multipliers = np.zeros(self.rows.size)
        if self._leading.size:
            multipliers[self._leading] = lapack.dtrtrs(self._triangle, -gradient @ self._range)[0]
        return multipliers

    def including(self, rows: Mask) -> ActiveSet:
        """The same, with these rows active too."""
        return ActiveSet(self.matrix, self.rows + rows, self.bounds)

    def reach(self, changes: Array) -> Array:
        """The shortest step of the free variables that changes the active rows by this much."""
        if not self._leading.size:
            return np.zeros(self.free.size)
        return np.asarray(
            self._range @ lapack.dtrtrs(self._triangle, changes[self._leading], trans=1)[0]
        )


def least_violating(polytope: Polytope, start: Array) -> Array:
    """A step in the box that minimises the squared excess, by projected Gauss-Newton steps."""
    step, box = start, polytope.box
    equal = polytope.limits.lower == polytope.limits.upper
    for _ in range(20 + step.size):
        excess = polytope.excess(step)
        if not excess.any() or (np.abs(excess) <= polytope.rounding(step)).all():
            break
        gradient = excess @ polytope.matrix
        free = np.where(gradient > 0, box.lower, box.upper) != step
        rows = equal | (np.abs(excess) > 0)
        direction = _inward_direction(polytope.matrix[rows], excess[rows], step, free, box)
        first = min(float(box.room(step, direction)), 1.0)
        whole = step + direction
        if first == 1 and (np.abs(polytope.excess(whole)) <= polytope.rounding(whole)).all():
            return box.clip(whole)
        fractions = np.concatenate([BACKTRACKS, first * BACKTRACKS])
        path = _snapped(box, step + fractions[:, None] * direction, np.abs(direction))
        products = path @ polytope.matrix.T
        squares = ((products - polytope.limits.clip(products)) ** 2).sum(axis=1)
        best = int(np.argmin(squares))
        newly_active = (box.clearance(path[best]) == 0) & (box.clearance(step) > 0)
        if not squares[best] < excess @ excess:
            break
        step = path[best]
        if squares[best] > _SETTLED * (excess @ excess) and not newly_active.any():
            break
    return step


def _snapped(box: Box, steps: Array, size: Array) -> Array:
    slack = 8 * EPSILON * (size + np.abs(steps))
    steps = np.where(steps <= box.lower + slack, box.lower, steps)
    return np.where(steps >= box.upper - slack, box.upper, steps)


def _inward_direction(matrix: Array, excess: Array, step: Array, free: Mask, box: Box) -> Array:
    """The least-squares direction, with each variable fixed that it would push through a bound."""
    widest = math.sqrt(step.size) * float((box.upper - box.lower).max())
    while free.any() and excess.size:
        left, values, right, _ = lapack.dgesvd(matrix[:, free], full_matrices=False)
        parts = np.where(values > HARMLESS, -excess @ left, 0.0)
        lengths = parts / np.maximum(values, HARMLESS)
        if length(lengths) > widest:  # damp it, or a nearly dependent row would decide it alone
            lengths = parts * values / (values**2 + (length(excess) / widest) ** 2)
        direction = np.zeros(step.size)
        direction[free] = lengths @ right
        blocked = free & (np.where(direction < 0, box.lower, box.upper) == step) & (direction != 0)
        if not blocked.any():
            return direction
        free = free & ~blocked
    return np.zeros(step.size)
