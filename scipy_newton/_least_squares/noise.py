"""The residuals' noise: rounding, the scatter of a coarse computation, or many small jumps."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Mask
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._derivatives.noise import measure_noise, plain_scatter, roughness
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.objective import plain_base
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._levels import HARDLY, NEAR_FLOOR, SIGNIFICANT, SINGLE_PRECISION
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import terms

# Roughness is measured within this fraction of each length scale, or at a kink of each size.
_ROUGH_SPAN = 0.03
# Scatter above this fraction of the change along its line is examined, over so many halvings.
_RIVALS, _HALVINGS = 1e-3, 4
# A variable's own effect is sampled at these multiples of its size from x.
_ACROSS = np.linspace(-0.7, 0.7, 8)
# Residuals waver if their total variation is this many times their range.
_WAVERS = 1.3


class ResidualNoise:
    """Measures each residual's scatter, at most once on each scale at one point."""

    def __init__(self, calls: ResidualCalls, estimate: NoiseEstimate) -> None:
        self._calls, self._estimate = calls, estimate
        self.rough_cost = 0.0  # the cost where the residuals last proved rough, if they are
        self._kinked = False  # whether the roughness was found at a kink
        self._least: Array | None = None  # the scatter that `through` has found
        self._sought_at: Array | None = None

    def fine(self, point: ResidualIterate, scales: Array | float) -> Array | None:
        """The scatter on a short line. `scales` are the variables' own, where they are known."""
        if self.rough_cost or self._estimate.measured_at(point.x):
            return None
        calls, raw, sizes = self._calls, point.first_order.raw, np.abs(point.x)
        span = SINGLE_PRECISION * np.minimum(np.maximum(sizes, 1e-2 * point.size), scales)
        span = np.maximum(span, 1e3 * EPSILON * sizes) * generic_weights(point.x.size)
        largest = np.full(raw.size, np.abs(calls.residuals_at(calls.variables.start)).max())
        # Of many residuals, some would by chance send the full measurement to shorter lines.
        line = calls.variables.box.turned_inward(point.x, 2 * span) / 2
        levels = plain_scatter(calls.residuals, point.x, line, least_noisy(point))
        if levels is None:
            levels = measure_noise(calls.residuals, plain_base(calls, point), span, largest)
        self._estimate.record(0.0, point.x, point.value)
        return np.broadcast_to(levels, raw.shape)

    def rough(self, point: ResidualIterate, kinked: bool = False) -> Array | None:
        """The scatter on the scale of the standard errors, if there is any, or there was before.

        Where the residuals are `kinked`, a length scale may be only the gap between two kinks.
        """
        x, calls, first_order = point.x, self._calls, point.first_order
        if not (first_order.is_dense and point.model.free.dimension) or x is self._sought_at:
            return None
        self._sought_at = x
        scales = point.size if kinked or self._kinked else point.length_scales
        # Roughness is measured over ten standard errors on each side of x.
        span = statistical_step(point, SIGNIFICANT, _ROUGH_SPAN * scales)
        # On a staircase, a short difference finds no change.
        span = np.where(first_order.lengths > 0, span, _ROUGH_SPAN * point.length_scales)
        spans = np.array([calls.variables.box.turned_inward(x, sign * span) for sign in (1, -1)])
        with calls.context.probing():
            levels = roughness(calls.residuals, x, spans, least_noisy(point))
        if self._least is not None:
            levels = self._least if levels is None else np.maximum(levels, self._least)
        self._kinked |= kinked and levels is not None
        was_rough, self.rough_cost = self.rough_cost, 0.0 if levels is None else point.value
        return np.zeros(first_order.raw.size) if levels is None and was_rough else levels

    def through(self, point: ResidualIterate, variables: Mask) -> Array | None:
        """The scatter as these variables move, if they only make the residuals waver slightly.

        That is how a variable acts that reaches the residuals through a solver's error alone.
        """
        steps = np.outer(_ACROSS, variables * point.size * np.abs(generic_weights(point.x.size)))
        with self._calls.context.probing():
            values = self._calls.residuals(point.x + steps)
        travelled = length(np.abs(np.diff(values, axis=0)).sum(axis=0))
        levels: Array = values.std(axis=0)
        slight = least_noisy(point) < length(levels) < HARDLY * math.sqrt(point.value)
        if not (slight and travelled > _WAVERS * length(np.ptp(values, axis=0))):
            return None
        self.rough_cost, self._least = point.value, levels
        return levels


def least_noisy(point: ResidualIterate) -> float:
    """The length of a scatter that is clearly more than rounding."""
    first_order = point.first_order
    sizes = terms(first_order.columns.matrix, np.abs(point.x)) + np.abs(first_order.raw)
    return NEAR_FLOOR * EPSILON * length(sizes)


def statistical_step(point: ResidualIterate, errors: float, longest: Array | float) -> Array:
    """A step of this many standard errors, in a direction of no special kind.

    It moves no variable by more than `longest`.
    """
    model, whitening = point.model, point.model.free.factor.whitening()
    weights = generic_weights(whitening.shape[1])
    deviation = math.sqrt(2 * point.value / max(point.first_order.raw.size - point.x.size, 1))
    step = whitening.dot(weights * (errors * deviation / (length(weights) + TINY)))
    step = model.free.expanded(step) / model.scale
    return step / max(float((np.abs(step) / longest).max()), 1.0)
