"""The objective ½‖r(x)‖²."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeResult

from scipy_newton._core.budget import BudgetSpent
from scipy_newton._core.calls import Calls
from scipy_newton._core.counted import CallContext
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.structured import Structured
from scipy_newton._core.variables import Variables, typical_size
from scipy_newton._driver.structure_options import read_pattern
from scipy_newton._least_squares.residual_calls import ResidualCalls, ResidualForm, read_residuals
from scipy_newton._least_squares.residual_jacobian import ResidualJacobians


class SumOfSquares(Structured):
    """Half the sum of the squared residuals, as an objective for `scipy.optimize.minimize`.

    Any method can minimise it. `newton`, `levenberg_marquardt` and `gauss_newton` work on the
    residuals themselves, which takes far fewer calls.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns a vector.
    jac : callable, optional
        ``jac(x, *args)`` returns its Jacobian, with a row for each residual: an array, a sparse
        matrix or a `LinearOperator`. Without it, differences serve.
    jac_sparsity : array_like or sparse matrix, optional
        Non-zero where the Jacobian may be, so that a few differences measure all of it.

    Raises
    ------
    TypeError
        If `residuals` or `jac` is not callable.

    See Also
    --------
    levenberg_marquardt : The method that `newton` uses for it.
    least_squares : The same fit, with the interface of scipy's function.

    Examples
    --------
    >>> import scipy_newton
    >>> scipy_newton.SumOfSquares(lambda x: [x[0] - 3, 4.0])([0.0])
    12.5
    """

    def __init__(
        self,
        residuals: Callable[..., Any],
        jac: Callable[..., Any] | None = None,
        *,
        jac_sparsity: Any = None,
    ) -> None:
        if not callable(residuals):
            raise TypeError(f"`residuals` must be callable, but is {residuals!r:.80}.")
        if not (jac is None or callable(jac)):
            raise TypeError(f"`jac` must be callable or None, but is {jac!r:.80}.")
        self.residuals, self.jac = residuals, jac
        self._form = ResidualForm(
            pattern=read_pattern(jac_sparsity, "jac_sparsity"),
            sparse_array=isinstance(jac_sparsity, sparse.sparray),
        )

    def __call__(self, x: ArrayLike, *args: Any) -> float:
        """½‖r(x)‖²."""
        point = np.atleast_1d(x)
        returned = self.residuals(point, *args)
        residuals = read_residuals(self._form.name, returned, point, np.iscomplexobj(point))
        return float((residuals @ residuals / 2).item())

    def _functions(self, given: Functions, variables: Variables) -> Functions:
        if given.has_gradient or given.hess is not None or given.hessp is not None:
            raise ValueError(
                "A `SumOfSquares` brings its own derivatives, so leave out `jac`, `hess` and "
                "`hessp`. Pass the residuals' Jacobian as `SumOfSquares(residuals, jac)`."
            )
        pattern = self._form.pattern
        if pattern is not None and pattern.shape[1] != variables.total:
            raise ValueError(
                f"`jac_sparsity` has {pattern.shape[1]} columns, but `x0` has {variables.total} "
                "variables."
            )
        return dataclasses.replace(given, fun=self.residuals, jac=self.jac, residuals=True)

    def _calls(self, functions: Functions, context: CallContext) -> Calls:
        return ResidualCalls(functions, context, self._form)

    def _review(self, result: OptimizeResult, calls: Calls, schemes: Schemes) -> None:
        """A method that saw only ½‖r‖² has no Jacobian, from which the standard errors come."""
        if "residual_jac" in result or not isinstance(calls, ResidualCalls):
            return
        variables, measured, given = calls.variables, None, calls.jac.count
        x = variables.restrict(result.x)
        if result.success and x.size:
            base = DifferencingPoint(x, result.fun, variables.box, typical_size(x))
            with contextlib.suppress(BudgetSpent):
                measured = ResidualJacobians(calls, schemes).measure(base, None, True).columns
        result.update(calls.jacobian_fields(x, measured), nfev=calls.fun.count)
        if calls.functions.has_gradient:
            result["njev"] += calls.jac.count - given


# Pickles record this path, so they survive any move of the private module.
SumOfSquares.__module__ = "scipy_newton"
