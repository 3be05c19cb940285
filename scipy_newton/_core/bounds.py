"""The feasible set of a problem with bounds at most."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.trials import Trials
from scipy_newton._core.variables import Variables


class BoxSet:
    """Every iterate lies in the box, so none is ever infeasible."""

    def __init__(self, trials: Trials, calls: Calls) -> None:
        self._trials, self._calls, self._box = trials, calls, calls.variables.box

    def violation(self, point: Iterate) -> float:
        """Zero."""
        return 0.0

    def contains(self, point: Iterate, leniency: float = 1.0) -> bool:
        """Always."""
        return True

    def conflicts(self, point: Iterate) -> list[str]:
        """None."""
        return []

    def projected_gradient(self, point: Iterate) -> Array:
        """The gradient, less the entries that press on a bound."""
        return self._box.projected_gradient(point.x, point.gradient)

    def merit(self, point: Iterate, x: Array) -> float:
        """f."""
        return self._trials.value(x)

    def tangent(self, point: Iterate, steps: Array) -> Array:
        """The same steps."""
        return steps

    def merits(self, point: Iterate, points: Array) -> Array:
        """f at each row."""
        return self._calls.values(points)

    def project(self, point: Iterate, x: Array) -> tuple[Array, float]:
        """The nearest point in the box, and f there."""
        x = self._box.clip(x)
        return x, self._trials.value(x)

    def escape_directions(self, point: Iterate) -> Array:
        """None: the model's free variables include those that rest on a bound with no force."""
        return np.zeros((0, point.x.size))

    def fields(self, point: Iterate, gradient: Array) -> dict[str, Any]:
        """The bounds' multipliers, as trust-constr reports them."""
        return bound_fields(
            self._calls.variables, point.x, self.projected_gradient(point), gradient
        )


def bound_fields(
    variables: Variables, x: Array, projected: Array, gradient: Array
) -> dict[str, Any]:
    """The result's fields for the bounds. `gradient` is the Lagrangian's, in all the variables."""
    projected, bounded = variables.expand(projected, 0.0), variables.bounds.bounded
    return {
        "lagrangian_grad": projected,
        "v": [projected - gradient] if bounded else [],
        "constr": [variables.expand(x)] if bounded else [],
        "multipliers": np.zeros(0),
    }
