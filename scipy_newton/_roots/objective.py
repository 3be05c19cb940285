"""Solve F(x) = 0: least squares in which only a zero counts as an answer."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature, Iterate
from scipy_newton._derivatives.columns import Columns
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._least_squares.derivatives import ResidualProblem
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.models import ResidualModels
from scipy_newton._least_squares.objective import plain_base
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian
from scipy_newton._levels import MINOR
from scipy_newton._linalg.matrices import is_operator, terms
from scipy_newton._roots.arguments import RootOptions
from scipy_newton._roots.large_models import KrylovModel

# Past this many equations with no pattern, Krylov steps cost less than a dense Jacobian.
_LARGEST_DENSE = 2000


class RootModels(ResidualModels):
    """For very many equations, the step solves Js = -F itself, by sparse LU or by LGMRES."""

    def __init__(self, calls: ResidualCalls, schemes: Schemes, options: RootOptions) -> None:
        super().__init__(calls, schemes)
        self._preconditioner, self._first_value = options.preconditioner, math.nan
        self._recycled: list[tuple[Array, Array | None]] = []
        self.jacobians.products_beyond = _LARGEST_DENSE
        if options.krylov:
            self.jacobians.forgo_patterns()

    def gradient(self, first_order: ResidualJacobian) -> Array:
        """Jᵀr; NaN for an operator, which may have no transpose."""
        if is_operator(first_order.jacobian):
            return np.full(first_order.jacobian.shape[1], np.nan)
        return super().gradient(first_order)

    def curvature(self, point: ResidualIterate) -> Curvature:
        """JᵀJ; for an operator, J itself."""
        jacobian = point.first_order.jacobian
        return Curvature(jacobian) if is_operator(jacobian) else super().curvature(point)

    def _large_model(self, point: ResidualIterate, noise: float, direct: bool) -> LargeModel:
        first_order, size = point.first_order, point.x.size
        if sparse.issparse(first_order.jacobian):
            return super()._large_model(point, noise, first_order.raw.size == size)
        self._first_value = point.value if math.isnan(self._first_value) else self._first_value
        base = dataclasses.replace(plain_base(self._calls, point), gradient=np.zeros(size))
        fall = max(math.sqrt(point.value / self._first_value), EPSILON)
        model = KrylovModel(base, noise, np.ones(size), None, self._solver)
        model.solve(first_order, fall, self._preconditioner, self._recycled)
        return model


class RootProblem(ResidualProblem):
    """½‖WF‖², where W weights each equation by the size of its terms at the start."""

    _only_zeros = True

    def differentiated(self, point: Iterate) -> Iterate:
        """The first iterate, with its Jacobian and its weighted value."""
        base = plain_base(self.calls, point := self._off_plateau(point))
        plain = self.jacobians.measure(base, None, False)
        first = self.iterate(base, point.extent, plain)
        return first if is_operator(plain.jacobian) else self._weighted(first, point.extent)

    def restarted(self, point: ResidualIterate, shrunk: Mask) -> ResidualIterate:
        """The same x as a new start, at which these unknowns have their present size."""
        self.jacobians.differences.noise = 0.0  # it was measured where the terms were far larger
        extent = np.where(shrunk, np.abs(point.x), point.extent)
        base = plain_base(self.calls, dataclasses.replace(point, extent=extent))
        first = self.iterate(base, extent, self.jacobians.measure(base, None, False))
        return self._weighted(first, extent)

    def _weighted(self, point: ResidualIterate, extent: Array) -> ResidualIterate:
        """Weight each equation by the size of its terms here."""
        calls, old = self.calls, point.first_order
        sizes = terms(old.columns.matrix, point.size) + np.abs(old.raw)
        weights = 1 / np.where(sizes > 0, sizes, sizes.max() or 1)
        calls.weighting = partial(_weighted, weights)
        self.trials.first_value = calls.value(point.x)
        base = dataclasses.replace(plain_base(calls, point), value=self.trials.first_value)
        return self.iterate(
            base, extent, self.jacobians.build(point.x, old.raw, old.columns, old.grade)
        )

    def _after_step(
        self, point: ResidualIterate, base: DifferencingPoint
    ) -> tuple[ResidualJacobian, SecondOrderTerm]:
        """Broyden's update after a good step, and otherwise forward differences."""
        old, jacobians = point.first_order, self.jacobians
        # Broyden's update follows a step that removed at least a tenth of the cost.
        if jacobians.updates and base.value < (1 - MINOR) * point.value:
            raw, step = self.calls.residuals_at(base.x), base.x - point.x
            # The least change, in scaled variables, that fits the step.
            matrix, dual = old.columns.matrix, step * point.model.scale**2
            matrix = matrix + np.outer(raw - old.raw - matrix @ step, dual / (dual @ step))
            columns = Columns(matrix, old.columns.errors, np.zeros(step.size))
            return jacobians.build(base.x, raw, columns, Grade.UPDATED), point.second
        return jacobians.measure(base, old.columns, False), point.second


def _weighted(weights: Array, residuals: Array) -> tuple[Array, Array]:
    return weights * residuals, weights
