"""What callers of one scipy method or another expect of its tolerances and its status."""

from __future__ import annotations

from typing import Any

from scipy_newton._core.status import Status

# For each method, its code for a status of ours, and under None its code for any other failure.
_CODES: dict[str, dict[Status | None, int]] = {
    "l-bfgs-b": {Status.CONVERGED: 0, Status.BUDGET: 1, Status.CALLBACK: 99, None: 2},
    "slsqp": {
        Status.CONVERGED: 0,
        Status.BUDGET: 9,
        Status.INFEASIBLE: 4,
        Status.CALLBACK: 99,
        None: 8,
    },
    "tnc": {Status.CONVERGED: 0, Status.BUDGET: 3, Status.CALLBACK: 7, None: 6},
    "trust-constr": {Status.CONVERGED: 1, Status.INFEASIBLE: 4, Status.CALLBACK: 3, None: 0},
}


def status_code(status: Status, method: str) -> int:
    """The nearest of that method's codes. Most methods number theirs as we do."""
    codes = _CODES.get(method)
    return int(status) if codes is None else codes.get(status, codes[None])


def chosen(tolerance: Any, default: float) -> Any:
    """None for scipy's default, which nobody chose, so that the run goes on to full precision."""
    return None if isinstance(tolerance, float) and tolerance == default else tolerance
