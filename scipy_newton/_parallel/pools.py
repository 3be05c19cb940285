"""Runs a batch on a `concurrent.futures` executor, which is left running."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from scipy_newton._parallel import serialisation
from scipy_newton._parallel.maps import Workers
from scipy_newton._parallel.remote_function import RemoteFunction

# A batch is cut into this many chunks for each worker, to even out calls of unequal length.
_CHUNKS_EACH = 4
# Give up on a chunk that was lost this often though sent with its function, as when workers die.
_MOST_LOSSES = 5


class NoWorkers(Exception):
    """A Dask cluster has been without workers for this many seconds."""


@dataclass
class _Chunk:
    """Items of a batch, which one worker takes in turn."""

    places: list[int]
    refused: bool = False  # whether it has met a worker that lacked the function
    with_function: bool = False  # whether it was last sent with the serialised function
    losses: int = 0


class Pool(Workers):
    """Sends each function to each worker once.

    A process pool cannot cancel what it has queued, so it gets no more than it can run, and a
    worker hands back the rest of a slow chunk. So little is left to wait for after an exception or
    Ctrl-C.
    """

    _takes_a_queue = False

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._run = uuid.uuid4().hex
        self._functions = serialisation.held.setdefault(self._run, {})
        self._serialised: dict[RemoteFunction, bytes] = {}

    def as_completed(
        self, function: RemoteFunction, items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Closing the iterator cancels the calls that have not begun."""
        self._admit(function)
        running: dict[Future[Any], _Chunk] = {}
        try:
            yield from self._complete(function, items, running)
        except NoWorkers as error:
            raise BrokenExecutor(
                f"The Dask cluster in `workers` has had no worker for {error.args[0]:g} seconds. "
                "If your function may have crashed them, run without `workers` to see the fault. "
                "To wait longer, set `distributed.scheduler.no-workers-timeout` in Dask's "
                "configuration."
            ) from None
        except BrokenExecutor as error:
            raise type(error)(
                "A process of `workers` died while it was calling your function, which may have "
                "crashed it or run out of memory. Run without `workers` to see the fault. "
                f"({error})"
            ) from error
        finally:
            for future in running:
                future.cancel()

    def close(self) -> None:
        """Free the functions, here and in the workers."""
        serialisation.forget(self._run)
        if self._serialised:
            with suppress(RuntimeError, OSError):  # workers that are gone hold nothing
                self._recall()

    def _complete(
        self, function: RemoteFunction, items: Sequence[Any], running: dict[Future[Any], _Chunk]
    ) -> Iterator[tuple[int, Any]]:
        capacity, most_copies = self._capacity() or len(items), self.count()
        payload = cache(self._payload)
        waiting = deque(_cut(range(len(items)), _CHUNKS_EACH * capacity))
        while waiting or running:
            while waiting and (self._takes_a_queue or len(running) < capacity):
                chunk = waiting.popleft()
                chunk.with_function = chunk.refused and (
                    sum(other.with_function for other in running.values()) < most_copies
                )
                inputs = [items[place] for place in chunk.places]
                sent = payload(function) if chunk.with_function else None
                running[self._submit(self._run, id(function), inputs, sent)] = chunk
            for future in self._finished(running):
                chunk, outcomes = running.pop(future), future.result()
                if outcomes is not None:
                    yield from zip(chunk.places, outcomes, strict=False)
                    waiting.extend(_cut(chunk.places[len(outcomes) :], 2))
                    continue
                if chunk.with_function:  # which was lost on the way
                    payload.cache_clear()
                chunk.refused, chunk.losses = True, chunk.losses + chunk.with_function
                if chunk.losses == _MOST_LOSSES:
                    raise BrokenExecutor("Its tasks were cancelled each time that they were sent.")
                waiting.appendleft(chunk)

    def _admit(self, function: RemoteFunction) -> None:
        """Threads and later forks then have the function. Any other worker will ask for it."""
        self._functions[id(function)] = function

    def _payload(self, function: RemoteFunction) -> Any:
        """The serialised function, in the form that a task takes as an argument."""
        if function not in self._serialised:
            by_name = isinstance(self._executor, ProcessPoolExecutor)  # which runs the script too
            self._serialised[function] = serialisation.packed(function, by_name)
        return self._serialised[function]

    def _submit(self, *arguments: Any) -> Any:
        return self._executor.submit(serialisation.run_chunk, *arguments)

    def _finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        """Wait until at least one is done."""
        return wait(futures, return_when=FIRST_COMPLETED).done

    def _recall(self) -> None:
        for _ in range(_CHUNKS_EACH * self.count()):  # no worker can be addressed by name
            self._executor.submit(serialisation.forget, self._run)


def _cut(places: Sequence[int], count: int) -> list[_Chunk]:
    """At most this many chunks, of nearly equal length."""
    return [_Chunk(part.tolist()) for part in np.array_split(places, count) if part.size]
