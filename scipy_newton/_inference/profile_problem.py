"""The fit that a profile repeats, and its refits by `newton` with some parameters fixed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext, ErrorClasses
from scipy_newton._core.functions import read_functions
from scipy_newton._core.structured import Structured
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.box import Box
from scipy_newton._newton import newton

# What a function may raise at a distant point, which is the profile's idea and not the user's.
_DISTANT_ERRORS: ErrorClasses = (ArithmeticError, ValueError, Warning)


@dataclass(frozen=True)
class FitProblem:
    """The user's arguments, which can be sent to a worker."""

    fun: Any
    args: Any
    jac: Any
    box: Box
    constraints: list[Any]
    domain_errors: ErrorClasses
    derivatives: str = "auto"


class Refitter:
    """Evaluates and minimises a `FitProblem`, and counts the calls of `fun` and `jac`."""

    def __init__(self, problem: FitProblem, estimate: Array) -> None:
        self.problem = problem
        whole = Box(np.full(estimate.size, -np.inf), np.full(estimate.size, np.inf))
        variables, fun = Variables(estimate, whole), problem.fun
        functions = read_functions(fun, problem.args, problem.jac, None, None)
        self.context = CallContext(variables, Budget(), domain_errors=problem.domain_errors)
        structured = isinstance(fun, Structured)
        functions = fun._functions(functions, variables) if structured else functions
        if backend := backend_for(problem.derivatives):
            functions = with_automatic(backend, functions, [], estimate.size)[0]
        self.calls: Calls = (fun._calls if structured else Calls)(functions, self.context)
        self._errors, self._in_refits = problem.domain_errors, 0

    @property
    def count(self) -> int:
        """The calls so far. One that gives the value and the gradient together counts once."""
        calls = self.calls
        return self._in_refits + sum(counted.count for counted in {calls.fun, calls.jac})

    def value(self, x: Array) -> float:
        """f as the user gave it. A run's test for walls would misread a profile that levels off."""
        if self.calls.functions.residuals:
            return self.calls.value(x)
        returned = self.calls.fun.at(x)
        return float(returned[0] if self.calls.functions.paired else returned)

    @contextmanager
    def far_away(self) -> Iterator[None]:
        """Take an overflow, or an error that says as much, for the edge of the domain."""
        self._errors = (*self.problem.domain_errors, *_DISTANT_ERRORS)
        try:
            with self.context.tolerating(*_DISTANT_ERRORS):
                yield
        finally:
            self._errors = self.problem.domain_errors

    def minimise(self, start: Array, fixed: Any = (), **options: Any) -> OptimizeResult:
        """The fit from `start`, with the variables `fixed` kept at their values there."""
        problem = self.problem
        bounds = np.column_stack([problem.box.lower, problem.box.upper])
        bounds[list(fixed)] = start[list(fixed), None]
        with self.context.as_user():
            result = newton(
                problem.fun,
                start,
                problem.args,
                problem.jac,
                bounds=bounds,
                constraints=problem.constraints,
                domain_errors=self._errors,
                derivatives=problem.derivatives,
                **options,
            )
        self._in_refits += result.nfev + (result.njev if self.calls.functions.jac else 0)
        return result

    def feasible_limit(self, start: Array, index: int, sign: int) -> float:
        """How far the constraints let one variable go from `start`; NaN if that is not found."""
        direction, box = np.zeros(start.size), self.problem.box
        direction[index] = -sign
        with self.context.as_user():
            result = newton(
                lambda x: -sign * (x[index] - float(start[index])),
                start,
                jac=lambda x: direction,
                bounds=np.column_stack([box.lower, box.upper]),
                constraints=self.problem.constraints,
                domain_errors=self._errors,
                derivatives=self.problem.derivatives,
            )
        return float(result.x[index]) if result.success else math.nan
