"""The inverse Hessian, over the directions that bounds and constraints leave free."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, Mask
from scipy_newton._inference.estimate import TOO_LARGE_TO_NAME, NoErrors
from scipy_newton._levels import MINOR, MINUTE, ROUNDING
from scipy_newton._linalg.dense import eigen, unit_diagonal
from scipy_newton._linalg.matrices import DENSE_LIMIT, dense
from scipy_newton._linalg.variances import (
    COLLINEAR,
    DECOMPOSED_LIMIT,
    Inverse,
    Products,
    Spectrum,
    holding,
)


def hessian_inverse(result: OptimizeResult, fixed: Mask) -> Inverse | Products:
    """With the `fixed` variables as constants."""
    # A run that finds a wrong `jac` or `hess` warns against `hess_inv` in its message alone, and
    # so do stored results that ended at a kink.
    unlocated_kink = not (result.get("smooth", True) or flagged(result, "kinked").any())
    if unlocated_kink or "hess_inv" in result.get("message", ""):
        raise NoErrors(f"The curvature at the answer is not to be trusted. {result.message}")
    if lacks_final_hessian(result):
        raise NoErrors(
            "The run had `final_hessian=False`, so its `hess_inv` is only a quasi-Newton estimate. "
            "Minimise again from `res.x` without that option."
        )
    if fixed.all():
        return Inverse(np.zeros((0, 0)), fixed[:0], 0).expanded(~fixed)
    if not isinstance(result.hess_inv, np.ndarray) and fixed.size > DECOMPOSED_LIMIT:
        return _operator_inverse(result, fixed)
    if has_active_constraints(result):
        return constrained_inverse(result)
    hessian = _entries(result.hess, ~fixed)
    if not result.get("singular"):
        return Spectrum.of_curvature(hessian).inverse(COLLINEAR).expanded(~fixed)
    return _singular_inverse(hessian, flagged(result, "flat")[~fixed]).expanded(~fixed)


def _entries(matrix: Any, kept: Mask) -> Array:
    """Some rows and columns of a result's `hess` or `hess_inv`, as an array."""
    entries = np.asarray(dense(matrix), dtype=float)[np.ix_(kept, kept)]
    if not np.isfinite(entries).all():
        raise NoErrors("The run ended without a Hessian at the answer.")
    return entries


def lacks_final_hessian(result: OptimizeResult) -> bool:
    """Whether the run skipped the Hessian at the answer. A large run's operator is exact."""
    stored = isinstance(result.get("hess_inv"), np.ndarray)
    return stored and result.get("curvature_check") == "lanczos"


def flagged(result: OptimizeResult, field: str) -> Mask:
    """The variables that are "flat" or "kinked". The oldest stored results do not say."""
    return np.asarray(result.get(field, np.zeros(np.size(result.x), dtype=bool)))


def _singular_inverse(hessian: Array, flat: Mask) -> Inverse:
    """Scaling passes off rounding, or the remains of a quartic, as curvature; `flat` does not.

    Differences, or a curved line of minima, can give a flat direction a curvature of MINUTE².
    """
    if flat.any() and eigen(unit_diagonal(hessian)[1])[0][0] < -MINUTE:
        # The row of a variable that has run off to infinity is noise, which scaling has magnified.
        hessian = _without(hessian, flat_alone(hessian, flat))
    inverse = Spectrum.of_curvature(hessian).inverse(MINUTE)
    if (hidden := flat & ~inverse.undetermined).any():
        rest = _without(hessian, flat_alone(hessian, hidden))
        inverse = Spectrum.of_curvature(rest).inverse(MINUTE)
    inverse.undetermined |= flat
    return inverse


def flat_alone(hessian: Array, flat: Mask) -> Mask:
    """Those of the `flat` variables that are so by themselves, not by trading with others."""
    block, alone = hessian[np.ix_(flat, flat)], flat.copy()
    inverse = Spectrum.of_curvature(block).inverse(COLLINEAR)
    inflation = inverse.matrix.diagonal() * block.diagonal()
    alone[flat] = (block.diagonal() <= 0) | ((inflation < 1 / MINOR) & ~inverse.undetermined)
    return alone


def _without(hessian: Array, dropped: Mask) -> Array:
    return np.where(dropped | dropped[:, None], 0.0, hessian)


def _operator_inverse(result: OptimizeResult, fixed: Mask) -> Products:
    """Where `hess_inv` lets the fixed variables move, its Schur complement holds them."""
    if result.get("singular"):
        raise NoErrors(TOO_LARGE_TO_NAME)
    times, count, none = result.hess_inv.matmat, int(fixed.sum()), np.zeros_like(fixed)
    rank = fixed.size - count - int(np.count_nonzero(result.get("multipliers", ())))
    if not (count and np.any(times(fixed[:, None] * 1.0))):
        return Products(times, none, rank)
    if count * fixed.size > DENSE_LIMIT**2:
        raise NoErrors(f"{count} variables are on bounds. Fix them there, and minimise again.")
    columns = np.asarray(times(sparse.identity(fixed.size, format="csc")[:, fixed].toarray()))
    inner = Spectrum.of_curvature(columns[fixed]).inverse(COLLINEAR).matrix
    return Products(
        lambda block: times(block) - columns @ (inner @ (columns.T @ block)), none, rank
    )


def has_active_constraints(result: OptimizeResult) -> bool:
    """Whether any constraint other than a bound is active, even with a zero multiplier."""
    multipliers = np.asarray(result.get("multipliers", ()))
    if not multipliers.size or multipliers.any():
        return bool(multipliers.size)
    regular = result.get("smooth", True) and not result.get("singular")
    if not (regular and isinstance(result.hess_inv, np.ndarray)) or lacks_final_hessian(result):
        return False
    return constrained_inverse(result).rank < int(np.sum(result.active_mask == 0))


def constrained_inverse(result: OptimizeResult) -> Inverse:
    """From `hess_inv`, which alone knows the directions that keep the constraints."""
    moving = ~flagged(result, "kinked")
    fixed = (np.asarray(result.active_mask) != 0) | ~moving
    matrix = np.zeros((fixed.size, fixed.size))
    matrix[np.ix_(moving, moving)] = _entries(result.hess_inv, moving)
    matrix = reduce(holding, map(int, np.flatnonzero(fixed)), matrix)
    hessian = np.nan_to_num(np.asarray(dense(result.hess)))
    curvatures, null = np.abs(hessian.diagonal()), np.zeros((0, fixed.size))
    undetermined = np.zeros_like(fixed)
    if result.get("singular"):
        flat = flagged(result, "flat")
        matrix, undetermined, null = _without_flat_directions(matrix, curvatures, flat)
        rank = int((~fixed).sum() - np.count_nonzero(result.multipliers) - len(null))
    else:
        rank = round(float((matrix * hessian).sum()))  # their product is a projection
    # Constraints that leave a variable only the rounding of its own variance have pinned it.
    pinned = (curvatures > 0) & (matrix.diagonal() * curvatures < ROUNDING)
    return Inverse(_without(matrix, pinned), undetermined, rank, null=null.T, null_error=MINUTE)


def _without_flat_directions(
    matrix: Array, curvatures: Array, flat: Mask
) -> tuple[Array, Mask, Array]:
    """Fix one variable of each flat direction, which leaves the identified ones as they are.

    Those directions are the rows of the last array.
    """
    undetermined, scale, null = np.zeros_like(flat), np.sqrt(curvatures), np.zeros((0, flat.size))
    # Rounding gives a flat direction's huge variance either sign.
    while (inflation := np.abs(matrix.diagonal()) * curvatures).max() > MINUTE**-2:
        index = int(np.argmax(inflation))
        shares = np.abs(matrix[index]) * scale
        undetermined |= shares > MINUTE * shares[index]
        matrix, null = holding(matrix, index), np.vstack([null, matrix[index]])
    for own in np.flatnonzero(flat & ~undetermined):
        matrix, null = holding(matrix, int(own)), np.vstack([null, np.arange(flat.size) == own])
    return matrix, undetermined | flat, null
