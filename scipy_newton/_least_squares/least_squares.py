"""`least_squares`, with the signature and the result of scipy's."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request, solve
from scipy_newton._least_squares import arguments as read
from scipy_newton._least_squares.methods import marquardt_plan
from scipy_newton._least_squares.results import least_squares_result
from scipy_newton._least_squares.sum_of_squares import SumOfSquares

_RECIPE = Recipe(
    "least_squares", marquardt_plan, termination=TerminationOptions(relative_ftol=True)
)


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: Any = "auto",
    xtol: Any = "auto",
    gtol: Any = "auto",
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    vectorized: bool = False,
) -> OptimizeResult:
    """Minimise ½Σρ(rᵢ²) within bounds, as `scipy.optimize.least_squares` does.

    Parameters
    ----------
    fun, x0, bounds, loss, f_scale, jac_sparsity, max_nfev, verbose, args, kwargs, callback
        As in scipy. ``max_nfev`` has no default limit but that of 10,000 iterations.
    jac : {"2-point", "3-point", "cs", "jax"} or callable
        ``"2-point"`` starts with forward differences, and ends with central ones.
    method, tr_solver, tr_options
        Checked as scipy checks them. The algorithm is always `levenberg_marquardt`.
    ftol, xtol, gtol : float or None
        Reasons to stop before the noise is reached, which is the default.
    x_scale, diff_step
        First guesses at the variables' scales and difference steps, which are then adapted.
    workers, vectorized
        As for `newton`.

    Returns
    -------
    OptimizeResult
        With scipy's fields and status codes; -1 is any failure but a spent budget. ``ncalls``
        counts every call of ``fun``, and ``singular`` tells of parameters that the residuals
        do not determine.

    Examples
    --------
    >>> import scipy_newton
    >>> fit = scipy_newton.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    >>> fit.success, fit.x.round(9).tolist()
    (True, [1.0, 1.0])
    """
    start = read.start(x0)
    box = read.bounds(bounds, start)
    robust = read.loss(loss, f_scale)
    tolerances = read.tolerances(method, ftol=ftol, xtol=xtol, gtol=gtol)
    read.check_choices(method, tr_solver, tr_options, verbose, max_nfev)
    limited = {"bounds": box.bounded, "jac_sparsity": jac_sparsity is not None, "loss": robust}
    read.check_method_takes(method, tr_solver, limited)
    function, derivatives = read.jacobian(jac)
    if function is not None:
        function = read.CheckedJacobian(
            partial(function, **kwargs or {}), method, tr_solver, x_scale
        )
    objective = SumOfSquares(
        partial(fun, **kwargs) if kwargs else fun, function, jac_sparsity=jac_sparsity
    )
    objective._form = dataclasses.replace(
        objective._form,
        name="fun",
        weighting=robust,
        units=read.scales(x_scale, start.size),
        fewest=start.size if method == "lm" else 0,
    )
    options = {
        **tolerances,
        "derivatives": derivatives,
        "finite_diff_rel_step": diff_step,
        "maxfun": max_nfev,
        "disp": verbose == 2,
        "workers": workers,
        "vectorized": vectorized,
    }
    limits, observer = np.column_stack([box.lower, box.upper]), _observer(callback)
    request = Request(
        objective, start, tuple(args), None, None, None, limits, (), observer, options
    )
    result = least_squares_result(*solve(_RECIPE, request), robust, method)
    if verbose == 1:
        print(result.message)
    return result


def _observer(callback: Any) -> Any:
    """The callback, seeing `fun` and `cost` as scipy's `least_squares` names them."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # None, or a builtin
        wants_result = False

    def observe(intermediate_result: OptimizeResult) -> None:
        state = intermediate_result
        shown = {"x": state.x, "fun": state.residuals, "cost": state.fun, "grad": state.grad}
        callback(intermediate_result=OptimizeResult(shown, nit=state.nit, nfev=state.nfev))

    return observe if wants_result else callback
