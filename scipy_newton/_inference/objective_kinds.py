"""Scales a result's inverse curvature by what its objective is, or says why it has no errors."""

from __future__ import annotations

import math
import numbers
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._inference.estimate import NoErrors, Uncertainty
from scipy_newton._inference.from_hessian import (
    constrained_inverse,
    flagged,
    has_active_constraints,
    hessian_inverse,
)
from scipy_newton._inference.from_jacobian import jacobian_inverse
from scipy_newton._inference.sandwich import with_sandwich
from scipy_newton._linalg.matrices import dense
from scipy_newton._linalg.variances import COLLINEAR, Inverse, Products, Spectrum

Kind: TypeAlias = Literal["nll", "mean_nll", "chi2", "squares"]
KINDS = {
    "nll": "a negative log-likelihood",
    "mean_nll": "its mean over `nobs` observations",
    "chi2": "a sum of squared residuals, each divided by its known error",
    "squares": "any multiple of a sum of `nobs` squared residuals of unknown variance",
}


def read_uncertainty(result: OptimizeResult, kind: Any, nobs: Any) -> Uncertainty:
    """The uncertainty of `result.x`. `NoErrors` says why there is none."""
    if kind is None and result.get("absolute_sigma"):
        kind = "chi2"
    _check_arguments(kind, nobs)
    _check_usable(result)
    fixed = np.asarray(result.active_mask) != 0
    with np.errstate(all="ignore"):
        if "dispersion" in result:
            return _of_glm(result, fixed, kind, nobs)
        if "cost" in result or "residual_jac" in result:
            return _of_residuals(result, fixed, kind or "squares", nobs)
        return _of_objective(result, fixed | flagged(result, "kinked"), kind, nobs)


def usable_uncertainty(
    result: OptimizeResult, kind: Any, nobs: Any, sandwich: Any = None, clusters: Any = None
) -> Uncertainty:
    """The same, for those who want the errors themselves, and not only a scale for `profile`."""
    if robust := not (clusters is None and (sandwich is None or sandwich is False)):
        _check_arguments(kind, nobs)
        kind, nobs = "nll", None  # the scale of f cancels in a sandwich
    uncertainty = read_uncertainty(result, kind, nobs)
    if uncertainty.fixed.all() and flagged(result, "kinked").any():
        raise NoErrors(
            "Every parameter that is not on a bound is on a kink of f, where there is no "
            "curvature. Use `profile`, or a bootstrap."
        )
    return with_sandwich(result, uncertainty, sandwich, clusters) if robust else uncertainty


def _choices() -> str:
    return "; ".join(f'"{kind}" for {meaning}' for kind, meaning in KINDS.items())


def _check_arguments(kind: Any, nobs: Any) -> None:
    if not (kind is None or (isinstance(kind, str) and kind in KINDS)):
        raise ValueError(f"`kind` is {kind!r:.80}, but must be one of: {_choices()}.")
    is_number = isinstance(nobs, numbers.Real) and not isinstance(nobs, bool)
    if nobs is not None and not (is_number and 0 < nobs < np.inf):
        raise ValueError(f"`nobs` must be a positive number, but is {nobs!r:.80}.")
    if nobs is not None and kind in ("nll", "chi2"):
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


def _of_glm(result: OptimizeResult, fixed: Mask, kind: str | None, nobs: Any) -> Uncertainty:
    if kind not in (None, "nll") or nobs is not None:
        raise ValueError(
            'A `GLM` knows its `kind` and `nobs`. Leave them out, or pass kind="nll" to take the '
            "dispersion as 1."
        )
    dispersion = 1.0 if kind else result.dispersion
    if math.isnan(dispersion):
        raise NoErrors("No degrees of freedom are left from which to estimate the dispersion.")
    basis = f"the information matrix, with dispersion {dispersion:.6g}"
    left = math.inf if dispersion == 1 else result.df_resid
    if result.cov_unscaled is None:
        return Uncertainty(hessian_inverse(result, fixed), dispersion, fixed, basis, left)
    inverse = Inverse(result.cov_unscaled, result.flat, int((~fixed).sum()), result.condition)
    if has_active_constraints(result):
        inverse = constrained_inverse(result)
    elif result.flat.any():
        # The result holds no flat directions, but its Hessian has the same ones.
        curvature = dense(result.hess)[np.ix_(result.flat, result.flat)]
        block = Spectrum.of_curvature(curvature).inverse(COLLINEAR).expanded(result.flat)
        inverse.null, inverse.null_error = block.null, block.null_error
        inverse.rank += block.rank - int(result.flat.sum())
    return Uncertainty(inverse, dispersion, fixed, basis, left)


def _of_residuals(result: OptimizeResult, fixed: Mask, kind: str, nobs: Any) -> Uncertainty:
    if kind == "mean_nll":
        raise ValueError('`kind` must be "squares", "chi2" or "nll" for a least-squares fit.')
    cost, jacobian = (
        (result.fun, result.residual_jac) if "residual_jac" in result else (result.cost, result.jac)
    )
    flat = flagged(result, "flat") & ~fixed
    if has_active_constraints(result):
        fixed = fixed | flagged(result, "kinked")
        inverse = hessian_inverse(result, fixed)
    else:
        inverse = jacobian_inverse(jacobian, ~fixed, flat, result.get("jac_error"))
    inverse.undetermined = inverse.undetermined | flat
    if kind != "squares":
        return Uncertainty(inverse, 1.0, fixed, "the Jacobian, with residuals of unit variance")
    if "loss_derivatives" in result:
        cost = _robust_cost(inverse.rank, *result.loss_derivatives)
    return _by_scatter(inverse, cost, nobs or jacobian.shape[0], fixed)


def _robust_cost(rank: int, influences: Array, curvatures: Array) -> float:
    """What stands in for ½‖r‖² in Huber's covariance of an M-estimate.

    The robust cost itself grows with the outliers' size, though the estimates ignore that.
    """
    average = float(curvatures.mean())
    if not average > 0:
        raise NoErrors("Most residuals count as outliers, so they give no errors. Raise `f_scale`.")
    small_sample = 1 + rank / curvatures.size * float(curvatures.var()) / average**2
    # The result's Jacobian is weighted by the loss's curvatures, less the negative ones.
    overstated = float(np.maximum(curvatures, EPSILON).mean()) / average
    return small_sample * overstated * float(influences @ influences) / average / 2


def _of_objective(result: OptimizeResult, fixed: Mask, kind: str | None, nobs: Any) -> Uncertainty:
    if kind is None:
        raise NoErrors(f"Errors depend on what the objective is, so pass `kind`: {_choices()}.")
    if kind in ("mean_nll", "squares") and nobs is None:
        raise ValueError(f'kind="{kind}" needs `nobs`, the number of observations.')
    inverse = hessian_inverse(result, fixed)
    if kind == "squares":
        if result.fun < 0:
            raise ValueError(f'kind="squares" cannot be right, as the objective is {result.fun}.')
        return _by_scatter(inverse, result.fun, nobs, fixed)
    factor = 1 / nobs if kind == "mean_nll" else {"nll": 1.0, "chi2": 2.0}[kind]
    return Uncertainty(inverse, factor, fixed, f'the Hessian, with kind="{kind}"')


def _by_scatter(inverse: Inverse | Products, cost: float, count: float, fixed: Mask) -> Uncertainty:
    left = count - inverse.rank
    if left <= 0:
        raise NoErrors(
            f"{count:g} observations for {inverse.rank} parameters leave no degrees of freedom "
            'for the residuals\' variance. If they are divided by known errors, pass kind="chi2".'
        )
    basis = f"the residuals' scatter, with {left:g} degrees of freedom"
    return Uncertainty(inverse, 2 * float(cost) / left, fixed, basis, left)
