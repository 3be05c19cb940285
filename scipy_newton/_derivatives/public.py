"""The differencing that the methods use, for one point at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.derivative import Automatic
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import AUTOMATIC, Schemes, is_flag, read_functions, read_schemes
from scipy_newton._core.inputs import read_inner_point
from scipy_newton._core.options import read_steps
from scipy_newton._derivatives.single_point import Outputs, hessian_at, with_many_outputs
from scipy_newton._derivatives.verification import DerivativeCheck, build_check, compare_derivatives
from scipy_newton._linalg.matrices import DENSE_LIMIT


def gradient(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    derivatives: str = "auto",
    eps: ArrayLike | None = None,
) -> Array:
    """The gradient of a scalar function, with steps that follow its noise and curvature.

    Each step is chosen to balance truncation [1]_ against the function's measured noise [2]_.
    That takes three or more calls for each variable. There is no limit on the number of variables.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns a number.
    x : array_like, shape (n,)
        The point.
    args : tuple, optional
        More arguments for ``fun``.
    bounds : Bounds or sequence of pairs, optional
        In any form that `scipy.optimize.minimize` takes. No function is called outside them, so
        give the edge of the domain here if ``x`` is near it.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax", "torch"}
        The scheme. Here ``"auto"`` is ``"central"``. ``"complex"`` is the complex step, for an
        analytic function, and ``"numdifftools"`` is Richardson extrapolation. ``"jax"`` and
        ``"torch"`` are exact, for a function written with that library.
    eps : float or array_like, optional
        A first guess at the steps. Noise and curvature then adjust them.

    Returns
    -------
    ndarray, shape (n,)
        NaN for a variable that the bounds fix, or beside which ``fun`` is never finite.

    Raises
    ------
    ValueError
        If ``x`` is outside the bounds, or ``fun`` is not finite there.

    See Also
    --------
    jacobian : The same for a function with many outputs.
    hessian : Second derivatives.
    check_derivatives : Compares a hand-written gradient with differences.

    References
    ----------
    .. [1] P. E. Gill, W. Murray, M. A. Saunders and M. H. Wright, "Computing forward-difference
       intervals for numerical optimization", SIAM J. Sci. Stat. Comput. 4 (1983), 310-321.
    .. [2] J. J. Moré and S. M. Wild, "Estimating computational noise", SIAM J. Sci. Comput. 33
       (2011), 1292-1314.

    Examples
    --------
    >>> from scipy_newton import gradient
    >>> gradient(lambda x: x[0] ** 2 * x[1], [3.0, 2.0]).round(6).tolist()
    [12.0, 9.0]
    """
    calls, schemes = _prepare(fun, x, args, bounds, derivatives, eps)
    with calls.context:
        outputs = Outputs(calls, attrgetter("fun"), "fun")
        return _exact(calls, outputs) if derivatives in AUTOMATIC else outputs.derivatives(schemes)


def jacobian(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    derivatives: str = "auto",
    eps: ArrayLike | None = None,
) -> Array:
    """The Jacobian of a function with many outputs, with steps chosen as for `gradient`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns an array.
    x : array_like, shape (n,)
        The point.
    args : tuple, optional
        More arguments for ``fun``.
    bounds : Bounds or sequence of pairs, optional
        In any form that `scipy.optimize.minimize` takes. No function is called outside them, so
        give the edge of the domain here if ``x`` is near it.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax", "torch"}
        The scheme. Here ``"auto"`` is ``"central"``. ``"complex"`` is the complex step, for an
        analytic function, and ``"numdifftools"`` is Richardson extrapolation. ``"jax"`` and
        ``"torch"`` are exact, for a function written with that library.
    eps : float or array_like, optional
        A first guess at the steps. Noise and curvature then adjust them.

    Returns
    -------
    ndarray, shape (m, n)
        One row for each output. A number counts as one output, and outputs with more axes
        keep them, before the last. A variable that the bounds fix has a column of NaN.

    Raises
    ------
    ValueError
        If ``x`` is outside the bounds, or ``fun`` is not finite there or changes its shape. Also
        if there are more than 10,000 variables and the answer would have more than 10⁸ entries.

    See Also
    --------
    gradient : The same for a scalar function.
    check_derivatives : Compares a hand-written Jacobian with differences.

    Examples
    --------
    >>> from scipy_newton import jacobian
    >>> jacobian(lambda x: [x[0] * x[1], x[1] ** 2], [3.0, 2.0]).round(6).tolist()
    [[2.0, 3.0], [0.0, 4.0]]
    """
    calls, schemes = _prepare(fun, x, args, bounds, derivatives, eps, many_outputs=True)
    with calls.context:
        outputs = Outputs(calls, with_many_outputs, "fun")
        found = _exact(calls, outputs) if derivatives in AUTOMATIC else outputs.derivatives(schemes)
        return np.atleast_2d(found)


def hessian(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    derivatives: str = "auto",
    eps: ArrayLike | None = None,
) -> Array:
    """The Hessian of a scalar function, accurate enough to invert.

    A first estimate aims a second one along its eigenvectors, so that small eigenvalues, and
    with them the inverse, are as accurate as large ones.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns a number.
    x : array_like, shape (n,)
        The point.
    args : tuple, optional
        More arguments for ``fun`` and ``jac``.
    jac : callable or True, optional
        The gradient, as for `scipy.optimize.minimize`. With it the calls grow as n, not n².
    bounds : Bounds or sequence of pairs, optional
        In any form that `scipy.optimize.minimize` takes. No function is called outside them, so
        give the edge of the domain here if ``x`` is near it.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax", "torch"}
        The scheme. Here ``"auto"`` is ``"central"``. ``"complex"`` is the complex step, for an
        analytic function, and ``"numdifftools"`` is Richardson extrapolation. ``"jax"`` and
        ``"torch"`` are exact, for a function written with that library.
    eps : float or array_like, optional
        A first guess at the steps. Noise and curvature then adjust them.

    Returns
    -------
    ndarray, shape (n, n)
        Symmetric, with NaN in the row and column of a variable that the bounds fix.

    Raises
    ------
    ValueError
        If ``x`` is outside the bounds, if ``fun`` is not finite there or all around it, or if
        there are more than 10,000 variables.

    See Also
    --------
    gradient : First derivatives.
    covariance : The inverse Hessian at a result, as the covariance of the estimates.

    Examples
    --------
    >>> from scipy_newton import hessian
    >>> hessian(lambda x: (x[0] * x[1]) ** 2, [3.0, 2.0]).round(4).tolist()
    [[8.0, 24.0], [24.0, 18.0]]
    """
    scheme = "central" if derivatives == "auto" else derivatives
    calls, schemes = _prepare(fun, x, args, bounds, scheme, eps, jac=jac)
    _refuse_size(
        calls,
        "Take its product with a vector v as the derivative of the gradient along v, or pass "
        "`hess_sparsity` to `newton`.",
    )
    with calls.context:
        return hessian_at(calls, schemes)


def check_derivatives(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
) -> DerivativeCheck:
    """Compare hand-written derivatives with differences, entry by entry.

    An entry is wrong only if it disagrees by more than the differences' own error, so the
    verdict needs no tolerance and holds in any units. Choose an ``x`` with no zeros or
    symmetry, which can hide a mistake.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns a number or an array.
    x : array_like, shape (n,)
        The point.
    args : tuple, optional
        More arguments for each function.
    jac : callable or True, optional
        The gradient, or the Jacobian if ``fun`` returns an array. True means that ``fun`` returns
        ``(value, gradient)``.
    hess : callable, optional
        ``hess(x, *args)``, which returns an array, a sparse matrix or a linear operator.
    hessp : callable, optional
        ``hessp(x, vector, *args)``, the Hessian times a vector.
    bounds : Bounds or sequence of pairs, optional
        In any form that `scipy.optimize.minimize` takes. No function is called outside them, so
        give the edge of the domain here if ``x`` is near it.

    Returns
    -------
    DerivativeCheck
        True if every entry is right. Print it to see those that are not.

    Raises
    ------
    ValueError
        If there is no derivative to check, or ``fun`` is not finite at ``x``. Also if ``hess``
        or ``hessp`` has more than 10,000 variables, or a Jacobian is too large for `jacobian`.

    See Also
    --------
    gradient, jacobian, hessian : The differences alone.

    Examples
    --------
    >>> from scipy_newton import check_derivatives
    >>> check_derivatives(lambda x: x[0] * x[1] ** 2, [3.0, 2.0], jac=lambda x: [x[1] ** 2, x[0]])
    jac: 1 of 2 entries are wrong
      jac[1] is 3, but differences give 12
    """
    for name, form in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if not (form is None or callable(form) or (name == "jac" and is_flag(form) and form)):
            raise TypeError(f"`{name}` must be a function to be checked, but is {form!r:.80}.")
    if jac is None and hess is None and hessp is None:
        raise ValueError("There is nothing to check: give `jac`, `hess` or `hessp`.")
    functions = dataclasses.replace(read_functions(fun, args, jac, hess, None), hessp=hessp)
    calls = Calls(functions, CallContext(read_inner_point(x, bounds), Budget()))
    if hess is not None or hessp is not None:
        _refuse_size(
            calls,
            "Check its product with a random vector v instead: pass `lambda x: jac(x) @ v` as "
            "`fun`, and `lambda x: hessp(x, v)` as `jac`.",
        )
    with calls.context:
        return build_check(compare_derivatives(calls))


def _prepare(
    fun: Any,
    x: Any,
    args: Any,
    bounds: Any,
    derivatives: str,
    eps: Any,
    jac: Any = None,
    many_outputs: bool = False,
) -> tuple[Calls, Schemes]:
    variables = read_inner_point(x, bounds)
    steps = read_steps(eps, variables, "eps")
    functions = read_functions(fun, args, jac, None, None)
    schemes = read_schemes(derivatives, jac, None, steps)
    if backend := backend_for(derivatives):
        if eps is not None:
            raise ValueError(f"`eps` is a difference step, and {derivatives=} takes none.")
        functions = dataclasses.replace(functions, residuals=many_outputs)
        functions, _ = with_automatic(backend, functions, [], variables.total)
    return Calls(functions, CallContext(variables, Budget())), schemes


def _refuse_size(calls: Calls, advice: str) -> None:
    if calls.variables.total > DENSE_LIMIT:
        raise ValueError(
            f"`x` has {calls.variables.total} variables, but a dense Hessian is limited to "
            f"{DENSE_LIMIT}. {advice}"
        )


def _exact(calls: Calls, outputs: Outputs) -> Array:
    """The automatic first derivatives, in the form that differences give them."""
    functions, variables = calls.functions, calls.variables
    x = variables.expand(variables.start)
    full = calls.context.call(cast(Automatic, functions.jac), x, *functions.args)
    shaped = np.array(full, dtype=float).reshape(*outputs.centre.shape, variables.total)
    return variables.expand(variables.restrict(shaped), np.nan)
