"""The first and second derivatives of every residual, about one point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array


@dataclass(frozen=True, eq=False)
class ResidualExpansion:
    """r(origin + s) ≈ r(origin) + Σ cᵢ·first[i] + ½ Σ cᵢcⱼ·second[i, j], where c = s·dual."""

    origin: Array
    dual: Array
    first: Array
    second: Array
    reach: Array  # how far each variable may move before the Jacobian has to be measured again

    def covers(self, x: Array) -> bool:
        """Whether `jacobian` holds at x."""
        return bool((np.abs(x - self.origin) <= self.reach).all())

    def jacobian(self, x: Array) -> Array:
        """The Jacobian at a point near the origin."""
        return (self.dual @ (self.first + (x - self.origin) @ self.dual @ self.second)).T

    def along(self, step: Array) -> Array:
        """The second derivative of each residual along a step."""
        coordinates = step @ self.dual
        return coordinates @ (coordinates @ self.second)

    def weighted_hessian(self, weights: Array) -> Array:
        """Σ weightsᵢ·∇²rᵢ."""
        return self.dual @ (self.second @ weights) @ self.dual.T
