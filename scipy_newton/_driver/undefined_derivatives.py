"""Differences for the entries that the chain rule leaves as NaN, as for a norm at zero."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from scipy_newton._automatic.derivative import Automatic
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.functions import Functions
from scipy_newton._derivatives.public import jacobian
from scipy_newton._linalg.box import Box

_Given = TypeVar("_Given", Functions, Constraint)


def with_differences(given: _Given, bounds: Box) -> _Given:
    """The same function, with a first derivative that is defined wherever differences are."""
    if not isinstance(given.jac, Automatic):
        return given
    return replace(given, jac=_Completed(given.jac, given.fun, bounds))


class _Completed(Automatic):
    def __init__(self, exact: Automatic, function: Any, bounds: Box) -> None:
        vars(self).update(vars(exact))
        self._values, self._bounds = function, bounds

    def __call__(self, x: Any, *rest: Any) -> Any:
        exact = super().__call__(x, *rest)
        undefined = np.isnan(exact).reshape(-1, x.size).any(axis=0)
        if not (undefined.any() and np.isfinite(np.hstack([self._values(x, *rest)])).all()):
            return exact
        limits = np.where(undefined, [self._bounds.lower, self._bounds.upper], x).T
        differences = jacobian(self._values, x, rest, bounds=limits).reshape(exact.shape)
        return np.where(np.isnan(exact), differences, exact)
