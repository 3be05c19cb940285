"""The calls of the user's `hess` and `hessp`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_newton._base import Array
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.returns import BadReturn, Undefined, as_square, as_vector
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import Matrix, is_operator, symmetric_operator, symmetric_sparse


class HessianCalls:
    """The user's second derivatives, in terms of the variables that move."""

    def __init__(self, functions: Functions, context: CallContext) -> None:
        self._functions, self._context, self._variables = functions, context, context.variables
        self.count = 0
        self._last: tuple[Array, Array] | None = None
        self._first: list[Any] = []  # what `is_array` got at the start, until it is used

    def matrix(self, x: Array) -> Array:
        """The Hessian as an array, from `hess` or else from products with the axes."""
        variables = self._variables
        if self._functions.hess is None:
            axes = variables.expand(np.eye(x.size), 0.0)
            columns = np.array([self.full_product(x, axis) for axis in axes])
            return symmetrised(variables.restrict(columns))
        full = self.known(x)
        if full is None:
            full = symmetrised(read_square(self._returned(x), "hess", self._context))
            self._last = x, full
        return variables.restrict_matrix(full)

    def is_array(self) -> bool:
        """Whether `hess` returns a dense matrix at the start. The call is not repeated."""
        if not self._first:
            self._first = [self._call(self._functions.hess, self._variables.start, timed=False)]
        first = self._first[0]
        return not (sparse.issparse(first) or is_operator(first) or isinstance(first, Undefined))

    def large(self, x: Array) -> Matrix:
        """The Hessian as a CSR matrix, or else as an operator."""
        return read_large(self._returned(x), "hess", self._context)

    def known(self, x: Array) -> Array | None:
        """What `hess` gave at x, with the entries of fixed variables, if that was its last call."""
        last = self._last
        return last[1] if last is not None and last[0].tobytes() == x.tobytes() else None

    def full_product(self, x: Array, vector: Array) -> Array:
        """`hessp` at x. The vector and the result both have the entries of fixed variables."""
        returned = self._call(self._functions.hessp, x, vector.copy())
        return as_vector(returned, self._variables.total, "hessp")

    def product(self, x: Array, vector: Array) -> Array:
        """`hessp` over the variables that move."""
        return self._variables.restrict(self.full_product(x, self._variables.expand(vector, 0.0)))

    def _returned(self, x: Array) -> Any:
        if self._first and np.array_equal(x, self._variables.start):
            return self._first.pop()
        return self._call(self._functions.hess, x)

    def _call(self, function: Any, x: Array, *vectors: Array, timed: bool = True) -> Any:
        if timed:
            self._context.budget.check_time()
        self.count += 1
        return self._context.call(
            function, self._variables.expand(x), *vectors, *self._functions.args
        )


def read_square(returned: Any, name: str, context: CallContext) -> Array:
    """A Hessian that a user's function returned, as an array in all the variables."""
    if is_operator(returned):  # whose products are the user's code too
        returned = context.call(as_square, returned, context.variables.total, name)
    return as_square(returned, context.variables.total, name)


def read_large(returned: Any, name: str, context: CallContext) -> Matrix:
    """A Hessian that a user's function returned, as a CSR matrix or else as an operator."""
    variables = context.variables
    if isinstance(returned, Undefined):
        returned = np.nan * sparse.identity(variables.total, format="csr")
    if not (sparse.issparse(returned) or is_operator(returned)):
        returned = aslinearoperator(as_square(returned, variables.total, name))
    if returned.shape != (shape := (variables.total,) * 2):
        raise BadReturn(
            f"`{name}` must return a matrix of shape {shape}, but returned {returned.shape}."
        )
    if sparse.issparse(returned):
        return variables.restrict_matrix(symmetric_sparse(returned))

    def product(vector: Array) -> Array:
        context.budget.check_time()
        image = context.call(returned.matvec, variables.expand(vector, 0.0))
        return variables.restrict(as_vector(image, variables.total, name))

    return symmetric_operator(variables.count, product)
