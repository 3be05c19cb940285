"""The result under the names, and with the status codes, of scipy's `least_squares`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.loop import Run
from scipy_newton._core.status import Status
from scipy_newton._least_squares.losses import Loss
from scipy_newton._linalg.matrices import Matrix, column_lengths, scaled

_LEAST_SQUARES_CODES = {Status.BUDGET: 0, Status.CALLBACK: -2}
# A singular value of the scaled Jacobian below this may be the error of differences.
_LOST = 1e-11


def least_squares_result(
    run: Run, result: OptimizeResult, loss: Loss | None, method: str
) -> OptimizeResult:
    """With a loss, `jac` is such that JᵀJ is the Gauss-Newton Hessian of the cost."""
    residuals, jacobian, cost = result.residuals, result.residual_jac, result.fun
    if not np.isfinite(residuals).all():
        row = int(np.argmin(np.isfinite(residuals)))
        raise ValueError(
            f"Residuals are not finite in the initial point: `fun` gives {residuals[row]} in row "
            f"{row}. Check the data for NaN, and `x0`."
        )
    gradient, robust = result.jac, {}
    if loss is not None:
        with np.errstate(all="ignore"):
            values, slopes, curvatures = loss.expansion(residuals)
            cost, gradient = float(values.sum()) / 2, jacobian.T @ (slopes * residuals)
            curvatures = slopes + 2 * curvatures * residuals**2
            robust["loss_derivatives"] = np.array([slopes * residuals, curvatures])
            weights = np.sqrt(np.maximum(curvatures, EPSILON))
            jacobian = scaled(jacobian, rows=weights)
    differenced = run.problem.derivatives.differenced_gradients
    return OptimizeResult(
        x=result.x,
        cost=cost,
        fun=residuals,
        jac=jacobian,
        grad=gradient,
        optimality=result.optimality,
        active_mask=result.active_mask,
        nfev=run.problem.budget.trials,
        njev=None if method == "lm" and differenced else result.njev,
        status=_success_code(result)
        if result.success
        else _LEAST_SQUARES_CODES.get(result.status, -1),
        message=result.message,
        success=result.success,
        ncalls=result.nfev,
        nit=result.nit,
        singular=result.singular,
        flat=result.flat,
        **robust,
        **({"names": result.names} if "names" in result else {}),
    )


def _success_code(result: OptimizeResult) -> int:
    """The nearest of scipy's reasons: 1 the gradient, 2 the decrease, 3 the step."""
    reason = result.message.removeprefix("Converged: ")
    if reason.startswith(("ftol", "the predicted")):
        return 2
    return 3 if reason.startswith("xrtol") else 1


def pivoted_factors(jacobian: Array, residuals: Array) -> dict[str, Any]:
    """`fjac` holds Rᵀ, where J[:, ipvt] = QR."""
    orthogonal, upper, order = linalg.qr(jacobian, mode="economic", pivoting=True)
    padded = np.zeros(jacobian.shape)
    padded[: len(upper)] = upper
    return {"fjac": padded.T, "ipvt": order, "qtf": residuals @ orthogonal}


def normal_inverse(jacobian: Matrix) -> Array | None:
    """(JᵀJ)⁻¹, or None if J has not full rank in any units."""
    lengths = column_lengths(jacobian)
    if len(jacobian) < lengths.size or not (np.isfinite(lengths) & (lengths > 0)).all():
        return None
    _, values, vectors = np.linalg.svd(jacobian / lengths, full_matrices=False)
    if values[-1] <= _LOST * values[0]:
        return None
    root: Array = vectors / values[:, None] / lengths
    return root.T @ root
