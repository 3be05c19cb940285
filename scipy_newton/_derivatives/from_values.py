"""Gradients and Hessians from a function's values alone."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch
from scipy_newton._derivatives.couplings import Couplings
from scipy_newton._derivatives.frame import (
    axis_frame,
    badly_aimed,
    dual,
    eigen_frame,
    fitted,
    inverse_diagonal,
    resolve,
)
from scipy_newton._derivatives.noise import Noise, generic_weights
from scipy_newton._derivatives.site import Curvature, Site
from scipy_newton._derivatives.stencil import LONGEST, TARGET_RESPONSE, Sampler, Stencil
from scipy_newton._linalg.dense import symmetrised

# About the cube root of the machine precision: right for a smooth function of ordinary scale.
FIRST_RELATIVE_STEP = 1e-5
# The least second difference aimed for, and the range for forward steps, in units of the noise.
_LEAST_RESPONSE = 100.0
_FORWARD_RESPONSE = (10.0, 1e4)
# Where truncation holds the response below this, mixed differences need to be central.
_NOISY_RESPONSE = 1e4


class ValueDifferences:
    """Differences of f in a frame that follows its curvature and noise from point to point."""

    def __init__(
        self, evaluate: Batch, noise: Noise, first_steps: Array | None, scheme: str
    ) -> None:
        self._evaluate, self._noise = evaluate, noise
        self._first_steps = first_steps
        self._central, self._adaptive = scheme == "central", scheme != "forward"
        self._response = TARGET_RESPONSE
        self._extent: Array | None = None  # how far the last frame moved each variable
        self._couplings = Couplings()  # while they serve, a Hessian's steps go along the axes

    def gradient(self, site: Site, expected_decrease: float) -> Array:
        """A cheap gradient, which leans on the site's Hessian to cancel the curvature."""
        assert site.hessian is not None
        noise = self._noise_at(site)
        ratio = self._response
        if not self._central:
            # Far from the answer there is accuracy to spare, so allow for misjudged noise.
            low, high = _FORWARD_RESPONSE
            ratio = min(max(math.sqrt(max(expected_decrease, 0.0) / noise), low), high, ratio)
        steps, one_sided = fitted(site, self._frame(site, ratio))
        if self._central:
            both = np.concatenate([steps, np.where(one_sided[:, None], 2, -1) * steps])
            rises, other = self._evaluate(site.x + both).reshape(2, -1) - site.value
            first = np.where(one_sided, 2 * rises - other / 2, (rises - other) / 2)
        else:
            rises = self._evaluate(site.x + steps) - site.value
            first = rises - np.einsum("ij,ij->i", steps @ site.hessian, steps) / 2
        gradient: Array = dual(steps) @ first
        return gradient

    def curvature(self, site: Site) -> Curvature:
        """A fresh Hessian, and the gradient from the same stencil."""
        stencil = self.stencil(site, along_axes=self._couplings.serves(site.x.size))
        if not stencil.finite.all():
            return Curvature(np.full((site.x.size,) * 2, np.nan), gradient=site.x * np.nan)
        errors, second = stencil.second_error[:, 0], np.abs(stencil.second[:, 0])
        responses, lost = resolve(self._responses(site, stencil), errors)
        inverse, variances = dual(stencil.steps), inverse_diagonal(responses, errors)
        matrix = inverse @ responses @ inverse.T
        gradient, decrement_error = _slopes(stencil, inverse, variances)
        improvable = badly_aimed(second, errors, variances)
        self._couplings.abandoned |= improvable
        return Curvature(
            symmetrised(matrix),
            unresolved=lost @ stencil.steps,
            improvable=improvable,
            gradient=gradient,
            decrement_error=decrement_error,
            origin=None if stencil.too_long.any() else site.x,
            # A step within it must leave an error in the decrement that is below the noise.
            dual=inverse * np.maximum(errors * np.sqrt(variances / stencil.noise[:, 0]), 1.0),
        )

    def stencil(self, site: Site, along_axes: bool = False) -> Stencil:
        """Calibrated differences along every step of the frame."""
        centre = np.array([site.value])
        if site.hessian is None:
            site, steps = self._first_frame(site, centre)
        else:
            guide = np.diag(site.hessian.diagonal()) if along_axes else site.hessian
            steps = self._frame(dataclasses.replace(site, hessian=guide), self._response)
        sampler = Sampler(self._evaluate, site, centre)
        look = sampler.first_look(steps, np.array([self._noise_at(site)]))
        if not self._noise.measured_at(site.x) and _suspect(look):
            span = generic_weights(len(steps)) @ look.steps * (2 / math.sqrt(len(steps)))
            self._noise.measure(self._evaluate, site, span)
        stencil = sampler.calibrated(steps, np.array([self._noise_at(site)]))
        if not self._noise.measured_at(site.x) and _suspect(stencil):
            self._noise.measure(self._evaluate, site, np.abs(stencil.steps).max(axis=0))
        self._learn(stencil)
        return stencil

    @staticmethod
    def slopes(stencil: Stencil, hessian: Array) -> tuple[Array, float]:
        """A stencil's gradient, and the Newton decrement that its error alone would make."""
        responses = stencil.steps @ hessian @ stencil.steps.T
        errors = np.where(stencil.finite, stencil.second_error[:, 0], 1.0)
        variances = np.minimum(inverse_diagonal(responses, errors), 1 / errors)
        return _slopes(stencil, dual(stencil.steps), variances)

    def _noise_at(self, site: Site) -> float:
        return self._noise.level(site.value) + site.rounding

    def _first_frame(self, site: Site, centre: Array) -> tuple[Site, Array]:
        """Steps along the axes, and the site with the rough derivatives that they show."""
        given = self._first_steps
        steps = axis_frame(site.x, FIRST_RELATIVE_STEP * site.size if given is None else given)
        look = Sampler(self._evaluate, site, centre).first_look(steps, np.zeros(1))
        lengths = look.steps.diagonal()
        slopes = np.where(look.finite, look.first[:, 0] / lengths, 0.0)
        bends = np.where(look.finite, look.second[:, 0] / lengths / lengths, 0.0)
        return dataclasses.replace(site, gradient=slopes, hessian=np.diag(bends)), steps

    def _frame(self, site: Site, ratio: float) -> Array:
        assert site.hessian is not None
        longest = LONGEST * site.reach
        if self._extent is not None:
            longest = np.minimum(longest, np.maximum(30 * self._extent, 1e-3 * site.size))
        # The rounding of x disturbs a sample in proportion to the step's own length.
        blur = 0.1 * ratio * site.blur
        response = ratio * self._noise_at(site) + blur * blur
        if site.value == 0 == site.rounding and self._extent is not None:
            return axis_frame(site.x, self._extent)  # no precision to take a length from
        return eigen_frame(site, site.hessian, response, longest, unmixed=True)

    def _learn(self, stencil: Stencil) -> None:
        """Start the next frame from what this one needed."""
        self._extent = np.abs(stencil.steps).max(axis=0)
        ideal = np.abs(stencil.second) / stencil.noise * stencil.ideal_factor() ** 2
        ideal = np.where(stencil.curved, ideal, 4 * self._response)[stencil.finite]
        if ideal.size:
            typical = float(np.sort(ideal, axis=None)[ideal.size // 4])
            self._response = min(max(typical, _LEAST_RESPONSE), TARGET_RESPONSE)

    def _responses(self, site: Site, stencil: Stencil) -> Array:
        """The matrix of sᵀHt, over all pairs of steps s and t."""
        responses = np.diag(stencil.second[:, 0])
        rises, mixed = partial(self._rises, site), partial(self._mixed, site, stencil)
        found = self._couplings.measure(rises, stencil, mixed, 2 * site.x.size)
        for rows, columns, entries in found:
            responses[rows, columns] = responses[columns, rows] = entries[:, 0]
        return responses

    def _mixed(
        self, site: Site, stencil: Stencil, rows: NDArray[Any], columns: NDArray[Any]
    ) -> Array:
        """sᵀHt for these pairs of steps, as a column."""
        (once, _, back), sided = stencil.rises[:, :, 0], stencil.one_sided
        mirror = self._central or (self._adaptive and self._response < _NOISY_RESPONSE)
        # A step along a flat valley is so long that the curvature across it changes on the way.
        faint = np.abs(stencil.second[:, 0]) < _NOISY_RESPONSE * stencil.noise[:, 0]
        central = mirror | (self._adaptive & faint)
        pairs = stencil.steps[rows] + stencil.steps[columns]
        both = (central[rows] | central[columns]) & ~(sided[rows] | sided[columns])
        rises = self._rises(site, np.concatenate([pairs, -pairs[both]]))
        mixed, mirrored = rises[: len(pairs)] - once[rows] - once[columns], rises[len(pairs) :]
        mixed[both] = (mixed[both] + mirrored - back[rows[both]] - back[columns[both]]) / 2
        return np.where(np.isfinite(mixed), mixed, 0.0)[:, None]

    def _rises(self, site: Site, steps: Array) -> Array:
        return self._evaluate(site.x + steps) - site.value


def _suspect(stencil: Stencil) -> bool:
    """Whether noise above the estimate could be what the stencil shows."""
    return bool(stencil.too_long.any() or not stencil.rises.any())


def _slopes(stencil: Stencil, inverse: Array, variances: Array) -> tuple[Array, float]:
    first, error = stencil.first[:, 0], stencil.first_error[:, 0]
    # Along a flat step, a slope within the noise would only make x drift.
    flat = (np.abs(stencil.second) < stencil.second_error)[:, 0] & (np.abs(first) < 2 * error)
    # The error at a kink is no excuse for stopping.
    excused = 0.0 if stencil.too_long.any() else float((error * variances) @ error) / 2
    return inverse @ np.where(flat, 0.0, first), excused
