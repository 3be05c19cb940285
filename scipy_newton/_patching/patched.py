"""`patched`: decides whose calls of scipy's functions are taken over, and logs them."""

from __future__ import annotations

import importlib.util
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.optimize

from scipy_newton._core.functions import is_flag
from scipy_newton._core.text import listed
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._patching.aborts import run_abortable
from scipy_newton._patching.check import check_answer
from scipy_newton._patching.log import CallLog, LoggedCall
from scipy_newton._patching.redirection import redirected
from scipy_newton._patching.replacements import REPLACEMENTS, last_run

# These always keep scipy's functions.
_SPARED = ("scipy", "scipy_newton")


@dataclass(eq=False)
class _Block:
    packages: tuple[str, ...]
    check: bool
    log: CallLog = field(default_factory=CallLog)
    owner: tuple[int, int] = field(default_factory=lambda: _thread())
    paused: bool = False  # during a check, whose objective may call scipy in its turn

    def covers(self, module: str) -> bool:
        named = not self.packages or _is_within(module, self.packages)
        return named and not self.paused and not _is_within(module, _SPARED)


# The open blocks of all threads, oldest first. scipy's functions are redirected while there is one.
_BLOCKS: list[_Block] = []
_REDIRECTIONS = ExitStack()
_LOCK = threading.Lock()


@contextmanager
def patched(*packages: str | ModuleType, check: bool = False) -> Iterator[CallLog]:
    """Within a ``with`` block, make other packages run our functions in the place of scipy's.

    This covers `minimize`, `minimize_scalar`, `curve_fit`, `least_squares`, `root`, `fsolve`,
    `leastsq` and the functions of `legacy`, however and whenever a package imported them. Other
    threads and processes, and scipy's own insides, keep scipy's. Everything is restored when the
    block ends. Blocks may nest: the innermost that covers a call decides, and all of them log it.

    Parameters
    ----------
    *packages : str or module
        The packages or modules whose own calls are taken over. With none, every caller's are.
    check : bool
        If True, the caller gets scipy's answer, and ours then runs from that answer to see whether
        it is a minimum. What those extra calls of the objective change in the caller's objects is
        undone. If any answer is not confirmed, the block ends with one `OptimizeWarning`.

    Returns
    -------
    context manager
        It yields a `CallLog`, which gains a row for each call.

    Raises
    ------
    ModuleNotFoundError
        If a package is not installed.
    ValueError
        If a package is part of scipy, for which `adapters` serve.

    See Also
    --------
    CallLog : The fields of a row.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> import scipy_newton
    >>> with scipy_newton.patched() as log:
    ...     result = minimize(rosen, [-1.2, 1.0], method="Powell")
    >>> result.x.round(6).tolist(), log[0].verdict
    ([1.0, 1.0], 'converged')
    """
    if not is_flag(check):
        raise TypeError(f"`check` must be True or False, but is {check!r:.80}.")
    block = _Block(tuple(map(_read_package, packages)), bool(check))
    try:
        with _LOCK:
            _BLOCKS.append(block)
            for name in REPLACEMENTS if len(_BLOCKS) == 1 else ():
                function = getattr(scipy.optimize, name)
                _REDIRECTIONS.enter_context(redirected(function, partial(_handle, name)))
        yield block.log
    finally:
        with _LOCK:
            _BLOCKS.remove(block)
            if not _BLOCKS:
                _REDIRECTIONS.close()
    if check:
        _warn_of_doubts(block.log)


def _read_package(package: Any) -> str:
    name = package.__name__ if isinstance(package, ModuleType) else package
    if not isinstance(name, str):
        raise TypeError(f"Each of `packages` must be a name or a module, but one is {name!r:.80}.")
    if _is_within(name, _SPARED):
        raise ValueError(
            f"`packages` names {name!r}, which keeps scipy's functions. For scipy's own callers, "
            "use `scipy_newton.adapters`."
        )
    if name not in sys.modules and not (name and importlib.util.find_spec(name)):
        raise ModuleNotFoundError(f"`packages` names {name!r}, which is no installed module.")
    return name


def _is_within(module: str, packages: tuple[str, ...]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def _thread() -> tuple[int, int]:
    """A forked process inherits the blocks, and the number of the thread that forked."""
    return os.getpid(), threading.get_ident()


def _handle(name: str, original: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Any call of one of scipy's functions."""
    thread = _thread()
    own = [block for block in _BLOCKS.copy() if block.owner == thread]
    frame = sys._getframe(2 if own else 0)
    module = str(frame.f_globals.get("__name__", ""))
    blocks = [block for block in own if block.covers(module)]
    if not blocks:
        return original(*args, **kwargs)
    signature = inspect.signature(original)
    signature.bind(*args, **kwargs)  # raises if the call does not fit
    arguments = dict(zip(signature.parameters, args, strict=False), **kwargs)
    size = np.size(arguments.get("x0", arguments.get("p0", 0)))
    row = LoggedCall(f"{module}:{frame.f_lineno}", name, size)
    for block in blocks:
        block.log.append(row)
    try:
        if not blocks[-1].check:
            return _replaced(row, arguments)
        answer = original(*args, **kwargs)
    except BaseException as error:
        row.message = row.message or repr(error)
        raise
    with ExitStack() as resume:
        for block in own:
            resume.callback(setattr, block, "paused", block.paused)
            block.paused = True
        check_answer(row, arguments, answer)
    return answer


def _replaced(row: LoggedCall, arguments: dict[str, Any]) -> Any:
    with last_run() as runs:
        try:
            answer = run_abortable(REPLACEMENTS[row.function], arguments)
        except BaseException as error:
            if runs and "result" in vars(error):  # a failed fit, or Ctrl-C
                row._take(runs[0][1])
            raise
    # Nothing of ours has run if the library brought a method of its own, or had no variables.
    found = runs[0][1] if runs else answer
    row._take(found if isinstance(found, dict) else scipy.optimize.OptimizeResult(x=(), fun=np.nan))
    return answer


def _warn_of_doubts(log: CallLog) -> None:
    doubts = [
        f"{row.caller} ({row.verdict}" + (f", gain {row.gain:.3g})" if row.gain else ")")
        for row in log
        if not row.success
    ]
    if doubts:
        warn_user(
            f"{len(doubts)} of {len(log)} answers were not confirmed: {listed(doubts)}. Print the "
            "log of `patched` for the details."
        )
