"""Evaluates a stencil's points together: by a vectorised function, by workers, or by both."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._core.counted import CallContext, ErrorClasses, Task
from scipy_newton._core.returns import BadReturn, Undefined
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.remote_function import RemoteFunction, snapshot
from scipy_newton._parallel.vectorized import Vectorized

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
# Hears of an item's place in its batch, and of what the function returned for it.
Arrival: TypeAlias = Callable[[int, Any], None]

# Under `maxtime`, each worker gets this many calls between looks at the clock: fewer leave it idle.
_TIMED_ROUNDS = 8


def batch_evaluator(workers: Map | None, task: Task, context: CallContext) -> Batches | None:
    """The evaluator for this task, or None if it has to take one point at a time."""
    together = workers is not None or isinstance(task.function, Vectorized)
    return Batches(workers, task, context) if together else None


class Batches:
    """One task at many points."""

    def __init__(self, workers: Map | None, task: Task, context: CallContext) -> None:
        self._workers, self._task, self._context = workers, task, context
        self._vectorized = isinstance(task.function, Vectorized)
        self._function = getattr(task.function, "at_rows") if self._vectorized else task.function  # noqa: B009
        if context.domain_errors:
            guard = _guarded_rows if self._vectorized else _guarded
            self._function = partial(guard, self._function, context.domain_errors)
        self._remote: RemoteFunction | None = None

    def split(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The whole batch, unless the clock must be read along the way."""
        if self._workers is None or self._context.budget.maxtime == math.inf:
            return [points]
        most = max(points.shape[1], _TIMED_ROUNDS * worker_count(self._workers))
        return np.array_split(points, math.ceil(len(points) / most))

    def __call__(self, points: NDArray[Any], arrived: Arrival = lambda *_: None) -> list[Any]:
        """The checked result at each row, or `Undefined`. Each is first reported as it arrives."""
        workers = self._workers

        def block_arrived(first: int, block: list[Any]) -> None:
            for row, item in enumerate(block, first):
                arrived(row, item)

        if workers is None:
            returned = self._context.call(self._function, points, *self._task.args)
            block_arrived(0, returned)
        elif self._vectorized:
            blocks = np.array_split(points, min(worker_count(workers), len(points)))
            firsts = np.cumsum([0, *map(len, blocks)]).tolist()
            found = self._spread(workers, blocks, lambda at, got: block_arrived(firsts[at], got))
            returned = [item for block in found for item in block]
        else:
            returned = self._spread(workers, list(points), arrived)
        # Read here and not in a worker, so that a reader need not pickle and may keep state.
        read, complex_step = self._task.read, points.dtype.kind == "c"
        results = []
        for item, x in zip(returned, points, strict=True):
            if isinstance(item, Undefined):
                self._context.last_domain_error = item
                results.append(item)
            else:
                results.append(read(item, x, complex_step))
        return results

    def _spread(self, workers: Map, items: list[NDArray[Any]], arrived: Arrival) -> list[Any]:
        if self._remote is None:  # one object throughout, so that workers can keep it
            self._remote = RemoteFunction(self._function, self._task.args)
        outcomes: list[Any] = []
        reporting = getattr(workers, "reporting", None)  # our pools, which finish out of order
        for outcome in (partial(reporting, arrived) if reporting else workers)(self._remote, items):
            if isinstance(outcome, Failure):
                raise self._context.outgoing(outcome.error)
            if not reporting and len(outcomes) < len(items):
                arrived(len(outcomes), outcome)
            outcomes.append(outcome)
        if len(outcomes) != len(items):
            raise ValueError(
                f"The map in `workers` must give one result for each item, but gave "
                f"{len(outcomes)} for {len(items)}."
            )
        return outcomes


def _guarded(function: Callable[..., Any], errors: ErrorClasses, *arguments: Any) -> Any:
    """What the function returns, or `Undefined`. It runs in the worker, so the batch goes on."""
    try:
        return function(*arguments)
    except BadReturn:
        raise
    except errors as error:
        return Undefined(error)


def _guarded_rows(
    at_rows: Callable[..., Any], errors: ErrorClasses, points: NDArray[Any], *args: Any
) -> list[Any]:
    """The same for a vectorised function, whose exception does not tell which point caused it."""
    returned = _guarded(at_rows, errors, points.copy(), *args)
    if not isinstance(returned, Undefined):
        return snapshot(returned)  # type: ignore[no-any-return]
    if len(points) == 1:
        return [returned]
    return [_guarded_rows(at_rows, errors, x[None], *args)[0] for x in points]


def worker_count(workers: Map | None) -> int:
    """How many calls a map can make at once: one on each core, unless it says."""
    return int(getattr(workers, "worker_count", None) or os.cpu_count() or 1)
