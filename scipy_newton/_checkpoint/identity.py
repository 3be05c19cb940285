"""Tells whether a file was written for the problem in hand."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from scipy_newton._base import Array
from scipy_newton._checkpoint.encoding import digest, loaded, unpacked
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.functions import Functions
from scipy_newton._core.returns import Undefined, as_numbers
from scipy_newton._core.variables import typical_size
from scipy_newton._levels import HARMLESS, ROUNDING, SIGNIFICANT
from scipy_newton._linalg.box import Box

if TYPE_CHECKING:
    from scipy_newton._checkpoint.store import Store

# A value that differs from the stored one is taken at most this often, to see if it is random.
# Gaussian noise then passes for another problem in about one check in 10,000.
_SAMPLES = 5


def described(
    functions: Functions, constraints: list[Constraint], start: Array, bounds: Box
) -> dict[str, Any]:
    """What can be known of a problem with no call, under the names of the user's arguments."""
    return {
        "x0": start.tolist(),
        "bounds": [bounds.lower.tolist(), bounds.upper.tolist()],
        "args": digest(functions.args),
        "constraints": digest([(c.lower, c.upper, c.args, c.matrix) for c in constraints]),
        "outputs": "pair" if functions.paired else "residuals" if functions.residuals else "value",
    }


def verify(store: Store, name: str, evaluate: Callable[[Array], Any], residuals: bool) -> None:
    """Raise unless a function still gives what it gave, at the last iterate if that is stored."""
    query = "SELECT x, form, value FROM evaluations WHERE function = ? AND form != 'null'"
    iterate, noise = store.row("SELECT iterate, noise FROM run")
    first = _first_finite(store.execute(query, name))
    if first is None:
        return
    x, stored = _first_finite(store.execute(f"{query} AND x = ?", name, iterate)) or first
    if residuals:  # the noise is that of ½‖r‖², which is about ‖r‖ times that of r
        noise /= max(float(np.linalg.norm(stored)), noise**0.5) or 1.0
    # Another processor rounds differently, which shows most where terms cancel, as a gradient's
    # and a constraint's do at the answer. The first value shows their size, unless it is zero too.
    terms = np.abs(first[1]).max()
    allowed = np.full(stored.size, HARMLESS * terms if terms > ROUNDING else ROUNDING)
    if name == "fun":  # whose noise is known, so a wild start need not hide a change
        others = store.execute(f"{query} AND x != ? ORDER BY id DESC", name, iterate)
        terms = min(terms, max(_sensitivity(x, stored, *_first_finite(others) or first), 1.0))
        allowed[: None if residuals else 1] = SIGNIFICANT * noise + ROUNDING * terms
    allowed += HARMLESS * np.abs(stored).max()
    evidence, samples = "now fails", []
    for _ in range(_SAMPLES):
        fresh = _numbers(evaluate(x.copy()))
        if not np.isfinite(fresh).all():  # a simulator may fail at random
            continue
        if fresh.size != stored.size:
            raise store.mismatch(f"`{name}` gave {stored.size} numbers, and now {fresh.size}")
        samples.append(fresh)
        scatter = np.ptp(samples, axis=0)
        excess = np.abs(fresh - stored) - allowed - SIGNIFICANT * scatter
        worst = np.argmax(excess)
        if excess[worst] <= 0:
            return
        evidence = f"now gives {fresh[worst]:.12g} in place of {stored[worst]:.12g}"
    raise store.mismatch(f"at a stored point, `{name}` {evidence}")


def _sensitivity(x: Array, values: Array, other_x: Array, other_values: Array) -> float:
    """How much the values change for a relative change of 1 in x, judging by another point."""
    move = np.abs((other_x - x) / typical_size(x)).max()
    return float(np.abs(other_values - values).max() / move) if move else 0.0


def _first_finite(rows: Any) -> tuple[Array, Array] | None:
    for point, form, value in rows:
        x, numbers = next(unpacked(point)), _numbers(loaded(form, value))
        if np.isrealobj(x) and numbers.size and np.isfinite(numbers).all():
            return x, numbers
    return None


def _numbers(returned: Any) -> Array:
    """What a function returned, as one vector. A sparse matrix gives its row and column sums."""
    if sparse.issparse(returned):
        returned = [returned.sum(axis=0), returned.sum(axis=1)]
    if isinstance(returned, list | tuple):
        return np.concatenate([np.zeros(0), *map(_numbers, returned)])
    return as_numbers(np.nan if isinstance(returned, Undefined) else returned, "fun").ravel()
