"""Powell's dogleg step."""

from __future__ import annotations

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._linalg.dense import length, to_boundary


def dogleg_step(model: QuadraticModel, radius: float) -> Array:
    """Where the path from 0 through the Cauchy point to the Newton point leaves the region.

    If H is indefinite, the Newton point is that of |H|, and the Cauchy point stands unless the
    dogleg beats it.
    """
    slope = length(model.gradient)
    if slope == 0:
        return model.newton_step
    downhill = -model.gradient / slope
    curvature = float(downhill @ model.hessian @ downhill)
    cauchy = downhill * (min(radius, slope / curvature) if curvature > 0 else radius)
    step = model.newton_step
    if length(step) > radius:
        step = cauchy + to_boundary(cauchy, step - cauchy, radius) * (step - cauchy)
    return step if model.decrease(step) >= model.decrease(cauchy) else cauchy
