"""Derivatives at one point, as accurate as they can be made with no run to learn from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch, Mask, cached
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import Counted, Task
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.problem import REFINEMENTS, NotFinite
from scipy_newton._core.returns import as_numbers
from scipy_newton._core.scaling import curvature_scale
from scipy_newton._core.variables import Variables, typical_size
from scipy_newton._derivatives.batches import MOST_ENTRIES
from scipy_newton._derivatives.colouring import Colouring
from scipy_newton._derivatives.columns import ColumnDifferences
from scipy_newton._derivatives.complex_step import complex_slopes
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._derivatives.from_values import FIRST_RELATIVE_STEP
from scipy_newton._derivatives.jacobian import Slopes, axis_slopes
from scipy_newton._derivatives.noise import measure_noise
from scipy_newton._derivatives.sources import Sources
from scipy_newton._levels import MARGINAL
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import DENSE_LIMIT

# Steps are held as a square matrix, so at most this many variables are differenced together.
_WIDEST_BLOCK = 100

# Picks one function of rows of points, such as the values or the gradients, from some `Calls`.
Selection: TypeAlias = Callable[[Calls], Callable[[NDArray[Any]], Any]]


class Outputs:
    """One of the user's functions, differenced a block of variables at a time.

    So the memory needed grows as the answer does. Each answer has the shape of the function's
    result, with a last axis for the user's variables, and NaN for those that are fixed.
    """

    def __init__(self, calls: Calls, select: Selection, name: str) -> None:
        self._calls, self._select, self._name = calls, select, name
        self._relative_step = FIRST_RELATIVE_STEP
        self._function, total = select(calls), calls.variables.total
        self.centre: Array = np.asarray(self._function(calls.variables.start[None])[0])
        if not np.isfinite(self.centre).all():
            raise ValueError(f"`{name}` must be finite at `x`, but is {self.centre}.")
        if total > DENSE_LIMIT and self.centre.size * total > DENSE_LIMIT**2:
            raise ValueError(
                f"`{name}` has {self.centre.size} outputs and `x` has {total} variables, but a "
                f"dense Jacobian is limited to {DENSE_LIMIT**2:.0e} entries. Take a few outputs "
                "or variables at a time."
            )

    def derivatives(self, schemes: Schemes) -> Array:
        """The first derivatives, by the scheme that was asked for."""
        found, centre = self._filled(np.nan), self.centre.ravel()
        steps = schemes.first_steps
        steps = None if steps is None else self._calls.variables.expand(steps)
        for columns, evaluate, base in self._blocks():
            first_steps = None if steps is None else steps[columns]
            if schemes.gradient == "complex":
                rows = complex_slopes(evaluate, base.x[None], centre.size)[0]
            elif schemes.gradient == "forward":
                differences = ColumnDifferences(evaluate, Colouring(base.x.size), first_steps)
                rows = differences.forward(base, centre, None).matrix.T
            else:
                central = self._central(evaluate, base, first_steps)
                rows = central.values
                if schemes.gradient == "numdifftools":
                    rows = extrapolated_derivatives(evaluate, base, central.stencil.steps)
            found[:, columns] = rows.T
        return found.reshape(*self.centre.shape, -1)

    def compare(self, given: Array) -> tuple[Array, Array, Mask]:
        """The given derivatives, the differenced ones, and where they conflict."""
        found, wrong = self._filled(np.nan), self._filled(False)
        for columns, central in self._central_differences():
            found[:, columns] = central.values.T
            wrong[:, columns] = central.contradicts(given.reshape(found.shape)[:, columns].T).T
        return given, found.reshape(given.shape), wrong.reshape(given.shape)

    def second_errors(self) -> Array:
        """How small a curvature along each axis differences can see, for a scalar function."""
        errors: Array = self._filled(np.nan)[0]
        for columns, central in self._central_differences():
            errors[columns] = (
                central.stencil.second_error[:, 0] / central.stencil.steps.diagonal() ** 2
            )
        return errors

    def _filled(self, value: float) -> NDArray[Any]:
        return np.full((self.centre.size, self._calls.variables.total), value)

    def _central(self, evaluate: Batch, base: DifferencingPoint, steps: Array | None) -> Slopes:
        """A block starts from the shortest step that suited the last, which often saves a round."""
        steps = self._relative_step * base.size if steps is None else steps
        found = axis_slopes(evaluate, base, self.centre.ravel(), steps, self._least_noise)
        shortest = float(np.min(np.abs(found.stencil.steps.diagonal()) / base.size))
        # No block starts with long steps, lest they leap over a feature.
        self._relative_step = min(max(shortest, FIRST_RELATIVE_STEP), MARGINAL)
        return found

    def _central_differences(self) -> Iterator[tuple[NDArray[Any], Slopes]]:
        for columns, evaluate, base in self._blocks():
            yield columns, self._central(evaluate, base, None)

    @cached
    def _width(self) -> int:
        entries_each = 3 * max(self.centre.size, 1)  # a stencil has three points for each variable
        return max(min(MOST_ENTRIES // entries_each, _WIDEST_BLOCK), 1)

    @cached
    def _least_noise(self) -> Array | float:
        """The noise that all the variables cause together, which one block would underestimate."""
        variables = self._calls.variables
        if variables.count <= self._width:
            return 0.0
        base, evaluate = _point(variables), partial(self._flattened, self._function)
        span = FIRST_RELATIVE_STEP * generic_weights(variables.count) * base.size
        return measure_noise(evaluate, base, span, np.abs(self.centre.ravel()))

    def _blocks(self) -> Iterator[tuple[NDArray[Any], Batch, DifferencingPoint]]:
        """Some of the user's variables, the function of those alone, and their base point."""
        calls, variables = self._calls, self._calls.variables
        for first in range(0, variables.count, self._width):
            block, function = variables, self._function
            if variables.count > self._width:
                block = _with_others_fixed(variables, slice(first, first + self._width))
                context = dataclasses.replace(calls.context, variables=block)
                function = self._select(Calls(calls.functions, context))
            yield block.indices, partial(self._flattened, function), _point(block)

    def _flattened(self, function: Callable[..., Any], points: NDArray[Any]) -> NDArray[Any]:
        """One row of outputs for each row of points."""
        results = function(points)
        shapes = {getattr(result, "shape", ()) for result in results} - {self.centre.shape}
        if shapes:
            raise ValueError(
                f"`{self._name}` must keep its shape, but returned {self.centre.shape} at `x` "
                f"and {shapes.pop()} beside it."
            )
        return np.reshape(results, (len(points), -1))


def _point(variables: Variables, value: float = 0.0) -> DifferencingPoint:
    return DifferencingPoint(variables.start, value, variables.box, typical_size(variables.start))


def _with_others_fixed(variables: Variables, moving: slice) -> Variables:
    x, columns = variables.expand(variables.start), variables.indices[moving]
    lower, upper = x.copy(), x.copy()
    lower[columns], upper[columns] = variables.box.lower[moving], variables.box.upper[moving]
    return Variables(x, Box(lower, upper))


def hessian_at(calls: Calls, schemes: Schemes) -> Array:
    """The Hessian that a run would measure at its answer, in the user's variables."""
    variables = calls.variables
    sources = Sources(calls, schemes, updates=False)
    base = _point(variables, calls.value(variables.start))
    if not np.isfinite(base.value):
        raise ValueError(f"`fun` must be finite at `x`, but is {base.value}.")
    if not variables.count:
        return variables.expand_matrix(np.zeros((0, 0)), np.nan)
    try:
        if sources.exact_gradient and (gradient := sources.finite_gradient(base, 0.0)) is not None:
            base = dataclasses.replace(base, gradient=gradient)
        curvature = sources.curvature(base)
        base = _guided(base, curvature)
        scale = curvature_scale(base, curvature.matrix, None)
        sources.measure_noise(base, scale, sources.noise.level(base.value) + base.rounding)
        for _ in range(1 + REFINEMENTS):
            curvature = sources.curvature(base)
            if not curvature.improvable:
                break
            base = _guided(base, curvature)
    except NotFinite as cause:
        raise ValueError(f"{cause} at `x`. Pass the edge of the domain as `bounds`.") from None
    return variables.expand_matrix(curvature.matrix, np.nan)


def _guided(base: DifferencingPoint, curvature: Curvature) -> DifferencingPoint:
    """The point with these derivatives, by which the next stencil is aimed."""
    gradient = base.gradient if curvature.gradient is None else curvature.gradient
    return dataclasses.replace(base, gradient=gradient, hessian=curvature.matrix)


def with_many_outputs(calls: Calls) -> Counted:
    """`fun`, allowed to return an array."""
    task = Task(calls.functions.fun, calls.functions.args, _read_outputs)
    return Counted(task, calls.context, limited=True)


def _read_outputs(returned: Any, x: NDArray[Any], complex_step: bool) -> Any:
    return as_numbers(returned, "fun", complex_step)
