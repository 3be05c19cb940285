"""A refit in a few calls, for a start that is predicted well and a covariance that is known.

`newton` spends most of a short run on finding scales, noise and curvature. Along a profile these
are known from the point before, and a refit needs to be right only to a small fraction of the
threshold. So the corrector takes BFGS steps in variables u, with x = start + basis·u, in which
the Hessian of f / `unit` is near the identity. It gives up as soon as that picture fails.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array
from scipy_newton._inference.profile_problem import Refitter
from scipy_newton._linalg.dense import cholesky, eigen, symmetrised

# A refit ends with the first step whose predicted decrease in f / unit is below this.
_DECREMENT = 2e-4
# The least difference step, in standard errors. The third derivative's share is then about 1e-6.
_LEAST_STEP = 1e-3
# The step is at least this multiple of √noise, so that a second difference has about 3 digits.
_ABOVE_NOISE = 30.0
# The step is at least this many spacings of the floats near x.
_ABOVE_SPACING = 1e3
# If noise or rounding needs a longer difference step than this, the refit is left to `newton`.
_LONGEST_STEP = 0.1
# A measured curvature below this, where 1 was expected, is too near the differences' error.
_FLATTEST = 0.02
# The most BFGS steps in one refit.
_MOST_STEPS = 15
# The most trial points along one direction.
_MOST_TRIALS = 4
# From values alone, the check measures the whole Hessian up to this order, and then its diagonal.
_WHOLE_HESSIAN = 6


class NoCorrection(Exception):
    """The local model does not hold here, and the refit needs `newton`."""


class NotAMinimum(Exception):
    """The corrector has been following saddle points, so its earlier refits are in doubt too."""


class Corrector:
    """Minimises over the variables that have a variance in `covariance`, and keeps that current.

    `sides` is -1 or 1 for a variable that stays on its lower or upper bound, and otherwise 0.
    `unit` is the rise in f that makes a deviance of 2, and `noise` is that in f.
    """

    def __init__(
        self, refitter: Refitter, covariance: Array, sides: Array, unit: float, noise: float
    ) -> None:
        self._refitter, self._calls = refitter, refitter.calls
        self._box, self._unit = refitter.problem.box, unit
        self._covariance, self._sides, self._active = covariance.copy(), sides, sides != 0
        self._free = covariance.diagonal() > 0
        self._least_step = max(_LEAST_STEP, _ABOVE_NOISE * math.sqrt(noise / unit))
        self._basis, self._step = covariance[:0], self._least_step

    def minimise(self, start: Array, is_end: Callable[[float], bool]) -> tuple[Array, float]:
        """The minimum near `start`, and f there. It is checked if `is_end` holds for that f."""
        x = np.select([self._sides < 0, self._sides > 0], [self._box.lower, self._box.upper], start)
        self._choose_basis(x)
        value = self._value(x)
        gradient = self._gradient(x, value)
        inverse: Array = np.eye(gradient.size)
        for _ in range(_MOST_STEPS):
            decrement = float(gradient @ inverse @ gradient) / 2
            if decrement < _DECREMENT and is_end((value - decrement) * self._unit):
                inverse = self._measured_inverse(x, value, gradient)
                decrement = float(gradient @ inverse @ gradient) / 2
            if decrement < _DECREMENT:
                return self._finish(x, value, -inverse @ gradient, inverse)
            step, value = self._line_search(x, value, -inverse @ gradient, decrement)
            x, before = x + step @ self._basis, gradient
            gradient = self._gradient(x, value)
            inverse = _bfgs(inverse, step, gradient - before)
        raise NoCorrection

    def _choose_basis(self, x: Array) -> None:
        """Rows along which the covariance is the identity, and a difference step along them."""
        factor = (
            cholesky(self._covariance[np.ix_(self._free, self._free)])
            if self._free.any()
            else np.eye(0)
        )
        if factor is None:
            raise NoCorrection
        self._basis = np.zeros((len(factor), x.size))
        self._basis[:, self._free] = factor
        spacing = np.spacing(np.abs(x[self._free])) / factor.diagonal()
        self._step = max(self._least_step, _ABOVE_SPACING * float(spacing.max(initial=0.0)))
        if factor.size and not self._step <= _LONGEST_STEP:
            raise NoCorrection

    def _trial(self, x: Array) -> float:
        inside = (self._box.clip(x) == x).all()
        value = self._refitter.value(x) / self._unit if inside else math.inf
        return value if math.isfinite(value) else math.inf

    def _value(self, x: Array) -> float:
        if (value := self._trial(x)) == math.inf:
            raise NoCorrection
        return value

    def _given_gradient(self, x: Array) -> Array:
        if (self._box.clip(x) != x).any():
            raise NoCorrection
        gradient: Array = self._calls.gradients(x[None])[0] / self._unit
        if not np.isfinite(gradient[self._free]).all():
            raise NoCorrection
        return np.where(self._free | self._active, gradient, 0.0)

    def _gradient(self, x: Array, value: float) -> Array:
        if not self._basis.size:
            return np.zeros(0)
        if self._calls.functions.has_gradient:
            return self._basis @ self._given_gradient(x)
        # A forward difference is too large by half the step times the curvature, which is near 1.
        return (self._values_along(x, self._basis) - value) / self._step - self._step / 2

    def _values_along(self, x: Array, directions: Array) -> Array:
        return np.array([self._value(x + self._step * direction) for direction in directions])

    def _line_search(
        self, x: Array, value: float, step: Array, decrement: float
    ) -> tuple[Array, float]:
        length = 1.0
        for _ in range(_MOST_TRIALS):
            trial = self._trial(x + length * step @ self._basis)
            if trial < value:
                return length * step, trial
            # The minimum of the parabola through both values, with the slope at the start.
            length *= max(decrement * length / (trial - value + 2 * decrement * length), 0.1)
        raise NoCorrection

    def _finish(self, x: Array, value: float, step: Array, inverse: Array) -> tuple[Array, float]:
        self._covariance = symmetrised(self._basis.T @ inverse @ self._basis)
        if (trial := self._trial(x + step @ self._basis)) < value:
            x, value = x + step @ self._basis, trial
        self._check_active_bounds(x, value)
        return x, value * self._unit

    def _check_active_bounds(self, x: Array, value: float) -> None:
        """Give up unless f rises on leaving each active bound."""
        for index in map(int, np.flatnonzero(self._active)):
            if self._calls.functions.has_gradient:
                rises = self._sides[index] * self._given_gradient(x)[index] < 0
            else:
                rises = self._rises_inward(x, value, index)
            if not rises:
                raise NoCorrection

    def _rises_inward(self, x: Array, value: float, index: int) -> bool:
        """By a step so short that the rise is small, since a long one could pass over a dip."""
        room = self._box.upper[index] - self._box.lower[index]
        length = self._step**2 * min(room, abs(x[index]) or 1.0)
        for _ in range(_MOST_TRIALS):
            moved = x.copy()
            moved[index] -= self._sides[index] * length
            rise = self._value(moved) - value
            if rise < self._step:
                return rise > self._step**2 / _ABOVE_NOISE**2
            length *= self._step / rise / 10
        return False

    def _measured_inverse(self, x: Array, value: float, gradient: Array) -> Array:
        """The inverse of a Hessian by differences, which must be positive definite."""
        basis, step = self._basis, self._step
        if not basis.size:
            return np.eye(0)
        if self._calls.functions.has_gradient:
            rows = [self._gradient(x + step * direction, value) for direction in basis]
            hessian = symmetrised((np.array(rows) - gradient) / step)
        else:
            ahead = self._values_along(x, basis)
            hessian = np.diag(ahead - 2 * value + self._values_along(x, -basis))
            pairs = itertools.combinations(range(len(basis)), 2)
            for i, j in pairs if len(basis) <= _WHOLE_HESSIAN else ():
                both = self._value(x + step * (basis[i] + basis[j]))
                hessian[i, j] = hessian[j, i] = both - ahead[i] - ahead[j] + value
            hessian /= step**2
        if cholesky(hessian) is None:
            raise NotAMinimum
        if eigen(hessian)[0][0] < _FLATTEST:
            raise NoCorrection
        return np.linalg.inv(hessian)


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian (Nocedal and Wright, 6.17)."""
    curvature = step @ change
    if not curvature > 0:
        raise NoCorrection
    left = np.eye(step.size) - np.outer(step, change) / curvature
    return left @ inverse @ left.T + np.outer(step, step) / curvature
