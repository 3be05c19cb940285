"""Hessians from differences of a gradient."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.step_basis import (
    axis_basis,
    badly_aimed,
    dual,
    eigen_basis,
    fitted,
    headroom,
    inverse_diagonal,
    least_factor,
    resolve,
)
from scipy_newton._linalg.dense import symmetrised

# A little above the square root of the machine precision, as gradients carry some noise.
_FIRST_RELATIVE_STEP = 1e-7
# The response sᵀHs aimed for, in units of f's noise. A gradient resolves what f cannot.
_RESPONSE = 100.0
# Responses within these factors of the aim are kept: a step 100 times short to 1000 times long.
_ACCEPTED = (1e-4, 1e6)
_LONGEST = 1e-4  # as a fraction of a variable's reach
_ROUNDS = 6
# Two estimates of one entry that differ by this fraction call for longer steps.
_NOISY = 1e-3
_LENGTHENING = 30.0
# The Hessian stands for points within this fraction of f's extent, up to this many steps away.
_VALID, _VALID_STEPS = 1e-5, 30.0


class GradientDifferences:
    """Differences of the gradient in a frame that follows the curvature and the noise."""

    def __init__(
        self, gradients: Batch, noise: NoiseEstimate, first_steps: Array | None, central: bool
    ) -> None:
        self._gradients, self._noise = gradients, noise
        self._first_steps, self._central = first_steps, central
        self._extent: Array | None = None  # how far the last frame moved each variable
        self._stretch = 1.0  # grows when the gradient proves noisier than f suggests
        self._gradient_sparsity = GradientSparsity()  # while they serve, steps go along the axes
        self._gradient_sparsity.abandoned = central

    def curvature(self, base: DifferencingPoint) -> Curvature:
        """A fresh Hessian."""
        steps, responses, errors = self._quietest(base)
        if not np.isfinite(responses).all():
            return Curvature(responses)
        resolved, lost = resolve(responses, errors)
        inverse = dual(steps)
        matrix = inverse @ resolved @ inverse.T
        variances = inverse_diagonal(resolved, errors)
        self._extent = np.abs(steps).max(axis=0)
        improvable = badly_aimed(np.abs(responses.diagonal()), errors, variances)
        self._gradient_sparsity.abandoned |= improvable
        return Curvature(
            symmetrised(matrix),
            unresolved=lost @ steps,
            improvable=improvable,
            origin=base.x,
            dual=inverse
            / min(max(_VALID * _extent(base) / math.sqrt(self._aim(base)), 1), _VALID_STEPS),
        )

    def _quietest(self, base: DifferencingPoint) -> tuple[Array, Array, Array]:
        """Steps, responses and errors, with the steps lengthened while that cuts the errors."""
        best = self._measure(base, self._basis(base))
        for _ in range(_ROUNDS):
            error = _relative_error(*best[1:])
            if not error > _NOISY:
                break
            self._stretch *= _LENGTHENING
            longer = self._measure(base, best[0] * self._growth(base, best[0], _LENGTHENING))
            if not _relative_error(*longer[1:]) < error / 2:
                self._stretch /= _LENGTHENING
                break
            best = longer
        return best

    def _growth(self, base: DifferencingPoint, steps: Array, factor: Array | float) -> Array:
        longest = min(_LONGEST * self._stretch, 0.1) * base.reach
        allowed = np.maximum(headroom(steps, longest), 1.0)
        return np.maximum(np.minimum(factor, allowed), least_factor(steps, base.x))[:, None]

    def _aim(self, base: DifferencingPoint) -> float:
        """The response at which the gradient's noise and the truncation error balance."""
        extent, blur = _extent(base), base.blur
        # Rounding in x puts an error of `blur` on the gradient, over a scale of `extent`.
        blurred = blur * min(max(extent, 1e8 * blur), 1e14 * blur)
        noise = self._noise.level(base.value) + base.rounding
        return (_RESPONSE * noise + blurred) * self._stretch**2

    def _basis(self, base: DifferencingPoint) -> Array:
        if base.hessian is None:
            given = self._first_steps
            return axis_basis(base.x, _FIRST_RELATIVE_STEP * base.size if given is None else given)
        longest = _FIRST_RELATIVE_STEP * self._stretch * base.size
        if self._extent is not None:
            cap = min(_LONGEST * self._stretch, 0.1) * base.reach
            longest = np.maximum(100 * longest, np.minimum(30 * self._extent, cap))
        if base.value == 0 == base.rounding:  # no precision to take a length from
            return axis_basis(base.x, longest if self._extent is None else self._extent)
        guide = base.hessian
        if self._gradient_sparsity.serves(base.x.size):
            guide = np.diag(guide.diagonal())
        return eigen_basis(base, guide, self._aim(base), longest)

    def _changes(self, base: DifferencingPoint, steps: Array) -> tuple[Array, Array, Array]:
        """The steps taken, the gradient's change over each, and any error in its own response."""
        lengths = steps.diagonal()
        if self._gradient_sparsity.serves(base.x.size):
            found = self._gradient_sparsity.measure(
                self._gradients, base.x, base.gradient[None], lengths
            )
            if found is not None:
                return steps, (found[0][0] * lengths).T, np.abs(found[1][0] * lengths)
            if base.hessian is not None and self._extent is not None:
                steps = fitted(base, self._basis(base))[0]
        return steps, self._gradients(base.x + steps) - base.gradient, np.zeros(len(steps))

    def _measure(self, base: DifferencingPoint, steps: Array) -> tuple[Array, Array, Array]:
        """The steps once calibrated, the matrix of sᵀHt over them, and its diagonal's error."""
        centre = base.gradient
        for remaining in reversed(range(_ROUNDS)):
            steps, one_sided = fitted(base, steps)
            steps, changes, disagreement = self._changes(base, steps)
            own = np.abs(np.einsum("ij,ij->i", changes, steps))
            if base.hessian is None:
                rough = np.where(np.isfinite(own), own, 0.0) / steps.diagonal() / steps.diagonal()
                base = dataclasses.replace(base, hessian=np.diag(rough))
            factor = self._rescaling(base, steps, own)
            if not remaining or (factor == 1).all():
                break
            steps = steps * factor
        # With one variable there is no asymmetry to show the error, so a second sample does.
        if self._central or len(steps) == 1:
            multiple = np.where(one_sided[:, None], 2.0, -1.0)
            other = (self._gradients(base.x + multiple * steps) - centre) / multiple
            other = np.where(np.isfinite(other), other, changes)
            disagreement = np.abs(np.einsum("ij,ij->i", changes - other, steps)) / 2
            changes = np.where(one_sided[:, None], 2 * changes - other, (changes + other) / 2)
        responses = changes @ steps.T
        rounding = EPSILON * (np.abs(steps) @ np.abs(centre)) + 1e-3 * EPSILON * self._aim(base)
        errors = rounding + disagreement
        return steps, symmetrised(responses), errors + _asymmetry(responses, errors)

    def _rescaling(self, base: DifferencingPoint, steps: Array, own: Array) -> Array:
        """The factor on each step that brings its response near the aim; 1 if it is near."""
        ratio = own / self._aim(base)
        if base.value == 0 == base.rounding:
            ratio = np.ones(len(steps))
        factor = self._growth(base, steps, np.clip(1 / np.sqrt(ratio), 1e-4, 1e4))[:, 0]
        off = (ratio < _ACCEPTED[0]) & (factor > 10) | (ratio > _ACCEPTED[1]) & (factor < 0.1)
        return np.where(np.isfinite(own), np.where(off, factor, 1.0), -0.03)[:, None]


def _extent(base: DifferencingPoint) -> float:
    """The distance over which f changes greatly, in the metric of its curvature."""
    return math.sqrt(max(abs(base.value), base.progress))


def _asymmetry(responses: Array, errors: Array) -> Array:
    """The error that the two estimates of each mixed response show, shared out by step."""
    scale = np.sqrt(np.abs(responses).diagonal() + errors)
    relative = np.abs(responses - responses.T) / scale[:, None] / scale
    shared: Array = np.minimum(np.hypot.reduce(relative, axis=1), 1.0) * scale * scale
    return shared


def _relative_error(responses: Array, errors: Array) -> float:
    """The median error, as a fraction of the response. `np.median` is slow on so few numbers."""
    ranked, half = np.sort(errors / (np.abs(responses.diagonal()) + errors)), errors.size // 2
    return float(ranked[half] + ranked[-1 - half]) / 2 if np.isfinite(ranked[-1]) else math.nan
