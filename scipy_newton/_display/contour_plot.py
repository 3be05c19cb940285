"""Draws joint confidence regions beside the ellipses that the covariance implies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from scipy_newton._display.axes import RESOLUTION, name_axes, panels, percent
from scipy_newton._inference.contour_result import Contour
from scipy_newton._linalg.dense import cholesky


def draw_contours(contours: Sequence[Contour], ax: Any) -> Any:
    """The regions of one pair of parameters. No line is drawn where a region is only cut off."""
    if any(contour.names != contours[0].names for contour in contours):
        raise ValueError("The contours in `results` must all be of the same two parameters.")
    (ax,), others = panels(ax, 1, "plot"), {}
    angles = np.linspace(0, 2 * np.pi, RESOLUTION)
    for contour in contours:
        status, points = np.array(contour.status)[:, None], contour.points
        label = f"{percent(contour.level)} region"
        (line,) = ax.plot(*np.where(status == "open", np.nan, points).T, label=label)
        if "failed" not in status:
            ax.fill(*points.T, color=line.get_color(), alpha=0.12, linewidth=0)
        if (walls := np.isin(status, ["bound", "constraint", "domain"])).any():
            (others["limit"],) = ax.plot(*np.where(walls, points, np.nan).T, "k", linewidth=2.5)
        covariance = contour.threshold * contour.covariance
        if np.isfinite(covariance).all() and (factor := cholesky(covariance)) is not None:
            ellipse = contour.estimates + np.column_stack([np.cos(angles), np.sin(angles)]) @ factor
            (others["Hessian's ellipse"],) = ax.plot(*ellipse.T, "--", color="0.45", linewidth=1)
        (others["estimate"],) = ax.plot(*contour.estimates, "k+", markersize=9)
    for label, line in others.items():
        line.set_label(label)
    name_axes(ax, contours[0].names)
    ax.legend(fontsize="small")
    return ax
