"""Reads `workers`, and starts the processes that a number there asks for."""

from __future__ import annotations

import importlib
import importlib.util
import multiprocessing
import numbers
import os
import pickle
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from scipy_newton._parallel.batches import Map
from scipy_newton._parallel.pools import Cluster, Pool
from scipy_newton._parallel.serialisation import packed


@contextmanager
def worker_map(workers: Any, library: str | None = None) -> Iterator[Map | None]:
    """A map-like callable, or None to call in this process.

    With a `library` for automatic derivatives nothing is forked, since its threads would be lost.
    """
    workers = _owner(workers)
    if isinstance(workers, np.ndarray | float) and np.size(workers) == 1 and workers % 1 == 0:
        workers = int(np.asarray(workers).item())
    if callable(workers):
        yield workers
    elif isinstance(workers, numbers.Integral) and workers == 1:
        yield None
    else:
        with closing(_pool(workers, library)) as pool:
            yield pool


def _pool(workers: Any, library: str | None) -> Pool:
    if _is_client(workers):
        return Cluster(workers)
    if isinstance(workers, Executor):
        return Pool(workers)
    if isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1):
        return Processes(_usable_cores() if workers == -1 else int(workers), library)
    raise ValueError(
        "The option `workers` must be a number of processes, -1 for one on each core, a map-like "
        f"callable, a `concurrent.futures` executor or a Dask client, but is {workers!r:.80}."
    )


def _owner(workers: Any) -> Any:
    """The pool behind a map that would send `args` with every point, or return futures."""
    owner = getattr(workers, "__self__", None)
    known = type(owner) is ProcessPoolExecutor or _is_client(owner)
    return owner if known and workers.__name__ == "map" else workers


def _is_client(workers: Any) -> bool:
    # Whoever has a client has imported Dask, so nobody else need pay for that.
    return "distributed" in sys.modules and isinstance(workers, sys.modules["distributed"].Client)


def _usable_cores() -> int:
    """A container or a batch system may allow fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Processes(Pool):
    """Forked where that is safe, since then nothing is pickled, copied or imported again."""

    def __init__(self, count: int, library: str | None) -> None:
        super().__init__(None)
        self._count, self._library, self._forked = count, library, False

    @property
    def worker_count(self) -> int:
        """As many as were asked for."""
        return self._count

    def close(self) -> None:
        """End the processes."""
        self._stop()
        super().close()

    def _admit(self, function: Any) -> None:
        if self._forked:  # a fork knows only the functions that came before it
            self._stop()
        if self._executor is None:
            self._forked = not self._library and _should_fork(function)
            self._executor = self._start(function)

    def _start(self, function: Any) -> Any:
        if self._forked:
            return ProcessPoolExecutor(self._count, multiprocessing.get_context("fork"))
        if _has_loky():
            # Unlike the standard library's, its processes do not run the user's script again.
            # They import the library first, or loky would take the memory that it needs for a leak.
            return importlib.import_module("loky").ProcessPoolExecutor(
                self._count, initializer=importlib.import_module, initargs=(self._library or "sys",)
            )
        if not _pickles(function):
            packed(function, by_name=True)  # to say what to install before that script runs again
        return ProcessPoolExecutor(self._count, multiprocessing.get_context("spawn"))

    def _stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None

    def _recall(self) -> None:
        """The processes have ended, and their functions with them."""


def _should_fork(function: Any) -> bool:
    chosen = multiprocessing.get_start_method(allow_none=True)
    # JAX's threads do not survive a fork, and a child that called it would wait for them.
    alone = threading.active_count() == 1 and not _jax_has_started()
    if alone and sys.platform == "linux" and chosen in (None, "fork"):
        return True
    if _jax_has_started() and _has_loky():
        return False
    # Among other threads, as in a notebook, fork only what `multiprocessing` itself would.
    return (chosen or multiprocessing.get_all_start_methods()[0]) == "fork" and _pickles(function)


def _has_loky() -> bool:
    return importlib.util.find_spec("loky") is not None


def _jax_has_started() -> bool:
    """Importing JAX starts no threads. If this version cannot tell more, assume that it has."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return (
        bool(sys.modules.get("jax")) and getattr(bridge, "backends_are_initialized", lambda: True)()
    )


def _pickles(function: Any) -> bool:
    try:
        pickle.dumps(function, protocol=5, buffer_callback=lambda _: None)  # which copies no arrays
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
