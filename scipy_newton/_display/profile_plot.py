"""Draws each parameter's profile beside the parabola that its standard error implies."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from scipy_newton._base import Array
from scipy_newton._display.axes import RESOLUTION, panels, percent, set_literal
from scipy_newton._inference.profile_result import Profile
from scipy_newton._levels import MINOR, MINUTE

# An end that was not reached is drawn out to this multiple of the longest known half-interval.
_OPEN_REACH = 4.0
# The top of the picture, as a multiple of the threshold.
_HEADROOM = 1.5


def draw_profiles(profile: Profile, ax: Any) -> Any:
    """One panel for each parameter."""
    axes = panels(ax, len(profile.names), "profile")
    for place, panel in enumerate(axes):
        _draw(profile, place, panel)
    axes[0].legend(loc="best", fontsize="small", framealpha=0.9)
    return axes[0] if axes.size == 1 else axes


def _draw(profile: Profile, place: int, ax: Any) -> None:
    curve, estimate, error = profile.curves[place], profile.estimates[place], profile.errors[place]
    values, deviances = curve["value"], curve["deviance"]
    left, right = _window(profile, place)
    grid = np.linspace(max(left, values[0]), min(right, values[-1]), RESOLUTION)
    (line,) = ax.plot(grid, _interpolated(values, deviances, estimate, grid), label="profile")
    ax.plot(values, deviances, "o", markersize=3.5, color=line.get_color())
    if math.isfinite(error):
        grid = np.linspace(left, right, RESOLUTION)
        ax.plot(grid, ((grid - estimate) / error) ** 2, "--", color="0.45", label="parabola")
    level = f"{percent(profile.level)} level"
    ax.axhline(profile.threshold, color="0.2", linewidth=0.8, linestyle=":", label=level)
    for end in (profile.lower[place], profile.upper[place]):
        if math.isfinite(end):
            ax.plot([end, end], [0, profile.threshold], color=line.get_color(), linewidth=0.8)
    top, bottom = _HEADROOM * profile.threshold, min(1.1 * float(deviances.min()), 0.0)
    ax.set(xlim=(left, right), ylim=(bottom, top), ylabel="deviance")
    set_literal(ax.xaxis.label, profile.names[place])


def _window(profile: Profile, place: int) -> tuple[float, float]:
    """Wide enough for the interval, and for the one that the parabola gives."""
    estimate = float(profile.estimates[place])
    ends = np.array([profile.lower[place], profile.upper[place]])
    parabolic = np.nan_to_num(profile.errors[place] * profile.threshold**0.5, posinf=0.0)
    reaches = np.append(abs(ends - estimate), parabolic)
    longest = float(reaches[np.isfinite(reaches)].max(initial=0.0)) or abs(estimate) or 1.0
    halves = np.where(np.isfinite(ends), np.maximum(reaches[:2], parabolic), _OPEN_REACH * longest)
    margin = MINOR * (float(halves.sum()) or longest)
    return estimate - halves[0] - margin, estimate + halves[1] + margin


def _interpolated(values: Array, deviances: Array, estimate: float, grid: Array) -> Array:
    """Through the signed root of the deviance, which is nearly straight, where that exists."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    if values.size < 2 or deviances.min() < -MINUTE:  # a lower minimum, and not the noise in f
        return np.interp(grid, values, deviances)
    roots = np.sign(values - estimate) * np.sqrt(np.maximum(deviances, 0.0))
    return np.asarray(PchipInterpolator(values, roots)(grid) ** 2)
