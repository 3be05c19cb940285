"""Reads `options`: our own, and those of every scipy method that the code was written for."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from scipy_newton._base import EPSILON, Array
from scipy_newton._core.budget import Budget
from scipy_newton._core.functions import is_flag
from scipy_newton._core.stepper import StepLimits
from scipy_newton._core.text import printable
from scipy_newton._core.tolerances import TerminationOptions, Tolerances
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._core.variables import Variables, typical_size


class Options(TypedDict, total=False):
    """The options that every method takes, for editors and type checkers."""

    derivatives: str
    maxiter: float | None
    maxfev: float | None
    maxfun: float | None
    maxtime: float | None
    tol: float | None
    gtol: float | None
    norm: float
    ftol: float | None
    fatol: float | None
    xtol: float | None
    xrtol: float | None
    feasibility_tol: float | None
    eps: Any
    finite_diff_rel_step: Any
    initial_trust_radius: float | None
    max_trust_radius: float | None
    hess_sparsity: Any
    preconditioner: Any
    hess_inv0: Any
    final_hessian: bool
    domain_errors: type[Exception] | tuple[type[Exception], ...] | None
    workers: Any
    vectorized: bool
    checkpoint: str | os.PathLike[str] | None
    disp: bool
    return_all: bool


DEFAULTS: Options = {
    "derivatives": "auto",
    "maxiter": 10_000,
    "maxfev": None,
    "maxfun": None,
    "maxtime": None,
    "tol": None,
    "gtol": None,
    "norm": math.inf,
    "ftol": None,
    "fatol": None,
    "xtol": None,
    "xrtol": None,
    "feasibility_tol": None,
    "eps": None,
    "finite_diff_rel_step": None,
    "initial_trust_radius": None,
    "max_trust_radius": None,
    "hess_sparsity": None,
    "preconditioner": None,
    "hess_inv0": None,
    "final_hessian": True,
    "domain_errors": None,
    "workers": None,
    "vectorized": False,
    "checkpoint": None,
    "disp": False,
    "return_all": False,
}

# Other scipy methods' names for the same things.
ALIASES = {
    "xatol": "xtol",
    "initial_tr_radius": "initial_trust_radius",
    "rhobeg": "initial_trust_radius",
    "final_tr_radius": "xtol",
    "catol": "feasibility_tol",
    "stepmx": "max_trust_radius",
    "verbose": "disp",
}

# Under these names, zero or less means the default.
_ZERO_IS_DEFAULT = ("stepmx", "catol")

# These tune the insides of one scipy method or another, and say nothing about the answer.
IGNORED = frozenset(
    {
        *("iprint", "mesg_num", "eta", "c1", "c2", "maxcor", "maxls"),
        *("scale", "offset", "maxCGit", "accuracy", "minfev", "rescale"),
        *("inexact", "subproblem_maxiter", "adaptive", "direc"),
        "initial_simplex",  # but for its first vertex, which is read as x0
        *("barrier_tol", "sparse_jacobian", "factorization_method", "initial_constr_penalty"),
        *("initial_barrier_parameter", "initial_barrier_tolerance"),
    }
)


class _NotANumber(ValueError, TypeError):
    """Of both classes, since scipy's methods raise either."""


class Settings:
    """The options, checked, with the defaults filled in. None always means the default."""

    def __init__(self, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self._values: dict[str, Any] = {**DEFAULTS, **defaults}
        self._given_as: dict[str, str] = {}
        for name, value in options.items():
            own = ALIASES.get(name, name)
            if own not in DEFAULTS:
                _warn_unless_known(name)
            elif value is None or (name in _ZERO_IS_DEFAULT and read_number(name, value) <= 0):
                continue
            elif own == name or not options.get(own):
                self._values[own], self._given_as[own] = value, name

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def number(self, name: str, missing: float = math.inf) -> float:
        """An option that is any real number."""
        value = self._values[name]
        if value is None:
            return missing
        return read_number(self._given_as.get(name, name), value)

    def flag(self, name: str) -> bool:
        """An option that is True or False."""
        value = self._values[name]
        if not (isinstance(value, int) or is_flag(value)):
            raise ValueError(f"The option `{name}` must be True or False, but is {value!r:.80}.")
        return bool(value)

    def positive(self, name: str) -> float:
        """An option that must be above zero; infinity if it was not given."""
        number = self.number(name)
        if number <= 0:
            raise ValueError(f"The option `{self._given_as[name]}` must be positive: {number}.")
        return number

    def step_limits(self, budget: Budget) -> StepLimits:
        """The limits on the length of a step."""
        return StepLimits(
            budget, self.positive("initial_trust_radius"), self.positive("max_trust_radius")
        )

    def feasibility_tol(self) -> float | None:
        """The violation that the user allows, if they said."""
        return None if self["feasibility_tol"] is None else self.positive("feasibility_tol")

    def budget(self) -> Budget:
        """The limits on the run, with its clock started."""
        return Budget(
            self.number("maxiter"),
            self.number("maxfev"),
            self.number("maxfun"),
            self.number("maxtime"),
        )

    def tolerances(self, termination: TerminationOptions) -> Tolerances:
        """The reasons to stop early. A negative one means the default, as it does in TNC."""
        given = {
            name: max(self.number(name, 0.0), 0.0) for name in ("ftol", "fatol", "xtol", "xrtol")
        }
        gtol = self.number("gtol", self.number("tol", 0.0))
        return Tolerances(
            gtol=max(gtol, 0.0), norm=self.number("norm"), termination=termination, **given
        )

    def first_steps(self, variables: Variables) -> Array | None:
        """The user's guess at the difference step for each variable that moves."""
        if self["eps"] is not None:
            return read_steps(self["eps"], variables, "eps")
        return read_steps(self["finite_diff_rel_step"], variables, "finite_diff_rel_step", True)


def read_number(name: str, value: Any) -> float:
    """A real number, or an array that holds one."""
    if type(value) is int:
        return float(value)
    try:
        number = math.nan if isinstance(value, str) else float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise _NotANumber(f"The option `{name}` must be a number, but is {value!r:.80}.")
    return number


def read_domain_errors(given: Any) -> tuple[type[Exception], ...]:
    """The exception classes that mean "outside the domain"."""
    if given is None:
        return ()
    classes = tuple(given) if isinstance(given, tuple | list | set) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in classes):
        raise TypeError(
            "The option `domain_errors` must be a subclass of `Exception`, or a tuple of them, "
            f"but is {given!r:.80}."
        )
    return classes


def read_steps(given: Any, variables: Variables, name: str, relative: bool = False) -> Array | None:
    """A positive step for each variable that moves. As in scipy, zero asks for the default."""
    if given is None:
        return None
    try:
        steps = np.abs(np.broadcast_to(np.asarray(given, dtype=float).ravel(), variables.total))
    except (TypeError, ValueError):
        steps = np.full(1, np.nan)
    if not np.isfinite(steps).all():
        raise ValueError(
            f"`{name}` must be a finite number, or {variables.total} of them, but is {given!r:.80}."
        )
    steps, sizes = variables.restrict(steps), typical_size(variables.start)
    if not steps.any():
        return None
    with np.errstate(all="ignore"):  # a tiny x0 underflows
        return np.where(steps > 0, steps * sizes if relative else steps, EPSILON**0.5 * sizes)


def _warn_unless_known(name: str) -> None:
    if name in ("fprime", "fprime2", "x1"):
        raise TypeError(
            f"`{name}` is an argument of `scipy.optimize.newton`, which finds a root, but this "
            "method minimises. Use `scipy_newton.root` for a root, or pass a gradient as `jac`."
        )
    if name not in IGNORED:
        near = difflib.get_close_matches(name, [*DEFAULTS, *ALIASES], n=1)
        hint = f" Did you mean `{near[0]}`?" if near else ""
        warn_user(f"Unknown solver options: {printable(name)}.{hint}")
