"""The quadratic program that gives both the step and the proof that there is none.

    minimise   maxⱼ (gⱼᵀd − eⱼ) + ½‖z‖²,  where d = Lz,
    subject to the bounds and the constraints' tangent planes.

Each gⱼ is f's gradient at a sample, and eⱼ the error of that sample's tangent plane at x. The dual
finds the convex combination of the gradients that is shortest for its error (Kiwiel, 1985).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array
from scipy_newton._levels import MARGINAL, MINOR, MINUTE, PRECISE
from scipy_newton._linalg.box import Box
from scipy_newton._nonsmooth.nearest_point import nearest_point
from scipy_newton._nonsmooth.sampler import Sample

Indices = NDArray[np.int_]

# A plane that passes above its function is lowered by this many times the excess.
_CONCAVITY = 3.0
# The row that the bounds' planes are said to come from.
BOUND = -1


@dataclass(frozen=True)
class Planes:
    """Inequalities `normals @ d <= limits`, to whose right side those of f add v."""

    samples: Indices  # the serial number of each one's sample, or its variable for a bound
    rows: Indices  # of the stack
    sides: Array  # 1 for an upper limit, and -1 for a lower one
    normals: Array
    limits: Array

    @property
    def keys(self) -> NDArray[np.complex128]:
        """A number for each, by which it is known from one step to the next."""
        return np.asarray(self.samples + 1j * self.sides * (self.rows + 2), dtype=complex)


@dataclass(frozen=True)
class Direction:
    """The solution."""

    step: Array  # d
    coordinates: Array  # z
    gap: float  # the decrease that the planes leave room for
    weights: Array  # of the rows in the Lagrangian: 1, and then the multipliers
    jacobian: Array  # each row's convex combination of gradients
    active: Planes

    @property
    def jumps(self) -> Array:
        """How the Lagrangian's gradient differs from the combined one on each active plane."""
        active = self.active
        rows, gradients = active.rows, active.normals * active.sides[:, None]
        return np.asarray(
            ((gradients - self.jacobian[rows]) * self.weights[rows, None])[rows != BOUND]
        )


def tangent_planes(
    centre: Sample, samples: list[Sample], box: Box, limits: Box, weights: Array, noise: Array
) -> Planes:
    """The planes of f, the constraints and the bounds, as they stand at the centre.

    A constraint with several planes keeps only the side that its weight is on, since planes from
    both sides could cancel any gradient.
    """
    multipliers = weights[1:]
    samples = [centre, *(sample for sample in samples if sample is not centre)]
    serials = np.array([sample.serial for sample in samples])
    jacobians = np.array([sample.jacobian for sample in samples])
    changes = centre.values - np.array([sample.values for sample in samples])
    steps = centre.x - np.array([sample.x for sample in samples])
    above = np.append(0.0, limits.upper - centre.values[1:])
    below = np.append(math.inf, centre.values[1:] - limits.lower)
    side = np.where(above < below, 1.0, -1.0) * np.append(True, limits.lower < limits.upper)
    side[1:] = np.where(multipliers == 0, side[1:], np.sign(multipliers))
    errors = changes - np.einsum("krn,kn->kr", jacobians, steps)
    errors = np.maximum(np.abs(errors), _CONCAVITY * (-side * errors - 10 * noise))
    # Unless the function is convex, a distant plane may pass through x and yet say nothing about
    # it. So its error counts as at least 1% of the change in value from its sample to x.
    errors = np.maximum(errors, MARGINAL * np.abs(changes))
    # An equality or an inactive row gets a sample's plane only if a slope there differs.
    shares = np.where((multipliers != 0) & (limits.lower < limits.upper), 0.0, MINUTE)
    allowed = np.append(0.0, shares)[:, None] * np.abs(jacobians).max(axis=0)
    changed = np.abs(jacobians - centre.jacobian) > allowed
    used = changed.any(axis=2) & (side != 0)
    used[:, 0], kinked = True, used.any(axis=0)
    blocks = []
    for sign, gaps, bounds in ((1.0, above, box.upper), (-1.0, below, box.lower)):
        chosen = used & (side == sign)
        chosen[0] = ~kinked | (side == sign)
        which, rows = np.nonzero(chosen & np.isfinite(gaps))
        normals, room = sign * jacobians[which, rows], gaps[rows] + errors[which, rows]
        blocks.append((serials[which], rows, np.full(rows.size, sign), normals, room))
        (variables,) = np.nonzero(np.isfinite(bounds))
        axes, room = np.eye(bounds.size)[variables], sign * (bounds - centre.x)[variables]
        blocks.append((variables, 0 * variables + BOUND, 0 * variables + sign, sign * axes, room))
    return Planes(*map(np.concatenate, zip(*blocks, strict=True)))


class Subproblem:
    """The program for one centre and one L. `noise` is that of each row."""

    def __init__(self, centre: Sample, planes: Planes, factor: Array, noise: Array) -> None:
        self._centre, self._planes, self._factor = centre, planes, factor
        self._matrix, self._own = planes.normals @ factor, planes.rows == 0
        self._slack = np.append(noise, 0.0)[planes.rows]

    def solve(
        self, gap: float, guess: Planes | None, shifts: Array | None = None
    ) -> Direction | None:
        """The solution, whose gap is expected near this one. None if the constraints conflict.

        `guess` has planes that may be active, and `shifts` are taken off the planes' limits.
        """
        planes, own = self._planes, self._own
        limits = planes.limits if shifts is None else planes.limits - shifts
        active = [] if guess is None else np.flatnonzero(np.isin(planes.keys, guess.keys)).tolist()
        for remaining in (2, 1, 0):
            # The maximum becomes an unknown v, with the cost v + v²/2M for an M far above the
            # expected gap.
            root = math.sqrt(PRECISE * gap)
            matrix = np.column_stack([self._matrix, -root * own])
            found = nearest_point(matrix, limits - root * root * own, self._slack, active)
            if found is None or not (total := float(found[1][own].sum())) > 0:
                break
            # If the sum of f's weights is not near 1, M is chosen again.
            if abs(total - 1) < MINOR or not remaining:
                return self._direction(found[0][:-1], found[1] / total, total)
            gap, active = PRECISE * gap * max(total, 1.0), np.flatnonzero(found[1]).tolist()
        return None

    def _direction(self, coordinates: Array, duals: Array, total: float) -> Direction:
        centre, chosen = self._centre, duals > 0
        active = Planes(*(part[chosen] for part in vars(self._planes).values()))
        duals, step, bound = duals[chosen], self._factor @ coordinates, active.rows == BOUND
        step[active.samples[bound]] = (active.sides * active.limits)[bound]
        gap = float(coordinates @ coordinates / total**2 / 2 + duals @ np.abs(active.limits))
        shares = duals * (active.rows == np.arange(centre.values.size)[:, None])
        weights = shares @ active.sides
        combined = shares @ active.normals / weights[:, None]
        jacobian = np.where(weights[:, None] == 0, centre.jacobian, combined)
        return Direction(step, coordinates, gap, weights, jacobian, active)
