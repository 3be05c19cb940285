"""The box that bounds make, and how far one can move inside it."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, cached


class Box:
    """The points with `lower <= x <= upper`; a missing bound is infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @cached
    def bounded(self) -> bool:
        """Whether any bound is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def clip(self, x: Array) -> Array:
        """The nearest point inside, for one point or for each row."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def clearance(self, x: Array) -> Array:
        """Each variable's distance from its nearer bound."""
        return np.minimum(x - self.lower, self.upper - x)

    def room(self, x: Array, directions: Array) -> Array:
        """The largest t that keeps x + t * direction inside, for each row of `directions`."""
        if not self.bounded:
            return np.full(directions.shape[:-1], np.inf)
        gaps = np.where(directions > 0, self.upper - x, self.lower - x)
        return np.asarray(np.where(directions == 0, np.inf, gaps / directions).min(axis=-1))

    def room_both_ways(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """The room along each row of `directions`, and against it."""
        ahead, behind = self.room(x, np.array([directions, -directions]))
        return ahead, behind

    def turned_inward(self, x: Array, step: Array) -> Array:
        """`step`, with each entry that would leave turned to its roomier side and cut to fit."""
        above, below = self.upper - x, x - self.lower
        fits = (step <= above) & (-step <= below)
        length = np.minimum(np.abs(step), np.maximum(above, below))
        return np.where(fits, step, np.where(above >= below, length, -length))

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """The gradient, less the entries that press on a bound."""
        if not self.bounded:
            return gradient
        return np.where(x == np.where(gradient > 0, self.lower, self.upper), 0.0, gradient)

    def landed(self, x: Array, step: Array, room: Box, margin: float = 1e-9) -> Array:
        """x, put exactly on each bound that the scaled `step` to it all but reached in `room`."""
        if not self.bounded:
            return x
        slack = margin * np.abs(step)
        x = np.where(step - slack <= room.lower, self.lower, x)
        return self.clip(np.where(step + slack >= room.upper, self.upper, x))
