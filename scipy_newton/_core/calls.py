"""The objective and its derivatives, as the user gave them, in the variables that move."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array
from scipy_newton._core.counted import CallContext, Counted, Task
from scipy_newton._core.functions import Functions
from scipy_newton._core.hessian_calls import HessianCalls
from scipy_newton._core.returns import read_gradient, read_pair, read_value
from scipy_newton._core.walls import Walls


class Calls:
    """The user's functions, in terms of the variables that move."""

    def __init__(self, functions: Functions, context: CallContext) -> None:
        self.functions, self.context = functions, context
        self.variables, self.budget = context.variables, context.budget
        read = read_pair if functions.paired else read_value
        self.fun = self.jac = Counted(Task(functions.fun, functions.args, read), context, True)
        if functions.jac is not None:
            self.jac = Counted(Task(functions.jac, functions.args, read_gradient), context, False)
        self.second = HessianCalls(functions, context)
        self.walls = Walls(partial(_unscreened, self.fun, functions.paired))
        self.remarks: dict[str, str] = {}  # on what the user gave, for the result's message

    def value(self, x: Array) -> float:
        """f at one point; NaN on a wall."""
        result = self.fun.at(x)
        return self.walls.screened(x, result[0] if self.functions.paired else result)

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """The same at each row."""
        results = self.fun(points)
        values = np.array([pair[0] for pair in results] if self.functions.paired else results)
        return values if points.dtype.kind == "c" else self.walls.all_screened(points, values)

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
        return known[1] if known is not None and self.functions.paired else known

    def fields(self, x: Array) -> dict[str, Any]:
        """What the functions returned at x that belongs in a result, beyond f and its gradient."""
        return {}


def _unscreened(fun: Counted, paired: bool, x: Array) -> float:
    return float(fun.at(x)[0] if paired else fun.at(x))
