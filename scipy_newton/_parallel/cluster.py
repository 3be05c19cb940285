"""Runs a batch on the user's Dask cluster."""

from __future__ import annotations

import asyncio
import importlib
import time
from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any

from scipy_newton._parallel import serialisation
from scipy_newton._parallel.pools import NoWorkers, Pool
from scipy_newton._parallel.remote_function import RemoteFunction

# A cluster may be without workers for this many seconds, unless its configuration says more.
_NO_WORKERS_SECONDS = 60.0
# Seconds between looks at a silent cluster, to see whether it still has workers.
_POLL_SECONDS = 1.0


class Cluster(Pool):
    """A pool over a Dask client. Dask itself gives a dead worker's chunks to another."""

    # Dask can cancel what it has queued, and an adaptive cluster grows with the queue.
    _takes_a_queue = True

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

    def _capacity(self) -> int:
        """The cluster's threads, now: it may grow or shrink during a run."""
        return sum(self._executor.nthreads().values())

    def _payload(self, function: RemoteFunction) -> Any:
        """A task's own arguments must be small, so the function goes ahead of it."""
        try:
            return self._executor.scatter(
                super()._payload(function), hash=False, timeout=self._patience
            )
        except (TimeoutError, asyncio.TimeoutError):
            raise NoWorkers(self._patience) from None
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
        except importlib.import_module("distributed").KilledWorker as error:
            raise BrokenExecutor(str(error)) from error
        except Exception as error:
            if type(error).__name__ == "NoWorkerError":  # which older versions do not have
                raise NoWorkers(self._patience) from error
            raise
        finally:
            if not task.done():  # a result that is being fetched has to stay until it arrives
                task.release()  # which cancels it, if it has not run

    def _finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        last_seen = time.monotonic()
        while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
            if self._capacity():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self._patience:
                raise NoWorkers(self._patience)
        return done

    def _recall(self) -> None:
        if self._executor.status == "running":
            self._executor.run(serialisation.forget, self._run, on_error="ignore")
