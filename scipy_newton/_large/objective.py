"""Minimise a function of very many variables in a box, with no n×n array."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import Curvature, DifferencingPoint
from scipy_newton._core.problem import Iterate, NotFinite
from scipy_newton._core.quadratic_model import QuadraticModel, objective_scale
from scipy_newton._derivatives.limited_memory import LimitedMemory
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._derivatives.sparse_hessian import differenced_product, first_lengths
from scipy_newton._large.matrix_free_model import LargeModel, SecantModel
from scipy_newton._large.scale import sparse_scale
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix, is_finite, scaled, symmetric_operator
from scipy_newton._unconstrained.objective import BoundedProblem, Hessians

# Forward differences cannot resolve a scaled curvature much below this.
_SOFT = 1e-5


class LargeProblem(BoundedProblem):
    """The Hessian is a sparse matrix or an operator. If neither comes cheaply, steps are
    quasi-Newton ones until the answer is near.
    """

    def __init__(
        self, calls: Calls, schemes: Schemes, hessians: Hessians = Hessians.UPDATED
    ) -> None:
        super().__init__(calls, dataclasses.replace(schemes, strategy=None), hessians)
        self._solver, self._preconditioner = QuadraticSolver(), schemes.preconditioner
        self._memory: LimitedMemory | None = None
        self._latest_step: Array | None = None

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its gradient."""
        self._find_gradient(point, 0.0)

    def move(self, point: Iterate, x: Array, value: float, keep: bool = False) -> Iterate | None:
        """The next point, with its gradient."""
        new = Iterate(x, value, np.maximum(point.extent, np.abs(x)))
        try:
            self._find_gradient(new, 0.0)
        except NotFinite:
            self.failed_trials += 1
            return None
        assert point.gradient is not None
        assert new.gradient is not None
        self.failed_trials, new.previous_scale = 0, self.model(point).scale
        if point.value - value > 100 * self.model(point).noise:
            self._latest_step = x - point.x
            if self._memory is not None:
                self._memory.learn(self._latest_step, new.gradient - point.gradient)
        if keep and point.fresh and sparse.issparse(point.curvature and point.curvature.matrix):
            new.curvature = point.curvature
        elif self._uses_secants:
            new.curvature = Curvature(self._operator(new), age=1)
        return new

    def jump(self, point: Iterate, x: Array, value: float) -> Iterate | None:
        """The same: no Hessian is carried over a step."""
        return self.move(point, x, value)

    def differencing_point(self, point: Iterate) -> DifferencingPoint:
        """The point as differencing sees it, with the scale standing in for the Hessian."""
        base = DifferencingPoint(
            point.x, point.value, self.box, point.size, self.progress(point), point.gradient
        )
        base.scale = point.previous_scale if point.model is None else point.model.scale
        return base

    def model(self, point: Iterate) -> QuadraticModel:
        """The quadratic model at the point."""
        if point.model is None:
            if point.curvature is None:
                self.remeasure(point)
                assert point.curvature is not None
                point.curvature.age = int(self._uses_secants)
            point.model = self._built_model(point, point.curvature.matrix)
        return point.model

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Go over from quasi-Newton steps to products. True if that is a change."""
        stale = point.curvature is not None and not point.fresh
        if stale:
            point.curvature, point.model = Curvature(self._operator(point)), None
        return stale

    def remeasure(self, point: Iterate) -> None:
        """The Hessian as it was given, or in a few differences, or else as an operator."""
        sources = self.sources
        matrix: Matrix = None
        sources.sparse.central |= self._solver.softest < _SOFT
        if self.calls.functions.hess is not None:
            matrix = self.calls.large_hessian(point.x)
        if (matrix is None or not is_finite(matrix)) and self._preconditioner is None:
            matrix = sources.sparse_hessian(self.differencing_point(point))
        usable = matrix is not None and is_finite(matrix)
        point.curvature, point.model = Curvature(matrix if usable else self._operator(point)), None

    def curvature_check(self, point: Iterate) -> str:
        """A factorisation proves that the Hessian is positive definite; Lanczos steps sample it."""
        exact = isinstance(point.model, LargeModel) and point.model.descent.exact
        return "hessian" if exact else "lanczos"

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        if self.calls.functions.hess is not None:
            return super().description
        found = self._preconditioner is None and not self.sources.sparse.abandoned
        return f"{super().description}, {'sparse' if found else 'matrix-free'}"

    @property
    def _uses_secants(self) -> bool:
        """Whether each product would cost a gradient, which a quasi-Newton step uses better."""
        sources = self.sources
        no_pattern = sources.sparse.abandoned or self._preconditioner is not None
        return no_pattern and not sources.user_hessian

    def _operator(self, point: Iterate) -> Matrix:
        if self.calls.functions.hessp is not None:
            return symmetric_operator(point.x.size, partial(self.calls.moving_product, point.x))
        base = self.differencing_point(point)
        lengths = first_lengths(base) / 3
        product = partial(differenced_product, self.sources.gradients, base, lengths=lengths)
        return symmetric_operator(point.x.size, product)

    def _built_model(self, point: Iterate, matrix: Matrix) -> LargeModel:
        base = self.differencing_point(point)
        if sparse.issparse(matrix):
            scale = sparse_scale(base, matrix, point.previous_scale)
        else:
            scale = np.sqrt(self._learned(base, matrix).diagonal)
        base.scale = scale
        # The rounding errors of a sum over the variables add up like a random walk.
        noise = self.noise.level(point.value) + EPSILON * abs(point.value) * point.x.size**0.25
        hessian = scaled(matrix, 1 / scale, 1 / scale)
        self._solver.outside = None
        if self._preconditioner is not None or not sparse.issparse(matrix):
            self._solver.outside = partial(
                self._preconditioned, self._users(point), scale, point.fresh
            )
        kind = LargeModel if point.fresh else SecantModel
        model = kind(base, noise + base.rounding, scale, hessian, self._solver)
        model.last_step = self._latest_step
        return model

    def _learned(self, base: DifferencingPoint, matrix: Matrix) -> LimitedMemory:
        if self._memory is None:
            assert base.gradient is not None
            slope = length(base.gradient)
            direction = base.gradient / slope if slope else base.size / length(base.size)
            bend = abs(float(direction @ (matrix @ direction)))
            if not 0 < bend < math.inf:
                bend = slope * slope / objective_scale(base) or 1.0
            self._memory = LimitedMemory(
                np.full(base.x.size, max(bend, 0.1 * slope * slope / objective_scale(base)))
            )
        return self._memory

    def _users(self, point: Iterate) -> Callable[[Array], Array] | None:
        return (
            None
            if self._preconditioner is None
            else partial(self._preconditioner, self.calls, point.x)
        )

    def _preconditioned(
        self,
        users: Callable[[Array], Array] | None,
        scale: Array,
        fresh: bool,
        vector: Array,
        free: Mask | None,
    ) -> Array:
        if users is not None and (fresh or self._memory is None):
            return scale * users(scale * vector) * (True if free is None else free)
        assert self._memory is not None
        return scale * self._memory.solve(scale * vector, free, users)
