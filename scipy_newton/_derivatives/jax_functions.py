"""Reads `derivatives="jax"`: JAX supplies each derivative that the user did not."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scipy_newton._base import Array
from scipy_newton._core.constraints import Constraint
from scipy_newton._core.functions import Functions
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._derivatives import jax_rules as automatic
from scipy_newton._derivatives.jax_rules import MOST_PASSES, Compiled, Source
from scipy_newton._parallel.vectorized import Vectorized


def with_jax(
    functions: Functions, constraints: list[Constraint], size: int
) -> tuple[Functions, list[Constraint]]:
    """The functions and constraints of `size` variables, with their derivatives filled in."""
    if not automatic.import_jax().config.jax_enable_x64:
        warn_user(
            "JAX is in single precision, so with `derivatives='jax'` the function and its "
            "derivatives have only 7 digits. Call `jax.config.update('jax_enable_x64', True)` "
            "before making any JAX array."
        )
    return _objective(functions, size), [_constraint(item, size) for item in constraints]


def _objective(given: Functions, size: int) -> Functions:
    source, filled = Source(given.fun, given.args, "fun", given.paired), replace(given)
    if not given.has_gradient and "jac" not in given.approximated:
        filled.fun = _values(source)
        filled.jac = Compiled(source, automatic.jacobian if given.residuals else automatic.gradient)
    if given.residuals or given.hess or given.hessp or "hess" in given.approximated:
        return filled
    if size <= MOST_PASSES:
        return replace(filled, hess=Compiled(source, automatic.hessian))
    return replace(filled, hessp=Compiled(source, automatic.product, vectors=1))


def _constraint(given: Constraint, size: int) -> Constraint:
    if given.fun is None:
        return given
    source, filled = Source(given.fun, given.args, f"{given.name}.fun"), replace(given)
    if given.jac is None and not given.complex_step:
        filled.fun, filled.jac = _values(source), Compiled(source, automatic.jacobian)
    if given.hess is None and size <= MOST_PASSES:
        filled.hess = Compiled(source, partial(automatic.weighted, automatic.hessian), vectors=1)
    elif given.hess is None:
        products = Compiled(source, partial(automatic.weighted, automatic.product), vectors=2)
        filled.hess = partial(_operator, products)
    return filled


def _values(source: Source) -> Any:
    """The function compiled, unless that would lose its way of taking many points at once."""
    function = source.function
    return function if isinstance(function, Vectorized) else Compiled(source, automatic.value)


def _operator(products: Compiled, x: Array, weights: Array) -> Any:
    def times(vector: Array) -> Any:
        return np.array(products(x, weights, np.ravel(vector).astype(float)), dtype=float)

    return LinearOperator((x.size, x.size), matvec=times, rmatvec=times, dtype=float)
