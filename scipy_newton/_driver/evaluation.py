"""Reads the options that say how the user's functions are to be called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from scipy_newton._automatic.backend import backend_for
from scipy_newton._automatic.functions import with_automatic
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.counted import Parallelism
from scipy_newton._core.functions import Functions
from scipy_newton._core.options import Settings
from scipy_newton._core.variables import Variables
from scipy_newton._driver.undefined_derivatives import with_differences
from scipy_newton._parallel.batches import batch_evaluator
from scipy_newton._parallel.vectorized import Vectorized


@contextmanager
def evaluation(
    functions: Functions, constraints: list[Constraint], variables: Variables, settings: Settings
) -> Iterator[tuple[Functions, list[Constraint], Parallelism | None]]:
    """The functions and constraints to call, and the way to evaluate many points at once."""
    if vectorized := settings.flag("vectorized"):
        fun = Vectorized(functions.fun, "fun", functions.residuals, functions.paired)
        functions, constraints = replace(functions, fun=fun), list(map(_vectorized, constraints))
    if backend := backend_for(settings["derivatives"]):
        functions, constraints = with_automatic(backend, functions, constraints, variables.total)
        functions = with_differences(functions, variables.bounds)
        constraints = [with_differences(item, variables.bounds) for item in constraints]
    if settings["workers"] is None:
        yield functions, constraints, partial(batch_evaluator, None) if vectorized else None
        return
    from scipy_newton._parallel.workers import worker_map  # multiprocessing is slow to import

    with worker_map(settings["workers"], None if backend is None else backend.name) as spread:
        yield functions, constraints, partial(batch_evaluator, spread)


def _vectorized(constraint: Constraint) -> Constraint:
    if constraint.fun is None:
        return constraint
    fun = Vectorized(constraint.fun, f"{constraint.name}.fun", many_outputs=True)
    return replace(constraint, fun=fun)
