"""Reads `workers`, which spreads a stencil's points over threads, processes or machines."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

from scipy_newton._core.calls import Map
from scipy_newton._parallel.pools import Cluster, Pool
from scipy_newton._parallel.processes import Processes


@contextmanager
def worker_map(workers: Any, calls_jax: bool = False) -> Iterator[Map | None]:
    """A map-like callable, or None to call in this process."""
    workers = _owner(workers)
    if callable(workers):
        yield workers
    elif isinstance(workers, numbers.Integral) and workers == 1:
        yield None
    else:
        with closing(_pool(workers, calls_jax)) as pool:
            yield pool


def _pool(workers: Any, calls_jax: bool) -> Pool:
    if _is_client(workers):
        return Cluster(workers)
    if isinstance(workers, Executor):
        return Pool(workers)
    if isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1):
        return Processes(_usable_cores() if workers == -1 else int(workers), calls_jax)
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
