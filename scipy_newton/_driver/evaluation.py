"""Reads the options that say how the user's functions are to be called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from scipy_newton._constrained.parts import Constraint
from scipy_newton._core.calls import Functions, Map
from scipy_newton._core.options import Settings
from scipy_newton._core.variables import Variables
from scipy_newton._derivatives.jax_functions import with_jax
from scipy_newton._parallel.vectorized import Vectorized


@contextmanager
def evaluation(
    functions: Functions, constraints: list[Constraint], variables: Variables, settings: Settings
) -> Iterator[tuple[Functions, list[Constraint], Map | None]]:
    """The functions and constraints to call, and the map that spreads a batch of points."""
    if _read_vectorized(settings["vectorized"]):
        fun = Vectorized(functions.fun, "fun", functions.residuals, functions.paired)
        functions, constraints = replace(functions, fun=fun), list(map(_vectorized, constraints))
    by_jax = settings["derivatives"] == "jax"
    if by_jax:
        functions, constraints = with_jax(functions, constraints, variables.total)
    if settings["workers"] is None:
        yield functions, constraints, None
        return
    from scipy_newton._parallel.workers import worker_map  # multiprocessing is slow to import

    with worker_map(settings["workers"], by_jax) as spread:
        yield functions, constraints, spread


def _read_vectorized(option: Any) -> bool:
    if not isinstance(option, int | np.integer | np.bool_):
        raise ValueError(f"The option `vectorized` must be True or False, but is {option!r:.80}.")
    return bool(option)


def _vectorized(constraint: Constraint) -> Constraint:
    if constraint.fun is None:
        return constraint
    fun = Vectorized(constraint.fun, f"{constraint.name}.fun", many_outputs=True)
    return replace(constraint, fun=fun)
