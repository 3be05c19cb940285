"""The delta method, against closed forms and lmfit."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_newton import GLM, covariance, curve_fit, least_squares, newton, propagate, summary

TIMES, GRID = np.linspace(0, 4, 15), np.linspace(0, 5, 9)
NOISE = 0.05 * np.random.default_rng(0).normal(size=TIMES.size)


def decay(time, height, rate):
    return height * np.exp(-rate * time)


SIGNAL = decay(TIMES, 3, 0.7) + NOISE
FIT = curve_fit(decay, TIMES, SIGNAL)


def test_a_half_life_and_a_ratio_match_their_closed_forms():
    (height, rate), matrix = FIT
    slopes = np.array([[0, -math.log(2) / rate**2], [1 / rate, -height / rate**2]])
    table = propagate(
        lambda p: [math.log(2) / p[1], p[0] / p[1]], FIT, level=0.9, names=["half-life", "area"]
    )
    assert_allclose(table.covariance, slopes @ matrix @ slopes.T, rtol=1e-6)
    half = stats.t.ppf(0.95, TIMES.size - 2) * np.sqrt(table.covariance.diagonal())
    assert_allclose([table.lower, table.upper], [table.estimates - half, table.estimates + half])
    assert "half-life" in str(table) and "Student's t with 13" in str(table)
    assert_allclose(pickle.loads(pickle.dumps(table)).covariance, table.covariance)


def test_known_errors_give_normal_intervals():
    table = propagate(lambda p: p[0], FIT, kind="chi2")
    assert_allclose(table.upper - table.estimates, 1.959964 * table.errors, rtol=1e-6)


def test_a_summary_of_the_parameters_has_intervals_too():
    table, same = summary(FIT), propagate(lambda p: p, FIT)
    assert_allclose([table.lower, table.upper], [same.lower, same.upper], rtol=1e-7)
    assert_allclose(table.covariance, FIT[1], rtol=1e-7)


def test_a_band_matches_lmfit():
    fitted = pytest.importorskip("lmfit").Model(decay).fit(SIGNAL, time=TIMES, height=1, rate=1)
    band = propagate(lambda p: decay(GRID, *p), FIT, level=math.erf(2**0.5))
    theirs = fitted.eval_uncertainty(time=GRID, sigma=2)
    assert_allclose(band.upper - band.estimates, theirs, rtol=1e-4)


@given(st.integers(0, 10**6), st.integers(-12, 12), st.sampled_from([0, 1e3, 1e7]))
def test_the_band_of_a_line_is_exact_in_any_units_and_from_any_origin(seed, power, origin):
    y = 10.0**power * (TIMES + np.random.default_rng(seed).normal(size=TIMES.size))
    x = origin + TIMES
    fit = curve_fit(lambda t, a, b: a + b * t, x, y, [0, 10.0**power])
    scatter = np.sum((y - np.polyval(np.polyfit(TIMES, y, 1), TIMES)) ** 2) / (y.size - 2)
    leverage = 1 / y.size + (GRID - 2) ** 2 / np.sum((TIMES - 2) ** 2)
    band = propagate(lambda p: p[0] + p[1] * (origin + GRID), fit)
    assert_allclose(band.errors, np.sqrt(scatter * leverage), rtol=1e-4)


@pytest.mark.parametrize("centre", [0.0, 1e-17, 1.7e9])
def test_steps_follow_the_error_and_not_the_estimate(centre):
    result = newton(lambda x: (x[0] - centre) ** 2, [centre])
    table = propagate(lambda x: np.tanh(x[0] - centre + 0.5) + 1, result, kind="chi2")
    assert_allclose(table.errors, np.cosh(0.5) ** -2, rtol=1e-4)


def test_a_fixed_parameter_adds_nothing_and_is_never_moved():
    fit = curve_fit(decay, TIMES, SIGNAL, [1, 1], bounds=([0, 0.8], np.inf))
    table = propagate(lambda p: [p[0] + math.sqrt(p[1] - 0.8), p[1]], fit)
    assert_allclose(table.errors, [covariance(fit)[0, 0] ** 0.5, 0])


def test_the_function_stays_within_the_bounds():
    result = newton(lambda x: (x[0] - 1e-7) ** 2, [1.0], bounds=(0, None))
    table = propagate(lambda x: math.sqrt(x[0]) ** 2 + 1, result, kind="chi2", bounds=[(0, None)])
    assert_allclose(table.errors, 1, rtol=1e-4)


def by_residuals(residuals, start):
    return least_squares(residuals, start), {}


def by_values(residuals, start):
    return newton(lambda p: residuals(p) @ residuals(p), start), {"kind": "squares", "nobs": 15}


@pytest.mark.parametrize("fitted", [by_residuals, by_values])
def test_a_singular_fit_gives_the_right_error_to_all_that_it_determines(fitted):
    def quantities(p):
        return [*decay(GRID, p[0] * p[1], p[2]), p[0], p[0] / p[1], p[2] + 1e-3 * p[1], p[3]]

    singular, keywords = fitted(lambda p: decay(TIMES, p[0] * p[1], p[2]) - SIGNAL, [1, 2, 1, 5])
    regular, _ = fitted(lambda p: decay(TIMES, *p) - SIGNAL, [1, 1])
    slopes = np.column_stack([decay(GRID, 1, regular.x[1]), -GRID * decay(GRID, *regular.x)])
    expected = np.sqrt(np.sum(slopes @ covariance(regular, **keywords) * slopes, axis=1))
    table = propagate(quantities, singular, **keywords)
    assert_allclose(table.errors, [*expected, *[np.inf] * 4], rtol=1e-4)
    assert table.notes[-1] == "not identified" and table.lower[-1] == -np.inf
    assert np.isnan(table.covariance[0, -1]) and np.isfinite(table.covariance[0, 1])


def test_the_same_for_collinear_columns():
    design = np.column_stack([np.ones(4), [1, 1, 0, 0], [0, 0, 1, 1]])
    result = newton(GLM(design, [1, 3, 5, 7], "poisson"), np.zeros(3))
    table = propagate(lambda b: [b[0] + b[1], b[2] - b[1], b[1], b[0] + 1.001 * b[1]], result)
    assert_allclose(table.errors**2, [1 / 4, 1 / 4 + 1 / 12, np.inf, np.inf], rtol=1e-6)


def test_the_same_under_a_constraint():
    def chi2(x):
        return (x[0] + x[1] - 1) ** 2 + (x[2] - 1) ** 2 + x[3] ** 2

    result = newton(chi2, [1.0, 2, 3, 4], constraints=LinearConstraint([0, 0, 1, -1], 0, 0))
    table = propagate(lambda x: [x[0] + x[1], x[2], x[2] - x[3], x[0]], result, kind="chi2")
    assert_allclose(table.errors**2, [1, 0.5, 0, np.inf], rtol=1e-4, atol=1e-10)


def test_the_same_when_parameters_run_off_to_infinity():
    def saturation(t, limit, rate):
        return -limit * np.expm1(-rate * t)

    with pytest.warns(OptimizeWarning, match="could not be estimated"):
        fit = curve_fit(saturation, TIMES, TIMES + 0.02 * TIMES**2, bounds=(0, np.inf))
    errors = propagate(lambda p: [p[0], saturation(2.0, *p)], fit, kind="chi2").errors
    # The limit is a line through the origin, which may or may not keep its freedom to bend.
    design = np.column_stack([TIMES, TIMES**2])
    bent = np.sqrt([2, 4] @ np.linalg.inv(design.T @ design) @ [2, 4])
    assert errors[0] == np.inf and 0.99 * 2 / np.linalg.norm(TIMES) < errors[1] < 1.01 * bent


def test_a_long_grid_needs_no_square_matrix():
    grid = np.linspace(0, 5, 100_000)
    tracemalloc.start()
    band = propagate(lambda p: decay(grid, *p), FIT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8 and len(str(band).splitlines()) < 210
    assert_allclose(band.errors[0], FIT[1][0, 0] ** 0.5, rtol=1e-6)
    with pytest.raises(ValueError, match="the limit is 10000"):
        _ = band.covariance


def test_a_fit_too_large_for_a_matrix():
    size = 2001
    design = sparse.vstack([sparse.identity(size), 2 * sparse.identity(size)], format="csr")
    data = np.cos(np.arange(2 * size))
    fit = least_squares(lambda x: design @ x - data, np.zeros(size), lambda x: design)
    assert_allclose(propagate(np.sum, fit, kind="chi2").errors ** 2, size / 5, rtol=1e-6)


def test_a_95_percent_band_covers_the_true_curve_that_often():
    rng, x, covered = np.random.default_rng(1), np.linspace(0, 4, 6), []
    for _ in range(300):
        fit = curve_fit(decay, x, decay(x, 3, 0.7) + 0.05 * rng.normal(size=x.size), [3, 0.7])
        band = propagate(lambda p: decay(GRID, *p), fit)
        covered.append(abs(band.estimates - decay(GRID, 3, 0.7)) < band.upper - band.estimates)
    # With four degrees of freedom, the normal distribution's band would cover 88%.
    assert 0.925 < np.mean(covered) < 0.975


@pytest.mark.parametrize(
    ("function", "keywords", "error", "text"),
    [
        (3, {}, TypeError, "`function` must be a function"),
        (lambda p: "a", {}, (TypeError, ValueError), "`function` must return numbers"),
        (lambda p: [np.nan], {}, ValueError, "finite numbers"),
        (lambda p: [], {}, ValueError, "finite numbers"),
        (lambda p: p[p <= FIT[0]], {}, ValueError, "keep its shape"),
        (lambda p: 1 / 0, {}, ZeroDivisionError, "zero"),
        (sum, {"level": 95}, ValueError, "`level`"),
        (sum, {"names": ["a", "b"]}, ValueError, "2 labels for 1 value"),
        (sum, {"bounds": (5, 6)}, ValueError, "`bounds` must be those of the fit"),
    ],
)
def test_bad_input_is_named(function, keywords, error, text):
    with pytest.raises(error, match=text):
        propagate(function, FIT, **keywords)
