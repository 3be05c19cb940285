"""`gradient` and its kin need memory that grows as their answers do, or else refuse at once."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import scipy_newton as sn
from tests.support import Recorded


def bowl(x):
    return np.cosh(x - 1).sum()


def bowl_gradient(x):
    return np.sinh(x - 1)


@contextmanager
def memory_below(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("scheme", ["auto", "forward", "complex", "numdifftools"])
def test_blocks_keep_to_each_variables_bounds_and_steps(scheme):
    x = np.linspace(-1, 2, 105)
    lower, upper = x - 1, x + 1
    lower[[3, 102]] = x[[3, 102]]
    upper[[3, 104]] = x[[3, 104]]
    fun, expected = Recorded(bowl), bowl_gradient(x)
    expected[3] = np.nan
    options = {"bounds": np.c_[lower, upper], "eps": np.linspace(1e-7, 1e-6, x.size)}
    assert_allclose(sn.gradient(fun, x, derivatives=scheme, **options), expected, atol=1e-5)
    assert fun.stayed_within(lower, upper)


def test_a_wide_jacobian_takes_no_square_matrix():
    x = np.linspace(1, 2, 3000)  # a square matrix would take 72 MB
    with memory_below(30):
        found = sn.jacobian(lambda x: np.array([x @ x, x[0]]), x, derivatives="forward")
    assert_allclose(found, [2 * x, np.eye(1, x.size)[0]], atol=1e-3)


def test_a_long_gradient_is_checked_without_false_alarms():
    """The terms cancel, so the value says nothing of the noise."""
    x = np.random.default_rng(0).uniform(1, 2, 2000)
    weights = np.repeat([1e-3, 1e3, -1e3, 1], 500)
    offset, slip = weights @ x**2, 1 + 0.01 * (np.arange(x.size) == 1234)
    with memory_below(20):
        check = sn.check_derivatives(
            lambda x: weights @ x**2 - offset, x, jac=lambda x: 2 * weights * x * slip
        )
    assert check.wrong == {"jac": [(1234,)]}


def test_a_fine_variable_after_coarse_ones_gets_its_own_step():
    def fun(x):
        return bowl(x[:-1]) + 1e-4 * np.sin(1e4 * x[-1])

    x = np.full(250, 0.5)
    assert_allclose(sn.gradient(fun, x), [*bowl_gradient(x[:-1]), np.cos(5e3)], rtol=1e-5)


def test_long_points_are_remembered_and_told_apart():
    fun, x = Recorded(bowl), np.linspace(0, 2, 501)
    sn.newton(fun, x, jac=bowl_gradient)
    assert len({point.tobytes() for point in fun.points}) == fun.calls > 2


def test_a_hessian_is_checked_in_blocks():
    def hess(x):
        return sparse.diags(np.cosh(x - 1)) + sparse.eye(130, k=129)

    check = sn.check_derivatives(bowl, np.linspace(0, 2, 130), jac=bowl_gradient, hess=hess)
    assert check.wrong == {"jac": [], "hess": [(0, 129)]}


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sn.hessian(bowl, x),
        lambda x: sn.hessian(bowl, x, jac=bowl_gradient),
        lambda x: sn.jacobian(bowl_gradient, x),
        lambda x: sn.check_derivatives(bowl, x, hessp=lambda x, v: v),
        lambda x: sn.check_derivatives(bowl, x, jac=bowl_gradient, hess=sparse.diags),
        lambda x: sn.check_derivatives(bowl_gradient, x, jac=sparse.diags),
    ],
)
def test_past_the_limit_nothing_is_allocated(call):
    with memory_below(5), pytest.raises(ValueError, match="`x` has 10001 variables, but a dense"):
        call(np.zeros(10_001))


def test_numdifftools_does_not_warn_of_nan():
    def edged(x):
        return np.nan if x[0] > 1 else (x[0] - 2) ** 2 + x[1] ** 2

    assert not sn.newton(edged, [0.0, 1.0], derivatives="numdifftools").success
    spike = sn.gradient(lambda x: np.nan if x[0] else 0.0, [0.0], derivatives="numdifftools")
    assert_array_equal(spike, [np.nan])
