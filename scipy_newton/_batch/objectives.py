"""A block of general objectives, with Hessians from differences."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array
from scipy_newton._batch.algebra import diagonal, inverse, inverse_factor
from scipy_newton._batch.calls import Function
from scipy_newton._batch.state import State
from scipy_newton._levels import AMPLE, CLEAR, MINOR, SECOND_STEP, SINGLE_PRECISION


class Objectives:
    """`data` holds those of the user's `args` that have rows."""

    order = 2  # of the differences
    least_value = -np.inf
    first_step = SECOND_STEP
    # Second differences resolve a pivot down to this fraction of its diagonal entry.
    least_pivot = SINGLE_PRECISION
    # The curvature of f may differ from that of the Hessian by this factor.
    agreement = 1 + MINOR
    # Curvature alone scales the damping, since it already holds the square of the slope.
    restraint = 0.0
    # The number of data is unknown, so it is never too small.
    points = np.inf

    def __init__(
        self, functions: Sequence[Function], data: Sequence[Any], kind: Any, nobs: Any
    ) -> None:
        self.functions, self._kind, self._nobs = functions, kind, nobs
        self.data = [
            part.astype(float if part.dtype.kind == "f" else part.dtype, "C") for part in data
        ]
        self.width = max([1, *(part[0].size for part in data)])

    def values(self, points: Array, rows: Any) -> Any:
        """f at several probes for each row."""
        return self.functions[0](points, rows, self.data, probing=True)

    def expansion(self, x: Array, steps: Array, lower: Array, upper: Array, rows: Any) -> Any:
        """f and its derivatives, from two more points on each axis, on one side near a bound."""
        near = np.where(x + 2 * steps <= upper, steps, -steps)
        far = np.where((lower <= x - near) & (x - near <= upper), -near, 2 * near)
        near, far, centre = (x + near) - x, (x + far) - x, x[:, None]
        axes, size = [diagonal(near), diagonal(far)], len(x)
        if len(self.functions) > 1:
            points = np.concatenate([centre, centre + axes[0], centre + axes[1]], axis=1)
            gradients = np.moveaxis(self.functions[1](points, rows, self.data), -1, 1)
            changes = (gradients[1:] - gradients[0]).reshape(2, size, size, -1)
            hessian = _parabola(changes, near[:, None], far[:, None])[0]
            value = self.functions[0](centre, rows, self.data)[0]
            return value, gradients[0], (hessian + hessian.swapaxes(0, 1)) / 2
        first, second = np.triu_indices(size, 1)
        moves = [0 * centre, *axes, *(axis[:, first] + axis[:, second] for axis in axes)]
        values = self.functions[0](centre + np.concatenate(moves, axis=1), rows, self.data)
        single, double = np.split(values[1:] - values[0], [2 * size])
        single, double = single.reshape(2, *x.shape), double.reshape(2, -1, len(rows))
        gradient, curvature = _parabola(single, near, far)
        hessian, mixed = diagonal(curvature), sum(double - single[:, first] - single[:, second])
        area = near[first] * near[second] + far[first] * far[second]
        hessian[first, second] = hessian[second, first] = mixed / area
        return values[0], gradient, hessian

    def precision(self, state: State) -> Any:
        """The curvature c, the noise, the tolerance, and the least and best c·h² for a step h."""
        curvature = np.abs(np.nan_to_num(state.hessian.diagonal().T))
        slope = np.abs(np.nan_to_num(state.gradient))
        sizes = np.fmax(np.abs(state.x), np.fmin(state.sizes, 1.0))
        # An f near zero may be the difference of larger terms. Its variation across x overstates
        # them if the origin is far away, and its recent magnitude does if the start was.
        variation = np.fmin(sum(sizes * (slope + sizes * curvature)), state.magnitude)
        scale = np.abs(state.value) + variation
        noise = EPSILON * scale
        tolerance = np.fmax(noise, SINGLE_PRECISION * np.sqrt(noise * variation))
        least = CLEAR**2 * EPSILON * noise
        return curvature + slope**2 / scale, noise, tolerance, least, AMPLE * tolerance

    def covariance(self, state: State) -> Any:
        """As in `scipy_newton.covariance`, a variable on a bound counts as a constant."""
        inside = (state.lower < state.x) & (state.x < state.upper)
        inside &= ~np.isnan(state.hessian.diagonal().T)
        factor = inverse_factor(np.nan_to_num(state.hessian), 0 * state.x, inside)[0]
        variance = 1 / self._nobs if self._kind == "mean_nll" else 1.0 + (self._kind == "chi2")
        if self._kind == "squares":
            spare = self._nobs - sum(inside)
            variance = np.where((spare > 0) & (state.value >= 0), 2 * state.value / spare, np.nan)
        return np.where(inside & inside[:, None], variance * inverse(factor), np.nan)

    def alone(self, row: int) -> Any:
        """One row's objective and gradient, for the full solver."""
        singles = [partial(part.single, row=row, data=self.data) for part in self.functions]
        return [*singles, None][:2]

    def hessian(self, result: OptimizeResult) -> Any:
        """What `covariance` needs from the full solver's result. A kink has no curvature."""
        return np.where(result.kinked | result.kinked[:, None], np.nan, result.hess)


def _parabola(changes: Array, near: Array, far: Array) -> tuple[Array, Array]:
    """The slope and the curvature at 0, from the changes at two distances."""
    curvature = 2 * (changes[0] / near - changes[1] / far) / (near - far)
    return changes[0] / near - curvature * near / 2, curvature
