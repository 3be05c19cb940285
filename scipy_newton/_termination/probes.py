"""Searches for a lower point along directions in which the model cannot be taken at its word."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._derivatives.step_basis import headroom
from scipy_newton._levels import AMPLE, SIGNIFICANT
from scipy_newton._linalg.dense import length, row_lengths
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._termination.descent import descend_nearby
from scipy_newton._termination.line_probe import LineProbe, Walk

# The first step moves the variables by between these fractions of their sizes.
_FIRST_STEP = (1e-11, 1e-3)
# f follows the model along a line if it misses the predicted rise by less than this fraction.
_CLOSE = 0.05
# A rough match, or a rise far from x, is tested again at this multiple of the distance.
_AGAIN = 4.0
# From this many soft directions on, they are tried together before they are tried one by one.
_MANY = 3
# Past this many variables, only a stationary start is examined by descent from nearby.
_MOST_DESCENDING = 8


def null_directions(point: Iterate) -> Array:
    """As rows, the free directions whose curvature cannot be told from zero."""
    model, unresolved = point.model, point.curvature.unresolved
    factor = model.free.factor
    if factor.definite and (unresolved is None or not unresolved.size):
        return np.zeros((0, point.x.size))
    found = model.free.expanded(factor.eigenvectors[:, factor.null]).T
    if unresolved is not None:
        found = np.vstack([found, unresolved * model.scale])
    # One that needs a variable to leave its bound is no freedom of the answer.
    inner = model.free.reduced(found)
    kept = inner[(inner**2).sum(axis=1) > 0.99 * (found**2).sum(axis=1)]
    return model.free.expanded(kept.T).T / model.scale


class Probes:
    """Looks around one point. Directions and steps are rows, in the user's units.

    A change in f counts if it is above `threshold`, and a point is lower if it gains `worthwhile`.
    `tolerant` says that the user's tolerance is what ends the run.
    """

    def __init__(
        self,
        problem: Problem,
        point: Iterate,
        threshold: float,
        worthwhile: float = 0.0,
        tolerant: bool = False,
    ) -> None:
        self._problem, self._point, self._model = problem, point, point.model
        self._threshold, self._worthwhile = threshold, max(threshold, worthwhile)
        self._line, self._tolerant = LineProbe(problem, point, threshold), tolerant
        # At a stationary start the variables' sizes are only guesses, so the search is wider.
        self.unmoved = abs(problem.trials.first_value - point.value) <= threshold
        self.moved = False  # whether f has risen along any line
        self.flat: list[Array] = []  # directions in which f is not the parabola that H describes
        self.distant: list[Array] = []  # steps at which f, level until then, rises both ways
        self.suspects: list[Array] = []  # directions whose curvature is null or was mispredicted
        self.rising: list[Array] = []  # steps at which f rises, but not as the model says

    def all_directions(self) -> Array:
        """The Newton step, the eigenvectors of the free variables, and the ways off the bounds."""
        model, free = self._model, self._model.free
        vectors = free.expanded(free.factor.eigenvectors).T
        step = free.expanded(free.reduced(model.newton_step))  # a probe stays on the active limits
        newton = step[None][: int(step.any())]
        return np.vstack([newton, vectors, free.leaving_directions()]) / model.scale

    def _axes(self) -> Array:
        """The free direction nearest each axis.

        If a variable is flat, its scale means nothing, and each eigenvector may mix it with others.
        """
        model, free = self._model, self._model.free
        if not len(free.factor.matrix) == free.dimension > 1:
            return np.zeros((0, model.scale.size))
        axes = free.expanded(free.reduced(np.eye(model.scale.size)[free.mask]).T).T
        return axes[row_lengths(axes) > 0.1] / model.scale

    def lower_point(self, directions: Array) -> Iterate | None:
        """A clearly lower point along one of the directions."""
        soft = self._are_soft(directions)
        if soft.sum() >= _MANY:
            lower, symmetric = self._blended(directions[soft])
            if lower is not None:
                return lower
            # Short of the minimum f is not level along a symmetry, and only a gain would matter.
            if symmetric or self._tolerant:
                self.flat += list(directions[soft])
                directions = directions[~soft]
        for direction in directions:
            if lower := self._along(direction):
                return lower
        return None

    def lower_point_nearby(self, thorough: bool) -> Iterate | None:
        """The same along the axes, once some direction has proved flat.

        If the model is a mere guess, as `thorough` says, an axis that seems stiff may not be.
        """
        axes = self._axes()
        if self.unmoved or thorough:
            return self.lower_point(axes)
        soft = axes[self._are_soft(axes)]
        # A flat face with many soft axes is all too common, and costly to search.
        return self.lower_point(soft) if len(soft) < _MANY else None

    def lower_by_descent(self) -> Iterate | None:
        """The same by Newton steps from nearby, where f has risen only at a higher order."""
        # Each of its steps takes a Hessian, which a path that came downhill does not call for.
        if not self.rising or (self._point.x.size > _MOST_DESCENDING and not self.unmoved):
            return None
        return descend_nearby(self._problem, self._point, np.array(self.rising), self._worthwhile)

    def _are_soft(self, directions: Array) -> Mask:
        return np.array([self._is_soft(direction) for direction in directions], dtype=bool)

    def _is_soft(self, direction: Array) -> bool:
        size = length(direction * self._model.scale)
        first = self._first_step(direction)
        invisible = abs(self._curvature(first)) < self._threshold
        return (
            invisible or abs(self._curvature(direction)) < self._model.free.softness * size * size
        )

    def _blended(self, directions: Array) -> tuple[Iterate | None, bool]:
        """A lower point along two generic blends, and whether f is level along both."""
        steps = directions * headroom(directions, self._point.size)[:, None]
        weights = generic_weights(len(steps))
        symmetric = True
        for blend in (weights @ steps, np.abs(weights) @ steps):
            walks = self._walks(self._first_step(blend), follows_valley=True)
            if lower := self._lower(walks[-1]):
                return lower, False
            symmetric &= all(walk.valley or walk.distance == math.inf for walk in walks)
        return None, symmetric

    def _along(self, direction: Array) -> Iterate | None:
        unexplained = any(np.array_equal(direction, other) for other in self.suspects)
        step = self._first_step(direction)
        if flat := self._is_flat(step):
            self.flat.append(direction)
        walks = self._walks(step, flat or self._is_soft(direction))
        if lower := self._lower(walks[-1]):
            return lower
        distances = [walk.distance for walk in walks]
        rises = max(distances) < math.inf and not all(walk.valley for walk in walks)
        if rises and (flat or unexplained):
            self.rising.append(min(distances) * step)
        if rises and self._is_distant(min(distances) * step):
            self.distant.append(min(distances) * step)
        return None

    def _is_distant(self, step: Array) -> bool:
        """Whether the step is long, and f goes on rising beyond it faster than rounding would."""
        if (np.abs(step) <= LONGEST * self._line.reach).all():
            return False
        near, far = self._second_difference(step), self._second_difference(_AGAIN * step)
        return bool(far > 2 * _AGAIN * max(near, self._threshold))

    def _walks(self, step: Array, follows_valley: bool) -> list[Walk]:
        """Both ways along a line, unless the first finds a lower point."""
        line, gain, value = self._line, self._worthwhile, self._point.value
        walks = [line.walk(step, follows_valley)]
        if not walks[0].value < value - gain:
            walks.append(line.walk(-step, follows_valley))
        if walks[-1].value < value - gain:
            return walks
        level = not any(walk.distance < math.inf or walk.valley for walk in walks)
        # Where the variables' own effects are large, and only cancel, their scales are known.
        unknown = level and self._own_effects(step) < AMPLE * self._threshold
        for side, walk in enumerate(walks):
            if walk.distance == math.inf and (unknown or walk.value < value - self._threshold):
                walks[side] = line.beyond_reach((1 - 2 * side) * step, follows_valley, gain)
                if walks[side].value < value - gain:
                    return [walks[side]]
        self.moved |= any(walk.distance < math.inf for walk in walks)
        return walks

    def _own_effects(self, step: Array) -> float:
        """Σ |Hᵢᵢ| sᵢ² for the step s to the reach, or 0 if there is no matrix to say."""
        model, step = self._model, step * headroom(step[None], self._line.reach)
        diagonal = model.hessian.diagonal() if hasattr(model.hessian, "diagonal") else 0.0
        return float((np.abs(diagonal) * (step * model.scale) ** 2).sum())

    def _lower(self, walk: Walk) -> Iterate | None:
        if not walk.value < self._point.value - self._worthwhile:
            return None
        return self._problem.move(self._point, walk.x, walk.value, Move.JUMP)

    def _curvature(self, step: Array) -> float:
        return self._model.curvature_along(step * self._model.scale)

    def _first_step(self, direction: Array) -> Array:
        """Where the model expects a clear rise, within sensible fractions of x."""
        unit = float(headroom(direction[None], self._point.size)[0])
        factor = np.sqrt(2 * SIGNIFICANT * self._threshold / np.abs(self._curvature(direction)))
        return min(max(factor, _FIRST_STEP[0] * unit), _FIRST_STEP[1] * unit) * direction

    def _is_flat(self, step: Array) -> bool:
        """Whether f fails to curve as the model says, at the first distance where either shows."""
        box, point, line = self._problem.box, self._point, self._line
        room = min(box.room(point.x, step), box.room(point.x, -step))
        room = min(room, headroom(step[None], np.maximum(point.size, 1.0))[0])
        multiple = 1.0
        while multiple <= room:
            seen = self._second_difference(multiple * step)
            expected = self._curvature(multiple * step)
            if not np.isfinite(seen):
                return False
            if not max(abs(seen), abs(expected)) < 10 * self._threshold:
                if not expected / 2 < seen < 2 * expected:
                    return True
                near = (np.abs(multiple * step) < LONGEST * point.size).all()
                if abs(seen / expected - 1) < _CLOSE and near:
                    return False
                # Other curves meet a parabola once, so a rough or distant match needs a second.
                growth = self._second_difference(_AGAIN * multiple * step) / seen
                return abs(growth / _AGAIN**2 - 1) > 1 / 2
            multiple *= line.stride
        return multiple > 1

    def _second_difference(self, step: Array) -> float:
        return self._line.at(step)[1] + self._line.at(-step)[1] - 2 * self._point.value
