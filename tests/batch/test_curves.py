"""`batch.curve_fit` agrees with scipy row by row, and keeps the package's promises."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from scipy_newton import Status, batch
from tests.batch.support import START, TIMES, decay, decay_jacobian, decays

TIGHT = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13, "jac": decay_jacobian}


def assert_as_scipy(fits, row, x, y, start=START, **options):
    best, covariance = optimize.curve_fit(decay, x, y, start, **TIGHT, **options)
    errors = np.sqrt(covariance.diagonal())
    assert fits.success[row]
    assert (np.abs(fits.x[row] - best) < 1e-3 * errors).all()
    assert (np.abs(fits.covariance[row] - covariance) < 1e-3 * np.outer(errors, errors)).all()


@pytest.mark.parametrize("jac", [None, decay_jacobian])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma_shape", [(16,), (3, 1), (2, 3, 16)])
def test_a_stack_of_images_gives_scipys_maps(jac, absolute, sigma_shape):
    y, sigma = decays(2, 3), np.random.default_rng(1).uniform(0.05, 0.2, sigma_shape)
    fits = batch.curve_fit(decay, TIMES, y, START, sigma, absolute, jac=jac)
    assert fits.errors.shape == fits.x.shape == (2, 3, 3)
    for row in np.ndindex(2, 3):
        own = np.broadcast_to(sigma, y.shape)[row]
        assert_as_scipy(fits, row, TIMES, y[row], sigma=own, absolute_sigma=absolute)
        assert_allclose(
            2 * fits.fun[row], np.sum(((decay(TIMES, *fits.x[row]) - y[row]) / own) ** 2)
        )


@given(st.integers(0, 1000))
def test_bounds_for_each_row_are_walls(seed):
    y, random = decays(3, seed=seed), np.random.default_rng(seed)
    lower = START - random.uniform(0.01, 1, (3, 3)) * START
    upper = START + random.uniform(0.01, 1, (3, 3)) * START

    inside = []

    def walled(x, *p):
        rows, point = x[1][..., 0].astype(int), np.column_stack(p)
        inside.append((lower[rows] <= point).all() and (point <= upper[rows]).all())
        return decay(x[0], *p)

    x = np.broadcast_arrays(TIMES, np.arange(3)[:, None])
    fits = batch.curve_fit(walled, x, y, START, bounds=(lower, upper), xdata_rows=True)
    assert all(inside)
    for row in range(3):
        assert_as_scipy(fits, row, TIMES, y[row], bounds=(lower[row], upper[row]))


@given(st.lists(st.integers(-15, 15), min_size=4, max_size=4), st.sampled_from([0, 1e3, 1e6]))
def test_units_and_origins_do_not_matter(powers, origin):
    y, units, height = decays(4), 10.0 ** np.array(powers[:3]), 10.0 ** powers[3]

    def model(t, *p):
        return height * decay(t, *(q / unit - origin for q, unit in zip(p, units, strict=True)))

    plain = batch.curve_fit(decay, TIMES, y, [8, 1, 0])
    fits = batch.curve_fit(model, TIMES, height * y, (np.array([8, 1, 0]) + origin) * units)
    assert fits.success.all()
    assert (np.abs(fits.x / units - origin - plain.x) < 1e-3 * plain.errors).all()
    assert_allclose(fits.errors / units, plain.errors, rtol=1e-3)


def test_exact_data_are_fitted_to_rounding():
    fits = batch.curve_fit(decay, TIMES, decay(TIMES, 10, 1, 0), START)
    assert fits.success
    assert_allclose(fits.x, [10, 1, 0], atol=1e-12)


def test_a_start_with_far_too_small_an_amplitude_seldom_ends_on_a_plateau():
    assert batch.curve_fit(decay, TIMES, 30 * decays(200)).success.mean() > 0.95


def test_nan_makes_a_step_back():
    fits = batch.curve_fit(lambda x, a: np.log(a) * x, [1, 2], [[-5, -10], [1, 2]], [50])
    assert_allclose(fits.x[:, 0], np.exp([-5, 1]))


@pytest.mark.parametrize("thorough", [False, True])
def test_each_bad_row_has_its_status_and_spoils_no_other(thorough):
    y, start = decays(8), np.tile(START, (8, 1))
    upper = np.full((8, 3), np.inf)
    y[1], y[2], y[3], y[4, 2:], y[5, 0] = 0, 3, np.nan, np.nan, np.inf
    start[6, 0], upper[7, 0] = np.nan, -200
    options = {"nan_policy": "omit", "thorough": thorough}
    fits = batch.curve_fit(decay, TIMES, y, start, bounds=(-100, upper), **options)
    flat, nan, few = Status.NOT_A_MINIMUM, Status.NOT_FINITE, Status.INFEASIBLE
    assert fits.status.tolist() == [Status.CONVERGED, flat, flat, nan, few, nan, nan, few]
    assert np.isinf(fits.errors[1:3]).all() and np.isnan([fits.x[3:], fits.errors[3:]]).all()
    assert fits.nit.max() < 30
    assert_array_equal(fits.x[0], batch.curve_fit(decay, TIMES, y[0], START).x)


def test_a_redundant_parameter_is_no_success():
    fits = batch.curve_fit(lambda t, a, b, k: decay(t, a * b, k, 2), TIMES, decays(20), [2, 3, 1])
    assert (fits.status == Status.NOT_A_MINIMUM).all()


def test_a_start_on_a_maximum_that_gauss_newton_cannot_see():
    fits = batch.curve_fit(lambda x, a: x * np.sin(a) + (1 - x) * np.cos(a), [0, 1], [-2, 0], [0])
    assert fits.success
    assert_allclose(np.cos(fits.x), -1)


def test_a_wrong_jacobian_is_no_success():
    def wrong(t, *p):
        return decay_jacobian(t[::-1], *p)

    assert not batch.curve_fit(decay, TIMES, decays(20), START, jac=wrong).success.any()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", ["ydata", "sigma", "xdata", "own xdata"])
def test_single_points_are_left_out(name, masked):
    y, gaps = decays(3), np.eye(3, 16, 2, dtype=bool)
    given = {"ydata": y, "sigma": np.ones(y.shape), "xdata": TIMES}
    if own := name == "own xdata":
        name, given["xdata"] = "xdata", np.tile(TIMES, (3, 1))
    elif name == "xdata":
        gaps = gaps[0]
    given[name] = (
        np.ma.array(given[name], mask=gaps) if masked else np.where(gaps, np.nan, given[name])
    )
    policy = "raise" if masked else "omit"
    fits = batch.curve_fit(decay, p0=START, nan_policy=policy, xdata_rows=own, **given)
    for row, kept in enumerate(np.broadcast_to(~gaps, y.shape)):
        assert_as_scipy(fits, row, TIMES[kept], y[row, kept])


def test_without_a_policy_one_nan_fails_its_row():
    y = decays(2)
    y[0, 3] = np.nan
    assert batch.curve_fit(decay, TIMES, y, START).status.tolist() == [Status.NOT_FINITE, 0]


def test_a_fixed_parameter_has_no_error_and_no_spare_data_give_infinite_ones():
    def line(x, a, b):
        return a + b * x

    fixed = batch.curve_fit(line, [0, 1], [[1, 5]], [0, 2], bounds=([-9, 2], [9, 2]))
    assert_allclose([fixed.x[0], fixed.errors[0]], [[2, 2], [1, 0]], atol=1e-6)
    exact = batch.curve_fit(line, [0, 1], [[1, 5]])
    assert exact.success.all() and np.isinf(exact.errors).all()


@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_thorough_finishes_what_the_budget_cut_short(jac):
    y = np.ma.array(decays(2), mask=np.eye(2, 16))
    assert (batch.curve_fit(decay, TIMES, y, START, maxiter=1).status == Status.BUDGET).all()
    fits = batch.curve_fit(decay, TIMES, y, START, jac=jac, maxiter=1, thorough=True)
    for row in range(2):
        assert_as_scipy(fits, row, TIMES[~y.mask[row]], y[row].compressed())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"p0": np.ones((5, 3))}, r"`p0` has shape \(5, 3\).*\(4, 3\)"),
        ({"p0": [1, np.nan, 1]}, "`p0` must be finite"),
        ({"sigma": np.ones(4)}, r"`sigma` has shape \(4,\).*\(4, 16\)"),
        ({"sigma": 0}, "`sigma` must not be zero"),
        ({"bounds": (np.zeros((5, 3)), 99)}, r"`bounds` has shape \(5, 3\).*\(4, 3\)"),
        ({"bounds": ([0, 0], 99)}, "side of `bounds`"),
        ({"bounds": (0, 1)}, "outside of provided bounds"),
        ({"xdata": TIMES[1:]}, r"`ydata` has shape \(4, 16\), and `xdata` has shape \(15,\)"),
        ({"xdata": np.ones((4, 16))}, "pass xdata_rows=True"),
        ({"xdata_rows": True}, r"`xdata`.*\(4, 16\).*\(16,\)"),
        ({"xdata": TIMES * np.nan}, "`xdata` contains NaN"),
        ({"xdata": [np.nan], "nan_policy": "omit"}, "unclear which data"),
        ({"ydata": 1.0}, "`ydata` must have data"),
        ({"ydata": [1j, 2]}, "`ydata` must be an array of real"),
        ({"ydata": TIMES * np.nan, "nan_policy": "raise"}, "`ydata` contains NaN"),
        ({"nan_policy": "propagate"}, "`nan_policy`"),
        ({"jac": "cs"}, "`jac` must be callable"),
        ({"jac": decay}, r"`jac` must return shape \(16, 3\)"),
        ({"maxiter": 0}, "`maxiter`"),
        ({"block_size": 2.5}, "`block_size`"),
        ({"workers": 0}, "`workers`"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        batch.curve_fit(**{"f": decay, "xdata": TIMES, "ydata": decays(4), "p0": START} | change)
