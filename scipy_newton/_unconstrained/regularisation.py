"""Adaptive cubic regularisation, after Cartis, Gould and Toint."""

from __future__ import annotations

from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._unconstrained.trust_region import GOOD, POOR, TrustRegion

_RELAXATION, _STIFFENING = 5.0, 4.0
_FIRST_RADII = 10.0  # so that the first penalty shifts the Hessian by a tenth of its diagonal


class CubicRegularisation(TrustRegion):
    """The loop of a trust region, whose `radius` is 1/σ for the penalty σ‖s‖³/3."""

    def _first_radius(self, point: Iterate, model: QuadraticModel) -> float:
        return _FIRST_RADII * super()._first_radius(point, model)

    def _resized(self, size: float, ratio: float) -> float:
        if ratio > GOOD:
            # Past this the penalty is lost in rounding, and would take long to come back.
            return min(self.radius * _RELAXATION, max(1e16 * size, self.radius))
        return self.radius / 2 if ratio < POOR else self.radius

    def _shrunk(
        self, model: QuadraticModel, step_length: float, slope: float, actual: float
    ) -> float:
        # A penalty that adds less than this to the model would hardly change the step.
        felt = step_length / max(-slope, model.noise) * step_length * step_length * _STIFFENING
        return min(self.radius / _STIFFENING, felt)
