"""The Krylov step, for very many equations whose Jacobian is known only by its products."""

import inspect
from typing import Any

import numpy as np
from scipy.sparse.linalg import lgmres

from scipy_newton._large.matrix_free_model import SecantModel
from scipy_newton._least_squares.residual_jacobian import ResidualJacobian
from scipy_newton._levels import HARDLY
from scipy_newton._linalg.conjugate import Descent
from scipy_newton._linalg.dense import length
from scipy_newton._linalg.matrices import Matrix

# The Krylov solve cuts the residual by the fall in ‖F‖ so far, but by at least this factor.
_LOOSEST_FORCING = 0.03
# LGMRES restarts at most this many times in one solve.
_RESTARTS = 30
# LGMRES carries this many vectors from one restart, and one solve, to the next.
_RECYCLED = 10
# The name of its relative tolerance changed in scipy 1.12.
_RELATIVE = "rtol" if "rtol" in inspect.signature(lgmres).parameters else "tol"


class KrylovModel(SecantModel):
    """An inexact Newton step by LGMRES, and the model along it alone."""

    def solve(
        self,
        first_order: ResidualJacobian,
        fall: float,
        preconditioner: Matrix | None,
        recycled: list[Any],
    ) -> None:
        """`recycled` carries the slowest directions from one solve to the next."""
        size = length(first_order.residuals)
        # Differenced products cannot support a cut by much more than four digits.
        step = (
            -size
            * lgmres(
                first_order.jacobian,
                first_order.residuals / size,
                atol=float(np.clip(fall, HARDLY, _LOOSEST_FORCING)),
                maxiter=_RESTARTS,
                M=preconditioner,
                outer_k=_RECYCLED,
                outer_v=recycled,
                store_outer_Av=False,
                **{_RELATIVE: 0.0},
            )[0]
        )
        step = np.nan_to_num(step)
        derivative = min(float(first_order.residuals @ (first_order.jacobian @ step)), 0.0)
        self.gradient = step * (derivative / (float(step @ step) or 1.0))
        self.descent = Descent(step, np.zeros(step.size), converged=True)
