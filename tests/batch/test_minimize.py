"""`batch.minimize` against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from scipy_newton import Status, batch
from tests.batch.support import normal_nll, samples


def normal_gradient(p, y):
    z = (y - p[0]) / p[1]
    return np.array([np.sum(-z / p[1], axis=-1), np.sum((1 - z**2) / p[1], axis=-1)])


def assert_normal_estimates(fits, y):
    spread = y.std(axis=-1)
    assert fits.success.all()
    assert_allclose(fits.x, np.stack([y.mean(axis=-1), spread], -1), rtol=1e-6)
    assert_allclose(fits.errors, spread[..., None] / np.sqrt([25, 50]), rtol=1e-4)


@pytest.mark.parametrize("jac", [None, normal_gradient])
@pytest.mark.parametrize("options", [{}, {"maxiter": 1, "thorough": True}])
def test_the_normal_distribution(jac, options):
    y = samples(2, 2)
    assert_normal_estimates(
        batch.minimize(normal_nll, [0, 1], y, jac=jac, kind="nll", **options), y
    )


@pytest.mark.parametrize(
    ("kind", "nobs", "factor"),
    [("nll", None, 1 / 2), ("chi2", None, 1), ("mean_nll", 25, 1 / 50), ("squares", 25, 7)],
)
def test_each_kind_gives_the_error_of_a_mean(kind, nobs, factor):
    y = samples(3)
    fits = batch.minimize(
        lambda p, y: factor * np.sum((y - p[0]) ** 2, axis=-1), [0], y, kind=kind, nobs=nobs
    )
    assert_allclose(5 * fits.errors[:, 0], y.std(1, ddof=1) if kind == "squares" else 1, rtol=1e-5)


def test_errors_need_a_kind():
    with pytest.raises(ValueError, match=r"`kind`.*negative log-likelihood"):
        _ = batch.minimize(normal_nll, [0, 1], samples(2)).errors


@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3), st.sampled_from([0, 1e3, 1e6]))
def test_units_and_origins_do_not_matter(powers, origin):
    (a, b, height), y = 10.0 ** np.array(powers), samples(3)

    def objective(p, y):
        return height * (normal_nll([p[0] / a - origin, p[1] / b], y) + origin)

    fits = batch.minimize(objective, [origin * a, b], y)
    assert fits.success.all()
    assert_allclose(fits.x / [a, b] - [origin, 0], np.c_[y.mean(1), y.std(1)], atol=1e-4)


@pytest.mark.parametrize("jac", [None, normal_gradient])
@pytest.mark.parametrize("form", ["pairs", "Bounds"])
def test_bounds_for_each_row_are_walls(form, jac):
    y, limit, inside = samples(3), np.array([1.0, 2.0, 9.0]), []

    def walled(p, y, limit):
        inside.append(np.all(p[0] <= limit) and np.all(p[1] >= 1))
        return normal_nll(p, y)

    forms = {
        "pairs": [(None, limit), (1, None)],
        "Bounds": Bounds([-np.inf, 1], np.c_[limit, np.full(3, np.inf)]),
    }
    gradient = jac and (lambda p, y, limit: jac(p, y))
    fits = batch.minimize(walled, [5, 1], (y, limit), forms[form], jac=gradient, kind="nll")
    mean = np.minimum(y.mean(1), limit)
    spread = np.sqrt(np.mean((y - mean[:, None]) ** 2, axis=1))
    assert all(inside) and fits.success.all()
    assert_allclose(fits.x, np.c_[mean, spread], rtol=1e-6)
    assert_allclose(
        fits.errors, np.c_[[np.nan, np.nan, spread[2] / 5], spread / 50**0.5], rtol=1e-4
    )


def test_several_starts_for_each_row_with_shared_arguments():
    def wells(p, weights, depth, power):
        return weights.sum() * (p[0] ** power - depth) ** 2

    starts, depths = np.array([-3.0, 3.0])[:, None, None], np.array([[1.0, 4.0, 9.0]])
    fits = batch.minimize(wells, starts, (batch.Shared(np.ones(7)), depths, 2))
    assert_allclose(fits.x[..., 0], [[-1, -2, -3], [1, 2, 3]])


def test_batch_ndim_settles_which_axes_are_the_batch():
    def squares(p, design, y):
        return np.sum((p[0] * design[..., 0] + p[1] * design[..., 1] - y) ** 2, axis=-1)

    design, y = samples(3, 2).swapaxes(1, 2), samples(3, seed=1)
    with pytest.raises(ValueError, match="`batch_ndim`"):
        batch.minimize(squares, [0, 0], (design, y))
    fits = batch.minimize(squares, [0, 0], (design, y), batch_ndim=1)
    assert_allclose(fits.x, (np.linalg.pinv(design) @ y[..., None])[..., 0], atol=1e-7)


def test_masked_arguments_keep_their_masks():
    y = np.ma.masked_greater(samples(3), 4)
    assert_allclose(batch.minimize(normal_nll, [0, 1], y).x, np.c_[y.mean(1), y.std(1)], rtol=1e-6)


@pytest.mark.parametrize(
    ("objective", "bounds", "lowest"),
    [
        (lambda p: p[0] ** 2 + (p[1] ** 2 - 1) ** 2, None, 0),
        (lambda p: p[0] * p[1] + p[0] ** 4 + p[1] ** 4, None, -1 / 8),
        (lambda p: p[0] ** 2 + p[1] ** 2 - 3 * p[0] * p[1] + 1e-20 * p[0], (0, 1), -1),
        (lambda p: np.cosh(p[0] - 1) - 1 + p[1] ** 2, None, 0),
        (lambda p: p[0] - p[1], (-1, 1), -2),
    ],
    ids=["saddle", "oblique saddle", "saddle on a bound", "cancellation", "linear"],
)
def test_an_awkward_start_or_minimum(objective, bounds, lowest):
    fits = batch.minimize(objective, [[0, 0]], bounds=bounds)
    assert fits.success.all()
    assert_allclose(fits.fun, lowest, atol=1e-12)


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda p: p[0] + p[1] ** 2, Status.UNBOUNDED),
        (lambda p: 1 + np.exp(-p[0]) + p[1] ** 2, Status.NOT_A_MINIMUM),
        (lambda p: 1 + (p[0] * p[1] - 2) ** 2, Status.NOT_A_MINIMUM),
        (lambda p: np.where(p[0] < 1, np.nan, p[0] ** 2 + p[1] ** 2), Status.NOT_FINITE),
        (lambda p: np.log(-p[0]) + p[1], Status.NOT_FINITE),
    ],
)
def test_what_has_no_regular_minimum(objective, status):
    assert batch.minimize(objective, [[2, 3]]).status.tolist() == [status]


def test_ripples_are_not_taken_for_minima():
    starts = np.linspace(2, 7, 30)[:, None]
    fits = batch.minimize(lambda p: (p[0] - 1) ** 2 + 1e-6 * np.sin(1e9 * p[0]), starts)
    assert not (fits.success & (fits.fun > 1e-4)).any()


def test_a_kink_is_left_to_the_full_solver():
    def kinked(p):
        return 10 * np.abs(p[0] - p[1]) + (p[0] + p[1] - 2) ** 2

    assert not batch.minimize(kinked, [[3, 5]], maxiter=30).success.any()
    fits = batch.minimize(kinked, [[3, 5]], maxiter=5, thorough=True, kind="nll")
    assert fits.success.all() and np.isnan(fits.errors).all()
    assert_allclose(fits.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"args": (samples(4), np.ones(25))}, r"`args\[1\]` has shape \(25,\).*\(4,\).*Shared"),
        ({"x0": np.ones((3, 2))}, r"`args\[0\]` has shape \(4, 25\).*\(3,\)"),
        ({"x0": []}, "`x0` must be a non-empty"),
        ({"bounds": [(0, 1)] * 3}, "`bounds` has 3 pairs"),
        ({"bounds": [(np.zeros(5), 9)] * 2}, r"`bounds` has shape \(5, 2\).*\(4, 2\)"),
        ({"bounds": np.ones((4, 2, 2))}, "`bounds` must be"),
        ({"kind": "deviance"}, "`kind`"),
        ({"kind": "squares"}, "`nobs`"),
        ({"batch_ndim": 3}, r"`args\[0\]` has shape"),
        ({"fun": lambda p, y: y - p[0]}, r"`fun` must return shape \(\)"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        batch.minimize(**{"fun": normal_nll, "x0": [0, 1], "args": (samples(4),)} | change)
