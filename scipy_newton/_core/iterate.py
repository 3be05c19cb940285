"""An iterate, and the curvature that is known at it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.variables import typical_size
from scipy_newton._levels import PRECISE
from scipy_newton._linalg.dense import length


@dataclass
class Curvature:
    """A Hessian, and how far it can be trusted. With constraints it is the Lagrangian's."""

    matrix: Array
    age: int = 0  # steps since it was measured
    due: bool = False  # whether to measure a new one before it is used
    patience: int = 2  # how many rejected steps in a row call for a new one, if it is not fresh
    guessed: bool = False  # whether it comes of secant updates alone, and of no measurement
    sampled: Array | None = None  # rows: conjugate directions, if it was measured in these alone
    unresolved: Array | None = None  # rows: directions whose curvature is below its own error
    improvable: bool = False  # whether steps along this matrix's eigenvectors would resolve more
    gradient: Array | None = None  # if the same stencil gave one
    decrement_error: float = 0.0  # the Newton decrement that this gradient's error alone makes
    accuracy: float = 0.2  # the fraction by which it may miss f's curvature, if all is well
    origin: Array | None = None  # where it was measured
    dual: Array | None = None  # takes a displacement to multiples of the stencil's steps
    rows: Array | None = None  # the Hessian of each row of a vector function, if they are kept

    def total(self, weights: Array) -> Array:
        """The sum of the rows' Hessians with these weights, or else the one matrix that is kept."""
        if self.rows is None:
            return self.matrix
        return (weights @ self.rows.reshape(weights.size, -1)).reshape(self.rows.shape[1:])

    def covers(self, x: Array) -> bool:
        """Whether x lies inside the stencil, where measuring again would tell nothing new."""
        if self.origin is None or self.dual is None:
            return False
        return length((x - self.origin) @ self.dual) <= 1.0

    def may_hold_at(self, x: Array) -> bool:
        """Whether it is worth building on at x: nearby, or where it was measured imprecisely."""
        if self.origin is None or self.dual is None:
            return False
        distance = length((x - self.origin) @ self.dual)
        # A Hessian seldom holds beyond a thousand times the distance that its stencil covers.
        return distance <= PRECISE if distance else self.improvable


UNKNOWN = Curvature(np.zeros((0, 0)), age=1, due=True)


class ModelSource(Protocol):
    """What builds an iterate's model from the derivatives that it holds."""

    def model(self, point: Any) -> QuadraticModel:
        """The quadratic model."""


@dataclass(eq=False)
class Iterate:
    """A point of a run. It never changes: better derivatives at the same x make a new one.

    The model is built on first use, from what the point holds, and calls no function of the user's.
    """

    x: Array
    value: float
    extent: Array  # the largest |x| so far
    gradient: Array  # NaN until it is known
    source: ModelSource
    curvature = UNKNOWN  # where it takes calls, a field that `Problem.prepared` fills in

    @cached
    def size(self) -> Array:
        """Each variable's typical magnitude."""
        return typical_size(self.extent)

    @property
    def length_scales(self) -> Array:
        """The change in each variable over which the derivatives are expected to change."""
        return self.size

    @cached
    def model(self) -> QuadraticModel:
        """The quadratic model. With constraints, only a feasible point has one."""
        return self.source.model(self)

    @property
    def known_model(self) -> QuadraticModel | None:
        """The model, if the run has built it. It is for reports, and never decides a step."""
        return self.__dict__.get("model")

    @property
    def fresh(self) -> bool:
        """Whether the Hessian was measured here, and not carried by secant updates."""
        return self.curvature.age == 0
