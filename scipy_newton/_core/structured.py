"""Objectives that know more about themselves than their values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.calls import Functions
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

    def _review(self, result: OptimizeResult) -> OptimizeResult:
        """The result, with whatever the structure adds to its fields and its verdict."""
        return result
