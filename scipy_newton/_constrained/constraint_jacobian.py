"""The derivatives of the objective and the constraints at one point."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from scipy_newton._base import Array, cached
from scipy_newton._core.iterate import Curvature
from scipy_newton._derivatives.row_stencil import RowStencil
from scipy_newton._linalg.matrices import Matrix, dense


@dataclass(eq=False)
class ConstraintJacobian:
    """The stack's values and Jacobian at one point. Row 0 is the objective."""

    values: Array
    jacobian: Matrix
    errors: Matrix  # of the Jacobian's entries
    x: Array = field(default_factory=lambda: np.zeros(0))  # only a dense problem records it
    rough: bool = False  # whether differences could give a more accurate Jacobian
    predicted: bool = False  # whether the differenced rows come from the last point's Hessians
    stencil: RowStencil | None = None  # central differences here, of the rows that need them
    hessians: Curvature | None = None  # of the rows that have none of their own

    @cached
    def gradient(self) -> Array:
        """That of the objective."""
        jacobian = self.jacobian
        return np.asarray(
            jacobian[0] if isinstance(jacobian, np.ndarray) else dense(jacobian[:1])[0]
        )

    @cached
    def slopes(self) -> Matrix:
        """The Jacobian of the constraints."""
        return self.jacobian[1:]

    @property
    def stale(self) -> bool:
        """Whether any derivative is less accurate than it could be."""
        return self.rough or (self.hessians is not None and self.hessians.age > 0)
