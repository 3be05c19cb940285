"""Kills runs and resumes them. It forks, so it needs a process of its own, with no threads."""

import os
import signal
import time
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import rosen

from scipy_newton import newton

KILLS = 20


def noisy(x):
    return np.cosh(x - 1).sum() + 1e-7 * zlib.crc32(x.tobytes()) / 2**32


PROBLEMS = {
    "smooth": (rosen, ()),
    "noisy": (noisy, ()),
    "constrained": (rosen, {"type": "ineq", "fun": lambda x: 1 - x @ x}),
}


def solve(kind, stem):
    """The result, and the calls of `fun` that every process has begun for this file."""
    fun, constraints = PROBLEMS[kind]
    with open(f"{stem}.calls", "ab", buffering=0) as log:
        logged = lambda x: log.write(b".") and fun(x)  # noqa: E731
        result = newton(logged, [-0.5, 0.5], constraints=constraints, checkpoint=stem)
        return result, log.tell()


def main(folder):
    random = np.random.default_rng(0)
    for kind in PROBLEMS:
        expected = newton(PROBLEMS[kind][0], [-0.5, 0.5], constraints=PROBLEMS[kind][1])
        started = time.perf_counter()
        solve(kind, folder / kind)
        duration, killed, attempt = time.perf_counter() - started, 0, 0
        while killed < KILLS:
            stem, attempt = folder / f"{kind}{attempt}", attempt + 1
            if not (child := os.fork()):
                solve(kind, stem)
                os._exit(0)
            time.sleep(random.uniform(0, duration))
            os.kill(child, signal.SIGKILL)
            killed += os.WIFSIGNALED(os.waitpid(child, 0)[1])
            result, calls = solve(kind, stem)
            assert result.success and result.x.tolist() == expected.x.tolist(), stem
            assert (result.fun, result.nfev) == (expected.fun, expected.nfev), stem
            assert calls <= expected.nfev + 2, stem  # the call in progress, and the check
            print(kind, result.replayed)


if __name__ == "__main__":
    # In memory, the kills fall among the calls, and not in the wait for a new file to reach a disk.
    with TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        main(Path(folder))
