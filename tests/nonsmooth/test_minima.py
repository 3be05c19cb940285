"""`newton` reaches a minimum at a kink, says so, and never claims one that is not there."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog
from sklearn.linear_model import Lasso

from scipy_newton import Status, newton
from tests.support import START, Recorded, run

each_source = pytest.mark.parametrize("with_gradient", [False, True])


def solve(fun, jac, x0, with_gradient, **keywords):
    return run(fun, x0, jac=jac if with_gradient else None, **keywords)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_quantile_regression_in_any_units_matches_its_linear_program(seed, with_gradient, boxed):
    random = np.random.default_rng(seed)
    size, count, quantile = random.integers(1, 5), 25, random.uniform(0.1, 0.9)
    design = random.normal(size=(count, size)) + random.uniform(0, 5)
    data = design @ random.normal(size=size) + random.standard_t(3, count)
    least = linprog(
        np.r_[np.zeros(size), np.full(count, quantile), np.full(count, 1 - quantile)],
        A_eq=np.c_[design, np.eye(count), -np.eye(count)],
        b_eq=data,
        bounds=[(-0.5, 0.5) if boxed else (None, None)] * size + [(0, None)] * (2 * count),
    ).fun
    units, origin = 10 ** random.uniform(-4, 4, size), random.normal(size=size) * 30
    scale = 10 ** random.uniform(-5, 5)

    def residuals(x):
        return data - design @ (x * units - origin)

    loss = Recorded(lambda x: scale * residuals(x) @ (quantile - (residuals(x) < 0)))
    lower, upper = ((origin + side * (0.5 if boxed else np.inf)) / units for side in (-1, 1))
    result = solve(
        loss,
        lambda x: scale * ((residuals(x) < 0) - quantile) @ design * units,
        origin / units,
        with_gradient,
        bounds=list(zip(lower, upper, strict=True)),
    )
    assert result.success
    assert result.fun / scale == pytest.approx(least, rel=1e-7)
    assert loss.stayed_within(lower, upper)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_a_gentle_slope_along_a_steep_kink_is_no_minimum(seed, with_gradient):
    random = np.random.default_rng(seed)
    across, along = np.linalg.qr(random.normal(size=(2, 2)))[0]
    steepness = 10 ** random.uniform(0, 5)
    result = solve(
        lambda x: steepness * abs(across @ x) + (along @ x - 1) ** 2,
        lambda x: steepness * np.sign(across @ x) * across + 2 * (along @ x - 1) * along,
        random.normal(size=2),
        with_gradient,
    )
    assert result.success
    assert result.fun < 1e-6


@pytest.mark.parametrize(("seed", "start"), [(0, 1.0), (3, 1e3), (6, 1e6)])
def test_many_small_kinks_do_not_pass_for_noise(seed, start):
    random = np.random.default_rng(seed)
    design = np.c_[np.ones(2000), random.normal(size=2000)]
    data = design @ [1.0, 2.0] + random.standard_t(3, 2000)
    least = -linprog(-data, A_eq=design.T, b_eq=[0, 0], bounds=(-1, 1)).fun
    result = run(lambda x: np.abs(design @ x - data).sum(), [start, 0.0])
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-10)


@each_source
def test_follows_a_curved_kink_that_is_not_convex(with_gradient):
    result = solve(
        lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        lambda x: 10 * np.sign(x[1] - x[0] ** 2) * np.array([-2 * x[0], 1]) + [2 * (x[0] - 1), 0],
        START,
        with_gradient,
    )
    assert result.success
    assert not result.smooth
    assert result.fun < 1e-8


def test_a_steep_curved_kink_is_followed_to_its_end():
    result = run(lambda x: 50 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [0.8, 0.2])
    assert result.success
    assert result.fun < 1e-6


def test_leaves_a_saddle_that_lies_on_the_kink():
    result = run(lambda x: abs(x[0] - x[1]) + ((x[0] + x[1]) ** 2 - 1) ** 2, [1.0, -1.0])
    assert result.success
    assert abs(result.x) == pytest.approx([0.5, 0.5], abs=1e-4)


@each_source
def test_a_norm_that_reaches_zero_is_a_success(with_gradient):
    centre = np.array([1.0, -2.0, 0.5])
    result = solve(
        lambda x: np.linalg.norm(x - centre),
        lambda x: (x - centre) / np.linalg.norm(x - centre),
        np.zeros(3),
        with_gradient,
    )
    assert result.success
    assert result.x == pytest.approx(centre, abs=1e-9)
    assert result.kinked.all()


def test_a_lasso_with_many_variables_matches_soft_thresholding():
    random = np.random.default_rng(0)
    design, target = np.linalg.qr(random.normal(size=(40, 24)))[0], random.normal(size=24)
    data = design @ target
    result = run(
        lambda x: np.sum((design @ x - data) ** 2) / 2 + np.abs(x).sum(),
        random.normal(size=24),
        jac=lambda x: (design @ x - data) @ design + np.sign(x),
    )
    assert result.success
    assert result.x == pytest.approx(target - np.clip(target, -1, 1), abs=1e-4)
    assert np.array_equal(result.kinked, abs(target) < 1)


def test_newtons_steps_resume_past_a_kink():
    def fun(x):
        return 50 * abs(x[0] - x[1]) * max(-x[0], 0) ** 3 + np.sum((x - 4) ** 2) / 20

    result = run(fun, [-4.0, -5.0])
    assert "bundle method on the way" in result.method
    assert result.success
    assert result.smooth
    assert not result.kinked.any()
    assert result.hess == pytest.approx(np.eye(2) / 10, abs=1e-6)


def test_a_kink_that_falls_without_end_is_unbounded():
    result = run(lambda x: 10 * abs(x[0] - x[1]) - x[0], [1.0, 0.0])
    assert result.status is Status.UNBOUNDED


def test_a_wall_across_the_kink_is_no_minimum():
    result = run(lambda x: 10 * abs(x[0] - x[1]) - x[0] if x[0] < 2 else np.nan, [0.5, 0.0])
    assert result.status is Status.NOT_FINITE


def test_a_wrong_subgradient_gives_no_false_success():
    result = run(
        lambda x: 5 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2,
        [3.0, -4.0],
        jac=lambda x: 5 * np.sign(x[0] - x[1]) * np.array([1, -1]) + 2 * (x[0] + x[1] - 1),
    )
    assert result.fun < 1e-8 or not result.success
    assert "jac" in result.message or "check_derivatives" in result.message


TARGET = np.array([2.0, -1.5, 0.3, -0.1])
PROJECTED = np.array([1.25, -0.75, 0.0, 0.0])  # onto the ℓ₁ ball of radius 2


@each_source
@pytest.mark.parametrize("kind", ["inequality", "equality", "keep_feasible"])
def test_projects_onto_a_ball_with_corners(kind, with_gradient):
    fun = Recorded(lambda x: np.sum((x - TARGET) ** 2))
    ball = NonlinearConstraint(
        lambda x: np.abs(x).sum(),
        2 if kind == "equality" else -np.inf,
        2,
        jac=np.sign if with_gradient else "2-point",
        keep_feasible=kind == "keep_feasible",
    )
    result = solve(
        fun, lambda x: 2 * (x - TARGET), np.full(4, 0.1), with_gradient, constraints=ball
    )
    assert result.success
    assert result.x == pytest.approx(PROJECTED, abs=1e-4)
    assert result.maxcv < 1e-8
    assert result.v[0] == pytest.approx([1.5], rel=1e-3)
    assert result.kinked.tolist() == [False, False, True, True]
    assert np.diag(result.hess_inv)[:2] == pytest.approx([0.25, 0.25], rel=1e-2)
    assert fun.calls < 800
    assert kind != "keep_feasible" or np.abs(fun.points).sum(axis=1).max() <= 2


@each_source
def test_basis_pursuit_matches_its_linear_program(with_gradient):
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(3, 6)), random.normal(size=3)
    rows = LinearConstraint(matrix, right, right)
    result = solve(lambda x: np.abs(x).sum(), np.sign, np.ones(6), with_gradient, constraints=rows)
    assert result.success
    least = linprog(np.ones(12), A_eq=np.c_[matrix, -matrix], b_eq=right).fun
    assert result.fun == pytest.approx(least, rel=1e-8)


def test_kinked_constraints_that_conflict_are_infeasible():
    rows = NonlinearConstraint(lambda x: [np.abs(x).sum(), x[0]], [-np.inf, 2], [1, np.inf])
    assert run(lambda x: x @ x, [0.3, 0.4], constraints=rows).status is Status.INFEASIBLE


def test_a_lasso_of_sixty_variables_agrees_with_coordinate_descent():
    random = np.random.default_rng(60)
    design = random.normal(size=(120, 60))
    data = design @ (random.normal(size=60) * (random.random(60) < 0.3)) + random.normal(size=120)
    result = newton(
        lambda x: np.sum((design @ x - data) ** 2) / 2 + 15 * np.abs(x).sum(),
        np.zeros(60),
        jac=lambda x: design.T @ (design @ x - data) + 15 * np.sign(x),
    )
    expected = Lasso(15 / 120, fit_intercept=False, tol=1e-12).fit(design, data).coef_
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-4)
