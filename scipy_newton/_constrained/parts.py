"""The objective and each constraint, behind one interface: some rows of a vector function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.counted import Counted, Task
from scipy_newton._core.hessian_calls import read_large
from scipy_newton._core.returns import as_numbers, as_square, joined
from scipy_newton._core.variables import typical_size
from scipy_newton._derivatives.complex_step import complex_slopes
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import SMALL, Matrix, dense, symmetric_operator


@dataclass(eq=False)
class Part:
    """Functions of rows of points. A derivative that is None has to be differenced."""

    name: str
    count: int
    values: Batch  # one row of `count` values for each point
    jacobian: Callable[[Array], Array] | None = None
    hessian: Callable[[Array, Array], Array] | None = None  # of the rows' weighted sum
    linear: bool = False
    full_jacobian: Callable[[Array], Matrix | None] | None = None  # with the fixed variables
    jacobians: Batch | None = None  # `jacobian` at each row of points, as one batch
    # In the user's own form, which may be sparse or (for a Hessian) an operator:
    large_jacobian: Callable[[Array], Matrix] | None = None
    large_hessian: Callable[[Array, Array], Matrix] | None = None
    value: Callable[[Array], Array] | None = None  # `values` at one point, if that can be quicker

    def jacobian_at(self, x: Array) -> Array:
        """The Jacobian at a point, or at each row of points."""
        if self.jacobian is None:
            raise TypeError(f"{self.name} has no Jacobian of its own.")
        if x.ndim == 1:
            return self.jacobian(x)
        if self.jacobians is None:
            return np.array([self.jacobian(point) for point in x])
        return self.jacobians(x)

    def sparse_jacobian(self, x: Array) -> Matrix:
        """The Jacobian at a point, as a CSR matrix."""
        return sparse.csr_matrix((self.large_jacobian or self.jacobian_at)(x))

    def differentiate_by(self, jacobians: Batch) -> None:
        """Take the Jacobian from a function of rows of points."""
        self.jacobians, self.jacobian = jacobians, lambda x: jacobians(x[None])[0]


def objective_part(
    calls: Calls, use_complex_step: bool, trespass: Callable[[Array], Mask] | None
) -> Part:
    """The objective, which is NaN without being called wherever x would `trespass` on a row."""

    def guarded(function: Batch, shape: tuple[int, ...], points: NDArray[Any]) -> NDArray[Any]:
        if trespass is None:
            return function(points)[:, None]
        inside = np.array([not trespass(x.real).any() for x in points])
        results = np.full((len(points), *shape), np.nan, dtype=points.dtype)
        if inside.any():
            results[inside] = function(points[inside])
        return results[:, None]

    def hessian(x: Array, weights: Array) -> Array:
        return float(weights[0]) * calls.second.matrix(x)

    values = partial(guarded, calls.values, ())
    gradients = partial(guarded, calls.gradients, (calls.variables.count,))
    functions, part = calls.functions, Part("the objective", 1, values)
    if functions.has_gradient or use_complex_step:
        part.differentiate_by(
            gradients if functions.has_gradient else _by_complex_step(values, part.count)
        )
    if functions.hess is not None or functions.hessp is not None:
        part.hessian, part.large_hessian = hessian, partial(_large_objective_hessian, calls)
    return part


def _large_objective_hessian(calls: Calls, x: Array, weights: Array) -> Matrix:
    if calls.functions.hess is not None:
        return float(weights[0]) * calls.second.large(x)
    return float(weights[0]) * symmetric_operator(x.size, partial(calls.second.product, x))


def constraint_part(constraint: Constraint, calls: Calls, use_complex_step: bool) -> Part:
    """A constraint, which is called once at the start to learn how many rows it has."""
    variables, name = calls.variables, constraint.name
    if constraint.fun is None:
        return _linear_part(name, constraint.matrix, calls)
    first = Counted(
        Task(constraint.fun, constraint.args, partial(_read_values, name)), calls.context, False
    )
    count = first(variables.start[None])[0].size

    def values(points: NDArray[Any]) -> NDArray[Any]:
        results = first(points)
        for result in results:
            if result.size != count:
                raise ValueError(f"`{name}` returned {count} values at x0, then {result.size}.")
        return np.array(results)

    def value(x: Array) -> Array:
        result: Array = first.at(x)
        return result if result.size == count else values(x[None])[0]

    part = Part(name, count, values, value=value)
    if constraint.jac is not None:
        read = partial(_read_jacobian, name, count)
        second = Counted(Task(constraint.jac, constraint.args, read), calls.context, False)
        part.differentiate_by(
            lambda points: variables.restrict(np.array([dense(item) for item in second(points)]))
        )
        part.large_jacobian = lambda x: variables.restrict(second(x[None])[0])
        part.full_jacobian = second.recall
    elif constraint.complex_step or use_complex_step:
        part.differentiate_by(_by_complex_step(values, part.count))
    if constraint.hess is not None:
        part.hessian = partial(_weighted_hessian, constraint.hess, name, calls)
        part.large_hessian = partial(_large_weighted_hessian, constraint.hess, name, calls)
    return part


def _linear_part(name: str, matrix: Matrix, calls: Calls) -> Part:
    variables = calls.variables
    if matrix.shape[1] != variables.total:
        raise ValueError(
            f"`{name}` has {matrix.shape[1]} columns, but `x0` has {variables.total} variables."
        )
    moving = variables.restrict(matrix)
    offset = matrix @ variables.expand(np.zeros(variables.count))
    return Part(
        name,
        matrix.shape[0],
        lambda points: variables.box.clip(points) @ moving.T + offset,
        lambda x: dense(moving),
        linear=True,
        full_jacobian=lambda x: matrix,
        large_jacobian=lambda x: moving,
    )


def _by_complex_step(values: Batch, count: int) -> Batch:
    def jacobians(points: Array) -> Array:
        slopes = complex_slopes(values, points, typical_size(points), count)
        return slopes.transpose(0, 2, 1)

    return jacobians


def _weighted_hessian(
    hess: Callable[..., Any], name: str, calls: Calls, x: Array, weights: Array
) -> Array:
    variables = calls.variables
    calls.budget.check_time()
    with calls.context.as_user():
        full = as_square(hess(variables.expand(x), weights.copy()), variables.total, f"{name}.hess")
    return symmetrised(variables.restrict_matrix(full))


def _large_weighted_hessian(
    hess: Callable[..., Any], name: str, calls: Calls, x: Array, weights: Array
) -> Matrix:
    calls.budget.check_time()
    with calls.context.as_user():
        returned = hess(calls.variables.expand(x), weights.copy())
    return read_large(returned, f"{name}.hess", calls.context)


def _read_values(name: str, returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    return as_numbers(joined(returned), f"{name}.fun", complex_step).ravel()


def _read_jacobian(name: str, count: int, returned: Any, x: NDArray[Any], _: bool) -> Any:
    shape = count, x.size
    if sparse.issparse(returned) and returned.shape == shape and x.size > SMALL:
        own = sparse.csr_matrix(returned, dtype=float, copy=True)
        own.sum_duplicates()
        return own
    array = as_numbers(returned, f"{name}.jac")
    if array.shape != shape and not (min(shape) <= 1 and array.size == count * x.size):
        raise ValueError(f"`{name}.jac` must return shape {shape}, but returned {array.shape}.")
    return array.reshape(shape)
