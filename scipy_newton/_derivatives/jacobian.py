"""Jacobians of functions with many outputs, and with them the error of each entry."""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.from_values import FIRST_RELATIVE_STEP
from scipy_newton._derivatives.noise import measure_noise
from scipy_newton._derivatives.stencil import Sampler, Stencil
from scipy_newton._derivatives.step_basis import axis_basis
from scipy_newton._levels import CLEAR, SINGLE_PRECISION
from scipy_newton._linalg.generic import generic_weights


@dataclasses.dataclass
class Slopes:
    """The derivative of each output (columns) along each axis (rows)."""

    values: Array
    errors: Array
    stencil: Stencil  # the last one taken

    def contradicts(self, given: Array) -> Mask:
        """Which given entries differ from these by more than the errors of either can explain."""
        # A derivative that was computed in single precision is still right.
        allowed = CLEAR * self.errors + SINGLE_PRECISION * np.abs(self.values)
        return np.isfinite(self.values) & ~(np.abs(given - self.values) <= allowed)

    def keep_better(self, stencil: Stencil) -> None:
        """Take each entry that this stencil gives more accurately: outputs want different steps."""
        lengths = stencil.steps.diagonal()[:, None]
        values, errors = stencil.first / lengths, stencil.first_error / np.abs(lengths)
        # A step that leaps over all of f's features shows a small error, but a wrong derivative.
        refuted = np.abs(values - self.values) > 10 * (errors + self.errors)
        better = (errors < self.errors) | (refuted & stencil.rises.any(axis=0))
        self.values = np.where(better, values, self.values)
        self.errors = np.where(better, errors, self.errors)
        self.stencil = stencil


def axis_slopes(
    evaluate: Batch,
    base: DifferencingPoint,
    centre: Array,
    first_steps: Array | None = None,
    least_noise: Array | float = 0.0,
) -> Slopes:
    """Differences along the axes, with steps found for this function at this point."""
    lengths = FIRST_RELATIVE_STEP * base.size if first_steps is None else first_steps
    steps, sampler = axis_basis(base.x, lengths), Sampler(evaluate, base, centre)
    look = sampler.first_look(steps, np.zeros(1))
    slopes = np.where(look.finite[:, None], look.first / look.steps.diagonal()[:, None], 0.0)
    noise = least_noise + EPSILON * (np.abs(centre) + np.abs(base.x) @ np.abs(slopes))
    look = sampler.first_look(steps, noise)
    if look.too_long.any() or not look.rises.any():
        span = 2 * generic_weights(len(steps)) * look.steps.diagonal()
        noise = np.maximum(noise, measure_noise(evaluate, base, span, np.abs(centre)))
    best = Slopes(np.full(slopes.shape, np.nan), np.full(slopes.shape, np.inf), look)
    sampler.calibrated(steps, noise, best.keep_better)
    return best
