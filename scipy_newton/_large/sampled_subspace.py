"""The free directions of a model too large to decompose, seen through a few vectors."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import cast

import numpy as np

from scipy_newton._base import Array, Mask, cached
from scipy_newton._core.quadratic_model import FreeSubspace
from scipy_newton._linalg.dense import Symmetric
from scipy_newton._linalg.subspace import Subspace


class SampledSubspace(FreeSubspace):
    """`sample` finds the span of the directions whose curvature is most in doubt."""

    def __init__(
        self, gradient: Array, mask: Mask, landing: Array, sample: Callable[[], Subspace]
    ) -> None:
        self._gradient, self.mask, self.landing, self._sample = gradient, mask, landing, sample

    @cached
    def _span(self) -> Subspace:
        return self._sample()

    @property
    def factor(self) -> Symmetric:  # type: ignore[override]
        """The Hessian over the doubtful directions."""
        return self._span.factor

    @property
    def basis(self) -> Array:  # type: ignore[override]
        """Those directions."""
        return self._span.basis.T

    @property
    def stiffest(self) -> float:
        """The scaling makes it about 1."""
        return 1.0

    @property
    def dimension(self) -> int:
        """How many variables are free."""
        return int(self.mask.sum())

    def leaving_directions(self) -> Array:
        """One step that leaves all the active bounds."""
        away: Array = -np.sign(self._gradient) * ~self.mask
        return away[None][: int(away.any())]


def weakly(method: Callable[[], Subspace]) -> Callable[[], Subspace]:
    """A model's method, without the reference cycle that would keep its matrices alive."""
    reference = weakref.WeakMethod(method)
    return lambda: cast(Callable[[], Subspace], reference())()
