"""Evaluates a stencil's points together: by a vectorised function, by workers, or by both."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._core.budget import Budget
from scipy_newton._core.counted import Task
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.remote_function import RemoteFunction
from scipy_newton._parallel.vectorized import Vectorized

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# Under `maxtime`, each worker gets this many calls between looks at the clock: fewer leave it idle.
_TIMED_ROUNDS = 8


def batch_evaluator(workers: Map | None, task: Task, budget: Budget) -> Batches | None:
    """The evaluator for this task, or None if it has to take one point at a time."""
    together = workers is not None or isinstance(task.function, Vectorized)
    return Batches(workers, task, budget) if together else None


class Batches:
    """One task at many points."""

    def __init__(self, workers: Map | None, task: Task, budget: Budget) -> None:
        self._workers, self._task, self._budget = workers, task, budget
        self._vectorized = isinstance(task.function, Vectorized)
        self._function = getattr(task.function, "at_rows") if self._vectorized else task.function  # noqa: B009
        self._remote: RemoteFunction | None = None

    def split(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The whole batch, unless the clock must be read along the way."""
        if self._workers is None or self._budget.maxtime == math.inf:
            return [points]
        most = max(points.shape[1], _TIMED_ROUNDS * worker_count(self._workers))
        return np.array_split(points, math.ceil(len(points) / most))

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The checked result at each row."""
        workers = self._workers
        if workers is None:
            returned = self._function(points, *self._task.args)
        elif self._vectorized:
            blocks = np.array_split(points, min(worker_count(workers), len(points)))
            returned = [item for block in self._spread(workers, blocks) for item in block]
        else:
            returned = self._spread(workers, list(points))
        # Read here and not in a worker, so that a reader need not pickle and may keep state.
        read, complex_step = self._task.read, points.dtype.kind == "c"
        return [read(item, x, complex_step) for item, x in zip(returned, points, strict=True)]

    def _spread(self, workers: Map, items: list[NDArray[Any]]) -> list[Any]:
        if self._remote is None:  # one object throughout, so that workers can keep it
            self._remote = RemoteFunction(self._function, self._task.args)
        outcomes = []
        for outcome in workers(self._remote, items):
            if isinstance(outcome, Failure):
                raise outcome.error
            outcomes.append(outcome)
        if len(outcomes) != len(items):
            raise ValueError(
                f"The map in `workers` must give one result for each item, but gave "
                f"{len(outcomes)} for {len(items)}."
            )
        return outcomes


def worker_count(workers: Map | None) -> int:
    """How many calls a map can make at once: one on each core, unless it says."""
    return int(getattr(workers, "worker_count", None) or os.cpu_count() or 1)
