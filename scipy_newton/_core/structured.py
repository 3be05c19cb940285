"""Objectives that know more about themselves than their values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.variables import Variables


class Structured(ABC):
    """A plain callable to scipy's methods, and a source of derivatives and meaning to ours."""

    @abstractmethod
    def __call__(self, x: ArrayLike, *args: Any) -> float:
        """The value to minimise."""

    @abstractmethod
    def _functions(self, given: Functions, variables: Variables) -> Functions:
        """What a run should call, in place of what `minimize` was `given`.

        It may also move `variables.start`, within the bounds, into the objective's domain.
        """

    def _calls(self, functions: Functions, context: CallContext) -> Calls:
        """The counted calls of those functions."""
        return Calls(functions, context)

    @abstractmethod
    def _review(self, result: OptimizeResult, calls: Calls, schemes: Schemes) -> None:
        """Add what the structure knows to the result's fields and its verdict."""
