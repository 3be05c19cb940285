"""Robust losses, as a change of residuals: the cost is always half their squared length."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.returns import BadReturn

# Takes residuals to the weighted ones, and the derivative of each with respect to its own.
Weighting: TypeAlias = Callable[[Array], tuple[Array, Array]]


def _huber(squares: Array) -> Array:
    roots, inner = np.sqrt(np.maximum(squares, 1.0)), squares <= 1
    return np.array([np.where(inner, squares, 2 * roots - 1), 1 / roots, ~inner / (-2 * roots**3)])


def _soft_l1(squares: Array) -> Array:
    roots = np.sqrt(1 + squares)
    return np.array([2 * squares / (roots + 1), 1 / roots, -0.5 / roots**3])


def _cauchy(squares: Array) -> Array:
    return np.array([np.log1p(squares), 1 / (1 + squares), -1 / (1 + squares) ** 2])


def _arctan(squares: Array) -> Array:
    damping = 1 / (1 + squares**2)
    return np.array([np.arctan(squares), damping, -2 * squares * damping**2])


LOSSES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


@dataclass(frozen=True)
class Loss:
    """The cost ½c²Σρ(r²/c²). `rho` returns ρ and its two derivatives, and c is `scale`."""

    rho: Callable[[Array], Any]
    scale: float

    def expansion(self, residuals: Array) -> Array:
        """ρ and its derivatives with respect to r², in the units of the residuals."""
        returned = np.asarray(self.rho((residuals / self.scale) ** 2), dtype=float)
        if returned.shape != (3, residuals.size):
            raise BadReturn(
                f"`loss` must return shape {(3, residuals.size)}, but returned {returned.shape}."
            )
        return np.asarray(returned * np.array([[self.scale**2], [1.0], [self.scale**-2]]))

    def derivatives(self, residuals: Array) -> tuple[Array, Array]:
        """The first and second derivatives of the cost in each residual."""
        _, first, second = self.expansion(residuals)
        return first * residuals, first + 2 * second * residuals**2

    def __call__(self, residuals: Array) -> tuple[Array, Array]:
        """±√(ρ(r²) - ρ(0)), and its derivative."""
        values, first, _ = self.expansion(residuals)
        rises = values - self.expansion(np.zeros(residuals.size))[0]
        # So near zero, a ρ that subtracts has lost more digits than its linear term leaves out.
        rises = np.where(np.abs(residuals) < 1e-4 * self.scale, first * residuals**2, rises)
        weighted = np.copysign(np.sqrt(np.maximum(rises, 0.0)), residuals)
        return weighted, np.where(weighted != 0, first * residuals / weighted, np.sqrt(first))
