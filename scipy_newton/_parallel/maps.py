"""The one interface behind every form of `workers`, and its plainest form: the user's own map."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.remote_function import RemoteFunction


class Workers:
    """Calls a function on many items. The `executor` here is any ``map(function, items)``."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def __call__(self, function: RemoteFunction, items: Sequence[Any]) -> list[Any]:
        """The results in order. The first exception to arrive is raised."""
        results: list[Any] = [None] * len(items)
        for place, outcome in self.as_completed(function, items):
            if isinstance(outcome, Failure):
                raise outcome.error
            results[place] = outcome
        return results

    def as_completed(
        self, function: RemoteFunction, items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Each item's place, with its result or its `Failure`, as soon as that arrives."""
        count = 0
        for count, outcome in enumerate(self._executor(function, items), 1):
            if count <= len(items):
                yield count - 1, outcome
        if count != len(items):
            raise ValueError(
                f"The map in `workers` must give one result for each item, but gave {count} for "
                f"{len(items)}."
            )

    def count(self) -> int:
        """How many calls to make at once: one on each core, unless the executor tells."""
        return self._capacity() or os.cpu_count() or 1

    def close(self) -> None:
        """Free what this run has left in the workers."""

    def _capacity(self) -> int | None:
        """How many calls can run at once, if that is known. Executors have no public way."""
        return getattr(self._executor, "_max_workers", None)
