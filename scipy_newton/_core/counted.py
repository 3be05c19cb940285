"""Every call of a user's function: counted, kept inside the bounds, and never repeated."""

from __future__ import annotations

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.matrices import DENSE_LIMIT
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.remote_function import RemoteFunction
from scipy_newton._parallel.vectorized import Vectorized

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# Each function's results are remembered in about this many bytes.
_MEMORY = 32_000_000
_ENTRY_OVERHEAD, _FEWEST_ENTRIES = 200, 3
# Under `maxtime`, each worker gets this many calls between looks at the clock: fewer leave it idle.
_TIMED_ROUNDS = 8


class Caller(Protocol):
    """What all the functions of one run share."""

    variables: Variables
    budget: Budget
    map: Map | None

    def as_user(self) -> np.errstate:
        """The user's floating-point settings."""


@dataclass
class Task:
    """One function with its arguments and the check of its result."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    read: Callable[[Any, NDArray[Any], bool], Any]

    def __call__(self, x: NDArray[Any]) -> Any:
        # Reading here, not later, copies a buffer before the next call reuses it.
        return self.read(self.function(x, *self.args), x, x.dtype.kind == "c")


class Counted:
    """One function of x, evaluated at rows of points."""

    def __init__(self, task: Task, calls: Caller, limited: bool) -> None:
        self.count = 0
        self._task, self._calls, self._limited = task, calls, limited
        self._vectorized = task.function if isinstance(task.function, Vectorized) else None
        self._job: RemoteFunction | None = None
        self._known: OrderedDict[bytes, Any] = OrderedDict()
        self._capacity = 0

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The result at each row, from memory where it is known."""
        if points.dtype.kind != "c":
            box = self._calls.variables.box
            points = (box.clip(points) if box.bounded else points) + 0.0  # -0.0 becomes 0.0
        if len(points) == 1:  # most calls, so worth their own path
            key = points.tobytes()
            if key not in self._known:
                self._known[key] = self._evaluate(points)[0]
            results = [self._known[key]]
        else:
            keys = [row.tobytes() for row in points]
            new = {key: index for index, key in enumerate(keys) if key not in self._known}
            if new:
                rows = points if len(new) == len(keys) else points[list(new.values())]
                self._known.update(zip(new, self._evaluate(rows), strict=True))
            results = [self._known[key] for key in keys]
        if not self._capacity and results:
            size = _ENTRY_OVERHEAD + points[0].nbytes + _bytes(results[0])
            self._capacity = max(_MEMORY // size, _FEWEST_ENTRIES)
        if len(points) > 1 and points.shape[1] <= DENSE_LIMIT:  # a stencil is read more than once
            self._capacity = max(self._capacity, 2 * len(points))
        while len(self._known) > self._capacity:
            self._known.popitem(last=False)
        return results

    def recall(self, x: Array) -> Any:
        """The result at x if it is known, or else None."""
        return self._known.get((x + 0.0).tobytes())

    def _evaluate(self, rows: NDArray[Any]) -> list[Any]:
        calls = self._calls
        first = not self.count  # always allowed, so that there is a result
        if self._limited and not first:
            calls.budget.check_calls(self.count + len(rows))
        points = calls.variables.expand(rows)  # a copy, free to be overwritten
        with calls.as_user():
            if len(rows) > 1 and (calls.map is not None or self._vectorized is not None):
                return [result for run in self._runs(points) for result in self._together(run)]
            results = []
            for x in points:
                if not first:
                    calls.budget.check_time()
                self.count += 1
                results.append(self._task(x))
        return results

    def _runs(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The whole batch, unless the clock must be read along the way."""
        if self._calls.map is None or self._calls.budget.maxtime == math.inf:
            return [points]
        most = max(points.shape[1], _TIMED_ROUNDS * worker_count(self._calls.map))
        return np.array_split(points, math.ceil(len(points) / most))

    def _together(self, points: NDArray[Any]) -> list[Any]:
        spread, vectorized = self._calls.map, self._vectorized
        self._calls.budget.check_time()
        self.count += len(points)
        if spread is None:
            assert vectorized is not None
            returned = vectorized.at_rows(points, *self._task.args)
        elif vectorized is None:
            returned = self._spread(spread, list(points))
        else:
            blocks = np.array_split(points, min(worker_count(spread), len(points)))
            returned = [item for block in self._spread(spread, blocks) for item in block]
        # Read here and not in a worker, so that a reader need not pickle and may keep state.
        read, complex_step = self._task.read, points.dtype.kind == "c"
        return [read(item, x, complex_step) for item, x in zip(returned, points, strict=True)]

    def _spread(self, spread: Map, items: list[NDArray[Any]]) -> list[Any]:
        if self._job is None:  # one object throughout, so that workers can keep it
            function = self._task.function if self._vectorized is None else self._vectorized.at_rows
            self._job = RemoteFunction(function, self._task.args)
        outcomes = []
        for outcome in spread(self._job, items):
            if isinstance(outcome, Failure):
                raise outcome.error
            outcomes.append(outcome)
        if len(outcomes) != len(items):
            raise ValueError(
                f"The map in `workers` must give one result for each item, but gave "
                f"{len(outcomes)} for {len(items)}."
            )
        return outcomes


def _bytes(result: Any) -> int:
    if isinstance(result, tuple):
        return sum(map(_bytes, result))
    return int(getattr(result, "nbytes", 0) or 12 * getattr(result, "nnz", 0))


def worker_count(spread: Map | None) -> int:
    """How many calls a map can make at once: one on each core, unless it says."""
    return int(getattr(spread, "worker_count", None) or os.cpu_count() or 1)
