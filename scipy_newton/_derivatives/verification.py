"""Compares the derivatives that the user wrote with differences."""

from __future__ import annotations

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.returns import as_numbers, as_square
from scipy_newton._derivatives.single_point import Outputs, hessian_at
from scipy_newton._derivatives.sources import Schemes

# Second differences of values agree with the truth to this fraction of the scale of their row
# and column, or to a multiple of what forward and central differences disagree by.
_AGREEMENT, _DISAGREEMENT_MARGIN = 1e-4, 10.0


def compare_derivatives(calls: Calls) -> dict[str, tuple[Array, Array, Mask]]:
    """For each derivative: what was given, what differences find, and where they conflict."""
    comparisons, functions = {}, calls.functions
    if functions.has_gradient:
        comparisons["jac"] = _compare_first(calls)
    # Differences of a gradient are the sharper test, but only if that gradient is right.
    sound = functions.has_gradient and not comparisons["jac"][2].any()
    for name, given in _second_derivatives(calls).items():
        if sound:
            comparisons[name] = Outputs(calls.gradient_entries, calls.variables, "jac").compare(
                given
            )
        else:
            comparisons[name] = _compare_with_values(calls.without_derivatives(), given)
    return comparisons


def _compare_first(calls: Calls) -> tuple[Array, Array, Mask]:
    functions, variables = calls.functions, calls.variables
    if functions.jac is not None:
        outputs = Outputs(calls.with_many_outputs(), variables, "fun")
        if outputs.centre.size > 1:
            with calls.as_user():
                returned = functions.jac(variables.expand(variables.start), *functions.args)
            given, shape = as_numbers(returned, "jac"), (*outputs.centre.shape, variables.total)
            if given.shape != shape:
                raise ValueError(f"`jac` must return shape {shape}, but returned {given.shape}.")
            return outputs.compare(given)
        given = calls.gradient_entries(variables.start[None])[0]
        _, differenced, wrong = outputs.compare(given)
        return given, differenced.ravel(), wrong.ravel()
    given = calls.gradient_entries(variables.start[None])[0]
    return Outputs(calls.values, variables, "fun").compare(given)


def _second_derivatives(calls: Calls) -> dict[str, Array]:
    """The matrices as given, not made symmetric, since asymmetry is a mistake to be found."""
    functions, size, found = calls.functions, calls.variables.total, {}
    x = calls.variables.expand(calls.variables.start)
    with calls.as_user():
        if functions.hess is not None:
            found["hess"] = as_square(functions.hess(x.copy(), *functions.args), size)
    if functions.hessp is not None:
        found["hessp"] = np.array([calls.product(calls.variables.start, e) for e in np.eye(size)]).T
    return found


def _compare_with_values(calls: Calls, given: Array) -> tuple[Array, Array, Mask]:
    central = hessian_at(calls, Schemes("central", "central"))
    forward = hessian_at(calls, Schemes("forward", "forward"))
    scale = np.sqrt(np.abs(central.diagonal()))
    allowed = _AGREEMENT * (np.outer(scale, scale) + np.abs(central))
    # A curvature that differences could not resolve is reported at the level of their error.
    unresolved = np.sqrt(Outputs(calls.values, calls.variables, "fun").second_errors())
    allowed += _DISAGREEMENT_MARGIN * (np.abs(central - forward) + np.outer(unresolved, unresolved))
    return given, central, np.isfinite(central) & ~(np.abs(given - central) <= allowed)
