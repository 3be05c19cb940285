"""Fills in each derivative that the user did not give, from a back end."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scipy_newton._automatic import rules
from scipy_newton._automatic.backend import Backend
from scipy_newton._automatic.derivative import Automatic, Source
from scipy_newton._automatic.rules import MOST_PASSES
from scipy_newton._base import Array
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.functions import Functions
from scipy_newton._parallel.vectorized import Vectorized


def with_automatic(
    backend: Backend, functions: Functions, constraints: list[Constraint], size: int
) -> tuple[Functions, list[Constraint]]:
    """The functions and constraints of `size` variables, with their derivatives filled in."""
    backend.check_settings()
    filled = [_constraint(backend, item, size) for item in constraints]
    return _objective(backend, functions, size), filled


def _objective(backend: Backend, given: Functions, size: int) -> Functions:
    if type(given) is not Functions:  # those of a `GLM`, which are our own, and complete
        return given
    source = Source(backend, given.fun, given.args, "fun", given.paired)
    lacks_gradient = not given.has_gradient and "jac" not in given.approximated
    filled = replace(given, fun=_values(source, lacks_gradient))
    if lacks_gradient:
        filled.jac = Automatic(source, rules.jacobian if given.residuals else rules.gradient)
    if given.residuals or given.hess or given.hessp or "hess" in given.approximated:
        return filled
    if size <= MOST_PASSES:
        return replace(filled, hess=Automatic(source, rules.hessian))
    return replace(filled, hessp=Automatic(source, rules.product, vectors=1))


def _constraint(backend: Backend, given: Constraint, size: int) -> Constraint:
    if given.fun is None:
        return given
    source = Source(backend, given.fun, given.args, f"{given.name}.fun")
    lacks_jacobian = given.jac is None and not given.complex_step
    filled = replace(given, fun=_values(source, lacks_jacobian))
    if lacks_jacobian:
        filled.jac = Automatic(source, rules.jacobian)
    if given.hess is None and size <= MOST_PASSES:
        filled.hess = Automatic(source, partial(rules.weighted, rules.hessian), vectors=1)
    elif given.hess is None:
        products = Automatic(source, partial(rules.weighted, rules.product), vectors=2)
        filled.hess = partial(_operator, products)
    return filled


def _values(source: Source, traced: bool) -> Any:
    """The function, for numpy's arrays. A vectorised one still takes many points at once."""
    function = source.function
    if source.backend.takes_numpy and (isinstance(function, Vectorized) or not traced):
        return function
    if isinstance(function, Vectorized):
        inner = _values(replace(source, function=function.function), traced)
        return replace(function, function=inner)
    return Automatic(replace(source, paired=False), rules.value)


def _operator(products: Automatic, x: Array, weights: Array) -> Any:
    def times(vector: Array) -> Any:
        return np.array(products(x, weights, np.ravel(vector).astype(float)), dtype=float)

    return LinearOperator((x.size, x.size), matvec=times, rmatvec=times, dtype=float)
