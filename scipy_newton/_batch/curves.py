"""A block of curve fits: half the sum of squares, with the Gauss-Newton Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._batch.algebra import diagonal, inverse, inverse_factor
from scipy_newton._batch.calls import Function
from scipy_newton._batch.state import State
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._levels import CLEAR, GRADIENT_STEP, HARDLY, ROOT_EPSILON, ROUNDING, SIGNIFICANT


class Curves:
    """`data` holds ydata, sigma, and xdata if that has rows. A masked datum is left out."""

    order = 1  # of the differences
    least_value = 0.0
    first_step = GRADIENT_STEP
    # The normal equations resolve a pivot down to this fraction of its diagonal entry.
    least_pivot = ROUNDING
    # The curvature of f may differ from that of JᵀJ by this factor, where residuals are large.
    agreement = CLEAR
    # A variable's damping is scaled by at least this · decrement / its magnitude².
    restraint = SIGNIFICANT

    def __init__(
        self,
        functions: Sequence[Function],
        data: Sequence[Any],
        absolute_sigma: bool,
        nan_policy: str | None,
        missing_x: Mask,
    ) -> None:
        self.functions, self._absolute = functions, absolute_sigma
        y, sigma, *self.data = (np.ma.filled(part.astype(float, "C"), np.nan) for part in data)
        self._omitted = np.zeros(y.shape, bool) | missing_x
        for name, part in zip(("ydata", "sigma", "xdata"), data, strict=False):
            nan = np.isnan(np.ma.filled(part, 0)) & (nan_policy is not None)
            if nan_policy == "raise" and nan.any():
                raise ValueError(f"`{name}` contains NaN. nan_policy='omit' leaves out NaNs.")
            missing = np.ma.getmaskarray(part) | nan
            self._omitted |= missing.reshape(len(y), -1, part.shape[-1]).any(axis=1)
        self._y, self._weights = np.where(self._omitted, 0.0, [y, np.ones(y.shape) / sigma])
        self._weighted, self.width = (self._weights != 1).any(), y.shape[1]
        self.points = self.width - self._omitted.sum(axis=1)
        mean = self._y.sum(axis=1, keepdims=True) / self.points[:, None]
        self._norm, self._spread = np.linalg.norm(self._weights * [self._y, self._y - mean], axis=2)

    def values(self, points: Array, rows: Any) -> Any:
        """f at several probes for each row."""
        fitted = self.functions[0](points, rows, self.data, probing=True)
        residuals = self._weigh(fitted - self._y[rows], rows)
        return (residuals[..., None, :] @ residuals[..., None])[..., 0, 0] / 2

    def expansion(self, x: Array, steps: Array, lower: Array, upper: Array, rows: Any) -> Any:
        """f, Jᵀr and JᵀJ, all from the one product [r J]ᵀ[r J]."""
        if len(self.functions) > 1:
            fitted, jacobian = (
                function(x[:, None], rows, self.data) for function in self.functions
            )
            columns = np.concatenate([fitted, np.moveaxis(jacobian[0], -1, 0)])
            steps = np.ones(x.shape)
        else:
            steps = (x + np.where(x + steps <= upper, steps, -steps)) - x
            points = x[:, None] + np.concatenate([0 * x[:, None], diagonal(steps)], axis=1)
            columns = self.functions[0](points, rows, self.data)
            columns[1:] -= columns[0]
        columns[0] -= self._y[rows]
        columns = self._weigh(columns, rows).swapaxes(0, 1)
        product = (columns @ columns.swapaxes(1, 2)).T
        return product[0, 0] / 2, product[0, 1:] / steps, product[1:, 1:] / steps / steps[:, None]

    def precision(self, state: State) -> Any:
        """The curvature c, the noise, the tolerance, and the least and best c·h² for a step h."""
        curvature, misfit = np.nan_to_num(state.hessian.diagonal().T), np.sqrt(2 * state.value)
        norm = self._norm[state.rows]
        norm = np.where(norm > 0, norm, np.sqrt(state.magnitude))
        error = EPSILON * (norm + misfit)
        signal = self._spread[state.rows] + misfit + HARDLY * norm
        # The model's terms may cancel, and leave more rounding error than its value suggests.
        noise, least = CLEAR * error * (misfit + error), (CLEAR * error) ** 2
        tolerance = ROOT_EPSILON * state.value + noise
        return curvature, noise, tolerance, least, CLEAR * error * signal

    def covariance(self, state: State) -> Any:
        """As in `curve_fit`, a parameter on a bound counts, and a fixed one has no variance."""
        moving, curvature = state.lower < state.upper, state.hessian.diagonal().T
        factor, pivots = inverse_factor(state.hessian, 0 * curvature, moving)
        spare = self.points[state.rows] - sum(moving)
        known = (~moving | (pivots > self.least_pivot * curvature)).all(axis=0)
        variance = 1.0 if self._absolute else 2 * state.value / spare
        return np.where(known & np.isfinite(variance), variance * inverse(factor), np.inf)

    def alone(self, row: int) -> Any:
        """One row's objective and gradient, for the full solver."""
        kept, (model, *given) = ~self._omitted[row], self.functions
        weights = self._weights[row, kept]

        def jacobian(x: Array) -> Any:
            return given[0].single(x, row, self.data)[kept] * weights[:, None]

        return SumOfSquares(
            lambda x: (model.single(x, row, self.data) - self._y[row])[kept] * weights,
            jacobian if given else None,
        ), None

    def hessian(self, result: OptimizeResult) -> Any:
        """What `covariance` needs from the full solver's result."""
        return result.residual_jac.T @ result.residual_jac

    def _weigh(self, columns: Array, rows: Any) -> Array:
        if self._weighted:
            columns *= self._weights[rows]
            columns[:, self._omitted[rows]] = 0.0  # the model may be NaN there
        return columns
