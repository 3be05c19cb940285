"""The Jacobian and the Hessian of a constrained problem, as sparse matrices."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.iterate import ConstrainedIterate, with_objective
from scipy_newton._constrained.objective import ConstrainedProblem
from scipy_newton._constrained.sparse_curvature import PartCurvature
from scipy_newton._constrained.sparse_model import SparseActiveSetModel, room_in
from scipy_newton._constrained.stack import Stack
from scipy_newton._constrained.units import SparseUnits
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._large.result_fields import hessian_fields, large_fields
from scipy_newton._linalg.kkt import KktAssembly
from scipy_newton._linalg.matrices import SMALL, with_entries


class SparseConstrainedProblem(ConstrainedProblem):
    """Every first derivative is given. `assembly` serves all the KKT matrices of the run."""

    differenced_gradients = 0

    def __init__(
        self, calls: Calls, schemes: Schemes, stack: Stack, tolerance: float | None
    ) -> None:
        super().__init__(
            calls, stack, SparseUnits(calls.variables.box, stack.kept.size + 1), tolerance
        )
        self.assembly = KktAssembly()
        self._full_row = sparse.csr_matrix(np.ones((1, calls.variables.count)))
        self._curvatures = [
            (PartCurvature(calls, part, schemes.pattern), at) for part, at in stack.curved.members
        ]

    @property
    def description(self) -> str:
        """The objective's derivatives."""
        return f"{super().description}, sparse"

    def _unknown(self, values: Array) -> ConstraintJacobian:
        """The values, with NaN for the gradient."""
        shape = values.size, self.variables.count
        unknown = sparse.csr_matrix(np.full((1, shape[1]), np.nan))
        unknown.resize(shape)
        return ConstraintJacobian(values, unknown, None)

    def first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        """The values with their Jacobian."""
        gradient = self.stack.members[0][0].jacobian_at(base.x).reshape(-1)
        blocks = [part.sparse_jacobian(base.x) for part, _ in self.stack.constraints.members]
        whole = sparse.vstack([with_entries(self._full_row, gradient), *blocks], format="csr")
        return ConstraintJacobian(values, sparse.csr_matrix(whole), None)

    def prepared(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate with the Hessian of the Lagrangian."""
        if point.curvature is not UNKNOWN:
            return point
        weights = with_objective(point.inherited)
        base = DifferencingPoint(
            point.x, point.value, self.box, np.maximum(self.units.variables, abs(point.x))
        )
        first, *rest = (
            part.at(base, weights[at]) for part, at in self._curvatures if weights[at].any()
        )
        curvature = Curvature(sum(rest, first))
        self.units.observe_curvature(curvature.matrix.diagonal())
        return dataclasses.replace(point, curvature=curvature)

    def model(self, point: ConstrainedIterate) -> SparseActiveSetModel:
        """The model over the active constraints."""
        first_order, feasibility, multipliers = (
            point.first_order,
            point.feasibility,
            point.inherited,
        )
        rooms = room_in(feasibility.aims, first_order.values[1:]), room_in(self.box, point.x)
        noise = self.precision.in_lagrangian(point, multipliers)
        model = SparseActiveSetModel(
            first_order,
            point.curvature.matrix,
            multipliers,
            rooms,
            self.units,
            noise,
            self.assembly,
        )
        model.resolution += 2 * float(np.abs(multipliers) @ feasibility.margins)
        return model

    def fields(self, point: ConstrainedIterate) -> dict[str, Any]:
        """The inertia of a factorisation proves a minimum; failing that, directions sample it."""
        variables, hessian = self.variables, point.curvature.matrix
        if variables.total <= SMALL or point.curvature is UNKNOWN:
            return super().fields(point)
        if not point.has_model:
            return {**hessian_fields(variables, point, hessian), "curvature_check": "none"}
        model = cast(SparseActiveSetModel, point.model)
        active = model.active_set.rows != 0
        rows = point.first_order.slopes[active] if active.any() else None
        fields = large_fields(variables, point, hessian, ~model.free.mask, rows)
        return {**fields, "curvature_check": "hessian" if model.active_set.convex else "lanczos"}
