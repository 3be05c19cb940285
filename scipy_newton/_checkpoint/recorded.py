"""A user's function behind a checkpoint, at one point or at many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from scipy_newton._checkpoint.encoding import packed
from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.counted import CallContext, Parallelism, Task
from scipy_newton._core.returns import Undefined
from scipy_newton._parallel.batches import Batches

if TYPE_CHECKING:
    from scipy_newton._checkpoint.replay import Checkpoint


@dataclass(eq=False)
class Recorded:
    """Gives the stored result if there is one, and otherwise calls the function and stores that."""

    __wrapped__: Callable[..., Any]
    name: str
    checkpoint: Checkpoint
    vectors: int  # how many arguments after x are not `args`

    def __call__(self, x: NDArray[Any], *rest: Any) -> Any:
        checkpoint = self.checkpoint
        if not checkpoint.is_open:  # a result's operators outlive the run
            return self.__wrapped__(x, *rest)
        inputs = packed([x, *rest[: self.vectors]])
        found, returned = checkpoint.replay(self.name, inputs)
        if not found:
            checkpoint.admit(self.name, 1)
        if returned is None:
            returned = checkpoint.context.call(self.__wrapped__, x, *rest)
        if not found:
            checkpoint.record(self.name, inputs, returned)
        return returned


def recorded_batches(inner: Parallelism, task: Task, context: CallContext) -> _Batches | None:
    """The evaluator that sends only new points to the workers, if the task can use them."""
    function = cast(Recorded, task.function)
    batches = inner(replace(task, function=function.__wrapped__), context)
    return None if batches is None else _Batches(cast(Batches, batches), function, task)


class _Batches:
    def __init__(self, batches: Batches, function: Recorded, task: Task) -> None:
        self._batches, self._function, self._read = batches, function, task.read
        self.split = batches.split

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        checkpoint, name = self._function.checkpoint, self._function.name
        inputs = [packed([x]) for x in points]
        results = [checkpoint.replay(name, item)[1] for item in inputs]
        new = [row for row, result in enumerate(results) if result is None]
        for row, x in enumerate(points):
            if not (results[row] is None or isinstance(results[row], Undefined)):
                results[row] = self._read(results[row], x, x.dtype.kind == "c")

        def arrived(place: int, returned: Any) -> None:
            checkpoint.record(name, inputs[new[place]], returned)

        # Part of a batch is worth having, or one larger than `maxfev` would never be finished.
        admitted = new and new[: checkpoint.admit(name, len(new))]
        found = self._batches(points[np.array(admitted)], arrived) if admitted else []
        if len(found) < len(new):
            raise BudgetSpent(checkpoint.limit)
        for row, result in zip(new, found, strict=True):
            results[row] = result
        return results
