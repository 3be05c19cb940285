"""The differencing that the methods use, for one point at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Schemes, read_functions, read_schemes
from scipy_newton._core.inputs import read_inner_point
from scipy_newton._core.options import read_steps
from scipy_newton._derivatives.jax_functions import with_jax
from scipy_newton._derivatives.single_point import Outputs, hessian_at, with_many_outputs
from scipy_newton._derivatives.verification import DerivativeCheck, build_check, compare_derivatives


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

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, which returns a number.
    x : array_like, shape (n,)
        The point.
    args : tuple
        More arguments for ``fun``.
    bounds : optional
        In any form that `scipy.optimize.minimize` takes. ``fun`` is never called outside them.
    derivatives : {"auto", "forward", "central", "complex", "numdifftools", "jax"}
        The scheme. Here ``"auto"`` is ``"central"``. ``"jax"`` is exact, for a function written
        with ``jax.numpy``.
    eps : float or array_like, optional
        A first guess at the steps.

    Returns
    -------
    ndarray, shape (n,)
        NaN for a variable that the bounds fix, or beside which ``fun`` is never finite.

    Examples
    --------
    >>> from scipy_newton import gradient
    >>> gradient(lambda x: x[0] ** 2 * x[1], [3.0, 2.0]).round(6).tolist()
    [12.0, 9.0]
    """
    calls, schemes = _prepare(fun, x, args, bounds, derivatives, eps)
    with np.errstate(all="ignore"):
        outputs = Outputs(calls.fun, calls.variables, "fun")
        return _exact(calls, outputs) if derivatives == "jax" else outputs.derivatives(schemes)


def jacobian(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    derivatives: str = "auto",
    eps: ArrayLike | None = None,
) -> Array:
    """The Jacobian of a function with many outputs. The parameters are those of `gradient`.

    Returns
    -------
    ndarray, shape (m, n)
        One row for each output. A number counts as one output, and outputs with more axes
        keep them, before the last.

    Examples
    --------
    >>> from scipy_newton import jacobian
    >>> jacobian(lambda x: [x[0] * x[1], x[1] ** 2], [3.0, 2.0]).round(6).tolist()
    [[2.0, 3.0], [0.0, 4.0]]
    """
    calls, schemes = _prepare(fun, x, args, bounds, derivatives, eps, many_outputs=True)
    with np.errstate(all="ignore"):
        outputs = Outputs(with_many_outputs(calls), calls.variables, "fun")
        found = _exact(calls, outputs) if derivatives == "jax" else outputs.derivatives(schemes)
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
    """The Hessian of a scalar function. The other parameters are those of `gradient`.

    A first estimate aims a second one along its eigenvectors, so that small eigenvalues, and
    with them the inverse, are as accurate as large ones.

    Parameters
    ----------
    jac : callable or True, optional
        The gradient, as for `scipy.optimize.minimize`. With it the cost grows as n, not n².

    Returns
    -------
    ndarray, shape (n, n)
        Symmetric, with NaN in the row and column of a variable that the bounds fix.

    Examples
    --------
    >>> from scipy_newton import hessian
    >>> hessian(lambda x: (x[0] * x[1]) ** 2, [3.0, 2.0]).round(4).tolist()
    [[8.0, 24.0], [24.0, 18.0]]
    """
    scheme = "central" if derivatives == "auto" else derivatives
    calls, schemes = _prepare(fun, x, args, bounds, scheme, eps, jac=jac)
    with np.errstate(all="ignore"):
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
    fun, x, args, bounds
        As for `gradient`. If ``fun`` returns an array, ``jac`` is its Jacobian.
    jac, hess, hessp
        As for `scipy.optimize.minimize`. Give at least one.

    Returns
    -------
    DerivativeCheck
        True if every entry is right. Print it to see those that are not.

    Examples
    --------
    >>> from scipy_newton import check_derivatives
    >>> check_derivatives(lambda x: x[0] * x[1] ** 2, [3.0, 2.0], jac=lambda x: [x[1] ** 2, x[0]])
    jac: 1 of 2 entries are wrong
      jac[1] is 3, but differences give 12
    """
    for name, form in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if not (form is None or callable(form) or (name == "jac" and form is True)):
            raise TypeError(f"`{name}` must be a function to be checked, but is {form!r:.80}.")
    if jac is None and hess is None and hessp is None:
        raise ValueError("There is nothing to check: give `jac`, `hess` or `hessp`.")
    functions = dataclasses.replace(read_functions(fun, args, jac, hess, None), hessp=hessp)
    calls = Calls(functions, CallContext(read_inner_point(x, bounds), Budget()))
    with np.errstate(all="ignore"):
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
    if derivatives == "jax":
        if eps is not None:
            raise ValueError("`eps` is a difference step, and `derivatives='jax'` takes none.")
        functions = dataclasses.replace(functions, residuals=many_outputs)
        functions, _ = with_jax(functions, [], variables.total)
    return Calls(functions, CallContext(variables, Budget())), schemes


def _exact(calls: Calls, outputs: Outputs) -> Array:
    """JAX's first derivatives, in the form that differences give them."""
    functions, variables = calls.functions, calls.variables
    assert functions.jac is not None
    with calls.context.as_user():
        full = functions.jac(variables.expand(variables.start), *functions.args)
    shaped = np.array(full, dtype=float).reshape(*outputs.centre.shape, variables.total)
    return variables.expand(variables.restrict(shaped), np.nan)
