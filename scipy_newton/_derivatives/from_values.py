"""Gradients and Hessians from a function's values alone."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature
from scipy_newton._core.noise_estimate import NoiseEstimate
from scipy_newton._derivatives.batches import pair_batches
from scipy_newton._derivatives.mixed_differences import (
    DENSE_SHARE,
    FEWEST_VARIABLES,
    MixedDifferences,
    rises_from,
)
from scipy_newton._derivatives.noise import update_noise
from scipy_newton._derivatives.row_stencil import RowStencil
from scipy_newton._derivatives.stencil import (
    LONGEST,
    NOISY_RESPONSE,
    TARGET_RESPONSE,
    Sampler,
    Stencil,
)
from scipy_newton._derivatives.step_basis import (
    Resolution,
    axis_basis,
    axis_lengths,
    dual,
    eigen_basis,
    fitted,
)
from scipy_newton._levels import CLEAR
from scipy_newton._linalg.dense import all_of, any_of
from scipy_newton._linalg.generic import generic_weights

# About the cube root of the machine precision: right for a smooth function of ordinary scale.
FIRST_RELATIVE_STEP = 1e-5
# A step of this fraction of x gives about `TARGET_RESPONSE` where Hᵢᵢxᵢ² is a tenth of f.
_FIRST_HESSIAN_STEP = 3e-5
# The second difference along a forward step is between these multiples of the noise.
_FORWARD_RESPONSE = (10.0, 1e4)


class ValueDifferences:
    """Differences of f in a basis that follows its curvature and noise from point to point."""

    def __init__(
        self, evaluate: Batch, noise: NoiseEstimate, first_steps: Array | None, scheme: str
    ) -> None:
        self._evaluate, self._noise = evaluate, noise
        self._first_steps = first_steps
        self._central, self._adaptive = scheme == "central", scheme != "forward"
        self._response = TARGET_RESPONSE
        self._extent: Array | None = None  # how far the last basis moved each variable
        self.dense = False  # steps follow the axes until H proves dense, or they blur it
        self._coupled: Mask | None = None  # the pairs of variables that have ever responded
        self._kept: tuple[float, Array, Array, tuple[Array, Mask, Array]] | None = None
        self.last_cost = math.inf  # of a Hessian, in gradients

    def gradient(self, base: DifferencingPoint, expected_decrease: float) -> Array:
        """A cheap gradient, which leans on the point's Hessian to cancel the curvature."""
        if base.hessian is None:
            stencil = self.stencil(base)
            return stencil.first[:, 0] / stencil.steps.diagonal()
        noise = self._noise_at(base)
        ratio = self._response
        if not self._central:
            # Far from the answer there is accuracy to spare, so allow for misjudged noise.
            low, high = _FORWARD_RESPONSE
            ratio = min(max(math.sqrt(max(expected_decrease, 0.0) / noise), low), high, ratio)
        steps, one_sided, inverse = self._gradient_basis(base, ratio, ratio * noise)
        if self._central:
            both = np.concatenate([steps, np.where(one_sided[:, None], 2, -1) * steps])
            rises, other = self._evaluate(base.x + both).reshape(2, -1) - base.value
            first = np.where(one_sided, 2 * rises - other / 2, (rises - other) / 2)
        else:
            rises = self._evaluate(base.x + steps) - base.value
            first = rises - np.einsum("ij,ij->i", steps @ base.hessian, steps) / 2
        return np.asarray(inverse @ first)

    def curvature(self, base: DifferencingPoint) -> Curvature:
        """A fresh Hessian, and the gradient from the same stencil."""
        # In few variables conjugate steps cost no more calls, and add a digit to the Hessian.
        self.dense |= base.x.size < FEWEST_VARIABLES
        stencil = self.stencil(base, along_axes=not self.dense)
        if not stencil.finite.all():
            return Curvature(np.full((base.x.size,) * 2, np.nan), gradient=base.x * np.nan)
        errors = stencil.second_error[:, 0]
        resolution = Resolution(stencil.steps, self._responses(base, stencil), errors)
        curvature, variances = resolution.curvature(), resolution.variances
        curvature.gradient, curvature.decrement_error = _slopes(stencil, resolution.dual, variances)
        curvature.origin = None if any_of(stencil.too_long) else base.x
        # A step within the stencil must leave an error in the decrement that is below the noise.
        narrowing = np.maximum(errors * np.sqrt(variances / stencil.noise[:, 0]), 1.0)
        curvature.dual, self.dense = resolution.dual * narrowing, self.dense or curvature.improvable
        return curvature

    def stencil(self, base: DifferencingPoint, along_axes: bool = False) -> Stencil:
        """Calibrated differences along every step of the basis."""
        centre = np.array([base.value])
        if base.hessian is None:
            base, steps = self._first_basis(base, centre)
        else:
            steps = self._basis(base, self._response, along_axes)
        sampler = Sampler(self._evaluate, base, centre)
        stencil = sampler.first_look(steps, np.array([self._noise_at(base)]))
        if not stencil.suits:
            if not self._noise.measured_at(base.x) and _suspect(stencil):
                span = generic_weights(len(steps)) @ stencil.steps * (2 / math.sqrt(len(steps)))
                update_noise(self._noise, self._evaluate, base, span)
            stencil = sampler.calibrated(steps, np.array([self._noise_at(base)]))
        self._learn(stencil)
        return stencil

    @staticmethod
    def slopes(stencil: Stencil, hessian: Array) -> tuple[Array, float]:
        """A stencil's gradient, and the Newton decrement that its error alone would make."""
        responses = stencil.steps @ hessian @ stencil.steps.T
        errors = np.where(stencil.finite, stencil.second_error[:, 0], 1.0)
        resolution = Resolution(stencil.steps, responses, errors)
        return _slopes(stencil, resolution.dual, np.minimum(resolution.variances, 1 / errors))

    def _gradient_basis(
        self, base: DifferencingPoint, ratio: float, response: float
    ) -> tuple[Array, Mask, Array]:
        """Steps, which of them are one-sided, and their inverse.

        They are kept until the next Hessian, for as long as they suit the noise, the size of x
        and the box.
        """
        if (kept := self._kept) is not None:
            aimed, sizes, reach, basis = kept
            suits = aimed / CLEAR < response < CLEAR * aimed and all_of(base.size <= sizes)
            if suits and not (base.box.bounded and any_of(reach > base.clearance)):
                return basis
        steps, one_sided = fitted(base, self._basis(base, ratio, False))
        basis = steps, one_sided, dual(steps)
        self._kept = response, 2 * base.size, 2 * np.abs(steps).max(axis=0), basis
        return basis

    def _noise_at(self, base: DifferencingPoint) -> float:
        return self._noise.level(base.value) + base.rounding

    def _first_basis(
        self, base: DifferencingPoint, centre: Array
    ) -> tuple[DifferencingPoint, Array]:
        """Steps along the axes, and the point with the rough derivatives that they show."""
        given = self._first_steps
        steps = axis_basis(base.x, _FIRST_HESSIAN_STEP * base.size if given is None else given)
        look = Sampler(self._evaluate, base, centre).first_look(steps, np.zeros(1))
        lengths = look.steps.diagonal()
        slopes = np.where(look.finite, look.first[:, 0] / lengths, 0.0)
        curvatures = np.where(look.finite, look.second[:, 0] / lengths / lengths, 0.0)
        return dataclasses.replace(base, gradient=slopes, hessian=np.diag(curvatures)), steps

    def _basis(self, base: DifferencingPoint, ratio: float, along_axes: bool) -> Array:
        longest = LONGEST * base.reach
        if self._extent is not None:
            longest = np.minimum(longest, np.maximum(30 * self._extent, 1e-3 * base.size))
            # Only calibration, which sees that f has not moved, takes a step beyond x's own size.
            longest = np.minimum(longest, np.maximum(self._extent, LONGEST * base.size))
        # The rounding of x disturbs a sample in proportion to the step's own length.
        blur = 0.1 * ratio * base.blur
        response = ratio * self._noise_at(base) + blur * blur
        if base.value == 0 == base.rounding and self._extent is not None:
            return axis_basis(base.x, self._extent)  # no precision to take a length from
        if along_axes:
            return axis_basis(base.x, axis_lengths(base, response, longest))
        return eigen_basis(base, response, longest, unmixed=True)

    def _learn(self, stencil: Stencil) -> None:
        """Start the next basis from what this one needed."""
        self._extent, self._kept = np.abs(stencil.steps).max(axis=0), None
        ideal = np.abs(stencil.second) / stencil.noise * stencil.ideal_factor() ** 2
        ideal = np.where(stencil.curved, ideal, 4 * self._response)[stencil.finite]
        if ideal.size:
            typical = float(np.sort(ideal, axis=None)[ideal.size // 4])
            self._response = min(max(typical, CLEAR), TARGET_RESPONSE)

    def _responses(self, base: DifferencingPoint, stencil: Stencil) -> Array:
        """The matrix of sᵀHt over all pairs of steps s and t."""
        responses, size = np.diag(stencil.second[:, 0]), base.x.size
        self.last_cost = 3.0

        def mixed(rows: NDArray[Any], columns: NDArray[Any]) -> Array:
            entries = self._mixed(base, stencil, rows, columns)
            responses[rows, columns] = responses[columns, rows] = entries[:, 0]
            self.last_cost += rows.size / size
            return entries

        if not self.dense:
            rises = rises_from(self._evaluate, base.x, base.value)
            search = MixedDifferences(rises, RowStencil.of(stencil), mixed)
            self.dense = self._coupled is None and search.first_is_dense()
        if not self.dense:
            search.find(self._coupled)
            self._coupled = search.coupled | (self._coupled is not None and self._coupled)
            share = self._coupled.sum() / (size * (size - 1) / 2)
            self.dense = share > DENSE_SHARE or not search.explained.all()
        for pairs in pair_batches(size, 2 * size) if self.dense else ():
            mixed(*pairs)
        return responses

    def _mixed(
        self, base: DifferencingPoint, stencil: Stencil, rows: NDArray[Any], columns: NDArray[Any]
    ) -> Array:
        """sᵀHt for these pairs of steps, as a column."""
        (once, _, back), sided = stencil.rises[:, :, 0], stencil.one_sided
        mirror = self._central or (self._adaptive and self._response < NOISY_RESPONSE)
        # A step along a flat valley is so long that the curvature across it changes on the way.
        faint = np.abs(stencil.second[:, 0]) < NOISY_RESPONSE * stencil.noise[:, 0]
        central = mirror | (self._adaptive & faint)
        pairs = stencil.steps[rows] + stencil.steps[columns]
        both = (central[rows] | central[columns]) & ~(sided[rows] | sided[columns])
        rises = self._evaluate(base.x + np.concatenate([pairs, -pairs[both]])) - base.value
        mixed, mirrored = rises[: len(pairs)] - once[rows] - once[columns], rises[len(pairs) :]
        mixed[both] = (mixed[both] + mirrored - back[rows[both]] - back[columns[both]]) / 2
        return np.where(np.isfinite(mixed), mixed, 0.0)[:, None]


def _suspect(stencil: Stencil) -> bool:
    """Whether noise above the estimate could be what the stencil shows."""
    return any_of(stencil.too_long) or not any_of(stencil.rises)


def _slopes(stencil: Stencil, inverse: Array, variances: Array) -> tuple[Array, float]:
    first, error = stencil.first[:, 0], stencil.first_error[:, 0]
    # Along a flat step, a slope within the noise would only make x drift.
    flat = (np.abs(stencil.second) < stencil.second_error)[:, 0] & (np.abs(first) < 2 * error)
    # The error at a kink is no excuse for stopping.
    excused = 0.0 if any_of(stencil.too_long) else float((error * variances) @ error) / 2
    return inverse @ np.where(flat, 0.0, first), excused
