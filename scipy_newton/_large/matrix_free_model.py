"""The quadratic model of a function of very many variables."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask, cached
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.quadratic_model import FIRST_RADIUS_FRACTION, QuadraticModel
from scipy_newton._large.sampled_subspace import SampledSubspace, weakly
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._levels import SLIGHT
from scipy_newton._linalg.ball import exact_step
from scipy_newton._linalg.conjugate import BoxQuadratic, Descent, Preconditioner, conjugate_descent
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.matrices import SMALL, Matrix, dense, symmetric_operator
from scipy_newton._linalg.subspace import Subspace, spanned
from scipy_newton._unconstrained.box_model import free_variables, scaled_box

# Lanczos steps that check the curvature, where each is one product with a sparse matrix.
_CHEAP_CHECKS = 100
# Lanczos steps that check the curvature, where each takes a call or a preconditioner.
_EXPENSIVE_CHECKS = 10


class LargeModel(QuadraticModel):
    """`hessian` is already scaled. The stopping test sees it only through a few vectors."""

    def __init__(
        self,
        base: DifferencingPoint,
        noise: float,
        scale: Array,
        hessian: Matrix,
        solver: QuadraticSolver,
        last_step: Array | None = None,
    ) -> None:
        self.noise, self.objective_scale, self.scale = noise, base.objective_scale, scale
        self.gradient, self.hessian, self._solver = base.gradient / scale, hessian, solver
        self.gradient_noise = 4 * EPSILON * (length(scale * base.x) + math.sqrt(abs(base.value)))
        self.box = scaled_box(base, scale)
        self.free = SampledSubspace(self.gradient, *free_variables(self, 1.0), weakly(self._doubts))
        self._last_step = last_step  # in the user's units; its curvature may be fading

    @cached
    def _quadratic(self) -> BoxQuadratic:
        return BoxQuadratic(self.gradient, self.hessian, self.box)

    @cached
    def descent(self) -> Descent:
        """The inexact minimum in the box."""
        return self._solver.descent(
            self._quadratic, self.free.landing, self.noise, self.gradient_noise
        )

    @cached
    def newton_step(self) -> Array:
        """The step to that minimum."""
        return self.descent.step

    @cached
    def decrement(self) -> float:
        """The decrease to that minimum, and whatever an unfinished solve may have missed."""
        descent = self.descent
        left = descent.gradient * ~self._quadratic.active(descent.step, descent.gradient)
        finished = descent.converged or descent.exact
        missed = 0.0 if finished else max(float(left @ left) - self.gradient_noise**2, 0.0) / 2
        return max(descent.decrease(self._quadratic), 0.0) + missed

    @property
    def convex(self) -> bool:
        """Whether the solve met only positive curvature."""
        return not self.descent.negative

    def first_radius(self) -> float:
        """The Newton step's length, unless negative curvature makes that meaningless."""
        return (
            FIRST_RADIUS_FRACTION * math.sqrt(self.objective_scale)
            if self.descent.negative
            else 1.02 * length(self.newton_step)
        )

    def curvature_along(self, step: Array) -> float:
        """sᵀHs, without a product if the step is the Newton step."""
        if step is self.descent.step:
            return float(step @ (self.descent.gradient - self.gradient))
        return super().curvature_along(step)

    def decrease(self, step: Array) -> float:
        """How much the model falls over this scaled step."""
        return -float(step @ self.gradient) - self.curvature_along(step) / 2

    def step_within(self, radius: float) -> Array:
        """The Newton step if it fits, or else the best in the span of the vectors at hand."""
        descent, size = self.descent, length(self.newton_step)
        self._solver.shortened = size > 3 * radius
        if size <= radius and not descent.negative:
            return descent.step
        fraction = min(radius / size, 1.0) if size else 0.0
        shortened = fraction * descent.step
        pairs = [(descent.step, descent.gradient - self.gradient), *descent.others]
        if sparse.issparse(self.hessian):
            downhill = self.gradient * self.free.mask
            pairs.append((downhill, self.hessian @ downhill))
        step = self._in_span(pairs, radius)
        damping = -(float(step @ self.gradient) + self.curvature_along(step)) / radius / radius
        if self._solver.cheap and (
            solve := self._solver.shifted(self.hessian, self.free.mask, damping)
        ):
            damped = solve(self.gradient * self.free.mask)
            step = self._in_span([*pairs, (damped, self.hessian @ damped)], radius)
        return max(self.box.clip(step), shortened, key=self.decrease)

    def _in_span(self, pairs: list[tuple[Array, Array]], radius: float) -> Array:
        span = spanned(pairs, self.scale.size)
        if not len(span.basis):
            return self.free.landing
        within = exact_step(span.basis @ self.gradient, span.factor, radius, self.gradient_noise)
        return np.asarray(within @ span.basis)

    def _doubts(self) -> Subspace:
        """The span of the softest direction that can be found, and of the last step.

        Up to `SMALL` variables it is the whole free space.
        """
        free, size = self.free.mask, self.scale.size
        if size <= SMALL and sparse.issparse(self.hessian):  # the result names every flat direction
            # Forward differences do not resolve a scaled curvature below 1e-5.
            return Subspace(
                np.eye(size)[free], Symmetric(dense(self.hessian)[free][:, free], SLIGHT)
            )
        block = symmetric_operator(size, lambda vector: self.hessian @ (vector * free) * free)
        seed = np.random.default_rng(0).standard_normal(size) * free
        precondition = self._solver.preconditioner
        expensive = precondition is not None or not sparse.issparse(self.hessian)
        found = conjugate_descent(
            BoxQuadratic(seed, block),
            Descent(np.zeros(size), seed),
            precondition and (lambda vector, _: precondition(vector, free)),
            lambda _, residual, __: float(residual @ residual) < 1e-4,
            1 if self.descent.exact else _EXPENSIVE_CHECKS if expensive else _CHEAP_CHECKS,
        )
        pairs = [found.others[-1] if found.negative else (found.step, found.gradient - seed)]
        if self._last_step is not None:
            last = self._last_step * self.scale * free
            pairs.append((last, block @ last))
        if self.descent.negative:
            pairs.append((self.descent.others[-1][0] * free, block @ self.descent.others[-1][0]))
        return spanned(pairs, size, 100 * EPSILON)


class SecantModel(LargeModel):
    """Knows only the quasi-Newton direction, and the curvature that makes it a full step."""

    @cached
    def descent(self) -> Descent:
        """The quasi-Newton step, projected into the box."""
        precondition, box = cast(Preconditioner, self._solver.outside), self.box
        free: Mask | None = self.free.mask if box.bounded else None
        direction = -precondition(self.gradient * self.free.mask, free)
        step = box.clip(self.free.landing + direction)
        while float(step @ self.gradient) > 0:
            direction = direction / 4
            step = box.clip(self.free.landing + direction)
        return Descent(step, np.zeros(step.size), converged=True)

    def curvature_along(self, step: Array) -> float:
        """For a multiple of that step."""
        whole = self.descent.step
        return -float(whole @ self.gradient) * float(step @ step) / (float(whole @ whole) or 1.0)

    def step_within(self, radius: float) -> Array:
        """That step, shortened to fit."""
        return self.descent.step * min(radius / (length(self.newton_step) or 1.0), 1.0)
