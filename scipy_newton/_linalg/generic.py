"""Directions that no problem's symmetry will match."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from scipy_newton._base import Array


@lru_cache(maxsize=64)
def generic_weights(count: int, seed: int = 0) -> Array:
    """Fixed weights of size 0.5 to 1 and mixed sign, which no problem's symmetry will match."""
    draws = np.sin(np.arange(1, count + 1) * (12.9898 + 78.233 * seed)) * 43758.5453 % 1 - 0.5
    weights: Array = draws + np.copysign(0.5, draws)
    weights.flags.writeable = False  # it is shared
    return weights
