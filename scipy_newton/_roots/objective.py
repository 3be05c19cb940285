"""Solve F(x) = 0: least squares in which only a zero counts as an answer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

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
from scipy_newton._least_squares.termination import ZERO_STEP
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import is_operator, terms
from scipy_newton._roots.arguments import RootOptions
from scipy_newton._roots.large_models import KrylovModel, SquareModel

# Past this many equations with no pattern, Krylov steps cost less than a dense Jacobian.
_LARGEST_DENSE = 2000
# Broyden's update follows a step that removed at least this fraction of the cost.
_WORTH_UPDATING = 0.1
# Convergence is fast while each step leaves less than this fraction of the cost.
FAST = 0.03
# One iteration adds at most this many such steps.
_MOST_CONTINUED = 8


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

    def _large_model(
        self, point: ResidualIterate, noise: float, kind: Callable[..., LargeModel] = LargeModel
    ) -> LargeModel:
        first_order, size = point.first_order, point.x.size
        if sparse.issparse(first_order.jacobian):
            square = first_order.raw.size == size
            return super()._large_model(
                point, noise, partial(SquareModel, first_order) if square else kind
            )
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
        self._weights = 1 / np.where(sizes > 0, sizes, sizes.max() or 1)
        calls.weighting = partial(_weighted, self._weights)
        self.trials.first_value = calls.value(point.x)
        base = dataclasses.replace(plain_base(calls, point), value=self.trials.first_value)
        return self.iterate(
            base, extent, self.jacobians.build(point.x, old.raw, old.columns, old.grade)
        )

    def continued(self, point: ResidualIterate, scale: Array) -> Iterate:
        """The iterate after more whole Broyden steps, for as long as they converge fast.

        They need no trust region, and so none of the work of a model.
        """
        calls, first_order, x, value = self.calls, point.first_order, point.x, point.value
        raw, matrix, step = first_order.raw, first_order.columns.matrix, point.last_step
        weights, limits = self._weights, ZERO_STEP * np.abs(x)
        for _ in range(_MOST_CONTINUED):
            ahead, failed = lapack.dgesv(matrix * weights[:, None], -raw * weights)[2:]
            if failed or not np.count_nonzero(np.abs(ahead) > limits):
                break
            if not length(ahead * scale) < length(step * scale) / 2:
                break
            lower = self.trials.value(further := x + ahead)
            if not lower < (1 - _WORTH_UPDATING) * value:
                break
            before, raw, fast = raw, calls.residuals_at(further), lower < FAST * value
            x, value, step, matrix = (
                further,
                lower,
                ahead,
                _broyden(matrix, ahead, raw - before, scale),
            )
            if not fast:
                break
        if x is point.x:
            return point
        extent = np.maximum(point.extent, np.abs(x))
        base = DifferencingPoint(x, value, calls.variables.box, point.size)
        updated = self._updated(first_order, x, matrix)
        return self.iterate(base, extent, updated, previous_scale=scale, last_step=step)

    def _updated(self, old: ResidualJacobian, x: Array, matrix: Array) -> ResidualJacobian:
        columns = Columns(matrix, old.columns.errors, np.zeros(x.size))
        return self.jacobians.build(x, self.calls.residuals_at(x), columns, Grade.UPDATED)

    def _after_step(
        self, point: ResidualIterate, base: DifferencingPoint
    ) -> tuple[ResidualJacobian, SecondOrderTerm]:
        """Broyden's update after a good step, and otherwise forward differences."""
        old, jacobians = point.first_order, self.jacobians
        if jacobians.updates and base.value < (1 - _WORTH_UPDATING) * point.value:
            raw, step = self.calls.residuals_at(base.x), base.x - point.x
            matrix = _broyden(old.columns.matrix, step, raw - old.raw, point.model.scale)
            return self._updated(old, base.x, matrix), point.second
        return jacobians.measure(base, old.columns, False), point.second


def _broyden(matrix: Array, step: Array, change: Array, scale: Array) -> Array:
    """Broyden's update: the least change, in scaled variables, that fits the step."""
    dual = step * scale * scale
    return np.asarray(matrix + (change - matrix.dot(step))[:, None] * (dual / dual.dot(step)))


def _weighted(weights: Array, residuals: Array) -> tuple[Array, Array]:
    return weights * residuals, weights
