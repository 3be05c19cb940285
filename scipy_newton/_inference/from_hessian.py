"""The inverse Hessian, over the directions that bounds and constraints leave free."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import (
    NoErrors,
    Products,
    too_large_to_name,
)
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    Spectrum,
    assembled,
    holding,
)

# The square roots of the least scaled curvature that counts: rounding's, and, once the run has
# found f flat, that which differences or a curved line of minima can leave in a flat direction.
_ROUNDED, _SOFT = 1e-7, 1e-3
# A flat variable whose variance the other flat ones inflate by less than this is flat by itself.
_ALONE = 10.0
# Constraints that leave a variable less than this fraction of its own variance have pinned it.
_PINNED = 1e-12
# A dense block of this many numbers takes 800 MB.
_MOST_ENTRIES = 10**8


def hessian_inverse(result: OptimizeResult, held: Mask) -> Inverse | Products:
    """With the `held` variables as constants."""
    # A run that finds a kink, or a wrong `hess`, warns against `hess_inv` in its message alone.
    if "hess_inv" in result.get("message", ""):
        raise NoErrors(f"The curvature at the answer is not to be trusted. {result.message}")
    if not isinstance(result.hess_inv, np.ndarray) and held.size > DECOMPOSED_LIMIT:
        return _operator_inverse(result, held)
    if has_active_constraints(result):
        return constrained_inverse(result)
    hessian = _as_array(result.hess, held.size)[np.ix_(~held, ~held)]
    if not np.isfinite(hessian).all():
        raise NoErrors("The run ended without a Hessian at the answer.")
    if not result.get("singular"):
        return Spectrum.of_curvature(hessian).inverse(_ROUNDED).expanded(~held)
    return _singular_inverse(hessian, _flat(result)[~held]).expanded(~held)


def _flat(result: OptimizeResult) -> Mask:
    """The variables in which the run found f flat. The oldest stored results do not say."""
    return np.asarray(result.get("flat", np.zeros(result.x.size, dtype=bool)))


def _singular_inverse(hessian: Array, flat: Mask) -> Inverse:
    """Scaling passes off rounding, or the remains of a quartic, as curvature; `flat` does not."""
    inverse = Spectrum.of_curvature(hessian).inverse(_SOFT)
    hidden = flat & ~inverse.undetermined
    if hidden.any():
        block, alone = hessian[np.ix_(hidden, hidden)], hidden.copy()
        variances = Spectrum.of_curvature(block).inverse(_ROUNDED).matrix.diagonal()
        alone[hidden] = variances * block.diagonal() < _ALONE
        rest = np.where(alone | alone[:, None], 0.0, hessian)
        inverse = Spectrum.of_curvature(rest).inverse(_SOFT)
        inverse.undetermined |= flat
    return inverse


def _operator_inverse(result: OptimizeResult, held: Mask) -> Products:
    if result.get("singular"):
        raise too_large_to_name()
    times, count = result.hess_inv.matmat, int(held.sum())
    rank = held.size - count - np.count_nonzero(result.get("multipliers", ()))
    if count and np.any(times(held[:, None] * 1.0)):
        times = _with_held(times, held)
    return Products(times, np.zeros(held.size, dtype=bool), int(rank))


def _with_held(times: Callable[[Array], Array], held: Mask) -> Callable[[Array], Array]:
    """The products of a covariance once these variables are held: its Schur complement."""
    count = int(held.sum())
    if count * held.size > _MOST_ENTRIES:
        raise NoErrors(f"{count} variables are on bounds. Fix them there, and minimise again.")
    axes = np.zeros((held.size, count))
    axes[held, np.arange(count)] = 1.0
    columns = np.asarray(times(axes))
    inner = Spectrum.of_curvature(columns[held]).inverse(_ROUNDED).matrix
    return lambda block: times(block) - columns @ (inner @ (columns.T @ block))


def has_active_constraints(result: OptimizeResult) -> bool:
    """Whether constraints other than bounds hold the answer, if only with no force."""
    multipliers = np.asarray(result.get("multipliers", ()))
    if not multipliers.size or multipliers.any():
        return bool(multipliers.size)
    if result.get("singular") or not isinstance(result.hess_inv, np.ndarray):
        return False
    return constrained_inverse(result).rank < int(np.sum(result.active_mask == 0))


def constrained_inverse(result: OptimizeResult) -> Inverse:
    """From `hess_inv`, which alone knows the directions that keep the constraints."""
    held = np.asarray(result.active_mask) != 0
    matrix = _as_array(result.hess_inv, held.size)
    hessian = np.nan_to_num(_as_array(result.hess, held.size))
    if not np.isfinite(matrix).all():
        raise NoErrors("The run ended without a Hessian at the answer.")
    for index in np.flatnonzero(held):
        matrix = holding(matrix, int(index))
    curvatures, undetermined = np.abs(hessian.diagonal()), np.zeros(held.size, dtype=bool)
    if result.get("singular"):
        matrix, undetermined, lost = _without_flat_directions(matrix, curvatures, _flat(result))
        rank = int((~held).sum() - np.count_nonzero(result.multipliers) - lost)
    else:
        rank = round(float((matrix * hessian).sum()))  # their product projects onto the face
    pinned = (curvatures > 0) & (matrix.diagonal() * curvatures < _PINNED)
    return Inverse(np.where(pinned | pinned[:, None], 0.0, matrix), undetermined, rank)


def _without_flat_directions(
    matrix: Array, curvatures: Array, flat: Mask
) -> tuple[Array, Mask, int]:
    """Hold one variable of each flat direction, which leaves the identified ones as they are."""
    undetermined, scale, count = np.zeros_like(flat), np.sqrt(curvatures), 0
    # Rounding gives a flat direction's huge variance either sign.
    while (inflation := np.abs(matrix.diagonal()) * curvatures).max() > _SOFT**-2:
        index = int(np.argmax(inflation))
        shares = np.abs(matrix[index]) * scale
        undetermined |= shares > _SOFT * shares[index]
        matrix, count = holding(matrix, index), count + 1
    for own in np.flatnonzero(flat & ~undetermined):
        matrix, count = holding(matrix, int(own)), count + 1
    return matrix, undetermined | flat, count


def _as_array(matrix: Any, size: int) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.array(matrix, dtype=float)
    if hasattr(matrix, "toarray"):
        return np.asarray(matrix.toarray())
    return assembled(lambda block: matrix @ block, size)
