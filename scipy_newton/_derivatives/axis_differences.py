"""The gradient and Hessian products from values, for too many variables to hold a basis."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.columns import ColumnDifferences
from scipy_newton._derivatives.noise import update_noise
from scipy_newton._derivatives.sparse_hessian import differenced_product
from scipy_newton._derivatives.stencil import LONGEST, TARGET_RESPONSE
from scipy_newton._levels import (
    CERTAIN,
    CLEAR,
    FASTEST_GROWTH,
    HARMLESS,
    ROUNDS,
    SECOND_STEP,
    SIGNIFICANT,
)
from scipy_newton._linalg.generic import generic_weights

# A step does not grow once its first difference > this · the noise, as it is at an inflection.
_CLEAR_FIRST = 1e11


class AxisDifferences:
    """Steps along the axes, whose `lengths` follow the curvature and the noise."""

    def __init__(self, calls: Calls, noise: NoiseEstimate, first_steps: Array | None) -> None:
        self._calls, self._noise, variables = calls, noise, calls.variables
        self._columns = ColumnDifferences(calls.values, Colouring(variables.count), None)
        self.lengths = (
            SECOND_STEP * typical_size(variables.start) if first_steps is None else first_steps
        )
        self.curvatures: Array = np.zeros(variables.count)  # |diag H| at the last gradient
        self._base: DifferencingPoint | None = None  # of the last product, with forward slopes

    def gradient(self, base: DifferencingPoint) -> Array:
        """Central differences, taken again if some step proves far from its ideal length."""
        span = self.lengths * generic_weights(base.x.size)
        update_noise(self._noise, self._calls.values, base, span / np.sqrt(span.size))
        for _ in range(ROUNDS):
            (slopes,), self.curvatures, taken = self._columns.three_points(
                base, np.array([base.value]), self.lengths
            )
            noise = self._noise_at(base, slopes)
            for_first = np.maximum(_CLEAR_FIRST * noise / np.abs(slopes), taken)
            ideal = np.minimum(np.sqrt(TARGET_RESPONSE * noise / self.curvatures), for_first)
            ideal = np.nan_to_num(ideal / taken, nan=1 / CLEAR).clip(
                1 / FASTEST_GROWTH, FASTEST_GROWTH
            )
            self.lengths = np.clip(ideal * taken, HARMLESS * base.size, LONGEST * base.reach)
            if (np.abs(np.log(self.lengths / taken)) < np.log(CERTAIN)).all():
                break
        return np.asarray(slopes)

    def product(self, x: Array, vector: Array) -> Array:
        """H·vector, with zeros for the entries that are lost in the noise.

        Both ends take the same forward steps, so that their truncation errors cancel.
        """
        box = self._calls.variables.box
        # A product moves a variable by up to ten steps, and there has to be room for one more.
        steps = box.turned_inward(x, CERTAIN * self.lengths) / CERTAIN

        def slopes(points: Array) -> Array:
            near = DifferencingPoint(points[0], np.nan, box, steps)
            return np.asarray(self._columns.quotients(near, self._calls.values(points), steps)[0])

        if self._base is None or self._base.x is not x:
            self._base = DifferencingPoint(
                x, self._calls.value(x), box, steps, 0.0, slopes(x[None])[0]
            )
        errors = SIGNIFICANT * self._noise_at(self._base, self._base.gradient) / np.abs(steps)
        return differenced_product(slopes, self._base, vector, np.abs(steps), errors)

    def _noise_at(self, base: DifferencingPoint, slopes: Array) -> float:
        return self._noise.level(base.value) + EPSILON * float(np.nansum(np.abs(slopes * base.x)))
