"""Reads `fun`, `jac`, `hess` and `hessp` in every form that `minimize` accepts."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._linalg.matrices import Matrix

AUTOMATIC = ("jax", "torch")  # the libraries for automatic differentiation
SCHEMES = ("auto", "forward", "central", "complex", "numdifftools", *AUTOMATIC)
_NAMED_SCHEMES = {
    "2-point": "forward",
    "3-point": "central",
    "cs": "complex",
    "numdifftools": "numdifftools",
}


@dataclass
class Functions:
    """What the user supplied.

    With `paired`, `fun` returns (value, gradient). With `residuals`, it returns a vector, `jac`
    its Jacobian, and the objective is half its squared length.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
    paired: bool = False
    residuals: bool = False
    approximated: tuple[str, ...] = ()  # "jac" or "hess", if given as a scheme or a strategy

    @property
    def has_gradient(self) -> bool:
        """Whether there is a gradient in either form."""
        return self.paired or self.jac is not None


@dataclass(frozen=True)
class Schemes:
    """The user's choices about derivatives."""

    gradient: str = "auto"
    hessian: str = "auto"
    first_steps: Array | None = None
    strategy: Any = None  # a `HessianUpdateStrategy`
    pattern: Matrix | None = None  # of the Hessian
    # Takes the run's `Calls`, x and a vector, and returns about H⁻¹ times the vector.
    preconditioner: Callable[[Any, Array, Array], Array] | None = None
    first_hessian: Array | None = None  # the inverse of `hess_inv0`, over the variables that move
    final_hessian: bool = True  # whether a success has to bring a whole measured Hessian


def read_functions(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any) -> Functions:
    """The callables among the user's arguments."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, but is {fun!r:.80}.")
    jac = bool(jac) if is_flag(jac) else jac
    hess, hessp = (None if form is False else form for form in (hess, hessp))
    if hessp is not None and not callable(hessp):
        raise TypeError(f"`hessp` must be callable or None, but is {hessp!r:.80}.")
    if not (jac is None or callable(jac) or isinstance(jac, bool) or is_named(jac)):
        raise _unknown_form("jac", jac, "True")
    if not (hess is None or is_function(hess) or is_named(hess) or is_strategy(hess)):
        raise _unknown_form("hess", hess, "a HessianUpdateStrategy instance")
    paired = jac is True
    # `minimize` splits a `jac=True` function in two around a cache, which would hide real calls.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac, paired = vars(fun)["fun"], None, True
    return Functions(
        fun,
        args if isinstance(args, tuple) else (args,),
        jac if callable(jac) else None,
        hess if is_function(hess) else None,
        hessp if hess is None else None,
        paired,
        approximated=tuple(
            name
            for name, form in {"jac": jac, "hess": hess}.items()
            if is_named(form) or is_strategy(form)
        ),
    )


def read_schemes(derivatives: Any, jac: Any, hess: Any, first_steps: Array | None) -> Schemes:
    """How to difference: a string in `jac` or `hess` overrides `derivatives` for that one."""
    if not (isinstance(derivatives, str) and derivatives in SCHEMES):
        raise ValueError(f"`derivatives` must be one of {SCHEMES}, but is {derivatives!r:.80}.")
    if derivatives in AUTOMATIC:
        if is_named(hess) and hess == "cs" and not jac:
            raise ValueError(
                "`hess='cs'` needs a gradient that takes complex x, which "
                f"`derivatives={derivatives!r}` does not give. Leave `hess` out, for the exact one."
            )
        derivatives = "auto"  # for the differences that stand in where its own are not finite
    gradient = _NAMED_SCHEMES[jac] if is_named(jac) else derivatives
    hessian = _NAMED_SCHEMES[hess] if is_named(hess) else gradient
    if gradient == "auto" and hessian == "complex" and not jac:
        gradient = "complex"  # there is no gradient to give the complex step to, but f can take it
    return Schemes(gradient, hessian, first_steps, hess if is_strategy(hess) else None)


def parameters_of(function: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters in its signature; none for a builtin that has no signature."""
    keywords: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # annotations would be evaluated, and may name what is absent
        import annotationlib

        keywords["annotation_format"] = annotationlib.Format.STRING
    try:
        return inspect.signature(function, **keywords).parameters
    except (TypeError, ValueError):
        return {}


def is_flag(form: Any) -> bool:
    """Whether it stands for True or False, as 1 and 0 do in scipy, alone or in an array."""
    if isinstance(form, np.ndarray | np.generic):
        return form.size == 1 and form.dtype.kind in "biu"
    return isinstance(form, int)


def is_named(form: Any) -> bool:
    """Whether it is the name of a differencing scheme."""
    return isinstance(form, str) and form in _NAMED_SCHEMES


def is_strategy(form: Any) -> bool:
    """Whether it is a `HessianUpdateStrategy`."""
    return hasattr(form, "get_matrix") and not isinstance(form, type)


def is_function(form: Any) -> bool:
    """Whether it is a function, and not a strategy or its class."""
    return callable(form) and not hasattr(form, "get_matrix")


def _unknown_form(name: str, given: Any, other: str) -> ValueError:
    return ValueError(
        f"`{name}` must be callable, None, {other} or one of {tuple(_NAMED_SCHEMES)}, "
        f"but is {given!r:.80}."
    )
