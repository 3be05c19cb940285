"""Questions put to f itself, wherever its derivatives cannot be taken at their word."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._derivatives.frame import headroom
from scipy_newton._derivatives.noise import generic_weights
from scipy_newton._linalg.dense import length
from scipy_newton._problem.problem import Point, Problem

# Curvature that was expected to be this many times what it is may be on its way through zero.
_FADING = 1.2
# A change in f counts if it is this many times the noise and the decrement together.
_SIGNIFICANT = 10.0
_STRIDE = 8.0
# The model is compared with f where it predicts a rise of this many times the noise.
_SPOT_RISE = 1e5
# At four times the distance a smooth function bends 16 times as much, and a kink 4 times.
_KINK_RATIO = 6.0


class Probes:
    """Looks around one point. Directions and steps are rows, in the user's units."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem, self._point = problem, point
        self._model = problem.model(point)
        self._reach = problem.site(point).reach
        self._resolution = self._model.noise
        self._spot = self._spot_step()
        self.level: list[Array] = []  # directions along which f never changed, as far as we look

    def null_directions(self) -> Array:
        """Free directions whose curvature is negative, or cannot be told from zero."""
        factor, curvature = self._model.factor, self._point.curvature
        assert curvature is not None
        found = np.zeros((0, self._point.x.size))
        if factor.cholesky is None:
            found = self._unscaled(factor.eigenvectors[:, factor.null | (factor.eigenvalues < 0)])
        if curvature.unresolved is not None and curvature.unresolved.size:
            found = np.vstack([found, curvature.unresolved])
        # One that needs a held variable to move is no freedom of the answer.
        scaled = found * self._model.scale
        inside = (scaled[:, self._model.free] ** 2).sum(axis=1) > 0.99 * (scaled**2).sum(axis=1)
        return found[inside] * self._model.free

    def fading_directions(self) -> Array:
        """Where the curvature fell over the last step; everywhere, if there was no step."""
        model, prior = self._model, self._point.prior
        whitening = model.factor.eigenvectors / np.sqrt(np.abs(model.factor.eigenvalues))
        if prior is None:
            return self._unscaled(whitening)
        expected = (prior / model.scale[:, None] / model.scale)[np.ix_(model.free, model.free)]
        ratios, turned = np.linalg.eigh(np.nan_to_num(whitening.T @ expected @ whitening))
        return self._unscaled(whitening @ turned[:, ratios > _FADING])

    def all_directions(self) -> Array:
        """The eigenvectors of the free variables, and the axes of the held ones."""
        held = np.diag(1 / self._model.scale)[~self._model.free]
        return np.vstack([self._unscaled(self._model.factor.eigenvectors), held])

    def mixtures(self, directions: Array) -> Array:
        """A few blends: xyz is level along every axis through the origin, yet is no minimum."""
        if len(directions) < 2:
            return directions[:0]
        alike = directions * headroom(directions, self._point.size)[:, None]
        weights = np.array([generic_weights(len(directions), seed) for seed in range(3)])
        return np.vstack([weights, np.abs(weights[0])]) @ alike

    def lower_point(self, directions: Array, allowance: float) -> Point | None:
        """A point along one of the directions that is lower by more than the `allowance`."""
        threshold = _SIGNIFICANT * (self._resolution + allowance)
        for direction in directions:
            first = self._first_step(direction, threshold)
            for step in (first, -first):
                x, value = self._walk(step, threshold)
                if value < self._point.value - threshold:
                    lower = self._problem.move(self._point, x, value, jump=True)
                    if lower is not None:
                        return lower
        return None

    def model_agrees(self) -> bool:
        """Whether the model predicts f at one nearby point, in a direction of no special kind."""
        step = self._problem.box.clip(self._point.x + self._spot) - self._point.x
        scaled = step * self._model.scale
        predicted = -self._model.decrease(scaled)
        size = abs(self._model.gradient @ scaled) + abs(scaled @ self._model.hessian @ scaled) / 2
        return abs(self._rise(step) - predicted) <= 0.2 * size + _SIGNIFICANT * self._resolution

    def at_kink(self) -> bool:
        """Whether f bends here in proportion to the distance, not to its square."""
        near, far = self._bend(1.0), self._bend(4.0)
        return near > 100 * self._resolution and far < _KINK_RATIO * near

    def curvature_ratio(self) -> float:
        """The curvature of f over that of the model, in one direction; NaN if f cannot tell."""
        scaled = self._two_sided_spot() * self._model.scale
        near, far = self._bend(1.0), self._bend(4.0)
        quadratic = abs(near) > 100 * self._resolution and abs(far - 16 * near) < abs(near)
        return float(near / (scaled @ self._model.hessian @ scaled)) if quadratic else math.nan

    def _unscaled(self, columns: Array) -> Array:
        directions = np.zeros((columns.shape[1], self._point.x.size))
        directions[:, self._model.free] = columns.T
        return directions / self._model.scale

    def _rise(self, step: Array) -> float:
        return self._problem.value(self._problem.box.clip(self._point.x + step)) - self._point.value

    def _two_sided_spot(self) -> Array:
        roomy = self._problem.box.clearance(self._point.x) > 4 * np.abs(self._spot)
        return np.where(roomy, self._spot, 0.0)

    def _bend(self, multiple: float) -> float:
        step = multiple * self._two_sided_spot()
        return self._rise(step) + self._rise(-step) if step.any() else 0.0

    def _spot_step(self) -> Array:
        model, point = self._model, self._point
        rise = _SPOT_RISE * self._resolution / point.x.size
        lengths = np.where(model.free, math.sqrt(rise), rise / np.abs(model.gradient))
        lengths = np.minimum(lengths / model.scale, 1e-2 * point.size)
        if point.value == 0:  # which has no precision to take a length from
            lengths = np.maximum(lengths, 1e-9 * point.size)
        return self._problem.box.turned_inward(point.x, lengths * generic_weights(point.x.size))

    def _first_step(self, direction: Array, threshold: float) -> Array:
        """Where the model expects a significant change, within sensible fractions of x."""
        scaled = direction * self._model.scale
        bend = abs(scaled @ self._model.hessian @ scaled)
        unit = float(headroom(direction[None], self._point.size)[0])
        factor = np.clip(np.sqrt(8 * threshold / bend), 1e-13 * unit, 1e-3 * unit)
        step: Array = factor * direction
        return step

    def _walk(self, step: Array, threshold: float) -> tuple[Array, float]:
        """Stride outward until f rises, and return the lowest point on the way."""
        point, lowest = self._point, (self._point.x, self._point.value)
        limit, previous = float(headroom(step[None], self._reach)[0]), point.x
        multiple = 1.0
        while True:
            x = self._problem.box.clip(point.x + min(multiple, limit) * step)
            if length(x - previous) == 0 and multiple > 1:
                return lowest  # held by the bounds
            value = self._problem.value(x)
            if not value <= lowest[1] + threshold:
                return lowest
            if value < lowest[1]:
                lowest = (x, value)
            if multiple >= limit:
                self.level.append(step)
                return lowest
            previous, multiple = x, multiple * _STRIDE
