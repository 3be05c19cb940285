"""Truncated conjugate gradients, which need only products with the Hessian."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import TINY, Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import length, to_boundary
from scipy_newton._unconstrained.hessian_free import ProductModel

_LOOSEST_FORCING = 0.1
_SWEEPS = 5  # rounding makes CG need more than n iterations on an ill-conditioned matrix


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
    precondition = given or (lambda vector: vector)
    step, residual = np.zeros(model.gradient.size), model.gradient
    enough = float(residual @ residual) * min(_LOOSEST_FORCING**2, fall)
    # Solving for the gradient's rounding would send a flat direction far away.
    enough = max(enough, model.gradient_noise**2)
    direction, previous = step, math.inf
    for _ in range(_SWEEPS * step.size):
        if float(residual @ residual) <= enough:
            break
        pull = precondition(residual)
        squares = float(residual @ pull)
        direction, previous = direction * (squares / previous) - pull, squares
        product = model.hessian @ direction
        bend = float(direction @ product)
        if not bend > 0 and radius == math.inf:
            return step + direction * (squares / -bend if bend < 0 else float(not step.any()))
        if not bend > 0 or length(step + direction * (squares / bend)) >= radius:
            return step + to_boundary(step, direction, radius) * direction
        step, residual = step + direction * (squares / bend), residual + product * (squares / bend)
    return step
