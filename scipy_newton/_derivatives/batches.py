"""Cuts a stencil into as few batches as memory allows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# 16 MB of points or results: every mixed difference of 150 variables, or 2000 points of 1000.
MOST_ENTRIES = 2_000_000
# Results that are kept for later use may take this many numbers, which is 160 MB.
MOST_KEPT = 20_000_000


def batches(count: int, entries_each: int) -> Iterator[slice]:
    """Consecutive runs of `count` items, each of which takes this many numbers to hold."""
    most = max(MOST_ENTRIES // max(entries_each, 1), 1)
    return (slice(start, min(start + most, count)) for start in range(0, count, most))


def pair_batches(size: int, entries_each: int) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """The rows and columns of the entries below a matrix's diagonal, a batch at a time."""
    row_starts = np.arange(size) * (np.arange(size) - 1) // 2
    for batch in batches(size * (size - 1) // 2, entries_each):
        places = np.arange(batch.start, batch.stop)
        rows = np.searchsorted(row_starts, places, side="right") - 1
        yield rows, places - row_starts[rows]
