"""The answers for a whole batch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import Array, Mask, cached
from scipy_newton._core.status import Status
from scipy_newton._core.text import text_table
from scipy_newton._inference.estimate import NoErrors
from scipy_newton._inference.objective_kinds import _choices

_MEANINGS = {
    Status.CONVERGED: "a regular minimum",
    Status.BUDGET: "`maxiter` was reached; raise it, or try thorough=True",
    Status.STALLED: "no step helps, as at a kink or in noise; try thorough=True",
    Status.NOT_FINITE: "NaN or infinity in the data, at the start, or next to x",
    Status.UNBOUNDED: "f falls without end",
    Status.INFEASIBLE: "fewer points than parameters, or bounds that cross",
    Status.NOT_A_MINIMUM: "no regular minimum: no signal, a redundant parameter or a kink",
    Status.CALLBACK: "not reached before Ctrl-C",
}


@dataclass(repr=False, eq=False)
class BatchResult:
    """The answers of `batch.curve_fit` or `batch.minimize`, with the batch's axes first.

    It prints the count of each status, and the quartiles of each parameter over the successes.

    Attributes
    ----------
    x : ndarray, shape (..., n)
        The parameters. A row that failed holds its last iterate, or NaN if it could not start.
    fun : ndarray, shape (...)
        The objective. For a curve, that is half the sum of the squared weighted residuals.
    status : ndarray of int, shape (...)
        The value of each row's `Status`.
    nit : ndarray of int, shape (...)
        The number of iterations.
    names : list of str
        The names of the parameters.

    See Also
    --------
    plot : Draws a map or a histogram of each parameter.

    Examples
    --------
    >>> from scipy_newton import batch
    >>> fits = batch.curve_fit(lambda x, slope: slope * x, [1, 2], [[2, 4], [3, 6]])
    >>> fits.names, fits.success.tolist(), fits.message
    (['slope'], [True, True], '2 CONVERGED: a regular minimum.')
    """

    x: Array
    fun: Array
    status: Any
    nit: Any
    names: list[str]
    _covariance: Array | None

    @cached
    def success(self) -> Mask:
        """Whether each row is at a regular minimum."""
        return np.asarray(self.status == Status.CONVERGED)

    @property
    def covariance(self) -> Array:
        """Each row's covariance matrix. After `batch.minimize`, it needs that call's `kind`."""
        if self._covariance is None:
            raise NoErrors(
                f"Errors need the `kind` of objective in `batch.minimize`: {_choices()}."
            )
        return self._covariance

    @cached
    def errors(self) -> Array:
        """The standard errors: infinite if there is no regular minimum, and NaN after a failure."""
        return np.sqrt(self.covariance.diagonal(axis1=-2, axis2=-1))

    @property
    def message(self) -> str:
        """A line for each status that occurs, with its count and its meaning."""
        counts = {status: np.count_nonzero(self.status == status) for status in _MEANINGS}
        return "\n".join(
            f"{count:,} {status.name}: {_MEANINGS[status]}."
            for status, count in counts.items()
            if count
        )

    def __repr__(self) -> str:
        rows = [["parameter", "25%", "median", "75%", ""]]
        for name, values in zip(self.names, self.x[self.success].T, strict=True):
            quartiles = np.percentile(values if values.size else np.nan, [25, 50, 75])
            rows.append([name, *(f"{value:.6g}" for value in quartiles), ""])
        return f"A batch of shape {self.status.shape}\n{self.message}\n{text_table(rows)}"


# Pickles record this path, so they survive any move of the private module.
BatchResult.__module__ = "scipy_newton"
