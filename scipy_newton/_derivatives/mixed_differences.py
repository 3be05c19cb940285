"""Hessians of the rows of a vector function from its values, for the pairs that it couples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Batch, Mask
from scipy_newton._derivatives.batches import batches
from scipy_newton._derivatives.row_stencil import HESSIAN_ERROR, RowStencil
from scipy_newton._levels import AMPLE, CERTAIN, PRECISE, SIGNIFICANT

# From the two variables of each pair to its mixed difference, with a column for each output.
Mixed: TypeAlias = Callable[[NDArray[Any], NDArray[Any]], Array]

# With fewer variables than this, a search for sparsity would cost more than it could save.
FEWEST_VARIABLES = 6
# A Hessian is dense if more than this share of the entries that were sampled is not zero.
DENSE_SHARE = 0.6
# So many mixed differences show whether a Hessian is dense.
_SAMPLED_PAIRS = 4
# A variable with at most this many partners suggests that others have them at the same offsets.
_FEW_PARTNERS = 8


class MixedDifferences:
    """The Hessians from a stencil along the axes, and one more value for each coupled pair.

    A value on the generic line shows whether the pairs measured so far explain every row. If not,
    n more give each Hessian's product with that line, which shows where entries are still missing.
    `rises` takes displacements, and `mixed` may replace forward differences.
    """

    def __init__(self, rises: Batch, stencil: RowStencil, mixed: Mixed | None = None) -> None:
        self._rises, self._stencil, self._mixed = rises, stencil, mixed
        self._steps, self._weights = np.diag(stencil.lengths), stencil.weights
        self._size, self._outputs = stencil.once.shape
        self._rise = rises((self._weights * stencil.lengths)[None])[0]
        self._unexplained = stencil.coupling(self._rise)
        self._tolerance = stencil.tolerance
        self._found: list[tuple[NDArray[Any], NDArray[Any], Array]] = []
        self._untried: Mask = np.tri(self._size, k=-1, dtype=bool)
        self._products: Array = np.zeros(stencil.once.shape)  # the part that has been explained
        self.coupled: Mask = np.zeros((self._size, self._size), dtype=bool)  # below the diagonal

    @property
    def explained(self) -> Mask:
        """The rows whose value on the line the entries found so far predict."""
        return np.abs(self._unexplained) <= self._tolerance

    def first_is_dense(self) -> bool:
        """Whether the first row couples most of a few pairs that are not neighbours."""
        if self.explained[0]:
            return False
        size = self._size
        ones = np.arange(_SAMPLED_PAIRS) * size // _SAMPLED_PAIRS
        others = (ones + 2 + np.arange(_SAMPLED_PAIRS) * (size - 3) // _SAMPLED_PAIRS) % size
        return bool(np.mean(self._responses(ones, others)[:, 0] != 0) > DENSE_SHARE)

    def hessians(self, likely: Mask | None, mix: Array | None) -> Array:
        """One for each row, or for each combination in `mix`. The `likely` pairs go first."""
        self.find(likely)
        size, lengths = self._size, self._stencil.lengths
        hessians = np.zeros((self._outputs if mix is None else len(mix), size, size))
        second, axes = self._stencil.second, np.arange(size)
        diagonal = np.where(np.abs(second) > SIGNIFICANT * self._stencil.noise, second, 0.0)
        for rows, columns, responses in [(axes, axes, diagonal), *self._found]:
            entries = responses.T / lengths[rows] / lengths[columns]
            entries = entries if mix is None else mix @ entries
            hessians[:, rows, columns] = hessians[:, columns, rows] = entries
        return hessians

    def find(self, likely: Mask | None) -> None:
        """Measure the likely pairs, and then any others that matter."""
        stencil, second = self._stencil, np.abs(self._stencil.second)
        # The line cannot vouch for a pair whose curvatures are lost in its error.
        faint = (second > PRECISE * stencil.noise) & (second < CERTAIN * self._tolerance)
        self._measure(_sharing_a_row(faint & stencil.precise) | (likely is not None and likely))
        if self.explained.all():
            return
        if self._untried.sum() > 2 * self._size:
            self._follow_products()
        else:
            self._measure(self._untried)

    def _follow_products(self) -> None:
        """Try the partners of the variable that misses most, until no two variables miss."""
        stencil, weights, size = self._stencil, self._weights, self._size
        line = weights * stencil.lengths
        products = self._rises(line + self._steps) - self._rise - stencil.once
        products -= weights[:, None] * stencil.second
        allowed = SIGNIFICANT * stencil.noise + stencil.truncation / 4
        allowed = allowed + HESSIAN_ERROR * np.abs(stencil.second)
        # The one value on the line is not asked again, since missing entries can cancel in it.
        places, pending = np.arange(size), ~self.explained
        while True:
            misses = np.nan_to_num(np.abs(products - self._products) / allowed, nan=AMPLE) * pending
            worst, untried = misses.max(axis=1), self._untried | self._untried.T
            if not (possible := _sharing_a_row(misses > 1) & untried).any():
                # A clear miss has a partner, whose own missing entries cancel in its product.
                possible = (np.maximum.outer(worst, worst) > SIGNIFICANT) & untried
            if not possible.any():
                return
            pivot = int(np.argmax(worst * possible.any(axis=1)))
            self._measure(possible & ((places == pivot) | (places == pivot)[:, None]))
            partners = np.flatnonzero(self.coupled[pivot] | self.coupled[:, pivot])
            if partners.size <= _FEW_PARTNERS:
                offsets = np.isin(places[:, None] - places, np.abs(partners - pivot))
                self._measure(possible & offsets)

    def _measure(self, pairs: Mask) -> None:
        all_rows, all_columns = np.nonzero(pairs & self._untried)
        self._untried[all_rows, all_columns] = False
        weights = self._weights
        for batch in batches(all_rows.size, 2 * self._size + self._outputs):
            rows, columns = all_rows[batch], all_columns[batch]
            responses = self._responses(rows, columns)
            coupled = responses.any(axis=1)
            rows, columns, responses = rows[coupled], columns[coupled], responses[coupled]
            self.coupled[rows, columns] = True
            self._found.append((rows, columns, responses))
            self._unexplained -= (weights[rows] * weights[columns]) @ responses
            np.add.at(self._products, rows, weights[columns, None] * responses)
            np.add.at(self._products, columns, weights[rows, None] * responses)

    def _responses(self, rows: NDArray[Any], columns: NDArray[Any]) -> Array:
        mixed, noise = (self._mixed or self._forward)(rows, columns), self._stencil.noise
        return np.where(
            np.abs(mixed) > SIGNIFICANT * np.maximum(noise[rows], noise[columns]), mixed, 0.0
        )

    def _forward(self, rows: NDArray[Any], columns: NDArray[Any]) -> Array:
        steps, once = self._steps, self._stencil.once
        return np.asarray(self._rises(steps[rows] + steps[columns]) - once[rows] - once[columns])


def rises_from(values: Batch, x: Array, centre: Array | float) -> Batch:
    """The change in each output over each of some displacements from x."""
    return lambda moves: values(x + moves).reshape(len(moves), -1) - centre


def _sharing_a_row(members: Mask) -> Mask:
    """The pairs of variables that are both members of some column."""
    counts = members.astype(float)
    return np.asarray(counts @ counts.T > 0)
