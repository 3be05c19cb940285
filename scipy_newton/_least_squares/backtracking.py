"""A line search along the model's own step, which keeps to the bounds."""

from __future__ import annotations

from scipy_newton._base import Array
from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._core.stepper import NoStep, StepLimits
from scipy_newton._linalg.dense import length
from scipy_newton._unconstrained.bounded_step import best_step
from scipy_newton._unconstrained.objective import BoundedProblem
from scipy_newton._unconstrained.trust_region import TrustRegion

# A step cut to less than this fraction points nowhere useful, as J is all but singular.
_HOPELESS = 1e-4


class FullStepFirst(TrustRegion):
    """Tries the whole step at every point, and then fractions of it."""

    def __init__(self, problem: BoundedProblem, limits: StepLimits) -> None:
        super().__init__(problem, _fraction_of_step, limits)

    def advance(self, point: Iterate) -> Iterate | NoStep:
        """The longest fraction that lowers f enough."""
        self.radius = 1.02 * self._problem.model(point).newton_length
        return super().advance(point)


def _fraction_of_step(model: QuadraticModel, radius: float) -> Array:
    if radius < _HOPELESS * model.newton_length:
        return best_step(model, radius)
    whole = best_step(model, 1.02 * max(model.newton_length, radius))
    return whole * min(1.0, radius / (length(whole) or 1.0))
