"""Thousands of small fits of one model at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._base import Array
from scipy_newton._batch import inputs as read
from scipy_newton._batch.block import Solver
from scipy_newton._batch.calls import Function
from scipy_newton._batch.curves import Curves
from scipy_newton._batch.objectives import Objectives
from scipy_newton._batch.result import BatchResult
from scipy_newton._batch.schedule import solve_batch
from scipy_newton._core.inputs import read_names
from scipy_newton._core.options import read_domain_errors
from scipy_newton._inference.objective_kinds import Kind, _check_arguments
from scipy_newton._least_squares import arguments as fit_arguments
from scipy_newton._least_squares.curve_data import _whitening
from scipy_newton._least_squares.curve_fit import _inside, _parameter_count
from scipy_newton._least_squares.curve_result import positional_names
from scipy_newton._linalg.box import Box

__all__ = ["Shared", "curve_fit", "minimize"]


@dataclass
class Shared:
    """Marks an array in the `args` of `batch.minimize` as the same for every row.

    Parameters
    ----------
    value : object
        What the objective receives, unchanged.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_newton import batch
    >>> def misfit(p, y, weights):
    ...     return np.sum(weights * (y - p[0]) ** 2, axis=-1)
    >>> args = np.array([[1, 5], [2, 10]]), batch.Shared(np.array([3, 1]))
    >>> batch.minimize(misfit, [0], args).x.round(6).tolist()
    [[2.0], [4.0]]
    """

    value: Any


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    *,
    jac: Callable[..., Any] | None = None,
    nan_policy: str | None = None,
    xdata_rows: bool = False,
    maxiter: int = 100,
    thorough: bool = False,
    domain_errors: Any = OverflowError,
    vectorized: bool = True,
    block_size: int | None = None,
    workers: Any = None,
    disp: bool = False,
) -> BatchResult:
    """Fit ``f(xdata, *parameters)`` to each row of `ydata`, by Levenberg-Marquardt.

    Parameters
    ----------
    f : callable
        The model, as for `scipy.optimize.curve_fit`. To cover k rows in one call, each parameter
        arrives as a column of shape (k, 1). If that does not give what single calls give, `f` is
        called row by row, with a warning.
    xdata : array_like or object
        The independent variable. A list, tuple or array becomes an array of floats, and anything
        else is passed to `f` as it is.
    ydata : array_like, shape (..., m)
        The last axis is one fit, and the others are the batch. It may be memory-mapped. A datum
        that is masked in `ydata`, `xdata` or `sigma` is left out.
    p0 : array_like, shape (n,) or (..., n), optional
        The starting values. By default each is 1, or lies inside its bounds. Where starts or bounds
        are given for each row, a start outside its bounds is moved onto them.
    sigma : float or array_like, shape (m,) or (..., m), optional
        The standard deviation of each datum. A covariance matrix is not taken.
    absolute_sigma : bool
        If False, each row's covariance is scaled to match the scatter of its residuals.
    bounds : (lower, upper) or Bounds
        Each side is a number, or has shape (n,) or (..., n). `f` is never called outside them.
    jac : callable, optional
        ``jac(xdata, *parameters)`` returns the model's Jacobian: (m, n), or (k, m, n) for columns.
    nan_policy : {None, "raise", "omit"}
        With None, a row that holds NaN gets the status ``NOT_FINITE``. ``"omit"`` leaves out
        just those points.
    xdata_rows : bool
        Whether each row has its own `xdata`. Its shape is then that of `ydata`, after a first axis
        if there are several independent variables.
    maxiter : int
        The most trial steps for one row.
    thorough : bool
        Whether the rows that fail go on, one at a time, to the full solver.
    domain_errors : exception class or tuple of them
        Exceptions that count as NaN, and so make a step back. The default is what `math.exp` raises
        where numpy returns infinity.
    vectorized : bool
        False calls the functions row by row, with no check and no warning.
    block_size : int, optional
        How many rows are in memory, and go to a worker, at once. It does not change the answers.
    workers : int, map-like callable, executor or Dask client, optional
        Where to solve the blocks. A number starts that many processes, and -1 one for each core.
    disp : bool
        Whether to show a progress bar. It needs tqdm, which the extra ``progress`` installs.

    Returns
    -------
    BatchResult
        The parameters, errors and status of each row.

    Raises
    ------
    ValueError
        If an argument is invalid. A row that cannot be fitted gets a status instead.
    KeyboardInterrupt
        On Ctrl-C, with the finished rows in its attribute ``result``.

    See Also
    --------
    scipy_newton.curve_fit : One fit.

    Examples
    --------
    >>> from scipy_newton import batch
    >>> fits = batch.curve_fit(lambda x, a, b: a * x**b, [1, 2, 3], [[2, 16, 54], [3, 12, 27]])
    >>> fits.x.round(9).tolist()
    [[2.0, 3.0], [3.0, 2.0]]
    """
    read.check_functions(f=f, jac=jac)
    y = read.read_real("ydata", ydata)
    if not (y.ndim and y.shape[-1]):
        raise ValueError(f"`ydata` must have data along its last axis, but has shape {y.shape}.")
    start = None if p0 is None else read.read_start("p0", p0)
    shape = (*y.shape[:-1], _parameter_count(f) if start is None else start.shape[-1])
    lower, upper = read.read_sides(bounds, shape, pairs=False)
    start = _inside(Box(lower, upper)) if start is None else start
    if start.size == lower.size == upper.size == shape[-1]:
        fit_arguments.bounds((lower.ravel(), upper.ravel()), start.ravel())  # must hold the start
    errors = read.read_rows("sigma", 1.0 if sigma is None else sigma, y.shape)
    if sigma is not None and np.ndim(sigma) < 2 and nan_policy != "omit":
        _whitening(np.ma.filled(errors, 1).ravel())  # which refuses zero and NaN
    own, xdata, missing = read.read_xdata(xdata, y.shape, xdata_rows, nan_policy)
    hint = (
        f" `ydata` has shape {y.shape}, and `xdata` has shape {getattr(xdata, 'shape', None)}. If "
        "each row has its own `xdata`, pass xdata_rows=True."
    ) * (not xdata_rows)
    excused = read_domain_errors(domain_errors)
    functions = [Function("f", partial(_call_model, f, xdata), y.shape[-1:], excused, hint)]
    if jac is not None:
        matrix = y.shape[-1], shape[-1]
        functions.append(Function("jac", partial(_call_model, jac, xdata), matrix, excused))
    curves = partial(
        Curves, absolute_sigma=absolute_sigma, nan_policy=nan_policy, missing_x=missing
    )
    solver = Solver(curves, functions, read.read_count("maxiter", maxiter), thorough)
    arrays = [read.read_rows("p0", start, shape), lower, upper, y, errors, *own]
    names = positional_names(f)[0][1 : shape[-1] + 1]
    return solve_batch(
        solver, arrays, shape[:-1], names, True, vectorized, block_size, workers, disp
    )


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    bounds: Any = None,
    *,
    jac: Callable[..., Any] | None = None,
    kind: Kind | None = None,
    nobs: float | None = None,
    batch_ndim: int | None = None,
    maxiter: int = 200,
    thorough: bool = False,
    domain_errors: Any = OverflowError,
    vectorized: bool = True,
    block_size: int | None = None,
    workers: Any = None,
    disp: bool = False,
) -> BatchResult:
    """Minimise ``fun(x, *args)`` for each row of `args` or `x0`, by a damped Newton method.

    Parameters
    ----------
    fun : callable
        The objective, as for `scipy.optimize.minimize`, with each sum over the last axis. To cover
        k rows in one call, each ``x[i]`` arrives as a column of shape (k, 1). If that does not give
        what single calls give, `fun` is called row by row, with a warning.
    x0 : array_like, shape (n,) or (..., n)
        One start, or one for each row. A start outside its bounds is moved onto them.
    args : tuple
        Each array or list starts with the batch's axes, and one number for each row arrives as a
        column. A `Shared` array, a number or any other object is the same for every row.
    bounds : sequence of (lower, upper), or Bounds, optional
        A limit in a pair is None, a number, or an array of the batch's shape. A side of `Bounds`
        may have shape (..., n). `fun` is never called outside them.
    jac : callable, optional
        ``jac(x, *args)`` returns the gradient, with the variables along its first axis.
    kind : {"nll", "mean_nll", "chi2", "squares"}, optional
        What the objective is, as for `scipy_newton.covariance`. The errors need it.
    nobs : float, optional
        The number of observations in a row, for ``"mean_nll"`` and ``"squares"``.
    batch_ndim : int, optional
        How many leading axes are the batch. By default, all but the last of `x0` if it has rows,
        and otherwise all but the last of the arrays in `args`, and at least one.
    maxiter : int
        The most trial steps for one row.
    thorough : bool
        Whether the rows that fail go on, one at a time, to the full solver.
    domain_errors : exception class or tuple of them
        Exceptions that count as NaN, and so make a step back. The default is what `math.exp` raises
        where numpy returns infinity.
    vectorized : bool
        False calls the functions row by row, with no check and no warning.
    block_size : int, optional
        How many rows are in memory, and go to a worker, at once. It does not change the answers.
    workers : int, map-like callable, executor or Dask client, optional
        Where to solve the blocks. A number starts that many processes, and -1 one for each core.
    disp : bool
        Whether to show a progress bar. It needs tqdm, which the extra ``progress`` installs.

    Returns
    -------
    BatchResult
        The minimum and status of each row.

    Raises
    ------
    ValueError
        If an argument is invalid. A row that cannot be solved gets a status instead.
    KeyboardInterrupt
        On Ctrl-C, with the finished rows in its attribute ``result``.

    See Also
    --------
    scipy_newton.newton : One problem.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_newton import batch
    >>> def nll(p, counts):
    ...     return np.sum(p[0] - counts * np.log(p[0]), axis=-1)
    >>> fits = batch.minimize(nll, [1.0], ([[1, 3], [7, 9]],), kind="nll")
    >>> fits.x.round(4).tolist(), fits.errors.round(4).tolist()
    ([[2.0], [8.0]], [[1.0], [2.0]])
    """
    read.check_functions(fun=fun, jac=jac)
    _check_arguments(kind, nobs)
    if (kind in ("mean_nll", "squares")) != (nobs is not None):
        raise ValueError('`nobs` goes with kind="mean_nll" or kind="squares", and both need it.')
    start, args = read.read_start("x0", x0), args if isinstance(args, tuple) else (args,)
    own = {
        place: item if np.ma.isMaskedArray(item) else np.asarray(item)
        for place, item in enumerate(args)
        if (isinstance(item, list) or hasattr(item, "__array__")) and np.ndim(item)
    }
    shape = (*read.batch_shape(start, own, batch_ndim), start.shape[-1])
    shared = {
        place: item.value if isinstance(item, Shared) else item
        for place, item in enumerate(args)
        if place not in own
    }
    excused = read_domain_errors(domain_errors)
    functions = [Function("fun", partial(_call_objective, fun, shared), (), excused)]
    if jac is not None:
        gradient = partial(_call_objective, jac, shared)
        functions.append(Function("jac", gradient, shape[-1:], excused, row_axis=1))
    objectives = partial(Objectives, kind=kind, nobs=nobs)
    solver = Solver(objectives, functions, read.read_count("maxiter", maxiter), thorough)
    names = read_names(x0).get("names", []) if start.ndim == 1 else []
    sides = read.read_sides(bounds, shape, pairs=True)
    arrays = [read.read_rows("x0", start, shape), *sides, *own.values()]
    return solve_batch(
        solver, arrays, shape[:-1], names, bool(kind), vectorized, block_size, workers, disp
    )


def _call_model(model: Callable[..., Any], xdata: Any, x: Array, *own: Array) -> Any:
    """`own` is the rows' xdata, in which the model expects the independent variables first."""
    if own:
        xdata = own[0].swapaxes(0, 1) if own[0].ndim == x.ndim == 3 else own[0]
    return model(xdata, *x)


def _call_objective(fun: Callable[..., Any], shared: dict[int, Any], x: Array, *own: Any) -> Any:
    rest = iter(own)
    places = range(len(shared) + len(own))
    return fun(x, *(shared[place] if place in shared else next(rest) for place in places))
