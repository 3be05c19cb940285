"""Carries values and exceptions between processes."""

from __future__ import annotations

import importlib
import importlib.util
import pickle
import traceback
from contextlib import suppress
from typing import Any


class WorkerTraceback(Exception):
    """Where an exception was raised in another process; shown as its cause."""


class Failure:
    """An exception on its way back from a worker."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error, kind = self.error, type(self.error)
        whole = _attempted(error)
        with suppress(Exception):  # pickle calls the class on `args`, which many classes refuse
            if whole is not None and str(pickle.loads(whole)) == str(error):
                return _arrived, (self._text(), _identity(kind), whole, None, None)
        state = _attempted((error.args, vars(error)))
        return _arrived, (self._text(), _identity(kind), None, _attempted(kind), state)

    def _text(self) -> str:
        return "".join(traceback.format_exception(self.error))


def serialised(value: Any, by_name: bool) -> bytes:
    """By pickle or, if it is installed, by cloudpickle, which takes lambdas and closures.

    Pickle goes first if the other process knows the script's functions and classes `by_name`:
    cloudpickle would replace them, and their globals, with copies.
    """
    if importlib.util.find_spec("cloudpickle") is None:
        return pickle.dumps(value)
    cloudpickle = importlib.import_module("cloudpickle")
    first, second = (pickle, cloudpickle) if by_name else (cloudpickle, pickle)
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return bytes(first.dumps(value))
    return bytes(second.dumps(value))


def _attempted(value: Any) -> bytes | None:
    with suppress(Exception):
        return serialised(value, by_name=True)
    return None


def _identity(kind: type) -> tuple[int, str]:
    """What a class shares with its original in the process that this one was forked from."""
    return id(kind), kind.__qualname__


def _original(identity: tuple[int, str]) -> Any:
    """This finds a class that was defined in a function, which pickle cannot name."""
    kinds: list[type] = [BaseException]
    for kind in kinds:
        if _identity(kind) == identity:
            return kind
        kinds.extend(type.__subclasses__(kind))
    return None


def _arrived(
    text: str,
    identity: tuple[int, str],
    whole: bytes | None,
    kind: bytes | None,
    state: bytes | None,
) -> Failure:
    original = _original(identity)
    if whole is not None:
        error = pickle.loads(whole)
        if original not in (None, type(error)):
            error = _rebuilt(original, error.args, vars(error))
    elif state is not None and (original or kind):
        error = _rebuilt(original or pickle.loads(kind or b""), *pickle.loads(state))
    else:
        error = RuntimeError(f"A worker raised an exception that cannot be pickled:\n{text}")
    error.__cause__ = WorkerTraceback(f"\n{text}")
    return Failure(error)


def _rebuilt(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> Any:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
