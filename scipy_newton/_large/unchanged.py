"""Checks that the functions behind a result's operator still give what they gave in the run.

Such an operator calls the user's functions when it is used. In a loop over data sets they may by
then describe another problem, and its products would be silently wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scipy_newton._base import Array
from scipy_newton._levels import SINGLE_PRECISION
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import Matrix


class FunctionsChanged(ValueError):
    """The user's functions no longer describe the problem that was solved."""


@dataclass(frozen=True)
class RecordedCall:
    """A call of the user's functions, what it gave in the run, and the noise in that."""

    repeat: Callable[[], ArrayLike]
    result: Array | float
    noise: float = 0.0

    def verify(self) -> None:
        """Raise unless the call gives the same now."""
        before = np.nan_to_num(self.result)
        # A repeated result may differ slightly, as a threaded sum does.
        allowed = SINGLE_PRECISION * np.abs(before).max(initial=0.0) + self.noise
        with np.errstate(all="ignore"):
            now = np.nan_to_num(self.repeat())
            if np.shape(now) != np.shape(before) or (np.abs(now - before) > allowed).any():
                raise FunctionsChanged(
                    "This matrix is worked out from your functions when it is used, and their "
                    "results have changed since the run, perhaps because their data have. Take "
                    "the products or the entries that you need before changing the data."
                )


def recorded_product(operator: Matrix) -> RecordedCall:
    """One product with the operator, taken now."""
    vector = generic_weights(operator.shape[1])
    return RecordedCall(lambda: operator @ vector, np.array(operator @ vector))
