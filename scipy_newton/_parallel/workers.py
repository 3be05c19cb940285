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
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import numpy as np

from scipy_newton._parallel.cluster import Cluster
from scipy_newton._parallel.maps import Workers
from scipy_newton._parallel.pools import Pool
from scipy_newton._parallel.remote_function import RemoteFunction
from scipy_newton._parallel.serialisation import forget, packed


def worker_map(workers: Any, library: str | None = None) -> AbstractContextManager[Workers | None]:
    """The workers for the length of a ``with`` block, or None to call in this process.

    With a `library` for automatic derivatives nothing is forked, since its threads would be lost.
    """
    workers = _owner(workers)
    if isinstance(workers, np.ndarray | float) and np.size(workers) == 1 and workers % 1 == 0:
        workers = int(np.asarray(workers).item())
    if callable(workers):
        return closing(Workers(workers))
    if _is_client(workers):
        return closing(Cluster(workers))
    if isinstance(workers, Executor):
        return closing(Pool(workers))
    if not (isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1)):
        raise ValueError(
            "The option `workers` must be a number of processes, -1 for one on each core, a "
            "map-like callable, a `concurrent.futures` executor or a Dask client, but is "
            f"{workers!r:.80}."
        )
    count = _usable_cores() if workers == -1 else int(workers)
    return nullcontext() if workers == 1 else closing(Processes(count, library))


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
        super().__init__(Executor())  # which stands in until the first function comes
        self._count, self._library, self._spawned = count, library, False

    def close(self) -> None:
        """End the processes, and their functions with them."""
        self._executor.shutdown()
        forget(self._run)

    def _capacity(self) -> int:
        return self._count

    def _admit(self, function: RemoteFunction) -> None:
        """A fork knows only the functions that came before it, so each new one forks again."""
        is_new = id(function) not in self._functions
        super()._admit(function)
        if is_new and not self._spawned:
            self._executor.shutdown()
            self._executor = self._start(function)

    def _start(self, function: RemoteFunction) -> Any:
        if not self._library and _should_fork(function):
            return ProcessPoolExecutor(self._count, multiprocessing.get_context("fork"))
        self._spawned = True
        if _has_loky():
            # Unlike the standard library's, its processes do not run the user's script again.
            # They import the library first, or loky would take the memory that it needs for a leak.
            return importlib.import_module("loky").ProcessPoolExecutor(
                self._count, initializer=importlib.import_module, initargs=(self._library or "sys",)
            )
        if not _pickles(function):
            packed(function, by_name=True)  # to say what to install before that script runs again
        return ProcessPoolExecutor(self._count, multiprocessing.get_context("spawn"))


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
