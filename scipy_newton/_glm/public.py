"""The public method for a `GLM`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from scipy_newton._core.options import Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.method import Function, method, run_method
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request
from scipy_newton._glm.glm import GLM, irls_plan

if TYPE_CHECKING:
    from typing_extensions import Unpack


@method
def irls(
    fun: Function,
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    **options: Unpack[Options],
) -> Result:
    """Fit a `GLM` by iteratively reweighted least squares.

    A step is halved until the deviance falls, which keeps each mean in its domain. Zeros will do
    for ``x0``: from a poor start, the first step is computed from the responses themselves.

    Parameters
    ----------
    fun : GLM
        The model and its data.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Must be empty, since a `GLM` holds its data.
    jac, hess, hessp : None
        Leave these out: a `GLM` brings its own derivatives.
    bounds, constraints : optional
        Not supported: giving either raises ValueError. `newton` takes both.
    callback : callable, optional
        Called after each iteration, as for `scipy.optimize.minimize`.
    **options
        The options that `newton` describes: ``derivatives``, ``maxiter``, ``maxfev``, ``maxfun``,
        ``maxtime``, ``tol``, ``gtol``, ``norm``, ``ftol``, ``fatol``, ``xtol``, ``xrtol``,
        ``feasibility_tol``, ``eps``, ``finite_diff_rel_step``, ``initial_trust_radius``,
        ``max_trust_radius``, ``hess_sparsity``, ``preconditioner``, ``hess_inv0``,
        ``final_hessian``, ``domain_errors``, ``workers``, ``vectorized``, ``checkpoint``,
        ``disp`` and ``return_all``.

    Returns
    -------
    Result
        An `OptimizeResult`, with the fields that `newton` gives. It also has ``deviance``,
        ``dispersion`` and ``df_resid``.

    See Also
    --------
    summary : The coefficients with their standard errors.

    References
    ----------
    .. [1] P. McCullagh and J. A. Nelder, *Generalized Linear Models*, 2nd edition, Chapman and
       Hall, 1989, section 2.5.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> model = scipy_newton.GLM([[1, 0], [1, 0], [1, 1], [1, 1]], [1, 3, 5, 7], "gaussian")
    >>> minimize(model, [0, 0], method=scipy_newton.irls).x.round(9).tolist()
    [2.0, 4.0]
    """
    request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
    recipe = Recipe("irls", irls_plan, takes_bounds=False, objective=GLM)
    return run_method(recipe, request)
