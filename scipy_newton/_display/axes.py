"""New axes, and the user's labels on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._core.text import printable

# Points on each drawn curve.
RESOLUTION = 200
# The most panels in a row.
_COLUMNS = 3
# The width and the height of each of several panels, in inches.
_PANEL = (3.6, 2.9)


def new_figure(rows: int, columns: int, **options: Any) -> NDArray[Any]:
    """Its panels. The options are those of `pyplot.subplots`."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`plot` needs matplotlib: install the extra `plot`.") from error
    return np.ravel(pyplot.subplots(rows, columns, layout="constrained", **options)[1])


def new_axes(count: int = 1) -> NDArray[Any]:
    """This many equal panels of a new figure."""
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    size = None if count == 1 else (_PANEL[0] * columns, _PANEL[1] * rows)
    axes = new_figure(rows, columns, figsize=size)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def percent(level: float) -> str:
    """A confidence level, for a legend."""
    return f"{100 * level:.4g}%"


def set_literal(text: Any, label: object) -> None:
    """Show a label as it is, without reading `$` as mathematics or passing it to TeX."""
    text.set(text=printable(str(label)), parse_math=False, usetex=False)


def add_legend(ax: Any, lines: Mapping[str, Any]) -> None:
    """A legend for these lines and for what the axes already held.

    matplotlib would leave out a label that starts with an underscore.
    """
    own = list(lines.values())
    earlier = [
        pair for pair in zip(*ax.get_legend_handles_labels(), strict=True) if pair[0] not in own
    ]
    handles = [handle for handle, _ in earlier] + own
    legend = ax.legend(handles, [label for _, label in earlier] + ["line"] * len(own))
    for text, label in zip(legend.get_texts()[len(earlier) :], lines, strict=True):
        set_literal(text, label)
