"""Makes the iterates of a problem with general constraints."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.iterate import ConstrainedIterate, ConstraintSource
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.trials import ConstrainedTrials
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.problem import Move, NotFinite, none_if_not_finite
from scipy_newton._core.variables import typical_size
from scipy_newton._linalg.matrices import Matrix, is_finite
from scipy_newton._linalg.polytope import Sides


class Matrices(ConstraintSource, Protocol):
    """The way in which a problem holds its Jacobian and Hessian: as arrays, or sparsely."""

    precision: Precision
    description: str  # what it adds to the description of the derivatives

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""

    def unknown(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for their Jacobian."""

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian."""

    def adopt(self, point: ConstrainedIterate, old: ConstrainedIterate | None, kind: Move) -> None:
        """Let the units learn from a new iterate, and carry the old one's Hessians to it."""

    def weighted_hessian(self, point: ConstrainedIterate, weights: Array) -> Matrix:
        """The Hessian of a weighted sum of f and the constraints."""

    def stale(self, point: ConstrainedIterate) -> bool:
        """Whether any derivative at the iterate is less accurate than it could be."""

    def refreshed(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """The iterate with better derivatives, if there are any to be had."""

    def remeasured(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate without whatever rests on the old estimate of the noise."""

    def fields(self, point: ConstrainedIterate) -> dict[str, Any]:
        """The result's `hess`, `hess_inv` and `curvature_check`."""


class ConstrainedObjective:
    """Each iterate has the values and the Jacobian of f and the constraints."""

    def __init__(
        self, calls: Calls, trials: ConstrainedTrials, stack: Stack, matrices: Matrices
    ) -> None:
        self._variables, self.trials, self._stack = calls.variables, trials, stack
        self._matrices, self._units = matrices, matrices.precision.units
        self.fields = matrices.fields

    def start(self) -> ConstrainedIterate:
        """The first iterate before any call of f."""
        x, stack = self._variables.start, self._stack
        if (outside := stack.trespass(x)).any():
            name = stack.name(int(np.argmax(outside)) + 1)
            raise ValueError(f"`x0` is infeasible for `{name}`, which has `keep_feasible` set.")
        return self._without_jacobian(x, math.nan)

    def evaluated(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The first iterate, with its values."""
        return self._without_jacobian(point.x, self.trials.start())

    def differentiated(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The first iterate, with its Jacobian."""
        values = point.first_order.values
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise NotFinite(f"`{self._stack.name(row)}` is {values[row]}")
        return self._iterate(point.x, point.extent, values, None, Move.JUMP)

    def restarted(self, start: ConstrainedIterate) -> ConstrainedIterate:
        """The first iterate again, with the units that it had then."""
        self._units.reset()
        point = dataclasses.replace(start, inherited=None)
        self._matrices.adopt(point, None, Move.JUMP)
        return point

    def move(
        self, point: ConstrainedIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ConstrainedIterate | None:
        """The next iterate, with the same multipliers and active set unless it is a jump."""
        if kind is not Move.JUMP:
            return self.move_with(point, x, point.known_multipliers, point.active, kind)
        # In a sparse problem, no multipliers come cheaper than the last ones.
        dense = isinstance(point.first_order.jacobian, np.ndarray)
        return self.move_with(point, x, None if dense else point.known_multipliers, None, kind)

    @none_if_not_finite
    def move_with(
        self,
        point: ConstrainedIterate,
        x: Array,
        multipliers: Array | None,
        active: tuple[Sides, Sides] | None,
        kind: Move = Move.STEP,
    ) -> ConstrainedIterate:
        """The next iterate, with these; None if its Jacobian is not finite."""
        values = self.trials.stacked(x, self.trials.value(x))
        extent = self._units.extended(point.extent, x)
        return self._iterate(x, extent, values, point, kind, multipliers, active)

    def _without_jacobian(self, x: Array, value: float) -> ConstrainedIterate:
        unknown = self._matrices.unknown(self.trials.stacked(x, value))
        return ConstrainedIterate(x, value, np.abs(x), unknown.gradient, self._matrices, unknown)

    def _iterate(
        self,
        x: Array,
        extent: Array,
        values: Array,
        old: ConstrainedIterate | None,
        kind: Move,
        *inherited: Any,
    ) -> ConstrainedIterate:
        matrices, value = self._matrices, float(values[0])
        base = DifferencingPoint(x, value, self._variables.box, typical_size(extent))
        first_order = matrices.first_order(base, values, old.first_order if old else None)
        if not is_finite(first_order.jacobian):
            entries = sparse.coo_matrix(first_order.jacobian)
            first = int(np.argmin(np.isfinite(entries.data)))
            raise NotFinite(
                f"The derivative of {self._stack.name(int(entries.row[first]))} is not finite for "
                f"{self._variables.name(int(entries.col[first]))}"
            )
        point = ConstrainedIterate(
            x, value, extent, first_order.gradient, matrices, first_order, *inherited
        )
        self.trials.note_iterate(value)
        matrices.adopt(point, old, kind)
        return point
