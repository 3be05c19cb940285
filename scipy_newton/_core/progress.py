"""Follows a run: its history, the live table and the user's callback."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.functions import parameters_of
from scipy_newton._core.loop import Run
from scipy_newton._core.result import current_state
from scipy_newton._linalg.dense import length

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# Words by which people name trust-constr's state.
_STATE_WORDS = {"state", "status", "result", "res", "info"}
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


def wants_result(callback: Any) -> bool:
    """Whether it has scipy's form `callback(intermediate_result)`."""
    return set(parameters_of(callback)) == {"intermediate_result"}


def _is_for_state(second: inspect.Parameter) -> bool:
    """An optional parameter may instead be the callback's own, as in `callback(x, axes=None)`."""
    named = not _STATE_WORDS.isdisjoint(second.name.lower().split("_"))
    return second.default is second.empty or (second.default is None and named)


class Callback:
    """`callback(x)`, `callback(intermediate_result)` or trust-constr's `callback(x, state)`."""

    def __init__(self, callback: Any) -> None:
        if not callable(callback):
            raise TypeError(f"`callback` must be callable or None, but is {callback!r:.80}.")
        self._callback = callback
        positional = [p for p in parameters_of(callback).values() if p.kind in _POSITIONAL]
        self._wants_result = wants_result(callback)
        self._wants_state = len(positional) > 1 and _is_for_state(positional[1])
        self.wants_figures = self._wants_result or self._wants_state

    def __call__(self, x: Array, state: OptimizeResult | None) -> Finding | None:
        """Report one iterate. Returns a finding if the callback asks to stop."""
        try:
            if self._wants_result:
                self._callback(intermediate_result=state)
            elif not self._wants_state:
                self._callback(x)
            elif self._callback(x, state):
                return Finding(Cause.CALLBACK_TRUE)
        except StopIteration:
            return Finding(Cause.CALLBACK_STOP)
        return None


class Progress:
    """The loop's observer."""

    def __init__(self, callback: Callback | None, display: bool, keep_points: bool) -> None:
        self._callback, self._display = callback, display
        self._rows: list[tuple[float, ...]] = []
        self._previous: Array | None = None
        self._points: list[Array] | None = [] if keep_points else None

    def __call__(self, run: Run) -> Finding | None:
        """Record the run's current point."""
        problem, point = run.problem, run.point
        budget = problem.calls.budget
        row = (
            budget.iterations,
            point.value,
            problem.optimality(point),
            problem.feasible_set.violation(point),
            math.nan if self._previous is None else length(point.x - self._previous),
            *problem.counts,
            budget.elapsed,
        )
        self._rows.append(row)
        self._previous = point.x
        if self._points is not None:
            self._points.append(problem.variables.expand(point.x))
        if self._display:
            _print_row(row)
        if self._callback is None or not budget.iterations:
            return None
        state = current_state(run) if self._callback.wants_figures else None
        with problem.calls.context.as_user():
            return self._callback(problem.variables.expand(point.x), state)

    def fields(self) -> dict[str, Any]:
        """The result's `history`, with an entry for the start and for each iteration."""
        columns = zip(*self._rows, strict=True) if self._rows else [()] * len(_COLUMNS)
        history = dict(zip(_COLUMNS, map(np.array, columns), strict=True))
        return {"history": history} | ({} if self._points is None else {"allvecs": self._points})

    def finish(self, message: str) -> None:
        """Close the table."""
        if self._display:
            print(message, flush=True)


def _print_row(row: tuple[float, ...]) -> None:
    if not row[0]:
        print("".join(name.rjust(len(format(0, form))) for name, form in _COLUMNS.items()))
    print("".join(map(format, row, _COLUMNS.values())), flush=True)
