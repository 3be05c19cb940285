"""What differencing is told about a point, and what it hands back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length


@dataclass
class DifferencingPoint:
    """A point at which derivatives are wanted."""

    x: Array
    value: float
    box: Box
    size: Array  # each variable's typical magnitude, which is positive
    progress: float = 0.0  # how far f has fallen since the start
    gradient: Array | None = None  # the best estimate so far
    hessian: Array | None = None  # likewise
    scale: Array | None = None  # √|diag H|, where H is too large to hold

    @property
    def reach(self) -> Array:
        """How far one may look for a response. A tiny x is no proof of a tiny scale."""
        return np.maximum(self.size, 1.0)

    @property
    def blur(self) -> float:
        """The rounding error in x, in the metric where a distance squared is a change in f."""
        if self.hessian is None:
            return 0.0 if self.scale is None else EPSILON * length(self.scale * self._inner_x)
        return EPSILON * length(np.sqrt(np.abs(self.hessian.diagonal())) * self._inner_x)

    @property
    def rounding(self) -> float:
        """How much the rounding error in x changes f."""
        slope = 0.0 if self.gradient is None else np.abs(self.gradient) @ np.abs(self._inner_x)
        blur = self.blur
        return EPSILON * float(slope) + blur * blur

    @property
    def _inner_x(self) -> Array:
        # A variable on its bound is exact.
        return np.where(self.box.clearance(self.x) > 0, self.x, 0.0) if self.box.bounded else self.x


@dataclass
class Curvature:
    """A Hessian, and how far it can be trusted."""

    matrix: Array
    age: int = 0  # steps since it was measured; 0 is fresh
    unresolved: Array | None = None  # rows: directions whose curvature is below its own error
    improvable: bool = False  # whether a frame built on this matrix would resolve more
    gradient: Array | None = None  # if the same stencil gave one
    decrement_error: float = 0.0  # the Newton decrement that this gradient's error alone makes
    origin: Array | None = None  # where it was measured
    dual: Array | None = None  # takes a displacement to multiples of the stencil's steps

    def covers(self, x: Array) -> bool:
        """Whether x lies inside the stencil, where measuring again would tell nothing new."""
        if self.origin is None or self.dual is None:
            return False
        return length((x - self.origin) @ self.dual) <= 1.0
