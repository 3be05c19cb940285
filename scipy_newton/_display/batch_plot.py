"""A map or a histogram of each parameter of a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from scipy_newton._batch.result import BatchResult
from scipy_newton._display.axes import panels, set_literal


def draw_batch(fits: BatchResult, kind: str | None, ax: Any) -> Any:
    """The failed rows are red. The outer percentiles are clipped, as one wild fit hides all."""
    kinds = ("map", "histogram") if fits.status.ndim == 2 else ("histogram",)
    if kind not in (None, *kinds):
        raise ValueError(
            f"`kind` must be one of {kinds} for a batch of shape {fits.status.shape}: {kind!r:.80}."
        )
    axes, failed = panels(ax, len(fits.names), "parameter"), ~fits.success
    for panel, name, values in zip(axes, fits.names, np.moveaxis(fits.x, -1, 0), strict=True):
        shown = np.clip(values, *np.percentile(0.0 if failed.all() else values[~failed], [1, 99]))
        set_literal(panel.title, name)
        if (kind or kinds[0]) == "map":
            image = panel.imshow(np.ma.array(shown, mask=failed), interpolation="nearest")
            image.set_cmap(image.get_cmap().with_extremes(bad="red"))
            panel.figure.colorbar(image, ax=panel)
        else:
            groups = [shown[~failed], shown[failed & ~np.isnan(shown)]]
            low, high = np.nanmin(shown, initial=np.inf), np.nanmax(shown, initial=-np.inf)
            bins = np.linspace(low, high, 41) if low < high else 1
            panel.hist(groups, bins, stacked=True, color=["C0", "red"])
        panel.set_xlabel(f"{failed.sum():,} of {failed.size:,} failed (red)")
    return axes if len(axes) > 1 else axes[0]
