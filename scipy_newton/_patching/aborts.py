"""Lets a library abort a run by raising from its objective, even at a probe.

A probe takes any `Exception` for the edge of the domain and carries on, but a library that has
aborted, as lmfit does at its `max_nfev`, counts on never being called again.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

# The names that scipy's functions give to the objective.
_OBJECTIVES = ("fun", "func", "f")


class _Aborted(BaseException):
    """Carries the library's exception past the probe."""


def run_abortable(solver: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """The solver's answer. An exception with "Abort" in the name of its class always ends it."""
    name = next(name for name in _OBJECTIVES if name in arguments)
    objective = arguments[name]
    spread = "workers" in {**arguments, **(arguments.get("options") or {})}
    if spread or not inspect.isroutine(objective):  # a wrapper would not pickle, or hide its class
        return solver(**arguments)

    @wraps(objective)
    def watched(*args: Any, **kwargs: Any) -> Any:
        try:
            return objective(*args, **kwargs)
        except Exception as error:
            if "Abort" in type(error).__name__:
                raise _Aborted(error) from None
            raise

    try:
        return solver(**{**arguments, name: watched})
    except _Aborted as carrier:
        abort = carrier.args[0]
    raise abort
