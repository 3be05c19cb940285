"""Reads the covariance of the estimates out of a result, or says why it holds none."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, Mask
from scipy_newton._linalg.tall import Tall, TallSparse
from scipy_newton._linalg.variances import (
    DECOMPOSED_LIMIT,
    Inverse,
    Spectrum,
    column_blocks,
    holding,
    sparse_normal_inverse,
)

KINDS = {
    "nll": "a negative log-likelihood",
    "mean_nll": "its mean over `nobs` observations",
    "chi2": "a sum of squared residuals, each divided by its known error",
    "squares": "any multiple of a sum of `nobs` squared residuals of unknown variance",
}
# Singular values below this fraction could be the error of a differenced Jacobian, near 1e-10.
_JACOBIAN_PRECISION = 1e-8
# The square roots of the least scaled curvature that counts: rounding's, and, once the run has
# found f flat, that which differences or a curved line of minima can leave in a flat direction.
_ROUNDED, _SOFT = 1e-7, 1e-3
# Rounding alone can show a bend of this many times the noise over a variable's whole range.
_FAINT_BEND = 1e5
# Constraints that leave a variable less than this fraction of its own variance have pinned it.
_PINNED = 1e-12
# A dense block of this many numbers takes 800 MB.
_MOST_ENTRIES = 10**8


class NoErrors(ValueError):
    """The arguments are sound, but this result has no errors to give."""


@dataclass
class Products:
    """A covariance that is too large to hold, or known only by its products."""

    times: Callable[[Array], Array]
    undetermined: Mask
    rank: int
    condition: float = math.nan


@dataclass
class Uncertainty:
    """The covariance is `factor` times the inverse, for the variables that are not flagged."""

    inverse: Inverse | Products
    factor: float
    held: Mask  # by a bound
    basis: str  # in words

    def variances(self) -> Array:
        """The diagonal: NaN for a variable that is held, and infinite for one that is open."""
        if isinstance(self.inverse, Inverse):
            diagonal = self.inverse.matrix.diagonal()
        else:
            blocks = column_blocks(self.inverse.times, self.held.size)
            diagonal = np.concatenate([block.diagonal(-first).copy() for first, block in blocks])
        return self._flagged(diagonal)

    def covariance(self) -> Array:
        """The matrix, with NaN for each covariance of a flagged variable."""
        if isinstance(self.inverse, Inverse):
            matrix = self.inverse.matrix.copy()
        else:
            matrix = _dense(self.inverse.times, self.held.size)
        variances = self._flagged(matrix.diagonal())
        matrix *= self.factor
        matrix[~np.isfinite(variances)] = matrix[:, ~np.isfinite(variances)] = np.nan
        np.fill_diagonal(matrix, variances)
        return matrix

    def _flagged(self, diagonal: Array) -> Array:
        variances = np.where(self.held | (diagonal <= 0), np.nan, diagonal) * self.factor
        return np.where(self.inverse.undetermined, np.inf, variances)


def check_result(result: Any) -> None:
    """Raise unless it is a result."""
    if not (isinstance(result, OptimizeResult) and "x" in result):
        raise TypeError(f"`res` must be the `OptimizeResult` of a fit, but is {result!r:.80}.")


def read_uncertainty(result: OptimizeResult, kind: Any, nobs: Any) -> Uncertainty:
    """The uncertainty of `result.x`. `NoErrors` says why there is none."""
    _check_arguments(kind, nobs)
    _check_usable(result)
    held = np.asarray(result.active_mask) != 0
    with np.errstate(all="ignore"):
        if "dispersion" in result:
            return _of_glm(result, held, kind, nobs)
        if "cost" in result or "residual_jac" in result:
            return _of_residuals(result, held, kind or "squares", nobs)
        return _of_objective(result, held, kind, nobs)


def _choices() -> str:
    return "; ".join(f'"{kind}" for {meaning}' for kind, meaning in KINDS.items())


def _check_arguments(kind: Any, nobs: Any) -> None:
    if not (kind is None or (isinstance(kind, str) and kind in KINDS)):
        raise ValueError(f"`kind` is {kind!r:.80}, but must be one of: {_choices()}.")
    if nobs is None:
        return
    if isinstance(nobs, bool) or not isinstance(nobs, numbers.Real) or not 0 < float(nobs) < np.inf:
        raise ValueError(f"`nobs` must be a positive number, but is {nobs!r:.80}.")
    if kind in ("nll", "chi2"):
        raise ValueError(f'`nobs` has no effect with kind="{kind}". Leave it out.')


def _check_usable(result: OptimizeResult) -> None:
    if "cost" not in result and np.ndim(result.get("fun")):
        raise NoErrors(
            "`res` solves equations, and a root has no standard errors. Fit with `least_squares`."
        )
    if not ("active_mask" in result and {"cost", "residual_jac", "curvature_check"} & set(result)):
        raise NoErrors(
            "`res` is not from a scipy_newton method, so it holds no Hessian measured at the "
            "answer. Minimise again from `res.x` with `method=scipy_newton.newton`."
        )
    if not result.success:
        raise NoErrors(f"The fit failed, so it has no errors. {result.get('message', '')}".strip())


def _of_glm(result: OptimizeResult, held: Mask, kind: str | None, nobs: Any) -> Uncertainty:
    if kind not in (None, "nll") or nobs is not None:
        raise ValueError(
            'A `GLM` knows its `kind` and `nobs`. Leave them out, or pass kind="nll" to take the '
            "dispersion as 1."
        )
    dispersion = 1.0 if kind else result.dispersion
    if math.isnan(dispersion):
        raise NoErrors("No degrees of freedom are left from which to estimate the dispersion.")
    basis = f"the information matrix, with dispersion {dispersion:.6g}"
    if result.cov_unscaled is None:
        return Uncertainty(_hessian_inverse(result, held), dispersion, held, basis)
    rank = round(held.size - held.sum() - result.collinear.sum())
    inverse = Inverse(result.cov_unscaled, result.collinear, rank, result.condition)
    return Uncertainty(inverse, dispersion, held, basis)


def _of_residuals(result: OptimizeResult, held: Mask, kind: str, nobs: Any) -> Uncertainty:
    if kind == "mean_nll":
        raise ValueError('`kind` must be "squares", "chi2" or "nll" for a least-squares fit.')
    cost, jacobian = (
        (result.fun, result.residual_jac) if "residual_jac" in result else (result.cost, result.jac)
    )
    constrained = has_active_constraints(result)
    inverse = _hessian_inverse(result, held) if constrained else _jacobian_inverse(jacobian, ~held)
    if kind != "squares":
        return Uncertainty(inverse, 1.0, held, "the Jacobian, with residuals of unit variance")
    return _by_scatter(inverse, cost, nobs or jacobian.shape[0], held)


def _of_objective(result: OptimizeResult, held: Mask, kind: str | None, nobs: Any) -> Uncertainty:
    if kind is None:
        raise NoErrors(f"Errors depend on what the objective is, so pass `kind`: {_choices()}.")
    if kind in ("mean_nll", "squares") and nobs is None:
        raise ValueError(f'kind="{kind}" needs `nobs`, the number of observations.')
    inverse = _hessian_inverse(result, held)
    if kind == "squares":
        if result.fun < 0:
            raise ValueError(f'kind="squares" cannot be right, as the objective is {result.fun}.')
        return _by_scatter(inverse, result.fun, nobs, held)
    factor = 1 / nobs if kind == "mean_nll" else 2.0 if kind == "chi2" else 1.0
    return Uncertainty(inverse, factor, held, f'the Hessian, with kind="{kind}"')


def _by_scatter(inverse: Inverse | Products, cost: float, count: float, held: Mask) -> Uncertainty:
    left = count - inverse.rank
    if left <= 0:
        raise NoErrors(
            f"{count:g} observations for {inverse.rank} parameters leave no degrees of freedom "
            'for the residuals\' variance. If they are divided by known errors, pass kind="chi2".'
        )
    basis = f"the residuals' scatter, with {left:g} degrees of freedom"
    return Uncertainty(inverse, 2 * float(cost) / left, held, basis)


def _jacobian_inverse(jacobian: Any, free: Mask) -> Inverse | Products:
    if hasattr(jacobian, "matmat"):
        blocks = column_blocks(jacobian.matmat, free.size)
        jacobian = sparse.hstack([sparse.csc_matrix(block) for _, block in blocks])
    if not free.any():
        return Inverse(np.zeros((0, 0)), free[:0], 0).expanded(free)
    is_sparse = sparse.issparse(jacobian)
    jacobian = (sparse.csc_matrix(jacobian) if is_sparse else np.asarray(jacobian))[:, free]
    tall = TallSparse(jacobian) if is_sparse else Tall(jacobian)
    if tall.first_not_finite() is not None:
        raise NoErrors("The Jacobian at the answer is not finite.")
    if is_sparse and tall.columns > DECOMPOSED_LIMIT:
        return _sparse_jacobian_inverse(jacobian, free)
    root = tall.triangle(np.ones(tall.rows), np.zeros(tall.columns))
    return Spectrum.of_root(root).inverse(_JACOBIAN_PRECISION).expanded(free)


def _sparse_jacobian_inverse(jacobian: Any, free: Mask) -> Products:
    solve = sparse_normal_inverse(jacobian, _JACOBIAN_PRECISION)
    if solve is None:
        raise _too_large_to_name()

    def times(block: Array) -> Array:
        product = np.zeros(block.shape)
        product[free] = solve(block[free])
        return product

    return Products(times, np.zeros(free.size, dtype=bool), int(free.sum()))


def _too_large_to_name() -> NoErrors:
    return NoErrors(
        f"Some parameters are not identified, and with more than {DECOMPOSED_LIMIT} they cannot "
        "be told from the others. Fix the redundant ones with `bounds`, or add a penalty."
    )


def _hessian_inverse(result: OptimizeResult, held: Mask) -> Inverse | Products:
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
    return _singular_inverse(hessian, result.x[~held], result.get("noise", 0.0)).expanded(~held)


def _singular_inverse(hessian: Array, x: Array, noise: float) -> Inverse:
    """The run found f flat in some direction, so at least one variable must be flagged."""
    bends = hessian.diagonal() * np.maximum(np.abs(x), 1.0) ** 2
    inverse = Spectrum.of_curvature(hessian).inverse(_SOFT)
    # Scaling would pass off mere rounding, or the remains of a quartic, as a sound curvature.
    idle = bends <= _FAINT_BEND * noise
    if not (idle.any() or inverse.undetermined.any()):
        idle = bends == bends.min(initial=np.inf)
    if idle.any():
        inverse = Spectrum.of_curvature(np.where(idle | idle[:, None], 0.0, hessian)).inverse(_SOFT)
    return inverse


def _operator_inverse(result: OptimizeResult, held: Mask) -> Products:
    if result.get("singular"):
        raise _too_large_to_name()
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
    bends, undetermined = np.abs(hessian.diagonal()), np.zeros(held.size, dtype=bool)
    if result.get("singular"):
        matrix, undetermined, flat = _without_flat_directions(matrix, bends)
        rank = int((~held).sum() - np.count_nonzero(result.multipliers) - flat)
    else:
        rank = round(float((matrix * hessian).sum()))  # their product projects onto the face
    pinned = (bends > 0) & (matrix.diagonal() * bends < _PINNED)
    return Inverse(np.where(pinned | pinned[:, None], 0.0, matrix), undetermined, rank)


def _without_flat_directions(matrix: Array, bends: Array) -> tuple[Array, Mask, int]:
    """Hold one variable of each flat direction, which leaves the identified ones as they are."""
    undetermined = (bends == 0) & (matrix.diagonal() > 0)
    count, scale = int(undetermined.sum()), np.sqrt(bends)
    while (inflation := matrix.diagonal() * bends).max() > _SOFT**-2 or not count:
        index = int(np.argmax(inflation))
        shares = np.abs(matrix[index]) * scale
        undetermined = undetermined | (shares > _SOFT * shares[index])
        matrix, count = holding(matrix, index), count + 1
    return matrix, undetermined, count


def _as_array(matrix: Any, size: int) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.array(matrix, dtype=float)
    return _dense(lambda block: matrix @ block, size)


def _dense(times: Callable[[Array], Array], size: int) -> Array:
    matrix = np.empty((size, size))
    for first, block in column_blocks(times, size):
        matrix[:, first : first + block.shape[1]] = block
    return matrix
