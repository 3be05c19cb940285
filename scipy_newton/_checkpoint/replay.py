"""Takes a run through the evaluations in its checkpoint, and adds the new ones.

The methods are deterministic, so the same evaluations lead along the same path, and no state of
theirs need be stored.
"""

from __future__ import annotations

import hashlib
import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from scipy_newton._base import Array
from scipy_newton._checkpoint.encoding import dumped, loaded, packed, unpacked
from scipy_newton._checkpoint.identity import verify
from scipy_newton._checkpoint.recorded import Recorded, recorded_batches
from scipy_newton._core.budget import Budget, BudgetSpent, Unwinding
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.counted import CallContext
from scipy_newton._core.functions import Functions
from scipy_newton._core.loop import Run
from scipy_newton._core.returns import Undefined
from scipy_newton._parallel.batches import Returns

_Given = TypeVar("_Given", Functions, Constraint)


class Diverged(Unwinding):
    """The run has left the stored path. The file now says to start from that path's end."""


class Checkpoint:
    """The file of one call, which makes a second run if the first diverges."""

    context: CallContext
    _allowed: Budget  # the user's limits, which apply to new work alone

    def __init__(self, path: Any) -> None:
        from scipy_newton._checkpoint.store import Store  # some builds of Python lack sqlite3

        self._store = Store(path)
        self.close = self._store.close
        self._checked = False
        self._spent = 0  # new calls of `fun`, those of the check included
        self._check_seconds = 0.0

    @property
    def is_open(self) -> bool:
        """Whether the call is still in progress."""
        return self._store.connection is not None

    def start(self, problem: dict[str, Any]) -> Array | None:
        """Open the file. Returns where the stored path starts, if that is not x0."""
        if not self.is_open:
            self._store.open(problem)
        start, self._iterations = self._store.row("SELECT start, iterations FROM run")
        # A point may be stored twice, with two values if f is random. They are used in order.
        self._unused: dict[bytes, list[int]] = defaultdict(list)
        query = "SELECT id, function, x FROM evaluations ORDER BY id DESC"
        for row, name, inputs in self._store.execute(query):
            self._unused[_key(name, inputs)].append(row)
        self.replayed, self.refused, self._live = 0, 0, False
        return None if start is None else next(unpacked(start))

    def attach(
        self, functions: Functions, constraints: list[Constraint], context: CallContext
    ) -> tuple[Functions, list[Constraint]]:
        """The same functions behind the checkpoint, once they are seen to match it."""
        self.context, budget = context, context.budget
        self._allowed = replace(budget)
        budget.maxfev = budget.maxfun = budget.maxtime = math.inf
        if context.parallelism is not None:
            context.parallelism = partial(recorded_batches, context.parallelism)
        wrapped = self._wrapped(functions), list(map(self._wrapped, constraints))
        self._checked, self._check_seconds = True, self._check_seconds + budget.elapsed
        return wrapped

    def results(
        self, name: str, inputs: list[bytes], evaluate: Callable[[list[int]], Returns]
    ) -> dict[int, Any]:
        """A function's result for each of the inputs, by its place: from the file, or else new.

        `evaluate` takes the places of the calls to make. Each is stored as it returns, and as many
        are made as the budget allows, or a batch larger than `maxfev` would never be finished.
        """
        results = dict(self._replay(name, inputs))
        operators = [place for place, returned in results.items() if returned is None]
        new = [place for place in range(len(inputs)) if place not in results]
        places = operators + (new and new[: self._admit(name, len(new))])
        for index, returned in evaluate(places) if places else ():
            if index >= len(operators):
                row = name, inputs[places[index]], *dumped(returned)
                self._store.execute("INSERT INTO evaluations VALUES (NULL, ?, ?, ?, ?)", *row)
            results[places[index]] = returned
        if len(results) < len(inputs):
            raise BudgetSpent(f"maxfev={self._allowed.maxfev:g}")
        return results

    def note(self, run: Run) -> None:
        """Store how far the run has got, unless a spent budget has turned it from its path."""
        problem, point, budget = run.problem, run.point, self.context.budget
        spent = self.refused or budget.elapsed >= budget.maxtime or budget.trials >= budget.maxfun
        if spent or budget.iterations < self._iterations or not math.isfinite(point.value):
            return
        model = point.known_model
        noise = max(problem.noise.level(point.value), 0.0 if model is None else model.noise)
        row = packed([problem.variables.expand(point.x) + 0.0]), budget.iterations, float(noise)
        self._store.execute("UPDATE run SET iterate = ?, iterations = ?, noise = ?", *row)

    def _replay(self, name: str, inputs: list[bytes]) -> Returns:
        """The results that are stored. That of an operator is None, and has to be made again."""
        query, context = "SELECT form, value FROM evaluations WHERE id = ?", self.context
        for place, item in enumerate(inputs):
            if not (rows := self._unused.get(_key(name, item))):
                continue
            returned = loaded(*self._store.row(query, rows.pop()))
            if isinstance(returned, Undefined):
                if not (context.domain_errors if returned.lasting else context.tolerated):
                    continue  # the exception is no longer excused
                kind = "last_domain_error" if returned.lasting else "last_probe_error"
                setattr(context, kind, returned)
            self.replayed += returned is not None
            yield place, returned

    def _admit(self, name: str, count: int) -> int:
        """How many of these new calls may be made. Raises if they are off the stored path."""
        budget, allowed = self.context.budget, self._allowed
        if budget.iterations < self._iterations:  # every call before that iterate was stored
            self._store.execute("UPDATE run SET start = iterate, iterations = 0")
            raise Diverged
        # The first new call is always allowed, so that each slice of a job gets further.
        room = max(allowed.maxfev - self._spent, not self._live) if name == "fun" else count
        if not self._live:
            self._live, budget.started = True, time.perf_counter() - self._check_seconds
            budget.maxtime, budget.maxfun = allowed.maxtime, budget.trials + allowed.maxfun
        admitted = int(min(count, room))
        self._spent += admitted * (name == "fun")
        self.refused += count - admitted
        return admitted

    def _wrapped(self, given: _Given) -> _Given:
        prefix = f"{given.name}." if isinstance(given, Constraint) else ""
        changes: dict[str, Any] = {}
        for field, vectors in {"fun": 0, "jac": 0, "hess": int(bool(prefix)), "hessp": 1}.items():
            if (function := getattr(given, field, None)) is None:
                continue
            name = prefix + field
            if field in ("fun", "jac") and not self._checked:
                residuals = getattr(given, "residuals", False)
                verify(self._store, name, partial(self._afresh, name, function, given), residuals)
            changes[field] = Recorded(function, name, self, vectors)
        return replace(given, **changes)

    def _afresh(self, name: str, function: Any, given: Functions | Constraint, x: Array) -> Any:
        self._spent += name == "fun"
        return self.context.call(function, x, *given.args)


def _key(name: str, inputs: bytes) -> bytes:
    return hashlib.sha256(name.encode() + inputs).digest()
