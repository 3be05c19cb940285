"""Reads the arguments of `root`, in the form of whichever scipy method they were written for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.functions import AUTOMATIC, is_flag
from scipy_newton._core.inputs import read_point
from scipy_newton._core.options import read_number
from scipy_newton._core.returns import BadReturn, joined
from scipy_newton._core.text import printable
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._linalg.matrices import Matrix, is_operator

_MINPACK = ("hybr", "lm")
_METHODS = (
    *_MINPACK,
    *("broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing"),
    *("krylov", "df-sane"),
)
_TOLERANCES = ("xtol", "xatol", "ftol", "fatol")
# scipy's methods other than MINPACK's demand this `fatol` beside any `ftol`.
_USUAL_FATOL = EPSILON ** (1 / 3)
_PASSED_ON = (
    *("derivatives", "disp", "domain_errors", "maxtime"),
    *("vectorized", "workers", "checkpoint"),
)
_READ = {
    *("maxiter", "maxfev", "nit", "eps", "diag", "band", "col_deriv", "jac_sparsity"),
    *("tol_norm", "fnorm", "jac_options"),
}
# These tune the insides of one scipy method or another, and say nothing about the answer.
_IGNORED = {"factor", "gtol", "line_search", "M", "eta_strategy", "sigma_eps", "sigma_0"}


def _largest(vector: Array) -> float:
    return float(np.abs(vector).max())


@dataclass(frozen=True)
class RootOptions:
    """The user's reasons to stop early, of which zero turns one off, and their Krylov choices."""

    xtol: float = 0.0
    xatol: float = 0.0
    ftol: float = 0.0
    fatol: float = 0.0
    together: bool = False  # whether `ftol` and `fatol` have to hold at once
    norm: Callable[[Array], float] = _largest
    krylov: bool = False
    preconditioner: Matrix | None = None


class RootSettings:
    """`method`, `tol` and `options`, checked."""

    def __init__(self, method: Any, tol: Any, options: Mapping[str, Any]) -> None:
        self.method = method.lower() if isinstance(method, str) else method
        if self.method not in _METHODS:
            raise ValueError(f"Unknown solver {method!r:.80}: `method` must be one of {_METHODS}.")
        given = {"ftol" if self.method == "df-sane" else "xtol": tol, **options}
        self.options = {name: value for name, value in given.items() if value is not None}
        unknown = set(given) - {*_TOLERANCES, *_PASSED_ON, *_READ, *_IGNORED}
        if unknown:
            warn_user(f"Unknown solver options: {printable(', '.join(sorted(map(str, unknown))))}.")

    def common(self) -> dict[str, Any]:
        """The options that every method of ours has. To MINPACK, a limit of 0 is the default."""
        given = self.options
        common = {name: given[name] for name in _PASSED_ON if name in given}
        common["maxfev"] = given.get("maxfev") or None
        if self.method == "lm":
            common["maxfev"] = given.get("maxiter") or common["maxfev"]
        else:
            common["maxiter"] = given.get("nit", given.get("maxiter"))
        if given.get("eps"):  # the relative noise in F
            common["finite_diff_rel_step"] = math.sqrt(
                max(read_number("eps", given["eps"]), EPSILON)
            )
        return common

    def root_options(self, has_jacobian: bool) -> RootOptions:
        """The tolerances, and how to solve for a step. An infinite tolerance is none."""
        given = self.options
        numbers = {name: read_number(name, given[name]) for name in _TOLERANCES if name in given}
        chosen: dict[str, Any] = {name: size for name, size in numbers.items() if size < math.inf}
        if "ftol" in chosen and self.method not in (*_MINPACK, "df-sane"):
            chosen.update(together=True, fatol=chosen.get("fatol", _USUAL_FATOL))
        if norm := given.get("tol_norm", given.get("fnorm")):
            chosen["norm"] = norm
        preconditioner = given.get("jac_options", {}).get("inner_M")
        if hasattr(preconditioner, "setup"):  # one of scipy's own Jacobian approximations
            preconditioner = None
        krylov = self.method == "krylov" and not has_jacobian and "jac_sparsity" not in given
        return RootOptions(krylov=krylov, preconditioner=preconditioner, **chosen)

    def pattern(self, size: int) -> Matrix | None:
        """`jac_sparsity`, or the pattern that `band` describes."""
        if min(self.options.get("band", [-1])) < 0:  # to MINPACK, a negative width is no band
            return self.options.get("jac_sparsity")
        below, above = (min(int(width), size - 1) for width in self.options["band"])
        offsets = np.arange(-below, above + 1)
        return sparse.diags(np.ones(offsets.size), offsets, (size, size))

    def units(self, size: int) -> Array | None:
        """The variables' scales, from `diag`."""
        if "diag" not in self.options:
            return None
        diagonal = read_point(self.options["diag"], "diag")
        if diagonal.size not in (1, size) or not (diagonal > 0).all():
            raise ValueError(f"The option `diag` must be {size} positive numbers: {diagonal}.")
        return 1 / np.broadcast_to(diagonal, size)


class Equations:
    """The user's functions, as functions of a real vector.

    All of scipy's methods but MINPACK's keep the shape of x0, and take complex unknowns.
    """

    def __init__(self, fun: Any, jac: Any, x0: Any, settings: RootSettings) -> None:
        if not callable(fun):
            raise TypeError(f"`fun` must be callable, but is {fun!r:.80}.")
        if not (jac is None or callable(jac) or is_flag(jac)):
            raise TypeError(f"`jac` must be callable, a bool or None, but is {jac!r:.80}.")
        self._fun, self._method = fun, settings.method
        self._jac: Callable[..., Any] | None = jac if callable(jac) else None
        self._paired = not callable(jac) and bool(jac)
        self._by_columns = bool(settings.options.get("col_deriv"))
        self._shape = (-1,) if self._method in _MINPACK else np.shape(x0)
        self._complex = np.iscomplexobj(x0) and self._method not in _MINPACK
        self._vectorized = bool(settings.options.get("vectorized"))
        derivatives = settings.options.get("derivatives")
        # With these, x is complex or is being traced, and so is what `fun` returns.
        self._traced = derivatives in (*AUTOMATIC, "complex") and not self._paired
        if self._complex and (self._traced or self._vectorized):
            raise ValueError(
                "Complex unknowns cannot take the options `vectorized`, or `derivatives` of 'jax', "
                "'torch' or 'complex'. Give their real and imaginary parts as separate unknowns."
            )
        if self._paired and derivatives == "torch":
            raise ValueError("With `jac=True`, `derivatives='torch'` has no use. Leave one out.")
        self.has_jacobian = self._paired or self._jac is not None
        self.start = read_point(self._flat(x0), "x0")
        self._called = False
        self._last: tuple[Any, Any] | None = None

    def shaped(self, vector: NDArray[Any]) -> NDArray[Any]:
        """A vector of ours, in the user's form."""
        return (vector.view(complex) if self._complex else vector).reshape(self._shape)

    def residuals(self, x: NDArray[Any], *args: Any) -> Any:
        """F."""
        if self._vectorized and not self._paired:
            return self._at_columns(x, args)
        if self._traced:
            returned = self._fun(x.reshape(self._shape), *args)
            return returned.reshape(-1) if hasattr(returned, "reshape") else returned
        key, returned = self._paired and x.tobytes(), self._fun(self.shaped(x), *args)
        if self._paired:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise BadReturn(
                    f"With `jac=True`, `fun` must return (F, Jacobian), not {returned!r:.80}."
                )
            returned, self._last = returned[0], (key, returned[1])
        flat = self._flat(returned)
        first, self._called = not self._called, True  # later, a change of size is the fault
        if first and (flat.size < x.size or (flat.size > x.size and self._method != "lm")):
            raise BadReturn(
                f"`fun` returned {flat.size} values for {x.size} variables. They must be as many, "
                "or more with method='lm'. `least_squares` takes any number."
            )
        return flat

    def _at_columns(self, x: NDArray[Any], args: tuple[Any, ...]) -> Any:
        """F at many points, which lie along the last axis."""
        if len(self._shape) < 2:
            return self._fun(x, *args)
        returned = self._fun(x.reshape(*self._shape, x.shape[-1]), *args)
        return returned.reshape(-1, x.shape[-1]) if hasattr(returned, "reshape") else returned

    def jacobian(self, x: NDArray[Any], *args: Any) -> Any:
        """Its Jacobian."""
        if self._jac is not None:
            matrix = self._jac(self.shaped(x), *args)
        elif self._last is not None and self._last[0] == x.tobytes():
            matrix = self._last[1]
        else:
            matrix = self._fun(self.shaped(x), *args)[1]
        if not (sparse.issparse(matrix) or is_operator(matrix)):
            matrix = np.asarray(matrix)
        if self._complex:  # multiplying by a + ib acts on (real, imaginary) as [[a, -b], [b, a]]
            matrix = sparse.csr_matrix(matrix)
            matrix = sparse.kron(matrix.real, np.eye(2)) + sparse.kron(
                matrix.imag, [[0, -1], [1, 0]]
            )
        return matrix.T if self._by_columns else matrix

    def _flat(self, values: Any) -> NDArray[Any]:
        if type(values) is np.ndarray and values.ndim == 1 and not self._complex:
            return values
        flat = np.ravel(joined(values))
        return np.ascontiguousarray(flat, dtype=complex).view(float) if self._complex else flat
