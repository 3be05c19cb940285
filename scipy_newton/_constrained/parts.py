"""The objective and each constraint, behind one interface: some rows of a vector function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.counted import CallContext, Counted, Task
from scipy_newton._core.hessian_calls import read_large, read_square
from scipy_newton._core.returns import as_numbers, joined
from scipy_newton._derivatives.complex_step import complex_slopes
from scipy_newton._linalg.dense import symmetrised
from scipy_newton._linalg.matrices import SMALL, Matrix, as_csr, dense, symmetric_operator


@dataclass(eq=False)
class Part:
    """Functions of rows of points. A derivative that is None has to be differenced."""

    name: str
    count: int
    values: Batch  # one row of `count` values for each point
    jacobians: Batch | None = None  # an array for each point
    hessian: Callable[[Array, Array], Array] | None = None  # of the rows' weighted sum
    linear: bool = False
    full_jacobian: Callable[[Array], Matrix | None] | None = None  # with the fixed variables
    # In the user's own form, which may be sparse or (for a Hessian) an operator:
    large_jacobian: Callable[[Array], Matrix] | None = None
    large_hessian: Callable[[Array, Array], Matrix] | None = None

    def jacobian_at(self, x: Array) -> Array:
        """The Jacobian at a point, or at each row of points."""
        jacobians = cast(Batch, self.jacobians)
        return jacobians(x[None])[0] if x.ndim == 1 else jacobians(x)

    def sparse_jacobian(self, x: Array) -> Matrix:
        """The Jacobian at a point, as a CSR matrix."""
        return as_csr((self.large_jacobian or self.jacobian_at)(x))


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
        part.jacobians = gradients if functions.has_gradient else _by_complex_step(values, 1)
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

    part = Part(name, count, values)
    if constraint.jac is not None:
        read = partial(_read_jacobian, name, count)
        second = Counted(Task(constraint.jac, constraint.args, read), calls.context, False)
        part.jacobians = lambda points: variables.restrict(np.array([*map(dense, second(points))]))
        part.large_jacobian = lambda x: variables.restrict(second(x[None])[0])
        part.full_jacobian = second.recall
    elif constraint.complex_step or use_complex_step:
        part.jacobians = _by_complex_step(values, count)
    if constraint.hess is not None:
        given = partial(_weighted_hessian, constraint.hess, f"{name}.hess", calls)
        part.hessian, part.large_hessian = partial(given, _read_hessian), partial(given, read_large)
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
        lambda points: np.broadcast_to(dense(moving), (len(points), *moving.shape)),
        linear=True,
        full_jacobian=lambda x: matrix,
        large_jacobian=lambda x: moving,
    )


def _by_complex_step(values: Batch, count: int) -> Batch:
    return lambda points: complex_slopes(values, points, count).transpose(0, 2, 1)


def _weighted_hessian(
    hess: Callable[..., Any],
    name: str,
    calls: Calls,
    read: Callable[..., Any],
    x: Array,
    weights: Array,
) -> Matrix:
    """A constraint's `hess` is the one function that is neither counted nor remembered."""
    calls.budget.check_time()
    returned = calls.context.call(hess, calls.variables.expand(x), weights.copy())
    return read(returned, name, calls.context)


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


def _read_hessian(returned: Any, name: str, context: CallContext) -> Array:
    return symmetrised(context.variables.restrict_matrix(read_square(returned, name, context)))
