"""Derivatives at one point, as accurate as they can be made with no run to learn from."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import Counted, Task
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Schemes
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.problem import REFINEMENTS, NotFinite
from scipy_newton._core.returns import as_numbers
from scipy_newton._core.scaling import curvature_scale
from scipy_newton._core.variables import Variables, typical_size
from scipy_newton._derivatives.complex_step import complex_step
from scipy_newton._derivatives.extrapolation import extrapolated_derivatives
from scipy_newton._derivatives.jacobian import Slopes, axis_slopes, forward_slopes
from scipy_newton._derivatives.sources import Sources


class Outputs:
    """A function of the variables that move, with its results flattened."""

    def __init__(
        self, function: Callable[[NDArray[Any]], Any], variables: Variables, name: str
    ) -> None:
        self._function, self._variables, self._name = function, variables, name
        x = variables.start
        self.centre: Array = np.asarray(function(x[None])[0])
        if not np.isfinite(self.centre).all():
            raise ValueError(f"`{name}` must be finite at `x`, but is {self.centre}.")
        self._base_point = DifferencingPoint(x, 0.0, variables.box, typical_size(x))

    def __call__(self, points: NDArray[Any]) -> NDArray[Any]:
        """One row of outputs for each row of points."""
        results = self._function(points)
        shapes = {np.shape(result) for result in results} - {self.centre.shape}
        if shapes:
            raise ValueError(
                f"`{self._name}` must keep its shape, but returned {self.centre.shape} at `x` "
                f"and {shapes.pop()} beside it."
            )
        return np.reshape(results, (len(points), -1))

    def derivatives(self, schemes: Schemes) -> Array:
        """The outputs' shape, with a last axis for the user's variables."""
        evaluate: Batch = self
        base, centre = self._base_point, self.centre.ravel()
        if not base.x.size:
            rows: Array = np.zeros((0, centre.size))
        elif schemes.gradient == "complex":
            rows = complex_step(evaluate, base.x, base.size)
        elif schemes.gradient == "forward":
            rows = forward_slopes(evaluate, base, centre, schemes.first_steps)
        elif schemes.gradient == "numdifftools":
            rows = extrapolated_derivatives(evaluate, base, self._slopes(schemes).steps)
        else:
            rows = self._slopes(schemes).values
        return self._shaped(rows)

    def compare(self, given: Array) -> tuple[Array, Array, Mask]:
        """The given derivatives, the differenced ones, and where they conflict."""
        if not self._base_point.x.size:
            return given, np.full(given.shape, np.nan), np.zeros(given.shape, dtype=bool)
        slopes = self._slopes(Schemes())
        claimed = self._variables.restrict(given.reshape(self.centre.size, -1)).T
        return (
            given,
            self._shaped(slopes.values),
            self._shaped(slopes.contradicts(claimed) * 1.0) == 1,
        )

    def second_errors(self) -> Array:
        """How small a curvature along each axis differences can see, for a scalar function."""
        errors: Array = np.zeros(0)
        if self._base_point.x.size:
            stencil = self._slopes(Schemes()).stencil
            errors = stencil.second_error[:, 0] / stencil.steps.diagonal() ** 2
        return self._variables.expand(errors, np.nan)

    def _slopes(self, schemes: Schemes) -> Slopes:
        return axis_slopes(self, self._base_point, self.centre.ravel(), schemes.first_steps)

    def _shaped(self, rows: Array) -> Array:
        return self._variables.expand(rows.T, np.nan).reshape(*self.centre.shape, -1)


def hessian_at(calls: Calls, schemes: Schemes) -> Array:
    """The Hessian that a run would measure at its answer, in the user's variables."""
    variables = calls.variables
    x, sources = variables.start, Sources(calls, schemes, updates=False)
    base = DifferencingPoint(x, calls.value(x), variables.box, typical_size(x))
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
