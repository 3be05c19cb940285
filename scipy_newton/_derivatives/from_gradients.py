"""Hessians from differences of a gradient."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from scipy_newton._base import EPSILON, TINY, Array, Batch, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._derivatives.gradient_sparsity import GradientSparsity
from scipy_newton._derivatives.step_basis import (
    REUSE_SIZE,
    UNCHANGED,
    Resolution,
    axis_basis,
    axis_lengths,
    eigen_basis,
    fitted,
    headroom,
    inherited_errors,
    least_factor,
)
from scipy_newton._levels import (
    CERTAIN,
    CLEAR,
    FLOOR,
    GRADIENT_STEP,
    MINOR,
    MINUTE,
    ROUNDS,
    SECOND_STEP,
    SLIGHT,
)
from scipy_newton._linalg.dense import length, symmetrised
from scipy_newton._linalg.generic import generic_weights

# Responses within these factors of the aim are kept: a step 100 times short to 1000 times long.
_ACCEPTED = (1e-4, 1e6)
# From this many variables, one step is tried for noise before all of them are taken.
_MANY = 12
# Above this relative error, a difference is too noisy to show whether a longer step is better.
_ALL_NOISE = 0.3


class GradientDifferences:
    """Differences of the gradient in a basis that follows the curvature and the noise."""

    def __init__(
        self, gradients: Batch, noise: NoiseEstimate, first_steps: Array | None, central: bool
    ) -> None:
        self._gradients, self._noise = gradients, noise
        self._first_steps, self._central = first_steps, central
        self._extent: Array | None = None  # how far the last basis moved each variable
        self._stretch = 1.0  # grows when the gradient proves noisier than f suggests
        self.sparsity = GradientSparsity()  # while it serves, steps go along the axes
        self.sparsity.abandoned = central
        self.last_cost = math.inf  # of a Hessian, in gradients
        self._last: Curvature | None = None
        self._own_error = math.inf  # the relative error of the last Hessian measured in full
        self._error = math.inf  # the same, with its drift since then

    def curvature(self, base: DifferencingPoint) -> Curvature:
        """A fresh Hessian."""
        steps, responses, errors = self._updated(base) or self._quietest(base)
        if not np.isfinite(responses).all():
            return Curvature(responses)
        resolution = Resolution(steps, responses, errors)
        self._last = curvature = resolution.curvature()
        self._extent = np.abs(steps).max(axis=0)
        self.sparsity.abandoned |= curvature.improvable
        # The Hessian holds for a tiny share of the distance over which f changes greatly, and for
        # between 1 and 30 difference steps.
        valid = min(max(SLIGHT * _extent(base) / math.sqrt(self._aim(base)), 1), CERTAIN)
        curvature.origin, curvature.dual = base.x, resolution.dual / valid
        return curvature

    def conjugate_steps(self, base: DifferencingPoint) -> tuple[Array, Mask]:
        """Steps of equal curvature for products with the Hessian, and which are one-sided."""
        assert base.hessian is not None
        if self._last is None:
            self._stretch_above_noise(base)
        steps = self._basis(base, conjugate=True)
        # A small variable's step is cut short, which would spread the eigenvalues for nothing.
        responses = np.abs(np.einsum("ij,ij->i", steps @ base.hessian, steps))
        steps = steps * self._growth(base, steps, np.sqrt(self._aim(base) / (responses + TINY)))
        return fitted(base, steps)

    def _updated(self, base: DifferencingPoint) -> tuple[Array, Array, Array] | None:
        """The last Hessian, if it holds here, with only its small curvatures measured again."""
        last = self._last
        if last is None or self.last_cost < REUSE_SIZE or not last.may_hold_at(base.x):
            return None
        base, error = dataclasses.replace(base, hessian=last.matrix), self._error
        if np.any(last.origin != base.x):
            error += self._drift(base, last.matrix)
        # A noisy Hessian is as good as new while its drift is within a few times its own error.
        if not error <= UNCHANGED + FLOOR * self._own_error:
            return None
        steps = fitted(base, self._basis(base, conjugate=True))[0]
        errors, soft = inherited_errors(steps, last.matrix, error)
        if soft.any() and (2 * soft.sum() > soft.size or self.sparsity.serves(soft.size)):
            return None
        rows, self._error = steps[:0], error
        if soft.any():
            steps[soft], _, errors[soft] = self._measure(base, steps[soft])
            # Such steps are long, so it takes a second point to cancel their truncation error.
            once, twice = (self._gradients(base.x + k * steps[soft]) for k in (1, 2))
            rows = 2 * (once - base.gradient) - (twice - base.gradient) / 2
        responses = steps @ last.matrix @ steps.T
        responses[soft] = rows @ steps.T
        responses[np.ix_(~soft, soft)] = responses[np.ix_(soft, ~soft)].T
        return (steps, symmetrised(responses), errors) if np.isfinite(rows).all() else None

    def _drift(self, base: DifferencingPoint, hessian: Array) -> float:
        """The Hessian's largest error in a row, when scaled, by a difference along every axis."""
        diagonal = dataclasses.replace(base, hessian=np.diag(hessian.diagonal()))
        lengths = fitted(base, self._basis(diagonal))[0].diagonal()
        step = base.box.turned_inward(base.x, generic_weights(lengths.size) * lengths)
        step = (base.x + step) - base.x
        change = self._gradients((base.x + step)[None])[0] - base.gradient
        misses = np.abs(change - hessian @ step) * np.abs(lengths)
        responses = np.abs(hessian.diagonal()) * lengths * lengths + TINY
        return float((misses / np.sqrt(responses) / np.sqrt(responses.max())).max())

    def _stretch_above_noise(self, base: DifferencingPoint) -> None:
        """Lengthen the steps until one is clear of the gradient's noise, before taking them all."""
        error, first = self._gradient_error(base), self._stretch
        for _ in range(ROUNDS):
            # Steps are long enough once they give the Hessian to three digits.
            if not error > MINUTE / 3:
                break
            self._stretch *= CERTAIN
            longer = self._gradient_error(base)
            if not (longer < error / 2 or error > _ALL_NOISE) or longer == error:
                self._stretch /= CERTAIN
                break
            error = longer
        # Along a curved line of minima the gradient is never linear, however long the step.
        if error > _ALL_NOISE:
            self._stretch = first

    def _gradient_error(self, base: DifferencingPoint) -> float:
        """The gradient's second difference along one step, as a fraction of its first."""
        steps = fitted(base, self._basis(base))[0]
        points = base.x + np.outer([1, 2], steps[len(steps) // 2])
        once, twice = (self._gradients(points) - base.gradient) @ steps.T
        return length(twice - 2 * once) / size if (size := length(twice)) else 1.0

    def _quietest(self, base: DifferencingPoint) -> tuple[Array, Array, Array]:
        """Steps, responses and errors, with the steps lengthened if the gradient proves noisy."""
        many = base.x.size >= _MANY
        if many and not self._own_error <= MINUTE:
            self._stretch_above_noise(base)
        best, stretch = self._measure(base, self._basis(base)), self._stretch
        if _relative_error(*best[1:]) > MINUTE:
            self._stretch_above_noise(base)
        if self._stretch != stretch:
            best = self._measure(
                base, best[0] * self._growth(base, best[0], self._stretch / stretch)
            )
        self._error = self._own_error = _relative_error(*best[1:])
        self.last_cost = self.sparsity.cost if self.sparsity.serves(base.x.size) else base.x.size
        return best

    def _growth(self, base: DifferencingPoint, steps: Array, factor: Array | float) -> Array:
        longest = min(SECOND_STEP * self._stretch, 0.1) * base.reach
        allowed = np.maximum(headroom(steps, longest), 1.0)
        return np.maximum(np.minimum(factor, allowed), least_factor(steps, base.x))[:, None]

    def _aim(self, base: DifferencingPoint) -> float:
        """The response at which the gradient's noise and the truncation error balance."""
        extent, blur = _extent(base), base.blur
        # Rounding in x puts an error of `blur` on the gradient, over a scale of `extent`.
        blurred = blur * min(max(extent, 1e8 * blur), 1e14 * blur)
        # The stretch stands in for noise that f has not shown yet, so the two do not multiply.
        least = CLEAR * (EPSILON * abs(base.value) + TINY + base.rounding) + blurred
        return least * self._stretch**2 + CLEAR * self._noise.level(base.value)

    def _basis(self, base: DifferencingPoint, conjugate: bool = False) -> Array:
        if base.hessian is None:
            given = self._first_steps
            return axis_basis(
                base.x,
                min(self._stretch, MINOR / GRADIENT_STEP)
                * (GRADIENT_STEP * base.size if given is None else given),
            )
        longest = GRADIENT_STEP * self._stretch * base.size
        if self._extent is not None:
            cap = min(SECOND_STEP * self._stretch, 0.1) * base.reach
            longest = np.minimum(np.maximum(100 * longest, 30 * self._extent), cap)
        if base.value == 0 == base.rounding:  # no precision to take a length from
            return axis_basis(base.x, longest if self._extent is None else self._extent)
        if conjugate or not self.sparsity.serves(base.x.size):
            return eigen_basis(base, self._aim(base), longest)
        return axis_basis(base.x, axis_lengths(base, self._aim(base), longest))

    def _changes(self, base: DifferencingPoint, steps: Array) -> tuple[Array, Array, Array]:
        """The steps taken, the gradient's change over each, and any error in its own response."""
        lengths = steps.diagonal()
        if self.sparsity.serves(base.x.size):
            found = self.sparsity.measure(self._gradients, base.x, base.gradient[None], lengths)
            if found is not None:
                return steps, (found[0][0] * lengths).T, np.abs(found[1][0] * lengths)
            if base.hessian is not None and self._extent is not None:
                steps = fitted(base, self._basis(base))[0]
        return steps, self._gradients(base.x + steps) - base.gradient, np.zeros(len(steps))

    def _measure(self, base: DifferencingPoint, steps: Array) -> tuple[Array, Array, Array]:
        """The steps once calibrated, the matrix of sᵀHt over them, and its diagonal's error."""
        centre = base.gradient
        for remaining in reversed(range(ROUNDS)):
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
        assert base.hessian is not None
        responses = changes @ steps.T
        rounding = EPSILON * (np.abs(steps) @ np.abs(centre)) + 1e-3 * EPSILON * self._aim(base)
        errors = rounding + disagreement
        # Of the two estimates of an entry, the one from the shorter step has less truncation error.
        squares = (steps * steps) @ np.abs(base.hessian.diagonal()) + TINY
        shares = squares / (squares[:, None] + squares)
        asymmetry = np.abs(responses - responses.T) * 2 * np.minimum(shares, shares.T)
        errors = errors + _shared_out(asymmetry, np.abs(responses.diagonal()) + errors)
        return steps, 2 * symmetrised(shares * responses), errors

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


def _shared_out(asymmetry: Array, diagonal: Array) -> Array:
    """The error that the two estimates of each mixed response show, shared out by step."""
    scale = np.sqrt(diagonal)
    relative = asymmetry / scale[:, None] / scale
    return np.asarray(np.minimum(np.hypot.reduce(relative, axis=1), 1.0) * scale * scale)


def _relative_error(responses: Array, errors: Array) -> float:
    """The median error, as a fraction of the response."""
    return float(np.sort(errors / (np.abs(responses.diagonal()) + errors))[errors.size // 2])
