"""Every run ends, in good time, and calls the functions only near its path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import LinearConstraint, OptimizeWarning, rosen

from scipy_newton import Status, curve_fit, least_squares, newton, standard_errors
from scipy_newton._core.transitions import ENTRIES, TRANSITIONS
from tests.support import Recorded


def test_degrees_of_freedom_that_run_off_end_at_the_normal_fit():
    data = np.linspace(-1, 1, 101)

    def fun(p):
        nu, scale = np.exp(p[0]), np.exp(p[2])
        constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu * np.pi) / 2
        return -np.sum(constant - p[2] - (nu + 1) / 2 * np.log1p(((data - p[1]) / scale) ** 2 / nu))

    result = newton(fun, [1.5, 0.1, 0.0])
    assert result.success
    assert result.fun == pytest.approx(-stats.norm.logpdf(data, 0, data.std()).sum(), abs=0.01)
    assert result.flat.tolist() == [True, False, False]
    assert_allclose(standard_errors(result, kind="nll")[1], data.std() / 101**0.5, rtol=0.05)


def test_a_decay_that_tends_to_a_line_is_returned_with_a_warning():
    t = np.linspace(0, 10, 30)
    y = 10 - t - 0.02 * t * t

    def decay(t, height, rate, offset):
        return height * np.exp(-rate * t) + offset

    with pytest.warns(OptimizeWarning, match="Covariance"):
        best, covariance = curve_fit(decay, t, y, [5, 0.2, 1])
    assert_allclose(decay(t, *best), np.polyval(np.polyfit(t, y, 1), t), atol=0.01)
    assert np.isinf(covariance[0, 0])


def test_a_fit_in_which_nothing_is_determined_is_returned_where_minimize_fails():
    assert least_squares(lambda p: 1 + np.exp(-p * [1, 2]), [1.0]).flat.all()
    assert newton(lambda x: 1 + np.exp(-x[0]), [1.0]).status is Status.UNBOUNDED


def test_the_fit_of_a_step_ends():
    x = np.arange(100.0)
    y = np.where(x < 30, 2, 7) + 0.2 * np.cos(x * x)
    residuals = Recorded(lambda p: np.where(x < p[0], p[1], p[2]) - y)
    least_squares(residuals, [50, 1, 5])
    assert len(residuals.points) < 2000


@pytest.mark.parametrize("maxiter", [3, 10, 30])
def test_maxiter_bounds_the_bundle_method(maxiter):
    result = newton(lambda x: np.abs(x - 1).max() + rosen(x), np.zeros(6), maxiter=maxiter)
    assert result.nit <= maxiter
    assert result.nfev < 500 * maxiter


def test_no_phase_can_be_entered_without_end():
    assert {phase for phases in TRANSITIONS.values() for phase in phases} <= ENTRIES.keys()
    assert all(isinstance(count, int) for count in ENTRIES.values())


@pytest.mark.parametrize("kind", [AssertionError, KeyError, RuntimeError])
def test_an_exception_at_a_probe_only_ends_that_probe(kind):
    def fun(x):
        if abs(x[1]) > 50:
            raise kind("implausible")
        return np.cosh(x[0] - 2)

    result = newton(fun, [0.0, 1.0])
    assert result.success
    assert result.x[0] == pytest.approx(2)
    assert kind.__name__ in result.message


def test_an_exception_at_a_trial_step_reaches_the_user():
    def fun(x):
        if x[0] > 1:
            raise KeyError("mine")
        return (x[0] - 2) ** 2

    with pytest.raises(KeyError, match="mine"):
        newton(fun, [0.0])


def test_a_fit_treats_a_bound_on_which_the_model_raises_as_open():
    def residuals(p):
        if p[0] <= 0:
            raise ValueError("The nugget must be positive.")
        return [p[0] + 1, p[1] - 3]

    fit = least_squares(residuals, [1.0, 1.0], bounds=(0, np.inf))
    assert fit.success
    assert_allclose(fit.x, [0, 3], atol=1e-6)


def test_probes_keep_to_a_linear_equality():
    counts = np.array([12.0, 30, 7, 51])
    fun = Recorded(lambda p: -counts @ np.log(p))
    total = LinearConstraint(np.ones(4), 1, 1)
    result = newton(fun, np.full(4, 0.25), bounds=(1e-9, 1), constraints=total)
    assert_allclose(result.x, counts / 100, atol=1e-7)
    assert np.abs(np.sum(fun.points, axis=1) - 1).max() < 1e-3


def test_a_large_run_ends_at_a_quartic_zero_whose_curvature_is_lost():
    def pair(x):
        sums, gaps = x[::2] + 7 * x[1::2], x[::2] - x[1::2]
        gradient = np.column_stack([2 * sums + 4 * gaps**3, 14 * sums - 4 * gaps**3])
        return sums @ sums + np.sum(gaps**4), gradient.ravel()

    result = newton(pair, np.tile([3.0, -1.0], 800), jac=True, maxfev=3000)
    assert result.success
    assert result.fun < 1e-12


def test_an_exact_zero_in_a_corner_is_a_success():
    def fun(x):
        return x[0] ** 2 + x[1] ** 2 + (x[2] - x[0] * x[1]) ** 2

    bounds = [(0, None), (0, None), (None, None)]
    starts = np.random.default_rng(0).uniform(0.5, 2, (60, 3))
    assert all(newton(fun, start, bounds=bounds).success for start in starts)
