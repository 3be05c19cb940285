"""Keeps steps on a model that has no minimum from throwing variables far away.

Negative curvature takes a step to the edge of the trust region, however far that is. One steep
term can make the region huge, and f then falls whatever becomes of the other variables.
"""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._levels import AMPLE, GROWTH, HARDLY, MINOR, MOST, SIGNIFICANT
from scipy_newton._linalg.dense import any_of, length
from scipy_newton._unconstrained.bounded_step import bounded_step, confined_step
from scipy_newton._unconstrained.box_model import BoxModel

# A scaled eigenvalue below this is more than what standing beside a curved valley brings.
INDEFINITE = -0.01
# Beside a steep term, one below this is enough to call for care.
_SLIGHTLY_INDEFINITE = -1e-4
# Until the model has earned more, a variable moves by at most this fraction of its size.
_FIRST_LIMIT = 0.5
# A step is steep if its scaled length > this · the median scaled size.
_DWARFS = 3.0
# Unless a step is steep, its limit is this many times wider, but short of zero.
_ORDINARY = 1.5


def near_step(model: BoxModel, radius: float) -> Array:
    """`bounded_step`, but a variable that f hardly depends on goes no further than it has to.

    It would otherwise take up whatever is left of the radius, and the others' gains would hide that
    its own model is wrong.
    """
    step, sizes = bounded_step(model, radius), model.scaled_sizes
    if not any_of(beyond := np.abs(step) > sizes):
        return step
    effects = np.abs(model.gradient) * sizes + np.abs(model.hessian.diagonal()) * sizes * sizes
    if not any_of(far := beyond & (effects < HARDLY * model.objective_scale)):
        return step
    # Such a variable stays put if the others can gain nearly as much without it, and otherwise
    # moves by at most ten times its size.
    held, limited = (
        confined_step(model, radius, np.where(far, limit * sizes, np.inf))
        for limit in (0, SIGNIFICANT)
    )
    return held if model.decrease(held) > MOST * model.decrease(limited) else limited


class ModestSteps:
    """`bounded_step` within a second trust region: a box, relative to the variables' sizes."""

    def __init__(self) -> None:
        self._limit, self._held_back = _FIRST_LIMIT, False
        self.guessed = False  # whether the model is convex only because its updates keep it so

    def __call__(self, model: BoxModel, radius: float) -> Array:
        step, self._held_back = near_step(model, radius), False
        if not (self.guessed or is_indefinite(model, _SLIGHTLY_INDEFINITE)):
            return step
        sizes, slopes = model.scaled_sizes, np.abs(model.gradient)
        steep = length(step) > _DWARFS * np.sort(sizes)[sizes.size // 2]
        if not (steep or is_indefinite(model)):
            return step
        limits = self._limit * sizes * (1.0 if steep else _ORDINARY)
        best = float((slopes * np.minimum(slopes, limits))[model.free.mask].max(initial=0.0))
        # f cannot vouch for a variable whose gradient promises a tenth of another's decrease, so
        # that one keeps to its own Newton step.
        idle = (slopes * sizes < MINOR * best) & (steep and best > AMPLE * model.noise)
        if (np.abs(step) <= np.where(idle, MINOR * sizes, limits)).all():
            return step
        step = confined_step(model, radius, np.where(idle, np.minimum(slopes, limits), limits))
        self._held_back = bool((np.abs(step) >= limits).any()) and not idle.any()
        return step

    def judge(self, good: bool) -> None:
        """Take note of whether f bore out the last step."""
        # The limit grows with each good step that it held back.
        factor = GROWTH if good and self._held_back else 1 / GROWTH
        self._limit = max(factor * self._limit, _FIRST_LIMIT)


def is_indefinite(model: QuadraticModel, limit: float = INDEFINITE) -> bool:
    """Whether a scaled eigenvalue is below the limit."""
    return not model.convex and bool(model.free.factor.eigenvalues[0] < limit)
