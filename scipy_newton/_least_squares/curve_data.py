"""Reads the data of `curve_fit`, and turns a model of them into residuals."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from scipy_newton._base import Array, Mask, cached


@dataclass
class CurveData:
    """The data that are fitted."""

    x: Any
    y: Array
    whitening: Array | None  # each datum's error, or the lower factor of their covariance
    rows: Mask | None  # of the model's output, if `x` could not be cut to match `y`
    kept: Mask | None  # of the data that were given, if some were left out

    def detach(self) -> None:
        """Copy the user's arrays, which a loop of fits may fill again."""
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                setattr(self, name, array.copy())


@dataclass
class Curve:
    """A model and its data, as residuals in units of their errors."""

    model: Callable[..., Any]
    model_jacobian: Any
    by_columns: bool  # whether `model_jacobian` returns a row for each parameter
    data: CurveData

    def fitted(self, parameters: Array) -> Any:
        """The model at the data."""
        data = self.data
        fitted = self.model(data.x, *parameters)
        if type(fitted) is not np.ndarray and hasattr(fitted, "to_numpy"):
            fitted = fitted.to_numpy()
        if data.rows is not None and np.ndim(fitted):
            fitted = (np.asarray(fitted) if isinstance(fitted, list) else fitted)[data.rows]
        return fitted

    def residuals(self, parameters: Array) -> Any:
        """The misfits, whitened."""
        fitted = self.fitted(parameters)
        return self._whitened(fitted - _like(fitted, self.data.y))

    def jacobian(self, parameters: Array) -> Any:
        """Their derivatives."""
        matrix = self.model_jacobian(self.data.x, *parameters)
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        matrix = matrix.T if self.by_columns else matrix
        if self.data.rows is not None:
            matrix = (sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix)[
                self.data.rows
            ]
        return self._whitened(matrix)

    def _whitened(self, rows: Any) -> Any:
        whitening = self.data.whitening
        if whitening is None:
            return rows
        if whitening.ndim == np.ndim(rows) == 1:
            return rows / _like(rows, whitening)
        if whitening.ndim < 2:
            return (
                rows.multiply(1 / whitening[:, None])
                if sparse.issparse(rows)
                else (rows.T / whitening).T
            )
        rows = rows.toarray() if sparse.issparse(rows) else rows
        if isinstance(rows, np.ndarray):
            return linalg.solve_triangular(whitening, rows, lower=True, check_finite=False)
        return _like(rows, self._inverse_factor) @ rows  # a product can be traced, unlike LAPACK

    @cached
    def _inverse_factor(self) -> Any:
        return linalg.solve_triangular(self.data.whitening, np.eye(self.data.y.size), lower=True)


def _like(values: Any, array: Array) -> Any:
    """The array as a tensor if the values are one, since PyTorch does not mix the two."""
    return sys.modules["torch"].tensor(array.copy()) if hasattr(values, "new_tensor") else array


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> CurveData:
    """The data, without those that are masked, or that `nan_policy` leaves out.

    An `xdata` that is no list, tuple or array is passed on as it is.
    """
    masked = _masked(xdata, ydata, sigma)
    ydata = np.asarray(ydata, dtype=float)
    if numeric := isinstance(xdata, list | tuple | np.ndarray):
        xdata = np.asarray(xdata, dtype=float)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    errors, rows = _read_sigma(sigma, ydata.size), None
    aligned = numeric and xdata.shape[-1:] == ydata.shape
    if nan_policy is None if check_finite is None else check_finite:
        _check_finite(ydata, "ydata", masked)
        if numeric:
            _check_finite(xdata, "xdata", masked if aligned else None)
    dropped = masked
    if nan_policy is not None and (missing := _missing(xdata, ydata, nan_policy, masked)).any():
        dropped, aligned = (
            missing if masked is None else missing | masked,
            aligned or masked is None,
        )
    if dropped is not None:
        if dropped.all():
            raise ValueError("No data are left once the masked and the NaN ones are left out.")
        xdata, rows = (np.asarray(xdata)[..., ~dropped], None) if aligned else (xdata, ~dropped)
        ydata = ydata[~dropped]
        if errors is not None and errors.size > 1:
            errors = errors[np.ix_(*[~dropped] * errors.ndim)]
    whitening = None if errors is None else _whitening(errors)
    return CurveData(xdata, ydata, whitening, rows, None if dropped is None else ~dropped)


def _masked(xdata: Any, ydata: Any, sigma: Any) -> Mask | None:
    """Which data are masked in any of the three, or None if none is."""
    several = isinstance(xdata, list | tuple) and any(map(np.ma.isMaskedArray, xdata))
    named = [("xdata", part) for part in (xdata if several else [xdata])]
    found = None
    for name, given in [*named, ("ydata", ydata), ("sigma", sigma)]:
        if not (np.ma.isMaskedArray(given) and np.ma.is_masked(given)):
            continue
        mask: Any = np.ma.getmaskarray(given)
        if name == "sigma" and mask.ndim == 2:
            mask = mask.diagonal() | (mask & ~mask.diagonal() & ~mask.diagonal()[:, None]).any(0)
        if mask.shape[-1:] != np.shape(ydata):
            raise ValueError(
                f"`{name}` has masked entries, but its last axis does not match `ydata`, so it is "
                "unclear which data to leave out. Mask them in a one-dimensional `ydata`."
            )
        mask = mask.reshape(-1, mask.shape[-1]).any(axis=0)
        found = mask if found is None else found | mask
    return found


def _check_finite(array: Array, name: str, masked: Mask | None) -> None:
    usable = np.isfinite(array) if masked is None else np.isfinite(array) | masked
    if not usable.all():
        index = np.argwhere(~np.atleast_1d(usable))[0].tolist()
        raise ValueError(
            f"`{name}` must not contain infs or NaNs, but has one at {index}. "
            "nan_policy='omit' leaves out NaNs."
        )


def _missing(xdata: Any, ydata: Array, policy: str, masked: Mask | None) -> Mask:
    """Which unmasked data hold a NaN."""
    if policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}: {policy!r:.80}.")
    in_x = np.isnan(np.asarray(xdata, dtype=float)) if np.ndim(xdata) else np.zeros(1, bool)
    missing: Mask = np.isnan(ydata)
    if in_x.any():
        missing = missing | in_x.reshape(-1, in_x.shape[-1]).any(axis=0)
    missing = missing if masked is None else missing & ~masked
    if missing.any() and policy == "raise":
        raise ValueError(f"The input contains nan values, first in datum {np.argmax(missing)}.")
    return missing


def _read_sigma(sigma: Any, size: int) -> Array | None:
    errors = None if sigma is None else np.asarray(sigma, dtype=float)
    if errors is not None and errors.size != 1 and errors.shape not in ((size,), (size, size)):
        raise ValueError(
            f"`sigma` has shape {errors.shape}, but must be a number, or a vector or a matrix for "
            f"{size} data."
        )
    return errors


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
