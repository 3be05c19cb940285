"""`least_squares`, with the signature and the result of scipy's."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeResult

from scipy_newton._core.finding import Finding
from scipy_newton._core.inputs import by_label
from scipy_newton._core.loop import Plan
from scipy_newton._core.problem import Problem
from scipy_newton._core.progress import wants_result
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._driver.recipe import Recipe, Setup
from scipy_newton._driver.solve import Request, solve
from scipy_newton._least_squares import arguments as read
from scipy_newton._least_squares.methods import marquardt_plan
from scipy_newton._least_squares.results import (
    SCIPY_VERSION,
    converting_interrupts,
    least_squares_result,
)
from scipy_newton._least_squares.sum_of_squares import SumOfSquares

_TERMINATION = TerminationOptions(relative_ftol=True, any_limit=True)


class NotFiniteStart(ValueError):
    """scipy's `least_squares` raises at such a start, where its `leastsq` returns."""

    result: OptimizeResult
    function_id: int  # of `fun`, which need not pickle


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
    domain_errors: type[Exception] | tuple[type[Exception], ...] | None = None,
    derivatives: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> OptimizeResult:
    """Minimise ½Σρ(rᵢ²) within bounds, as `scipy.optimize.least_squares` does.

    The method is always Levenberg-Marquardt. By default it runs on until the noise in the
    residuals hides any further gain, and ``success`` is True only at a local minimum.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the vector of m residuals.
    x0 : array_like, shape (n,)
        The starting point. The labels of a pandas Series become the result's ``names``.
    jac : {"2-point", "3-point", "cs", "jax", "torch"} or callable
        ``"2-point"`` starts with forward differences, and ends with central ones. A callable
        returns the m × n Jacobian as an array, a sparse matrix or a `LinearOperator`.
    bounds : (lower, upper) or Bounds
        Each side is a number or n of them. `fun` is never called outside the bounds.
    method : {"trf", "dogbox", "lm"}
        Checked as scipy checks it, so ``"lm"`` refuses bounds, a loss and sparse input.
    ftol, xtol, gtol : float or None
        Reasons to stop early: a small relative decrease in the cost, a small relative step, and
        a small gradient. The default ``"auto"`` uses none of them.
    x_scale : array_like or "jac", optional
        A first guess at each variable's scale. The scales then follow the Jacobian.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        The function ρ. A callable takes the squared residuals, and returns ρ and its first two
        derivatives as the rows of an array.
    f_scale : float
        The size of residual at which a robust loss starts to give way.
    diff_step : array_like, optional
        A first guess at the difference steps, relative to x. They then follow the function.
    tr_solver : {None, "exact", "lsmr"}
        Checked as scipy checks it. The solver is chosen by the Jacobian's size and form.
    tr_options : dict, optional
        Checked as scipy checks it, and otherwise unused.
    jac_sparsity : array_like or sparse matrix, optional
        Non-zero where the Jacobian may be, so that a few differences measure all of it.
    max_nfev : int, optional
        A limit on the calls of `fun` that are not for differencing. The only default limit is
        that of 10,000 iterations.
    verbose : {0, 1, 2}
        1 prints the final message, and 2 a line for each iteration too.
    args : tuple
        Extra positional arguments for `fun` and `jac`.
    kwargs : dict, optional
        Extra keyword arguments for them.
    callback : callable, optional
        Called after each iteration with x, or with a result if its one parameter is named
        ``intermediate_result``. It may raise `StopIteration` to end the fit.
    workers : int, map-like callable, executor or Dask client, optional
        Spreads the points of each Jacobian over processes or machines.
    vectorized : bool
        `fun` takes an array with a point in each column, so that a Jacobian is one call.
    domain_errors : exception class or tuple of them, optional
        Exceptions from `fun` or `jac` that mean "outside the domain". They are treated as NaN.
    derivatives : str
        How to find the Jacobian if `jac` is not a function, as for `newton`.
    checkpoint : path, optional
        A file that stores each evaluation, so that the same call can resume after a crash.

    Returns
    -------
    Result
        An `OptimizeResult` with scipy's fields and status codes; -1 is any failure but a spent
        budget. It also has these:

        - ``ncalls``: every call of `fun`, where ``nfev`` leaves out differencing.
        - ``singular``, ``flat``: whether the residuals leave some parameters undetermined, and
          which.
        - ``smooth``: False if the minimum lies on a kink.
        - ``jac_error``: the estimated error of ``jac``, by which `covariance` judges its rank.

    Raises
    ------
    ValueError
        If an argument is invalid, or the residuals are not finite at `x0`.
    KeyboardInterrupt
        On Ctrl-C. Like any exception that ends a run, it has the best ``result`` so far.

    See Also
    --------
    curve_fit : Fits a model to data.
    standard_errors, summary : The uncertainty of the result.

    References
    ----------
    .. [1] J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory", Lecture
       Notes in Mathematics 630, pp. 105-116, 1978.

    Examples
    --------
    >>> import scipy_newton
    >>> fit = scipy_newton.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    >>> fit.success, fit.x.round(9).tolist()
    (True, [1.0, 1.0])
    """
    start = read.start(x0)
    box = read.bounds(read.sides_by_label(bounds, x0), start)
    robust = read.loss(loss, f_scale)
    tolerances = read.tolerances(method, ftol=ftol, xtol=xtol, gtol=gtol)
    read.check_choices(method, tr_solver, tr_options, verbose, max_nfev)
    limited = {"bounds": box.bounded, "jac_sparsity": jac_sparsity is not None, "loss": robust}
    read.check_method_takes(method, tr_solver, limited)
    function, derivatives = read.jacobian(jac, "auto" if derivatives is None else derivatives)
    if function is not None:
        function = read.CheckedJacobian(
            partial(function, **kwargs or {}), method, tr_solver, x_scale
        )
    objective = SumOfSquares(
        partial(fun, **kwargs) if kwargs else fun, function, jac_sparsity=jac_sparsity
    )
    dense_pattern = jac_sparsity is not None and not sparse.issparse(jac_sparsity)
    objective._form = dataclasses.replace(
        objective._form,
        name="fun",
        loss=robust,
        units=read.scales(by_label(x_scale, x0, "x_scale"), start.size),
        reports_hessian=False,
        open_bounds=True,
        sparse_array=objective._form.sparse_array or (SCIPY_VERSION >= (1, 16) and dense_pattern),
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
        "domain_errors": domain_errors,
        "checkpoint": checkpoint,
    }
    limits = np.column_stack([box.lower, box.upper]) if box.bounded else None
    labelled = x0 if hasattr(x0, "iloc") else start
    observer = None if callback is None else _observer(callback)
    request = Request(
        objective, labelled, tuple(args), None, None, None, limits, (), observer, options
    )
    problems: list[Problem] = []

    def plan(setup: Setup) -> Plan:
        planned = marquardt_plan(setup)
        problems.append(planned[0])
        return planned

    def converted(found: OptimizeResult, finding: Finding | None = None) -> OptimizeResult:
        problem = problems[-1]  # a checkpoint may start a second run
        uncounted = method == "lm" and problem.differenced_gradients
        njev = None if uncounted else found.njev
        return least_squares_result(found, robust, problem.budget.trials, njev, finding)

    with converting_interrupts(converted):
        finding, found = solve(Recipe("least_squares", plan, termination=_TERMINATION), request)
        result = converted(found, finding)
    if not (result.success or np.isfinite(result.fun).all()):
        row = int(np.argmin(np.isfinite(result.fun)))
        error = NotFiniteStart(
            f"Residuals are not finite in the initial point: `fun` gives {result.fun[row]} in row "
            f"{row}. Check the data for NaN or masked values, and `x0`."
        )
        error.result, error.function_id = result, id(fun)
        raise error
    if verbose == 1:
        print(result.message)
    return result


def _observer(callback: Any) -> Any:
    """The callback, seeing `fun` and `cost` as scipy's `least_squares` names them."""

    def observe(intermediate_result: OptimizeResult) -> None:
        state = intermediate_result
        shown = {"x": state.x, "fun": state.residuals, "cost": state.fun, "grad": state.grad}
        callback(intermediate_result=OptimizeResult(shown, nit=state.nit, nfev=state.nfev))

    return observe if wants_result(callback) else callback
