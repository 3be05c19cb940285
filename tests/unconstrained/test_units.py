"""Units do not matter."""

import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import strategies
from numpy.testing import assert_allclose
from scipy.linalg import hilbert
from scipy.optimize import rosen, rosen_der, rosen_hess

from tests.support import derivatives, each_level, run

exponents = strategies.lists(strategies.floats(-9, 9), min_size=4, max_size=4)
X0 = np.array([-1.2, 1.0, 0.7])


def rescaled_rosenbrock(given, units, weight, **options):
    exact = derivatives(
        given,
        lambda z: weight * units * rosen_der(units * z),
        lambda z: weight * np.outer(units, units) * rosen_hess(units * z),
    )
    return run(lambda z: weight * (1 + rosen(units * z)), X0 / units, options, **exact)


@each_level
@for_any(exponents=exponents)
def test_the_answer_and_its_errors_follow_the_units(given, exponents):
    *units, weight = 10.0 ** np.array(exponents)
    result = rescaled_rosenbrock(given, np.array(units), weight)
    assert result.success
    assert_allclose(result.x * units, 1, atol=1e-6)
    inverse = result.hess_inv * np.outer(units, units) * weight
    assert_allclose(inverse, np.linalg.inv(rosen_hess(np.ones(3))), rtol=2e-3)


@for_any(exponents=exponents)
def test_with_a_hessian_the_iterates_follow_the_units(exponents):
    *units, weight = 10.0 ** np.array(exponents)
    options = {"return_all": True, "maxiter": 10}
    plain = rescaled_rosenbrock("hessian", np.ones(3), 1.0, **options)
    scaled = rescaled_rosenbrock("hessian", np.array(units), weight, **options)
    assert_allclose(np.array(scaled.allvecs) * units, plain.allvecs, atol=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e6, 1e12])
def test_a_start_at_zero_gives_no_hint_of_the_scale(size):
    result = run(lambda x: 1 + np.cosh(x[0] / size - 1) + (x[1] - 2) ** 2, [0, 0])
    assert result.success
    assert_allclose(result.x, [size, 2], rtol=1e-6)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_narrow_peak_at_a_time_stamp(with_gradient):
    result = run(
        lambda x: np.cosh(x[0] - 1.7e9),
        [1.7e9 + 3],
        jac=with_gradient and (lambda x: np.sinh(x - 1.7e9)),
    )
    assert result.success
    assert abs(result.x[0] - 1.7e9) < 1e-4
    assert result.hess_inv[0, 0] == pytest.approx(1, rel=1e-2)


@each_level
def test_an_ill_conditioned_fit_keeps_its_small_eigenvalues(given):
    matrix = hilbert(7)  # its condition number is 5e8, and no scaling of the axes helps much
    exact = derivatives(given, lambda x: matrix @ (x - 1), lambda x: matrix)
    result = run(lambda x: 1 + (x - 1) @ matrix @ (x - 1) / 2, np.zeros(7), **exact)
    assert result.success
    assert result.fun - 1 < 1e-14
    assert_allclose(result.hess_inv.diagonal(), np.linalg.inv(matrix).diagonal(), rtol=1e-2)
