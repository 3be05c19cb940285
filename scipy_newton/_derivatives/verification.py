"""Compares the derivatives that the user wrote with differences, and reports on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Mask
from scipy_newton._core.calls import Calls
from scipy_newton._core.functions import Functions, Schemes
from scipy_newton._core.returns import as_numbers, as_square
from scipy_newton._derivatives.single_point import Outputs, hessian_at, with_many_outputs

_MOST_LINES = 20
# Second differences of values agree with the truth to this fraction of the scale of their row
# and column, or to a multiple of what forward and central differences disagree by.
_AGREEMENT, _DISAGREEMENT_MARGIN = 1e-4, 10.0


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """The verdict on hand-written derivatives. It is true if all are right, and prints a report.

    Each attribute is a dict with an entry for each of ``"jac"``, ``"hess"`` and ``"hessp"``
    that was checked.

    Attributes
    ----------
    given
        What the function returned; for ``hessp``, the matrix of its products with the axes.
    differenced
        The same, by differences. NaN marks entries that could not be checked.
    wrong
        The indices of the entries that disagree by more than the differences' own error.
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
            comparisons[name] = Outputs(calls.gradient_entries, calls.variables, "jac").compare(
                given
            )
        else:
            comparisons[name] = _compare_with_values(_without_derivatives(calls), given)
    return comparisons


def _compare_first(calls: Calls) -> tuple[Array, Array, Mask]:
    functions, variables = calls.functions, calls.variables
    if functions.jac is not None:
        outputs = Outputs(with_many_outputs(calls), variables, "fun")
        if outputs.centre.size > 1:
            with calls.context.as_user():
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
    with calls.context.as_user():
        if functions.hess is not None:
            found["hess"] = as_square(functions.hess(x.copy(), *functions.args), size)
    if functions.hessp is not None:
        found["hessp"] = np.array(
            [calls.second.full_product(calls.variables.start, e) for e in np.eye(size)]
        ).T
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


def _without_derivatives(calls: Calls) -> Calls:
    """The same objective, as if it had come alone."""
    fun, paired = calls.functions.fun, calls.functions.paired
    alone = Functions((lambda *given: fun(*given)[0]) if paired else fun, calls.functions.args)
    return Calls(alone, calls.context)
