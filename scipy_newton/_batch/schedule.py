"""Cuts a batch into blocks, spreads them over the workers, and collects the answers."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from scipy_newton._batch.block import Solver, unsolved
from scipy_newton._batch.calls import NotVectorized
from scipy_newton._batch.inputs import Shape, read_count
from scipy_newton._batch.result import BatchResult
from scipy_newton._core.user_warnings import warn_user
from scipy_newton._parallel.maps import Workers
from scipy_newton._parallel.remote_function import RemoteFunction
from scipy_newton._parallel.workers import worker_map

# A block holds about this many numbers, so that its few slow rows share their overhead.
_BLOCK_VALUES = 2_000_000
# The iteration holds about this many n × n matrices for each row.
_MATRICES = 5
# Blocks of this many rows keep Ctrl-C and the progress bar prompt, when calls go row by row.
_SLOW_ROWS = 32
# Each worker gets this many blocks at a time: with fewer it waits, and more take memory.
_BLOCKS_EACH = 8

_ADVICE = (
    "The rows are solved with a call for each, which is slow, because in a call for many rows {}. "
    "Each parameter arrives as a column of shape (k, 1). Use numpy's functions in place of those "
    "of `math`, `np.where` in place of `if`, `axis=-1, keepdims=True` in sums and other "
    "reductions, and `np.stack(np.broadcast_arrays(...), axis=-1)` for a model's Jacobian. If that "
    "cannot be done, as with an ODE solver, pass vectorized=False."
)


def solve_batch(
    solver: Solver,
    arrays: Sequence[Any],
    shape: Shape,
    names: list[str],
    has_errors: bool,
    vectorized: bool,
    block_size: int | None,
    workers: Any,
    disp: bool,
) -> BatchResult:
    """`arrays` are the starts, both bounds and the data, each with all the batch's axes.

    The parameters that are left without one of the `names` get their index.
    """
    for function in solver.functions:
        function.vectorized = vectorized
    names = names + [f"x[{index}]" for index in range(len(names), arrays[0].shape[-1])]
    fields = unsolved(math.prod(shape), len(names))
    views = {name: array.reshape(shape + array.shape[1:]) for name, array in fields.items()}
    covariance = views.pop("covariance")
    result = BatchResult(**views, names=names, _covariance=covariance if has_errors else None)
    try:
        with (
            worker_map(1 if workers is None else workers) as spread,
            _progress_bar(math.prod(shape)) if disp else nullcontext() as bar,
        ):
            for rows, answers in _answers(solver, arrays, shape, block_size, spread):
                for name, array in fields.items():
                    array[rows] = answers[name]
                if bar is not None:
                    bar.update(len(rows))
        return result
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = result
        raise
    except NotVectorized as fault:
        message = _ADVICE.format(fault)
    # The answers so far may rest on wrong values too, so none is kept.
    warn_user(message)
    return solve_batch(solver, arrays, shape, names, has_errors, False, block_size, workers, disp)


def _answers(
    solver: Solver, arrays: Sequence[Any], shape: Shape, size: int | None, spread: Workers | None
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The rows of each block, with their answers."""
    count, processes = math.prod(shape), 1 if spread is None else spread.count()
    if size is None:
        width = sum(math.prod(array.shape[len(shape) :]) for array in arrays)
        width += _MATRICES * arrays[0].shape[-1] ** 2
        most = _BLOCK_VALUES // width + 1 if solver.functions[0].vectorized else _SLOW_ROWS
        size = count // (processes * (count // (processes * most) + 1)) + 1  # equal shares
    remote, firsts = RemoteFunction(solver, ()), range(0, count, read_count("block_size", size))
    together = 1 if spread is None else _BLOCKS_EACH * processes
    for index in range(0, len(firsts), together):
        blocks = [np.arange(first, min(first + size, count)) for first in firsts[index:][:together]]
        items = [[_take(array, shape, rows) for array in arrays] for rows in blocks]
        yield from zip(blocks, (spread or Workers(map))(remote, items), strict=True)


def _take(array: Any, shape: Shape, rows: Any) -> Any:
    """Only these rows are read, whatever the order on disk. A shared array gives just one."""
    lengths = array.shape[: len(shape)]
    if math.prod(lengths) == 1:
        return array.reshape(1, *array.shape[len(shape) :])
    places = zip(np.unravel_index(rows, shape), lengths, strict=True)
    return array[tuple(place % length for place, length in places)]


def _progress_bar(count: int) -> Any:
    try:
        return importlib.import_module("tqdm.auto").tqdm(total=count, unit=" rows")
    except ImportError as error:
        raise ImportError("disp=True needs tqdm: install the extra `progress`.") from error
