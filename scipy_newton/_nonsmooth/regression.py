"""Minimises a rough or noisy f through a quadratic that is fitted to many of its values.

A difference stencil has one value for each unknown, so it needs steps over which f rises far above
its scatter, and there f may be no quadratic. A regression averages the scatter out instead. Each
round samples an ellipsoid, fits, moves the centre downhill and reshapes the ellipsoid to the fit.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import TINY, Array, Batch
from scipy_newton._derivatives.step_basis import dual, headroom
from scipy_newton._levels import FLOOR, HARDLY, HARMLESS, MINOR, SIGNIFICANT
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.dense import eigen, length, row_lengths
from scipy_newton._linalg.polytope import Polytope
from scipy_newton._linalg.quadratic_program import Quadratic, solve_quadratic

# f should rise by this many times its scatter at the edge of the ellipsoid.
_RISE = 15.0
# The first ellipsoid's shortest axis is at least this fraction of x's size, to span some jumps.
_LEAST_REACH = 0.005
# The first ellipsoid's longest axis is at most this fraction of x's size.
_FIRST_REACH = 0.05
# No later one moves a variable by more than this fraction of its size.
_REACH = 0.5
# The scatter counts as at least this share of what it was at first, or the ellipsoid could shrink
# into a smooth dip between jumps.
_LEAST_SCATTER = 1 / 3
# In a round, an axis of the ellipsoid changes by between these factors.
_RESHAPING = (0.1, 2.5)
# The shape has settled once no axis changes by this factor.
_SETTLED = 1.5
# A settled fit has its minimum within this fraction of the way to the ellipsoid's edge.
_CENTRAL = 0.3
# Earlier samples are used again up to this multiple of the way to the edge.
_REUSED = 1.2
# A fit has this many samples for each coefficient of the quadratic, and for two more.
_SAMPLES = 3
# Earlier samples may all lie to one side, so a third are new, up to this many.
_NEW_SAMPLES = 30
# The samples double until each curvature has this relative standard error.
_PRECISION = 0.08
# A fit has at most this many samples for each coefficient.
_MOST_SAMPLES = 24
# The search gives up after this many rounds.
_ROUNDS = 15
# A residual's weight is 1 / (1 + (r / cσ)²) with this c (Cauchy's loss, 95% efficient).
_CAUCHY = 2.385
# The weights are updated this often.
_REWEIGHTINGS = 4


class Fit(NamedTuple):
    """A quadratic, in coordinates in which the ellipsoid is the unit ball."""

    gradient: Array
    hessian: Array
    scatter: float  # of f about the fit
    error: float  # the standard error of a curvature


def fit_quadratic(points: Array, values: Array) -> Fit:
    """A robust fit. Cubic terms take part if the samples allow, so that they bias nothing."""
    count, size = points.shape
    degree = 3 if count >= 2 * math.comb(size + 3, 3) else 2
    padded = np.column_stack([np.ones(count), points])
    terms = np.array(list(itertools.combinations_with_replacement(range(size + 1), degree)))
    design, weights = padded[:, terms].prod(axis=2), np.ones(count)
    for _ in range(_REWEIGHTINGS):
        inverse = np.linalg.pinv(design * np.sqrt(weights)[:, None])
        coefficients = inverse @ (np.sqrt(weights) * (values - values.min()))
        residuals = values - values.min() - design @ coefficients
        scatter = math.sqrt(weights @ residuals**2 / max(weights.sum() - len(terms), 1)) + TINY
        weights = 1 / (1 + (residuals / (_CAUCHY * scatter)) ** 2)
    # The terms of degree 2 or less come first, in the order of a matrix's upper triangle.
    rows, columns = np.triu_indices(size + 1)
    matrix = np.zeros((size + 1, size + 1))
    matrix[rows, columns] = coefficients[: rows.size]
    matrix = matrix + matrix.T
    squares = np.flatnonzero(rows == columns)[1:]
    error = 2 * scatter * float(row_lengths(inverse[squares]).max())
    return Fit(matrix[0, 1:], matrix[1:, 1:], scatter, error)


class Regression:
    """The search from x, where f has about this Hessian and scatter."""

    def __init__(
        self, evaluate: Batch, box: Box, x: Array, size: Array, hessian: Array, scatter: float
    ) -> None:
        self._evaluate, self._box, self._size = evaluate, box, size
        self._random = np.random.default_rng(0)
        self._points, self._values = np.zeros((0, x.size)), np.zeros(0)
        self.centre, self.scatter = x, scatter
        self.hessian = hessian
        curvatures, vectors = eigen(hessian * size[:, None] * size)
        lengths = np.sqrt(2 * _RISE * scatter / (np.abs(curvatures) + TINY))
        lengths *= max(_LEAST_REACH / lengths.min(), 1.0)
        self._axes: Array = np.minimum(lengths, _FIRST_REACH)[:, None] * vectors.T * size

    def run(self) -> bool:
        """Whether the fit settles on a minimum, with clear curvature in every direction."""
        coefficients = math.comb(self.centre.size + 2, 2)
        wanted, least = _SAMPLES * (coefficients + 2), math.inf
        for _ in range(_ROUNDS):
            if (fit := self._fitted(wanted)) is None:
                self._axes = self._axes / _RESHAPING[1]
                continue
            curvatures, vectors = eigen(fit.hessian)
            step = self._step(fit, curvatures, vectors)
            inverse = dual(self._axes)
            self.hessian = inverse @ fit.hessian @ inverse.T
            self.centre = self._box.clip(self.centre + step @ self._axes)
            if least == math.inf:
                least = _LEAST_SCATTER * min(self.scatter, fit.scatter)
            self.scatter = max(fit.scatter, least)
            change = self._reshape(np.maximum(np.abs(curvatures), fit.error), vectors)
            if change > _SETTLED or length(step) > _CENTRAL:
                continue
            if curvatures[0] * _PRECISION > fit.error or wanted >= _MOST_SAMPLES * coefficients:
                return bool(curvatures[0] > FLOOR * fit.error) and self._holds_beyond()
            wanted *= 2
        return False

    def _holds_beyond(self) -> bool:
        """Whether f follows the fit beyond each axis. Nearby, a quadratic fits the foot of eˣ."""
        axes = np.vstack([self._axes, -self._axes])
        rises = np.einsum("ij,ij->i", axes @ self.hessian, axes) / 2
        multiples = np.minimum(
            2 * np.sqrt(_RISE * self.scatter / rises), headroom(axes, self._size)
        )
        steps, predicted = multiples[:, None] * axes, multiples**2 * rises
        inside = (self._box.clip(self.centre + steps) == self.centre + steps).all(axis=1)
        tested = inside & (predicted > _RISE * self.scatter)
        values = self._evaluate(np.vstack([self.centre, self.centre + steps[tested]]))
        ratios = (values[1:] - values[0]) / predicted[tested]
        # Beyond the ellipsoid, f has to rise as the fit predicts to within a factor of ten.
        return not ((ratios < 1 / SIGNIFICANT) | (ratios > SIGNIFICANT)).any()

    def lowest(self, x: Array, value: float) -> tuple[Array, float]:
        """The answer and its value, given those of the last iterate.

        Where f is repeatable, that is the lowest of some points that the fit cannot tell apart.
        """
        nudged = self._box.clip(self.centre + HARMLESS * self._axes[0])
        centre, beside = self._evaluate(np.array([self.centre, nudged]))
        # f is repeatable if a nudge changes it by far less than its scatter.
        if not abs(centre - beside) < HARDLY * self.scatter:
            return (self.centre, centre) if centre < value + FLOOR * self.scatter else (x, value)
        points = np.vstack([self.centre, self._drawn(6 * x.size + 18, MINOR)])
        return min(
            (x, value),
            *zip(points, self._evaluate(points).tolist(), strict=True),
            key=lambda pair: pair[1],
        )

    def _fitted(self, wanted: int) -> Fit | None:
        """The fit to about so many samples, or None if f is not finite at most of them."""
        inverse = dual(self._axes)

        def usable() -> NDArray[np.intp]:
            near = row_lengths((self._points - self.centre) @ inverse) < _REUSED
            return np.flatnonzero(near & np.isfinite(self._values))

        points = self._drawn(max(wanted - len(usable()), min(wanted // 3, _NEW_SAMPLES)), 1.0)
        if len(points):
            self._points = np.vstack([self._points, points])
            self._values = np.append(self._values, self._evaluate(points))
        if len(chosen := usable()) < wanted / 2:
            return None
        return fit_quadratic((self._points[chosen] - self.centre) @ inverse, self._values[chosen])

    def _drawn(self, count: int, radius: float) -> Array:
        """Up to so many points of the ellipsoid within the bounds, in opposite pairs."""
        draws = self._random.normal(size=(8 * count, self.centre.size))
        draws *= (radius * np.sqrt(self._random.random(len(draws))) / row_lengths(draws))[:, None]
        points = self.centre + np.hstack([draws, -draws]).reshape(-1, draws.shape[1]) @ self._axes
        return np.asarray(points[(self._box.clip(points) == points).all(axis=1)][:count])

    def _step(self, fit: Fit, curvatures: Array, vectors: Array) -> Array:
        """To the fit's minimum within the bounds, and about as far as the samples go."""
        convex = (vectors * np.maximum(curvatures, fit.error)) @ vectors.T
        norms, ones = row_lengths(self._axes.T), np.ones(self.centre.size)
        limits = Box(*((side - self.centre) / norms for side in (self._box.lower, self._box.upper)))
        region = Polytope(self._axes.T / norms[:, None], limits, Box(-ones, ones))
        return solve_quadratic(Quadratic(fit.gradient, convex), region).step

    def _reshape(self, curvatures: Array, vectors: Array) -> float:
        """Aim at an equal rise along every axis, and give the largest factor on any."""
        axes = vectors.T @ self._axes
        factors = np.clip(np.sqrt(2 * _RISE * self.scatter / curvatures), *_RESHAPING)
        factors = np.minimum(factors, headroom(axes, _REACH * self._size))
        self._axes = factors[:, None] * axes
        return float(np.maximum(factors, 1 / factors).max())
