"""The values and the gradients of f and the constraints, taken so as not to span a kink."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr

from scipy_newton._base import Array, Mask
from scipy_newton._constrained.stack import Group, Stack
from scipy_newton._core.problem import Problem
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import row_lengths, unit_rows

# A difference step that lands on NaN is multiplied by each of these in turn.
_RETRIES = (-1.0, 0.03, -1.0)


@dataclass(frozen=True, eq=False)
class Sample:
    """A point, with f in row 0 of its values and its Jacobian, and then the constraints."""

    x: Array
    values: Array
    jacobian: Array
    serial: int = 0
    forbidden: bool = False  # by `keep_feasible`, so that f was not called


class Sampler:
    """Evaluates the rows of a stack. With bounds at most, f is the only one."""

    def __init__(self, problem: Problem, stack: Stack) -> None:
        self._trials, self._stack, self.box = problem.trials, stack, problem.box
        self._whole, self._given = Group(stack.members), stack.exact
        self._differenced = stack.inexact
        self.limits: Box = stack.limits
        self.first, self.probing = problem.variables.start, problem.calls.context.probing
        # The rows that f may not be called beyond, and that a plane does not describe exactly.
        self.walled: Mask = np.isin(np.arange(stack.kept.size + 1), stack.curved.rows)
        self.walled &= np.append(False, stack.kept)
        self.guarded = bool(stack.kept.any())  # by any row with `keep_feasible`
        self._serials = itertools.count()

    @property
    def differences(self) -> bool:
        """Whether any row's gradient comes from differences."""
        return bool(self._differenced.members)

    @property
    def given(self) -> bool:
        """Whether the user gives the gradient of any row that is not linear."""
        return any(not part.linear for part, _ in self._given.members)

    def distrust_gradients(self) -> None:
        """From now on, difference every row that is not linear."""
        self._differenced = self._stack.curved
        self._given = Group([member for member in self._stack.members if member[0].linear])

    def trial(self, x: Array) -> Array:
        """Every row at a trial point; f is NaN if any of them is not finite."""
        return np.append(self._trials.value(x), self._stack.constraints.values(x[None]))

    def values(self, points: Array) -> Array:
        """Every row at each of these points, which serve for differencing."""
        return self._whole.values(points)

    def jacobians(self, points: Array) -> Array:
        """The Jacobian at each of these points, if no row needs differences."""
        return self._given.jacobian(points)

    def sample(
        self, x: Array, values: Array, basis: Array, centre: Sample | None = None
    ) -> Sample | None:
        """With the Jacobian, if it is finite. The columns of `basis` are the difference steps.

        Where `keep_feasible` forbids a call of f, its tangent plane at the `centre` stands in.
        """
        first = int(centre is not None and not self._stack.allows(x))
        if not np.isfinite(values[first:]).all():
            return None
        jacobian = np.empty((values.size, x.size))
        given, differenced = (
            Group([member for member in group.members if member[1].start >= first])
            for group in (self._given, self._differenced)
        )
        jacobian[given.rows] = given.jacobian(x)
        if differenced.members:
            known = values[differenced.rows]
            jacobian[differenced.rows] = self._forward_differences(differenced, x, known, basis)
        if first and centre is not None:
            jacobian[0] = centre.jacobian[0]
            values = np.append(centre.values[0] + jacobian[0] @ (x - centre.x), values[1:])
        if np.isfinite(jacobian).all():
            return Sample(x, values, jacobian, next(self._serials), bool(first))
        self._trials.note_failure()
        return None

    def _forward_differences(self, group: Group, x: Array, centre: Array, basis: Array) -> Array:
        box = self.box
        steps = _inside(box, x, basis)
        points = box.clip(x + steps)
        changes = group.values(points) - centre
        for multiple in _RETRIES:
            failed = ~np.isfinite(changes).all(axis=1)
            if failed.any():
                steps[failed] *= multiple
                points[failed] = box.clip(x + steps[failed])
                changes[failed] = group.values(points[failed]) - centre
        spans = np.abs(points - x).max(axis=0)
        *_, solution, singular = lapack.dgesv((points - x) / spans, changes)
        return np.asarray(solution.T / spans * (math.nan if singular else 1.0))


def _inside(box: Box, x: Array, basis: Array) -> Array:
    """As rows, steps as long as the basis's in its own metric, none of which crosses a bound."""
    near = box.clearance(x) < row_lengths(basis)
    if not near.any():
        return basis.T.copy()
    count = int(near.sum())
    rotation, triangle = qr(basis[near].T, check_finite=False)
    rotated = (basis @ rotation).T
    # Each of the first steps is made to move just one of the variables that are near a bound.
    inverse = lapack.dtrtri(triangle[:count])[0]
    leaving = unit_rows(inverse) @ rotated[:count]
    own = np.zeros(x.size)
    own[near] = leaving[:, near].diagonal()
    inward = box.turned_inward(x, own)[near]
    steps = np.vstack([leaving * (inward / own[near])[:, None], rotated[count:]])
    steps[:, near] = np.eye(x.size, count) * inward
    return steps
