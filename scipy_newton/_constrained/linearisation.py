"""A constrained problem to first order at a point, in natural units."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.units import Units
from scipy_newton._levels import ROOT_EPSILON
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length, row_lengths
from scipy_newton._linalg.polytope import Polytope


class Linearisation:
    """A step d moves x by `units` * d. f is divided by `objective_scale`, and rows by `norms`."""

    def __init__(
        self, x: Array, box: Box, first_order: ConstraintJacobian, limits: Box, units: Units
    ) -> None:
        self.units, self._credible = units.variables, units.credible
        scaled = first_order.jacobian * self.units
        self.objective_scale = float(units.rows[0])
        # A row whose gradient has all but vanished is not magnified any further.
        self.norms: Array = np.maximum(row_lengths(scaled), ROOT_EPSILON * units.rows)[1:]
        self.gradient = scaled[0] / self.objective_scale
        values = first_order.values[1:]
        self.polytope = Polytope(
            scaled[1:] / self.norms[:, None],
            Box((limits.lower - values) / self.norms, (limits.upper - values) / self.norms),
            Box((box.lower - x) / self.units, (box.upper - x) / self.units),
        )
        self._errors = row_lengths(first_order.errors * self.units)

    def scaled_hessian(self, hessian: Array) -> Array:
        """A Hessian in these units."""
        return hessian * self.units[:, None] * (self.units / self.objective_scale)

    def user_multipliers(self, multipliers: Array) -> Array:
        """Multipliers of the scaled rows, as multipliers of the user's."""
        return multipliers * self.objective_scale / self.norms

    def gradient_noise(self, multipliers: Array) -> float:
        """The error in the scaled gradient of the Lagrangian."""
        errors = float(self._errors[0]) + length(self._credible(multipliers) * self._errors[1:])
        return 2 * errors / self.objective_scale + EPSILON * length(self.gradient)

    def within(self, radius: float, share: Array | float = 1.0) -> Polytope:
        """The polytope, cut down to a cube and to this share of the way to each bound."""
        whole = self.polytope
        cube = Box(
            np.maximum(share * whole.box.lower, -radius),
            np.minimum(share * whole.box.upper, radius),
        )
        return Polytope(whole.matrix, whole.limits, cube)
