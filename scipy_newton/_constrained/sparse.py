"""A constrained problem whose Jacobian and Hessian are sparse."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._constrained.constraint_jacobian import ConstraintJacobian
from scipy_newton._constrained.lagrangian import ConstrainedProblem, with_objective
from scipy_newton._constrained.sparse_curvature import PartCurvature
from scipy_newton._constrained.sparse_model import SparseActiveSetModel, holding
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._constrained.units import SparseUnits
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import Curvature, DifferencingPoint
from scipy_newton._core.problem import Iterate
from scipy_newton._derivatives.sources import Schemes, misfit_remark
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix

# A scaled multiplier above this comes from rows that are all but dependent.
_LARGEST_MULTIPLIER = 1e4


class SparseConstrainedProblem(ConstrainedProblem):
    """Every first derivative is given, and every Hessian is fresh."""

    def __init__(
        self, calls: Calls, schemes: Schemes, stack: Stack, feasibility_tol: float | None
    ) -> None:
        super().__init__(calls, stack, feasibility_tol)
        self.units = SparseUnits(self.box, stack.kept.size + 1)
        self._curvatures = [
            (PartCurvature(part, schemes.pattern), at) for part, at in stack.curved.members
        ]

    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The next point. No multipliers come cheaper than the last ones."""
        return self.move(point, x, value)

    def hessian(self, point: Iterate) -> Matrix:
        """The Hessian of the Lagrangian."""
        if point.curvature is None:
            matrix = self.weighted_hessian(point, with_objective(self.best_multipliers(point)))
            self.units.observe_curvature(matrix)
            point.curvature = Curvature(matrix)
        return point.curvature.matrix

    def weighted_hessian(self, point: Iterate, weights: Array) -> Matrix:
        """The Hessian of a weighted sum of f and the constraints."""
        total = sparse.csr_matrix((point.x.size,) * 2)
        base = DifferencingPoint(
            point.x, point.value, self.box, np.maximum(self.units.variables, abs(point.x))
        )
        for curvature, at in self._curvatures:
            if weights[at].any():
                total = total + curvature.at(base, weights[at])
            if curvature.misfit is not None:
                self.calls.remarks["hess_sparsity"] = misfit_remark(
                    self.variables, curvature.misfit
                )
        return total

    def stale(self, point: Iterate) -> bool:
        """Never."""
        return False

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """There is nothing to improve."""
        return False

    def model(self, point: Iterate) -> SparseActiveSetModel:
        """The model over the constraints that hold the point."""
        if not isinstance(point.model, SparseActiveSetModel):
            expansion, multipliers = self.expansion(point), self.best_multipliers(point)
            hessian, aims = self.hessian(point), self.feasibility(point).aims
            rooms = _room(aims, expansion.values[1:]), _room(self.box, point.x)
            noise = self.noise_in(point, multipliers)
            point.model = SparseActiveSetModel(
                expansion, hessian, multipliers, rooms, self.units, noise
            )
            point.model.resolution += 2 * float(
                np.abs(multipliers) @ self.feasibility(point).margins
            )
        return point.model

    def projected_gradient(self, point: Iterate) -> Array:
        """An interior point is held by a bound without being on it."""
        gradient, units = self.lagrangian_gradient(point), self.units
        pulls = -gradient * units.variables**2 / units.rows[0]
        return np.where(holding(pulls, _room(self.box, point.x)) != 0, 0.0, gradient)

    def curvature_check(self, point: Iterate) -> str:
        """The inertia of a factorisation proves a minimum; failing that, directions sample it."""
        return "hessian" if self.model(point).active_set.convex else "lanczos"

    @property
    def differenced_gradients(self) -> int:
        """None are."""
        return 0

    @property
    def description(self) -> str:
        """The objective's derivatives."""
        return f"{super().description}, sparse"

    def _unexpanded(self, values: Array) -> ConstraintJacobian:
        shape = values.size, self.variables.count
        unknown = sparse.csr_matrix(np.full((1, shape[1]), np.nan))
        unknown.resize(shape)
        return ConstraintJacobian(values, unknown, None)

    def _first_order(
        self, base: DifferencingPoint, values: Array, old: ConstraintJacobian | None
    ) -> ConstraintJacobian:
        return ConstraintJacobian(values, self._jacobian_of(self.stack.exact, base.x), None)

    def _jacobian_of(self, group: Group, x: Array) -> Matrix:
        return sparse.vstack([part.sparse_jacobian(x) for part, _ in group.members], format="csr")

    def _observe(self, point: Iterate, offsets: Array) -> None:
        self.units.observe(point.extent, self.expansion(point).jacobian, offsets)

    def _credible(self, point: Iterate, multipliers: Array) -> Array:
        rows = self.units.rows
        return np.asarray(np.minimum(np.abs(multipliers), _LARGEST_MULTIPLIER * rows[0] / rows[1:]))

    def _remeasure(self, point: Iterate) -> None:
        point.model = None


def _room(box: Box, values: Array) -> Box:
    return Box(box.lower - values, box.upper - values)
