"""Finds the pattern of a large matrix from samples of its columns.

A few columns suggest some diagonals and some dense rows, which covers bands, grids and arrowheads.
Any other sparse pattern takes a survey. Either is checked before it is trusted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scipy_newton._base import TINY, Array, Batch
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._derivatives.colouring import Colouring, SymmetricColouring
from scipy_newton._levels import MARGINAL, MINOR, MOST, ROUNDS, SECOND_STEP
from scipy_newton._linalg.generic import generic_weights
from scipy_newton._linalg.matrices import DENSE_LIMIT, Matrix, entry_rows, with_entries

# The first columns to be sampled, as fractions of n that are unlikely to fall on a grid's edge.
_FIRST_PLACES = (0.618, 0.236, 0.854, 0.382)
# A guess has at most this many diagonals, and a column with more entries counts as dense.
_MOST_DIAGONALS = 100
# Columns whose entries lie on this many times as many diagonals as any one has are of no band.
_IRREGULAR = 3
# A guess at a Hessian has at most this many dense rows.
_MOST_DENSE = 10
# An entry this far below its column's largest may be the rounding of a sum over all variables.
_FAINT = 1e-7
# A survey is given up if it would have to weigh more entries than this.
_MOST_CANDIDATES = DENSE_LIMIT**2 // 4

# Gives a column, or the sum of several, with each column multiplied by some factor.
Sampler: TypeAlias = Callable[[Any], Array]


_Found = TypeVar("_Found")


class PatternSearch:
    """Guess a pattern, colour it, measure, check along a generic direction, and widen.

    A `given` pattern goes first. Without one, or if the search is `thorough`, there follow the
    `hints`, which are functions of x, and a guess at bands. A thorough search ends with a survey.
    """

    def __init__(
        self,
        given: Matrix | None,
        hints: Sequence[Callable[[Array], Matrix | None]] = (),
        thorough: bool = False,
        symmetric: bool = True,
    ) -> None:
        self._given, self._hints, self._thorough = given, list(hints), thorough
        self._symmetric, self._guesses = symmetric, thorough or given is None
        self._guess: _BandGuess | None = None
        self._surveyed: Array | None = None  # the x of the last survey
        self.colouring = None if given is None else self._coloured(given)
        self.abandoned = False  # whether there has turned out to be no pattern worth using
        self.misfit: int | None = None  # a row that the given pattern does not explain

    def explained(
        self,
        x: Array,
        measure: Callable[[Colouring], tuple[_Found, Array]],
        sampler: Callable[[], Sampler],
    ) -> _Found | None:
        """The first measurement whose `misfits`, which come with it, are small."""
        misses: Array = np.zeros(1)
        # Each hint is tried, and then a few guesses.
        for left in reversed(range(0 if self.abandoned else len(self._hints) + ROUNDS + 1)):
            if self.colouring is None:
                self._guesses &= left > 0
                if (pattern := self._next(x, sampler, misses)) is None:
                    break
                self.colouring = self._coloured(pattern)
            found, misses = measure(self.colouring)
            # The pattern holds if it predicts each row of a generic product to 1% of its terms.
            if not misses.max() > MARGINAL:
                return found
            if self.colouring.pattern is self._given:
                self.misfit = int(np.argmax(misses))
            self.colouring = None
        self.abandoned = not self._thorough
        return None

    def _coloured(self, pattern: Matrix) -> Colouring:
        return SymmetricColouring(pattern) if self._symmetric else Colouring(pattern)

    def _next(self, x: Array, sampler: Callable[[], Sampler], misses: Array) -> Matrix | None:
        while self._hints:
            if (pattern := self._hints.pop(0)(x)) is not None:
                return pattern
        if self._guesses:
            if self._guess is None:
                self._guess = _BandGuess(sampler(), x.size, self._symmetric)
                pattern = self._guess.first()
            else:
                pattern = self._guess.widened(misses)
            if pattern is not None:
                return pattern
            self._guesses = False
        if not self._thorough or self._surveyed is x:
            return None
        self._surveyed = x
        return _surveyed_pattern(sampler(), x.size)


def sampling_point(base: DifferencingPoint) -> Array:
    """A point in the box near x, at which no entry of a matrix is likely to vanish by accident."""
    # A start often hides entries, so columns are sampled a little way off it.
    shift = MARGINAL * base.size * generic_weights(base.x.size)
    return base.x + base.box.turned_inward(base.x, shift) / 2


def column_sampler(function: Batch, base: DifferencingPoint) -> Sampler:
    """Samples the columns of a function's Jacobian, by one call each time."""
    x = sampling_point(base)
    x = x if np.isfinite(function(x[None])).all() else base.x
    # A lone small x is taken for an accident.
    sizes = np.maximum(base.size, 0.1 * float(np.median(base.size)))
    centre, steps = (
        function(x[None])[0],
        base.box.turned_inward(x, SECOND_STEP * sizes * generic_weights(x.size, 1)),
    )

    def column(index: int | NDArray[Any]) -> Array:
        moved = x.copy()
        moved[index] += steps[index]
        return np.asarray(np.nan_to_num(function(moved[None])[0] - centre, nan=1.0))

    return column


def looks_sparse(function: Batch, base: DifferencingPoint) -> bool:
    """Whether one column of a function's square Jacobian is nearly all zeros. It takes two calls.

    A `PatternSearch` starts with the same two, so they are not wasted if it is.
    """
    rows = _entries(column_sampler(function, base)(int(_FIRST_PLACES[0] * base.x.size)))
    return rows.size <= min(_MOST_DIAGONALS, MINOR * base.x.size)


def misfits(matrix: Matrix, step: Array, change: Array, weights: Array | float = 1.0) -> Array:
    """How badly each row of a matrix predicts the change over a step, beside its weighted terms."""
    sizes = (abs(matrix) @ np.abs(step)) * weights
    misses = np.abs(change - matrix @ step) * weights
    return np.asarray(np.nan_to_num(misses / (sizes + sizes.mean() / 10 + TINY)))


def _entries(column: Array) -> NDArray[Any]:
    """The rows in which a column is not zero, as far as rounding lets one tell."""
    sizes = np.abs(column)
    rows = np.flatnonzero(sizes)
    return rows if rows.size <= _MOST_DIAGONALS else np.flatnonzero(sizes > _FAINT * sizes.max())


class _BandGuess:
    """`column` measures one column of a square matrix."""

    def __init__(self, column: Sampler, size: int, symmetric: bool) -> None:
        self._column, self._size, self._symmetric = column, size, symmetric
        self._entries: dict[int, NDArray[Any]] = {}

    def first(self) -> Matrix | None:
        """The pattern that a few scattered columns suggest; None if they are dense."""
        for place in _FIRST_PLACES:
            if not self._look(int(place * self._size)):
                return None
        return self._pattern()

    def widened(self, misfits: Array) -> Matrix | None:
        """The same, having also looked where a check missed worst; None if that cannot help."""
        before = len(self._entries)
        wrong = np.flatnonzero(misfits > misfits.max() / 100)
        picks = np.abs(generic_weights(2, before)) * 2 - 1
        for index in {int(np.argmax(misfits)), *wrong[(picks * wrong.size).astype(int)].tolist()}:
            if not self._look(index, maybe_dense=self._symmetric):
                return None
        return self._pattern() if len(self._entries) > before else None

    def _look(self, index: int, maybe_dense: bool = False) -> bool:
        if index not in self._entries:
            self._entries[index] = _entries(self._column(index))
        return maybe_dense or self._entries[index].size <= _MOST_DIAGONALS

    def _pattern(self) -> Matrix | None:
        size = self._size
        thin = {at: rows for at, rows in self._entries.items() if rows.size <= _MOST_DIAGONALS}
        rows, counts = np.unique(np.concatenate([*thin.values()]), return_counts=True)
        full = np.union1d(rows[counts >= len(_FIRST_PLACES)], [*self._entries.keys() - thin.keys()])
        found = [np.setdiff1d(rows, full) - at for at, rows in thin.items()]
        offsets = np.unique(np.concatenate([[0], *found])).astype(int)
        offsets = np.union1d(offsets, -offsets)
        fullest = max(len(offsets) for offsets in found)
        most = min(_MOST_DIAGONALS, _IRREGULAR * (fullest + 2))
        if offsets.size > most or full.size > _MOST_DENSE * self._symmetric:
            return None
        pattern = sparse.diags(np.ones(offsets.size), offsets, (size, size), format="csr")
        if full.size:
            marks = np.zeros((size, 1))
            marks[full.astype(int)] = 1
            lines = sparse.csr_matrix(marks) @ sparse.csr_matrix(np.ones((1, size)))
            pattern = pattern + lines + lines.T
        return sparse.csr_matrix(pattern).sorted_indices()


def _surveyed_pattern(sample: Sampler, size: int) -> Matrix | None:
    """A pattern that holds every entry of a symmetric matrix, by group testing; None if too full.

    The columns are laid out at random on a square, and a sample is taken of each line across it
    and of each line down it. An entry can be there only if every sample that includes its column
    shows its row, and the same holds for its mirror image. Random groups then thin out the rest.
    """
    side, random = math.isqrt(size - 1) + 1, np.random.default_rng(0)

    def shown(groups: NDArray[Any]) -> Matrix:
        """Which rows each group's sample shows, with a column for each group."""
        samples = (sample(np.flatnonzero(groups == group)) != 0 for group in range(side))
        return sparse.vstack([sparse.csr_matrix(rows) for rows in samples]).T.tocsr()

    order = random.permutation(size)  # the column at each place
    across, down = map(shown, np.divmod(np.argsort(order), side))
    counts = np.diff(down.indptr)[entry_rows(across)]
    if counts.sum(dtype=float) > _MOST_CANDIDATES:
        return None
    # For each row, every place at which a line across meets a line down, both of which show it.
    places = np.repeat(across.indices.astype(np.int64), counts) * side
    places += down[entry_rows(across)].indices
    rows, columns = (
        np.repeat(entry_rows(across), counts)[places < size],
        order[places[places < size]],
    )
    pattern = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), (size, size))
    pattern, before = pattern.multiply(pattern.T).tocsr(), math.inf
    # A survey goes on while each round rules out a tenth of the entries.
    while size < pattern.nnz < MOST * before:
        groups, before = random.permutation(size) % side, pattern.nnz
        kept = np.asarray(shown(groups)[entry_rows(pattern), groups[pattern.indices]], dtype=float)
        pattern = with_entries(pattern, kept.ravel())
        pattern = pattern.multiply(pattern.T).tocsr()
    return (pattern + sparse.identity(size)).tocsr().sorted_indices()
