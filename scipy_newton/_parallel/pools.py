"""Maps that run a batch on the user's executor or Dask cluster, which they leave running."""

from __future__ import annotations

import importlib
import uuid
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any

from scipy_newton._parallel import serialisation as serialisation
from scipy_newton._parallel.batches import worker_count
from scipy_newton._parallel.remote_errors import Failure
from scipy_newton._parallel.serialisation import Key

# Several chunks for each worker even out calls of unequal length; more only add overhead.
_CHUNKS_EACH = 4
# Rounds in a row that may bring no result. A second or third is needed only if workers die.
_FRUITLESS_ROUNDS = 5

_DIED = (
    "A process of `workers` died while it was calling your function, which may have crashed it "
    "or run out of memory. Run without `workers` to see the fault."
)


class Pool:
    """A map over an executor, which sends each job to each worker once."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._run = executor, uuid.uuid4().hex
        self._keys: dict[Any, Key] = {}
        self._shipped = False

    @property
    def worker_count(self) -> int | None:
        """How many calls can run at once. Executors have no public way to tell."""
        return getattr(self._executor, "_max_workers", None)

    def __call__(self, job: Any, items: Iterable[Any]) -> list[Any]:
        """The outcomes in order, at least as far as the first failure."""
        if job not in self._keys:
            self._keys[job] = self._run, len(self._keys)
            serialisation.own_functions[self._keys[job]] = job
            self._admit(job)
        items = list(items)
        count = min(len(items), _CHUNKS_EACH * (self.worker_count or len(items)))
        ends = [-(-len(items) * index // count) for index in range(count + 1)]
        try:
            return self._complete(job, [items[start:end] for start, end in pairwise(ends)])
        except BrokenExecutor as error:
            raise type(error)(f"{_DIED} ({error})") from error

    def close(self) -> None:
        """Free the jobs, here and in the workers."""
        for key in self._keys.values():
            del serialisation.own_functions[key]
        if self._shipped:
            with suppress(RuntimeError, OSError):  # workers that are gone hold nothing
                self._recall()

    def _complete(self, job: Any, chunks: list[list[Any]]) -> list[Any]:
        waiting, fruitless = dict(enumerate(chunks)), 0
        done: dict[int, list[Any]] = {}
        parcel = None
        while True:
            found = self._round(self._keys[job], waiting, parcel)
            done.update(found)
            failed = min((i for i in done if isinstance(done[i][-1], Failure)), default=len(chunks))
            waiting = {i: chunk for i, chunk in waiting.items() if i not in done and i < failed}
            if not waiting:
                return [outcome for index in sorted(done) for outcome in done[index]]
            fruitless = 0 if found else fruitless + 1
            if fruitless == _FRUITLESS_ROUNDS:
                raise BrokenExecutor("Its tasks were cancelled each time that they were sent.")
            by_name = isinstance(self._executor, ProcessPoolExecutor)  # which runs the script too
            parcel, self._shipped = parcel or serialisation.packed(job, by_name), True

    def _round(
        self, key: Key, chunks: dict[int, list[Any]], parcel: bytes | None
    ) -> dict[int, list[Any]]:
        """Send the chunks, one for each worker with the parcel, and collect those that ran."""
        carriers, cargo = (0, None) if parcel is None else (worker_count(self), self._stow(parcel))
        futures, found = {}, {}
        try:
            for place, (index, chunk) in enumerate(chunks.items()):
                futures[index] = self._submit(key, chunk, cargo if place < carriers else None)
            for index in list(futures):
                outcomes = self._result(futures[index])
                del futures[index]
                if outcomes is not None:
                    found[index] = outcomes
                    if isinstance(outcomes[-1], Failure):
                        break
        finally:
            for future in futures.values():
                future.cancel()
        return found

    def _admit(self, job: Any) -> None:
        """Prepare for a new job. Workers that are already running will ask for it."""

    def _stow(self, parcel: bytes) -> Any:
        return parcel

    def _submit(self, *arguments: Any) -> Any:
        return self._executor.submit(serialisation.run_chunk, *arguments)

    def _result(self, future: Any) -> Any:
        return future.result()

    def _recall(self) -> None:
        for _ in range(_CHUNKS_EACH * worker_count(self)):  # no worker can be addressed by name
            self._executor.submit(serialisation.forget, self._run)


class Cluster(Pool):
    """A map over a Dask client. Dask itself gives a dead worker's chunks to another."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise ValueError(
                f"The Dask client in `workers` must be running and synchronous, but is {state}."
            )
        super().__init__(client)
        self._dask = importlib.import_module("distributed")

    @property
    def worker_count(self) -> int | None:
        """The cluster's threads, now: it may grow or shrink during a run."""
        return sum(self._executor.nthreads().values()) or None

    def _stow(self, parcel: bytes) -> Any:
        return self._executor.scatter(parcel, hash=False)  # a task's own arguments must be small

    def _submit(self, *arguments: Any) -> Any:
        return self._executor.submit(serialisation.run_chunk, *arguments, pure=False)

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except CancelledError:  # the parcel was lost with the worker that held it
            return None
        except self._dask.KilledWorker as error:
            raise BrokenExecutor(str(error)) from error

    def _recall(self) -> None:
        if self._executor.status == "running":
            self._executor.run(serialisation.forget, self._run, on_error="ignore")
