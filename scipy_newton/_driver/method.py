"""What the methods for `scipy.optimize.minimize` share: their signature, and how they run."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, cast

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from scipy_newton._core.options import DEFAULTS, Options
from scipy_newton._core.printed_result import Result
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.scalar import ScalarCall
from scipy_newton._driver.solve import Request, solve

if TYPE_CHECKING:
    from typing_extensions import Unpack

Function: TypeAlias = Callable[..., Any]
_Method = TypeVar("_Method", bound=Function)

# `minimize_scalar` passes no x0, and always a `bracket`, if only None.
_NO_START: Any = object()


class Method(Protocol):
    """Any of the methods, as an argument of another function."""

    __name__: str

    def __call__(
        self,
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
    ) -> OptimizeResult:
        """Minimise `fun` from `x0`."""


def method(function: _Method) -> _Method:
    """Publish a function as a method. It is not wrapped, so an editor shows it as it is written."""
    show_options(function)
    # `x0` is required in the signature, yet `minimize_scalar` must be able to leave it out.
    function.__defaults__ = (_NO_START, *(function.__defaults__ or ()))
    function.__module__ = "scipy_newton"  # the path that pickles record
    return function


def show_options(function: Function, **defaults: Any) -> None:
    """Spell out the common options for `help` and `inspect`, which do not read `Unpack`."""
    *written, rest = inspect.signature(function).parameters.values()
    common = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in {**DEFAULTS, **defaults}.items()
    ]
    own = [parameter for parameter in written if parameter.name not in DEFAULTS]
    parameters = [p.replace(annotation=p.empty) for p in (*own, *common, rest)]
    vars(function)["__signature__"] = inspect.Signature(parameters)


def run_method(recipe: Recipe, request: Request) -> Result:
    """The result for a call from `minimize`, from `minimize_scalar` or from the user."""
    if request.x0 is not _NO_START:
        return cast(Result, solve(recipe, request)[1])
    options = dict(request.options)
    if "bracket" not in options:
        raise TypeError(f"{recipe.name}() missing 1 required argument: 'x0'")
    bracket = options.pop("bracket")
    scalar = ScalarCall(recipe, dataclasses.replace(request, options=options), bracket)
    return cast(Result, scalar.result())
