"""The Jacobian and the Hessian of a constrained problem, held as arrays."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.active_set_model import ActiveSetModel, steepest_descent
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.differences import ConstraintDifferences
from scipy_newton._constrained.hessians import ConstraintHessians
from scipy_newton._constrained.iterate import ConstrainedIterate, with_objective
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.precision import objective_size
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._core.problem import REFINEMENTS, Move
from scipy_newton._derivatives.hessian_check import is_overstated
from scipy_newton._derivatives.row_stencil import HESSIAN_ERROR
from scipy_newton._levels import HARDLY, MINUTE
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.quadratic_program import Solution


class DenseConstrainedProblem(ConstrainedProblem):
    """Any derivative may be missing, and secant updates carry the Hessians that are."""

    def __init__(
        self, calls: Calls, schemes: Schemes, stack: Stack, tolerance: float | None
    ) -> None:
        super().__init__(calls, stack, Units(calls.variables.box, stack.kept.size + 1), tolerance)
        self._final_hessian = schemes.final_hessian
        self._differences = ConstraintDifferences(stack, schemes, self.precision)
        self._hessians = ConstraintHessians(
            stack, schemes, self._differences, self.precision, self.budget
        )

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian, and with the old Hessians one step older."""
        aged = self._hessians.aged(old.hessians) if old and old.hessians else None
        new = self._differences.first_order(base, values, old, bool(aged and aged.due))
        new.hessians = aged
        return new

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""
        return self._differences.differenced_gradients

    def _unknown(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for their Jacobian."""
        unknown = np.full((values.size, self.variables.count), np.nan)
        return ConstraintJacobian(values, unknown, unknown)

    def _carried(
        self, point: ConstrainedIterate, old: ConstrainedIterate, kind: Move
    ) -> ConstrainedIterate:
        """A new iterate, with the old one's Hessians fitted to the step."""
        new = point.first_order
        if new.hessians is None or (known := old.first_order.hessians) is None:
            return point
        # Inside the last stencil, or after a negligible step, measuring again would tell nothing.
        unchanged = kind is Move.NEGLIGIBLE or (new.predicted and not new.rough)
        if unchanged and not (known.age or known.due):
            new.hessians = known
        else:
            self._hessians.update(
                new.hessians, old.first_order, new, with_objective(point.inherited)
            )
        return point

    def _estimated_multipliers(
        self, point: ConstrainedIterate, old: ConstrainedIterate | None
    ) -> Array:
        """Those of the projected gradient, unless there is no constraint's Hessian to weight."""
        if self.stack.curved.rows.size == 1:
            return point.inherited
        return point.linearisation.user_multipliers(self._descent(point).multipliers)

    def prepared(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate with the Hessian of the Lagrangian, from rows that are measured if due."""
        if point.curvature is not UNKNOWN:
            return point
        base, weights = self._base(point), with_objective(point.inherited)
        rows, matrix = self._hessians.weighted(base, point.first_order, weights)
        if self.units.are_modest(point.inherited):
            self.units.observe_curvature(matrix.diagonal())
        first_order = dataclasses.replace(point.first_order, hessians=rows)
        curvature = Curvature(matrix, int(first_order.stale))
        return dataclasses.replace(point, first_order=first_order, curvature=curvature)

    def model(self, point: ConstrainedIterate) -> ActiveSetModel:
        """The model over the active constraints."""
        linearisation, descent = point.linearisation, self._descent(point)
        multipliers = linearisation.user_multipliers(descent.multipliers)
        hessian = point.curvature.matrix
        noise = self.precision.in_lagrangian(point, multipliers)
        model = ActiveSetModel(linearisation, descent, hessian, noise)
        if point.active is None and self.stack.without_hessian.members:
            # No step has tried this differenced Hessian, so more of its curvatures are probed.
            model.free.softness = MINUTE
        elif self.stack.inexact.members:
            model.free.softness = HESSIAN_ERROR
        # Where constraints are degenerate, a tolerated violation can be worth a good deal.
        tolerated = point.feasibility.margins + np.abs(point.feasibility.excess)
        worth = 2 * float(np.abs(multipliers) @ tolerated)
        scale = min(linearisation.objective_scale, objective_size(point) or math.inf)
        model.resolution += min(worth, MINUTE * scale)
        return model

    def refreshed(
        self, point: ConstrainedIterate, suspect: bool = False
    ) -> ConstrainedIterate | None:
        """Differences also take the place of a `suspect` Hessian of f that is far too large."""
        objective, calls = self.stack.members[0][0], self.calls
        if suspect and objective.hessian and objective.jacobians:
            base = dataclasses.replace(self._base(point), gradient=point.gradient)
            given = objective.hessian(point.x, np.ones(1))
            if is_overstated(calls, lambda near: objective.jacobian_at(near)[:, 0], base, given):
                objective.hessian = None
                self.stack.regroup()
                return self.remeasured(
                    self._with(point, dataclasses.replace(point.first_order, hessians=None))
                )
        known = point.first_order.hessians
        if suspect and known is not None and (known.rows is None or point.first_order.stale):
            return self.remeasured(point)
        if point.first_order.stale:
            return self.remeasured(point)
        return self._reweighted(point) if point.has_model else None

    def verified(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With the curvature that a verdict needs, unless the iterate has it.

        At a vertex only the signs of the multipliers matter, which any differences show.
        """
        return self.refreshed(point) if self._final_hessian or point.model.free.dimension else None

    def _reweighted(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With a Hessian for the model's own multipliers, if they differ from the step's."""
        known, multipliers = point.first_order.hessians, point.multipliers
        curved, norms = self.stack.curved.rows[1:] - 1, point.linearisation.norms
        change = length(((multipliers - point.inherited) * norms)[curved])
        same = change <= HARDLY * length(multipliers * norms) + point.model.noise
        if same or point.refinements == REFINEMENTS:
            return None
        point = dataclasses.replace(
            point, inherited=multipliers, refinements=point.refinements + 1, curvature=UNKNOWN
        )
        return self.remeasured(point) if known is not None and known.rows is None else point

    def remeasured(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate with central differences for its Jacobians, and its Hessians due."""
        new = self._differences.sharpened(self._base(point), point.first_order)
        if (known := point.first_order.hessians) is not None:
            new.hessians = dataclasses.replace(known, age=0, due=True)
        return self._with(point, new)

    def _with(
        self, point: ConstrainedIterate, first_order: ConstraintJacobian
    ) -> ConstrainedIterate:
        return dataclasses.replace(
            point,
            gradient=first_order.gradient,
            first_order=first_order,
            curvature=UNKNOWN,
        )

    def _base(self, point: ConstrainedIterate) -> DifferencingPoint:
        return DifferencingPoint(point.x, point.value, self.box, point.size)

    def _descent(self, point: ConstrainedIterate) -> Solution:
        noise = point.linearisation.gradient_noise(point.inherited)
        return steepest_descent(point.linearisation, noise, point.active and point.active_set)
