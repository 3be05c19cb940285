"""The least change in f that counts as evidence."""

from __future__ import annotations

from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._levels import HARMLESS, SIGNIFICANT
from scipy_newton._termination.roughness import merit_scatter

# With noise of this fraction of f's scale, neither the decrement nor a curvature excuses anything.
HEAVY = 1e-3
# Under such noise, a change in f of this many times the noise counts.
_LEAST_SIGNIFICANT = 6.0
# A change in f has to be this many times the decrease that the model concedes, beyond the noise.
_CONCEDED = 3.0


def is_noisier_than(fraction: float, problem: Problem, point: Iterate) -> bool:
    """Whether the noise is above this fraction of f's scale, and of its decrease so far."""
    model, progress = point.model, problem.trials.progress(point.value)
    return model.noise > fraction * max(model.objective_scale, progress)


def least_change(problem: Problem, point: Iterate, stalled: bool) -> float:
    """T = 10σ + 3δ, with σ and δ cut down to what f's values bear out."""
    model, seen = point.model, problem.magnitude(point.value)
    noise, measured = model.noise, problem.noise.level(point.value)
    conceded = min(model.resolution, 10 * HARMLESS * seen) if stalled else model.decrement
    if noise > max(SIGNIFICANT * measured, HARMLESS * seen):
        noise = min(noise, SIGNIFICANT * max(measured, merit_scatter(problem, point)))
        conceded = min(conceded, _CONCEDED * noise)
    if is_noisier_than(HEAVY, problem, point):
        return _LEAST_SIGNIFICANT * noise
    if problem.trials.is_negligible(point.value):  # it is enough that f stays above zero
        conceded = max(conceded, point.value)
    return SIGNIFICANT * noise + _CONCEDED * conceded
