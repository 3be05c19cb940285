"""The textbook search directions, in the user's variables."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import cholesky

# The first multiple of the identity tried, as a fraction of the Hessian's smallest sizeable
# diagonal entry, and its growth.
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-6, 4.0


def steepest_direction(model: QuadraticModel) -> Array:
    """-g."""
    return -model.gradient * model.scale


def newton_direction(model: QuadraticModel) -> Array:
    """-H⁻¹g, or -H⁺g where H is singular."""
    factor = model.free.factor
    if factor.cholesky is not None:
        return model.newton_step / model.scale
    if not factor.null.any():
        return -(factor.inverse() @ model.gradient) / model.scale
    # The rank is judged free of units, but the pseudo-inverse is that of the user's matrix.
    basis = np.linalg.qr(factor.eigenvectors[:, ~factor.null] * model.scale[:, None])[0]
    reduced = basis.T @ _user_hessian(model) @ basis
    return np.asarray(basis @ np.linalg.solve(reduced, steepest_direction(model) @ basis))


def hybrid_direction(model: QuadraticModel) -> Array:
    """Newton's direction where H is positive definite, and else -g."""
    definite = cholesky(model.hessian) is not None
    return newton_direction(model) if definite else steepest_direction(model)


def modified_direction(model: QuadraticModel) -> Array:
    """-(H + λI)⁻¹g, with λ raised from zero until Cholesky succeeds."""
    identity, diagonal = np.diag(1 / model.scale**2), _user_hessian(model).diagonal()
    least = float(np.min(model.scale**2))
    shift = 0.0
    while (factor := cholesky(model.hessian + shift * identity)) is None and shift < math.inf:
        shift = max(_SHIFT_GROWTH * shift, _FIRST_SHIFT * least, -2 * float(diagonal.min()), 1e-300)
    if factor is None:
        return steepest_direction(model)
    return np.asarray(-lapack.dpotrs(factor, model.gradient)[0] / model.scale)


def _user_hessian(model: QuadraticModel) -> Array:
    return model.hessian * model.scale[:, None] * model.scale
