"""Fits that are far from the origin, redundant, rough, walled or badly started."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import OptimizeWarning

from scipy_newton import curve_fit, least_squares, standard_errors
from tests.support import Recorded

UNIX_TIME = 1.7e9
TIMES = np.linspace(0, 4, 50)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14}


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def bell(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2)


def assert_same_fit(found, expected, errors_apart=0.01, error_tolerance=0.01):
    errors = np.sqrt(expected[1].diagonal())
    np.testing.assert_allclose((found[0] - expected[0]) / errors, 0, atol=errors_apart)
    np.testing.assert_allclose(np.sqrt(found[1].diagonal()), errors, rtol=error_tolerance)


def shifted_polynomial_fit(x, y, degree):
    """numpy's fit about the mean of x, converted to powers of x itself."""
    best, covariance = np.polyfit(x - x.mean(), y, degree, cov=True)
    powers = [np.poly([x.mean()] * k) for k in range(degree, -1, -1)]
    change = np.array([np.r_[np.zeros(row), power] for row, power in enumerate(powers)]).T
    return change @ best, change @ covariance @ change.T


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("x", "degree"),
    [
        (UNIX_TIME + np.arange(5.0), 1),
        (UNIX_TIME + np.arange(50.0), 1),
        (np.arange(1990, 2021.0), 3),
    ],
)
def test_polynomials_far_from_the_origin(x, degree, units, exact):
    y = units * (20 + 3 * np.linspace(0, 1, x.size) + 0.05 * noise(x.size))
    jac = (lambda x, *c: np.vander(x, degree + 1)) if exact else None
    found = curve_fit(lambda x, *c: np.polyval(c, x), x, y, np.ones(degree + 1), jac=jac)
    assert_same_fit(found, shifted_polynomial_fit(x, y, degree))


def test_standard_errors_resolve_what_the_solver_does():
    x, y = UNIX_TIME + np.arange(8.0), np.arange(8.0) + 0.1 * noise(8)
    fit = least_squares(lambda p: np.polyval(p, x) - y, [1.0, 1.0])
    expected = np.sqrt(shifted_polynomial_fit(x, y, 1)[1].diagonal())
    np.testing.assert_allclose(standard_errors(fit), expected, rtol=1e-3)


def test_an_ill_conditioned_linear_fit_takes_few_calls():
    x, y = np.linspace(10, 11, 25), noise(25)
    fit = least_squares(lambda c: np.polyval(c, x) - y, np.ones(6))
    assert fit.success and not fit.singular and fit.ncalls < 200
    least = np.polynomial.Polynomial.fit(x, y, 5, full=True)[1][0][0]
    assert 2 * fit.cost == pytest.approx(least, rel=1e-6)


@settings(max_examples=15)
@given(st.floats(3, 9.3), st.floats(-2, 2), st.integers(0, 100))
def test_a_peak_is_fitted_wherever_it_lies(origin_power, width_power, seed):
    origin, width = 10**origin_power, 10**width_power
    t = origin + width * np.linspace(-5, 5, 60)
    y = bell(t - origin, 3, 0.2 * width, width) + 0.05 * noise(60, seed)
    best, covariance = optimize.curve_fit(bell, t - origin, y, [3, 0.2 * width, width], **TIGHT)
    found = curve_fit(bell, t, y, [2, origin - 0.3 * width, 1.3 * width])
    assert_same_fit(found, (np.add(best, [0, origin, 0]), covariance), 0.02)


def test_a_fit_restarted_where_a_parameter_is_all_but_zero():
    x = np.linspace(-2, 2, 15)
    y = 3 + 0.002 * np.sin(3 * x)
    found = curve_fit(lambda x, b, a: a + b * x**2, x, y, [1e-17, 3.0])
    assert_same_fit(found, np.polyfit(x**2, y, 1, cov=True))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "flat"),
    [
        (lambda t, a, b, k: a * np.exp(-t * b / k), [False, True, True]),
        (lambda t, a, b, k: a * b * np.exp(-k * t), [True, True, False]),
        (
            lambda t, a, b, k: a * np.exp(-k * t) * np.hypot(np.sin(b), np.cos(b)),
            [False, True, False],
        ),
    ],
)
def test_every_function_agrees_on_what_is_undetermined(model, flat, seed):
    y = 6 * np.exp(-0.8 * TIMES) + 0.05 * noise(TIMES.size, seed)
    fit = least_squares(lambda p: model(TIMES, *p) - y, [4, 0.5, 1])
    assert fit.flat.tolist() == np.isinf(standard_errors(fit)).tolist() == flat
    with pytest.warns(OptimizeWarning, match="do not determine"):
        assert np.isinf(curve_fit(model, TIMES, y, [4, 0.5, 1])[1]).all()


@pytest.mark.parametrize("level", [10, 64, 1e4])
def test_the_default_start_on_a_plateau(level):
    def relaxation(t, a, b, k):
        return a - b * np.exp(-k * t)

    y = relaxation(TIMES, level, 7, 6) + 0.15 * noise(TIMES.size)
    expected = optimize.curve_fit(relaxation, TIMES, y, [level, 7, 6], **TIGHT)
    assert_same_fit(curve_fit(relaxation, TIMES, y), expected)


def test_an_ordinary_fit_takes_about_the_calls_of_scipy():
    y = decay(TIMES, 3, 1.3, 0.5) + 0.02 * noise(TIMES.size)
    ours, theirs = (
        fit(decay, TIMES, y, [2, 1, 0.3], full_output=True)
        for fit in (curve_fit, optimize.curve_fit)
    )
    assert ours[2]["ncalls"] <= 1.3 * theirs[2]["nfev"]


def test_a_saddle_with_a_jacobian_of_full_rank_is_left():
    fit = least_squares(lambda x: [x[0], x[0] ** 2 - 4, x[1] - 1], [0.0, 3.0])
    assert fit.success
    assert abs(fit.x[0]) == pytest.approx(np.sqrt(3.5))


GRID = np.linspace(-12, 12, 24_001)
ROUGH_PEAKS = {
    "table": lambda t, a, m, w: (
        a * np.interp((t - m) / w, GRID, bell(GRID, 1, 0, 1) + 1e-3 * noise(GRID.size, 1))
    ),
    "staircase": lambda t, a, m, w: bell(np.round((t - m) / w, 3), a, 0, 1),
    "single": lambda t, *p: bell(t.astype("float32"), *np.float32(p)),
    "rounded": lambda t, *p: bell(t, *p).round(4),
}


@pytest.mark.parametrize("seed", [0, 1, 7, 22, 29])
@pytest.mark.parametrize("name", ROUGH_PEAKS)
def test_a_rough_model_has_the_errors_of_the_smooth_one(name, seed):
    t = np.linspace(-4, 6, 60)
    y = bell(t, 3, 1, 1.2) + 0.05 * noise(t.size, seed)
    expected = optimize.curve_fit(bell, t, y, [3, 1, 1.2])
    assert_same_fit(curve_fit(ROUGH_PEAKS[name], t, y, [3.4, 0.8, 0.9]), expected, 0.3, 0.05)


def test_a_broken_line_ends_on_its_knot():
    """The middle datum lies beyond both lines, so it pulls the knot onto itself from each side."""

    def broken(x, knot, level, before, after):
        return level + before * np.minimum(x - knot, 0) + after * np.maximum(x - knot, 0)

    x = np.arange(-5.0, 6)
    y = np.abs(x) - 0.5 * (x == 0)
    best, covariance, details, *_ = curve_fit(broken, x, y, [0.4, 0, -1, 1], full_output=True)
    design = np.column_stack([x**0, np.minimum(x, 0), np.maximum(x, 0)])
    np.testing.assert_allclose(best, [0, *np.linalg.lstsq(design, y, rcond=None)[0]], atol=1e-5)
    assert not details["smooth"] and np.isfinite(covariance).all()


def test_a_long_curved_valley_is_not_flat():
    x = np.arange(100.0)
    y = 100 * np.log(x + 2000) + 1e-3 * noise(x.size)
    fit = least_squares(lambda p: p[0] * np.log(x + p[1]) + p[2] - y, [100, 2000, 0], loss="cauchy")
    assert fit.success and not fit.singular


@pytest.mark.parametrize("energy", [1e5, 1.1e5, 1.2e5])
def test_a_steep_exponential_is_no_kink(energy):
    def rate(t, factor, energy):
        return factor * np.exp(-energy / (8.314 * t))

    t = np.linspace(400, 500, 12)
    y = rate(t, 1e9, 6.8e4)
    best, _ = curve_fit(rate, t, y, [3e8, energy], y / 300, method="trf", loss="cauchy")
    np.testing.assert_allclose(best, [1e9, 6.8e4], rtol=1e-6)


def test_a_first_step_that_kills_a_parameter_is_shortened():
    """Gauss-Newton's step sends the knot far past the data, where it has no effect."""
    x = np.linspace(0, 1, 21)
    y = np.minimum(x, 0.93) + 0.2
    seen = []
    least_squares(
        lambda p: np.minimum(x, p[0]) - y, [0.92], callback=lambda x: seen.append(x[0]), max_nfev=3
    )
    assert 0.92 < seen[0] < 1


def guarded(limit):
    def residuals(p):
        valid = 0 < p[1] < limit
        return decay(TIMES, *p) - decay(TIMES, 3, 1.3, 0.5) if valid else np.full(TIMES.size, 1e10)

    return residuals


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.parametrize("rate", [1e-9, 2 - 1e-9, 3.0])
def test_a_huge_constant_is_a_wall(rate, loss):
    fit = least_squares(guarded(2), [2, rate, 1], loss=loss)
    assert fit.success
    np.testing.assert_allclose(fit.x, [3, 1.3, 0.5], rtol=1e-7)


def test_a_wall_in_the_way_is_no_success():
    fit = least_squares(guarded(1), [2, 0.5, 1])
    assert not fit.success and "wall" in fit.message


def test_bounds_hold_for_every_difference_of_a_weak_direction():
    x = UNIX_TIME + np.arange(8.0)
    residuals = Recorded(lambda p: p[0] + p[1] * x - np.arange(8.0))
    fit = least_squares(residuals, [-1.0, 0.0], bounds=([-np.inf, 0], [0, 0.5]))
    assert fit.success and fit.x[1] == pytest.approx(0.5)
    assert residuals.stayed_within([-np.inf, 0], [0, 0.5])


@pytest.mark.parametrize("size", range(5, 11))
def test_a_weak_direction_leads_off_a_bound(size):
    x = UNIX_TIME + np.arange(size)
    best, _ = curve_fit(
        lambda x, a, b: a + b * x, x, x - UNIX_TIME, [0, 0.5], bounds=([-np.inf, 0.5], np.inf)
    )
    assert best[1] == pytest.approx(1)


def test_the_covariance_of_a_weak_direction_that_ends_on_a_bound():
    x = 100 * UNIX_TIME + np.arange(8.0)
    limits = -np.inf, [0.5, np.inf]
    _, found = curve_fit(
        lambda x, *c: np.polyval(c, x), x, np.arange(8.0), [0, 0], None, True, bounds=limits
    )
    assert found[0, 0] == pytest.approx(1 / np.var(np.arange(8)) / 8, rel=0.01)


def test_robust_errors_match_the_spread_of_simulated_fits():
    random, x = np.random.default_rng(0), np.linspace(-1, 1, 60)
    estimates, errors = [], []
    for _ in range(100):
        y = random.normal(size=x.size) * np.where(random.random(x.size) < 0.1, 100, 1)
        fit = least_squares(lambda p, y=y: np.polyval(p, x) - y, [0, 0], loss="huber", f_scale=1.5)
        estimates.append(fit.x)
        errors.append(standard_errors(fit))
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.2)
