"""New axes, and the user's labels on them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._core.text import printable

# Points on each drawn curve.
RESOLUTION = 200
# A line of more points than this is drawn without markers.
_MARKED = 60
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


def panels(ax: Any, count: int, purpose: str) -> NDArray[Any]:
    """The user's axes, or for None this many equal panels of a new figure."""
    if ax is None:
        rows = math.ceil(count / _COLUMNS)
        columns = math.ceil(count / rows)
        size = None if count == 1 else (_PANEL[0] * columns, _PANEL[1] * rows)
        ax, spares = np.split(new_figure(rows, columns, figsize=size), [count])
        for spare in spares:
            spare.remove()
    if np.size(ax) != count:
        raise ValueError(
            f"`ax` must hold {count} axes, one for each {purpose}, but has {np.size(ax)}."
        )
    return np.ravel(ax)


def name_axes(ax: Any, names: Sequence[str]) -> None:
    """Label both axes."""
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        set_literal(axis.label, name)


def percent(level: float) -> str:
    """A confidence level, for a legend."""
    return f"{100 * level:.4g}%"


def set_literal(text: Any, label: object) -> None:
    """Show a label as it is, without reading `$` as mathematics or passing it to TeX."""
    text.set(text=printable(str(label)), parse_math=False, usetex=False)


def draw_labelled(ax: Any, curves: Mapping[str, Any]) -> list[Any]:
    """A line for each (x, y), and a legend for these and for what the axes already held.

    matplotlib would leave out a label that starts with an underscore.
    """
    handles, labels = ax.get_legend_handles_labels()
    for label, (x, y) in curves.items():
        # The line's own label serves any legend that is made later, which reads `$` as mathematics.
        escaped, marker = (
            printable(str(label)).replace("$", r"\$"),
            "o" if len(x) <= _MARKED else None,
        )
        handles += ax.plot(x, y, label=escaped, marker=marker, markersize=3.5, linewidth=1.4)
    legend = ax.legend(handles, labels + ["line"] * len(curves))
    for text, label in zip(legend.get_texts()[len(labels) :], curves, strict=True):
        set_literal(text, label)
    return list(handles[len(labels) :])
