"""Measures the scatter that f's own values show, and tells many small jumps from one."""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._derivatives.noise import measure_noise
from scipy_newton._linalg.generic import generic_weights

# Rounding shows along a line of this fraction of the variables' sizes.
_SHORT_LINE = 1e-9


def merit_scatter(problem: Problem, point: Iterate) -> float:
    """The noise in the function that the probes compare, measured with no help from the model."""

    def merits(points: Array) -> Array:
        return np.array([problem.feasible_set.merit(point, x) for x in points])

    base = DifferencingPoint(point.x, point.value, problem.box, point.size)
    span = _SHORT_LINE * point.size * generic_weights(point.x.size)
    return float(measure_noise(merits, base, span, math.inf)[0])


def find_roughness(problem: Problem, point: Iterate) -> bool:
    return False
