"""Reads `constraints` in every form that SLSQP and trust-constr accept."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_newton._base import Array
from scipy_newton._core.functions import is_function, is_named, is_strategy
from scipy_newton._core.inputs import without_nan
from scipy_newton._core.returns import as_numbers
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._linalg.matrices import SMALL, Matrix, is_finite

_KEYS = ("type", "fun", "jac", "args")
# An unknown key is a near miss of a real one if difflib finds them at least this alike.
_NEAR_MISS = 0.8
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


@dataclass
class Constraint:
    """lower <= fun(x) <= upper as the user gave it, or `matrix @ x` in place of fun(x)."""

    name: str
    lower: Array
    upper: Array
    keep_feasible: NDArray[np.bool_]
    fun: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    complex_step: bool = False
    matrix: Matrix | None = None


def read_constraints(constraints: Any) -> list[Constraint]:
    """None, one constraint, or any mix of them in a sequence."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not np.iterable(constraints):
        constraints = [constraints]
    return [_read(item, f"constraints[{index}]") for index, item in enumerate(constraints)]


def _read(item: Any, name: str) -> Constraint:
    if isinstance(item, Mapping):
        return _from_dict(item, name)
    if not isinstance(item, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"but is {item!r:.80}."
        )
    constraint = Constraint(name, *_limits(item, name), np.ravel(item.keep_feasible).astype(bool))
    if isinstance(item, LinearConstraint):
        if sparse.issparse(item.A) and item.A.shape[-1] > SMALL:
            constraint.matrix = sparse.csr_matrix(item.A, dtype=float, copy=True)
        else:
            constraint.matrix = np.atleast_2d(as_numbers(item.A, f"{name}.A"))
        if not is_finite(constraint.matrix):
            raise ValueError(f"`{name}.A` must be finite, but holds NaN or infinity.")
        return constraint
    hess = item.hess
    if not (hess is None or is_function(hess) or is_named(hess) or is_strategy(hess)):
        raise ValueError(f"`{name}.hess` must be callable or a scheme, but is {hess!r:.80}.")
    constraint.hess = hess if is_function(hess) else None
    return _with_functions(constraint, item.fun, item.jac)


def _from_dict(item: Mapping[str, Any], name: str) -> Constraint:
    for key in item:
        if key not in _KEYS:
            _warn_of_near_miss(key, item, name)
    kind = item.get("type")
    if not isinstance(kind, str) or kind.lower() not in _UPPER_LIMITS:
        raise ValueError(f"`{name}` needs a 'type' of 'eq' or 'ineq', but has {kind!r:.80}.")
    upper = np.array([_UPPER_LIMITS[kind.lower()]])
    constraint = Constraint(name, np.zeros(1), upper, np.zeros(1, dtype=bool))
    args = item.get("args", ())
    constraint.args = tuple(args) if np.iterable(args) else (args,)  # SLSQP unpacks any sequence
    return _with_functions(constraint, item.get("fun"), item.get("jac"))


def _warn_of_near_miss(key: Any, item: Mapping[str, Any], name: str) -> None:
    """scipy ignores other keys, and people keep labels in them."""
    text = str(key).lower()
    for known in _KEYS:
        alike = difflib.SequenceMatcher(None, text, known).ratio() >= _NEAR_MISS
        if known not in item and (alike or text.startswith(known) or sorted(text) == sorted(known)):
            warn_user(f"`{name}` has the key {key!r}, which is ignored. Did you mean {known!r}?")


def _with_functions(constraint: Constraint, fun: Any, jac: Any) -> Constraint:
    if not callable(fun):
        raise TypeError(f"`{constraint.name}` needs a callable 'fun', but has {fun!r:.80}.")
    if not (jac is None or callable(jac) or is_named(jac)):
        raise ValueError(f"`{constraint.name}.jac` must be callable or a scheme: {jac!r:.80}.")
    constraint.fun, constraint.jac = fun, jac if callable(jac) else None
    constraint.complex_step = is_named(jac) and jac == "cs"
    return constraint


def _limits(item: Any, name: str) -> tuple[Array, Array]:
    try:
        lower, upper = np.broadcast_arrays(
            *(np.ravel(side).astype(float) for side in (item.lb, item.ub))
        )
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` needs numbers of matching shapes in `lb` and `ub`.") from None
    lower, upper = without_nan(lower, upper, name)
    impossible = (upper < lower) | (lower == np.inf) | (upper == -np.inf)
    if impossible.any():
        row = int(np.argmax(impossible))
        raise ValueError(f"`{name}` has limits that nothing meets: ({lower[row]}, {upper[row]}).")
    return lower, upper
