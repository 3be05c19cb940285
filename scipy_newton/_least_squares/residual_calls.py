"""The calls of a function that returns residuals, and of its Jacobian."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext, Counted, Task
from scipy_newton._core.functions import Functions
from scipy_newton._core.returns import BadReturn, as_numbers, joined
from scipy_newton._core.walls import Walls
from scipy_newton._derivatives.columns import Columns
from scipy_newton._least_squares.jacobian_operator import JacobianOperator
from scipy_newton._least_squares.losses import Loss, Weighting
from scipy_newton._linalg.matrices import Matrix, is_finite, is_operator


@dataclass(frozen=True)
class ResidualForm:
    """What is known about the residuals beyond the functions that give them."""

    name: str = "residuals"  # of the user's function
    pattern: Matrix | None = None  # of the Jacobian
    loss: Loss | None = None
    units: Array | None = field(default=None, compare=False)  # the user's scale of each variable
    fewest: int = 0  # residuals that the caller allows
    reports_hessian: bool = True  # whether the result has `hess` and `hess_inv`
    open_bounds: bool = False  # whether a bound on which the function fails is moved inward
    sparse_array: bool = False  # whether the pattern was a sparse array, as against a matrix


class ResidualCalls(Calls):
    """To any method this is the objective ½‖r‖². Those that know better ask for r and J."""

    def __init__(self, functions: Functions, context: CallContext, form: ResidualForm) -> None:
        super().__init__(functions, context)
        self.form = form
        self.weighting: Weighting | None = form.loss
        self.size: int | None = None  # how many residuals there are
        read = partial(read_residuals, form.name)
        self.fun = self.jac = Counted(Task(functions.fun, functions.args, read), context, True)
        self.walls = Walls(partial(_unscreened_cost, self.fun))
        if functions.jac is not None:
            self.jac = Counted(Task(functions.jac, functions.args, _read_jacobian), context, False)

    def residuals(self, points: NDArray[Any]) -> NDArray[Any]:
        """The user's residuals at each row; NaN on a wall."""
        results = self.fun(points)
        for result in results:
            if result.size != self.size:
                self._note_size(result.size)
        rows = np.array(results).reshape(len(points), self.size or 0)
        if points.dtype.kind != "c":
            squares = np.einsum("ij,ij->i", rows, rows) / 2
            if (screened := self.walls.all_screened(points, squares)) is not squares:
                rows[np.isnan(screened) & np.isfinite(squares)] = np.nan
        return rows

    def residuals_at(self, x: Array) -> Array:
        """The user's residuals at one point, which must not be changed."""
        if self.form.open_bounds and self.variables.box.bounded:
            self._try_bounds(x)
        result: Array = self.fun.at(x)
        if result.size != self.size:
            self._note_size(result.size)
        squares = float(result.dot(result)) / 2
        on_wall = math.isnan(self.walls.screened(x, squares)) and not math.isnan(squares)
        return np.full(result.size, np.nan) if on_wall else result

    def _try_bounds(self, x: Array) -> None:
        """If the function fails where x is on a bound, keep off that bound from now on."""
        reached = self.variables.box.clearance(x) <= 0
        if reached.any() and not self.context.tolerated:
            error = self.context.last_probe_error
            with self.context.probing():
                try:
                    fails = not np.isfinite(self.fun.at(x)).all()
                except BadReturn:  # as for an exception at the first call; any other will recur
                    fails = True
            if fails:
                self.variables.open_bounds(x)
            self.context.last_probe_error = error

    def _note_size(self, size: int) -> None:
        name, fewest = self.form.name, self.form.fewest
        if self.size is not None:
            raise BadReturn(f"`{name}` returned {self.size} values at x0, then {size}.")
        if size < fewest:
            raise BadReturn(
                f"method='lm' needs as many residuals as variables, but `{name}` returned {size} "
                f"for {fewest}. Leave `method` out."
            )
        self.size = size

    def full_jacobian(self, x: Array) -> Matrix:
        """The user's Jacobian, with the columns of fixed variables."""
        shape = (self.size or self.residuals_at(x).size, self.variables.total)
        matrix = self.jac(x[None])[0]
        if isinstance(matrix, np.ndarray) and matrix.ndim < 2 and min(shape) == 1:
            matrix = matrix.reshape(shape) if matrix.size == max(shape) else matrix
        if matrix.shape != shape:
            raise BadReturn(f"`jac` must return shape {shape}, but returned {matrix.shape}.")
        return matrix

    def jacobian(self, x: Array) -> Matrix:
        """The user's Jacobian."""
        matrix, variables = self.full_jacobian(x), self.variables
        if variables.count == variables.total:
            return matrix
        if is_operator(matrix):
            return matrix @ aslinearoperator(variables.embedding())
        return matrix[:, variables.indices]

    def jacobian_fields(self, x: Array, measured: Columns | None) -> dict[str, Any]:
        """The result's `residual_jac` and `jac_error`, with no call. What is not known is NaN."""
        matrix = self._known_jacobian(x, None if measured is None else measured.matrix)
        if is_operator(matrix) and self.functions.has_gradient:
            matrix = JacobianOperator(matrix.shape, matrix)
        elif self.form.sparse_array and sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
        if measured is None:
            return {"residual_jac": matrix}
        return {"residual_jac": matrix, "jac_error": self.variables.expand(measured.errors, 0.0)}

    def _known_jacobian(self, x: Array, measured: Matrix | None) -> Matrix:
        variables, rows = self.variables, self.size or 0
        if self.functions.has_gradient and self.jac.recall(x) is not None:
            given = self.full_jacobian(x)
            if measured is None or is_finite(given):
                return given
        if measured is None:
            return np.broadcast_to(np.nan, (rows, variables.total))
        if isinstance(measured, np.ndarray):
            return variables.expand(measured, np.nan)
        if variables.count == variables.total:
            return measured
        embedding = variables.embedding().T
        return measured @ (aslinearoperator(embedding) if is_operator(measured) else embedding)

    def weighted_at(self, x: Array) -> Array:
        """The residuals whose squares make the cost."""
        residuals = self.residuals_at(x)
        return residuals if self.weighting is None else self.weighting(residuals)[0]

    def value(self, x: Array) -> float:
        """The cost at one point."""
        residuals = self.weighted_at(x)
        return float(residuals.dot(residuals)) / 2

    def fields(self, x: Array) -> dict[str, Any]:
        """The result's `residuals`, which are NaN if they are no longer in memory."""
        known = self.fun.recall(x)
        return {"residuals": np.full(self.size or 0, np.nan) if known is None else known.copy()}

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """The cost at each row."""
        rows, weighting = self.residuals(points), self.weighting
        weighted = rows if weighting is None else [weighting(row)[0] for row in rows]
        return np.array([row @ row / 2 for row in weighted])

    def gradient_entries(self, points: NDArray[Any]) -> NDArray[Any]:
        """Jᵀr at each row."""
        return np.array([self._gradient(x) for x in points])

    def _gradient(self, x: Array) -> Array:
        residuals = self.residuals_at(x)
        if self.weighting is not None:
            residuals = np.multiply(*self.weighting(residuals))
        return np.asarray(self.full_jacobian(x).T @ residuals)

    def known_gradient(self, x: Array) -> Array | None:
        """Jᵀr with the entries of fixed variables, if that takes no call."""
        known = self.functions.has_gradient and self.jac.recall(x) is not None
        if not known or self.fun.recall(x) is None:
            return None
        return self._gradient(x)


def _unscreened_cost(fun: Counted, x: Array) -> float:
    return float(fun.at(x) @ fun.at(x)) / 2


def read_residuals(name: str, returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    """What the user's function returned, as a vector."""
    plain = type(returned) is np.ndarray and returned.dtype == float and not complex_step
    if plain and returned.ndim == 1 and returned.size:
        return returned.copy()
    returned = joined(returned)
    if not complex_step and np.iscomplexobj(returned) and np.isfinite(returned).all():
        raise BadReturn(
            f"`{name}` must return real numbers. Return the real and imaginary parts of complex "
            "ones as separate residuals."
        )
    array = as_numbers(returned, name, complex_step)
    if array.ndim > 1 or not array.size:
        raise BadReturn(f"`{name}` must return a vector, but returned shape {array.shape}.")
    return array.reshape(-1)


def _read_jacobian(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    if sparse.issparse(returned):
        kind = sparse.csr_array if isinstance(returned, sparse.sparray) else sparse.csr_matrix
        return kind(returned, dtype=float, copy=True)
    return aslinearoperator(returned) if is_operator(returned) else as_numbers(returned, "jac")
