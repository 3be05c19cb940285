"""Solve F(x) = 0: least squares in which only a zero counts as an answer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.differencing_point import Curvature
from scipy_newton._core.problem import Iterate
from scipy_newton._core.quadratic_model import QuadraticModel
from scipy_newton._derivatives.noise import generic_weights
from scipy_newton._derivatives.sources import Schemes
from scipy_newton._large.matrix_free_model import LargeModel
from scipy_newton._least_squares.objective import ResidualProblem
from scipy_newton._least_squares.residual_calls import ResidualCalls
from scipy_newton._least_squares.residual_jacobian import Grade, ResidualJacobian
from scipy_newton._linalg.matrices import Matrix, is_operator, terms
from scipy_newton._roots.large_models import KrylovModel, SquareModel

# Broyden's matrix is believed about a zero only after a step as short as this fraction of x.
_LOCAL_STEP = 1e-4
# Past this many equations with no pattern, Krylov steps cost less than a dense Jacobian.
_LARGEST_DENSE = 2000
_WORTH_UPDATING = 0.1  # the least fraction of the cost that the step must have removed
_NEGLIGIBLE = 1000 * EPSILON


def _largest(vector: Array) -> float:
    return float(np.abs(vector).max())


@dataclass(frozen=True)
class RootOptions:
    """The user's reasons to stop early, of which zero turns one off, and their Krylov choices."""

    xtol: float = 0.0
    xatol: float = 0.0
    ftol: float = 0.0
    fatol: float = 0.0
    together: bool = False  # whether `ftol` and `fatol` have to hold at once
    norm: Callable[[Array], float] = _largest
    krylov: bool = False
    preconditioner: Matrix | None = None


class RootProblem(ResidualProblem):
    """Its points are never examined as minima, since a minimum that is not zero is no answer."""

    seeks_zero = True

    def __init__(self, calls: ResidualCalls, schemes: Schemes, options: RootOptions) -> None:
        super().__init__(calls, schemes, second_order=False)
        self._options, self._first_size = options, math.nan
        self.tangents.products_beyond = _LARGEST_DENSE
        if options.krylov:
            self.tangents.forgo_patterns()
        self._negligible: Iterate | None = None
        self._recycled: list[tuple[Array, Array | None]] = []

    def differentiate(self, point: Iterate) -> None:
        """Give the first point its Jacobian, and weight each equation by the size of its terms."""
        super().differentiate(point)
        tangent = self.tangent(point)
        self._first_size = self._options.norm(tangent.raw)
        if is_operator(tangent.jacobian):
            return
        sizes = terms(tangent.jacobian, point.size) + np.abs(tangent.raw)
        self.calls.weighting = partial(_weighted, 1 / np.where(sizes > 0, sizes, sizes.max() or 1))
        point.value = self.first_value = float(self.calls.values(point.x[None])[0])
        self._adopt(
            point, self.tangents.build(point.x, tangent.raw, tangent.columns, tangent.grade)
        )

    def at_zero(self, point: Iterate) -> str | None:
        """In words, why the point is a root, if it is."""
        raw, options = self.tangent(point).raw, self._options
        size = options.norm(raw)
        if not raw.any():
            return "every equation holds exactly"
        limit = (min if options.together else max)(options.fatol, options.ftol * self._first_size)
        if size <= limit > 0:
            return f"the residual ({size:.1e}) is within the tolerance"
        if point is self._negligible:
            return f"the residual ({size:.1e}) is as rounding beside its values nearby"
        reason = self._vanished(point)
        stale = self.tangent(point).grade is Grade.UPDATED and self._last_stride > _LOCAL_STEP
        return self._vanished(point) if reason and stale and self.refresh(point) else reason

    def is_negligible(self, point: Iterate) -> bool:
        """Whether F is nothing beside its own variation: steps only crawl to a multiple root."""
        if point.value > EPSILON * self.first_value:
            return False
        reach = np.minimum(point.size, 1.0) * generic_weights(point.x.size) / 2
        nearby = np.abs(self.calls.residuals(np.array([point.x + reach, point.x - reach])))
        # Beside the lesser of the two, since e⁻ˣ is tiny beside its value on one side.
        if (np.abs(self.tangent(point).raw) <= _NEGLIGIBLE * np.fmin(*nearby)).all():
            self._negligible = point
        return point is self._negligible

    def shortfall(self, point: Iterate) -> str:
        """What is left."""
        raw = self.tangent(point).raw
        row = int(np.argmax(np.abs(self.tangent(point).residuals)))
        cause = (
            "F is NaN or infinite just beyond x"
            if self.failed_trials
            else "x is a local minimum of ‖F‖, or a jump in F, and no way out of it was found"
        )
        return (
            f"No root was found: F[{row}] is still {raw[row]:.3g}, and {cause}. Try another start, "
            "and check that the equations have a solution."
        )

    def _vanished(self, point: Iterate) -> str | None:
        options = self._options
        for name in ("xtol", "xatol"):
            tolerance = getattr(options, name)
            if tolerance and options.norm(self.tangent(point).raw) <= tolerance * self._first_size:
                model = self.model(point)
                limit = tolerance * (options.norm(point.x) if name == "xtol" else 1.0)
                small = options.norm(model.newton_step / model.scale) <= limit
                if small and model.decrement > point.value / 2:
                    return f"{name}={tolerance:g} is met"
        return super().at_zero(point)

    def refresh(self, point: Iterate, suspect: bool = False) -> bool:
        """Forward differences are enough to find a zero by."""
        return self.tangent(point).grade is Grade.UPDATED and super().refresh(point)

    def _worth_updating(
        self, point: Iterate, model: QuadraticModel, value: float, step: Array
    ) -> bool:
        return self.tangents.updates and point.value - value > _WORTH_UPDATING * point.value

    def _nearly_there(self, point: Iterate, model: QuadraticModel, fall: float) -> bool:
        return False

    def _adopt(self, point: Iterate, tangent: ResidualJacobian) -> None:
        point.provisional = True
        if is_operator(tangent.jacobian):  # it may have no transpose
            point.tangent, point.model = tangent, None
            point.gradient = np.full(point.x.size, np.nan)
        else:
            super()._adopt(point, tangent)

    def _large_model(self, point: Iterate, tangent: ResidualJacobian, noise: float) -> LargeModel:
        jacobian = tangent.jacobian
        if sparse.issparse(jacobian):
            square = jacobian.shape[0] == jacobian.shape[1]
            kind = partial(SquareModel, tangent) if square else LargeModel
            return self._normal_equations(point, tangent, noise, kind)
        point.curvature = Curvature(jacobian)
        base = dataclasses.replace(self._plain_base(point), gradient=np.zeros(point.x.size))
        fall = max(math.sqrt(point.value / self.first_value), EPSILON)
        model = KrylovModel(base, noise, np.ones(point.x.size), None, self._solver)
        model.solve(tangent, fall, self._options.preconditioner, self._recycled)
        return model

    def optimality(self, point: Iterate) -> float:
        """The largest residual."""
        return math.nan if point.tangent is None else _largest(point.tangent.raw)


def _weighted(weights: Array, residuals: Array) -> tuple[Array, Array]:
    return weights * residuals, weights
