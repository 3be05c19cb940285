"""The Gauss-Newton model ½‖Js + r‖², and the fuller one with the rest of the Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Mask, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.quadratic_model import FreeSubspace, QuadraticModel
from scipy_newton._core.scaling import lagging
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian, ResidualJacobians
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.gram import Gram
from scipy_newton._linalg.matrices import column_lengths, gram, scaled
from scipy_newton._unconstrained.box_model import BoxModel, FreeVariables

# To change a variable by its own size counts as at least this fraction of removing the residuals.
# Otherwise a decay rate runs off to where the model no longer depends on it.
_CAUTION = 0.5


class GaussNewtonModel(BoxModel):
    """`root` and `offset` are R and Qᵀr. `errors` are those of J's scaled columns."""

    def __init__(
        self,
        base: DifferencingPoint,
        hessian: Array,
        noise: float,
        scale: Array,
        factors: tuple[Array, Array],
        errors: Array,
    ) -> None:
        self._root, self._offset, self._errors = factors[0] / scale, factors[1], errors
        super().__init__(base, hessian, noise, scale)

    def _subspace(self, free: Mask, landing: Array) -> FreeSubspace:
        self._gram = self._factorised(free)
        subspace = FreeVariables(self.hessian, free, landing, self._gram)
        # JᵀJ is small along a line of minima only if J itself is, so small eigenvalues are real.
        subspace.softness = 1e-16
        return subspace

    def _factorised(self, free: Mask) -> Gram:
        return Gram(self._root[:, free], self._errors[free])

    def solve_free(self, fixed: Array, free: Mask, radius: float) -> Array:
        """The free variables' best step within the radius, once the others have taken theirs."""
        gram = self._gram if np.array_equal(free, self.free.mask) else self._factorised(free)
        return gram.least_squares(self._offset + self._root @ fixed, radius)

    @cached
    def _free_step(self) -> Array:
        free = self.free
        return free.expanded(self.solve_free(free.landing, free.mask, np.inf))

    @cached
    def decrement(self) -> float:
        """½‖Js‖² for the Gauss-Newton step of the free variables."""
        return self.curvature_along(self._free_step) / 2

    def curvature_along(self, step: Array) -> float:
        """‖Js‖²."""
        change = self._root @ step
        return float(change @ change)

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        change = self._root @ step
        return -float(change @ (self._offset + change / 2))


class ResidualModels:
    """The Hessian and the model at each iterate."""

    def __init__(self, calls: ResidualCalls, schemes: Schemes) -> None:
        self._calls, self._solver = calls, QuadraticSolver()
        self.jacobians = ResidualJacobians(calls, schemes)

    def gradient(self, first_order: ResidualJacobian) -> Array:
        """Jᵀr."""
        gradient: Array = first_order.jacobian.T @ first_order.residuals
        return gradient

    def curvature(self, point: ResidualIterate) -> Curvature:
        """JᵀJ, plus S if that is in use. It is fresh if the Jacobian is as good as it can be."""
        first_order, second = point.first_order, point.second
        age = int(first_order.grade is not Grade.FINE)
        if not isinstance(first_order.jacobian, np.ndarray):
            return Curvature(gram(first_order.jacobian), age)
        root = first_order.factors[0]
        hessian = root.T @ root
        if second.used and second.matrix is not None:
            hessian = hessian + second.matrix
        return Curvature(hessian, age, point.prior)

    def model(self, point: ResidualIterate) -> QuadraticModel:
        """The Gauss-Newton model, or the fuller one if that predicted the last step better."""
        first_order = point.first_order
        noise = (
            length(first_order.residuals * first_order.noise) + length(first_order.noise) ** 2 / 2
        )
        noise += EPSILON * point.value + TINY
        if isinstance(first_order.jacobian, np.ndarray):
            return self._dense_model(point, noise)
        return self._large_model(point, noise)

    def _dense_model(self, point: ResidualIterate, noise: float) -> QuadraticModel:
        first_order, curvature = point.first_order, point.curvature
        second = point.second.matrix if point.second.used else None
        sizes, hessian = column_lengths(first_order.factors[0]), curvature.matrix
        if second is not None:
            sizes = np.sqrt(sizes**2 + np.abs(second.diagonal()))
        box, scale = self._calls.variables.box, self._scale(point, sizes)
        base = DifferencingPoint(
            point.x, point.value, box, point.size, 0.0, point.gradient, hessian
        )
        errors = first_order.columns.errors * sizes / scale
        model = (
            GaussNewtonModel(base, hessian, noise, scale, first_order.factors, errors)
            if second is None
            else BoxModel(base, hessian, noise, scale)
        )
        if not self.jacobians.exact and model.free.mask.any():
            factor = model.free.factor
            variances = factor.eigenvectors**2 @ (~factor.null / abs(factor.eigenvalues))
            spread = point.value / first_order.raw.size
            curvature.decrement_error = spread * float(errors[model.free.mask] ** 2 @ variances)
        return model

    def _large_model(
        self, point: ResidualIterate, noise: float, kind: Callable[..., LargeModel] = LargeModel
    ) -> LargeModel:
        """Forming JᵀJ costs the step some digits but the answer none, since Jᵀr keeps them all."""
        scale = self._scale(point, column_lengths(point.first_order.jacobian))
        box, hessian = self._calls.variables.box, point.curvature.matrix
        base = DifferencingPoint(
            point.x, point.value, box, point.size, 0.0, point.gradient, scale=scale
        )
        return kind(base, noise, scale, scaled(hessian, 1 / scale, 1 / scale), self._solver)

    def _scale(self, point: ResidualIterate, sizes: Array) -> Array:
        """Each column's length, raised where a faint column would let its variable run away."""
        units = self._calls.form.units
        if point.previous_scale is None and units is not None:
            units = self._calls.variables.restrict(units)
            sizes = np.maximum(sizes, np.minimum((sizes * units).max() / units, 1e6 * sizes))
        root = math.sqrt(2 * point.value)
        sizes = np.maximum(sizes, _CAUTION * root / point.size * (point.extent > 0))
        scale = lagging(sizes, point.previous_scale)
        return np.where(scale > 0, scale, (root or 1.0) / np.maximum(point.size, 1.0))
