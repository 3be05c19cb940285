"""Time our run to its end, and a peer's until it first comes near our value."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult, minimize

from benchmarks.large_problems import Problem

NEAR = 1e-8  # in the value, relative to ours; for Ipopt, in the constraints too
ENDLESS = 10**8
# No peer should stop of its own accord while it can still make progress.
TIGHT: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxiter": ENDLESS, "maxfun": ENDLESS},
    "Newton-CG": {"xtol": 1e-15, "maxiter": ENDLESS},
    "trust-ncg": {"gtol": 1e-14, "maxiter": ENDLESS},
    "trust-exact": {"gtol": 1e-14, "maxiter": ENDLESS},
}
# Relaxed bounds would let Ipopt reach our value from outside the feasible set.
IPOPT = {"tol": 1e-13, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}


@dataclass(frozen=True)
class Lap:
    solver: str
    seconds: float  # of processor time, so that a busy machine is fair
    calls: int  # a value, a gradient and a Hessian are one each
    ending: str  # "arrived", "capped", or "stopped" short of the value


class _Over(Exception):
    """Leaves a peer's run from inside one of its calls."""


class Stopwatch:
    """Counts a solver's calls, and ends its run at the target or at the cap."""

    def __init__(self, target: float | None = None, cap: float = np.inf) -> None:
        self.line = -np.inf if target is None else target + NEAR * abs(target)
        self.cap, self.calls, self.ending = cap, 0, "stopped"
        self.start = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self.start

    def is_over(self, value: float = np.inf) -> bool:
        if value <= self.line:
            self.ending = "arrived"
        elif self.seconds > self.cap:
            self.ending = "capped"
        return self.ending != "stopped"

    def watch(self, function: Callable[..., Any], *, is_value: bool = False) -> Any:
        def watched(x: np.ndarray) -> Any:
            self.calls += 1
            answer = function(x)
            if self.is_over(answer if is_value else np.inf):
                raise _Over
            return answer

        return watched

    def lap(self, solver: str) -> Lap:
        return Lap(solver, self.seconds, self.calls, self.ending)


def run_ours(method: Any, problem: Problem, *, with_hessian: bool) -> tuple[Lap, OptimizeResult]:
    stopwatch = Stopwatch()
    result = minimize(
        stopwatch.watch(problem.fun),
        problem.x0,
        method=method,
        jac=stopwatch.watch(problem.jac),
        hess=stopwatch.watch(problem.hess) if with_hessian else None,
        bounds=problem.bounds,
        constraints=problem.constraints or (),
    )
    return stopwatch.lap("ours"), result


def run_peer(name: str, problem: Problem, target: float, cap: float) -> Lap:
    if name == "Ipopt":
        return _run_ipopt(problem, target, cap)
    stopwatch = Stopwatch(target, cap)
    arguments = {"jac": stopwatch.watch(problem.jac), "bounds": problem.bounds}
    if name == "trust-exact":
        arguments["hess"] = stopwatch.watch(problem.hess)
    elif name != "L-BFGS-B":
        arguments["hessp"] = _cached_products(stopwatch.watch(problem.hess), stopwatch)
    fun = stopwatch.watch(problem.fun, is_value=True)
    with suppress(_Over), np.errstate(all="ignore"):
        minimize(fun, problem.x0, method=name, options=TIGHT[name], **arguments)
    return stopwatch.lap(name)


def _cached_products(hess: Callable[..., Any], stopwatch: Stopwatch) -> Callable[..., Any]:
    """Build the Hessian once for each point, as a careful user would."""
    point = matrix = None

    def product(x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        nonlocal point, matrix
        if stopwatch.is_over():  # one inner solve can outlast the cap many times over
            raise _Over
        if point is None or not np.array_equal(point, x):
            point, matrix = x.copy(), hess(x)
        return matrix @ vector

    return product


def _run_ipopt(problem: Problem, target: float, cap: float) -> Lap:
    """Through ipyopt, on the Python functions that we get. Setting it up is not timed."""
    import ipyopt

    def goes_on(mode: int, iteration: int, value: float, violation: float, *_: Any) -> bool:
        counts = mode == 0 and violation <= NEAR  # mode 1 is restoration, with its own objective
        return not stopwatch.is_over(value if counts else np.inf)

    size, rows = problem.x0.size, problem.constraints
    bounds = problem.bounds or Bounds(np.full(size, -np.inf), np.full(size, np.inf))
    solver = ipyopt.Problem(
        *(size, bounds.lb, bounds.ub, rows.lb.size, rows.lb, rows.ub),
        *_ipopt_functions(problem),
        intermediate_callback=goes_on,
        ipopt_options=IPOPT,
    )
    stopwatch = Stopwatch(target, cap)
    solver.solve(problem.x0.copy())
    return stopwatch.lap("Ipopt")


def _ipopt_functions(problem: Problem) -> tuple[Any, ...]:
    """The two patterns, read at a random point so that no entry is zero, and five callbacks."""
    rows, random = problem.constraints, np.random.default_rng(0)

    def lagrangian(x: np.ndarray, multipliers: np.ndarray, weight: float) -> Any:
        return weight * problem.hess(x) + rows.hess(x, multipliers)

    somewhere = random.normal(size=problem.x0.size)
    in_jacobian = rows.jac(somewhere).nonzero()
    in_hessian = sparse.tril(lagrangian(somewhere, random.normal(size=rows.lb.size), 1)).nonzero()
    return (
        tuple(indices.tolist() for indices in in_jacobian),
        tuple(indices.tolist() for indices in in_hessian),
        problem.fun,
        filling(problem.jac),
        filling(rows.fun),
        filling(lambda x: rows.jac(x)[in_jacobian]),
        filling(lambda *arguments: lagrangian(*arguments)[in_hessian]),
    )


def filling(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """ipyopt passes an array for the answer as a callback's last argument."""

    def fill(*arguments: Any) -> np.ndarray:
        arguments[-1][:] = function(*arguments[:-1])
        return arguments[-1]

    return fill
