"""Compares the derivatives that the user wrote with differences, and reports on them."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.returns import as_numbers, as_square
from scipy_newton._derivatives.single_point import Outputs, hessian_at, with_many_outputs
from scipy_newton._levels import HARDLY, SIGNIFICANT

# The report lists this many wrong entries of each derivative.
_MOST_LINES = 20


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """The verdict on hand-written derivatives. It is true if all are right, and prints a report.

    `check_derivatives` returns it. Each parameter is also an attribute: a dict with an entry for
    each of ``"jac"``, ``"hess"`` and ``"hessp"`` that was checked.

    Parameters
    ----------
    given : dict of ndarray
        What the function returned; for ``hessp``, the matrix of its products with the axes.
    differenced : dict of ndarray
        The same, by differences. NaN marks entries that could not be checked.
    wrong : dict of list of tuple
        The indices of the entries that disagree by more than the differences' own error.

    Attributes
    ----------
    ok : bool
        Whether no entry is wrong. ``bool(check)`` is the same.

    See Also
    --------
    check_derivatives : Makes the comparison.

    Examples
    --------
    >>> from scipy_newton import check_derivatives
    >>> check = check_derivatives(lambda x: x @ x, [3.0, 2.0], jac=lambda x: [2 * x[0], x[1]])
    >>> check.ok, check.wrong
    (False, {'jac': [(1,)]})
    >>> check.differenced["jac"].round(6).tolist()
    [6.0, 4.0]
    """

    given: dict[str, Array]
    differenced: dict[str, Array]
    wrong: dict[str, list[tuple[int, ...]]]

    @property
    def ok(self) -> bool:
        """Whether no entry is wrong."""
        return not any(self.wrong.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(line for name in self.given for line in self._lines(name))

    def _lines(self, name: str) -> list[str]:
        given, differenced, wrong = self.given[name], self.differenced[name], self.wrong[name]
        unchecked = int(np.isnan(differenced).sum())
        note = f" ({unchecked} more could not be differenced)" if unchecked else ""
        lines = [f"{name}: {len(wrong)} of {given.size - unchecked} entries are wrong{note}"]
        lines += [
            f"  {name}{list(at)} is {given[at]:.8g}, but differences give {differenced[at]:.8g}"
            for at in wrong[:_MOST_LINES]
        ]
        return lines if len(wrong) <= _MOST_LINES else [*lines, "  ..."]


# Pickles record this path, so they survive any move of the private module.
DerivativeCheck.__module__ = "scipy_newton"


def build_check(comparisons: dict[str, tuple[Array, Array, Mask]]) -> DerivativeCheck:
    """The report on each derivative's given values, differenced values and wrong entries."""
    return DerivativeCheck(
        {name: given for name, (given, _, _) in comparisons.items()},
        {name: differenced for name, (_, differenced, _) in comparisons.items()},
        {
            name: [tuple(index) for index in np.argwhere(wrong).tolist()]
            for name, (_, _, wrong) in comparisons.items()
        },
    )


def compare_derivatives(calls: Calls) -> dict[str, tuple[Array, Array, Mask]]:
    """For each derivative: what was given, what differences find, and where they conflict."""
    comparisons, functions = {}, calls.functions
    if functions.has_gradient:
        comparisons["jac"] = _compare_first(calls)
    # Differences of a gradient are the sharper test, but only if that gradient is right.
    sound = functions.has_gradient and not comparisons["jac"][2].any()
    for name, given in _second_derivatives(calls).items():
        if sound:
            comparisons[name] = Outputs(calls, attrgetter("gradient_entries"), "jac").compare(given)
        else:
            comparisons[name] = _compare_with_values(_without_derivatives(calls), given)
    return comparisons


def _compare_first(calls: Calls) -> tuple[Array, Array, Mask]:
    functions, variables = calls.functions, calls.variables
    select = attrgetter("values") if functions.jac is None else with_many_outputs
    outputs = Outputs(calls, select, "fun")
    if functions.jac is None or outputs.centre.size == 1:
        return outputs.compare(calls.gradient_entries(variables.start[None])[0])
    returned = calls.context.call(functions.jac, variables.expand(variables.start), *functions.args)
    given, shape = as_numbers(returned, "jac"), (*outputs.centre.shape, variables.total)
    if given.shape != shape:
        raise ValueError(f"`jac` must return shape {shape}, but returned {given.shape}.")
    return outputs.compare(given)


def _second_derivatives(calls: Calls) -> dict[str, Array]:
    """The matrices as given, not made symmetric, since asymmetry is a mistake to be found."""
    functions, size, found = calls.functions, calls.variables.total, {}
    x = calls.variables.start
    if functions.hess is not None:
        returned = calls.context.call(functions.hess, calls.variables.expand(x), *functions.args)
        found["hess"] = calls.context.call(as_square, returned, size)  # it may be an operator
    if functions.hessp is not None:
        found["hessp"] = np.empty((size, size))
        for index in range(size):
            found["hessp"][:, index] = calls.second.full_product(x, np.eye(1, size, index)[0])
    return found


def _compare_with_values(calls: Calls, given: Array) -> tuple[Array, Array, Mask]:
    central = hessian_at(calls, Schemes("central", "central"))
    forward = hessian_at(calls, Schemes("forward", "forward"))
    scale = np.sqrt(np.abs(central.diagonal()))
    # Second differences of values are right to four digits of their row's and column's scale.
    allowed = HARDLY * (np.outer(scale, scale) + np.abs(central))
    # A curvature that differences could not resolve is reported at the level of their error.
    unresolved = np.sqrt(Outputs(calls, attrgetter("values"), "fun").second_errors())
    allowed += SIGNIFICANT * (np.abs(central - forward) + np.outer(unresolved, unresolved))
    return given, central, np.isfinite(central) & ~(np.abs(given - central) <= allowed)


def _without_derivatives(calls: Calls) -> Calls:
    """The same objective, as if it had come alone."""
    fun, paired = calls.functions.fun, calls.functions.paired
    alone = Functions((lambda *given: fun(*given)[0]) if paired else fun, calls.functions.args)
    return Calls(alone, calls.context)
