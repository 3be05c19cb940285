"""A Hessian that is only just convex must not send the first trial far away."""

import math

import numpy as np
import pytest

from scipy_newton import newton


@pytest.mark.parametrize("start", [8.0, 12.0, 15.0])
def test_a_nearly_flat_start_does_not_throw_the_first_trial(start):
    tried = []

    def fun(x):
        tried.append(x[0])
        return math.log(math.cosh(x[0] - 3)) + x[1] ** 2

    result = newton(fun, [start, 1.0])
    assert result.success
    assert result.x == pytest.approx([3, 0], abs=1e-6)
    assert np.abs(tried).max() < 20 * start


def test_a_quadratic_is_still_solved_in_one_long_step():
    result = newton(
        lambda x: np.sum((x - 3) ** 2),
        [1.0, 0.5],
        jac=lambda x: 2 * (x - 3),
        hess=lambda x: 2 * np.eye(2),
    )
    assert result.nit == 1
    assert result.x == pytest.approx([3, 3])
