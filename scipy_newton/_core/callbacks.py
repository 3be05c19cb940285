"""Calls a `callback` in whichever of scipy's three forms it was written."""

from __future__ import annotations

import inspect
from typing import Any

from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.status import Status
from scipy_newton._core.termination_reason import TerminationReason

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Callback:
    """`callback(x)`, `callback(intermediate_result)` or trust-constr's `callback(x, state)`."""

    def __init__(self, callback: Any) -> None:
        if not callable(callback):
            raise TypeError(f"`callback` must be callable or None, but is {callback!r:.80}.")
        self._callback = callback
        try:
            parameters = inspect.signature(callback).parameters
        except (TypeError, ValueError):  # some builtins have no signature
            parameters = inspect.Signature().parameters
        required = [
            p for p in parameters.values() if p.kind in _POSITIONAL and p.default is p.empty
        ]
        self._wants_result = set(parameters) == {"intermediate_result"}
        self._wants_state = len(required) == 2
        self.wants_figures = self._wants_result or self._wants_state

    def __call__(self, x: Array, state: OptimizeResult | None) -> TerminationReason | None:
        """Report one iterate. An ending in reply is the user's wish to stop."""
        try:
            if self._wants_result:
                self._callback(intermediate_result=state)
            elif not self._wants_state:
                self._callback(x)
            elif self._callback(x, state):
                return TerminationReason(
                    Status.CALLBACK, "`callback` asked to stop by returning True."
                )
        except StopIteration:
            return TerminationReason(Status.CALLBACK, "`callback` raised `StopIteration`.")
        return None
