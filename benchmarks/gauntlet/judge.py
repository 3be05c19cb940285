"""Decides whether a point solves a problem, without asking the solver that found it."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from benchmarks.gauntlet.cutest import Problem
from benchmarks.gauntlet.runs import SOLVED, WRONG

UNCONFIRMED = WRONG / 2  # the error where the judge cannot tell: neither solved nor false
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "max_iter": 150,
    "mu_init": 1e-6,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
}


@dataclass(frozen=True)
class Verdict:
    f: float
    error: float  # the larger of the violation and the relative decrease still to be had nearby


def judge(problem: Problem, kind: str, x: np.ndarray, best: float) -> Verdict:
    """`kind` is 'minimize', 'residuals' or 'roots'; `best` is the lowest f known, or -inf."""
    if x.shape != problem.x0.shape or not np.isfinite(x).all():
        return Verdict(np.nan, np.inf)
    if kind == "roots":
        return Verdict(0.0, problem.violation(x))
    f, violation = _measure(problem, kind, x)
    if not np.isfinite(f):
        return Verdict(np.nan, np.inf)
    above_best = (f - best) / max(1.0, abs(best)) if np.isfinite(best) else np.inf
    if violation > WRONG or above_best <= SOLVED:
        return Verdict(f, violation)
    return Verdict(f, max(violation, min(above_best, _decrease_nearby(problem, kind, x, f))))


def _measure(problem: Problem, kind: str, x: np.ndarray) -> tuple[float, float]:
    if kind == "minimize":
        return problem.f(x), problem.violation(x)
    outside = np.maximum(problem.lower - x, x - problem.upper).max()
    return float(np.sum((problem.c(x) - problem.c_lower) ** 2) / 2), max(0.0, float(outside))


def _decrease_nearby(problem: Problem, kind: str, x: np.ndarray, f: float) -> float:
    """Walk downhill with Ipopt in boxes too small to hop into another basin.

    A box reaches 1% each way, and widens only for the variables that keep running into it.
    """
    symbols = ca.SX.sym("x", problem.n)
    objective, c = problem.graph(symbols)
    sides = {"lbg": problem.c_lower, "ubg": problem.c_upper}
    if kind == "residuals":
        objective, c, sides = ca.sumsqr(c - problem.c_lower) / 2, ca.SX(0, 1), {}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    nlp = {"x": symbols, "f": objective, "g": c}
    polish = ca.nlpsol("polish", "ipopt", nlp, {"ipopt": _IPOPT, **quiet})
    floor = np.where(problem.x0 == 0, 1.0, np.minimum(1.0, np.abs(problem.x0)))
    rng, lowest, size = np.random.default_rng(0), f, max(1.0, abs(f))
    reach, failures = np.full(x.size, 0.01), 0
    for _ in range(40):
        x = np.clip(x, problem.lower, problem.upper)
        radius = reach * (np.abs(x) + floor)
        lower, upper = np.maximum(problem.lower, x - radius), np.minimum(problem.upper, x + radius)
        start = np.clip(x + 0.01 * radius * rng.normal(size=x.size), lower, upper)  # off a saddle
        answer = polish(x0=start, lbx=lower, ubx=upper, **sides)
        found = answer["x"].full().ravel()
        value, violation = _measure(problem, kind, found)
        if not (violation <= SOLVED and np.isfinite(value)):
            failures += 1
            if failures == 3:
                return max((f - lowest) / size, UNCONFIRMED)
            continue
        value += violation * np.abs(answer["lam_g"].full()).sum()  # no gain from infeasibility
        if not value < lowest - 1e-11 * size:
            return (f - lowest) / size
        reach = np.where(np.abs(found - x) > 0.9 * radius, np.minimum(2 * reach, 1.0), 0.01)
        x, lowest = found, value
        if f - lowest > WRONG * size:
            return (f - lowest) / size
    return max((f - lowest) / size, UNCONFIRMED)
