"""The inverse Hessian, over the directions that bounds and constraints leave free."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import NoErrors, too_large_to_name
from scipy_newton._linalg.dense import eigen, unit_diagonal
from scipy_newton._linalg.variances import (
    COLLINEAR,
    DECOMPOSED_LIMIT,
    Inverse,
    Products,
    Spectrum,
    assembled,
    holding,
)

# Once a run has found f flat, a scaled curvature below the square of this counts as none.
# Differences, or a curved line of minima, can leave that much in a flat direction.
_SOFT = 1e-3
# A flat variable whose variance the other flat ones inflate by less than this is flat by itself.
_ALONE = 10.0
# Constraints that leave a variable less than this fraction of its own variance have pinned it.
_PINNED = 1e-12
# A dense block of this many numbers takes 800 MB.
_MOST_ENTRIES = 10**8


def hessian_inverse(result: OptimizeResult, fixed: Mask) -> Inverse | Products:
    """With the `fixed` variables as constants."""
    _refuse_doubtful_curvature(result)
    if fixed.all():
        return Inverse(np.zeros((0, 0)), fixed[:0], 0).expanded(~fixed)
    if not isinstance(result.hess_inv, np.ndarray) and fixed.size > DECOMPOSED_LIMIT:
        return _operator_inverse(result, fixed)
    if has_active_constraints(result):
        return constrained_inverse(result)
    hessian = _as_array(result.hess, fixed.size)[np.ix_(~fixed, ~fixed)]
    if not np.isfinite(hessian).all():
        raise NoErrors("The run ended without a Hessian at the answer.")
    if not result.get("singular"):
        return Spectrum.of_curvature(hessian).inverse(COLLINEAR).expanded(~fixed)
    return _singular_inverse(hessian, _flat(result)[~fixed]).expanded(~fixed)


def _refuse_doubtful_curvature(result: OptimizeResult) -> None:
    # A run that finds a wrong `jac` or `hess` warns against `hess_inv` in its message alone, and
    # so do stored results that ended at a kink.
    unlocated_kink = not (result.get("smooth", True) or kinked(result).any())
    if unlocated_kink or "hess_inv" in result.get("message", ""):
        raise NoErrors(f"The curvature at the answer is not to be trusted. {result.message}")
    if lacks_final_hessian(result):
        raise NoErrors(
            "The run had `final_hessian=False`, so its `hess_inv` is only a quasi-Newton estimate. "
            "Minimise again from `res.x` without that option."
        )


def lacks_final_hessian(result: OptimizeResult) -> bool:
    """Whether the run skipped the Hessian at the answer. A large run's operator is exact."""
    dense = isinstance(result.get("hess_inv"), np.ndarray)
    return dense and result.get("curvature_check") == "lanczos"


def kinked(result: OptimizeResult) -> Mask:
    """The variables whose directions cross a kink at the answer."""
    return np.asarray(result.get("kinked", np.zeros(np.size(result.x), dtype=bool)))


def _flat(result: OptimizeResult) -> Mask:
    """The variables in which the run found f flat. The oldest stored results do not say."""
    return np.asarray(result.get("flat", np.zeros(result.x.size, dtype=bool)))


def _singular_inverse(hessian: Array, flat: Mask) -> Inverse:
    """Scaling passes off rounding, or the remains of a quartic, as curvature; `flat` does not."""
    if flat.any() and eigen(unit_diagonal(hessian)[1])[0][0] < -_SOFT:
        # The row of a variable that has run off to infinity is noise, which scaling has magnified.
        hessian = _without(hessian, flat_alone(hessian, flat))
    inverse = Spectrum.of_curvature(hessian).inverse(_SOFT)
    hidden = flat & ~inverse.undetermined
    if hidden.any():
        rest = _without(hessian, flat_alone(hessian, hidden))
        inverse = Spectrum.of_curvature(rest).inverse(_SOFT)
    inverse.undetermined |= flat
    return inverse


def flat_alone(hessian: Array, flat: Mask) -> Mask:
    """Those of the `flat` variables that are so by themselves, not by trading with others."""
    block, alone = hessian[np.ix_(flat, flat)], flat.copy()
    inverse = Spectrum.of_curvature(block).inverse(COLLINEAR)
    inflation = inverse.matrix.diagonal() * block.diagonal()
    alone[flat] = (block.diagonal() <= 0) | ((inflation < _ALONE) & ~inverse.undetermined)
    return alone


def _without(hessian: Array, dropped: Mask) -> Array:
    return np.where(dropped | dropped[:, None], 0.0, hessian)


def _operator_inverse(result: OptimizeResult, fixed: Mask) -> Products:
    if result.get("singular"):
        raise too_large_to_name()
    times, count = result.hess_inv.matmat, int(fixed.sum())
    rank = fixed.size - count - np.count_nonzero(result.get("multipliers", ()))
    if count and np.any(times(fixed[:, None] * 1.0)):
        times = _with_fixed(times, fixed)
    return Products(times, np.zeros(fixed.size, dtype=bool), int(rank))


def _with_fixed(times: Callable[[Array], Array], fixed: Mask) -> Callable[[Array], Array]:
    """The products of a covariance once these variables are fixed: its Schur complement."""
    count = int(fixed.sum())
    if count * fixed.size > _MOST_ENTRIES:
        raise NoErrors(f"{count} variables are on bounds. Fix them there, and minimise again.")
    axes = np.zeros((fixed.size, count))
    axes[fixed, np.arange(count)] = 1.0
    columns = np.asarray(times(axes))
    inner = Spectrum.of_curvature(columns[fixed]).inverse(COLLINEAR).matrix
    return lambda block: times(block) - columns @ (inner @ (columns.T @ block))


def has_active_constraints(result: OptimizeResult) -> bool:
    """Whether any constraint other than a bound is active, even with a zero multiplier."""
    multipliers = np.asarray(result.get("multipliers", ()))
    if not multipliers.size or multipliers.any():
        return bool(multipliers.size)
    if result.get("singular") or not isinstance(result.hess_inv, np.ndarray):
        return False
    if lacks_final_hessian(result) or not result.get("smooth", True):
        return False
    return constrained_inverse(result).rank < int(np.sum(result.active_mask == 0))


def constrained_inverse(result: OptimizeResult) -> Inverse:
    """From `hess_inv`, which alone knows the directions that keep the constraints."""
    fixed = (np.asarray(result.active_mask) != 0) | kinked(result)
    matrix = _without(_as_array(result.hess_inv, fixed.size), kinked(result))
    hessian = np.nan_to_num(_as_array(result.hess, fixed.size))
    if not np.isfinite(matrix).all():
        raise NoErrors("The run ended without a Hessian at the answer.")
    for index in np.flatnonzero(fixed):
        matrix = holding(matrix, int(index))
    curvatures, undetermined = np.abs(hessian.diagonal()), np.zeros(fixed.size, dtype=bool)
    null = np.zeros((fixed.size, 0))
    if result.get("singular"):
        matrix, undetermined, null = _without_flat_directions(matrix, curvatures, _flat(result))
        rank = int((~fixed).sum() - np.count_nonzero(result.multipliers) - null.shape[1])
    else:
        rank = round(float((matrix * hessian).sum()))  # their product is a projection
    pinned = (curvatures > 0) & (matrix.diagonal() * curvatures < _PINNED)
    return Inverse(_without(matrix, pinned), undetermined, rank, null=null, null_error=_SOFT)


def _without_flat_directions(
    matrix: Array, curvatures: Array, flat: Mask
) -> tuple[Array, Mask, Array]:
    """Fix one variable of each flat direction, which leaves the identified ones as they are.

    Those directions are the columns of the last array.
    """
    undetermined, scale, null = np.zeros_like(flat), np.sqrt(curvatures), np.zeros((0, flat.size))
    # Rounding gives a flat direction's huge variance either sign.
    while (inflation := np.abs(matrix.diagonal()) * curvatures).max() > _SOFT**-2:
        index = int(np.argmax(inflation))
        shares = np.abs(matrix[index]) * scale
        undetermined |= shares > _SOFT * shares[index]
        matrix, null = holding(matrix, index), np.vstack([null, matrix[index]])
    for own in np.flatnonzero(flat & ~undetermined):
        matrix, null = holding(matrix, int(own)), np.vstack([null, np.arange(flat.size) == own])
    return matrix, undetermined | flat, null.T


def _as_array(matrix: Any, size: int) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.array(matrix, dtype=float)
    if hasattr(matrix, "toarray"):
        return np.asarray(matrix.toarray())
    return assembled(lambda block: matrix @ block, size)
