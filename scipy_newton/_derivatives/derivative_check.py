"""What `check_derivatives` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scipy_newton._base import Array, Mask

_MOST_LINES = 20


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
