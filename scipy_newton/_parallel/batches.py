"""Evaluates a stencil's points together: by a vectorised function, by workers, or by both."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import cached
from scipy_newton._core.counted import CallContext, ErrorClasses, Task
from scipy_newton._core.returns import BadReturn, Undefined
from scipy_newton._parallel.maps import Workers
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.remote_function import RemoteFunction, snapshot
from scipy_newton._parallel.vectorized import Vectorized

# The number of each row of some points, with what the function returned for it, in any order.
Returns: TypeAlias = Iterable[tuple[int, Any]]

# Under `maxtime`, each worker gets this many calls between looks at the clock: fewer leave it idle.
_TIMED_ROUNDS = 8


def batch_evaluator(workers: Workers | None, task: Task, context: CallContext) -> Batches | None:
    """The evaluator for this task, or None if it has to take one point at a time."""
    together = workers is not None or isinstance(task.function, Vectorized)
    return Batches(workers, task, context) if together else None


@dataclass
class Batches:
    """One task at many points."""

    workers: Workers | None
    task: Task
    context: CallContext
    # With a checkpoint, `recorder(evaluate, points)` takes the place of `evaluate(points)`.
    recorder: Callable[..., Returns] | None = None

    def split(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The whole batch, unless the clock must be read along the way."""
        if self.workers is None or self.context.budget.maxtime == math.inf:
            return [points]
        most = max(points.shape[1], _TIMED_ROUNDS * self.workers.count())
        return np.array_split(points, math.ceil(len(points) / most))

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The checked result at each row, or `Undefined`."""
        evaluate = partial(self.recorder, self._spread) if self.recorder else self._spread
        returned = dict(evaluate(points))
        return [self._read(returned[row], x) for row, x in enumerate(points)]

    def _read(self, returned: Any, x: NDArray[Any]) -> Any:
        """Here and not in a worker, so that a reader need not pickle and may keep state."""
        if isinstance(returned, Undefined):
            self.context.last_domain_error = returned
            return returned
        return self.task.read(returned, x, x.dtype.kind == "c")

    def _spread(self, points: NDArray[Any]) -> Returns:
        """A worker's item is a point or, for a vectorised function, a block of them."""
        task, context, workers = self.task, self.context, self.workers
        if workers is None:
            arguments = points, task.function, context.domain_errors, task.args
            yield from enumerate(context.call(_guarded, *arguments))
            return
        vectorized = isinstance(task.function, Vectorized)
        blocks = min(workers.count(), len(points)) if vectorized else len(points)
        rows = np.array_split(np.arange(len(points)), blocks)
        items = [points[block] for block in rows] if vectorized else list(points)
        for place, outcome in workers.as_completed(self._remote, items):
            if isinstance(outcome, Failure):
                raise context.outgoing(outcome.error)
            yield from zip(rows[place].tolist(), outcome if vectorized else [outcome], strict=True)

    @cached
    def _remote(self) -> RemoteFunction:
        """One object throughout, so that workers can keep it."""
        task = self.task
        return RemoteFunction(_guarded, (task.function, self.context.domain_errors, task.args))


def _guarded(x: NDArray[Any], function: Any, errors: ErrorClasses, args: tuple[Any, ...]) -> Any:
    """What the function returns at a point, or `Undefined`; for many points, a list of those.

    It runs in the worker, so that the batch goes on. An exception for many points does not tell
    which caused it, so each is then tried alone.
    """
    try:
        return function(x, *args) if x.ndim == 1 else function.at_rows(x.copy(), *args)
    except BadReturn:
        raise
    except errors as error:
        if x.ndim == 1:
            return Undefined(error)
        if len(x) == 1:
            return [Undefined(error)]
    return [snapshot(_guarded(point, function, errors, args)) for point in x]
