"""Run solvers on problems, each run in a process of its own, and have the answers judged."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.gauntlet import cutest, peers
from benchmarks.gauntlet.judge import judge
from benchmarks.gauntlet.runs import KINDS, Run, Setting
from benchmarks.gauntlet.task import Task

LIMIT = 5.0  # processor seconds for one run
LARGE_LIMIT = 15.0  # the same, in a large set


def run_all(
    setting: Setting,
    solvers: list[str],
    best: dict[str, float],
    limit: float | None = None,
    jobs: int | None = None,
) -> list[Run]:
    """Every solver on every problem in `best`, taking turns so that their times compare."""
    if not solvers:
        return []
    for name in solvers:
        peers.find(name, KINDS[setting.set])  # import once, and fail early
    limit = limit or (LARGE_LIMIT if setting.is_large else LIMIT)
    runs, batch = [], uuid.uuid4().hex[:8]
    work = partial(_run_problem, setting, solvers, limit)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        for done, own in enumerate(pool.map(work, best, best.values()), 1):
            runs += [replace(run, batch=batch) for run in own]
            if sys.stderr.isatty():
                print(f"{done}/{len(best)}", end="\r", file=sys.stderr)
    return runs


def _run_problem(
    setting: Setting, solvers: list[str], limit: float, name: str, best: float
) -> list[Run]:
    warnings.simplefilter("ignore")
    problem, kind, runs = cutest.load(name), KINDS[setting.set], []
    for solver in solvers:
        run = Run(name, setting.given, setting.twist, solver)
        task = Task(problem, setting.given, setting.twist, setting.seed)
        answer = _in_child(partial(_solve, peers.find(solver, kind), task), limit)
        if isinstance(answer, str):
            run.note = answer
        else:
            z, run.claimed, run.calls, run.left_bounds, run.seconds = answer
            verdict = judge(problem, kind, z * task.units, best)
            run.f, run.error = verdict.f, verdict.error
        runs.append(run)
    return runs


def _solve(solver: peers.Solver, task: Task) -> tuple[Any, ...]:
    start = time.thread_time()
    z, claimed = solver(task)
    seconds = time.thread_time() - start
    return np.asarray(z, dtype=float), int(claimed), task.calls, int(task.left_bounds), seconds


def _in_child(function: Callable[[], Any], limit: float) -> Any:
    """Call in a forked child, so that a crash or a hang costs one run. A string is a failure."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = os.fork()
    if child == 0:
        signal.setitimer(signal.ITIMER_PROF, limit)  # processor time, so a busy machine is fair
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            sender.send(function())
        except Exception as error:
            sender.send(f"raised {type(error).__name__}: {error}"[:120].replace("\n", " "))
        finally:
            os._exit(0)
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return "out of time, or crashed"
    finally:
        os.waitpid(child, 0)
