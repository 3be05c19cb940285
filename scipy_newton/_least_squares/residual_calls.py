"""The calls of a function that returns residuals, and of its Jacobian."""

from __future__ import annotations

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
from scipy_newton._core.returns import as_numbers
from scipy_newton._least_squares.losses import Weighting
from scipy_newton._linalg.matrices import Matrix, is_finite, is_operator, scaled


@dataclass(frozen=True)
class ResidualForm:
    """What is known about the residuals beyond the functions that give them."""

    name: str = "residuals"  # of the user's function
    pattern: Matrix | None = None  # of the Jacobian
    weighting: Weighting | None = None
    units: Array | None = field(default=None, compare=False)  # the user's scale of each variable
    fewest: int = 0  # residuals that the caller allows


class ResidualCalls(Calls):
    """To any method this is the objective ½‖r‖². Those that know better ask for r and J."""

    def __init__(self, functions: Functions, context: CallContext, form: ResidualForm) -> None:
        super().__init__(functions, context)
        self.form, self.weighting = form, form.weighting
        self.size: int | None = None  # how many residuals there are
        read = partial(read_residuals, form.name)
        self.fun = self.jac = Counted(Task(functions.fun, functions.args, read), context, True)
        if functions.jac is not None:
            self.jac = Counted(Task(functions.jac, functions.args, _read_jacobian), context, False)

    def residuals(self, points: NDArray[Any]) -> NDArray[Any]:
        """The user's residuals at each row."""
        results = self.fun(points)
        self.size = self.size or results[0].size
        if self.size < self.form.fewest:
            raise ValueError(
                f"method='lm' needs as many residuals as variables, but `{self.form.name}` "
                f"returned {self.size} for {self.form.fewest}. Leave `method` out."
            )
        for result in results:
            if result.size != self.size:
                raise ValueError(
                    f"`{self.form.name}` returned {self.size} values at x0, then {result.size}."
                )
        return np.array(results)

    def full_jacobian(self, x: Array) -> Matrix:
        """The user's Jacobian, with the columns of fixed variables."""
        shape = (self.size or self.residuals(x[None]).size, self.variables.total)
        matrix = self.jac(x[None])[0]
        if isinstance(matrix, np.ndarray) and matrix.ndim < 2 and min(shape) == 1:
            matrix = matrix.reshape(shape) if matrix.size == max(shape) else matrix
        if matrix.shape != shape:
            raise ValueError(f"`jac` must return shape {shape}, but returned {matrix.shape}.")
        return matrix

    def jacobian(self, x: Array) -> Matrix:
        """The user's Jacobian."""
        matrix, variables = self.full_jacobian(x), self.variables
        if variables.count == variables.total:
            return matrix
        if is_operator(matrix):
            return matrix @ aslinearoperator(variables.embedding())
        return matrix[:, variables.indices]

    def known_jacobian(self, x: Array, measured: Matrix | None) -> Matrix:
        """The Jacobian in all the user's variables, with no call. What is not known is NaN."""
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

    def weighted(self, residuals: Array, jacobian: Matrix) -> tuple[Array, Matrix]:
        """The residuals whose squares make the cost, and their Jacobian."""
        if self.weighting is None:
            return residuals, jacobian
        weighted, slopes = self.weighting(residuals)
        return weighted, scaled(jacobian, rows=slopes)

    def weighted_residuals(self, points: NDArray[Any]) -> NDArray[Any]:
        """Those residuals alone, at each row."""
        rows = self.residuals(points)
        return rows if self.weighting is None else np.array([self.weighting(r)[0] for r in rows])

    def value(self, x: Array) -> float:
        """The cost at one point."""
        return float(self.values(x[None])[0])

    def fields(self, x: Array) -> dict[str, Any]:
        """The result's `residuals`, which are NaN if they are no longer in memory."""
        known = self.fun.recall(x)
        return {"residuals": np.full(self.size or 0, np.nan) if known is None else known.copy()}

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """The cost at each row."""
        return np.array([row @ row / 2 for row in self.weighted_residuals(points)])

    def gradient_entries(self, points: NDArray[Any]) -> NDArray[Any]:
        """Jᵀr at each row."""
        pairs = (self.weighted(self.residuals(x[None])[0], self.full_jacobian(x)) for x in points)
        return np.array([jacobian.T @ residuals for residuals, jacobian in pairs])

    def known_gradient(self, x: Array) -> Array | None:
        """Jᵀr with the entries of fixed variables, if that takes no call."""
        known = self.functions.has_gradient and self.jac.recall(x) is not None
        if not known or self.fun.recall(x) is None:
            return None
        gradient: Array = self.gradient_entries(x[None])[0]
        return gradient


def read_residuals(name: str, returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    """What the user's function returned, as a vector."""
    if isinstance(returned, list | tuple):  # often a mix of numbers and arrays of size 1
        returned = np.concatenate([[], *map(np.ravel, returned)])
    if not complex_step and np.iscomplexobj(returned) and np.isfinite(returned).all():
        raise ValueError(
            f"`{name}` must return real numbers. Return the real and imaginary parts of complex "
            "ones as separate residuals."
        )
    array = as_numbers(returned, name, complex_step)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"`{name}` must return a vector, but returned shape {array.shape}.")
    return array.reshape(-1)


def _read_jacobian(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    if sparse.issparse(returned):
        return sparse.csr_matrix(returned, dtype=float, copy=True)
    return aslinearoperator(returned) if is_operator(returned) else as_numbers(returned, "jac")
