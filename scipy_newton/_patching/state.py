"""Undoes what calls of a library's objective do to the library's own objects.

An objective often counts its calls, or leaves its last point in a model, where the library then
reads its results.
"""

from __future__ import annotations

import gc
import random
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np


@contextmanager
def state_restored(arguments: Iterable[Any], caller: str) -> Iterator[None]:
    """Puts back, in place, whatever can be reached from a call's arguments.

    The search keeps to the packages of the caller and of the functions among the arguments. The
    objects of any other, such as a pool or a logger, may be in use by another thread.
    """
    pending, seen = list(arguments), dict[int, Any]()
    packages = {
        caller.partition(".")[0],
        *(_package(getattr(item, "func", item)) for item in pending if callable(item)),
    }
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        while pending:
            item = pending.pop()
            if id(item) not in seen and not isinstance(item, float | int | str | type):
                seen[id(item)] = item  # which keeps the id from being reused
                pending += _saved(item, undo)
                if _package(item) in packages or isinstance(item, SimpleNamespace):
                    pending += _saved_attributes(item, undo)
        yield


def _package(item: Any) -> str:
    return str(getattr(item, "__module__", None)).partition(".")[0]


def _saved(item: Any, undo: ExitStack) -> Iterable[Any]:
    """Arrange to restore a container or a generator, and return what it holds."""
    if isinstance(item, dict):
        undo.callback(_restore_entries, item, entries := dict(item))
        return entries.values()
    if isinstance(item, list | deque | set):
        undo.callback(_restore_members, item, members := list(item))
        return members
    if isinstance(item, np.ndarray) and item.flags.writeable and _is_numpys(item):
        undo.callback(np.copyto, np.asarray(item), np.array(item))
    elif isinstance(item, np.random.Generator):
        undo.callback(setattr, item.bit_generator, "state", item.bit_generator.state)
    elif isinstance(item, np.random.RandomState):
        undo.callback(item.set_state, item.get_state(legacy=False))
    return gc.get_referents(item) if isinstance(item, tuple | MethodType | partial) else ()


def _is_numpys(array: Any) -> bool:
    """Whether numpy owns its memory. An x that was kept from MINPACK points to freed memory."""
    return isinstance(array, np.ndarray) and (array.flags.owndata or _is_numpys(array.base))


def _saved_attributes(item: Any, undo: ExitStack) -> list[Any]:
    """The same for an object's attributes, and for the variables that a function can reach."""
    held = [getattr(item, "__dict__", None)]
    if isinstance(item, FunctionType):
        shared = item.__globals__
        named = {name: shared[name] for name in item.__code__.co_names if name in shared}
        undo.callback(shared.update, named)
        held += [item.__defaults__, *named.values()]
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # the variable has no value yet
                held.append(cell.cell_contents)
                undo.callback(setattr, cell, "cell_contents", cell.cell_contents)
    return held


def _restore_entries(mapping: dict[Any, Any], entries: dict[Any, Any]) -> None:
    for key in mapping.keys() - entries.keys():
        del mapping[key]
    for key, value in entries.items():
        if key not in mapping or mapping[key] is not value:
            mapping[key] = value


def _restore_members(container: Any, members: list[Any]) -> None:
    if list(map(id, container)) != list(map(id, members)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(members)
