"""scipy's ``fmin`` functions, with their signatures, tuples, flags and printing. All run `newton`.

A tolerance that is left at scipy's default lets the run go on to full precision. Any other permits
an early stop, as the options of `newton` do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.status import Status
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._driver.method import Function
from scipy_newton._namesakes.conventions import chosen, status_code
from scipy_newton._newton import newton

__all__ = ["fmin", "fmin_bfgs", "fmin_l_bfgs_b", "fmin_slsqp"]

# The default of scipy's `epsilon`.
_STEP = math.sqrt(EPSILON)
# scipy's words, which programs look for.
_SUCCESS = "Optimization terminated successfully"


def fmin(
    func: Function,
    x0: ArrayLike,
    args: Any = (),
    xtol: float = 1e-4,
    ftol: float = 1e-4,
    maxiter: int | None = None,
    maxfun: int | None = None,
    full_output: int = 0,
    disp: int = 1,
    retall: int = 0,
    callback: Function | None = None,
    initial_simplex: ArrayLike | None = None,
) -> Any:
    """Minimise a function by `newton`, as `scipy.optimize.fmin` is called.

    Parameters
    ----------
    func : callable
        The objective, ``func(x, *args)``.
    x0 : array_like
        The starting point, which is flattened.
    args : tuple
        Extra arguments for `func`.
    xtol, ftol : float
        Tolerances on the step and on the decrease. Both have to hold, so if both are given the
        smaller is the ``xtol`` of `newton`, and otherwise the run goes on to full precision.
    maxiter, maxfun : int, optional
        The most iterations, and the most calls of `func`.
    full_output : bool
        Whether to return `fopt`, `iter`, `funcalls` and `warnflag` too.
    disp : bool
        Print a summary of a success, and give a `RuntimeWarning` for a failure.
    retall : bool
        Whether to return `allvecs` too.
    callback : callable, optional
        Called after each iteration, as for `newton`.
    initial_simplex : array_like, shape (n + 1, n), optional
        Its first vertex takes the place of `x0`.

    Returns
    -------
    xopt : ndarray
        The minimum, or the last point of a run that failed.
    fopt, iter, funcalls : float, int, int
        With `full_output`: the value there, the iterations, and the calls of `func`.
    warnflag : int
        With `full_output`: 0 at a minimum, 1 if `maxfun` was reached, and 2 for any other failure.
    allvecs : list of ndarray
        With `retall`: the iterates.

    See Also
    --------
    scipy_newton.newton : The same run, with a fuller result.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from scipy_newton import legacy
    >>> legacy.fmin(rosen, [-1.2, 1.0], disp=False).round(5).tolist()
    [1.0, 1.0]
    """
    tolerance = min(chosen(xtol, 1e-4) or 0, chosen(ftol, 1e-4) or 0)
    found = _run(
        func,
        x0,
        args,
        callback=callback,
        initial_simplex=initial_simplex,
        xtol=tolerance,
        maxiter=maxiter,
        maxfev=maxfun,
        return_all=retall,
    )
    if disp and found.success:
        _print_summary(found, f"{_SUCCESS}.", gradients=False)
    elif disp:
        warn_user(found.message, RuntimeWarning)
    out_of_calls = found.status is Status.BUDGET and "maxfev" in found.message
    flag = 0 if found.success else 1 if out_of_calls else 2
    return _returned(found, (found.fun, found.nit, found.nfev, flag) if full_output else ())


def fmin_bfgs(
    f: Function,
    x0: ArrayLike,
    fprime: Function | None = None,
    args: Any = (),
    gtol: float = 1e-5,
    norm: float = math.inf,
    epsilon: Any = _STEP,
    maxiter: int | None = None,
    full_output: int = 0,
    disp: int = 1,
    retall: int = 0,
    callback: Function | None = None,
    xrtol: float = 0,
    c1: float = 1e-4,
    c2: float = 0.9,
    hess_inv0: ArrayLike | None = None,
) -> Any:
    """Minimise a function by `newton`, as `scipy.optimize.fmin_bfgs` is called.

    Parameters
    ----------
    f : callable
        The objective, ``f(x, *args)``.
    x0 : array_like
        The starting point, which is flattened.
    fprime : callable, optional
        The gradient, ``fprime(x, *args)``.
    args : tuple
        Extra arguments for `f` and `fprime`.
    gtol, norm, xrtol : float
        As for `newton`.
    epsilon : float or array_like
        A first guess at the difference steps.
    maxiter : int, optional
        The most iterations.
    full_output : bool
        Whether to return the six values from `fopt` to `warnflag` too.
    disp : bool
        Print a summary, and give an `OptimizeWarning` for a failure.
    retall : bool
        Whether to return `allvecs` too.
    callback : callable, optional
        Called after each iteration, as for `newton`.
    c1, c2 : float
        They tune the line search of BFGS, and have no effect.
    hess_inv0 : array_like, optional
        An estimate of the inverse Hessian at `x0`.

    Returns
    -------
    xopt : ndarray
        The minimum, or the last point of a run that failed.
    fopt, gopt, Bopt : float, ndarray, ndarray
        With `full_output`: the value, the gradient and the measured inverse Hessian there.
    func_calls, grad_calls : int
        With `full_output`: the calls of `f`, and the gradients.
    warnflag : int
        With `full_output`: 0 at a minimum, 1 if `maxiter` was reached, 3 if `f` was not finite,
        and 2 for any other failure.
    allvecs : list of ndarray
        With `retall`: the iterates.

    See Also
    --------
    scipy_newton.newton : The same run, with a fuller result.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from scipy_newton import legacy
    >>> legacy.fmin_bfgs(rosen, [-1.2, 1.0], rosen_der, disp=False).round(6).tolist()
    [1.0, 1.0]
    """
    found = _run(
        f,
        x0,
        args,
        jac=fprime,
        callback=callback,
        hess_inv0=hess_inv0,
        gtol=chosen(gtol, 1e-5),
        norm=norm,
        xrtol=xrtol,
        maxiter=maxiter,
        eps=chosen(epsilon, _STEP),
        return_all=retall,
        final_hessian=bool(full_output),
    )
    if disp:
        if not found.success:
            warn_user(found.message, OptimizeWarning)
        _print_summary(found, f"{_SUCCESS}." if found.success else "")
    flag = int(found.status) if found.status <= Status.NOT_FINITE else 2
    details = found.fun, found.jac, found.hess_inv, found.nfev, found.njev, flag
    return _returned(found, details if full_output else ())


def fmin_l_bfgs_b(
    func: Function,
    x0: ArrayLike,
    fprime: Function | None = None,
    args: Any = (),
    approx_grad: int = 0,
    bounds: Any = None,
    m: int = 10,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: Any = 1e-8,
    iprint: int = -1,
    maxfun: int = 15000,
    maxiter: int = 15000,
    disp: int | None = None,
    callback: Function | None = None,
    maxls: int = 20,
) -> tuple[Array, float, dict[str, Any]]:
    """Minimise a function within bounds by `newton`, as `scipy.optimize.fmin_l_bfgs_b` is called.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns the value and the gradient, or the value alone if there is an
        `fprime` or `approx_grad` is true.
    x0 : array_like
        The starting point, which is flattened.
    fprime : callable, optional
        The gradient, ``fprime(x, *args)``.
    args : tuple
        Extra arguments for `func` and `fprime`.
    approx_grad : bool
        Whether to find the gradient by differences.
    bounds : sequence of (min, max), optional
        Limits on the variables, with None for no limit.
    m, maxls : int
        They tune the memory and the line search of L-BFGS-B, and have no effect.
    factr, pgtol : float
        The ``ftol`` of `newton` as a multiple of the machine precision, and its ``gtol``.
    epsilon : float or array_like
        A first guess at the difference steps.
    iprint, disp : int
        A positive value prints a line for each iteration. `disp` overrides `iprint`.
    maxfun, maxiter : int
        The most calls of `func` that are not for differencing, and the most iterations.
    callback : callable, optional
        Called after each iteration, as for `newton`.

    Returns
    -------
    x : ndarray
        The minimum, or the last point of a run that failed.
    f : float
        The value there.
    d : dict
        ``grad``, ``funcalls``, ``nit``, the message ``task``, and ``warnflag``: 0 at a minimum, 1
        if a limit was reached, and 2 for any other failure.

    See Also
    --------
    scipy_newton.newton : The same run, with a fuller result.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from scipy_newton import legacy
    >>> x, f, d = legacy.fmin_l_bfgs_b(rosen, [0.0, 0.0], rosen_der, bounds=[(0, 0.5)] * 2)
    >>> x.round(6).tolist(), d["warnflag"]
    ([0.5, 0.25], 0)
    """
    jac = None if approx_grad else True if fprime is None else fprime
    found = _run(
        func,
        x0,
        args,
        jac=jac,
        bounds=bounds,
        callback=callback,
        ftol=(chosen(factr, 1e7) or 0) * EPSILON,
        gtol=chosen(pgtol, 1e-5),
        eps=chosen(epsilon, 1e-8),
        maxfun=maxfun,
        maxiter=maxiter,
        disp=(iprint if disp is None else disp) > 0,
    )
    flag = min(status_code(found.status, "l-bfgs-b"), 2)
    task = f"{('CONVERGENCE', 'STOP', 'ABNORMAL')[flag]}: {found.message}"
    details = {"grad": found.jac, "task": task, "funcalls": found.nfev, "nit": found.nit}
    return found.x, found.fun, {**details, "warnflag": flag}


def fmin_slsqp(
    func: Function,
    x0: ArrayLike,
    eqcons: Iterable[Function] = (),
    f_eqcons: Function | None = None,
    ieqcons: Iterable[Function] = (),
    f_ieqcons: Function | None = None,
    bounds: Any = (),
    fprime: Function | None = None,
    fprime_eqcons: Function | None = None,
    fprime_ieqcons: Function | None = None,
    args: Any = (),
    iter: int = 100,
    acc: float = 1e-6,
    iprint: int = 1,
    disp: int | None = None,
    full_output: int = 0,
    epsilon: Any = _STEP,
    callback: Function | None = None,
) -> Any:
    """Minimise under constraints by `newton`, as `scipy.optimize.fmin_slsqp` is called.

    Parameters
    ----------
    func : callable
        The objective, ``func(x, *args)``.
    x0 : array_like
        The starting point, which is flattened.
    eqcons, ieqcons : sequence of callable
        Functions that have to be zero, and functions that must not be negative.
    f_eqcons, f_ieqcons : callable, optional
        More of each kind, as one function that returns a vector.
    bounds : sequence of (min, max)
        Limits on the variables.
    fprime, fprime_eqcons, fprime_ieqcons : callable, optional
        The derivatives of `func`, `f_eqcons` and `f_ieqcons`.
    args : tuple
        Extra arguments for all of these functions.
    iter : int
        The most iterations.
    acc : float
        The ``ftol`` of `newton`.
    iprint, disp : int
        1 prints a summary, and 2 a line for each iteration too. `disp` overrides `iprint`.
    full_output : bool
        Whether to return `fx`, `its`, `imode` and `smode` too.
    epsilon : float or array_like
        A first guess at the difference steps.
    callback : callable, optional
        Called after each iteration, as for `newton`.

    Returns
    -------
    out : ndarray
        The minimum, or the last point of a run that failed.
    fx, its : float, int
        With `full_output`: the value there, and the iterations.
    imode : int
        With `full_output`: 0 at a minimum, 4 if the constraints cannot be met, 9 if `iter` was
        reached, 99 if the callback stopped the run, and 8 for any other failure.
    smode : str
        With `full_output`: why the run ended.

    See Also
    --------
    scipy_newton.newton : The same run, with a fuller result.

    Examples
    --------
    >>> from scipy_newton import legacy
    >>> x = legacy.fmin_slsqp(lambda x: x @ x, [2.0, 0.0], [lambda x: x.sum() - 1], iprint=0)
    >>> x.round(6).tolist()
    [0.5, 0.5]
    """
    given: list[tuple[str, Callable[..., Any] | None, Callable[..., Any] | None]] = [
        *(("eq", function, None) for function in eqcons),
        *(("ineq", function, None) for function in ieqcons),
        ("eq", f_eqcons, fprime_eqcons),
        ("ineq", f_ieqcons, fprime_ieqcons),
    ]
    constraints = [
        {"type": kind, "fun": fun, "jac": jac, "args": args} for kind, fun, jac in given if fun
    ]
    level = iprint if disp is None else disp
    limits = None if hasattr(bounds, "__len__") and not len(bounds) else bounds
    found = _run(
        func,
        x0,
        args,
        jac=fprime,
        bounds=limits,
        constraints=constraints,
        callback=callback,
        ftol=chosen(acc, 1e-6),
        eps=chosen(epsilon, _STEP),
        maxiter=iter,
        disp=level > 1,
    )
    mode, message = status_code(found.status, "slsqp"), _SUCCESS if found.success else found.message
    if level > 0:
        _print_summary(found, f"{message}    (Exit mode {mode})", indent=12, style="")
    return _returned(found, (found.fun, found.nit, mode, message) if full_output else ())


def _run(function: Function, x0: ArrayLike, args: Any, **keywords: Any) -> OptimizeResult:
    """Unlike `minimize`, most of scipy's `fmin` functions unpack any sequence in `args`."""
    keywords.setdefault("final_hessian", False)
    return newton(function, np.ravel(x0), tuple(args), **keywords)


def _returned(found: OptimizeResult, details: tuple[Any, ...]) -> Any:
    """x, in a tuple if any details or the iterates were asked for."""
    rest = (*details, found.allvecs) if "allvecs" in found else details
    return (found.x, *rest) if rest else found.x


def _print_summary(
    found: OptimizeResult, headline: str, gradients: bool = True, indent: int = 9, style: str = "f"
) -> None:
    lines = [
        f"Current function value: {found.fun:{style}}",
        f"Iterations: {found.nit}",
        f"Function evaluations: {found.nfev}",
        *[f"Gradient evaluations: {found.njev}"] * gradients,
    ]
    print(*[headline] * bool(headline), *(" " * indent + line for line in lines), sep="\n")
