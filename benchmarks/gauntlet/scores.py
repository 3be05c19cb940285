"""Counts, cost ratios and performance profiles, from judged runs."""

from __future__ import annotations

import math
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from benchmarks.gauntlet.runs import WRONG, Run, Runs

SAME_MINIMUM = 1e-4  # values this close, relative to max(1, |f|), count as one minimum


class Score(NamedTuple):
    solved: int
    lowest: int  # solved, and at the lowest minimum known
    false_successes: int
    false_failures: int
    no_answer: int  # raised, crashed or ran out of time
    outside: int  # called a function outside the bounds


def score(runs: Runs, best: dict[str, float]) -> Score:
    own = runs.values()
    return Score(
        sum(run.solved for run in own),
        sum(run.solved and _is_lowest(run.f, best[run.problem]) for run in own),
        sum(bool(run.claimed) and run.error > WRONG for run in own),
        sum(run.solved and not run.claimed for run in own),
        sum(bool(run.note) for run in own),
        sum(run.left_bounds for run in own),
    )


def _is_lowest(value: float, best: float) -> bool:
    return value <= best + SAME_MINIMUM * max(1, abs(best))


def call_ratio(ours: Runs, theirs: Runs) -> float:
    """The geometric mean of ours / theirs, over the problems that both solve."""
    return _mean([one.calls / other.calls for one, other in _both_solve(ours, theirs)])


def time_ratio(ours: Runs, theirs: Runs) -> float:
    """Likewise, but NaN unless the runs were made together: a machine's speed drifts."""
    pairs = _both_solve(ours, theirs)
    if not all(one.batch and one.batch == other.batch for one, other in pairs):
        return math.nan
    return _mean([one.seconds / other.seconds for one, other in pairs])


def _both_solve(ours: Runs, theirs: Runs) -> list[tuple[Run, Run]]:
    pairs = [(run, theirs[problem]) for problem, run in ours.items() if problem in theirs]
    return [(one, other) for one, other in pairs if one.solved and other.solved]


def _mean(ratios: list[float]) -> float:
    return geometric_mean(ratios) if ratios else math.nan


def profiles(solvers: dict[str, Runs], multiples: np.ndarray) -> dict[str, np.ndarray]:
    """The share of all problems that each solves within these multiples of the fewest calls."""
    runs = [run for own in solvers.values() for run in own.values()]
    fewest = dict.fromkeys((run.problem for run in runs), math.inf)
    for run in runs:
        if run.solved:
            fewest[run.problem] = min(fewest[run.problem], run.calls)

    def shares(own: Runs) -> np.ndarray:
        ratios = sorted(run.calls / fewest[run.problem] for run in own.values() if run.solved)
        return np.searchsorted(ratios, multiples, side="right") / len(fewest)

    return {name: shares(own) for name, own in solvers.items()}
