"""Reads the options that say how the user's functions are to be called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from scipy_newton._interface.options import Settings
from scipy_newton._interface.workers import worker_map
from scipy_newton._problem.calls import Functions, Map
from scipy_newton._problem.parts import Constraint
from scipy_newton._problem.variables import Variables


@contextmanager
def evaluation(
    functions: Functions, constraints: list[Constraint], variables: Variables, settings: Settings
) -> Iterator[tuple[Functions, list[Constraint], Map | None]]:
    """The functions and constraints to call, and the map that spreads a batch of points."""
    with worker_map(settings["workers"], functions) as spread:
        yield functions, constraints, spread
