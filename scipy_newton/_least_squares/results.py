"""The result under the names, and with the status codes, of scipy's `least_squares`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import scipy
from scipy import linalg, sparse
from scipy.optimize import OptimizeResult

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.printed_result import Result
from scipy_newton._core.status import Status
from scipy_newton._least_squares.losses import Loss
from scipy_newton._linalg.matrices import scaled

# Results follow the installed scipy, whose callers may depend on the forms of its version.
SCIPY_VERSION = tuple(map(int, scipy.__version__.split(".")[:2]))
_FAILURE_CODES = {Status.BUDGET: 0, Status.CALLBACK: -2}
# These fields mean the same in both kinds of result.
_SHARED = ("x", "optimality", "active_mask", "message", "success", "nit", "singular", "flat")
# So do these, which not every result has.
_OPTIONAL = ("smooth", "kinked", "names", "jac_error", "replayed")


def least_squares_result(
    result: OptimizeResult,
    loss: Loss | None,
    trials: int,
    njev: int | None,
    finding: Finding | None,
) -> OptimizeResult:
    """With a loss, `jac` is such that JᵀJ is the Gauss-Newton Hessian of the cost."""
    residuals, jacobian = result.residuals, result.residual_jac
    cost, gradient, robust = result.fun, result.jac, {}
    if loss is not None and residuals.size:
        with np.errstate(all="ignore"):
            first, second = loss.derivatives(residuals)
            cost, gradient = float(loss.expansion(residuals)[0].sum()) / 2, jacobian.T @ first
            robust["loss_derivatives"] = np.array([first, second])
            weighted = scaled(jacobian, rows=np.sqrt(np.maximum(second, EPSILON)))
            jacobian = type(jacobian)(weighted) if sparse.issparse(jacobian) else weighted
    return Result(
        {name: result[name] for name in (*_SHARED, *_OPTIONAL) if name in result},
        cost=np.float64(cost),
        fun=residuals,
        jac=jacobian,
        grad=gradient,
        nfev=trials,
        njev=njev,
        status=_success_code(finding)
        if finding and result.success
        else _FAILURE_CODES.get(result.status, -1),
        ncalls=result.nfev,
        **robust,
    )


@contextmanager
def converting_interrupts(convert: Callable[[OptimizeResult], OptimizeResult]) -> Iterator[None]:
    """Gives the result that an exception carries the form of the function that was called."""
    try:
        yield
    except BaseException as error:
        if isinstance(carried := vars(error).get("result"), Result) and "residual_jac" in carried:
            with suppress(Exception):  # a `loss` of the user's may be what raised
                vars(error)["result"] = convert(carried)
        raise


def _success_code(finding: Finding) -> int:
    """The nearest of scipy's reasons: 1 the gradient, 2 the decrease, 3 the step."""
    if finding.cause is Cause.TOLERANCE:
        return {"ftol": 2, "xrtol": 3}.get(finding.figures["name"], 1)
    return 2 if "decrement" in finding.figures else 1


def pivoted_factors(jacobian: Array, residuals: Array) -> dict[str, Any]:
    """`fjac` holds Rᵀ, where J[:, ipvt] = QR. Before scipy 1.15, `ipvt` counts from 1."""
    orthogonal, upper, order = linalg.qr(
        jacobian, mode="economic", pivoting=True, check_finite=False
    )
    padded = np.zeros(jacobian.shape)
    padded[: len(upper)] = upper
    return {
        "fjac": padded.T,
        "ipvt": order + (SCIPY_VERSION < (1, 15)),
        "qtf": residuals @ orthogonal,
    }
