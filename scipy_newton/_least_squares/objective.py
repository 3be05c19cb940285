"""Minimise half the squared length of a vector of residuals, in a box."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from scipy_newton._base import EPSILON, TINY, Array
from scipy_newton._core.differencing_point import Curvature, DifferencingPoint
from scipy_newton._core.problem import NOISE_SURPRISE, Iterate, NotFinite, UserDerivatives
from scipy_newton._core.quadratic_model import BoundedModel, QuadraticModel, lagging
from scipy_newton._derivatives.noise import generic_weights, measure_noise
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._least_squares import second_order
from scipy_newton._least_squares.gauss_newton_model import GaussNewtonModel
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian, ResidualJacobians
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.gram import triangular
from scipy_newton._linalg.matrices import (
    column_lengths,
    gram,
    is_finite,
    scaled,
    symmetric_operator,
)
from scipy_newton._unconstrained.objective import BoundedProblem

# Within this many times the error that forward differences leave, central ones take over.
_NEAR_ERROR = 1e4
# To change a variable by its own size counts as at least this fraction of removing the residuals.
# Otherwise a decay rate runs off to where the model no longer depends on it.
_CAUTION = 0.5
# The residuals are zero within this many times their noise, or if a step of this fraction of x
# would remove them.
_ZERO, _ZERO_STEP = 4.0, 1e-10
# Steps for differencing a given Jacobian and a differenced one, as fractions of x.
_PRODUCT_STEPS = {True: 1e-7, False: 1e-4}


class ResidualProblem(BoundedProblem):
    """Its model is Gauss-Newton's, with an estimate of the rest of the Hessian where that helps."""

    calls: ResidualCalls

    def __init__(self, calls: ResidualCalls, schemes: Schemes, second_order: bool) -> None:
        super().__init__(calls, schemes)
        self.tangents, self._second_order = ResidualJacobians(calls, schemes), second_order
        self._solver = QuadraticSolver()
        self._last_stride = math.inf  # the last step's largest fraction of a variable

    def tangent(self, point: Iterate) -> ResidualJacobian:
        """The residuals and their Jacobian at the point."""
        assert point.tangent is not None
        return point.tangent

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its Jacobian."""
        if point.x.size:
            self._adopt(point, self.tangents.measure(self._plain_base(point), None, False))
        else:
            point.gradient = np.zeros(0)

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, with a Jacobian as good as the decrease still to come calls for."""
        old, model, step = self.tangent(point), self.model(point), x - point.x
        new = Iterate(x, value, np.maximum(point.extent, np.abs(x)), previous_scale=model.scale)
        try:
            if keep or (
                old.grade is Grade.FINE and (np.abs(step) <= old.columns.steps / 100).all()
            ):
                self._adopt(new, self.tangents.carried(old, x))
            elif self._worth_updating(point, model, value, step):
                self._adopt(new, self.tangents.updated(old, x, step, model.scale))
            else:
                fine = self._nearly_there(point, model, point.value - value)
                self._adopt(new, self.tangents.measure(self._plain_base(new), old, fine))
        except NotFinite:
            self.failed_trials += 1
            return None
        self._carry_second_order(point, new)
        self.failed_trials, self._last_stride = 0, float(np.abs(step / new.size).max())
        return new

    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The next point after a step that the model did not foresee, so with a new Jacobian."""
        new = Iterate(x, value, np.maximum(point.extent, np.abs(x)))
        try:
            self._adopt(new, self.tangents.measure(self._plain_base(new), None, False))
        except NotFinite:
            self.failed_trials += 1
            return None
        self._last_stride = math.inf
        return new

    def model(self, point: Iterate) -> QuadraticModel:
        """The Gauss-Newton model, or the fuller one if that predicted the last step better."""
        if point.model is None:
            point.model = self._built_model(point, self.tangent(point))
        return point.model

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Improve the Jacobian by a grade, or else measure the rest of the Hessian. True if so."""
        tangent = self.tangent(point)
        if tangent.grade is not Grade.FINE:
            self._remeasure(point, tangent.grade is Grade.FORWARD)
            if self.tangent(point).columns.shortened and not np.any(
                self.tangents.differences.noise
            ):
                self.measure_noise(point)
            return True
        return tangent.check == "none" and self._measure_second_order(point)

    def measure_noise(self, point: Iterate) -> bool:
        """Measure the noise in each residual, if that has not been done. True if it surprised."""
        if self.noise.measured_at(point.x):
            return False
        old, base = self.tangent(point), self._plain_base(point)
        span = 1e-6 * np.maximum(np.abs(point.x), 1e-2 * point.size) * generic_weights(point.x.size)
        heights = np.full(
            old.raw.size, np.abs(self.calls.residuals(self.variables.start[None])).max()
        )
        levels = measure_noise(self.calls.residuals, base, span, heights)
        self.noise.record(0.0, base)
        self.tangents.differences.record_noise(np.broadcast_to(levels, old.raw.shape))
        new = self.tangents.build(point.x, old.raw, old.columns, old.grade)
        before, old.noise, point.model = length(old.noise), new.noise, None
        if 1 / NOISE_SURPRISE < length(new.noise) / before < NOISE_SURPRISE:
            return False
        if not self.tangents.exact:
            self._remeasure(point, old.grade is Grade.FINE)
        return True

    def at_zero(self, point: Iterate) -> str | None:
        """In words, why the residuals are as good as zero, if they are."""
        tangent = self.tangent(point)
        size = f"the largest residual ({np.abs(tangent.raw).max():.1e})"
        if (np.abs(tangent.residuals) <= _ZERO * tangent.noise).all():
            return f"{size} is down to the noise"
        if point.value > 1e-6 * self.first_value:
            return None
        model = self.model(point)
        limits = _ZERO_STEP * (np.abs(point.x) + 1e-2 * np.minimum(point.size, 1)) * model.scale
        if model.decrement > point.value / 2 and (np.abs(model.newton_step) <= limits).all():
            return f"a step of {_ZERO_STEP:g} of x would remove {size}"
        return None

    def _measure_second_order(self, point: Iterate) -> bool:
        """What Gauss-Newton leaves out could hide a saddle. True if it changed the model."""
        tangent, model = self.tangent(point), self.model(point)
        product = partial(self._second_product, point)
        if isinstance(model, LargeModel):
            omitted = scaled(symmetric_operator(point.x.size, product), *[1 / model.scale] * 2)
            model.replace_hessian(aslinearoperator(model.hessian) + omitted)
            tangent.check = "lanczos"
            return False
        assert isinstance(model, BoundedModel)
        start = tangent.second if tangent.use_second else None
        start = np.zeros((point.x.size,) * 2) if start is None else start
        second, whole = second_order.measured(start, model, product)
        tangent.second, tangent.check = second, "hessian" if whole else "lanczos"
        if tangent.use_second or second_order.matters(second, model):
            tangent.use_second, point.model = True, None
        return point.model is None

    def curvature_check(self, point: Iterate) -> str:
        """How the curvature at a minimum was confirmed."""
        return "none" if point.tangent is None else self.tangent(point).check

    def trial_gradient(self, point: Iterate, x: Array, value: float) -> Array:
        """Jᵀr at a trial point, with the Jacobian of `point`."""
        gradient: Array = self.tangent(point).jacobian.T @ self.calls.weighted_residuals(x[None])[0]
        return gradient

    def claim(self, point: Iterate) -> UserDerivatives | None:
        """The Jacobian, unless it comes from differences."""
        if not self.tangents.exact:
            return None
        tangent = self.tangent(point)
        return UserDerivatives(
            self.calls.residuals,
            lambda x: self.tangents.measure(self._plain_base(point, x), None, True).columns.matrix,
            tangent.raw,
            tangent.columns.matrix,
            tangent.noise,
            None,
            np.ones(tangent.raw.size),
            1 / self.model(point).scale * math.sqrt(2 * point.value),
            lambda row: f"jac[{row}]",
        )

    def abandon_claim(self, point: Iterate) -> bool:
        """Go on with differences of the residuals."""
        self.tangents.abandon()
        self._remeasure(point, True)
        return True

    @property
    def exact_gradient(self) -> bool:
        """Whether the Jacobian is right to rounding."""
        return self.tangents.exact

    @property
    def differenced_gradients(self) -> int:
        """How many Jacobians have been found by differences."""
        return self.tangents.differenced

    @property
    def differenced_curvature(self) -> bool:
        """The curvature is the Jacobian's, and not from second differences."""
        return False

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return "jac" if self.tangents.given else "differenced Jacobian"

    def _plain_base(self, point: Iterate, x: Array | None = None) -> DifferencingPoint:
        return DifferencingPoint(point.x if x is None else x, point.value, self.box, point.size)

    def _adopt(self, point: Iterate, tangent: ResidualJacobian) -> None:
        if not is_finite(tangent.jacobian):
            index = int(np.argmin(np.isfinite(column_lengths(tangent.jacobian))))
            raise NotFinite(f"The Jacobian is not finite for {self.variables.name(index)}")
        point.tangent, point.model = tangent, None
        point.gradient = tangent.jacobian.T @ tangent.residuals

    def _remeasure(self, point: Iterate, fine: bool) -> None:
        old = self.tangent(point)
        new = self.tangents.measure(self._plain_base(point), old, fine)
        new.second, new.use_second = old.second, old.use_second
        self._adopt(point, new)

    def _worth_updating(
        self, point: Iterate, model: QuadraticModel, value: float, step: Array
    ) -> bool:
        return False  # far from the answer, updates lead fits into worse minima

    def _nearly_there(self, point: Iterate, model: QuadraticModel, fall: float) -> bool:
        assert point.curvature is not None
        if self.tangent(point).grade is Grade.FINE:
            return fall < 1e-6 * point.value
        return fall < _NEAR_ERROR * (model.noise + point.curvature.decrement_error)

    def _carry_second_order(self, point: Iterate, new: Iterate) -> None:
        """Hand S on to the new point, with what the step showed if both Jacobians were measured."""
        before, after, step = self.tangent(point), self.tangent(new), new.x - point.x
        assert point.curvature is not None
        if not isinstance(after.jacobian, np.ndarray):
            return
        after.second, after.use_second = before.second, before.use_second and self._second_order
        new.prior = point.curvature.matrix
        if after.columns is before.columns:
            new.prior, after.check, after.use_second = point.prior, before.check, before.use_second
        elif Grade.UPDATED in (before.grade, after.grade):
            after.use_second = False
        elif self._second_order:
            second_order.learn(before, after, self.model(point), step, (point.value, new.value))

    def _second_product(self, point: Iterate, vector: Array) -> Array:
        """S·vector, from the Jacobian a short way along it."""
        tangent = self.tangent(point)
        if not vector.any():
            return vector
        sizes = np.maximum(np.abs(point.x), 1e-2 * point.size)
        multiple = _PRODUCT_STEPS[self.tangents.exact] * float(headroom(vector[None], sizes)[0])
        ahead, behind = (float(self.box.room(point.x, sign * vector)) for sign in (1, -1))
        multiple = (
            min(multiple, ahead) if ahead >= min(multiple, behind) else -min(multiple, behind)
        )
        if not multiple:
            return np.full(vector.size, np.nan)
        base = self._plain_base(point, self.box.clip(point.x + multiple * vector))
        change = self.tangents.measure(base, tangent, False).jacobian - tangent.jacobian
        product: Array = change.T @ tangent.residuals / multiple
        return product

    def _built_model(self, point: Iterate, tangent: ResidualJacobian) -> QuadraticModel:
        noise = length(tangent.residuals * tangent.noise) + length(tangent.noise) ** 2 / 2
        noise += EPSILON * point.value + TINY
        if not isinstance(tangent.jacobian, np.ndarray):
            return self._large_model(point, tangent, noise)
        root, offset = triangular(tangent.jacobian, tangent.residuals)
        sizes, hessian = column_lengths(root), root.T @ root
        if tangent.use_second and tangent.second is not None:
            sizes = np.sqrt(sizes**2 + np.abs(tangent.second.diagonal()))
            hessian = hessian + tangent.second
        point.curvature = Curvature(hessian, int(tangent.grade is not Grade.FINE))
        base, scale = self.differencing_point(point), self._scale(point, sizes)
        errors = tangent.columns.errors * sizes / scale
        if tangent.use_second and tangent.second is not None:
            model = BoundedModel(base, noise, scale)
        else:
            model = GaussNewtonModel(base, noise, scale, root, offset, errors)
        if not self.tangents.exact and model.free.any():
            variances = model.factor.eigenvectors**2 @ (
                ~model.factor.null / abs(model.factor.eigenvalues)
            )
            spread = point.value / tangent.raw.size
            point.curvature.decrement_error = spread * float(errors[model.free] ** 2 @ variances)
        return model

    def _large_model(self, point: Iterate, tangent: ResidualJacobian, noise: float) -> LargeModel:
        return self._normal_equations(point, tangent, noise, LargeModel)

    def _normal_equations(
        self,
        point: Iterate,
        tangent: ResidualJacobian,
        noise: float,
        kind: Callable[..., LargeModel],
    ) -> LargeModel:
        """Forming JᵀJ costs the step some digits but the answer none, since Jᵀr keeps them all."""
        scale = self._scale(point, column_lengths(tangent.jacobian))
        hessian = gram(tangent.jacobian)
        point.curvature = Curvature(hessian, int(tangent.grade is not Grade.FINE))
        base = dataclasses.replace(self._plain_base(point), gradient=point.gradient, scale=scale)
        return kind(base, noise, scale, scaled(hessian, 1 / scale, 1 / scale), self._solver)

    def differencing_point(self, point: Iterate) -> DifferencingPoint:
        """The point as differencing sees it, without a Hessian that is too large to hold."""
        base = super().differencing_point(point)
        base.hessian = base.hessian if isinstance(base.hessian, np.ndarray) else None
        return base

    def _scale(self, point: Iterate, sizes: Array) -> Array:
        """Each column's length, raised where a faint column would let its variable fly off."""
        units = self.calls.form.units
        if point.previous_scale is None and units is not None:
            units = self.variables.restrict(units)
            sizes = np.maximum(sizes, np.minimum((sizes * units).max() / units, 1e6 * sizes))
        root = math.sqrt(2 * point.value)
        sizes = np.maximum(sizes, _CAUTION * root / point.size * (point.extent > 0))
        scale = lagging(sizes, point.previous_scale)
        return np.where(scale > 0, scale, (root or 1.0) / np.maximum(point.size, 1.0))
