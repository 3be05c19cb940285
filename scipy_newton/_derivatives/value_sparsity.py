"""Mixed differences of values for only those pairs of variables that f couples.

Two values along generic directions show whether the pairs measured so far explain f. Pairs are
taken from the likeliest to the least likely until they do, so a dense Hessian costs two more calls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._derivatives.batches import batches, pair_batches
from scipy_newton._derivatives.stencil import Stencil
from scipy_newton._linalg.generic import generic_weights

# From the two variables of each pair to its mixed response, with a column for each output.
Mixed: TypeAlias = Callable[[NDArray[Any], NDArray[Any]], Array]

# With fewer variables than this, the checks would cost more than they could save.
_FEWEST_VARIABLES = 6
# This many generic directions are checked, since errors can cancel along one.
_CHECKS = 2
_VISIBLE = 10.0  # times the noise
_WIDENING = 3  # of the band that is tried next
_WORTHWHILE = 0.6  # they are given up once a greater share of the pairs proves coupled


class ValueSparsity:
    """Remembers which pairs have ever responded. While it serves, stencils must follow the axes."""

    def __init__(self) -> None:
        self.abandoned = False
        self._seen: Mask | None = None  # below the diagonal

    def serves(self, size: int) -> bool:
        """Whether it is worth trying with this many variables."""
        return not self.abandoned and size >= _FEWEST_VARIABLES

    def measure(
        self, rises: Batch, stencil: Stencil, mixed: Mixed, entries_each: int
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any], Array]]:
        """Pairs with their responses; all others have none. `rises` takes displacements.

        Where nothing can be spared, every pair is taken, and each needs `entries_each` numbers.
        """
        size = len(stencil.steps)
        if self.serves(size):
            return self._until_explained(rises, stencil, mixed)
        return ((*pairs, mixed(*pairs)) for pairs in pair_batches(size, entries_each))

    def _until_explained(
        self, rises: Batch, stencil: Stencil, mixed: Mixed
    ) -> Iterator[tuple[NDArray[Any], NDArray[Any], Array]]:
        size, outputs = stencil.second.shape
        weights = np.abs([generic_weights(size, seed) for seed in range(_CHECKS)])
        unexplained = rises(weights @ stencil.steps).reshape(_CHECKS, outputs)
        unexplained = unexplained - stencil.unmixed(weights)
        allowed, errors = 2 * stencil.second_error.sum(axis=0), stencil.noise
        seen = np.zeros((size, size), dtype=bool) if self._seen is None else self._seen
        for chosen in _likeliest_first(seen.copy()):
            all_rows, all_columns = np.nonzero(chosen)
            for batch in batches(all_rows.size, 2 * size + outputs):
                rows, columns = all_rows[batch], all_columns[batch]
                responses = mixed(rows, columns)
                visible = np.abs(responses) > _VISIBLE * np.maximum(errors[rows], errors[columns])
                seen[rows, columns] |= visible.any(axis=1)
                unexplained -= (weights[:, rows] * weights[:, columns]) @ (responses * visible)
                yield rows, columns, responses
            if (np.abs(unexplained) <= allowed).all():
                break
        self._seen, self.abandoned = seen, seen.sum() > _WORTHWHILE * size * (size - 1) / 2


def _likeliest_first(seen: Mask) -> Iterator[Mask]:
    """The pairs that were coupled before, and then ever wider bands."""
    yield seen
    places, width = np.arange(len(seen)), 0
    distances = places[:, None] - places
    while width < len(seen):
        inner, width = width, _WIDENING * width or 1
        yield (inner < distances) & (distances <= width) & ~seen
