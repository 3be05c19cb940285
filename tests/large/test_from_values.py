"""Past 1,000 variables, a run from values alone holds no square array."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_newton import LargeMatrix, newton

SIZE = 1200
ANSWER = np.sin(np.linspace(0, 9, SIZE))


def chain(x):
    """Least at `ANSWER`, where its Hessian is the identity plus the chain's Laplacian."""
    miss = x - ANSWER
    return np.sum(np.cosh(miss)) + np.sum(np.diff(miss) ** 2) / 2


def test_a_tridiagonal_hessian_is_found():
    result = newton(chain, np.zeros(SIZE))
    assert result.success and isinstance(result.hess, LargeMatrix)
    assert_allclose(result.x, ANSWER, atol=1e-5)
    assert result.nfev < SIZE**2 / 10  # a dense Hessian alone takes half of SIZE²
    assert_allclose(result.hess[600, 598:603], [0, -1, 3, -1, 0], atol=1e-3)
    # Away from the ends, the inverse of the Toeplitz matrix (-1, 3, -1) has the diagonal 1/√5.
    assert_allclose(np.diag(result.hess_inv)[600], 5**-0.5, rtol=1e-3)


def test_memory_stays_far_below_the_dense_method():
    size = 3000
    tracemalloc.start()
    try:
        newton(lambda x: np.sum((x - 1) ** 2), np.zeros(size), maxiter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * 8 * size**2  # the dense method holds about ten such arrays


@pytest.mark.parametrize("spread", [0, 3])
def test_units_and_bounds_are_respected(spread):
    units = 10 ** np.random.default_rng(0).uniform(-spread, spread, SIZE)

    def fun(x):
        assert (x >= 0).all()
        return np.sum(np.cosh(x * units - ANSWER))

    result = newton(fun, 0.5 / units, bounds=(0, None))
    assert result.success
    assert_allclose(result.x * units, np.maximum(ANSWER, 0), atol=1e-5)
