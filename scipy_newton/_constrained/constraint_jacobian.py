"""The derivatives of the objective and the constraints at one point."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._derivatives.row_stencil import RowStencil
from scipy_newton._linalg.matrices import Matrix, dense

# A step below this fraction of the one before is a sign of quick convergence.
_QUICK = 0.4


@dataclass(frozen=True)
class RowHessians:
    """The Hessians of the rows that have none of their own, and when to measure them next."""

    matrices: Array
    weights: Array | None = None  # of the rows, if only their weighted sum is kept
    bfgs: bool = False  # whether that sum is a BFGS matrix, which follows the weights by itself
    origin: Array | None = None  # the x at which they were last measured
    age: int = 0  # steps since then
    wait: int = 0  # steps before the next measurement
    due: bool = False  # whether they have to be checked or measured before they are used
    sampled: Array | None = None  # as rows, the only directions that were measured
    stride: float = 0.0  # the length of the last step, in natural units

    def expires(self, stride: float) -> bool:
        """Whether they are due after a step of this length. Quick convergence puts that off."""
        return self.wait <= 0 and stride > _QUICK * self.stride

    def total(self, weights: Array) -> Array:
        """Their weighted sum."""
        count, size = self.matrices.shape[:2]
        if self.weights is not None:
            weights = np.ones(1)
        total: Array = (weights @ self.matrices.reshape(count, -1)).reshape(size, size)
        return total


@dataclass(eq=False)
class ConstraintJacobian:
    """The stack's values and Jacobian at one point. Row 0 is the objective."""

    values: Array
    jacobian: Matrix
    errors: Matrix  # of the Jacobian's entries
    x: Array = field(default_factory=lambda: np.zeros(0))  # only a dense problem records it
    rough: bool = False  # whether differences could give a more accurate Jacobian
    predicted: bool = False  # whether the differenced rows come from the last point's Hessians
    stencil: tuple[Array, RowStencil] | None = None  # central differences here, after their rows
    hessians: RowHessians | None = None  # a cache, filled in when they are first needed

    @cached
    def gradient(self) -> Array:
        """That of the objective."""
        jacobian = self.jacobian
        gradient: Array = (
            jacobian[0] if isinstance(jacobian, np.ndarray) else dense(jacobian[:1])[0]
        )
        return gradient

    @cached
    def slopes(self) -> Matrix:
        """The Jacobian of the constraints."""
        return self.jacobian[1:]
