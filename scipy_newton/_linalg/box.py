"""The box that bounds make, and how far one can move inside it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from scipy_newton._base import Array


class Box:
    """The points with `lower <= x <= upper`; a missing bound is infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @cached_property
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
        room: Array = np.where(directions == 0, np.inf, gaps / directions).min(axis=-1)
        return room

    def turned_inward(self, x: Array, step: Array) -> Array:
        """`step`, with each entry that would leave turned to its roomier side and cut to fit."""
        above, below = self.upper - x, x - self.lower
        fits = (step <= above) & (-step <= below)
        length = np.minimum(np.abs(step), np.maximum(above, below))
        return np.where(fits, step, np.where(above >= below, length, -length))
