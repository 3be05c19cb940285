"""What differencing is told about the point that it differences about."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from scipy_newton._base import EPSILON, Array, cached
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length


@dataclass
class DifferencingPoint:
    """The base point of a stencil, with the best derivatives that are known there."""

    x: Array
    value: float
    box: Box
    size: Array  # each variable's typical magnitude, which is positive
    progress: float = 0.0  # how far f has fallen since the start
    gradient: Array = field(default_factory=lambda: np.zeros(0))  # empty if it is not known
    hessian: Array | None = None
    scale: Array | None = None  # √|diag H|, where H is too large to hold

    @cached
    def reach(self) -> Array:
        """How far a step may go in search of a change in f. A tiny x may have any scale."""
        return np.maximum(self.size, 1.0)

    @cached
    def clearance(self) -> Array:
        """Each variable's distance from its nearer bound."""
        return self.box.clearance(self.x)

    @cached
    def blur(self) -> float:
        """The rounding error in x, in the metric where a distance squared is a change in f."""
        if self.hessian is None:
            return 0.0 if self.scale is None else EPSILON * length(self.scale * self._inner_x)
        return EPSILON * length(np.sqrt(np.abs(self.hessian.diagonal())) * self._inner_x)

    @cached
    def rounding(self) -> float:
        """How much the rounding error in x changes f."""
        first = np.abs(self.gradient).dot(self._inner_x) if self.gradient.size else 0.0
        return EPSILON * float(first) + self.blur * self.blur

    @cached
    def objective_scale(self) -> float:
        """A change in f that would be a large one."""
        slopes = np.abs(self.gradient)
        return float(abs(self.value) + slopes.dot(np.abs(self.x)) or slopes.dot(self.size) or 1.0)

    @cached
    def _inner_x(self) -> Array:
        # A variable on its bound is exact.
        return np.abs(self.x * (self.clearance > 0) if self.box.bounded else self.x)
