"""Improves the Jacobian at an iterate, and measures the part of the Hessian that it leaves out."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import numpy as np

from scipy_newton._base import Array, Mask, cached
from scipy_newton._core.noise_estimate import NOISE_SURPRISE
from scipy_newton._core.problem import UserDerivatives
from scipy_newton._core.quadratic_model import moves_within
from scipy_newton._derivatives.singular_steps import EXPANSION_REACH
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._least_squares import second_order
from scipy_newton._least_squares.iterate import ResidualIterate, SecondOrderTerm
from scipy_newton._least_squares.noise import ResidualNoise, least_noisy, statistical_step
from scipy_newton._least_squares.objective import ResidualIterates, plain_base
from scipy_newton._least_squares.residual_jacobian import Grade
from scipy_newton._least_squares.second_order import NEGLIGIBLE_SHARE
from scipy_newton._linalg.dense import length
from scipy_newton._termination.evidence import reach

# Steps for differencing a given Jacobian and a differenced one, as fractions of x.
_PRODUCT_STEPS = {True: 1e-7, False: 1e-4}
# A Jacobian that misses the change over one standard error by this fraction may be rough.
ROUGH_MISS = 0.1


class ResidualProblem(ResidualIterates):
    """Minimise half the squared length of a vector of residuals, in a box."""

    differenced_curvature = False  # the curvature is the Jacobian's, not from second differences

    _only_zeros = False  # if only a zero is sought, forward differences are as good as it gets

    @cached
    def scatter(self) -> ResidualNoise:
        """What measures the noise in each residual."""
        return ResidualNoise(self.calls, self.noise)

    @property
    def exact_gradient(self) -> bool:
        """Whether the Jacobian is right to rounding."""
        return self.jacobians.exact

    @property
    def differenced_gradients(self) -> int:
        """How many Jacobians have been found by differences."""
        return self.jacobians.differenced

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        return "jac" if self.jacobians.given else "differenced Jacobian"

    def refreshed(self, point: ResidualIterate, suspect: bool = False) -> ResidualIterate | None:
        """With a Jacobian of the next grade, or else with the rest of the Hessian measured."""
        grade = point.first_order.grade
        if self._only_zeros and grade is not Grade.UPDATED:
            return None
        if grade is Grade.FINE:
            return self._with_second_order(point) if point.second.check == "none" else None
        point = self._remeasured(point, grade is Grade.FORWARD)
        if point.first_order.columns.shortened and not np.any(self.jacobians.differences.noise):
            return self.with_measured_noise(point) or point
        return point

    def with_measured_noise(self, point: ResidualIterate) -> ResidualIterate | None:
        """With a Jacobian that suits the residuals' noise, if it proves far from its estimate."""
        # A column of zeros may come of a scale that was shortened until rounding hid the steps.
        scales = self.jacobians.differences.measured_scales
        levels = self.scatter.fine(point, np.where(point.first_order.lengths == 0, np.inf, scales))
        if levels is not None and not self._only_zeros and length(levels) > least_noisy(point):
            coarse = self.scatter.rough(point)
            levels = levels if coarse is None else np.maximum(levels, coarse)
        return self._with_noise(point, levels)

    def with_measured_roughness(
        self, point: ResidualIterate, kinked: bool = False
    ) -> ResidualIterate | None:
        """With small jumps and kinks counted as noise, if a few standard errors span many."""
        return self._with_noise(point, self.scatter.rough(point, kinked))

    def without_solver_error(self, point: ResidualIterate, among: Mask) -> ResidualIterate | None:
        """With the effect of these variables counted as noise, if it is no more than that."""
        return self._with_noise(point, self.scatter.through(point, among))

    def _with_noise(self, point: ResidualIterate, levels: Array | None) -> ResidualIterate | None:
        if levels is None:
            return None
        old, jacobians = point.first_order, self.jacobians
        jacobians.differences.noise, noisy = levels, length(levels) > least_noisy(point)
        jacobians.rounding_cost = 0.0 if noisy else point.value
        columns = dataclasses.replace(old.columns, sensitivity=None, expansion=None)
        new = jacobians.build(point.x, old.raw, columns, old.grade)
        before = length(old.noise)
        if before / NOISE_SURPRISE <= length(new.noise) <= before * NOISE_SURPRISE:
            return None
        jacobians.noisy = noisy and not self._only_zeros
        jacobians.differences.measured_scales = np.inf  # the noise may have passed for curvature
        point = dataclasses.replace(point, first_order=new)
        point = point if jacobians.exact else self._remeasured(point, old.grade is Grade.FINE)
        self.noise.record(jacobians.noisy * point.model.noise, point.x, point.value)
        return point

    def differenced(self, point: ResidualIterate) -> ResidualIterate:
        """With differences of the residuals, from now on."""
        self.jacobians.abandon()
        return self._remeasured(point, True)

    def gradient_at(self, point: ResidualIterate, x: Array, value: float) -> Array:
        """Jᵀr at a trial point, with the iterate's Jacobian."""
        return np.asarray(point.first_order.jacobian.T @ self.calls.weighted_at(x))

    def given(self, point: ResidualIterate) -> UserDerivatives | None:
        """The Jacobian, unless it comes from differences."""
        if not self.jacobians.exact:
            return None
        calls, first_order = self.calls, point.first_order
        return UserDerivatives(
            calls.residuals,
            lambda x: (
                self.jacobians.measure(plain_base(calls, point, x), None, True).columns.matrix
            ),
            first_order.raw,
            first_order.columns.matrix,
            first_order.noise,
            np.ones(first_order.raw.size),
            1 / point.model.scale * math.sqrt(2 * point.value),
            lambda row: f"jac[{row}]",
        )

    def _remeasured(self, point: ResidualIterate, fine: bool) -> ResidualIterate:
        base = plain_base(self.calls, point)
        second = SecondOrderTerm(point.second.matrix, point.second.used)
        expand = fine and moves_within(point.model, EXPANSION_REACH * point.length_scales)
        return self.iterate(
            base,
            point.extent,
            self.jacobians.measure(base, point.first_order.columns, fine, expand),
            second=SecondOrderTerm() if self.jacobians.noisy else second,
            previous_scale=point.previous_scale,
            last_step=point.last_step,
        )

    def _with_second_order(self, point: ResidualIterate) -> ResidualIterate:
        """What Gauss-Newton leaves out could hide a saddle."""
        model, product = point.model, partial(self._second_product, point)
        if isinstance(model, LargeModel):
            # The check of the model on the cost shows any curvature that it lacks.
            return dataclasses.replace(point, second=SecondOrderTerm(check="lanczos"))
        miss, change = self._linear_miss(point)
        # |sᵀSs| ≤ 2‖r‖·miss, and a generic step holds about 1/n of every direction.
        if (
            2 * math.sqrt(2 * point.value) * miss * model.free.dimension
            < NEGLIGIBLE_SHARE * change**2
        ):
            second = second_order.complete(point.first_order, self.calls.form.loss, None)
            return dataclasses.replace(point, second=second)
        doubtful = miss > ROUGH_MISS * change and not self.jacobians.exact
        if doubtful and (better := self.with_measured_roughness(point)):
            return better
        old = point.second
        if old.used and not point.first_order.gram.definite and self.redundant:
            # A secant estimate's error would pass for curvature along a line of minima.
            return self._with_second_order(dataclasses.replace(point, second=SecondOrderTerm()))
        start = old.matrix if old.used and old.matrix is not None else np.zeros((point.x.size,) * 2)
        matrix, whole = second_order.measured(start, model, product)
        used = old.used or second_order.matters(matrix, model)
        second = SecondOrderTerm(matrix, used, "hessian" if whole else "lanczos")
        return dataclasses.replace(point, second=second)

    def _linear_miss(self, point: ResidualIterate) -> tuple[float, float]:
        """The Jacobian's miss over a step of one standard error, and the change it predicts."""
        first_order, box = point.first_order, self.box
        if not (point.model.free.dimension and first_order.gram.definite):
            return math.nan, math.nan
        step = statistical_step(point, 1.0, reach(point))
        ahead, behind = (float(box.room(point.x, sign * step)) for sign in (1, -1))
        x = point.x + step * (min(ahead, 1.0) if ahead >= behind else -min(behind, 1.0))
        with self.calls.context.probing():
            change = self.calls.residuals_at(x) - first_order.raw
        miss = length(change - first_order.columns.matrix @ (x - point.x))
        return miss, length(first_order.jacobian @ (x - point.x))

    def _second_product(self, point: ResidualIterate, vector: Array) -> Array:
        """S·vector, from the Jacobian a short way along it."""
        first_order, box = point.first_order, self.box
        if not vector.any():
            return vector
        sizes = np.maximum(np.abs(point.x), 1e-2 * point.size)
        multiple = _PRODUCT_STEPS[self.jacobians.exact] * float(headroom(vector[None], sizes)[0])
        ahead, behind = (float(box.room(point.x, sign * vector)) for sign in (1, -1))
        multiple = (
            min(multiple, ahead) if ahead >= min(multiple, behind) else -min(multiple, behind)
        )
        if not multiple:
            return np.full(vector.size, np.nan)
        base = plain_base(self.calls, point, box.clip(point.x + multiple * vector))
        after = self.jacobians.measure(base, first_order.columns, False)
        return second_order.gradient_change(first_order, after, first_order.residuals) / multiple
