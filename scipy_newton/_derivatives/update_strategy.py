"""A user's `HessianUpdateStrategy`, which supplies the Hessian until a measured one is needed."""

from __future__ import annotations

import copy
from typing import Any

from scipy_newton._base import Array
from scipy_newton._core.returns import as_square
from scipy_newton._core.variables import Variables


class Strategy:
    """Drives a copy of the user's object, so that theirs is never changed."""

    def __init__(self, strategy: Any, variables: Variables) -> None:
        self._strategy, self._variables = copy.deepcopy(strategy), variables
        self._strategy.initialize(variables.total, "hess")
        # Enough steps for a quasi-Newton run that is going well.
        self.period = 50 + 10 * variables.count

    def matrix(self) -> Array:
        """The current approximation."""
        full = as_square(self._strategy.get_matrix(), self._variables.total)
        return self._variables.restrict_matrix(full)

    def updated(self, step: Array, change: Array) -> Array:
        """The approximation after one more step."""
        if change.any():  # scipy's strategies warn about a gradient that did not change
            expand = self._variables.expand
            self._strategy.update(expand(step, 0.0), expand(change, 0.0))
        return self.matrix()
