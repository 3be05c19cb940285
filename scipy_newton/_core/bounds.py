"""The feasible set of a problem with bounds at most."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.trials import Trials
from scipy_newton._core.variables import Variables


class BoxSet:
    """The bounds, inside which every iterate lies. `ConstraintSet` adds general constraints."""

    def __init__(self, trials: Trials, calls: Calls) -> None:
        self._trials, self._calls, self._box = trials, calls, calls.variables.box

    def violation(self, point: Any) -> float:
        """The largest violation of a constraint."""
        return 0.0

    def contains(self, point: Any, leniency: float = 1.0) -> bool:
        """Whether every constraint is within `leniency` times its tolerance."""
        return True

    def conflicts(self, point: Any) -> list[str]:
        """The violated constraints, in words."""
        return []

    def projected_gradient(self, point: Any) -> Array:
        """The gradient of the Lagrangian, less the entries that press on a bound."""
        return self._box.projected_gradient(point.x, point.gradient)

    def merit(self, point: Any, x: Array) -> float:
        """The function that the iterate's model describes, at x: f, or the Lagrangian."""
        return self._trials.value(x)

    def tangent(self, point: Any, steps: Array) -> Array:
        """The nearest steps that keep the equalities to first order, for a vector or each row."""
        return steps

    def merits(self, point: Any, points: Array) -> Array:
        """The merit at each row, once the step to it has been made `tangent`."""
        return self._calls.values(points)

    def project(self, point: Any, x: Array) -> tuple[Array, float]:
        """The feasible point nearest x, and its merit, which is NaN if there is none."""
        x = self._box.clip(x)
        return x, self._trials.value(x)

    def escape_directions(self, point: Any) -> Array:
        """As rows, feasible directions of negative curvature that the model's eigenvectors miss."""
        return np.zeros((0, point.x.size))

    def fields(self, point: Any, gradient: Array) -> dict[str, Any]:
        """The result's multipliers and constraint values, given f's whole gradient."""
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
