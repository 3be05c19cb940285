"""Errors at a kink, at the edge of a transformed range, and without a final Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der

from scipy_newton import (
    SumOfSquares,
    covariance,
    least_squares,
    newton,
    profile,
    standard_errors,
    summary,
)

TIMES = np.linspace(0, 1, 12)
DESIGN = np.vander(TIMES, 2)
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)


def test_a_run_without_a_final_hessian_is_refused_with_the_reason():
    result = newton(rosen, np.full(30, 0.9), jac=rosen_der, final_hessian=False)
    for function in (standard_errors, covariance):
        with pytest.raises(ValueError, match="final_hessian=False"):
            function(result, kind="nll")
    table = summary(result, kind="nll")
    assert table.errors is None and "final_hessian=False" in table.facts["errors"]


def test_a_least_squares_fit_needs_no_final_hessian():
    result = newton(SumOfSquares(lambda x: DESIGN @ x - TIMES**2), [0, 0], final_hessian=False)
    assert_allclose(covariance(result, kind="chi2"), INVERSE, rtol=1e-6)


def kinked(x):
    return 3 * abs(x[0] - 1) + (x[1] - x[0]) ** 2 / 8 + x[2] ** 2 / 2


@pytest.mark.parametrize(
    ("constraints", "errors"),
    [((), [np.nan, 2, 1]), (LinearConstraint([0, 1, -1], 0, 0), [np.nan, 0.8**0.5, 0.8**0.5])],
)
def test_only_the_parameters_that_cross_a_kink_lose_their_errors(constraints, errors):
    result = newton(kinked, [3.0, 0.5, 0.5], constraints=constraints)
    assert_allclose(standard_errors(result, kind="nll"), errors, rtol=1e-3)
    assert summary(result, kind="nll").notes == ["on a kink", "", ""]
    assert "kink in x[0]" in str(result)


def test_a_profile_needs_no_curvature_at_a_kink():
    def laplace(x):
        return abs(x[0] - 1) + (x[1] - x[0]) ** 2 / 2

    found = profile(laplace, newton(laplace, [3.0, 0.5]), kind="nll")
    # Once x[1] is more than 1 from the kink, x[0] follows it at a distance of 1.
    assert_allclose(found.upper - 1, [1.920729, 2.420729], rtol=1e-3)
    assert_allclose(1 - found.lower, [1.920729, 2.420729], rtol=1e-3)


def test_nor_when_every_parameter_is_on_one():
    def laplace(x):
        return abs(x[0] - 1) + 1

    found = profile(laplace, newton(laplace, [0.3]), kind="nll")
    assert_allclose([found.lower[0], found.upper[0]], [-0.920729, 2.920729], rtol=1e-4)


def test_an_estimate_that_a_kink_leaves_all_but_zero_has_a_closed_interval():
    def laplace(x):
        return abs(x[0] - 1e-13) + (x[1] - 1) ** 2 / 2

    found = profile(laplace, newton(laplace, [0.3, 0.5]), kind="nll", parameters=0)
    assert_allclose([found.lower[0], found.upper[0]], [-1.920729, 1.920729], rtol=1e-4)


def test_a_log_variance_that_runs_off_leaves_the_other_errors_right():
    def nll(x, data):
        """The known variance of 1 is already too large, so the best extra variance is zero."""
        variance, residuals = 1 + np.exp(x[2]), DESIGN @ x[:2] - data
        return (residuals @ residuals / variance + TIMES.size * np.log(variance)) / 2

    draws = DESIGN @ [2, 1] + np.random.default_rng(0).normal(0, 0.3, (20, TIMES.size))
    errors = np.array([standard_errors(newton(nll, np.zeros(3), (y,)), kind="nll") for y in draws])
    assert np.isinf(errors[:, 2]).all()
    misses = np.abs(errors[:, :2] / np.sqrt(INVERSE.diagonal()) - 1).max(axis=1)
    assert np.count_nonzero(misses < 1e-4) >= 17  # 98% of data sets do
    assert misses.max() < 0.1


def test_the_same_in_a_least_squares_fit():
    fit = least_squares(lambda x: DESIGN @ x[:2] + (np.exp(x[2]) + 1) * TIMES**2, [0.0, 0.0, 0.0])
    errors = standard_errors(fit, kind="chi2")
    assert_allclose(errors, [*np.sqrt(INVERSE.diagonal()), np.inf], rtol=1e-3)
