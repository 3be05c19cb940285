"""A refit in a few calls, for a start that is predicted well and a covariance that is known.

`newton` spends most of a short run on finding scales, noise and curvature. Along a profile these
are known from the point before, and a refit needs to be right only to a small fraction of the
threshold. So the corrector keeps a basis in which the Hessian of f / `unit` is near the identity,
where Newton's step is minus the gradient. It gives up as soon as that picture fails.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._inference.profile_problem import FitProblem
from scipy_newton._levels import CERTAIN, MARGINAL, MINOR, MINUTE, PRECISE, SHRINKAGE
from scipy_newton._linalg.dense import eigen, symmetrised

# A refit ends with the first step whose predicted decrease in f / unit is below this.
_DECREMENT = 2e-4
# The most steps in one refit.
_MOST_STEPS = 15
# From values alone, the check measures the whole Hessian up to this order, and then its diagonal.
_WHOLE_HESSIAN = 6


class NoCorrection(Exception):
    """The local model does not hold here, and the refit needs `newton`."""


class NotAMinimum(Exception):
    """The corrector has been following saddle points, so its earlier refits are in doubt too."""


class Corrector:
    """Minimises over the `free` variables, which have this `covariance` at `anchor`.

    `unit` is the rise in f that makes a deviance of 2, and `noise` is that in f. The constructor
    raises `LinAlgError` if the covariance is not positive definite.
    """

    def __init__(
        self,
        problem: FitProblem,
        anchor: Array,
        free: Mask,
        active: Mask,
        covariance: Array,
        unit: float,
        noise: float,
    ) -> None:
        """The `active` variables stay on their bounds, for as long as f rises on leaving them."""
        factor = np.linalg.cholesky(covariance[np.ix_(free, free)]).T
        self._problem, self._anchor, self._active, self._unit = problem, anchor, active, unit
        self._basis: Array = factor @ np.eye(anchor.size)[free]
        # The difference step, in standard errors, leaves a second difference three digits.
        spacing = float(np.max(np.spacing(np.abs(anchor[free])) / factor.diagonal(), initial=0.0))
        self._step = max(MINUTE, CERTAIN * math.sqrt(noise / unit), PRECISE * spacing)

    def minimise(self, start: Array, is_end: Callable[[float], bool]) -> Array:
        """The minimum near `start`. Its Hessian is checked if `is_end` holds for f there."""
        x = np.where(self._active, self._anchor, start)
        if (self._basis.size and self._step > MINOR) or math.isnan(self._value(x)):
            raise NoCorrection
        gradient = self._gradient(x)
        for _ in range(_MOST_STEPS):
            decrement = float(gradient @ gradient) / 2
            if decrement < _DECREMENT and is_end((self._value(x) - decrement) * self._unit):
                gradient = self._change_basis(_whitening(self._hessian(x, gradient)), gradient)
            if gradient @ gradient / 2 < _DECREMENT:
                return self._checked_on_bounds(min(x, x - gradient @ self._basis, key=self._value))
            step = self._line_search(x, -gradient)
            x, before = x + step @ self._basis, gradient
            gradient = self._gradient(x)
            gradient = self._change_basis(_bfgs_factor(step, gradient - before), gradient)
        raise NoCorrection

    def _change_basis(self, matrix: Array, gradient: Array) -> Array:
        """Multiply the basis by this matrix, and give the gradient in the new one."""
        self._basis = matrix @ self._basis
        return matrix @ gradient

    def _value(self, x: Array) -> float:
        """NaN outside the domain. It is remembered, so a second look takes no call."""
        value = self._problem.value(x) / self._unit
        return value if math.isfinite(value) else math.nan

    def _rises(self, x: Array, directions: Array) -> Array:
        value = self._value(x)
        return np.array([self._value(x + self._step * row) - value for row in directions])

    def _gradient(self, x: Array) -> Array:
        if self._problem.calls.functions.has_gradient and self._basis.size:
            return self._basis @ self._problem.gradient(x) / self._unit
        # A forward difference is too large by half the step times the curvature, which is near 1.
        return self._rises(x, self._basis) / self._step - self._step / 2

    def _hessian(self, x: Array, gradient: Array) -> Array:
        basis, step = self._basis, self._step
        if self._problem.calls.functions.has_gradient and basis.size:
            rows = np.array([self._gradient(x + step * row) for row in basis])
            return symmetrised((rows - gradient) / step)
        ahead = self._rises(x, basis)
        hessian = np.diag(ahead + self._rises(x, -basis))
        pairs = itertools.combinations(range(len(basis)), 2)
        for i, j in pairs if len(basis) <= _WHOLE_HESSIAN else ():
            both = self._value(x + step * (basis[i] + basis[j])) - self._value(x)
            hessian[i, j] = hessian[j, i] = both - ahead[i] - ahead[j]
        return hessian / step**2

    def _line_search(self, x: Array, step: Array) -> Array:
        for shorter in (step, SHRINKAGE * step, SHRINKAGE**2 * step):
            if self._value(x + shorter @ self._basis) < self._value(x):
                return shorter
        raise NoCorrection

    def _checked_on_bounds(self, x: Array) -> Array:
        """x, if f rises on leaving each active bound. A long step could pass over a dip."""
        box = self._problem.box
        sizes = np.minimum(box.upper - box.lower, np.where(x == 0, 1.0, np.abs(x)))
        inward = np.diag(np.where(x == box.lower, self._step, -self._step) * sizes)[self._active]
        if self._problem.calls.functions.has_gradient and inward.size:
            holds = inward @ self._problem.gradient(x) > 0
        else:
            rises = self._rises(x, inward)
            holds = (rises > (self._step / CERTAIN) ** 2) & (rises < self._step)
        if not holds.all():
            raise NoCorrection
        return x


def _whitening(hessian: Array) -> Array:
    """W for which W·hessian·Wᵀ is the identity."""
    curvatures, vectors = eigen(hessian)
    if (curvatures <= 0).any():
        raise NotAMinimum
    if not (curvatures > MARGINAL).all():  # where 1 was expected, it is near the differences' error
        raise NoCorrection
    return (vectors / np.sqrt(curvatures)).T


def _bfgs_factor(step: Array, change: Array) -> Array:
    """W for which WᵀW is the BFGS update of an inverse Hessian that was the identity."""
    curvature = float(step @ change)
    if not curvature > 0:
        raise NoCorrection
    excess = change - step * math.sqrt(curvature / (step @ step))
    return np.eye(step.size) - np.outer(excess, step) / curvature
