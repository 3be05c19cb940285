"""The objective and its derivatives, as the user gave them, in the variables that move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.counted import Counted, Map, Task
from scipy_newton._core.returns import as_numbers, as_square, as_value, as_vector
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import Matrix, is_operator, symmetric_operator, symmetric_sparse

__all__ = ["Calls", "Counted", "Functions", "Map", "Task"]


@dataclass
class Functions:
    """What the user supplied.

    With `paired`, `fun` returns (value, gradient). With `residuals`, it returns a vector, `jac`
    its Jacobian, and the objective is half its squared length.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
    paired: bool = False
    residuals: bool = False
    approximated: tuple[str, ...] = ()  # "jac" or "hess", if given as a scheme or a strategy

    @property
    def has_gradient(self) -> bool:
        """Whether there is a gradient in either form."""
        return self.paired or self.jac is not None


def _read_value(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    return as_value(returned, complex_step)


def _read_gradient(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    return as_vector(returned, x.size, "jac", complex_step)


def _read_outputs(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    return as_numbers(returned, "fun", complex_step)


def _read_pair(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    try:
        value, gradient = returned
    except (TypeError, ValueError):
        raise ValueError(
            f"With `jac=True`, `fun` must return (value, gradient), not {returned!r:.80}."
        ) from None
    return as_value(np.real(value)), as_vector(gradient, x.size, "jac", complex_step)


class Calls:
    """The user's functions, in terms of the variables that move."""

    def __init__(
        self, functions: Functions, variables: Variables, budget: Budget, map: Map | None = None
    ) -> None:
        self.functions, self.variables, self.budget, self.map = functions, variables, budget, map
        self._user_errors = np.geterr()
        read = _read_pair if functions.paired else _read_value
        self.fun = Counted(Task(functions.fun, functions.args, read), self, limited=True)
        self.jac = self.fun
        if functions.jac is not None:
            self.jac = Counted(Task(functions.jac, functions.args, _read_gradient), self, False)
        self.hessian_count = 0
        self.remarks: dict[str, str] = {}  # on what the user gave, for the result's message
        self._last_hessian: tuple[Array, Array] | None = None
        self._first_hessian: list[Any] = []

    def as_user(self) -> np.errstate:
        """The floating-point settings that the user had, which our own arithmetic overrides."""
        return np.errstate(**self._user_errors)

    def with_many_outputs(self) -> Counted:
        """`fun`, allowed to return an array."""
        return Counted(Task(self.functions.fun, self.functions.args, _read_outputs), self, True)

    def without_derivatives(self) -> Calls:
        """The same objective, as if it had come alone."""
        fun, paired = self.functions.fun, self.functions.paired
        alone = Functions((lambda *given: fun(*given)[0]) if paired else fun, self.functions.args)
        with self.as_user():
            return Calls(alone, self.variables, self.budget)

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """f at each row."""
        results = self.fun(points)
        return np.array([pair[0] for pair in results] if self.functions.paired else results)

    def gradient_entries(self, points: NDArray[Any]) -> NDArray[Any]:
        """The user's gradient at each row, with the entries of fixed variables."""
        results = self.jac(points)
        return np.array([pair[1] for pair in results] if self.functions.paired else results)

    def gradients(self, points: NDArray[Any]) -> NDArray[Any]:
        """The user's gradient at each row."""
        return self.variables.restrict(self.gradient_entries(points))

    def known_gradient(self, x: Array) -> Array | None:
        """The user's gradient with the entries of fixed variables, if it is still in memory."""
        known = self.jac.recall(x) if self.functions.has_gradient else None
        gradient: Array | None = known[1] if known is not None and self.functions.paired else known
        return gradient

    def hessian(self, x: Array) -> Array:
        """The user's Hessian, from `hess` or else from products with the axes."""
        if self.functions.hess is None:
            axes = self.variables.expand(np.eye(x.size), 0.0)
            matrix = self.variables.restrict(np.array([self.product(x, axis) for axis in axes]))
            return symmetrised(matrix)
        full = self.known_hessian(x)
        if full is None:
            returned = self._given_hessian(x)
            with self.as_user():
                full = as_square(returned, self.variables.total)
            full = symmetrised(full)
            self._last_hessian = x, full
        return self.variables.restrict_matrix(full)

    def hessian_is_array(self) -> bool:
        """Whether `hess` returns a dense matrix at the start. The call is not repeated."""
        assert self.functions.hess is not None
        self.hessian_count += 1
        with self.as_user():
            start = self.variables.expand(self.variables.start)
            returned = self.functions.hess(start, *self.functions.args)
        self._first_hessian = [returned]
        return not (sparse.issparse(returned) or is_operator(returned))

    def large_hessian(self, x: Array) -> Matrix:
        """The user's Hessian as a CSR matrix, or else as an operator."""
        return self.read_large(self._given_hessian(x), "hess")

    def read_large(self, returned: Any, name: str) -> Matrix:
        """The same for what any function of the user's returned."""
        variables = self.variables
        if not (sparse.issparse(returned) or is_operator(returned)):
            returned = aslinearoperator(as_square(returned, variables.total, name))
        if returned.shape != (shape := (variables.total,) * 2):
            raise ValueError(
                f"`{name}` must return a matrix of shape {shape}, but returned {returned.shape}."
            )
        if sparse.issparse(returned):
            return variables.restrict_matrix(symmetric_sparse(returned))

        def product(vector: Array) -> Array:
            self.budget.check_time()
            with self.as_user():
                image = returned.matvec(variables.expand(vector, 0.0))
            return variables.restrict(as_vector(image, variables.total, name))

        return symmetric_operator(variables.count, product)

    def known_hessian(self, x: Array) -> Array | None:
        """What `hess` gave at x, with the entries of fixed variables, if that was its last call."""
        last = self._last_hessian
        return last[1] if last is not None and np.array_equal(last[0], x) else None

    def release(self) -> None:
        """End the run. A result's operators may still call the functions, unlimited and here."""
        self.budget.lift()
        self.map = None

    def _given_hessian(self, x: Array) -> Any:
        assert self.functions.hess is not None
        if self._first_hessian and np.array_equal(x, self.variables.start):
            return self._first_hessian.pop()
        with self.as_user():
            return self._second_order(self.functions.hess, x)

    def product(self, x: Array, vector: Array) -> Array:
        """`hessp` at x. The vector and the result both have the entries of fixed variables."""
        assert self.functions.hessp is not None
        with self.as_user():
            returned = self._second_order(self.functions.hessp, x, vector.copy())
        return as_vector(returned, self.variables.total, "hessp")

    def moving_product(self, x: Array, vector: Array) -> Array:
        """`hessp` over the variables that move."""
        return self.variables.restrict(self.product(x, self.variables.expand(vector, 0.0)))

    def _second_order(self, function: Callable[..., Any], x: Array, *vectors: Array) -> Any:
        self.budget.check_time()
        self.hessian_count += 1
        return function(self.variables.expand(x), *vectors, *self.functions.args)
