"""The processes that a number in `workers` starts, and ends with the run."""

from __future__ import annotations

import importlib
import importlib.util
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from scipy_newton._parallel.pools import Pool
from scipy_newton._parallel.serialisation import packed


class Processes(Pool):
    """Forked where that is safe, since then nothing is pickled, copied or imported again."""

    def __init__(self, count: int, calls_jax: bool) -> None:
        super().__init__(None)
        self._count, self._calls_jax, self._forked = count, calls_jax, False

    @property
    def worker_count(self) -> int:
        """As many as were asked for."""
        return self._count

    def close(self) -> None:
        """End the processes."""
        self._stop()
        super().close()

    def _admit(self, job: Any) -> None:
        if self._forked:  # a fork knows only the jobs that came before it
            self._stop()
        if self._executor is None:
            self._forked = not self._calls_jax and _should_fork(job)
            self._executor = self._start(job)

    def _start(self, job: Any) -> Any:
        if self._forked:
            return ProcessPoolExecutor(self._count, multiprocessing.get_context("fork"))
        if _has_loky():
            # Unlike the standard library's, its processes do not run the user's script again.
            return importlib.import_module("loky").ProcessPoolExecutor(self._count)
        if not _pickles(job):
            packed(job, by_name=True)  # to say what to install before that script runs again
        return ProcessPoolExecutor(self._count, multiprocessing.get_context("spawn"))

    def _stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None

    def _recall(self) -> None:
        """The processes have ended, and their jobs with them."""


def _should_fork(job: Any) -> bool:
    chosen = multiprocessing.get_start_method(allow_none=True)
    # JAX's threads do not survive a fork, and a child that called it would wait for them.
    alone = threading.active_count() == 1 and not _jax_has_started()
    if alone and sys.platform == "linux" and chosen in (None, "fork"):
        return True
    if _jax_has_started() and _has_loky():
        return False
    # Among other threads, as in a notebook, fork only what `multiprocessing` itself would.
    return (chosen or multiprocessing.get_all_start_methods()[0]) == "fork" and _pickles(job)


def _has_loky() -> bool:
    return importlib.util.find_spec("loky") is not None


def _jax_has_started() -> bool:
    """Importing JAX starts no threads. If this version cannot tell more, assume that it has."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return (
        bool(sys.modules.get("jax")) and getattr(bridge, "backends_are_initialized", lambda: True)()
    )


def _pickles(job: Any) -> bool:
    try:
        pickle.dumps(job, protocol=5, buffer_callback=lambda _: None)  # which copies no arrays
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
