"""A function of very many variables in a box, with no n×n array."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import UNKNOWN, Curvature
from scipy_newton._core.problem import Move, NotFinite
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.scaling import GRADIENT_WEIGHT, lagging
from scipy_newton._derivatives.quasi_newton import LimitedMemory
from scipy_newton._derivatives.sources import Sources
from scipy_newton._large.matrix_free_model import LargeModel, SecantModel
from scipy_newton._large.result_fields import hessian_fields
from scipy_newton._large.solver import QuadraticSolver
from scipy_newton._large.unchanged import RecordedCall
from scipy_newton._levels import CLEAR, SLIGHT
from scipy_newton._linalg.dense import Symmetric, length
from scipy_newton._linalg.matrices import (
    SMALL,
    Matrix,
    absolute,
    dense,
    is_finite,
    is_operator,
    row_maxima,
    scaled,
    symmetric_operator,
    symmetric_sparse,
)
from scipy_newton._linalg.sparse_factors import Solver
from scipy_newton._unconstrained.problem import ScalarIterate, ScalarProblem


class LargeProblem(ScalarProblem):
    """The Hessian is a sparse matrix or an operator.

    If neither is cheap, quasi-Newton steps serve until the answer is near.
    """

    def __init__(
        self, calls: Calls, schemes: Schemes, sources: Sources, hessian_free: bool = False
    ) -> None:
        super().__init__(calls, sources, hessian_free, schemes)
        self._solver, self._preconditioner = QuadraticSolver(), schemes.preconditioner
        self._memory: LimitedMemory | None = None
        self._warm_start: Solver | None = None  # applies `hess_inv0`
        if schemes.first_hessian is not None:
            self._memory = LimitedMemory(schemes.first_hessian.diagonal().copy())
            self._warm_start = Symmetric(schemes.first_hessian).solve
        self._latest_step: Array | None = None
        self._record: RecordedCall | None = None  # of the first gradient, or of a later product

    @property
    def description(self) -> str:
        """The derivatives in use, in the user's terms."""
        given = super().description
        if self.calls.functions.hess is not None:
            return given
        found = self._preconditioner is None and not self.sources.sparse.search.abandoned
        return f"{given}, {'sparse' if found else 'matrix-free'}"

    def differentiated(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate, with its gradient."""
        gradient = self.sources.finite_gradient(self.differencing_point(point), 0.0)
        if gradient is None:
            raise NotFinite("f is NaN or infinite at the points needed for its gradient")
        if (
            self._record is None
            and not self.hessian_free
            and self.calls.known_gradient(point.x) is not None
        ):
            calls, start = self.calls, point.x[None]
            first = calls.gradients(start)
            self._record = RecordedCall(lambda: _forgetful(calls).gradients(start), first)
        return dataclasses.replace(point, gradient=gradient)

    def _after_step(self, point: ScalarIterate, new: ScalarIterate, kind: Move) -> ScalarIterate:
        """Only a negligible step keeps the Hessian."""
        new = self.differentiated(new)
        if point.value - new.value > CLEAR * point.model.noise:
            self._latest_step = new.x - point.x
            if self._memory is not None:
                self._memory.learn(self._latest_step, new.gradient - point.gradient)
        if kind is Move.NEGLIGIBLE and point.fresh and sparse.issparse(point.curvature.matrix):
            new.curvature = point.curvature
        elif self._uses_secants:
            new.curvature = Curvature(self._operator(new), age=1)
        new.previous_scale = point.model.scale
        return new

    def prepared(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian. An operator is not fresh while secants stand in for it."""
        if not point.curvature.due:
            return point
        curvature = Curvature(self._measured(point), int(self._uses_secants))
        return dataclasses.replace(point, curvature=curvature)

    def step_model(self, point: ScalarIterate) -> QuadraticModel:
        """A Hessian that is given, or has a given pattern, is cheaper than its products."""
        whole = self.calls.functions.hess is not None or self._schemes.pattern is not None
        return super().step_model(self.prepared(point) if whole else point)

    def model(self, point: ScalarIterate) -> LargeModel:
        """The quadratic model at the iterate."""
        matrix, base = point.curvature.matrix, self.differencing_point(point)
        if sparse.issparse(matrix):
            scale, hessian = scaled_sparse(base, matrix, point.previous_scale)
        else:
            scale = np.sqrt(self._learned(base, matrix).diagonal)
            hessian = scaled(matrix, 1 / scale, 1 / scale)
        base.scale = scale
        # The rounding errors of a sum over the variables add up like a random walk.
        summing = EPSILON * abs(point.value) * point.x.size**0.25
        noise = self.sources.noise.level(point.value) + summing + base.rounding
        self._solver.outside = None
        if self._preconditioner is not None or not sparse.issparse(matrix):
            users = self._preconditioner and partial(self._preconditioner, self.calls, point.x)
            self._solver.outside = partial(self._preconditioned, users, scale, point.fresh)
        kind = LargeModel if point.fresh else SecantModel
        return kind(base, noise, scale, hessian, self._solver, self._latest_step)

    def differencing_point(self, point: ScalarIterate) -> DifferencingPoint:
        """The iterate as differencing sees it, with the scale standing in for the Hessian."""
        progress, scale = self.trials.progress(point.value), point.previous_scale
        return DifferencingPoint(
            point.x, point.value, self.box, point.size, progress, point.gradient, None, scale
        )

    def remeasured(self, point: ScalarIterate) -> ScalarIterate:
        """The iterate with a Hessian measured now."""
        return dataclasses.replace(point, curvature=Curvature(self._measured(point)))

    def refreshed(self, point: ScalarIterate, suspect: bool = False) -> ScalarIterate | None:
        """With products in place of a quasi-Newton model."""
        if point.curvature is UNKNOWN or point.fresh:
            return None
        return dataclasses.replace(point, curvature=Curvature(self._operator(point)))

    def fields(self, point: ScalarIterate) -> dict[str, Any]:
        """A factorisation proves that the Hessian is positive definite; Lanczos steps sample it."""
        model, curvature = point.known_model, point.curvature
        exact = point.x.size <= SMALL and sparse.issparse(curvature.matrix)
        exact |= isinstance(model, LargeModel) and "descent" in vars(model) and model.descent.exact
        matrix = None if curvature is UNKNOWN else curvature.matrix
        records = self._records(point) if is_operator(matrix) else []
        fields = hessian_fields(self.calls.variables, point, matrix, records)
        return {**fields, "curvature_check": "hessian" if exact else "lanczos"}

    def _records(self, point: ScalarIterate) -> list[RecordedCall]:
        """Calls that show whether the functions change later.

        At an exact fit f and its gradient are zero whatever the weights, so one is a derivative
        from the run that was not zero. f comes last, for functions that keep the last x.
        """
        calls, model = self.calls, point.known_model
        noise = 0.0 if model is None else CLEAR * model.noise
        noise += EPSILON * self.trials.progress(point.value)
        value = RecordedCall(lambda: _forgetful(calls).value(point.x), point.value, noise)
        return [value] if self._record is None else [self._record, value]

    def _recording(self, operator: Matrix) -> Matrix:
        """The user's operator, whose first product is kept."""
        recorded = False

        def product(vector: Array) -> Array:
            nonlocal recorded
            image: Array = operator.matvec(vector)
            if not recorded and image.any():
                repeat = partial(operator.matvec, vector.copy())
                self._record, recorded = RecordedCall(repeat, image.copy()), True
            return image

        return symmetric_operator(operator.shape[0], product)

    def _measured(self, point: ScalarIterate) -> Matrix:
        """The Hessian as it was given, or in a few differences, or else as an operator."""
        matrix: Matrix = None
        # Forward differences do not resolve a scaled curvature below 1e-5.
        self.sources.sparse.central |= self._solver.softest < SLIGHT
        if self.calls.functions.hess is not None:
            matrix = self.calls.second.large(point.x)
            matrix = self._recording(matrix) if is_operator(matrix) else matrix
        if (matrix is None or not is_finite(matrix)) and self._preconditioner is None:
            matrix = self.sources.sparse_hessian(self.differencing_point(point))
        if matrix is None and point.x.size <= SMALL and self._preconditioner is None:
            matrix = symmetric_sparse(sparse.csr_matrix(dense(self._operator(point))))
        return matrix if matrix is not None and is_finite(matrix) else self._operator(point)

    @property
    def _uses_secants(self) -> bool:
        """Whether each product would cost a gradient, which a quasi-Newton step uses better."""
        no_pattern = (
            self.sources.sparse.search.abandoned and self.variables.count > SMALL
        ) or self._preconditioner is not None
        return not self.hessian_free and no_pattern and not self.sources.user_hessian

    def _operator(self, point: ScalarIterate) -> Matrix:
        operator = self.sources.products(self.differencing_point(point))
        return self._recording(operator) if self.calls.functions.hessp else operator

    def _learned(self, base: DifferencingPoint, matrix: Matrix) -> LimitedMemory:
        if self._memory is None:
            norm = length(base.gradient)
            direction = base.gradient / norm if norm else base.size / length(base.size)
            curvature = abs(float(direction @ (matrix @ direction)))
            # With this curvature, the first step would remove all of the objective's scale.
            least = norm * norm / base.objective_scale
            curvature = max(curvature, 0.1 * least) if 0 < curvature < math.inf else least or 1.0
            measured = getattr(self.sources.axes, "curvatures", np.zeros(base.x.size))
            self._memory = LimitedMemory(np.where(measured > 0, measured, curvature))
        return self._memory

    def _preconditioned(
        self,
        users: Callable[[Array], Array] | None,
        scale: Array,
        fresh: bool,
        vector: Array,
        free: Mask | None,
    ) -> Array:
        if self._memory is not None and (users is None or not fresh):
            return scale * self._memory.solve(scale * vector, free, users or self._warm_start)
        solved = vector if users is None else scale * users(scale * vector)
        return solved if free is None else solved * free


def _forgetful(calls: Calls) -> Calls:
    """The calls, with none of their results remembered."""
    calls.fun.forget()
    calls.jac.forget()
    return calls


def scaled_sparse(
    base: DifferencingPoint, hessian: Matrix, previous: Array | None
) -> tuple[Array, Matrix]:
    """√|diag H|, raised where the gradient or a coupling would outweigh it, and H in that scale."""
    root = math.sqrt(base.objective_scale)
    scale: Array = np.sqrt(np.abs(hessian.diagonal()))
    np.maximum(scale, np.abs(base.gradient) * (GRADIENT_WEIGHT / root), out=scale)
    scale = lagging(scale, previous)
    if not scale.all():
        scale = np.where(scale > 0, scale, root / math.sqrt(scale.size) / base.size)
    inverse = 1 / scale
    matrix = scaled(hessian, inverse, inverse)
    # No entry of a positive semidefinite matrix can be above 1 now.
    if max(matrix.data.max(initial=0.0), -matrix.data.min(initial=0.0)) > 1 + 4 * EPSILON:
        scale = scale * np.sqrt(np.maximum(row_maxima(absolute(matrix)), 1.0))
        matrix = scaled(hessian, 1 / scale, 1 / scale)
    return scale, matrix
