"""Turns a function that returns a recipe into a method for `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, cast

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.options import DEFAULTS, Options
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.scalar import ScalarCall
from scipy_newton._driver.solve import Request, solve

if TYPE_CHECKING:
    from typing_extensions import Unpack

# `minimize_scalar` passes no x0, and always a `bracket`, if only None.
_NO_START: Any = object()


class Method(Protocol):
    """What editors and type checkers see of a method."""

    __name__: str

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Unpack[Options],
    ) -> OptimizeResult:
        """Minimise `fun` from `x0`."""


def method(make_recipe: Callable[..., Recipe]) -> Method:
    """The keywords of `make_recipe` become the method's own options, beside the common ones."""
    own = inspect.signature(make_recipe).parameters

    def call(
        fun: Any,
        x0: Any = _NO_START,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **options: Any,
    ) -> OptimizeResult:
        chosen = {name: options.pop(name) for name in own if name in options}
        # None means the default, except where it turns the line search off.
        chosen = {k: v for k, v in chosen.items() if v is not None or k == "line_search"}
        recipe = make_recipe(**chosen)
        request = Request(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, options)
        if x0 is not _NO_START:
            return solve(recipe, request)[1]
        if "bracket" not in options:
            raise TypeError(f"{make_recipe.__name__}() missing 1 required argument: 'x0'")
        scalar = ScalarCall(recipe, request, options.pop("bracket"))
        return scalar.finish(solve(recipe, scalar.request)[1])

    *inputs, rest = inspect.signature(call).parameters.values()
    inputs = [p.replace(default=p.empty) if p.name == "x0" else p for p in inputs]
    common = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in {**DEFAULTS, **make_recipe().defaults}.items()
    ]
    parameters = [p.replace(annotation=p.empty) for p in (*inputs, *own.values(), *common, rest)]
    vars(call)["__signature__"] = inspect.Signature(parameters, return_annotation="OptimizeResult")
    call.__name__ = call.__qualname__ = make_recipe.__name__
    call.__module__ = "scipy_newton"  # the path that pickles record
    shared = f"As for `newton`: the inputs, the result, and the options {', '.join(DEFAULTS)}."
    call.__doc__ = (inspect.getdoc(make_recipe) or "").replace(
        "{shared}", textwrap.fill(shared, 96)
    )
    return cast(Method, call)
