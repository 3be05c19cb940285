"""Gets a job, with its `args`, to each worker once.

A chunk of points names its job by a key. A worker that does not know the key says so, and the
chunk is sent again with the job. So workers can join, die and restart at any time.
"""

from __future__ import annotations

import pickle
from collections import OrderedDict
from typing import Any, TypeAlias

from scipy_newton._parallel.remote_errors import Failure, serialised
from scipy_newton._parallel.remote_function import RemoteFunction, jax_precision

Key: TypeAlias = tuple[str, int]  # the run, and the job within it

# A worker that misses the end of a run drops its jobs once this many later runs have begun.
_RUNS_KEPT = 4

# The jobs of this process's runs. Threads and forked workers find them here, with no pickling.
own_functions: dict[Key, RemoteFunction] = {}
_received: OrderedDict[str, dict[int, RemoteFunction]] = OrderedDict()


def packed(job: RemoteFunction, by_name: bool) -> bytes:
    """The job as bytes, after the precision that JAX needs to unpack its arrays."""
    try:
        return bytes([job.double_jax]) + serialised(job, by_name)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "To reach these `workers`, the functions and `args` must pickle. For lambdas and "
            "closures, `pip install loky cloudpickle`; or define them at the top level of "
            f"a module, or pass a `ThreadPoolExecutor` as `workers`. ({error})"
        ) from error


def run_chunk(key: Key, items: list[Any], parcel: bytes | None) -> list[Any] | None:
    """In a worker: the outcomes up to the first failure, or None if it lacks the job."""
    job = own_functions.get(key) or _received.get(key[0], {}).get(key[1])
    if job is None:
        if parcel is None:
            return None
        job = _unpacked(key, parcel)
    outcomes = []
    for item in items:
        outcomes.append(job(item))
        if isinstance(outcomes[-1], Failure):
            break
    return outcomes


def forget(run: str) -> None:
    """In a worker: free what a finished run sent."""
    _received.pop(run, None)


def _unpacked(key: Key, parcel: bytes) -> RemoteFunction:
    with jax_precision(bool(parcel[0])):
        job: RemoteFunction = pickle.loads(memoryview(parcel)[1:])
    _received.setdefault(key[0], {})[key[1]] = job
    while len(_received) > _RUNS_KEPT:
        _received.popitem(last=False)
    return job
