"""A success rests on values of f that were seen, whatever guards, jumps or scales f has."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, linprog, minimize, rosen, rosen_der, rosen_hess
from scipy.spatial.transform import Rotation

from scipy_newton import Status, SumOfSquares, least_squares, newton, standard_errors


@pytest.mark.parametrize("start", [0.0, 1e-9, -1e-3, -0.2, -0.5, -2])
@pytest.mark.parametrize("height", [1e3, 1e10, 1e300])
def test_a_large_constant_is_a_wall(height, start):
    result = newton(lambda x: height if x[0] < 0 else (x[0] - 3) ** 2 + 1, [start])
    assert result.success
    assert_allclose([result.x[0], result.hess[0, 0]], [3, 2], rtol=1e-5)
    assert result.noise < 1e-12


def test_a_wall_in_the_way_is_named():
    result = newton(lambda x: 1e10 if x.sum() < 1 else x @ x + x[0], [3.0, 1.0])
    assert result.status is Status.NOT_FINITE
    assert "wall" in result.message


def channel(x):
    """Least at (1, 2, 0), and at (c, 2c, 0) if x[0] is held at c."""
    return np.hypot(1, [x[0] - 1, x[1] - 2 * x[0] + x[2], x[2]]) @ [1, 5, 1]


@pytest.mark.parametrize("guard", [1e10, math.nan])
@pytest.mark.parametrize("start", [[0.1, -6, 1], [0.01, -3, 0], [0.1, -2, -2]])
def test_a_run_that_meets_a_wall_goes_along_it(start, guard):
    result = newton(lambda x: guard if x[0] <= 0 else channel(x), start)
    assert result.success
    assert_allclose(result.x, [1, 2, 0], atol=1e-6)
    assert result.nfev < 300


def test_a_run_that_a_wall_stops_ends_at_the_lowest_point_on_it():
    result = newton(lambda x: 1e10 if x[0] <= 2 else channel(x), [2.1, -3, 0])
    assert result.status is Status.NOT_FINITE
    assert_allclose(result.x, [2, 4, 0], atol=1e-3)


def test_a_distant_smooth_ridge_is_no_wall():
    result = newton(lambda x: np.log1p((x[0] - 1) ** 2) + 5 * np.tanh(x[0] ** 2 / 9), [2.5])
    assert result.success
    assert "wall" not in result.message


def test_a_hessian_that_is_far_too_large_is_set_aside():
    result = newton(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: 1e20 * rosen_hess(x))
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-6)
    assert "far too large" in result.message


def test_a_gradient_with_wrong_factors_gets_a_warning():
    result = newton(lambda x: (x - 1) @ (x - 1) + 1, [3.0, -2], jac=lambda x: (x - 1) * [2, 3])
    assert_allclose(result.x, 1, rtol=1e-6)
    assert "do not trust `hess_inv`" in result.message


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("size", [1e12, 1e15, 1e19])
def test_a_huge_scale_from_zero_is_neither_flat_nor_unbounded(size, with_gradient):
    sizes = np.array([size, 1])
    jac = with_gradient and (lambda x: 2 * (x / sizes - 1) / sizes)
    result = newton(lambda x: np.sum((x / sizes - 1) ** 2), [0.0, 0.0], jac=jac or None)
    assert result.success
    assert_allclose(result.x, sizes, rtol=1e-5)


@pytest.mark.parametrize("centre", [0.0, 100.0])
def test_a_noisy_bowl_is_solved_wherever_it_is(centre):
    random = np.random.default_rng(0)
    result = newton(
        lambda x: np.sum((x - centre - 5) ** 2) / 100 + 1e-3 * random.normal(), np.full(3, centre)
    )
    assert result.success
    assert np.sum((result.x - centre - 5) ** 2) / 100 < 2e-2


def test_an_error_at_a_far_probe_only_ends_the_widening():
    result = newton(lambda x: (x[0] - 1) ** 2 + 1 + 0 * math.exp(x[1]), [0.0, 0.0])
    assert result.success
    assert result.flat.tolist() == [False, True]


def test_rounding_at_a_far_probe_is_no_descent():
    result = newton(lambda x: (x[0] - 1) ** 2 + 1 + ((x[1] + 7.1) - x[1]), [0.0, 0.3])
    assert result.success
    assert abs(result.x[1]) < 10


def test_a_log_variance_that_runs_off_is_a_flagged_success():
    def likelihood(parameters, data):
        variance = 1 + np.exp(parameters[1])
        return np.sum((data - parameters[0]) ** 2 / variance + np.log(variance)) / 2

    # In one run of forty, the rounding of 1 + eˣ passes for roughness.
    for phase in [*range(40), 425, 529, 578, 926]:
        data = 2 + 0.3 * np.cos(np.arange(40.0) + phase)
        start = np.random.default_rng(phase).normal(size=2) * (phase > 0)
        result = newton(likelihood, start, args=(data,))
        assert result.success
        assert result.flat.tolist() == [False, True]
        assert "x[1]" in result.message
        assert_allclose(standard_errors(result, kind="nll")[0], 1 / math.sqrt(40), rtol=1e-3)


def test_a_regression_does_not_take_the_foot_of_an_exponential_for_a_bowl():
    def rough(x):
        return (
            (x[0] - 1) ** 2
            + 1
            + round(math.exp(x[1]), 5)
            + 1e-5 * math.sin(1e3 * (300 * x[0] // 1))
        )

    results = [newton(rough, start) for start in np.random.default_rng(0).normal(size=(24, 2))]
    results = [result for result in results if result.success]
    assert len(results) >= 20  # about 97% of starts succeed
    assert all(result.flat[1] or result.hess_inv[1, 1] > 1e3 for result in results)
    assert sum(result.flat[1] for result in results) >= 4


def test_an_asymptote_with_nothing_determined_stays_unbounded():
    assert newton(lambda x: np.exp(-x[0]), [0.0]).status is Status.UNBOUNDED


def test_many_small_jumps_are_noise():
    matrix = np.array([[4.0, 1], [1, 2]])

    def rough(x):
        cell = np.floor(300 * x) @ [12.9898, 78.233]
        return 100 * (x - 1) @ matrix @ (x - 1) / 2 + 10 + 0.01 * math.sin(1e3 * cell)

    results = [newton(rough, start) for start in np.random.default_rng(0).uniform(1.5, 3, (12, 2))]
    assert all(rough(result.x) < 10.1 for result in results)
    right = [r.success and np.allclose(r.hess, 100 * matrix, rtol=0.2) for r in results]
    assert sum(right) >= 9  # 95% of starts are


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_an_inflection_is_no_minimum_under_any_tolerance(tolerance):
    def fun(x):
        return x[0] ** 3 + x[0] ** 4 + (x[1] - 1) ** 2

    assert_allclose(newton(fun, [1.0, 0.0], tol=tolerance).x[0], -0.75, atol=0.05)


def lennard_jones(x):
    gaps = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
    inverse = 1 / ((gaps**2).sum(axis=2) + np.diag(np.full(len(gaps), np.inf)))
    sixth = inverse**3
    pull = (24 * sixth - 48 * sixth**2) * inverse
    return 2 * np.sum(sixth**2 - sixth), (pull[:, :, None] * gaps).sum(axis=1).ravel()


def lennard_jones_hessian(x):
    steps = 1e-20j * np.eye(x.size)
    return np.array([lennard_jones(x + step)[1].imag * 1e20 for step in steps])


@pytest.mark.parametrize(("seed", "hess"), [(5, None), (6, None), (6, lennard_jones_hessian)])
def test_overlapping_atoms_throw_no_others_away(seed, hess):
    start = np.random.default_rng(seed).uniform(0, 3, 39)
    result = newton(lennard_jones, start, jac=True, hess=hess)
    assert result.success
    assert np.ptp(result.x.reshape(-1, 3), axis=0).max() < 10


@pytest.mark.parametrize("seed", [0, 6])
def test_atoms_that_differences_throw_away_are_brought_back(seed):
    start = np.random.default_rng(seed).uniform(0, 3, 39)
    result = newton(lambda x: lennard_jones(x)[0], start)
    assert result.success
    assert np.ptp(result.x.reshape(-1, 3), axis=0).max() < 10


TROUBLES = ["wall", "noise", "steps", "origin", "tiny start", "wrong jac", "wrong hess"]


@pytest.mark.parametrize("trouble", TROUBLES)
@given(st.integers(0, 10**6))
def test_no_success_has_a_lower_point_nearby(trouble, seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 5))
    rows, centre = random.normal(size=(size + 2, size)), random.normal(size=size)
    origin = 10 ** random.uniform(2, 7) * (trouble == "origin")
    start = centre + random.normal(size=size) + origin
    if trouble == "tiny start":
        start *= 10 ** random.uniform(-18, -6, size)
    edge = start[0] - 10 ** random.uniform(-9, 0)
    level = 10 ** random.uniform(-9, -4) * (trouble in ("noise", "steps"))

    def smooth(x):
        if trouble == "wall" and x[0] < edge:
            return 1e10
        residuals = rows @ (x - origin - centre)
        return 1 + np.sum(np.hypot(1, residuals) - 1 + 0.1 * np.sin(residuals) ** 2)

    def fun(x):
        if trouble == "steps":
            return level * round(smooth(x) / level)
        return smooth(x) + level * random.normal()

    def jac(x):
        residuals = rows @ (x - centre)
        return rows.T @ (residuals / np.hypot(1, residuals) + 0.1 * np.sin(2 * residuals))

    bias, stiffness = random.normal(0, 0.3, size), 10 ** random.uniform(3, 25)
    derivatives = {
        "wrong jac": {"jac": lambda x: jac(x) + bias},
        "wrong hess": {"jac": jac, "hess": lambda x: stiffness * np.eye(size)},
    }.get(trouble, {})
    result = newton(fun, start, maxiter=200, **derivatives)
    assert result.success or trouble in ("wall", "wrong jac", "wrong hess")
    if result.success:
        simplex = result.x + 0.01 * np.vstack([np.zeros(size), np.eye(size)])
        search = minimize(
            smooth, result.x, method="Nelder-Mead", options={"initial_simplex": simplex}
        )
        assert smooth(result.x) - search.fun < 1e-6 + 100 * level


@pytest.mark.parametrize(
    ("seed", "size", "noise"),
    [*((seed, 6, 0.03) for seed in range(6)), *((seed, 14, 0.05) for seed in (0, 1, 2, 18))],
)
def test_heavy_noise_does_not_pass_for_flatness(seed, size, noise):
    random = np.random.default_rng(seed)

    def energy(x):
        return np.sum(0.5 * np.cos(x)) + 0.9 * np.sin(x[:-1]) @ np.sin(x[1:])

    result = newton(lambda x: energy(x) + noise * random.normal(), random.uniform(-3, 3, size))
    near = minimize(energy, result.x, bounds=np.c_[result.x - 0.3, result.x + 0.3])
    assert not result.success or energy(result.x) - near.fun < 0.5


@pytest.mark.parametrize("start", [[0.0, 0], [1e-20, -1e-25]])
def test_small_jumps_at_the_start_do_not_hold_the_run(start):
    def rough(x):
        return rosen(x) + 1 + 1e-8 * math.sin(1e3 * np.floor(300 * x) @ [0.83, -0.31] + 4.7)

    result = newton(rough, start)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-2)


def test_single_precision_at_a_kink_under_a_constraint_is_noticed():
    losses = np.random.default_rng(0).normal(-1, 4, (60, 4))
    budget = {"type": "eq", "fun": lambda w: w[:4].sum() - 1}

    def risk(w):
        return w[4] + 0.1 * np.maximum(losses @ w[:4] - w[4], 0).sum()

    box = [(0, 1)] * 4 + [(None, None)]
    best = linprog(
        np.r_[np.zeros(4), 1, np.full(60, 0.1)],
        np.c_[losses, -np.ones(60), -np.eye(60)],
        np.zeros(60),
        [np.r_[np.ones(4), np.zeros(61)]],
        [1],
        box + [(0, None)] * 60,
    )
    start = [0.25, 0.25, 0.25, 0.25, 0]
    result = newton(lambda w: float(np.float32(risk(w))), start, bounds=box, constraints=budget)
    assert not result.success or risk(result.x) - best.fun < 1e-3


@pytest.mark.parametrize("height", [1e10, 1e50, 1e300])
@pytest.mark.parametrize("upper", [4, 1000])
def test_a_start_on_a_guard_that_slopes_leaves_no_trace(height, upper):
    def fun(x):
        outside = max(2.5 - x[0], x[0] - upper)
        return height * (1 + outside) if outside > 0 else (x[0] / (1 + x[0]) ** 2 - 1 / 6) ** 2

    result = newton(fun, [0.4])
    assert result.success
    assert_allclose(result.x, 2 + math.sqrt(3), rtol=1e-6)


@pytest.mark.parametrize("kind", ["constraints", "residuals"])
def test_a_guard_that_slopes_leaves_no_trace_with_constraints_or_residuals(kind):
    def residuals(x):
        outside = 2.5 - x[0]
        return [1e25 * (1 + outside) if outside > 0 else x[0] / (1 + x[0]) ** 2 - 1 / 6]

    if kind == "residuals":
        result = newton(SumOfSquares(residuals), [0.4])
    else:
        below = {"type": "ineq", "fun": lambda x: 100 - x[0] ** 2}
        result = newton(lambda x: residuals(x)[0] ** 2, [0.4], constraints=below)
    assert result.success
    assert_allclose(result.x, 2 + math.sqrt(3), rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_constrained_inflection_that_the_path_runs_into_is_no_minimum(seed):
    """On the sphere x[0] is free, and f falls as its cube beyond 0. The least f is -0.2³ · 0.25."""
    sphere = NonlinearConstraint(
        lambda x: x @ x, 3, 3, lambda x: 2 * x[None], lambda x, v: 2 * v[0] * np.eye(3)
    )
    result = newton(
        lambda x: x[0] ** 3 + 3.75 * x[0] ** 4 + (x[1] - 1) ** 2,
        np.random.default_rng(seed).uniform(0.5, 1.5, 3),
        jac=lambda x: np.array([3 * x[0] ** 2 + 15 * x[0] ** 3, 2 * (x[1] - 1), 0]),
        hess=lambda x: np.diag([6 * x[0] + 45 * x[0] ** 2, 2, 0]),
        constraints=sphere,
    )
    assert result.success
    assert_allclose(result.fun, -0.002, rtol=1e-8)


@pytest.mark.parametrize("kind", ["bound", "bound and constraint", "constraint"])
@pytest.mark.parametrize("seed", range(8))
def test_a_limit_with_no_multiplier_does_not_hide_a_saddle(kind, seed):
    """With the others following it, x[0] sees -a·x² + x⁴. Along its own axis f rises."""
    random = np.random.default_rng(seed)
    centre, follow = random.normal(size=(2, 4))
    depth = 0.1 * follow @ follow

    def fun(x):
        return np.sum(np.cosh(x[1:] - centre - follow * x[0])) - depth * x[0] ** 2 + x[0] ** 4

    limits = {} if kind == "constraint" else {"bounds": [(0, None)] + [(None, None)] * 4}
    if kind != "bound":
        inside = (lambda x: x[0]) if kind == "constraint" else (lambda x: 100 - x @ x)
        limits["constraints"] = {"type": "ineq", "fun": inside}
    result = newton(fun, np.append(0.0, centre - seed % 2 * follow / 2), **limits)
    assert result.success
    assert result.fun == pytest.approx(4 - depth**2 / 4, abs=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_a_straight_arm_bends_to_reach_its_target(seed):
    """While the elbow is straight, the twist has no effect, and the bend none to first order."""

    def hand(angles):
        shoulder = Rotation.from_euler("XYZ", angles[:3])
        return shoulder.apply([0.28 * np.sin(angles[3]), 0, 0.3 + 0.28 * np.cos(angles[3])])

    random = np.random.default_rng(seed)
    target = hand(random.uniform([-0.5, -0.5, -1, 0.4], [0.5, 0.5, 1, 1]))
    start, box = random.uniform(0, 1e-10, 4), ([-2, -2, -2, 0], [2, 2, 2, 2.5])
    fit = least_squares(lambda angles: hand(angles) - target, start, bounds=box)
    assert fit.success and fit.cost < 1e-15
