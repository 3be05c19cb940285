"""Solves one block of rows, in this process or in a worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._batch.calls import Function
from scipy_newton._batch.iteration import Problem, begin, descend
from scipy_newton._batch.state import State
from scipy_newton._batch.verdict import judge
from scipy_newton._core.status import Status
from scipy_newton._levels import PATIENCE
from scipy_newton._newton import newton


@dataclass
class Solver:
    """What all the blocks share. It holds none of their data, since it is sent to each worker."""

    problem: Callable[[Sequence[Function], Sequence[Any]], Problem]
    functions: Sequence[Function]
    maxiter: int
    thorough: bool

    def __call__(self, block: Sequence[Any]) -> dict[str, Any]:
        """The result's fields for a block of starts, bounds and data."""
        count = max(map(len, block))
        block = [part.repeat(count, 0) if len(part) == 1 else part for part in block]
        x, lower, upper = (np.ma.filled(part.astype(float), np.nan).T for part in block[:3])
        with np.errstate(all="ignore"):
            problem = self.problem(self.functions, block[3:])
            unknown = ~np.isfinite(np.clip(x, lower, upper)).all(axis=0) | (problem.points == 0)
            infeasible = (lower > upper).any(axis=0) | (problem.points < sum(lower < upper))
            status = np.select([unknown, infeasible], [Status.NOT_FINITE, Status.INFEASIBLE])
            fields = unsolved(*x.T.shape) | {"status": status}
            if (rows := np.flatnonzero(status == 0)).size:
                arrays = (part.take(rows, 1) for part in (np.clip(x, lower, upper), lower, upper))
                for name, array in self._solve(problem, begin(problem, rows, *arrays)).items():
                    fields[name][rows] = array.T
        return fields

    def _solve(self, problem: Problem, state: State) -> dict[str, Any]:
        status = self._descend(problem, state, PATIENCE)
        usable = np.isfinite(state.value)
        if self.thorough:
            improvable = state.value > problem.least_value + state.tolerance
            for place in np.flatnonzero(usable & improvable & (status != Status.CONVERGED)):
                status[place] = _finish(problem, state, place)
        lacking = np.where(status == Status.NOT_A_MINIMUM, np.inf, np.nan)
        return {
            "x": np.where(usable, state.x, np.nan),
            "fun": state.value,
            "status": status,
            "nit": state.nit,
            "covariance": np.where(status == Status.CONVERGED, problem.covariance(state), lacking),
        }

    def _descend(self, problem: Problem, state: State, restarts: int) -> Any:
        """The statuses. Rows that the verdict has moved off a saddle start again."""
        descend(problem, state, self.maxiter)
        status, escaped = judge(problem, state, self.maxiter)
        if restarts and (places := np.flatnonzero(escaped)).size:
            old = state[places]
            again = begin(problem, old.rows, old.x, old.lower, old.upper)
            again.nit, again.sizes, again.start = old.nit, old.sizes, old.start
            status[places] = self._descend(problem, again, restarts - 1)
            state[places] = again
        return status


def unsolved(count: int, size: int) -> dict[str, Any]:
    """The result's fields, for rows that have not been reached."""
    return {
        "x": np.full((count, size), np.nan),
        "fun": np.full(count, np.nan),
        "status": np.full(count, Status.CALLBACK, np.int8),
        "nit": np.zeros(count, np.int32),
        "covariance": np.full((count, size, size), np.nan),
    }


def _finish(problem: Problem, state: State, place: Any) -> Any:
    """Hand one row to the full solver, and give its status."""
    objective, gradient = problem.alone(state.rows[place])
    bounds = np.column_stack([state.lower[:, place], state.upper[:, place]])
    result = newton(objective, state.x[:, place], jac=gradient, bounds=bounds)
    state.x[:, place], state.value[place] = result.x, result.fun
    state.nit[place] += result.nit
    if result.success:
        state.hessian[..., place] = problem.hessian(result)
    return Status.NOT_A_MINIMUM if result.success and result.singular else result.status
