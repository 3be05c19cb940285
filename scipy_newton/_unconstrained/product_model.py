"""A model that knows its Hessian only through products, for methods that never form it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import QuadraticModel, objective_scale
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length

_MEMORY = 32_000_000  # bytes


class _Operator:
    """Remembers its products, since a shrunken trust region retraces the same path."""

    def __init__(self, product: Callable[[Array], Array]) -> None:
        self._product = product
        self._known: dict[bytes, Array] = {}

    def __matmul__(self, vector: Array) -> Array:
        key = vector.tobytes()
        if key in self._known:
            return self._known[key]
        image = self._product(vector) if vector.any() else vector
        if 2 * len(key) * len(self._known) < _MEMORY:
            self._known[key] = image
        return image


class ProductModel(QuadraticModel):
    """With no diagonal to scale by, it is in the user's units. It has no factorisation."""

    def __init__(
        self, base: DifferencingPoint, noise: float, product: Callable[[Array], Array]
    ) -> None:
        assert base.gradient is not None
        self.noise, self.objective_scale, self.scale = (
            noise,
            objective_scale(base),
            np.ones(base.x.size),
        )
        self.gradient, self.hessian = base.gradient, cast(Any, _Operator(product))
        self.gradient_noise = 4 * noise * length(1 / base.reach)
        self._size = length(base.size)
        self.box = Box(base.box.lower - base.x, base.box.upper - base.x)

    def expanded(self, reduced: Array) -> Array:
        """Every direction is free."""
        return reduced

    def reduced(self, vectors: Array) -> Array:
        """Every direction is free."""
        return vectors

    def first_radius(self) -> float:
        """The distance over which the slope alone would change f greatly."""
        return self.objective_scale / length(self.gradient) if self.gradient.any() else 1.0

    def visible_radius(self) -> float:
        """A radius within which the slope changes f by clearly more than its noise."""
        return min(1e3 * self.noise / max(length(self.gradient), TINY), 1e-3 * self._size)
