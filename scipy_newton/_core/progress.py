"""Follows a run: its history, the live table and the user's callback."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.callbacks import Callback
from scipy_newton._core.loop import Run
from scipy_newton._core.result import current_state
from scipy_newton._core.termination_reason import TerminationReason
from scipy_newton._linalg.dense import length

# Each figure in the history, with its format in the table.
_COLUMNS = {
    "nit": "5d",
    "fun": "17.9e",
    "optimality": "11.2e",
    "maxcv": "10.2e",
    "step": "10.2e",
    "nfev": "8d",
    "njev": "6d",
    "nhev": "6d",
    "time": "8.2f",
}


class Progress:
    """The loop's observer."""

    def __init__(self, callback: Callback | None, display: bool, keep_points: bool) -> None:
        self._callback, self._display = callback, display
        self._rows: list[tuple[float, ...]] = []
        self._previous: Array | None = None
        self.points: list[Array] | None = [] if keep_points else None

    def __call__(self, run: Run) -> TerminationReason | None:
        """Record the run's current point."""
        problem, point = run.problem, run.point
        row = (
            problem.budget.iterations,
            point.value,
            problem.optimality(point),
            problem.violation(point),
            math.nan if self._previous is None else length(point.x - self._previous),
            *problem.counts,
            problem.budget.elapsed,
        )
        self._rows.append(row)
        self._previous = point.x
        if self.points is not None:
            self.points.append(problem.variables.expand(point.x))
        if self._display:
            _print_row(row)
        if self._callback is None or not problem.budget.iterations:
            return None
        state = current_state(run) if self._callback.wants_figures else None
        with problem.calls.as_user():
            return self._callback(problem.variables.expand(point.x), state)

    def history(self) -> dict[str, Array]:
        """Each figure as an array, with one entry for the start and one for each iteration."""
        return {name: np.array([row[i] for row in self._rows]) for i, name in enumerate(_COLUMNS)}

    def finish(self, ending: TerminationReason) -> None:
        """Close the table."""
        if self._display:
            print(ending.message, flush=True)


def _print_row(row: tuple[float, ...]) -> None:
    if not row[0]:
        print("".join(name.rjust(len(format(0, form))) for name, form in _COLUMNS.items()))
    print("".join(map(format, row, _COLUMNS.values())), flush=True)
