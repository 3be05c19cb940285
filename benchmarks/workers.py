"""The speed-up from `workers` on a 20 ms objective of 20 variables, with values only.

Run it on an idle machine: python benchmarks/workers.py [--workers 2] [--sleep] [--dask]
"""

import argparse
import math
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy.optimize import minimize

import scipy_newton

SIZE, SECONDS = 20, 0.02


def chain(x):
    """A chain of springs, each end pulled towards its own place."""
    return np.cosh(x - np.linspace(-1, 1, x.size)).sum() + (np.diff(x) ** 4).sum()


def slow_chain(x, sleep):
    """The same, after 20 ms of waiting or of this thread's processor time."""
    if sleep:
        time.sleep(SECONDS)
    else:
        end = time.thread_time() + SECONDS
        while time.thread_time() < end:
            pass
    return chain(x)


def timed(fun, workers):
    """The result and its seconds, with the start and end of any processes included."""
    began = time.perf_counter()
    result = minimize(fun, np.zeros(SIZE), method=scipy_newton.newton, options={"workers": workers})
    return result, time.perf_counter() - began


def report_batches(count):
    """What the batches allow, which does not depend on the machine."""
    sizes = []

    def recording(function, points):
        sizes.append(len(points))
        return map(function, points)

    calls = timed(chain, recording)[0].nfev
    rounds = calls - sum(sizes) + sum(math.ceil(size / count) for size in sizes)
    print(f"{calls} calls, {sum(sizes) / calls:.1%} of them in {len(sizes)} batches")
    print(f"at best {calls / rounds:.2f} times the serial speed on {count} workers")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--sleep", action="store_true", help="wait, and so need no free cores")
    parser.add_argument("--dask", action="store_true", help="use a local cluster, already started")
    options = parser.parse_args()
    report_batches(options.workers)
    fun, workers = partial(slow_chain, sleep=options.sleep), options.workers
    serial, serial_seconds = timed(fun, None)
    with ExitStack() as stack:
        if options.dask:
            from distributed import LocalCluster

            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            workers = stack.enter_context(stack.enter_context(cluster).get_client())
        result, seconds = timed(fun, workers)
    assert result.success and np.array_equal(result.x, serial.x) and result.nfev == serial.nfev
    print(f"serial {serial_seconds:.2f} s, parallel {seconds:.2f} s")
    print(f"{serial_seconds / seconds:.2f} times the serial speed")


if __name__ == "__main__":
    main()
