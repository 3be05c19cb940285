"""The objective and the constraints stacked into one vector function, with f in row 0."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import Array, Mask
from scipy_newton._constrained.parts import Part, constraint_part, objective_part
from scipy_newton._core.calls import Calls
from scipy_newton._core.constraints import Constraint
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import Matrix


class Group:
    """Some of the parts, evaluated together. `rows` are their places in the whole stack."""

    def __init__(self, members: list[tuple[Part, slice]]) -> None:
        self.members = members
        self.rows = np.array([i for _, at in members for i in range(at.start, at.stop)], dtype=int)

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """One row of values for each point."""
        columns = [part.values(points) for part, _ in self.members] or [np.zeros((len(points), 0))]
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)

    def jacobian(self, x: Array) -> Array:
        """The Jacobian of parts that each have one, at a point or at each row of points."""
        blocks = [part.jacobian_at(x) for part, _ in self.members if part.jacobians]
        return np.concatenate([np.zeros((*x.shape[:-1], 0, x.shape[-1])), *blocks], axis=-2)

    def sparse_jacobian(self, x: Array) -> Matrix:
        """The same at one point, as a CSR matrix."""
        return sparse.vstack([part.sparse_jacobian(x) for part, _ in self.members], format="csr")


class Stack:
    """The parts, sorted by where their derivatives come from, and the constraints' limits."""

    def __init__(self, calls: Calls, constraints: list[Constraint], complex_step: bool) -> None:
        parts = [constraint_part(constraint, calls, complex_step) for constraint in constraints]
        ends = (1 + np.cumsum([part.count for part in parts], dtype=int)).tolist()
        members = [(p, slice(end - p.count, end)) for p, end in zip(parts, ends, strict=True)]
        self.constraints = Group(members)
        self.limits = Box(*(_joined(constraints, parts, side) for side in ("lower", "upper")))
        self.equal: Mask = self.limits.lower == self.limits.upper
        # An equality cannot be kept through a curved step, and scipy does not keep one either.
        self.kept: Mask = (_joined(constraints, parts, "keep_feasible") > 0) & ~self.equal
        guards = Group([member for member in members if self.kept[_lowered(member[1])].any()])
        self.guarded, self.trespass = (
            bool(guards.members),
            partial(_trespass, guards, self.limits, self.kept),
        )
        objective = objective_part(calls, complex_step, self.trespass if self.guarded else None)
        self.members = [(objective, slice(0, 1)), *members]
        self.regroup()

    def regroup(self) -> None:
        """Sort the parts by the derivatives that they now have."""
        curved = [member for member in self.members if not member[0].linear]
        lacking = [member for member in curved if member[0].hessian is None]
        self.curved = Group(curved)
        self.exact = Group([member for member in self.members if member[0].jacobians is not None])
        self.inexact = Group([member for member in self.members if member[0].jacobians is None])
        self.supplied = Group([member for member in curved if member[0].jacobians is not None])
        self.without_hessian = Group(lacking)

    def allows(self, x: Array) -> bool:
        """Whether x meets every constraint that has `keep_feasible`."""
        return not self.guarded or not self.trespass(x).any()

    def excess(self, values: Array) -> Array:
        """By how much each constraint is above its upper limit, or (negative) below its lower."""
        return values - self.limits.clip(values)

    def distances(self, values: Array) -> Array:
        """f, and then each constraint's distance from its nearer limit."""
        nearest = np.minimum(
            abs(values[1:] - self.limits.lower), abs(self.limits.upper - values[1:])
        )
        return np.concatenate([values[:1], nearest])

    def split(self, rows: Array) -> list[Array]:
        """An array with a row for each constraint row, cut into one for each constraint."""
        return [rows[_lowered(at)].copy() for _, at in self.members[1:]]

    def name(self, row: int, suffix: str = "") -> str:
        """How the user would write a row of the stack."""
        part, at = next(member for member in self.members if row < member[1].stop)
        return part.name + suffix + ("" if part.count == 1 else f"[{row - at.start}]")


def _trespass(guards: Group, limits: Box, kept: Mask, x: Array) -> Mask:
    """The rows with `keep_feasible` that x violates."""
    rows, values = guards.rows - 1, guards.values(x[None])[0]
    outside = np.zeros(kept.size, dtype=bool)
    outside[rows] = ~((limits.lower[rows] <= values) & (values <= limits.upper[rows]))
    return outside & kept


def _lowered(at: slice) -> slice:
    return slice(at.start - 1, at.stop - 1)


def _joined(constraints: list[Constraint], parts: list[Part], field: str) -> Array:
    pieces: list[Array] = [np.zeros(0)]
    for constraint, part in zip(constraints, parts, strict=True):
        given = getattr(constraint, field)
        if given.size not in (1, part.count):
            raise ValueError(
                f"`{part.name}` has {part.count} rows, but {given.size} entries in its "
                f"{field if field == 'keep_feasible' else field + ' limit'}."
            )
        pieces.append(np.broadcast_to(given, part.count).astype(float))
    return np.concatenate(pieces)
