"""Finds the entries of given first derivatives that differences contradict."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._core.causes import Cause
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem, UserDerivatives
from scipy_newton._core.stepper import Verdict, improved
from scipy_newton._core.text import listed
from scipy_newton._derivatives.from_values import FIRST_RELATIVE_STEP
from scipy_newton._derivatives.jacobian import axis_slopes
from scipy_newton._levels import ROOT_EPSILON
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import SMALL, Matrix, dense, is_operator

# In a large problem, only this many of the steepest variables are checked, and as many others.
_SUSPECTS = 5


class GradientFault:
    """The wrong entries, if there are any."""

    def __init__(self, problem: Problem, point: Iterate, user: UserDerivatives) -> None:
        self._problem, self._point, self._user = problem, point, user
        axes = self._axes = _suspects(problem, point, user)
        box = Box(problem.box.lower[axes], problem.box.upper[axes])
        base = DifferencingPoint(point.x[axes], point.value, box, point.size[axes])
        slopes = axis_slopes(self._evaluate, base, user.values, least_noise=user.noise)
        self._given, self._measured = self._columns(user.jacobian), slopes.values.T
        self._wrong: Mask = slopes.contradicts(self._given.T).T
        for index in np.flatnonzero(self._wrong.any(axis=0)).tolist():
            # Differences cannot contradict a derivative that is far from linear over their step.
            once, twice = (
                self._columns(user.differentiate(x))
                for x in self._embedded(
                    box.clip(base.x + np.outer([1, 2], slopes.stencil.steps[index]))
                )
            )
            second = np.abs(twice - 2 * once + self._given)
            self._wrong[:, index] &= (3 * second < np.abs(self._measured - self._given))[:, index]
        self._errors = np.where(self._wrong, self._measured - self._given, 0.0)
        self._costs = self._errors * np.outer(user.row_weights, user.column_weights[axes])

    @property
    def found(self) -> bool:
        """Whether any entry is wrong."""
        return bool(self._wrong.any())

    @property
    def slight(self) -> bool:
        """Whether it matters only at the very end, as with a differenced gradient."""
        whole, progress = (
            self._axes.size == self._point.x.size,
            self._problem.trials.progress(self._point.value),
        )
        return whole and length(self._costs.ravel()) ** 2 <= ROOT_EPSILON * progress

    def describe(self) -> str:
        """The worst entry with both of its values, and the names of the others."""
        order = np.argsort(-np.abs(self._costs), axis=None)[: int(self._wrong.sum())]
        worst, *rest = (divmod(int(entry), self._wrong.shape[1]) for entry in order)
        others = f" (also wrong: {listed([self._name(*entry) for entry in rest])})" if rest else ""
        return (
            f"{self._given[worst]:.6g} is given for {self._name(*worst)}, the derivative in "
            f"{self._problem.variables.name(self._axes[worst[1]])}, where differences give "
            f"{self._measured[worst]:.6g}{others}"
        )

    def _name(self, row: int, index: int) -> str:
        return f"{self._user.name(row)}[{self._problem.variables.indices[self._axes[index]]}]"

    def _embedded(self, points: Array) -> Array:
        full = np.tile(self._point.x, (len(points), 1))
        full[:, self._axes] = points
        return full

    def _evaluate(self, points: Array) -> Array:
        return self._user.evaluate(self._embedded(points))

    def _columns(self, jacobian: Matrix) -> Array:
        if is_operator(jacobian):
            axes = sparse.identity(jacobian.shape[1], format="csr")[self._axes].toarray()
            return np.column_stack([jacobian.matvec(axis) for axis in axes])
        return dense(jacobian[:, self._axes])


def blame_gradient(problem: Problem, point: Iterate, trusts_values: bool = False) -> Verdict | None:
    """The verdict if the user's first derivatives are wrong.

    Differences take over if the error is slight, or if the method `trusts_values` alone to show an
    answer, as they show a root.
    """
    user = problem.given(point)
    if user is None or not (fault := GradientFault(problem, point, user)).found:
        return None
    better = problem.differenced(point) if fault.slight or trusts_values else None
    if better is None:
        return Finding(Cause.WRONG_GRADIENT, {"entries": fault.describe()})
    problem.calls.remarks["jac"] = f"Differences finished the run, as {fault.describe()}."
    return improved(better)


def _suspects(problem: Problem, point: Iterate, user: UserDerivatives) -> NDArray[Any]:
    """Where a run has stalled, the wrong entries are often among those that still claim a slope."""
    if point.x.size <= SMALL:
        return np.arange(point.x.size)
    slopes = np.abs(problem.feasible_set.projected_gradient(point)) * user.column_weights
    spread = np.linspace(0, point.x.size - 1, _SUSPECTS).astype(int)
    steepest = np.argsort(-np.nan_to_num(slopes))[:_SUSPECTS]
    return np.unique([*steepest, *spread, _by_halving(problem, point, user)])


def _by_halving(problem: Problem, point: Iterate, user: UserDerivatives) -> int:
    """A variable whose derivative is wrong, if any is: keep the half that mispredicts more."""
    x = point.x
    whole = problem.box.turned_inward(x, FIRST_RELATIVE_STEP * point.size * generic_weights(x.size))

    def misfit(indices: NDArray[Any]) -> float:
        step = np.zeros(x.size)
        step[indices] = whole[indices]
        half, full = user.evaluate(np.array([x + step / 2, x + step])).reshape(2, -1) - user.values
        return length(np.nan_to_num(4 * half - full - user.jacobian @ step) * user.row_weights)

    indices: NDArray[Any] = np.arange(x.size)
    while indices.size > 1:
        indices = max(np.array_split(indices, 2), key=misfit)
    return int(indices[0])
