"""The Gauss-Newton model ½‖Js + r‖², and the fuller one with the rest of the Hessian."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from scipy_newton._base import EPSILON, TINY, Array, Mask, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.scaling import lagging
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._least_squares.iterate import ResidualIterate
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian, ResidualJacobians
from scipy_newton._levels import NEAR_FLOOR, PRECISE, ROUNDING
from scipy_newton._linalg.conjugate import Descent
from scipy_newton._linalg.dense import all_of, cholesky, length
from scipy_newton._linalg.gram import Gram
from scipy_newton._linalg.matrices import gram, scaled
from scipy_newton._unconstrained.box_model import (
    BoxModel,
    FreeVariables,
    free_variables,
    scaled_box,
)

# To change a variable by its own size counts as at least this fraction of removing the residuals.
# Otherwise a decay rate runs off to where the model no longer depends on it.
_CAUTION = 0.5
# JᵀJ + S is safely positive definite if it is at least this fraction of JᵀJ in every direction.
_LEAST_CURVATURE = 0.05


class _GramSubspace(FreeVariables):
    """JᵀJ is small along a line of minima only if J is, so only the error of J leaves doubt."""

    def __init__(self, whole: Gram, mask: Mask, landing: Array, factor: Gram) -> None:
        self._whole, self.factor, self._all = whole, factor, factor is whole
        self.mask, self.landing = mask, landing

    @property
    def stiffest(self) -> float:
        """The largest entry of the whole scaled Hessian."""
        return float(self._whole.matrix.max())

    @cached
    def softness(self) -> float:  # type: ignore[override]
        """Just above the largest eigenvalue that is not well resolved."""
        factor = cast(Gram, self.factor)
        doubtful = factor.eigenvalues < (PRECISE * factor.uncertainties) ** 2
        return 2 * float(factor.eigenvalues[doubtful].max(initial=0.0))

    def damped_step(self, gradient: Array, damping: float) -> Array:
        """-(JᵀJ + damping)⁻¹·gradient in the subspace, leaving out the null directions."""
        inverse = cast(Gram, self.factor).inverse_root
        if inverse is None or damping or not self._all:
            return super().damped_step(gradient, damping)
        return np.asarray(-inverse.dot(gradient.dot(inverse)))


class GaussNewtonModel(BoxModel):
    """½‖root·s + offset‖², up to a constant. `errors` are those of `root`, as `Gram` takes them."""

    def __init__(
        self,
        base: DifferencingPoint,
        noise: float,
        scale: Array,
        factors: tuple[Array, Array],
        errors: Array,
    ) -> None:
        self._base, self.noise, self.scale = base, noise, scale
        self.objective_scale = base.objective_scale
        self._root, self._offset, self._errors = factors[0] / scale, factors[1], errors
        self.gradient_noise = 0.0  # the error of J, and not of the gradient, tells what is null
        self.gram = self._whole = Gram(self._root, errors, is_triangular=True)
        self.gradient, self.box = base.gradient / scale, scaled_box(base, scale)
        free, landing = self._active_set() if self.box.bounded else free_variables(self, 0.0)
        self.free = _GramSubspace(self._whole, free, landing, self.gram)

    @cached
    def hessian(self) -> Array:  # type: ignore[override]
        """That of the model, in the scaled variables."""
        return self._whole.matrix

    def _active_set(self) -> tuple[Mask, Array]:
        """The free variables, whose factor becomes `gram`, and the step onto the other bounds."""
        inner = (self.box.lower < 0) & (self.box.upper > 0)
        if inner.any() and not inner.all():
            self.gram = self._factorised(inner)
            change = self._root[:, inner] @ self.gram.least_squares(self._offset)
            # If columns are nearly parallel, the rounding of the inner variables decides the sign
            # of the others' gradient, unless their last step is allowed for.
            if change @ change < NEAR_FLOOR * self.noise:
                reduced = (self._offset + change) @ self._root
                self.gradient = np.where(inner, self.gradient, reduced)
        free, landing = free_variables(
            self, self.hessian.diagonal(), lambda: not self._whole.definite
        )
        if self.gram is self._whole or not np.array_equal(free, inner):
            self.gram = self._whole if free.all() else self._factorised(free)
        return free, landing

    def _factorised(self, free: Mask) -> Gram:
        return Gram(self._root[:, free], self._errors[..., free])

    def solve_free(self, fixed: Array, free: Mask, radius: float) -> Array:
        """The free variables' best step within the radius, once the others have taken theirs."""
        factor = self.gram if np.array_equal(free, self.free.mask) else self._factorised(free)
        return factor.least_squares(self._offset + self._root @ fixed, radius)

    @cached
    def _free_step(self) -> Array:
        offset = self._offset + self._root @ self.free.landing
        return self.free.expanded(self.gram.least_squares(offset))

    @cached
    def decrement(self) -> float:
        """½‖Js‖² for the Gauss-Newton step of the free variables."""
        return self.curvature_along(self._free_step) / 2

    def curvature_along(self, step: Array) -> float:
        """‖Js‖²."""
        change = self._root.dot(step)
        return float(change.dot(change))

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        change = self._root.dot(step)
        return -float(change.dot(self._offset)) - float(change.dot(change)) / 2


class DirectModel(LargeModel):
    """A large model whose step is found from J itself, since JᵀJ squares its condition.

    That serves a dense Jacobian of few rows by its thin SVD, and a sparse square one by LU. Where
    the step fails, or meets a bound, the normal equations serve.
    """

    def __init__(self, first_order: ResidualJacobian, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._root, self._offset = (
            scaled(first_order.jacobian, None, 1 / self.scale),
            first_order.residuals,
        )
        self._errors = first_order.columns.errors * (first_order.lengths / self.scale)

    @cached
    def descent(self) -> Descent:
        """The shortest step to the model's minimum."""
        root, offset = self._root, self._offset
        with suppress(RuntimeError):  # exactly singular
            dense = isinstance(root, np.ndarray)
            step = (
                Gram(root, self._errors).least_squares(offset)
                if dense
                else -splu(root.tocsc()).solve(offset)
            )
            left = offset + root @ step
            if (dense or length(left) < length(offset) / 2) and all_of(self.box.clip(step) == step):
                return Descent(step, root.T @ left, converged=True)
        return super().descent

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
        return np.asarray(first_order.jacobian.T.dot(first_order.residuals))

    def curvature(self, point: ResidualIterate) -> Curvature:
        """JᵀJ, plus S if that is in use. It is fresh if the Jacobian is as good as it can be."""
        first_order, second = point.first_order, point.second
        age = int(first_order.grade is not Grade.FINE)
        if not first_order.is_dense:
            return Curvature(gram(first_order.jacobian), age)
        root = first_order.factors[0]
        hessian = root.T @ root
        if second.used and second.matrix is not None:
            hessian = hessian + second.matrix
        return Curvature(hessian, age, decrement_error=self._decrement_error(point))

    def _decrement_error(self, point: ResidualIterate) -> float:
        """The decrement that the Jacobian's error alone would make."""
        first_order = point.first_order
        if self.jacobians.exact:
            return 0.0
        model = None if point.second.used else point.model
        factor = model.gram if isinstance(model, GaussNewtonModel) else first_order.gram
        error = point.value / first_order.raw.size * factor.relative_error
        # It is only an estimate, so a large one excuses nothing until steps have been tried.
        excuses = first_order.grade is Grade.FINE and not point.stalled
        return min(error, ROUNDING * point.value) if excuses else error

    def model(self, point: ResidualIterate) -> QuadraticModel:
        """The Gauss-Newton model, or the fuller one if that predicted the last step better."""
        first_order, noises = point.first_order, point.first_order.noise
        noise = length(first_order.residuals * noises) + float(noises.dot(noises)) / 2
        noise += EPSILON * point.value + TINY
        if first_order.is_dense:
            return self._dense_model(point, noise)
        rows, size = first_order.jacobian.shape
        wide = isinstance(first_order.jacobian, np.ndarray) and rows < size
        return self._large_model(point, noise, wide)

    def _dense_model(self, point: ResidualIterate, noise: float) -> QuadraticModel:
        first_order, box = point.first_order, self._calls.variables.box
        second = point.second.matrix if point.second.used else None
        lengths = sizes = first_order.lengths
        if second is not None:
            sizes = np.sqrt(lengths**2 + np.abs(second.diagonal()))
        scale = self._scale(point, sizes)
        base = DifferencingPoint(
            point.x, point.value, box, point.size, 0.0, point.gradient, scale=sizes
        )
        factors = first_order.factors if second is None else _joined_factors(first_order, second)
        if factors is None:
            return BoxModel(base, point.curvature.matrix, noise, scale)
        errors = first_order.columns.errors * (lengths / scale)
        return GaussNewtonModel(base, noise, scale, factors, errors)

    def _large_model(self, point: ResidualIterate, noise: float, direct: bool) -> LargeModel:
        """Forming JᵀJ costs the step some digits but the answer none, since Jᵀr keeps them all."""
        scale = self._scale(point, point.first_order.lengths)
        box, hessian = self._calls.variables.box, point.curvature.matrix
        base = DifferencingPoint(
            point.x, point.value, box, point.size, 0.0, point.gradient, scale=scale
        )
        kind = partial(DirectModel, point.first_order) if direct else LargeModel
        return kind(base, noise, scale, scaled(hessian, 1 / scale, 1 / scale), self._solver)

    def _scale(self, point: ResidualIterate, sizes: Array) -> Array:
        """Each column's length, raised where a faint column would let its variable run away."""
        units = self._calls.form.units
        if point.previous_scale is None and units is not None:
            units = self._calls.variables.restrict(units)
            sizes = np.maximum(sizes, np.minimum((sizes * units).max() / units, 1e6 * sizes))
        root = math.sqrt(2 * point.value)
        sizes = np.maximum(sizes, (point.extent > 0) * (_CAUTION * root) / point.size)
        scale = lagging(sizes, point.previous_scale)
        if np.count_nonzero(scale) == scale.size:
            return scale
        return np.where(scale > 0, scale, (root or 1.0) / np.maximum(point.size, 1.0))


def _joined_factors(first_order: ResidualJacobian, second: Array) -> tuple[Array, Array] | None:
    """Factors like R and Qᵀr for JᵀJ + S, if that is safely positive definite.

    JᵀJ + S = Rᵀ(I + R⁻ᵀSR⁻¹)R, and only the middle is formed, which keeps J's digits.
    """
    if not first_order.gram.definite:
        return None
    root, offset = first_order.factors
    inverse, identity = lapack.dtrtri(root)[0], np.eye(offset.size)
    middle = identity + inverse.T.dot(second).dot(inverse)
    factor = cholesky(middle)
    if factor is None or cholesky(middle - _LEAST_CURVATURE * identity) is None:
        return None
    return factor @ root, lapack.dtrtrs(factor, offset, trans=1)[0]
