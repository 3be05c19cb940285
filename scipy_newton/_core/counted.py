"""Every call of a user's function: counted, kept inside the bounds, and never repeated."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.matrices import DENSE_LIMIT

# Each function's results are remembered in about this many bytes.
_MEMORY = 32_000_000
# The bytes that Python needs for a remembered result, beside those of its arrays.
_ENTRY_OVERHEAD = 200
# An iterate, a trial point and one more are remembered however large they are.
_FEWEST_ENTRIES = 3


@dataclass
class Task:
    """One function with its arguments and the check of its result."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    read: Callable[[Any, NDArray[Any], bool], Any]

    def __call__(self, x: NDArray[Any]) -> Any:
        # Reading here, not later, copies a buffer before the next call reuses it.
        return self.read(self.function(x, *self.args), x, x.dtype.kind == "c")


class BatchEvaluator(Protocol):
    """Evaluates one task at many points at once."""

    def split(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The points, in the batches between which the clock is read."""

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The checked result at each row."""


# Gives the batch evaluator for a task, or None if the task takes one point at a time.
Parallelism: TypeAlias = Callable[[Task, Budget], BatchEvaluator | None]


@dataclass
class CallContext:
    """What all the functions of one run share."""

    variables: Variables
    budget: Budget
    parallelism: Parallelism | None = None
    float_errors: dict[str, Any] = field(default_factory=lambda: dict(np.geterr()))

    def as_user(self) -> np.errstate:
        """The floating-point settings that the user had, which our own arithmetic overrides."""
        return np.errstate(**self.float_errors)

    def release(self) -> None:
        """End the run. A result's operators may still call the functions, unlimited and here."""
        self.budget.lift()
        self.parallelism = None


class Counted:
    """One function of x, evaluated at rows of points. If `limited`, `maxfev` applies to it."""

    def __init__(self, task: Task, context: CallContext, limited: bool) -> None:
        self.count = 0
        self._task, self._context, self._limited = task, context, limited
        self._batches = context.parallelism and context.parallelism(task, context.budget)
        self._known: OrderedDict[bytes, Any] = OrderedDict()
        self._capacity = 0

    def at(self, x: Array) -> Any:
        """The result at one real point, from memory if it is known."""
        box = self._context.variables.box
        x = (box.clip(x) if box.bounded else x) + 0.0  # -0.0 becomes 0.0
        key = x.tobytes()
        result = self._known.get(key)
        if result is None:
            result = self._known[key] = self._evaluate(x[None])[0]
            if len(self._known) > self._capacity:
                self._forget(x, result)
        return result

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The result at each row, from memory where it is known."""
        if points.dtype.kind != "c":
            box = self._context.variables.box
            points = (box.clip(points) if box.bounded else points) + 0.0
        known, keys = self._known, [row.tobytes() for row in points]
        new = {key: index for index, key in enumerate(keys) if key not in known}
        if new:
            rows = points if len(new) == len(keys) else points[list(new.values())]
            known.update(zip(new, self._evaluate(rows), strict=True))
        results = [known[key] for key in keys]
        if len(known) > self._capacity and results:
            # A stencil is read more than once, so there is room for two of them.
            stencil = len(points) > 1 and points.shape[1] <= DENSE_LIMIT
            self._forget(points[0], results[0], 2 * len(points) if stencil else 0)
        return results

    def recall(self, x: Array) -> Any:
        """The result at x if it is known, or else None."""
        return self._known.get((x + 0.0).tobytes())

    def _forget(self, x: NDArray[Any], result: Any, least: int = 0) -> None:
        """Drop the oldest results that do not fit in memory."""
        fitting = _MEMORY // (_ENTRY_OVERHEAD + x.nbytes + _bytes(result))
        self._capacity = max(self._capacity, fitting, least, _FEWEST_ENTRIES)
        while len(self._known) > self._capacity:
            self._known.popitem(last=False)

    def _evaluate(self, rows: NDArray[Any]) -> list[Any]:
        context, task, results = self._context, self._task, []
        budget = context.budget
        limited = self.count > 0  # the first call is always allowed, so that there is a result
        if limited and self._limited:
            budget.check_calls(self.count + len(rows))
        timed = limited and budget.maxtime < math.inf
        points = context.variables.expand(rows)  # a copy, free to be overwritten
        with context.as_user():
            if self._batches and len(rows) > 1 and context.parallelism is not None:
                for batch in self._batches.split(points):
                    budget.check_time()
                    self.count += len(batch)
                    results += self._batches(batch)
                return results
            for x in points:
                if timed:
                    budget.check_time()
                self.count += 1
                results.append(task(x))
        return results


def _bytes(result: Any) -> int:
    if isinstance(result, tuple):
        return sum(map(_bytes, result))
    return int(getattr(result, "nbytes", 0) or 12 * getattr(result, "nnz", 0))
