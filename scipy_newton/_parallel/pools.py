"""Maps that run a batch on the user's executor or Dask cluster, which they leave running."""

from __future__ import annotations

import asyncio
import importlib
import math
import time
import uuid
from collections import deque
from collections.abc import Collection, Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from scipy_newton._parallel import serialisation
from scipy_newton._parallel.batches import Arrival, worker_count
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.serialisation import Key

# A batch is cut into this many chunks for each worker, to even out calls of unequal length.
_CHUNKS_EACH = 4
# Give up on a chunk that was lost this often though sent with its function, as when workers die.
_MOST_LOSSES = 5
# A Dask cluster may be without workers for this many seconds, unless its configuration says more.
_NO_WORKERS_SECONDS = 60.0
# Seconds between looks at a silent Dask cluster, to see whether it still has workers.
_POLL_SECONDS = 1.0

_DIED = (
    "A process of `workers` died while it was calling your function, which may have crashed it "
    "or run out of memory. Run without `workers` to see the fault."
)


class _NoWorkers(BrokenExecutor):
    """A Dask cluster has been without workers for too long."""


@dataclass
class _Chunk:
    """Consecutive items of a batch, which one worker takes in turn."""

    places: range
    refused: bool = False  # whether it has met a worker that lacked the function
    with_function: bool = False  # whether it was last sent with the serialised function
    losses: int = 0


class Pool:
    """A map over an executor, which sends each function to each worker once.

    No more is submitted than can run at once, and a worker hands back the rest of a slow chunk.
    So little is left to wait for after an exception or Ctrl-C.
    """

    def __init__(self, executor: Any) -> None:
        self._executor, self._run = executor, uuid.uuid4().hex
        self._keys: dict[Any, Key] = {}
        self._serialised: dict[Any, bytes] = {}

    @property
    def worker_count(self) -> int | None:
        """How many calls can run at once. Executors have no public way to tell."""
        return getattr(self._executor, "_max_workers", None)

    def __call__(self, function: Any, items: Iterable[Any]) -> list[Any]:
        """The outcomes in order, as far as the first failure."""
        return self.reporting(lambda *_: None, function, items)

    def reporting(self, arrived: Arrival, function: Any, items: Iterable[Any]) -> list[Any]:
        """The same, with each success reported as soon as it arrives."""
        if function not in self._keys:
            self._keys[function] = self._run, len(self._keys)
            serialisation.own_functions[self._keys[function]] = function
            self._admit(function)
        running: dict[Future[Any], _Chunk] = {}
        try:
            return self._complete(function, list(items), running, arrived)
        except _NoWorkers as error:
            raise BrokenExecutor(str(error)) from None
        except BrokenExecutor as error:
            raise type(error)(f"{_DIED} ({error})") from error
        finally:
            for future in running:
                future.cancel()

    def close(self) -> None:
        """Free the functions, here and in the workers."""
        for key in self._keys.values():
            del serialisation.own_functions[key]
        if self._serialised:
            with suppress(RuntimeError, OSError):  # workers that are gone hold nothing
                self._recall()

    def _complete(
        self, function: Any, items: list[Any], running: dict[Future[Any], _Chunk], arrived: Arrival
    ) -> list[Any]:
        count, end = self.worker_count, len(items)  # `end` moves up to the first failure
        waiting = deque(_cut(range(end), _CHUNKS_EACH * (count or end)))
        outcomes: list[Any] = [None] * end
        most_running, most_copies, staged = (
            self._most_running(count),
            count or worker_count(None),
            None,
        )
        while waiting or any(chunk.places.start < end for chunk in running.values()):
            while waiting and len(running) < most_running:
                chunk = waiting.popleft()
                chunk.with_function = chunk.refused and (
                    sum(other.with_function for other in running.values()) < most_copies
                )
                if chunk.with_function and staged is None:
                    staged = self._stage(self._serialise(function))
                inputs = items[chunk.places.start : chunk.places.stop]
                sent = staged if chunk.with_function else None
                running[self._submit(self._keys[function], inputs, sent)] = chunk
            for future in self._finished(running):
                chunk, found = running.pop(future), future.result()
                if found is None:
                    staged = None if chunk.with_function else staged
                    waiting.appendleft(_refused(chunk))
                    continue
                reached = chunk.places.start + len(found)
                outcomes[chunk.places.start : reached] = found
                for place, outcome in zip(chunk.places, found, strict=False):
                    if isinstance(outcome, Failure):
                        end = min(end, reached)
                    else:
                        arrived(place, outcome)
                waiting.extend(_cut(chunk.places[len(found) :], 2))
            if end < len(items):
                waiting = deque(chunk for chunk in waiting if chunk.places.start < end)
        return outcomes[:end]

    def _serialise(self, function: Any) -> bytes:
        if function not in self._serialised:
            by_name = isinstance(self._executor, ProcessPoolExecutor)  # which runs the script too
            self._serialised[function] = serialisation.packed(function, by_name)
        return self._serialised[function]

    def _most_running(self, count: int | None) -> float:
        """A process pool cannot cancel what it has queued, so it gets no more than it can run."""
        return count or math.inf

    def _admit(self, function: Any) -> None:
        """Prepare for a new function. Workers that are already running will ask for it."""

    def _stage(self, serialised: bytes) -> Any:
        """The serialised function, in the form that a task takes as an argument."""
        return serialised

    def _submit(self, *arguments: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(serialisation.run_chunk, *arguments)
        return future

    def _finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        """Wait until at least one is done."""
        return wait(futures, return_when=FIRST_COMPLETED).done

    def _recall(self) -> None:
        for _ in range(_CHUNKS_EACH * worker_count(self)):  # no worker can be addressed by name
            self._executor.submit(serialisation.forget, self._run)


def _cut(places: range, count: int) -> list[_Chunk]:
    """At most this many chunks, of nearly equal length."""
    count = min(count, len(places))
    ends = [-(-len(places) * index // max(count, 1)) for index in range(count + 1)]
    return [_Chunk(places[start:stop]) for start, stop in pairwise(ends)]


def _refused(chunk: _Chunk) -> _Chunk:
    """The chunk to send again, after a worker could not run it."""
    losses = chunk.losses + chunk.with_function
    if losses == _MOST_LOSSES:
        raise BrokenExecutor("Its tasks were cancelled each time that they were sent.")
    return _Chunk(chunk.places, refused=True, losses=losses)


class Cluster(Pool):
    """A map over a Dask client. Dask itself gives a dead worker's chunks to another."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ValueError(
                f"The Dask client in `workers` must be running and synchronous, but is {state}."
            )
        super().__init__(client)
        dask = importlib.import_module("dask")
        allowed = dask.config.get("distributed.scheduler.no-workers-timeout", None)
        self._patience = dask.utils.parse_timedelta(allowed or _NO_WORKERS_SECONDS)

    @property
    def worker_count(self) -> int | None:
        """The cluster's threads, now: it may grow or shrink during a run."""
        return sum(self._executor.nthreads().values()) or None

    def _most_running(self, count: int | None) -> float:
        """Dask can cancel what it has queued, and an adaptive cluster grows with the queue."""
        return math.inf

    def _stage(self, serialised: bytes) -> Any:
        """A task's own arguments must be small."""
        try:
            return self._executor.scatter(serialised, hash=False, timeout=self._patience)
        except (TimeoutError, asyncio.TimeoutError):
            raise self._no_workers() from None
        except OSError:  # the worker that was to hold it has died, so the chunk counts as lost
            return None

    def _submit(self, *arguments: Any) -> Future[Any]:
        """Dask's own `Future.result` can wait for ever, even when it is given a timeout."""
        task = self._executor.submit(serialisation.run_chunk, *arguments, pure=False)
        return asyncio.run_coroutine_threadsafe(
            self._result(task), self._executor.loop.asyncio_loop
        )

    async def _result(self, task: Any) -> Any:
        """A client fetches many results in one request, which cancelling one must not cancel."""

        def release(fetched: asyncio.Future[Any]) -> None:
            task.release()
            if not fetched.cancelled():
                fetched.exception()  # or asyncio would log an error that nobody waited for

        fetch = asyncio.ensure_future(task)
        fetch.add_done_callback(release)
        try:
            return await asyncio.shield(fetch)
        except CancelledError:  # the function was lost with the worker that held it
            return None
        except Exception as error:
            if type(error).__name__ == "NoWorkerError":  # which older versions do not have
                raise self._no_workers() from error
            if isinstance(error, importlib.import_module("distributed").KilledWorker):
                raise BrokenExecutor(str(error)) from error
            raise
        finally:
            if not task.done():  # a result that is being fetched has to stay until it arrives
                task.release()  # which cancels it, if it has not run

    def _finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        last_seen = time.monotonic()
        while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
            if self.worker_count:
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self._patience:
                raise self._no_workers()
        return done

    def _no_workers(self) -> _NoWorkers:
        return _NoWorkers(
            f"The Dask cluster in `workers` has had no worker for {self._patience:g} seconds. If "
            "your function may have crashed them, run without `workers` to see the fault. To wait "
            "longer, set `distributed.scheduler.no-workers-timeout` in Dask's configuration."
        )

    def _recall(self) -> None:
        if self._executor.status == "running":
            self._executor.run(serialisation.forget, self._run, on_error="ignore")
