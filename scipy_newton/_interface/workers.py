"""Reads `workers`, which spreads a stencil's points over processes."""

from __future__ import annotations

import numbers
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scipy_newton._problem.calls import Functions, Map


@contextmanager
def worker_map(workers: Any, functions: Functions) -> Iterator[Map | None]:
    """A map-like callable, or None to call in this process."""
    if workers is None or callable(workers):
        yield workers
    elif not isinstance(workers, numbers.Integral) or not (int(workers) >= 1 or workers == -1):
        raise ValueError(
            "The option `workers` must be a map-like callable, a number of processes, or -1 for "
            f"one on each core, but is {workers!r:.80}."
        )
    elif workers == 1:
        yield None
    else:
        from concurrent.futures import ProcessPoolExecutor

        _require_picklable(functions)
        with ProcessPoolExecutor(None if workers == -1 else int(workers)) as pool:
            yield pool.map


def _require_picklable(functions: Functions) -> None:
    try:
        pickle.dumps((functions.fun, functions.jac, functions.args))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "With a number in `workers`, `fun`, `jac` and `args` must pickle. Define them at the "
            f"top level of a module, or pass a thread pool's `map` as `workers`. ({error})"
        ) from error
