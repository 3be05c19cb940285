"""Generalised linear models, and their method."""

from __future__ import annotations

from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array
from scipy_newton._core.calls import Calls
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.loop import Plan
from scipy_newton._core.structured import Structured
from scipy_newton._core.transitions import Stage
from scipy_newton._core.variables import Variables
from scipy_newton._driver.recipe import Setup
from scipy_newton._glm.data import column_names, read_family, read_likelihood
from scipy_newton._glm.irls import Irls, SeparationTest
from scipy_newton._glm.likelihood import Evaluator, Fit, LikelihoodFunctions
from scipy_newton._glm.regression import start_in_domain
from scipy_newton._glm.statistics import review
from scipy_newton._inference.sandwich import Observations
from scipy_newton._termination.convergence import ConvergenceTest
from scipy_newton._unconstrained.plans import dense_problem


class GLM(Structured):
    """A generalised linear model as an objective: half its deviance, plus a ridge penalty.

    Minimise it with `irls`, or with `newton` if there are bounds or constraints. Our methods take
    its exact derivatives, move a start that is outside the mean's domain, report separation and
    collinear columns, and add ``deviance``, ``dispersion``, ``df_resid``, ``pearson_chi2`` and
    ``overdispersed`` to the result.

    Parameters
    ----------
    X : array_like, sparse matrix or DataFrame
        A row for each observation. No intercept is added, and an array is not copied.
    y : array_like
        The responses. Binomial ones are 0 or 1, or proportions with the trials as ``weights``.
    family : {"binomial", "poisson", "gamma", "gaussian"}
        The distribution of the responses.
    link : str, optional
        The first is the default. Binomial: "logit", "probit", "cloglog", "cauchit", "log".
        Poisson: "log", "identity", "sqrt". Gamma: "inverse", "log", "identity". Gaussian:
        "identity", "log", "inverse".
    weights : array_like, optional
        Each divides its row's variance, as statsmodels' ``var_weights`` do. Zero drops the row.
    offset : array_like, optional
        Added to the linear predictor.
    l2 : float or array_like
        The penalty is ½ Σ l2ᵢ βᵢ². Give one weight for all the columns, or one for each.

    Raises
    ------
    ValueError, TypeError
        If the data are not finite real numbers of matching shapes, or a response is outside the
        family's range. The message names the row.

    See Also
    --------
    irls : The method that fits it.
    summary : The table of coefficients and their errors.

    References
    ----------
    .. [1] P. McCullagh and J. A. Nelder, *Generalized Linear Models*, 2nd edition, Chapman and
       Hall, 1989.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> import scipy_newton
    >>> model = scipy_newton.GLM([[1, 0], [1, 0], [1, 1], [1, 1]], [1, 3, 5, 7], "poisson")
    >>> np.exp(minimize(model, [0, 0], method=scipy_newton.irls).x).round(9).tolist()
    [2.0, 3.0]
    """

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        family: Literal["binomial", "poisson", "gamma", "gaussian"],
        link: str | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        l2: ArrayLike = 0,
    ) -> None:
        self._data = read_likelihood(X, y, read_family(family, link), weights, offset, l2)
        self._names = column_names(X)
        self._label = repr(family) if link is None else f"{family!r}, link={link!r}"

    def __repr__(self) -> str:
        return f"GLM({self._data.design.rows} x {self._data.design.columns}, {self._label})"

    def __call__(self, x: ArrayLike, *args: Any) -> float:
        """The value at these coefficients, which is infinite if a mean is outside its domain."""
        _refuse_args(args)
        return Evaluator(self._data).value(self._coefficients(x, "x"))

    def jac(self, x: ArrayLike) -> Array:
        """The gradient, for scipy's own methods.

        Parameters
        ----------
        x : array_like, shape (n,)
            The coefficients.

        Returns
        -------
        ndarray, shape (n,)
            The gradient of the objective.
        """
        return Evaluator(self._data).gradient(self._coefficients(x, "x"))

    def hess(self, x: ArrayLike) -> Any:
        """The Hessian, for scipy's own methods.

        Parameters
        ----------
        x : array_like, shape (n,)
            The coefficients.

        Returns
        -------
        ndarray, sparse matrix or LinearOperator, shape (n, n)
            It is sparse if X is, past 300 columns. Past 10,000 columns it is an operator, unless
            it is sparse enough to hold.
        """
        return Evaluator(self._data).hessian(self._coefficients(x, "x"))

    def _coefficients(self, x: ArrayLike, name: str) -> Array:
        columns = self._data.design.columns
        if np.iscomplexobj(x):
            raise TypeError(f"`{name}` must be real. `GLM.jac` gives the exact gradient.")
        if np.shape(x) != (columns,):
            raise ValueError(
                f"`{name}` must have {columns} entries, one for each column of `X`, but has shape "
                f"{np.shape(x)}. No intercept is added."
            )
        return np.asarray(x, dtype=float)

    def _functions(self, given: Functions, variables: Variables) -> Functions:
        _refuse_args(given.args)
        own = given.jac in (None, self.jac) and given.hess in (None, self.hess)
        if not own or given.paired or given.hessp is not None:
            raise ValueError("A `GLM` has exact derivatives. Leave out `jac`, `hess` and `hessp`.")
        self._coefficients(variables.expand(variables.start), "x0")
        with np.errstate(all="ignore"):
            variables.start = start_in_domain(self._data, variables)
        shared = Evaluator(self._data)
        return LikelihoodFunctions(
            shared.value, jac=shared.gradient, hess=shared.hessian, evaluator=shared
        )

    def _observations(self, x: Array) -> Observations:
        evaluator, design = Evaluator(self._data), self._data.design
        fit = evaluator.at(self._coefficients(x, "res.x"))
        rows = LinearOperator(
            (design.rows, design.columns),
            design.times,
            lambda vector: design.transposed_times(vector.ravel()),
            design.times,
            float,
        )
        weights, (slopes, curvatures, information) = self._data.weights, fit.rows
        hessian = None if np.array_equal(curvatures, information) else evaluator.hessian(x)
        return Observations(rows, weights * slopes, fit.value, self._data.present, hessian)

    def _review(self, result: OptimizeResult, calls: Calls, schemes: Schemes) -> None:
        if self._names is not None:
            result["names"] = self._names
        hessian = calls.second.known(calls.variables.restrict(result.x))
        review(result, Fit(self._data, result.x), hessian)


# Pickles record this path, so they survive any move of the private module.
GLM.__module__ = "scipy_newton"


def _refuse_args(args: tuple[Any, ...]) -> None:
    if args:
        raise TypeError("A `GLM` holds its own data, and takes no `args`.")


def irls_plan(setup: Setup) -> Plan:
    """Reweighted least-squares steps, with a test for separation."""
    problem = dense_problem(setup, False, False)
    evaluator = cast(LikelihoodFunctions, setup.calls.functions).evaluator
    test = SeparationTest(evaluator, ConvergenceTest(problem, setup.tolerances))
    return problem, [Stage("irls", Irls(problem, evaluator, setup.limits), test)]
