"""Truncated conjugate gradients, which need only products with the Hessian."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import length, to_boundary

_LOOSEST_FORCING = 0.1
_SWEEPS = 5  # rounding makes CG need more than n iterations on an ill-conditioned matrix


def conjugate_gradients(model: QuadraticModel, radius: float) -> Array:
    """Steihaug's step: CG from zero, until the residual is small or it meets the boundary.

    Negative curvature is followed to the boundary. With no boundary, it ends the iteration with
    one step along it, as if the curvature were positive. The forcing term, √(‖g‖/‖g₀‖), makes
    the convergence superlinear.
    """
    precondition = model.precondition or (lambda vector: vector)
    step, residual = np.zeros(model.gradient.size), model.gradient
    enough = float(residual @ residual) * min(_LOOSEST_FORCING**2, model.relative_gradient)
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
