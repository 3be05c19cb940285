"""Carries values and exceptions between processes."""

from __future__ import annotations

import importlib
import importlib.util
import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass
from typing import Any


class WorkerTraceback(Exception):
    """Where an exception was raised in another process; shown as its cause."""


@dataclass
class Failure:
    """An exception on its way back from a worker."""

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels both whole and in parts, since either may fail to arrive."""
        error, kind = self.error, type(self.error)
        text = "".join(traceback.format_exception(error))
        forms = map(_attempted, [error, kind, (error.args, vars(error))])
        return _arrived, (text, _identity(kind), *forms)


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


def _attempted(value: Any) -> bytes:
    with suppress(Exception):
        return serialised(value, by_name=True)
    return b""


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
    text: str, identity: tuple[int, str], whole: bytes, kind: bytes, state: bytes
) -> Failure:
    """The best copy of the exception that can be made here. Each attempt betters the last."""
    original = _original(identity)
    error: Exception = RuntimeError(f"A worker raised an exception that cannot be pickled:\n{text}")
    with suppress(Exception):
        error = _rebuilt(original or pickle.loads(kind), *pickle.loads(state))
    with suppress(Exception):  # pickle calls the class on `args`, which many refuse or misread
        copy = pickle.loads(whole)
        reads_alike = "".join(traceback.format_exception_only(copy)) in text
        if reads_alike and original in (None, type(copy)):
            error = copy
    error.__cause__ = WorkerTraceback(f"\n{text}")
    return Failure(error)


def _rebuilt(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> Any:
    error = kind.__new__(kind)
    error.args, error.__dict__ = args, attributes
    return error
