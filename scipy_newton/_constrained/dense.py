"""The Jacobian and the Hessian of a constrained problem, held as arrays."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._constrained.active_set_model import ActiveSetModel, steepest_descent
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian, RowHessians
from scipy_newton._constrained.differences import ConstraintDifferences
from scipy_newton._constrained.hessians import ConstraintHessians, made_due
from scipy_newton._constrained.iterate import ConstrainedIterate, with_objective
from scipy_newton._constrained.lanczos import ReducedCurvature
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.precision import objective_size
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._constrained.units import Units
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.inverse_hessian import dense_fields
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.problem import REFINEMENTS, Move
from scipy_newton._derivatives.row_stencil import HESSIAN_ERROR
from scipy_newton._large.result_fields import hessian_fields
from scipy_newton._linalg.dense import length, symmetrised
from scipy_newton._linalg.quadratic_program import Solution

# The Hessian is rebuilt if the multipliers at the answer differ by this fraction from its own.
_MULTIPLIER_CHANGE = 1e-4
# A reduced curvature below this fraction of the largest may come of wrong units alone.
_SOFT = 1e-4
# Where no step has tried a differenced Hessian, curvatures below this fraction of it are probed.
_UNTRIED_SOFTNESS = 1e-3
# A guessed Hessian that has learnt from at most this many steps cannot guide Lanczos steps.
_FEW_STEPS = 3
# Lanczos steps are not repeated within this many natural units of where they were taken.
_SAME_SAMPLE = 1e-5
# A violation within the tolerance may excuse at most this fraction of f's natural unit.
_MOST_TOLERATED = 1e-3


class DenseConstrainedProblem(ConstrainedProblem):
    """Any derivative may be missing, and secant updates carry the Hessians that are."""

    def __init__(
        self, calls: Calls, schemes: Schemes, stack: Stack, tolerance: float | None
    ) -> None:
        super().__init__(calls, stack, Units(calls.variables.box, stack.kept.size + 1), tolerance)
        self._equilibrated: Array | None = None  # the x at which the units last were
        self._differences = ConstraintDifferences(stack, schemes, self.precision)
        self._hessians = ConstraintHessians(stack, schemes, self._differences, self.precision)

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian."""
        return self._differences.first_order(base, values, old)

    @property
    def differenced_gradients(self) -> int:
        """How many gradients of f have been found by differences."""
        return self._differences.differenced_gradients

    def _unknown(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for their Jacobian."""
        unknown = np.full((values.size, self.variables.count), np.nan)
        return ConstraintJacobian(values, unknown, unknown)

    def _adopt(self, point: ConstrainedIterate, old: ConstrainedIterate | None, kind: Move) -> None:
        """Let the units learn from a new iterate, and carry the old one's Hessians to it."""
        new, units = point.first_order, self.units
        before = units.rows
        units.observe(point.extent, new.jacobian, self.stack.distances(new.values))
        if units.rows is not before and old is not None:
            units.keep_vanishing_rows(before, point.x, point.extent)
        if old is None:
            return
        known = old.first_order.hessians
        if self._hessians.sets_hess_aside(self._base(point), old.first_order, new):
            self.calls.remarks["hess"] = (
                "The Hessian that was given is far too large, so differences took its place."
            )
        if known is None:
            return
        # Inside the last stencil, or after a negligible step, measuring again would tell nothing.
        unchanged = kind is Move.NEGLIGIBLE or (new.predicted and not new.rough)
        if known.sampled is not None and known.origin is not None:
            unchanged |= bool(
                (np.abs(point.x - known.origin) <= _SAME_SAMPLE * units.variables).all()
            )
        if unchanged and not (known.age or known.due):
            new.hessians = known
        else:
            weights = with_objective(point.hessian_multipliers if known.bfgs else point.multipliers)
            new.hessians = self._hessians.carried(known, old.first_order, new, weights)

    def estimated_multipliers(self, point: ConstrainedIterate) -> Array:
        """Those of the projected gradient, unless there is no constraint's Hessian to weight."""
        if self.stack.curved.rows.size == 1:
            return np.zeros(self.stack.kept.size)
        return point.linearisation.user_multipliers(self._descent(point).multipliers)

    def curvature(self, point: ConstrainedIterate) -> Curvature:
        """The Hessian of the Lagrangian."""
        matrix = self.weighted_hessian(point, with_objective(point.hessian_multipliers))
        if self.units.are_modest(point.hessian_multipliers):
            self.units.observe_curvature(matrix)
        known = point.first_order.hessians
        sampled = (
            known.sampled if known and known.sampled is not None and known.sampled.size else None
        )
        return Curvature(matrix, int(self.stale(point)), sampled=sampled)

    def weighted_hessian(self, point: ConstrainedIterate, weights: Array) -> Array:
        """The Hessian of a weighted sum of f and the constraints."""
        return self._hessians.weighted(self._base(point), point.first_order, weights)

    def stale(self, point: ConstrainedIterate) -> bool:
        """Whether any derivative at the iterate is less accurate than it could be."""
        first_order = point.first_order
        known = first_order.hessians
        return first_order.rough or (known is not None and known.age > 0)

    def model(self, point: ConstrainedIterate) -> ActiveSetModel:
        """The model over the active constraints."""
        linearisation, descent = point.linearisation, self._descent(point)
        multipliers = linearisation.user_multipliers(descent.multipliers)
        hessian = point.curvature.matrix
        noise = self.precision.in_lagrangian(point, multipliers)
        model = ActiveSetModel(linearisation, descent, hessian, noise)
        if point.active is None and self.stack.without_hessian.members:
            model.free.softness = _UNTRIED_SOFTNESS
        elif self._differences.varying.members:
            model.free.softness = HESSIAN_ERROR
        # Where constraints are degenerate, a tolerated violation can be worth a good deal.
        tolerated = point.feasibility.margins + np.abs(point.feasibility.excess)
        worth = 2 * float(np.abs(multipliers) @ tolerated)
        scale = min(linearisation.objective_scale, objective_size(point) or math.inf)
        model.resolution += min(worth, _MOST_TOLERATED * scale)
        return model

    def _refreshed(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """With stale derivatives measured, or a Hessian rebuilt for the model's own multipliers."""
        if self.stale(point):
            sampled = None if self._hessians.ends_with_measurement else self._sampled(point)
            return sampled or self.remeasured(point)
        model, known = point.known_model, point.first_order.hessians
        if not isinstance(model, ActiveSetModel):
            return None
        if self._equilibrated is not point.x and self._equilibrate(point, model):
            extent = np.where(point.extent > 0, point.extent, self.units.variables)
            return dataclasses.replace(point, extent=extent, inherited=point.hessian_multipliers)
        if point.refinements == REFINEMENTS or (known is not None and known.bfgs):
            return None
        curved, norms = self.stack.curved.rows[1:] - 1, point.linearisation.norms
        change = length(((model.multipliers - point.hessian_multipliers) * norms)[curved])
        if change <= _MULTIPLIER_CHANGE * length(model.multipliers * norms) + model.noise:
            return None
        refinements = point.refinements + 1
        return dataclasses.replace(point, inherited=model.multipliers, refinements=refinements)

    def remeasured(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate with central differences for its Jacobians, and its Hessians due."""
        self._differences.regroup()
        new = self._differences.sharpened(self._base(point), point.first_order)
        new.hessians = made_due(point.first_order.hessians)
        return self._with(point, new)

    def fields(self, point: ConstrainedIterate) -> dict[str, Any]:
        """The inverse is Z(ZᵀHZ)⁻¹Zᵀ, which has no variance across the active constraints."""
        variables, model, known = self.variables, point.known_model, point.known_curvature
        if known is None:
            return {**hessian_fields(variables, point, None), "curvature_check": "none"}
        inverse = None
        if isinstance(model, ActiveSetModel) and model.active_set.rows.any():
            directions = model.active_set.null / model.scale[:, None]
            inverse = symmetrised(directions @ model.free.factor.inverse() @ directions.T)
        fields = dense_fields(variables, point.x, known.matrix, inverse)
        alone = not (self.stack.kept.size or "hess" in self.calls.remarks)
        if alone and (given := self.calls.second.known(point.x)) is not None:
            fields["hess"] = given  # it has the entries of fixed variables too
        hessians = point.first_order.hessians
        check = "lanczos" if hessians is not None and hessians.bfgs else "hessian"
        return {**fields, "curvature_check": "none" if known.age else check}

    def _equilibrate(self, point: ConstrainedIterate, model: ActiveSetModel) -> bool:
        """Let the curvature correct the units, if some direction seems soft in them."""
        self._equilibrated, known = point.x, point.first_order.hessians
        free = model.free
        soft = free.dimension and free.factor.eigenvalues[0] < _SOFT * max(free.stiffest, 1.0)
        if not (soft and self.units.are_modest(point.hessian_multipliers)):
            return False
        diagonal = np.abs(point.curvature.matrix.diagonal())
        # In the Lagrangian, a constraint's curvature may cancel f's.
        if self.stack.curved.rows.size > 1 and (known is None or known.weights is None):
            own = self.weighted_hessian(point, with_objective(np.zeros(self.stack.kept.size)))
            diagonal = np.maximum(diagonal, np.abs(own.diagonal()))
        # A diagonal entry far too small for the rest of its row is only rounding, or an accident.
        implied = (point.curvature.matrix**2 / np.where(diagonal > 0, diagonal, np.inf)).max(axis=1)
        return self.units.equilibrate(np.maximum(diagonal, implied), point.extent)

    def _sampled(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """The iterate with its Hessian corrected along a few free directions, if bounds allow."""
        model, old = point.known_model, point.first_order
        if not isinstance(model, ActiveSetModel) or old.hessians is None:
            return None
        if old.hessians.origin is None and old.hessians.age <= _FEW_STEPS:
            return None
        stack, weights = self.stack, with_objective(point.hessian_multipliers)
        new = self._differences.sharpened(self._base(point), old) if old.rough else copy.copy(old)
        exact = Group([member for member in stack.curved.members if member[0].jacobian])
        reduced = ReducedCurvature(model, new, weights, self.box)
        if (found := reduced.correction(exact, self._differences.varying)) is None:
            return None
        own = weights[stack.without_hessian.rows]
        matrix = old.hessians.total(own) + found[1]
        new.hessians = RowHessians(
            matrix[None], own, True, point.x, wait=old.hessians.wait, sampled=found[0]
        )
        return self._with(point, new)

    def _with(
        self, point: ConstrainedIterate, first_order: ConstraintJacobian
    ) -> ConstrainedIterate:
        return dataclasses.replace(
            point,
            gradient=first_order.gradient,
            first_order=first_order,
            inherited=point.hessian_multipliers if point.known_curvature else point.inherited,
        )

    def _base(self, point: ConstrainedIterate) -> DifferencingPoint:
        return DifferencingPoint(point.x, point.value, self.box, point.size)

    def _descent(self, point: ConstrainedIterate) -> Solution:
        linearisation = point.linearisation
        guess = None if point.active is None else linearisation.active_set(*point.active)
        noise = linearisation.gradient_noise(point.known_multipliers)
        return steepest_descent(linearisation, noise, guess)
