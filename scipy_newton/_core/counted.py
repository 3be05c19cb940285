"""Every call of a user's function: counted, kept inside the bounds, and never repeated."""

from __future__ import annotations

import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array
from scipy_newton._core.budget import Budget, Unwinding
from scipy_newton._core.returns import BadReturn, Undefined, nan_like
from scipy_newton._core.variables import Variables
from scipy_newton._linalg.matrices import DENSE_LIMIT, SMALL

# Each function's results are remembered in about this many bytes.
MEMORY = 32_000_000
# The bytes that Python needs for a remembered result, beside those of its arrays.
_ENTRY_OVERHEAD = 200
# An iterate, a trial point and one more are remembered however large they are.
_FEWEST_ENTRIES = 3
# Adding this turns -0.0 into 0.0. numpy adds an array faster than it does a Python float.
_ZERO = np.zeros(())

ErrorClasses: TypeAlias = tuple[type[Exception], ...]


@dataclass
class Task:
    """One function with its arguments, and `read(returned, x, complex_step)` for its result."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    read: Callable[[Any, NDArray[Any], bool], Any]


class BatchEvaluator(Protocol):
    """Evaluates one task at many points at once."""

    def split(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The points, in the batches between which the clock is read."""

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The checked result at each row, or `Undefined`."""


# Gives the batch evaluator for a task, or None if the task takes one point at a time.
Parallelism: TypeAlias = Callable[[Task, "CallContext"], BatchEvaluator | None]


class _CarriedStop(Unwinding):
    """Carries a user's StopIteration past our generators, which would change or swallow it."""


def original(error: BaseException) -> BaseException:
    """The exception as the user will get it."""
    return error.args[0] if isinstance(error, _CarriedStop) else error


@dataclass
class CallContext:
    """What all the functions of one run share.

    The run is a `with` block on it. Inside, numpy is silent about NaN and overflow, which our own
    arithmetic handles where they arise. Afterwards a result's operators may still call the
    functions, in this process and with no budget.
    """

    variables: Variables
    budget: Budget
    parallelism: Parallelism | None = None
    domain_errors: ErrorClasses = ()
    float_settings: Any = field(default_factory=np.geterr)  # the user's
    tolerated: ErrorClasses = ()  # beside `domain_errors`, for the time being
    last_domain_error: Undefined | None = None
    last_probe_error: Undefined | None = None
    _outer: Any = None  # the floating-point settings to go back to; None outside the run

    def __enter__(self) -> CallContext:
        self._outer = np.seterr(all="ignore")
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        np.seterr(**self._outer)
        self._outer = self.parallelism = None
        self.budget.lift()
        if isinstance(error, _CarriedStop):
            stop, context = error.args[0], error.args[0].__context__
            try:
                raise stop
            finally:
                stop.__context__ = context  # which `raise` has just set to the carrier

    def as_user(self) -> np.errstate:
        """The floating-point settings that the user had, which our own arithmetic overrides."""
        return np.errstate(**self.float_settings)

    @contextmanager
    def tolerating(self, *classes: type[Exception], silent: bool = True) -> Iterator[None]:
        """Take these exceptions as NaN too, at points that are only the method's own idea.

        A warning that the user's filters turn into an exception is also NaN. Such a NaN is not
        remembered. Calls are made one at a time, in this process, and if `silent`, with numpy's
        floating-point errors ignored.
        """
        before = self.tolerated, self.float_settings
        self.tolerated = (*before[0], *classes, Warning)
        self.float_settings = {"all": "ignore"} if silent else before[1]
        try:
            yield
        finally:
            self.tolerated, self.float_settings = before

    def probing(self, silent: bool = True) -> AbstractContextManager[None]:
        """A probe is our own idea, so whatever a function raises there counts as NaN."""
        return self.tolerating(Exception, silent=silent)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """What a user's function returns, unchecked and uncounted, or else `Undefined`."""
        try:
            with self.as_user():
                return function(*arguments)
        except Exception as error:
            return self.excused(error)

    def excused(self, error: Exception) -> Undefined:
        """The stand-in for the result of a call that raised, if there is one; or else raise."""
        if not isinstance(error, BadReturn | Unwinding):
            if isinstance(error, self.domain_errors):
                self.last_domain_error = Undefined(error)
                return self.last_domain_error
            if isinstance(error, self.tolerated):
                self.last_probe_error = Undefined(error, lasting=False)
                return self.last_probe_error
        raise self.outgoing(error)

    def outgoing(self, error: Exception) -> Exception:
        """What to raise so that an exception from a user's function reaches the user."""
        if isinstance(error, StopIteration) and self._outer is not None:
            return _CarriedStop(error)
        return error


class Counted:
    """One function of x, evaluated at rows of points. If `limited`, `maxfev` applies to it."""

    def __init__(self, task: Task, context: CallContext, limited: bool) -> None:
        self.count = 0
        self._function, self._args, self._read = task.function, task.args, task.read
        self._context, self._budget = context, context.budget
        self._batches = context.parallelism and context.parallelism(task, context)
        self._known: OrderedDict[bytes, Any] = OrderedDict()
        self._capacity = 0
        # What is None or False here costs nothing at each call.
        variables = context.variables
        self._clip = variables.box.clip if variables.box.bounded else None
        self._expand = variables.expand if variables.count < variables.total else None
        self._key = _digest if SMALL < variables.count <= DENSE_LIMIT else np.ndarray.tobytes
        self._limited = limited and context.budget.maxfev < math.inf
        self._timed = context.budget.maxtime < math.inf

    def at(self, x: Array) -> Any:
        """The result at one real point, from memory if it is known."""
        # The sum is a copy, which the function is free to overwrite.
        x = (x if self._clip is None else self._clip(x)) + _ZERO
        result = self._known.get(key := self._key(x))
        return self._learn({key: x})[key] if result is None else result

    def __call__(self, points: NDArray[Any]) -> list[Any]:
        """The result at each row, from memory where it is known."""
        if len(points) == 1 and points.dtype.kind != "c":
            return [self.at(points[0])]
        inside = self._clip is None or points.dtype.kind == "c"
        points = np.add(
            points if inside else self._context.variables.box.clip(points), _ZERO, order="C"
        )
        keys = list(map(self._key, points))
        found = {key: self._known[key] for key in self._known.keys() & keys}
        if new := {key: x for key, x in zip(keys, points, strict=True) if key not in found}:
            found.update(self._learn(new))
        return list(map(found.__getitem__, keys))

    def recall(self, x: Array) -> Any:
        """The result at x if it is known, or else None."""
        return self._known.get(self._key(x + _ZERO))

    def forget(self) -> None:
        """Drop every remembered result, so that the next calls reach the function."""
        self._known.clear()

    def _learn(self, new: dict[bytes, NDArray[Any]]) -> dict[bytes, Any]:
        """The results at new points, by their keys. The oldest in memory make room for them."""
        results, known = self._evaluate(points := list(new.values())), self._known
        found = dict(zip(new, results, strict=True))
        known.update(found)
        if Undefined in map(type, results):
            self._fill_in(found, points[0])
        if len(known) > self._capacity:
            fitting = MEMORY // (_ENTRY_OVERHEAD + points[0].nbytes + _bytes(results[0]))
            # A stencil is read more than once, so there is room for two of them.
            stencils = 2 * len(points) * (points[0].size <= DENSE_LIMIT)
            self._capacity = max(self._capacity, fitting, stencils, _FEWEST_ENTRIES)
            while len(known) > self._capacity:
                known.popitem(last=False)
        return found

    def _evaluate(self, points: list[NDArray[Any]]) -> list[Any]:
        """The checked result, or `Undefined`, at each point."""
        context, complex_step = self._context, points[0].dtype.kind == "c"
        timed = self._timed and self.count > 0  # the first call is always allowed, for a result
        if self._limited and self.count:
            self._budget.check_calls(self.count + len(points))
        results: list[Any] = []
        if self._batches and len(points) > 1 and context.parallelism and not context.tolerated:
            with context.as_user():
                for batch in self._batches.split(context.variables.expand(np.array(points))):
                    self._budget.check_time()
                    self.count += len(batch)
                    results += self._batches(batch)
            return results
        with context.as_user():  # once for a whole stencil, since it takes as long as a cheap call
            for x in points if self._expand is None else map(self._expand, points):
                if timed:
                    self._budget.check_time()
                self.count += 1
                try:
                    returned = self._function(x, *self._args)
                except Exception as error:
                    results.append(context.excused(error))
                else:  # reading now copies a buffer before the next call reuses it
                    results.append(
                        returned
                        if type(returned) is Undefined
                        else self._read(returned, x, complex_step)
                    )
        return results

    def _fill_in(self, found: dict[bytes, Any], x: NDArray[Any]) -> None:
        """Put NaN in place of each `Undefined`, in the form of any other result."""
        undefined = {key: self._known.pop(key) for key in found if type(found[key]) is Undefined}
        example, complex_step = next(iter(self._known.values()), None), x.dtype.kind == "c"
        for key, result in undefined.items():
            if example is None:  # the reader may know the form
                example = self._read(result, self._context.variables.expand(x), complex_step)
            found[key] = nan_like(example, complex_step)
            if result.lasting:
                self._known[key] = found[key]


def _digest(x: NDArray[Any]) -> bytes:
    """A short key for a long point. Whole points would make each stencil a few n × n arrays."""
    return hashlib.sha256(x.data).digest()


def _bytes(result: Any) -> int:
    if isinstance(result, tuple):
        return sum(map(_bytes, result))
    return int(getattr(result, "nbytes", 0) or 12 * getattr(result, "nnz", 0))
