"""The iterates of many problems."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._batch.algebra import times


class State:
    """Indexing takes or sets some of the problems."""

    rows: Any  # each problem's place in its block
    x: Array
    lower: Array
    upper: Array
    start: Array
    sizes: Array  # the typical magnitude of each variable
    value: Array
    magnitude: Array  # of f in the last few iterations
    first_magnitude: Array
    gradient: Array
    hessian: Array
    decrement: Any  # the decrease that an undamped step predicts
    noise: Array  # the rounding error in f
    tolerance: Array  # a decrease that is not worth another iteration
    curvature: Array  # a positive stand-in for the Hessian's diagonal
    steps: Array  # for the next differences
    measured: Mask  # whether the differences gave a variable's derivatives
    seeking: Mask  # whether a variable's scale is still being sought
    settled: Mask  # whether a variable's difference step is about the best
    damping: Array
    growth: Array  # of the damping, if the next step is rejected
    idle: Any  # iterations since f last fell appreciably
    nit: Any

    def __init__(self, **arrays: Any) -> None:
        vars(self).update(arrays)

    def __getitem__(self, places: Any) -> State:
        return State(**{name: array.take(places, -1) for name, array in vars(self).items()})

    def __setitem__(self, places: Any, other: State) -> None:
        for name, array in vars(other).items():
            vars(self)[name][..., places] = array

    @property
    def free(self) -> Mask:
        """The variables that have derivatives, and do not press on a bound."""
        return self.measured & np.where(self.gradient > 0, self.x > self.lower, self.x < self.upper)

    def predicted(self, step: Array) -> Any:
        """The change in f that the quadratic model predicts."""
        return sum(step * (self.gradient + times(self.hessian, step) / 2))
