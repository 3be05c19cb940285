"""Hessians from differences of a gradient."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import EPSILON, Array, Batch
from scipy_newton._derivatives.frame import (
    axis_frame,
    badly_aimed,
    dual,
    eigen_frame,
    fitted,
    headroom,
    inverse_diagonal,
    least_factor,
    resolve,
)
from scipy_newton._derivatives.noise import Noise
from scipy_newton._derivatives.shortcuts import Shortcuts
from scipy_newton._derivatives.site import Curvature, Site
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
        self, gradients: Batch, noise: Noise, first_steps: Array | None, central: bool
    ) -> None:
        self._gradients, self._noise = gradients, noise
        self._first_steps, self._central = first_steps, central
        self._extent: Array | None = None  # how far the last frame moved each variable
        self._stretch = 1.0  # grows when the gradient proves noisier than f suggests
        self._shortcuts = Shortcuts()  # while they serve, steps go along the axes
        self._shortcuts.abandoned = central

    def curvature(self, site: Site) -> Curvature:
        """A fresh Hessian."""
        steps, responses, errors = self._quietest(site)
        if not np.isfinite(responses).all():
            return Curvature(responses)
        resolved, lost = resolve(responses, errors)
        inverse = dual(steps)
        matrix = inverse @ resolved @ inverse.T
        variances = inverse_diagonal(resolved, errors)
        self._extent = np.abs(steps).max(axis=0)
        improvable = badly_aimed(np.abs(responses.diagonal()), errors, variances)
        self._shortcuts.abandoned |= improvable
        return Curvature(
            symmetrised(matrix),
            unresolved=lost @ steps,
            improvable=improvable,
            origin=site.x,
            dual=inverse
            / min(max(_VALID * _extent(site) / math.sqrt(self._aim(site)), 1), _VALID_STEPS),
        )

    def _quietest(self, site: Site) -> tuple[Array, Array, Array]:
        """Steps, responses and errors, with the steps lengthened while that cuts the errors."""
        best = self._measure(site, self._frame(site))
        for _ in range(_ROUNDS):
            error = _relative_error(*best[1:])
            if not error > _NOISY:
                break
            self._stretch *= _LENGTHENING
            longer = self._measure(site, best[0] * self._growth(site, best[0], _LENGTHENING))
            if not _relative_error(*longer[1:]) < error / 2:
                self._stretch /= _LENGTHENING
                break
            best = longer
        return best

    def _growth(self, site: Site, steps: Array, factor: Array | float) -> Array:
        longest = min(_LONGEST * self._stretch, 0.1) * site.reach
        allowed = np.maximum(headroom(steps, longest), 1.0)
        return np.maximum(np.minimum(factor, allowed), least_factor(steps, site.x))[:, None]

    def _aim(self, site: Site) -> float:
        """The response at which the gradient's noise and the truncation error balance."""
        extent, blur = _extent(site), site.blur
        # Rounding in x puts an error of `blur` on the gradient, over a scale of `extent`.
        blurred = blur * min(max(extent, 1e8 * blur), 1e14 * blur)
        noise = self._noise.level(site.value) + site.rounding
        return (_RESPONSE * noise + blurred) * self._stretch**2

    def _frame(self, site: Site) -> Array:
        if site.hessian is None:
            given = self._first_steps
            return axis_frame(site.x, _FIRST_RELATIVE_STEP * site.size if given is None else given)
        longest = _FIRST_RELATIVE_STEP * self._stretch * site.size
        if self._extent is not None:
            cap = min(_LONGEST * self._stretch, 0.1) * site.reach
            longest = np.maximum(100 * longest, np.minimum(30 * self._extent, cap))
        if site.value == 0 == site.rounding:  # no precision to take a length from
            return axis_frame(site.x, longest if self._extent is None else self._extent)
        guide = site.hessian
        if self._shortcuts.serves(site.x.size):
            guide = np.diag(guide.diagonal())
        return eigen_frame(site, guide, self._aim(site), longest)

    def _changes(self, site: Site, steps: Array) -> tuple[Array, Array, Array]:
        """The steps taken, the gradient's change over each, and any error in its own response."""
        assert site.gradient is not None
        lengths = steps.diagonal()
        if self._shortcuts.serves(site.x.size):
            found = self._shortcuts.measure(self._gradients, site.x, site.gradient[None], lengths)
            if found is not None:
                return steps, (found[0][0] * lengths).T, np.abs(found[1][0] * lengths)
            if site.hessian is not None and self._extent is not None:
                steps = fitted(site, self._frame(site))[0]
        return steps, self._gradients(site.x + steps) - site.gradient, np.zeros(len(steps))

    def _measure(self, site: Site, steps: Array) -> tuple[Array, Array, Array]:
        """The steps once calibrated, the matrix of sᵀHt over them, and its diagonal's error."""
        assert site.gradient is not None
        centre = site.gradient
        for remaining in reversed(range(_ROUNDS)):
            steps, one_sided = fitted(site, steps)
            steps, changes, disagreement = self._changes(site, steps)
            own = np.abs(np.einsum("ij,ij->i", changes, steps))
            if site.hessian is None:
                rough = np.where(np.isfinite(own), own, 0.0) / steps.diagonal() / steps.diagonal()
                site = dataclasses.replace(site, hessian=np.diag(rough))
            factor = self._rescaling(site, steps, own)
            if not remaining or (factor == 1).all():
                break
            steps = steps * factor
        # With one variable there is no asymmetry to show the error, so a second sample does.
        if self._central or len(steps) == 1:
            multiple = np.where(one_sided[:, None], 2.0, -1.0)
            other = (self._gradients(site.x + multiple * steps) - centre) / multiple
            other = np.where(np.isfinite(other), other, changes)
            disagreement = np.abs(np.einsum("ij,ij->i", changes - other, steps)) / 2
            changes = np.where(one_sided[:, None], 2 * changes - other, (changes + other) / 2)
        responses = changes @ steps.T
        rounding = EPSILON * (np.abs(steps) @ np.abs(centre)) + 1e-3 * EPSILON * self._aim(site)
        errors = rounding + disagreement
        return steps, symmetrised(responses), errors + _asymmetry(responses, errors)

    def _rescaling(self, site: Site, steps: Array, own: Array) -> Array:
        """The factor on each step that brings its response near the aim; 1 if it is near."""
        ratio = own / self._aim(site)
        if site.value == 0 == site.rounding:
            ratio = np.ones(len(steps))
        factor = self._growth(site, steps, np.clip(1 / np.sqrt(ratio), 1e-4, 1e4))[:, 0]
        off = (ratio < _ACCEPTED[0]) & (factor > 10) | (ratio > _ACCEPTED[1]) & (factor < 0.1)
        return np.where(np.isfinite(own), np.where(off, factor, 1.0), -0.03)[:, None]


def _extent(site: Site) -> float:
    """The distance over which f changes greatly, in the metric of its curvature."""
    return math.sqrt(max(abs(site.value), site.progress))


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
