"""The user's functions as `compare` hands them to one method: counted, and seen in a traceback."""

from __future__ import annotations

import copy
import threading
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from scipy.optimize import NonlinearConstraint

from scipy_newton._core.functions import AUTOMATIC, is_function
from scipy_newton._core.structured import Structured
from scipy_newton._least_squares.sum_of_squares import SumOfSquares


class WatchedProblem:
    """`given` has the other keywords for `minimize`. `by_name` is for scipy's methods."""

    def __init__(self, given: dict[str, Any], options: dict[str, Any], by_name: bool) -> None:
        self.calls = 0
        self._given, self._options, self._by_name = given, options, by_name
        self._lock, self._in_map = threading.Lock(), False

    def keywords(self, resources: ExitStack) -> dict[str, Any]:
        """The keywords with their functions watched. A pool is left for `resources` to close."""
        given, options = self._given, dict(self._options)
        if self._by_name and options.get("workers") is not None:
            options["workers"] = partial(
                self._counted_map, _scipy_map(options["workers"], resources)
            )
        derivatives = {name: self._watched(given[name]) for name in ("jac", "hess", "hessp")}
        constraints = [self._constraint(item) for item in given["constraints"]]
        watched = {"fun": self._objective(), "constraints": constraints, "options": options}
        return given | derivatives | watched

    def _call(self, function: Callable[..., Any], counts: bool, *arguments: Any) -> Any:
        """Make one call."""
        with self._lock:
            self.calls += counts and not self._in_map
        return function(*arguments)

    def raised(self, error: Exception) -> bool:
        """Whether it came from the user's code, here or (with a traceback as cause) in a worker."""
        remote = type(error.__cause__).__name__.endswith("Traceback")
        frames = traceback.walk_tb(error.__traceback__)
        return remote or any(frame.f_code is self._call.__code__ for frame, _ in frames)

    def count(self, reported: Mapping[str, Any], seen: Any) -> Any:
        """The calls that were `seen`, or the method's own counts if some could not be seen."""
        fun, options = self._given["fun"], self._options
        automatic = options.get("derivatives") in AUTOMATIC
        opaque = isinstance(fun, Structured) and not isinstance(fun, SumOfSquares)
        hidden = automatic or opaque or options.get("workers") is not None
        if self._by_name or not hidden or "nfev" not in reported:
            return seen
        jac = fun.jac if isinstance(fun, SumOfSquares) else self._given["jac"]
        separate = callable(jac) or opaque or (automatic and jac is not True)
        return reported["nfev"] + separate * reported.get("njev", 0) + reported.get("nhev", 0)

    def _watched(self, function: Any, counts: bool = True) -> Any:
        return _Watched(self._call, function, counts) if is_function(function) else function

    def _objective(self) -> Any:
        """Our methods must still be able to tell a structured objective."""
        fun = self._given["fun"]
        if self._by_name or not isinstance(fun, Structured):
            return self._watched(fun)
        if isinstance(fun, SumOfSquares):
            fun = copy.copy(fun)
            fun.residuals, fun.jac = self._watched(fun.residuals), self._watched(fun.jac)
        return fun

    def _constraint(self, given: Any) -> Any:
        """A copy whose errors can be told from the method's. Its calls are not counted."""
        if isinstance(given, Mapping):
            return {key: self._watched(value, False) for key, value in given.items()}
        if isinstance(given, NonlinearConstraint):
            given = copy.copy(given)
            for name in ("fun", "jac", "hess"):
                setattr(given, name, self._watched(getattr(given, name), False))
        return given

    def _counted_map(self, spread: Any, function: Any, items: Iterable[Any]) -> list[Any]:
        """Each item of a scipy method's map is one call, wherever that is made."""
        points = list(items)
        self.calls, self._in_map = self.calls + len(points), True
        try:
            return list(spread(function, points))
        finally:
            self._in_map = False


class _Watched(partial[Any]):
    """A watched call, whose first argument is the user's function."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the function alone."""
        return partial, self.args[:1]


def _scipy_map(workers: Any, resources: ExitStack) -> Any:
    """The map that scipy would make of `workers`."""
    if callable(workers) or workers == 1:
        return workers if callable(workers) else map
    import multiprocessing  # slow to import

    return resources.enter_context(
        multiprocessing.Pool(None if workers == -1 else int(workers))
    ).map
