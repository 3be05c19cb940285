"""Models for methods whose steps need at most products with the Hessian."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix


class ProductModel(QuadraticModel):
    """With no diagonal to scale by, it is in the user's units. It has no factorisation."""

    def __init__(
        self,
        base: DifferencingPoint,
        noise: float,
        hessian: Matrix,
        precondition: Callable[[Array], Array] | None,
    ) -> None:
        self.noise, self.objective_scale = noise, base.objective_scale
        self.scale, self.precondition = np.ones(base.x.size), precondition
        self.gradient, self.hessian = base.gradient, hessian
        self.gradient_noise = 4 * noise * length(1 / base.reach)
        self._size = length(base.size)
        self.box = Box(base.box.lower - base.x, base.box.upper - base.x)

    def first_radius(self) -> float:
        """The distance over which the gradient alone would change f greatly."""
        return self.objective_scale / slope if (slope := length(self.gradient)) else 1.0

    def visible_radius(self) -> float:
        """A radius within which the gradient changes f by clearly more than its noise."""
        return min(1e3 * self.noise / max(length(self.gradient), TINY), 1e-3 * self._size)
