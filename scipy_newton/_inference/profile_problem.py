"""The fit that a profile repeats: its counted functions, and its refits by `newton`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._base import Array, cached
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import read_functions
from scipy_newton._core.inputs import read_bounds
from scipy_newton._core.structured import Structured
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box
from scipy_newton._newton import newton


@dataclass
class FitProblem:
    """The user's arguments. `replace` gives a copy with no calls made, which can go to a worker."""

    fun: Any
    args: Any
    jac: Any
    box: Box
    constraints: list[Any]
    domain_errors: tuple[type[Exception], ...]
    derivatives: str
    estimate: Array
    _in_refits: int = field(default=0, init=False)

    @cached
    def calls(self) -> Calls:
        """The functions of all the variables, fixed ones included."""
        variables = Variables(self.estimate, read_bounds(None, self.estimate.size))
        functions = read_functions(self.fun, self.args, self.jac, None, None)
        context = CallContext(variables, Budget(), domain_errors=self.domain_errors)
        if isinstance(self.fun, Structured):
            functions = self.fun._functions(functions, variables)
        if backend := backend_for(self.derivatives):
            functions = with_automatic(backend, functions, [], self.estimate.size)[0]
        return (self.fun._calls if isinstance(self.fun, Structured) else Calls)(functions, context)

    @property
    def count(self) -> int:
        """The calls so far. One that gives the value and the gradient together counts once."""
        return self._in_refits + sum(counted.count for counted in {self.calls.fun, self.calls.jac})

    def value(self, x: Array) -> float:
        """f, or NaN outside the bounds. A test for walls would misread a level profile."""
        if not self.box.clearance(x).min() >= 0:
            return math.nan
        if self.calls.functions.residuals:
            return self.calls.value(x)
        returned = self.calls.fun.at(x)
        return float(returned[0] if self.calls.functions.paired else returned)

    def gradient(self, x: Array) -> Array:
        """The user's gradient, or NaN outside the bounds."""
        return self.calls.gradients(x[None])[0] if self.box.clearance(x).min() >= 0 else x * np.nan

    def minimise(self, start: Array, fixed: Any = (), **options: Any) -> OptimizeResult:
        """The fit from `start`, with the variables `fixed` kept at their values there."""
        bounds = np.column_stack([self.box.lower, self.box.upper])
        bounds[list(fixed)] = start[list(fixed), None]
        with self.calls.context.as_user():
            result = newton(
                self.fun,
                start,
                self.args,
                self.jac,
                bounds=bounds,
                constraints=self.constraints,
                domain_errors=self.domain_errors + self.calls.context.tolerated,
                derivatives=self.derivatives,
                **options,
            )
        self._in_refits += result.nfev + (result.njev if self.calls.functions.jac else 0)
        return result

    def feasible_limit(self, start: Array, index: int, sign: int) -> float:
        """How far the constraints let one variable go from `start`; NaN if that is not found."""
        outwards = replace(
            self,
            fun=lambda x: -sign * (x[index] - float(start[index])),
            args=(),
            jac=lambda x: -sign * np.eye(1, start.size, index)[0],
        )
        result = outwards.minimise(start)
        return float(result.x[index]) if result.success else math.nan
