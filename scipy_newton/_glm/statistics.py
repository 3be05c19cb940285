"""What a generalised linear model adds to a result: its statistics, and why a fit is unsound."""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array, Mask
from scipy_newton._core.status import Status
from scipy_newton._core.text import listed, printable
from scipy_newton._glm.families import Binomial
from scipy_newton._glm.likelihood import Fit
from scipy_newton._glm.regression import is_wide
from scipy_newton._glm.separation import find_separation
from scipy_newton._inference.fit_arguments import read_labels
from scipy_newton._inference.from_hessian import (
    constrained_inverse,
    has_active_constraints,
)
from scipy_newton._levels import MINOR, MINUTE, PRECISE, SINGLE_PRECISION, SLIGHT
from scipy_newton._linalg.tall import upper_factor
from scipy_newton._linalg.variances import COLLINEAR, Inverse, Spectrum

# Up to this condition number, XᵀWX keeps ten digits of its inverse, and QR is not needed.
_WELL_CONDITIONED = 1e6
_OWN_VERDICTS = (Status.BUDGET, Status.CALLBACK, Status.INFEASIBLE)


def review(result: OptimizeResult, fit: Fit, hessian: Array | None) -> None:
    """Complete the result in place. `hessian` is that at the answer, if the run took it there."""
    result.update(
        deviance=2 * fit.half_deviance,
        dispersion=math.nan,
        df_resid=math.nan,
        cov_unscaled=None,
        condition=math.nan,
        pearson_chi2=math.nan,
        overdispersed=False,
    )
    if result.status in _OWN_VERDICTS or not math.isfinite(fit.value):
        return
    free = np.asarray(result.active_mask) == 0
    if separation := find_separation(fit, _suspects(result, fit), free):
        message = _separation_message(result, fit, *separation)
        result.update(success=False, status=Status.UNBOUNDED, message=message)
    elif result.success:
        _add_statistics(result, fit, free, hessian)
    else:
        _explain_edge(result, fit)


def _suspects(result: OptimizeResult, fit: Fit) -> Mask:
    """The rows that may be separated. A constraint can stop that short, so then they must show.

    A row's derivative must have all but vanished, or be comparable to the decrease left undone.
    """
    weights, undone = fit.likelihood.weights, np.nan_to_num(result.decrement) + result.noise
    constrained = np.any(result.multipliers)
    if not (result.success or constrained or is_wide(fit.likelihood.design)):
        return np.ones(weights.size, dtype=bool)
    # A Gaussian derivative carries the response's units, which the information shares.
    derivatives = np.abs(fit.rows.derivative)
    typical = float(fit.rows.information.max()) if fit.likelihood.family.dispersed else 1.0
    vanished = derivatives <= (0.0 if constrained else SLIGHT * typical)
    return vanished | (weights * derivatives <= PRECISE * float(undone))


def _separation_message(result: OptimizeResult, fit: Fit, separated: Mask, columns: Mask) -> str:
    count, total = int(separated.sum()), int(fit.likelihood.present.sum())
    rows = f"{count} of {total} rows ({listed([str(i) for i in np.flatnonzero(separated)])})"
    kind, which = ("Perfect", "every row") if count == total else ("Quasi-complete", rows)
    return (
        f"{kind} separation: the fit to {which} improves without end as the coefficients of "
        f"{_named(result, columns)} go to infinity, so no finite estimate exists. Add "
        "an `l2` penalty, or drop or merge those columns."
    )


def _named(result: OptimizeResult, columns: Mask) -> str:
    labels = read_labels(result, None)
    return listed([printable(labels[index]) for index in np.flatnonzero(columns)])


def _add_statistics(result: OptimizeResult, fit: Fit, free: Mask, hessian: Array | None) -> None:
    data, used = fit.likelihood, float(free.sum() - np.count_nonzero(result.multipliers))
    if not is_wide(data.design):
        constrained = has_active_constraints(result)
        inverse = (
            constrained_inverse(result) if constrained else _information_inverse(fit, free, hessian)
        )
        # A penalised coefficient uses up less than a whole degree of freedom.
        used = inverse.rank - float(data.penalty @ inverse.matrix.diagonal())
        result.update(
            cov_unscaled=inverse.matrix,
            condition=inverse.condition,
            flat=inverse.undetermined,
            singular=bool(inverse.undetermined.any()),
        )
    pearson, dispersed = _pearson(fit), data.family.dispersed
    left = int(data.present.sum()) - used
    estimate = pearson / left if left > 0 else math.nan
    result.update(df_resid=left, dispersion=estimate if dispersed else 1.0, pearson_chi2=pearson)
    # The plain errors are over 10% too small, with a p-value below 0.001.
    if not dispersed and estimate > (1 + MINOR) ** 2 and special.chdtrc(left, pearson) < MINUTE:
        # The mean of a response that is 0 or 1 leaves its variance no freedom.
        binary = isinstance(data.family, Binomial) and np.isin(data.y, (0, 1)).all()
        result["overdispersed"] = not binary
    if result.flat.any():
        result["message"] += (
            f" The columns for {_named(result, result.flat)} are collinear or zero, so the "
            "data do not determine those coefficients. Drop a column, or add an `l2` penalty."
        )


def _pearson(fit: Fit) -> float:
    """The weighted sum of (y - μ)² / V(μ)."""
    derivative, _, information = fit.rows
    squares = np.where(information > 0, derivative * (derivative / information), 0.0)
    return float(fit.likelihood.weights @ squares)


def _information_inverse(fit: Fit, free: Mask, hessian: Array | None) -> Inverse:
    data, weights = fit.likelihood, fit.working_weights
    canonical = np.array_equal(fit.rows.information, fit.rows.curvature)
    if hessian is None or not canonical:
        hessian = data.design.dense_gram(weights, data.penalty)
    spectrum = Spectrum.of_curvature(hessian[np.ix_(free, free)])
    if spectrum.condition > _WELL_CONDITIONED:
        root = data.design.triangle(weights, data.penalty)[:, free]
        spectrum = Spectrum.of_root(upper_factor(root))
    return spectrum.inverse(COLLINEAR).expanded(free)


def _explain_edge(result: OptimizeResult, fit: Fit) -> None:
    """Say so if the run failed because a mean would have to leave its domain."""
    data, row = fit.likelihood, int(np.argmin(np.abs(fit.eta)))
    near = abs(fit.eta[row]) <= SINGLE_PRECISION * np.abs(fit.eta).max()
    if near and not np.isfinite(data.family.loss(-fit.eta[[row]], data.y[[row]])).all():
        result.update(
            status=Status.NOT_FINITE,
            message=(
                f"The fit is pressed against the edge of the family's domain: the mean of row "
                f"{row} would have to leave it. The family's default `link` has no such edge."
            ),
        )
