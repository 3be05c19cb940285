"""What the tests share."""

import zlib

import numpy as np
import pytest
from scipy.optimize import minimize

import scipy_newton

START = [-1.2, 1.0]

each_level = pytest.mark.parametrize("given", ["values", "gradient", "hessian"])


def derivatives(given, jac, hess):
    """The keywords that pass this much of the derivatives."""
    return {"values": {}, "gradient": {"jac": jac}, "hessian": {"jac": jac, "hess": hess}}[given]


def run(fun, x0, options=None, **keywords):
    """`minimize` with `newton`. Overflow in a test's own function is part of the test."""
    with np.errstate(all="ignore"):
        return minimize(fun, x0, method=scipy_newton.newton, options=options, **keywords)


def scatter(x):
    """Noise in [-1, 1] that is the same each time at the same point."""
    return zlib.crc32(np.asarray(x, dtype=float).tobytes()) / 2**31 - 1


class Recorded:
    """A function that keeps the points at which it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *rest):
        self.points.append(np.array(x))
        return self.function(x, *rest)

    @property
    def calls(self):
        return len(self.points)

    def stayed_within(self, lower, upper):
        return all(((lower <= x.real) & (x.real <= upper)).all() for x in self.points)
