"""Truncated conjugate gradients, which need only products with the Hessian."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._levels import MINOR
from scipy_newton._linalg.conjugate import BoxQuadratic, Descent, conjugate_descent
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.hessian_free import ProductModel

# The most iterations for each variable. Rounding makes an ill-conditioned matrix need more than 1.
SWEEPS = 5


class TruncatedNewton:
    """Conjugate gradients whose forcing term follows the fall in the gradient over a run."""

    def __init__(self) -> None:
        self._largest_gradient = TINY

    def step(self, model: QuadraticModel, radius: float) -> Array:
        """The scaled step within the radius."""
        size = length(model.gradient)
        self._largest_gradient = max(self._largest_gradient, size)
        return conjugate_gradients(model, radius, size / self._largest_gradient)

    def direction(self, model: QuadraticModel) -> Array:
        """The direction for a line search, in the user's variables."""
        return self.step(model, math.inf) / model.scale


def conjugate_gradients(model: QuadraticModel, radius: float, fall: float = 1.0) -> Array:
    """Steihaug's step: CG from zero, until the residual is small or it meets the boundary.

    Negative curvature is followed to the boundary. With no boundary, it ends the iteration with
    one step along it, as if the curvature were positive. The forcing term, √`fall`, makes
    the convergence superlinear.
    """
    given = model.precondition if isinstance(model, ProductModel) else None
    gradient = model.gradient
    # CG cuts the residual at least tenfold.
    least = float(gradient @ gradient) * min(MINOR**2, fall)
    # Solving for the gradient's rounding would send a flat direction far away.
    least = max(least, model.gradient_noise**2)
    found = conjugate_descent(
        BoxQuadratic(gradient, model.hessian, radius=radius),
        Descent(np.zeros(gradient.size), gradient),
        given and (lambda vector, free: given(vector)),
        lambda size, residual, decrease: float(residual @ residual) <= least,
        SWEEPS * gradient.size,
    )
    if found.on_boundary or not found.negative:
        return found.step
    direction, product = found.others[-1]
    if not (curvature := float(direction @ product)) < 0:
        return found.step if found.step.any() else direction
    # A first direction of negative curvature has been followed already.
    multiple = float(direction @ found.gradient) / curvature if found.iterations > 1 else 0.0
    return found.step + multiple * direction
