"""Everyday problems: each family in turn, from values and with its gradient."""

import zlib
from contextlib import suppress

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import scipy_newton
from benchmarks.populations.families import FAMILIES

# A success is false if this share of max(1, |f|) may still be gained.
WRONG = 1e-4
# A failure is false if less than this share may.
RIGHT = 1e-7


def ordinary(seed, meter):
    """Likelihoods, regressions and programmes, written as their users write them."""
    draw, place = divmod(seed, 2 * len(FAMILIES))
    name = list(FAMILIES)[place // 2]
    # A family with no gradient gets a second problem in its place.
    problem = FAMILIES[name](np.random.default_rng([draw, zlib.crc32(name.encode()), place % 2]))
    jac = problem.jac if place % 2 else None
    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    result = minimize(
        meter(problem.fun), problem.x0, jac=meter(jac), method=scipy_newton.newton, **limits
    )
    left = _excess(problem, result)
    if result.success:
        return "false success" if left > WRONG else ""
    return "false failure" if left < RIGHT else "not solved"


def _value(problem, x):
    with suppress(Exception):
        return float(np.nan_to_num(problem.fun(x), nan=1e300, posinf=1e300))
    return 1e300


def _violation(problem, x):
    worst = 0.0
    for limit in problem.constraints:
        if isinstance(limit, dict):
            rows = np.atleast_1d(limit["fun"](x))
            worst = max(worst, (abs(rows) if limit["type"] == "eq" else -rows).max())
        else:
            rows = limit.A @ x if isinstance(limit, LinearConstraint) else limit.fun(x)
            worst = max(worst, np.max(limit.lb - rows), np.max(rows - limit.ub))
    return worst


def _excess(problem, result):
    """How far f is from a minimum, or else how much of it is rounding error, as a share of f."""
    x, least, random = result.x, result.fun, np.random.default_rng(0)
    if _violation(problem, x) > 1e-6:
        return np.inf
    beside = [_value(problem, x * (1 + 1e-11 * random.normal(size=x.size))) for _ in range(4)]
    scatter = np.ptp([result.fun, *(value for value in beside if value < 1e300)])
    if problem.least is not None:
        least = problem.least
    elif scatter < WRONG * max(1, abs(least)):
        with suppress(Exception):
            again = minimize(
                lambda x: _value(problem, x),
                x + 1e-3 * random.normal(size=x.size) * (abs(x) + 1e-3),
                jac=problem.jac,
                method="SLSQP" if problem.constraints else "L-BFGS-B",
                bounds=problem.bounds,
                constraints=problem.constraints,
                tol=1e-14,
            )
            # A gain far out, where f is rounding error, is no gain.
            if _violation(problem, again.x) < 1e-10 and np.allclose(again.x, x, 0.5, 0.5):
                least = min(least, again.fun)
    return max(scatter, result.fun - least) / max(1, abs(result.fun))
