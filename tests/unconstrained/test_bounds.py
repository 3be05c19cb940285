"""Bounds are walls."""

import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import strategies
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, lsq_linear, rosen, rosen_der, rosen_hess

from tests.support import START, Recorded, derivatives, each_level, run

SCHEMES = ["auto", "forward", "central", "complex", "numdifftools"]


@each_level
@for_any(seed=strategies.integers(0, 10**6), size=strategies.integers(1, 7))
def test_bounded_least_squares_matches_an_independent_solver(given, seed, size):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(size + 2, size)), generator.normal(size=size + 2)
    lower = generator.uniform(-1, 0.3, size)
    upper = lower + generator.uniform(0.01, 1.5, size)
    expected = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14)
    fun = Recorded(lambda x: np.sum((matrix @ x - target) ** 2))
    jac = Recorded(lambda x: 2 * matrix.T @ (matrix @ x - target))
    exact = derivatives(given, jac, lambda x: 2 * matrix.T @ matrix)
    result = run(fun, generator.normal(size=size), bounds=Bounds(lower, upper), **exact)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_array_equal(result.active_mask, expected.active_mask)
    assert fun.stayed_within(lower, upper)
    assert jac.stayed_within(lower, upper)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_no_scheme_steps_outside(scheme, with_gradient):
    lower, upper = np.array([-2, 0.0]), np.array([0.5, 1.0])
    fun, jac = Recorded(rosen), Recorded(rosen_der)
    result = run(
        fun, [0, 1], {"derivatives": scheme}, jac=with_gradient and jac, bounds=Bounds(lower, upper)
    )
    assert result.success
    assert result.x[0] == 0.5
    assert result.x[1] == pytest.approx(0.25, abs=1e-7)
    assert fun.stayed_within(lower, upper)
    assert jac.stayed_within(lower, upper)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(-3, 0.5),
        Bounds([-np.inf, -3], [0.5, np.inf]),
        [(None, 0.5), (None, None)],
        [(-3, 0.5)],
        (-3, 0.5),
        np.array([[-3, 0.5], [-3, 3]]),
        [(np.array([-3.0]), np.array([0.5])), [-np.inf, None]],
    ],
)
def test_every_form_of_bounds(bounds):
    assert_allclose(run(rosen, [0, 0], bounds=bounds).x, [0.5, 0.25], atol=1e-7)


def test_a_start_outside_is_clipped():
    fun = Recorded(rosen)
    run(fun, [-9, 9], bounds=[(0, 2), (0, 2)])
    assert fun.points[0].tolist() == [0, 2]


@each_level
def test_a_minimum_exactly_on_a_bound_with_no_slope(given):
    exact = derivatives(given, lambda x: np.sinh(x - 0.1), lambda x: np.diag(np.cosh(x - 0.1)))
    result = run(lambda x: np.cosh(x - 0.1).sum(), [2, 1], bounds=[(0.1, 3), (-3, 3)], **exact)
    assert result.success
    assert result.x[0] == 0.1


@each_level
def test_an_infinite_slope_on_a_bound(given):
    exact = derivatives(
        given,
        lambda x: [0.5 / np.sqrt(x[0]), 2 * (x[1] - 1)],
        lambda x: np.diag([-0.25 * x[0] ** -1.5, 2]),
    )
    result = run(lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], bounds=(0, 2), **exact)
    assert result.success
    assert result.x[0] == 0
    assert result.x[1] == pytest.approx(1)


@each_level
@pytest.mark.parametrize(("sign", "lowest"), [(1, 0), (-1, -1)])
def test_a_corner_is_left_only_if_its_negative_curvature_points_inward(given, sign, lowest):
    exact = derivatives(given, lambda x: sign * x[::-1], lambda x: sign * np.eye(2)[::-1])
    result = run(lambda x: sign * x[0] * x[1], [0, 0], bounds=(0, 1), **exact)
    assert result.success
    assert result.fun == lowest


@each_level
def test_a_linear_objective_ends_in_a_corner(given):
    slopes = np.array([1e-3, -5.0, 2e4])
    exact = derivatives(given, lambda x: slopes, lambda x: np.zeros((3, 3)))
    result = run(lambda x: slopes @ x, [0, 0, 0], bounds=(-0.7, 1.3), **exact)
    assert result.success
    assert result.x.tolist() == [-0.7, 1.3, -0.7]


@each_level
def test_a_fixed_variable(given):
    fun = Recorded(rosen)
    exact = derivatives(given, rosen_der, rosen_hess)
    result = run(fun, START, bounds=[(2, 2), (None, None)], **exact)
    assert result.success
    assert {x[0] for x in fun.points} == {2}
    assert result.x[1] == pytest.approx(4)
    assert_allclose(result.jac[0], np.nan if given == "values" else 2, atol=1e-6)
    assert_allclose(result.hess_inv, [[0, 0], [0, 1 / 200]], rtol=1e-4)


@each_level
def test_all_variables_fixed(given):
    result = run(rosen, START, bounds=[(2, 2), (3, 3)], **derivatives(given, rosen_der, rosen_hess))
    assert (result.success, result.nfev, result.nit, result.fun) == (True, 1, 0, 101)


@pytest.mark.parametrize("width", [1e-6, 1e-12, 3e-16])
def test_a_box_narrower_than_any_difference_step(width):
    fun = Recorded(rosen)
    result = run(fun, [0.5, 1], bounds=[(0.5, 0.5 + width), (None, None)])
    assert result.success
    assert result.x[1] == pytest.approx(0.25, abs=1e-5)
    assert fun.stayed_within([0.5, -np.inf], [0.5 + width, np.inf])


def test_variables_that_land_on_zero_are_not_taken_for_a_pole():
    result = run(
        lambda x: rosen(x[1:]) + x[0], [0.01, *[-1.2, 1] * 3], bounds=[(0, 9)] + [(-9, 9)] * 6
    )
    assert result.success
    assert result.x[0] == 0
