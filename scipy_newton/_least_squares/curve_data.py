"""Reads the data of `curve_fit`, and turns a model of them into residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from scipy_newton._base import Array


@dataclass
class Curve:
    """`whitening` divides the residuals: each one's error, or their covariance's lower factor."""

    model: Callable[..., Any]
    slopes: Any
    by_columns: bool  # whether `slopes` returns a row for each parameter
    xdata: Any
    ydata: Array
    whitening: Array | None

    def residuals(self, parameters: Array) -> Any:
        """The misfits, in units of their errors."""
        misfits = self.model(self.xdata, *parameters) - self.ydata
        return self._whitened(misfits.to_numpy() if hasattr(misfits, "to_numpy") else misfits)

    def jacobian(self, parameters: Array) -> Any:
        """Their derivatives."""
        matrix = self.slopes(self.xdata, *parameters)
        if sparse.issparse(matrix) and self.whitening is None:
            return matrix
        matrix = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
        return self._whitened(matrix.T if self.by_columns else matrix)

    def _whitened(self, rows: Any) -> Any:
        if self.whitening is None:
            return rows
        if self.whitening.ndim < 2:
            return (rows.T / self.whitening).T
        return linalg.solve_triangular(self.whitening, rows, lower=True, check_finite=False)


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array | None]:
    """x, y and the whitening. An `xdata` that is no list, tuple or array is passed on as it is."""
    check_finite = nan_policy is None if check_finite is None else check_finite
    ydata = _numbers(ydata, "ydata", check_finite)
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = _numbers(xdata, "xdata", check_finite)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    errors = None if sigma is None else np.asarray(sigma, dtype=float)
    if (
        errors is not None
        and errors.size > 1
        and errors.shape not in [(ydata.size,) * k for k in (1, 2)]
    ):
        raise ValueError(
            f"`sigma` has shape {errors.shape}, but must be a number, or a vector or a matrix for "
            f"{ydata.size} data."
        )
    if nan_policy is not None and not (kept := _kept(xdata, ydata, nan_policy)).all():
        xdata, ydata = np.asarray(xdata)[..., kept], ydata[kept]
        if errors is not None and errors.size > 1:
            errors = errors[np.ix_(*[kept] * errors.ndim)]
    return xdata, ydata, None if errors is None else _whitening(errors)


def _numbers(data: Any, name: str, check_finite: bool) -> Array:
    array = np.asarray(data, dtype=float)
    if check_finite and not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(
            f"`{name}` must not contain infs or NaNs, but has one at {index}. "
            "nan_policy='omit' leaves out NaNs."
        )
    return array


def _kept(xdata: Any, ydata: Array, policy: str) -> Any:
    if policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}: {policy!r:.80}.")
    missing = np.isnan(np.asarray(xdata, dtype=float)) if np.ndim(xdata) else np.zeros(1, bool)
    if missing.any():
        missing = missing.reshape(-1, missing.shape[-1]).any(axis=0) | np.isnan(ydata)
    else:
        missing = np.isnan(ydata)
    if missing.any() and policy == "raise":
        raise ValueError(f"The input contains nan values, first in datum {np.argmax(missing)}.")
    return ~missing


def _whitening(errors: Array) -> Array:
    if errors.ndim == 2 and errors.size > 1:
        try:
            factor: Array = linalg.cholesky(errors, lower=True)
        except (linalg.LinAlgError, ValueError):
            raise ValueError("A matrix in `sigma` must be finite and positive definite.") from None
        return factor
    errors = errors.ravel()
    if (unusable := np.isnan(errors) | (errors == 0)).any():
        index = int(np.argmax(unusable))
        raise ValueError(f"`sigma` must not be zero or NaN, but sigma[{index}] is {errors[index]}.")
    return errors
