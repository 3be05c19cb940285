"""Gets a function, with its `args`, to each worker once.

A chunk of points names its function by a number. A worker that does not know it says so, and
the chunk is sent again with the function. So workers can join, die and restart at any time.
"""

from __future__ import annotations

import pickle
import time
from collections import deque
from typing import Any

from scipy_newton._parallel.remote_errors import Failure, serialised
from scipy_newton._parallel.remote_function import RemoteFunction, jax_precision

# A worker that misses the end of a run drops its functions once this many later runs have begun.
_RUNS_KEPT = 4
# It remembers the end of this many runs, since a cancelled chunk can still arrive after it.
_ENDS_KEPT = 1000
# A worker starts no further call of a chunk after this many seconds, so that a run can stop soon.
_CHUNK_SECONDS = 0.25

# The functions of each run, by number: those that this process has received, and those of its own
# runs, which threads and forks find here with no pickling.
held: dict[str, dict[int, RemoteFunction]] = {}
_ended: deque[str] = deque(maxlen=_ENDS_KEPT)


def packed(function: RemoteFunction, by_name: bool) -> bytes:
    """The function as bytes, after the precision that JAX needs to unpack its arrays."""
    try:
        return bytes([function.double_jax]) + serialised(function, by_name)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "To reach these `workers`, the functions and `args` must pickle. For lambdas and "
            "closures, `pip install loky cloudpickle`; or define them at the top level of "
            f"a module, or pass a `ThreadPoolExecutor` as `workers`. ({error})"
        ) from error


def run_chunk(run: str, number: int, items: list[Any], payload: bytes | None) -> list[Any] | None:
    """In a worker: the outcomes until one fails or time is up. None if it lacks the function."""
    function = held.get(run, {}).get(number)
    if function is None:
        if payload is None:
            return None
        function = _received(run, number, payload)
    outcomes, deadline = [], time.monotonic() + _CHUNK_SECONDS
    for item in items:
        outcomes.append(function(item))
        if isinstance(outcomes[-1], Failure) or time.monotonic() > deadline:
            break
    return outcomes


def forget(run: str) -> None:
    """Free the functions of a finished run."""
    _ended.append(run)
    held.pop(run, None)


def _received(run: str, number: int, payload: bytes) -> RemoteFunction:
    with jax_precision(bool(payload[0])):
        function: RemoteFunction = pickle.loads(memoryview(payload)[1:])
    held.setdefault(run, {})[number] = function
    # An end is looked for after storing, since `forget` may run in another thread.
    for stale in (*list(held)[:-_RUNS_KEPT], *_ended.copy()):
        held.pop(stale, None)
    return function
