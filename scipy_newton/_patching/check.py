"""Judges an answer of scipy's, by a run of ours that starts from it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from scipy_newton._base import Array
from scipy_newton._core.variables import typical_size
from scipy_newton._driver.recipe import Setup
from scipy_newton._levels import HARDLY, MINUTE, ROUNDING, SIGNIFICANT, SINGLE_PRECISION
from scipy_newton._patching.log import LoggedCall
from scipy_newton._patching.replacements import REPLACEMENTS, last_run
from scipy_newton._patching.state import state_restored

# These arguments and options limit, follow or start a run, and are no part of the problem.
_LEFT_OUT = {
    *("tol", "ftol", "xtol", "gtol", "xrtol", "pgtol", "factr", "acc"),
    *("maxiter", "maxfun", "maxfev", "max_nfev", "iter"),
    *("callback", "iprint", "verbose", "workers", "initial_simplex", "hess_inv0", "options"),
}
# The options of `root` that are part of the problem.
_ROOT_OPTIONS = ("col_deriv", "band")


def check_answer(row: LoggedCall, arguments: Mapping[str, Any], answer: Any) -> None:
    """Fill in the row. No exception, warning or change of state reaches the library."""
    try:
        with warnings.catch_warnings(), last_run() as runs:
            warnings.simplefilter("ignore")
            with state_restored(arguments.values(), row.caller.partition(":")[0]):
                x = np.array(
                    answer[0] if isinstance(answer, tuple) else getattr(answer, "x", answer)
                )
                try:
                    REPLACEMENTS[row.function](**_restarted(row.function, arguments, x))
                except (RuntimeError, ValueError) as error:
                    if not (runs and "result" in vars(error)):  # or else a fit reports its failure
                        raise
                start = arguments.get("x0", arguments.get("p0"))
                _judge(row, *runs[0], 1.0 if start is None else start)
    except Exception as error:
        row.success, row.verdict, row.message = False, "unconfirmed", f"The check raised {error!r}."


def _restarted(function: str, arguments: Mapping[str, Any], x: Array) -> dict[str, Any]:
    """The same problem from x, in silence and with no tolerance or budget."""
    kept = {name: value for name, value in arguments.items() if name not in _LEFT_OUT}
    if function.startswith("fmin"):
        kept["disp"] = 0
    elif function.startswith("minimize"):
        kept["method"] = None
    elif function == "root":
        options = arguments.get("options") or {}
        kept["options"] = {name: options[name] for name in _ROOT_OPTIONS if name in options}
    if function == "minimize_scalar":
        return {**kept, "bracket": (x.item(), x.item())}
    return {**kept, "p0" if function == "curve_fit" else "x0": x}


def _judge(row: LoggedCall, setup: Setup, result: OptimizeResult, start: Any) -> None:
    """Compare the end of our run with its beginning. `start` is where scipy's run began."""
    calls, is_root = setup.calls, setup.method == "root"
    row._take(result)
    before, x = calls.value(calls.variables.start), calls.variables.expand(calls.variables.start)
    # A last call at scipy's answer leaves there any state that cannot be restored.
    returned = calls.functions.fun(x.copy(), *calls.functions.args)
    row.gain = float(np.linalg.norm(returned) if is_root else before) - row.fun
    sizes = np.maximum(np.abs(x), typical_size(np.resize(np.abs(start), x.size)))
    move = float((np.abs(result.x - x) / sizes).max())
    missed = not (
        move <= MINUTE and row.success
    )  # at a root, F is rounding error, and only x can tell
    if missed if is_root else _is_material(row.gain, row.fun, result.noise, move):
        row.success, row.verdict = False, "not a root" if is_root else "not a minimum"
    else:
        row.verdict = "confirmed" if row.success else "unconfirmed"


def _is_material(gain: float, value: float, noise: float, move: float) -> bool:
    """Whether the change in f is more than any solver's tolerance leaves.

    From an infeasible point f may rise. `move` is the largest relative change in x.
    """
    change, near = abs(gain), move <= MINUTE
    # Beside a minimum of zero, every gain looks large.
    if move <= ROUNDING or (near and abs(value) <= MINUTE * change):
        return False
    return not change <= max(
        (HARDLY if near else SINGLE_PRECISION) * abs(value), SIGNIFICANT * noise
    )
