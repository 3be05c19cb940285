"""A problem with general constraints, whether its matrices are dense or sparse."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from typing import Any, cast

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.active_set_model import LagrangianModel
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.feasible_set import ConstraintSet
from scipy_newton._constrained.iterate import ConstrainedIterate, with_objective
from scipy_newton._constrained.precision import Precision
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.trials import ConstrainedTrials
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import UNKNOWN
from scipy_newton._core.problem import (
    Move,
    NotFinite,
    Problem,
    UserDerivatives,
    none_if_not_finite,
)
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.sources import describe
from scipy_newton._large.result_fields import hessian_fields
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import dense, is_finite
from scipy_newton._linalg.polytope import Sides


class ConstrainedProblem(Problem):
    """Each iterate has the values and the Jacobian of f and the constraints."""

    trials: ConstrainedTrials

    def __init__(self, calls: Calls, stack: Stack, units: Units, tolerance: float | None) -> None:
        self.stack, self.units = stack, units
        self.precision, trials = (
            Precision(calls, stack, units, tolerance),
            ConstrainedTrials(calls, stack),
        )
        feasible_set = ConstraintSet(calls, trials, stack, units)
        super().__init__(calls, trials, self.precision.noise, feasible_set)

    def start(self) -> ConstrainedIterate:
        """The first iterate before any call of f."""
        x, stack = self.variables.start, self.stack
        if (outside := stack.trespass(x)).any():
            name = stack.name(int(np.argmax(outside)) + 1)
            raise ValueError(f"`x0` is infeasible for `{name}`, which has `keep_feasible` set.")
        return self._without_jacobian(x, math.nan)

    def evaluated(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The first iterate, with its values."""
        return self._without_jacobian(point.x, self.trials.start())

    def differentiated(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """A point as the first iterate, with its Jacobian, and with units from that alone."""
        values = self.trials.stacked(point.x, point.value)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise NotFinite(f"`{self.stack.name(row)}` is {values[row]}")
        self.units.reset()
        return self._iterate(point.x, point.extent, values, None, Move.JUMP)

    def move(
        self, point: ConstrainedIterate, x: Array, value: float, kind: Move = Move.STEP
    ) -> ConstrainedIterate | None:
        """The next iterate, with the same multipliers and active set unless it is a jump."""
        if kind is not Move.JUMP:
            return self.move_with(point, x, point.multipliers, point.active, kind)
        return self.move_with(point, x, None, None, kind)

    @none_if_not_finite
    def move_with(
        self,
        point: ConstrainedIterate,
        x: Array,
        multipliers: Array | None,
        active: tuple[Sides, Sides] | None,
        kind: Move = Move.STEP,
    ) -> ConstrainedIterate:
        """The next iterate, with estimates for missing multipliers; None if J is not finite."""
        values = self.trials.stacked(x, self.trials.value(x))
        extent = self.units.extended(point.extent, x)
        return self._iterate(x, extent, values, point, kind, multipliers, active)

    def _without_jacobian(self, x: Array, value: float) -> ConstrainedIterate:
        unknown = self._unknown(self.trials.stacked(x, value))
        none = np.zeros(self.stack.kept.size)
        return ConstrainedIterate(x, value, np.abs(x), unknown.gradient, self, unknown, none)

    def _iterate(
        self,
        x: Array,
        extent: Array,
        values: Array,
        old: ConstrainedIterate | None,
        kind: Move,
        multipliers: Array | None = None,
        active: tuple[Sides, Sides] | None = None,
    ) -> ConstrainedIterate:
        value = float(values[0])
        base = DifferencingPoint(x, value, self.box, typical_size(extent))
        first_order = self.first_order(base, values, old.first_order if old else None)
        if not is_finite(first_order.jacobian):
            entries = sparse.coo_matrix(first_order.jacobian)
            first = int(np.argmin(np.isfinite(entries.data)))
            raise NotFinite(
                f"The derivative of {self.stack.name(int(entries.row[first]))} is not finite for "
                f"{self.variables.name(int(entries.col[first]))}"
            )
        self.trials.note_iterate(value, old is None)
        self.units.observe(extent, first_order.jacobian, self.stack.distances(values))
        known = np.zeros(values.size - 1) if multipliers is None else multipliers
        point = ConstrainedIterate(
            x, value, extent, first_order.gradient, self, first_order, known, active
        )
        if multipliers is None and x.size:
            point.inherited = self._estimated_multipliers(point, old)
        return point if old is None else self._carried(point, old, kind)

    def needs_hessian(self, point: ConstrainedIterate) -> bool:
        """Only a feasible point is examined, and restoration does without a Hessian."""
        return point.feasible

    @property
    def exact_gradient(self) -> bool:
        """Whether any row that is not linear has its Jacobian."""
        return bool(self.stack.supplied.members)

    @property
    def differenced_curvature(self) -> bool:
        """Whether any row's Hessian comes from differences."""
        return bool(self.stack.without_hessian.rows.size)

    @property
    def description(self) -> str:
        """The objective's derivatives."""
        functions, abandoned = self.calls.functions, 0 in self.stack.inexact.rows
        return describe(functions, functions.has_gradient and not abandoned)

    def with_measured_noise(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With derivatives that suit the noise here, if it proves far from its estimate."""
        return self.remeasured(point) if self.precision.measure(point) else None

    def differenced(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With differences in place of the user's Jacobians, unless the problem is sparse."""
        if not isinstance(point.first_order.jacobian, np.ndarray):
            return None
        for part, _ in self.stack.supplied.members:
            part.jacobians = None
        self.stack.regroup()
        return self.remeasured(point)

    def gradient_at(self, point: ConstrainedIterate, x: Array, value: float) -> Array:
        """The gradient of the Lagrangian at x."""
        base = DifferencingPoint(x, point.value, self.box, point.size)
        values = self.trials.stacked(x, self.trials.value(x))
        # The point of asking is to see what the Hessians do not predict.
        old = dataclasses.replace(point.first_order, hessians=None)
        trial = self.first_order(base, values, old)
        return np.asarray(with_objective(point.multipliers) @ trial.jacobian)

    def given(self, point: ConstrainedIterate) -> UserDerivatives | None:
        """The Jacobians that were given, apart from those of linear constraints."""
        group, first_order = self.stack.supplied, point.first_order
        precision = self.precision
        if not group.rows.size:
            return None
        rows, units = group.rows, precision.units
        is_dense = isinstance(first_order.jacobian, np.ndarray)
        return UserDerivatives(
            group.values,
            group.jacobian if is_dense else group.sparse_jacobian,
            first_order.values[rows],
            first_order.jacobian[rows],
            precision.in_rows(point)[rows],
            math.sqrt(units.rows[0]) / units.rows[rows],
            units.variables,
            lambda row: self.stack.name(int(rows[row]), ".jac") if rows[row] else "jac",
        )

    def fields(self, point: ConstrainedIterate) -> dict[str, Any]:
        """The inverse is Z(ZᵀHZ)⁻¹Zᵀ, which has no variance across the active constraints."""
        variables, known = self.variables, point.curvature
        if known is UNKNOWN:
            return {**hessian_fields(variables, point, None), "curvature_check": "none"}
        inverse = None
        if point.has_model and (model := cast(LagrangianModel, point.model)).active_set.rows.any():
            directions = model.free.basis / model.scale[:, None]
            inverse = symmetrised(directions @ model.free.factor.inverse() @ directions.T)
        fields = dense_fields(variables, point.x, dense(known.matrix), inverse)
        alone = not (self.stack.kept.size or "hess" in self.calls.remarks)
        if alone and (given := self.calls.second.known(point.x)) is not None:
            fields["hess"] = given  # it has the entries of fixed variables too
        return {**fields, "curvature_check": "none" if known.age else "hessian"}

    def refreshed(
        self, point: ConstrainedIterate, suspect: bool = False
    ) -> ConstrainedIterate | None:
        """With better derivatives. Only a dense problem carries any that could be stale."""
        return None

    @abstractmethod
    def _unknown(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for their Jacobian."""

    @abstractmethod
    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian."""

    def _carried(
        self, point: ConstrainedIterate, old: ConstrainedIterate, kind: Move
    ) -> ConstrainedIterate:
        """A new iterate, with what it inherits of the old one's Hessians."""
        return point

    def remeasured(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate without whatever rests on the old estimate of the noise."""
        return dataclasses.replace(point)

    @abstractmethod
    def prepared(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate with the Hessian of the Lagrangian."""

    @abstractmethod
    def model(self, point: ConstrainedIterate) -> QuadraticModel:
        """The model over the active constraints."""

    def _estimated_multipliers(
        self, point: ConstrainedIterate, old: ConstrainedIterate | None
    ) -> Array:
        """For an iterate that has none. In a sparse problem none are cheaper than the last."""
        return point.inherited if old is None else old.multipliers
