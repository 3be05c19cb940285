"""The natural units of a constrained problem, and the noise in each of its functions."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._constrained.feasibility import Feasibility
from scipy_newton._constrained.iterate import ConstrainedIterate
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import UNKNOWN
from scipy_newton._core.noise_estimate import NOISE_SURPRISE, NoiseEstimate
from scipy_newton._derivatives.noise import measure_noise
from scipy_newton._levels import HARMLESS, SLIGHT
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import absolute, scaled, terms


def objective_size(point: ConstrainedIterate) -> float:
    """The size of f and of its terms, which no unit or multiplier can inflate."""
    return abs(point.value) + float(np.abs(point.gradient) @ np.abs(point.x))


class Precision:
    """Says how exactly the constraints and the Lagrangian are known at an iterate."""

    def __init__(self, calls: Calls, stack: Stack, units: Units, tolerance: float | None) -> None:
        self._variables, self._stack, self._tolerance = calls.variables, stack, tolerance
        self.units, self.noise = units, NoiseEstimate()
        self.measured: Array = np.zeros(stack.kept.size + 1)  # the noise in each row of the stack

    def feasibility(self, point: ConstrainedIterate) -> Feasibility:
        """How well the constraints hold at the iterate."""
        first_order, credible = point.first_order, self.units.credible_rows[1:]
        rows = first_order.slopes
        dense = isinstance(rows, np.ndarray)
        sizes = np.abs(rows * point.x) if dense else absolute(scaled(rows, columns=point.x))
        units = np.minimum(self.units.row_units(first_order.jacobian)[1:], credible)
        noise = self.measured[1:] + self._fixed_rounding(point)
        values = first_order.values[1:]
        return Feasibility(self._stack, values, sizes, units, noise, self._tolerance)

    def in_objective(self, point: ConstrainedIterate) -> float:
        """The noise in f, rounding included."""
        rounding = EPSILON * float(np.abs(point.gradient) @ np.abs(point.x))
        if (curvature := point.curvature) is not UNKNOWN:
            rounding += EPSILON**2 * float(np.abs(curvature.matrix.diagonal()) @ point.x**2)
        return self.noise.level(point.value) + rounding

    def in_lagrangian(self, point: ConstrainedIterate, multipliers: Array) -> float:
        """The noise in the Lagrangian. A huge multiplier may excuse only so much of it."""
        credible = self.units.credible(multipliers)
        excused = float(credible @ point.feasibility.noise)
        if not self.units.are_modest(multipliers):
            excused = min(excused, HARMLESS * objective_size(point))
        return self.in_objective(point) + excused

    def in_rows(self, point: ConstrainedIterate) -> Array:
        """The noise in each row of the stack."""
        return np.append(self.in_objective(point), point.feasibility.noise)

    def measure(self, point: ConstrainedIterate) -> bool:
        """Measure the noise in every row that is not linear. True if it had been misjudged."""
        # The convergence test records many small jumps, which a short line would miss.
        level, rounding = self.noise.level(point.value), EPSILON * abs(point.value) + TINY
        if level > NOISE_SURPRISE * max(float(self.measured[0]), rounding):
            self.measured[0] = level
            return True
        if self.noise.measured_at(point.x):
            return False
        before = self.in_rows(point)
        base = DifferencingPoint(point.x, point.value, self._variables.box, point.size)
        span = SLIGHT * self.units.variables * generic_weights(point.x.size)
        # One part at a time, or a smooth one would hide that another moves in steps.
        for part, at in self._stack.curved.members:
            self.measured[at] = measure_noise(part.values, base, span, self.units.rows[at])
        self.noise.record(float(self.measured[0]), point.x, point.value)
        if (level := self.noise.level(point.value)) > rounding:
            self.measured[0] = level
        changes = np.append(self.in_objective(point), self.feasibility(point).noise) / before
        return not (np.maximum(changes, 1 / changes) < NOISE_SURPRISE).all()

    def _fixed_rounding(self, point: ConstrainedIterate) -> Array | float:
        """The rounding that the terms of fixed variables leave in each row."""
        variables = self._variables
        if variables.count == variables.total:
            return 0.0
        fixed = np.abs(variables.expand(np.zeros(variables.count)))
        # Where no Jacobian tells, a row of fixed variables alone is taken to add them up.
        sizes = (terms(point.first_order.slopes, point.size) == 0) * fixed.sum()
        for part, at in self._stack.constraints.members:
            known = None if part.full_jacobian is None else part.full_jacobian(point.x)
            if known is not None:
                sizes[at.start - 1 : at.stop - 1] = np.nan_to_num(terms(known, fixed), posinf=0.0)
        return np.asarray(EPSILON * sizes)
