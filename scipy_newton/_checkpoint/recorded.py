"""A user's function behind a checkpoint, at one point or at many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import NDArray

from scipy_newton._checkpoint.encoding import packed
from scipy_newton._core.counted import CallContext, Parallelism, Task
from scipy_newton._parallel.batches import Batches, Returns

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
        call = partial(checkpoint.context.call, self.__wrapped__, x, *rest)
        inputs = packed([x, *rest[: self.vectors]])
        return checkpoint.results(self.name, [inputs], lambda _: [(0, call())])[0]

    def at_rows(self, evaluate: Callable[[NDArray[Any]], Returns], points: NDArray[Any]) -> Returns:
        """The same at many points, of which only the new ones are passed to `evaluate`."""
        inputs = [packed([x]) for x in points]
        results = self.checkpoint.results(self.name, inputs, lambda rows: evaluate(points[rows]))
        return results.items()


def recorded_batches(inner: Parallelism, task: Task, context: CallContext) -> Batches | None:
    """The evaluator that sends only new points to the workers, if the task can use them."""
    function = cast(Recorded, task.function)
    batches = inner(replace(task, function=function.__wrapped__), context)
    return None if batches is None else replace(cast(Batches, batches), recorder=function.at_rows)
