"""Our methods for the callers that ``method=`` alone does not reach.

Each function takes a method, by default `newton`, and any of that method's keywords, and returns
what the caller expects. The keywords win over the caller's own, except that bounds or constraints
from both are an error. What is returned pickles whenever the keywords do.

None of these callers keeps ``hess_inv``, so ``final_hessian`` is False unless you say otherwise.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from scipy_newton._base import Array
from scipy_newton._constrained.strict_feasibility import solve_strictly
from scipy_newton._core.functions import parameters_of
from scipy_newton._core.inputs import read_bounds
from scipy_newton._core.status import Status
from scipy_newton._driver.method import Method
from scipy_newton._newton import newton

__all__ = [
    "for_differential_evolution",
    "for_distribution_fit",
    "for_gaussian_process",
    "for_shgo",
    "for_stats_fit",
    "for_statsmodels",
]

# Earlier versions take a function in `polish` for True, and run L-BFGS-B.
_FIRST_SCIPY_WITH_POLISH = (1, 17)


def for_shgo(method: Method = newton, **keywords: Any) -> dict[str, Any]:
    """The ``minimizer_kwargs`` of `scipy.optimize.shgo`, which takes a method only by name.

    Give bounds and constraints to `shgo`, and derivatives and options here. `shgo` takes every
    local search for a success, so one that fails gets an `OptimizeWarning`, and one that ends
    infeasible also gets the value infinity.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    dict
        To pass as ``minimizer_kwargs``.

    See Also
    --------
    for_differential_evolution : The same for another global search.

    Examples
    --------
    >>> from scipy.optimize import rosen, shgo
    >>> from scipy_newton import adapters
    >>> local = adapters.for_shgo()
    >>> found = shgo(rosen, [(-2, 2), (-1, 3)], sampling_method="sobol", minimizer_kwargs=local)
    >>> found.x.round(4).tolist()
    [1.0, 1.0]
    """
    # `shgo` has to see these, to pass them its `args` and to split a (value, gradient) pair.
    derivatives = {name: keywords.pop(name) for name in list(keywords) if name in ("jac", "hess")}
    return dict(derivatives, method=_Shgo(method, keywords))


def for_differential_evolution(
    method: Method = newton, **keywords: Any
) -> Callable[..., OptimizeResult]:
    """The ``polish`` of `scipy.optimize.differential_evolution`, from scipy 1.17.

    Bounds, constraints and integrality carry over, but ``args`` and ``vectorized`` must be repeated
    here. A polish that fails gets an `OptimizeWarning`, and leaves the unpolished answer.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    callable
        To pass as ``polish``.

    Raises
    ------
    RuntimeError
        If scipy is older than 1.17, since it would run its own polish instead.

    See Also
    --------
    for_shgo : The same for another global search.

    Examples
    --------
    >>> from scipy.optimize import differential_evolution, rosen
    >>> from scipy_newton import adapters
    >>> polish = adapters.for_differential_evolution()  # doctest: +SKIP
    >>> found = differential_evolution(rosen, [(-2, 2)] * 2, polish=polish)  # doctest: +SKIP
    """
    from importlib.metadata import version

    if tuple(map(int, version("scipy").split(".")[:2])) < _FIRST_SCIPY_WITH_POLISH:
        raise RuntimeError(
            f"scipy {version('scipy')} would ignore this `polish` and run its own; 1.17 is needed. "
            "Pass `polish=False`, and then the result's `x` to `minimize`."
        )
    return _Polish(method, keywords)


def for_stats_fit(method: Method = newton, **keywords: Any) -> Callable[..., OptimizeResult]:
    """The ``optimizer`` of `scipy.stats.fit`.

    The search is local, from ``guess`` or else the middle of the bounds. An integer parameter
    must be fixed by its bounds, or `ValueError` is raised.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    callable
        To pass as ``optimizer``.

    See Also
    --------
    for_distribution_fit : The same for a distribution's own ``fit``.

    Examples
    --------
    >>> from scipy import stats
    >>> from scipy_newton import adapters
    >>> bounds = {"loc": (-5, 5), "scale": (0.1, 5)}
    >>> fit = stats.fit(stats.norm, [1.0, 3.0], bounds, optimizer=adapters.for_stats_fit())
    >>> [round(float(value), 4) for value in fit.params]
    [2.0, 1.0]
    """
    return _StatsFit(method, keywords)


def for_distribution_fit(method: Method = newton, **keywords: Any) -> Callable[..., Array]:
    """The ``optimizer`` of a distribution's ``fit``, as in ``scipy.stats.t.fit``.

    That returns only the parameters, so a run that fails raises `scipy.stats.FitError`.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    callable
        To pass as ``optimizer``.

    See Also
    --------
    for_stats_fit : The same for `scipy.stats.fit`, which takes bounds.

    Examples
    --------
    >>> from scipy import stats
    >>> from scipy_newton import adapters
    >>> optimizer = adapters.for_distribution_fit()
    >>> _, loc, _ = stats.t.fit([1.0, 2.0, 2.5, 3.0, 4.0], fdf=5, optimizer=optimizer)
    >>> round(float(loc), 4)
    2.5
    """
    return _DistributionFit(method, keywords)


def for_statsmodels(
    method: Method = newton, *, model_hessian: bool = False, **keywords: Any
) -> dict[str, Any]:
    """Keywords for a statsmodels model: ``model.fit(**for_statsmodels(bounds=...))``.

    Give ``bounds``, ``constraints`` and ``tol`` here, since statsmodels would drop them.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    model_hessian : bool, optional
        Whether to use the model's own Hessian. By default it is differenced from the score, since
        a model that transforms its parameters while fitting, such as ``NegativeBinomial`` or
        ``SARIMAX``, passes a Hessian that is in other variables or that raises.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    dict
        To unpack into the model's ``fit``.

    See Also
    --------
    GLM : A generalised linear model that our methods fit directly.

    Examples
    --------
    >>> from scipy_newton import adapters
    >>> from statsmodels.api import Poisson  # doctest: +SKIP
    >>> model = Poisson([1, 2, 5, 9], [[1, 0], [1, 1], [1, 2], [1, 3]])  # doctest: +SKIP
    >>> fit = model.fit(disp=False, **adapters.for_statsmodels(bounds=(-1, 0.5)))  # doctest: +SKIP
    """
    if not model_hessian:
        keywords.setdefault("hess", None)
    # With these two keys taken, Python refuses the same keywords given to `fit` itself.
    limits = {"bounds": keywords.get("bounds"), "constraints": keywords.get("constraints", ())}
    return {"method": "minimize", "min_method": _Minimize(method, keywords), **limits}


def for_gaussian_process(
    method: Method = newton, **keywords: Any
) -> Callable[..., tuple[Array, float]]:
    """The ``optimizer`` of scikit-learn's ``GaussianProcessRegressor`` or classifier.

    A run that fails gets an `OptimizeWarning`, not an error, since another restart may succeed.

    Parameters
    ----------
    method : callable, optional
        One of our methods, by default `newton`.
    **keywords
        Any of the method's arguments and options. They win over the caller's own.

    Returns
    -------
    callable
        To pass as ``optimizer``.

    See Also
    --------
    for_statsmodels : The same for the models of statsmodels.

    Examples
    --------
    >>> from scipy_newton import adapters
    >>> optimizer = adapters.for_gaussian_process(maxiter=200)
    >>> from sklearn.gaussian_process import GaussianProcessRegressor  # doctest: +SKIP
    >>> regressor = GaussianProcessRegressor(optimizer=optimizer)  # doctest: +SKIP
    """
    return _GaussianProcess(method, keywords)


class _Adapter:
    """A method with some keywords set. Users' stored models name these classes: keep the names."""

    def __init__(self, method: Method, keywords: dict[str, Any]) -> None:
        if not callable(method):
            raise TypeError(f"`method` must be a method such as `newton`, but is {method!r:.80}.")
        self.method, self.keywords = method, keywords

    def __repr__(self) -> str:
        keywords = ", ".join(f"{name}={value!r}" for name, value in self.keywords.items())
        return f"<adapted {getattr(self.method, '__name__', self.method)}({keywords})>"

    def run(self, fun: Callable[..., Any], x0: Any, **callers: Any) -> OptimizeResult:
        """Run the method with the caller's keywords and the user's."""
        keywords = {**_lean_options(self.method), **callers, **self.keywords}
        for name in ("bounds", "constraints"):
            if _is_given(callers.get(name)):
                if _is_given(self.keywords.get(name)):
                    raise ValueError(
                        f"The adapter's `{name}` would replace those that its caller passes. "
                        "Give them all to the caller."
                    )
                keywords[name] = callers[name]
        return self.method(fun, x0, **keywords)


class _Minimize(_Adapter):
    def __call__(self, fun: Callable[..., Any], x0: Any, **callers: Any) -> OptimizeResult:
        return self.run(fun, x0, **callers)


class _Shgo(_Adapter):
    def lower(self) -> str:
        """The key under which `shgo` passes on everything. Without it, it raises `KeyError`."""
        return "_custom"

    def __call__(self, fun: Callable[..., Any], x0: Any, **callers: Any) -> OptimizeResult:
        result = _warn_of_failure(self.run(fun, x0, **callers), "A local search of `shgo`")
        if not result.success and (result.status == Status.INFEASIBLE or result.maxcv > 0):
            result["fun"] = math.inf  # `shgo` ranks by value alone
        return result


class _Polish(_Adapter):
    def __call__(
        self, fun: Callable[..., Any], x0: Array, bounds: Any, constraints: Any = ()
    ) -> OptimizeResult:
        try:
            # `differential_evolution` reports failure for the least violation.
            result = solve_strictly(
                lambda tighter: self.run(fun, x0, bounds=bounds, constraints=tighter),
                constraints,
                len(x0),
            )
        except (TypeError, ValueError, IndexError) as error:
            vars(error).setdefault("__notes__", []).append(
                "`differential_evolution` does not pass `args` or `vectorized` to a polish. If it "
                "has either, give the same to `for_differential_evolution`."
            )
            raise
        return _warn_of_failure(result, "The polish")


class _StatsFit(_Adapter):
    def __call__(
        self, fun: Callable[..., Any], bounds: Any, x0: Any = None, integrality: Any = False
    ) -> OptimizeResult:
        box = read_bounds(bounds, len(bounds))
        lower = np.where(integrality, np.ceil(box.lower), box.lower)
        upper = np.where(integrality, np.floor(box.upper), box.upper)
        free = np.flatnonzero(np.logical_and(integrality, lower != upper))
        if free.size:
            raise ValueError(
                f"Parameter {free[0]} must be an integer (`integrality`), which Newton's method "
                "cannot search over. Fix it with equal `bounds`, and fit once for each value."
            )
        start = lower / 2 + upper / 2 if x0 is None else x0
        return self.run(fun, start, bounds=np.column_stack([lower, upper]))


class _DistributionFit(_Adapter):
    def __call__(self, fun: Callable[..., Any], x0: Any, args: Any = (), disp: Any = 0) -> Array:
        from scipy.stats import FitError

        result = self.run(fun, x0, args=args, disp=disp)
        if not result.success:
            raise FitError(f"The fit failed, with its free parameters {result.x}. {result.message}")
        return np.asarray(result.x)


class _GaussianProcess(_Adapter):
    def __call__(self, fun: Callable[..., Any], x0: Array, bounds: Any) -> tuple[Array, float]:
        result = self.run(fun, x0, jac=True, bounds=bounds)
        _warn_of_failure(result, "The search for the kernel's parameters")
        return result.x, result.fun


def _lean_options(method: Any) -> dict[str, Any]:
    """No Hessian at the answer, if the method has that option and the user has not bound it."""
    takes_it = "final_hessian" in parameters_of(method)
    bound = isinstance(method, partial) and "final_hessian" in method.keywords
    return {"final_hessian": False} if takes_it and not bound else {}


def _is_given(limits: Any) -> bool:
    return limits is not None and not (isinstance(limits, list | tuple) and not limits)


def _warn_of_failure(result: OptimizeResult, subject: str) -> OptimizeResult:
    if not result.success:
        warnings.warn(f"{subject} failed. {result.message}", OptimizeWarning, stacklevel=3)
    return result
