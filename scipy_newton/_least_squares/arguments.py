"""Reads the arguments of `least_squares`, refusing what scipy's refuses."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.functions import AUTOMATIC
from scipy_newton._core.inputs import by_label, read_bounds, read_point
from scipy_newton._core.options import read_number
from scipy_newton._core.returns import BadReturn
from scipy_newton._least_squares.losses import LOSSES, Loss
from scipy_newton._linalg.box import Box
from scipy_newton._linalg.matrices import is_operator

_SCHEMES = {
    "2-point": "auto",
    "3-point": "central",
    "cs": "complex",
    **{name: name for name in AUTOMATIC},
}
_LSMR_OPTIONS = {"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show", "x0"}


def start(x0: Any) -> Array:
    """A finite vector."""
    if np.iscomplexobj(x0):
        raise ValueError("`x0` must be real. Give real and imaginary parts as separate variables.")
    return read_point(x0, "x0")


def sides_by_label(given: Any, x0: Any) -> Any:
    """(lower, upper), with a side that has the labels of x0 put in their order."""
    if not isinstance(given, tuple | list):
        return given
    return [by_label(side, x0, "bounds") for side in given]


def limits(bounds: Any, size: int) -> Box:
    """A box from `Bounds`, or from (lower, upper)."""
    if hasattr(bounds, "lb"):
        return read_bounds(bounds, size)
    if not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
        raise ValueError(f"`bounds` must be a `Bounds` or (lower, upper), but is {bounds!r:.80}.")
    lower, upper = bounds
    if type(lower) is type(upper) is float and (lower, upper) == (-math.inf, math.inf):
        return read_bounds(None, size)
    if any(limit is None for side in bounds for limit in np.ravel(side)):
        raise ValueError(
            "`bounds` must be (lower, upper), with -np.inf or np.inf for no limit, but it holds "
            "None. Unlike `minimize`, this function does not take a pair for each variable."
        )
    sides = [np.asarray(side, dtype=float) for side in bounds]
    if any(side.shape not in ((), (size,)) for side in sides):
        raise ValueError(f"Each side of `bounds` must be a number, or {size} of them.")
    return read_bounds(np.column_stack([np.broadcast_to(side, size) for side in sides]), size)


def bounds(given: Any, x0: Array) -> Box:
    """The same, which must hold the start."""
    box = limits(given, x0.size)
    if box.bounded and (outside := box.clip(x0) != x0).any():
        index = int(np.argmax(outside))
        raise ValueError(
            f"Initial guess is outside of provided bounds: x0[{index}] is {x0[index]}, and its "
            f"`bounds` are ({box.lower[index]}, {box.upper[index]})."
        )
    return box


def loss(rho: Any, scale: Any) -> Loss | None:
    """None is the plain sum of squares."""
    if not callable(rho) and rho not in ("linear", *LOSSES):
        raise ValueError(f"`loss` must be callable, 'linear' or one of {(*LOSSES,)}: {rho!r:.80}.")
    if rho == "linear":
        return None
    size = abs(read_number("f_scale", scale))  # only its square counts
    if not 0 < size < math.inf:
        raise ValueError(f"`f_scale` must be a positive number, but is {scale!r:.80}.")
    return Loss(rho if callable(rho) else LOSSES[rho], size)


def tolerances(method: str, **given: Any) -> dict[str, Any]:
    """Under the names of our options."""
    numbers = {
        name: None if value is None else read_number(name, value)
        for name, value in given.items()
        if not (isinstance(value, str) and value == "auto")
    }
    off = [name for name, value in numbers.items() if value is None or value < EPSILON]
    if len(off) == len(given) or (off and method == "lm"):
        raise ValueError(
            f"`{off[0]}` must be above the machine precision. Leave the tolerances out, to go on "
            "until the noise hides any further gain."
        )
    return {"xrtol" if name == "xtol" else name: value for name, value in numbers.items()}


def from_minpack(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of scipy's `leastsq` under the names of `least_squares`."""
    keywords = dict(given)
    keywords.pop("factor", None)  # MINPACK's first radius
    if noise := keywords.pop("epsfcn", None):
        keywords["diff_step"] = max(read_number("epsfcn", noise), EPSILON) ** 0.5
    if (diagonal := keywords.pop("diag", None)) is not None:
        keywords["x_scale"] = 1 / np.asarray(diagonal, dtype=float)
    for name in ("ftol", "xtol", "gtol"):  # MINPACK takes one that rounding can never meet
        if keywords.get(name) != "auto" and read_number(name, keywords.get(name) or 0) < EPSILON:
            keywords.pop(name, None)
    return keywords


def jacobian(jac: Any, derivatives: Any) -> tuple[Callable[..., Any] | None, str]:
    """The user's function, if there is one, and the scheme."""
    if callable(jac):
        return jac, derivatives
    if not (isinstance(jac, str) and jac in _SCHEMES):
        raise ValueError(f"`jac` must be callable or one of {(*_SCHEMES,)}, but is {jac!r:.80}.")
    if _SCHEMES[jac] not in ("auto", derivatives) and derivatives != "auto":
        raise ValueError(f"{jac=} and {derivatives=} ask for different schemes. Leave `jac` out.")
    return None, _SCHEMES[jac] if derivatives == "auto" else derivatives


def scales(x_scale: Any, size: int) -> Array | None:
    """None leaves the scales to the Jacobian."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    given = np.asarray(x_scale)
    usable = given.dtype.kind in "iuf" and given.shape in ((), (size,))
    if not usable or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(
            f"`x_scale` must be 'jac', a positive number or {size} of them: {x_scale!r:.80}."
        )
    return np.broadcast_to(given, size).astype(float)


def check_choices(
    method: Any, solver: Any, options: Mapping[str, Any] | None, verbose: Any, max_nfev: Any
) -> None:
    """Raise at a value that scipy does not know."""
    choices = {
        "method": (method, ("trf", "dogbox", "lm")),
        "tr_solver": (solver, (None, "exact", "lsmr")),
        "verbose": (verbose, (0, 1, 2)),
    }
    for name, (value, known) in choices.items():
        if value not in known:
            raise ValueError(f"`{name}` must be one of {known}, but is {value!r:.80}.")
    if unknown := set(options or ()) - _LSMR_OPTIONS:
        raise TypeError(f"`tr_options` has {unknown.pop()!r}, but takes {sorted(_LSMR_OPTIONS)}.")
    if max_nfev is not None and not read_number("max_nfev", max_nfev) > 0:
        raise ValueError(f"`max_nfev` must be None or positive, but is {max_nfev!r:.80}.")


def check_method_takes(method: str, solver: Any, given: Mapping[str, Any]) -> None:
    """Raise at a combination that scipy refuses."""
    for name in (name for name, value in given.items() if value):
        if method == "lm":
            raise ValueError(f"method='lm' cannot take `{name}`. Leave `method` out.")
        if solver == "exact" and name == "jac_sparsity":
            raise ValueError("tr_solver='exact' cannot take `jac_sparsity`. Leave `tr_solver` out.")


@dataclass
class CheckedJacobian:
    """The user's `jac`, with the same check on what it returns."""

    function: Callable[..., Any]
    method: str
    solver: Any
    x_scale: Any

    def __call__(self, *arguments: Any) -> Any:
        matrix = self.function(*arguments)
        if sparse.issparse(matrix) or is_operator(matrix):
            if self.method == "lm" or self.solver == "exact":
                name = "method" if self.method == "lm" else "tr_solver"
                raise BadReturn(f"This `{name}` needs `jac` to return an array. Leave it out.")
            if is_operator(matrix) and isinstance(self.x_scale, str):
                raise BadReturn("x_scale='jac' needs the entries of `jac`, not an operator.")
        return matrix
