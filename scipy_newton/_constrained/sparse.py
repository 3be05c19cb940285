"""The Jacobian and the Hessian of a constrained problem, as sparse matrices."""

from __future__ import annotations

import dataclasses
from typing import Any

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
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.problem import Move
from scipy_newton._large.result_fields import hessian_fields, large_fields
from scipy_newton._linalg.kkt import KktAssembly
from scipy_newton._linalg.matrices import stacked_rows, with_entries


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
        self._kept: tuple[Array, Curvature] | None = None  # an x, and the Hessian that it keeps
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
        (objective, _), *constraints = self.stack.members
        gradient = objective.jacobian_at(base.x).reshape(-1)
        blocks = [part.sparse_jacobian(base.x) for part, _ in constraints]
        slopes = blocks[0] if len(blocks) == 1 else stacked_rows(blocks, base.x.size)
        whole = stacked_rows([with_entries(self._full_row, gradient), slopes], base.x.size)
        first_order = ConstraintJacobian(values, whole, None)
        first_order.gradient, first_order.slopes = gradient, slopes
        return first_order

    def _adopt(self, point: ConstrainedIterate, old: ConstrainedIterate | None, kind: Move) -> None:
        """Let the units learn from a new iterate, which keeps the Hessian over a tiny step."""
        known = old.known_curvature if old and kind is Move.NEGLIGIBLE else None
        self._kept = (point.x, known) if known and not known.age else None
        first_order = point.first_order
        self.units.observe(
            point.extent, first_order.jacobian, self.stack.distances(first_order.values)
        )

    def curvature(self, point: ConstrainedIterate) -> Curvature:
        """The Hessian of the Lagrangian."""
        if self._kept is not None and self._kept[0] is point.x:
            return self._kept[1]
        weights = with_objective(point.hessian_multipliers)
        curvature = self._weighted(point, weights, fresh=point.refinements > 0)
        self.units.observe_curvature(curvature.matrix.diagonal())
        return curvature

    def _weighted(self, point: ConstrainedIterate, weights: Array, fresh: bool) -> Curvature:
        total, stale = None, False
        sizes = np.maximum(self.units.variables, abs(point.x))
        base = DifferencingPoint(point.x, point.value, self.box, sizes)
        for curvature, at in self._curvatures:
            if weights[at].any():
                term, measured = curvature.at(base, weights[at], fresh)
                total, stale = term if total is None else total + term, stale or not measured
        total = sparse.csr_matrix((point.x.size,) * 2) if total is None else total
        return Curvature(total, int(stale))

    def stale(self, point: ConstrainedIterate) -> bool:
        """Whether any part of the Hessian was measured at an earlier point."""
        return point.known_curvature is not None and not point.fresh

    def _refreshed(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """The iterate with a Hessian measured here, if it had an older one."""
        return dataclasses.replace(point, refinements=1) if self.stale(point) else None

    def remeasured(self, point: ConstrainedIterate) -> ConstrainedIterate:
        """The iterate, with its model yet to be built on the new noise."""
        return dataclasses.replace(point)

    def model(self, point: ConstrainedIterate) -> SparseActiveSetModel:
        """The model over the active constraints."""
        first_order, feasibility, hessian = (
            point.first_order,
            point.feasibility,
            point.curvature.matrix,
        )
        multipliers = point.hessian_multipliers
        rooms = room_in(feasibility.aims, first_order.values[1:]), room_in(self.box, point.x)
        noise = self.precision.in_lagrangian(point, multipliers)
        model = SparseActiveSetModel(
            first_order, hessian, multipliers, rooms, self.units, noise, self.assembly
        )
        model.resolution += 2 * float(np.abs(multipliers) @ feasibility.margins)
        return model

    def fields(self, point: ConstrainedIterate) -> dict[str, Any]:
        """The inertia of a factorisation proves a minimum; failing that, directions sample it."""
        variables, model, known = self.variables, point.known_model, point.known_curvature
        hessian = known and known.matrix
        if not isinstance(model, SparseActiveSetModel):
            return {**hessian_fields(variables, point, hessian), "curvature_check": "none"}
        active = model.active_set.rows != 0
        rows = point.first_order.slopes[active] if active.any() else None
        fields = large_fields(variables, point, hessian, ~model.free.mask, rows)
        return {**fields, "curvature_check": "hessian" if model.active_set.convex else "lanczos"}
