"""What a constrained run spares, and that what it still measures is right."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import LinearConstraint, brentq, minimize, nnls, rosen, rosen_der, rosen_hess
from scipy.special import softmax

import scipy_newton
from scipy_newton import newton


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def solve(fun, x0, constraints, options=None, **arguments):
    with np.errstate(all="ignore"):
        return minimize(
            fun,
            x0,
            method=scipy_newton.newton,
            constraints=constraints,
            options=options,
            **arguments,
        )


class Portfolio:
    """The long-only weights of greatest Sharpe ratio, whose Hessian is dense."""

    def __init__(self, size, shift=0.0):
        random = np.random.default_rng(size)
        factors = random.normal(0.05, 0.1, (size, 3))
        self.covariance = factors @ factors.T + np.diag(random.uniform(0.01, 0.09, size))
        self.mean = random.normal(0.08, 0.02, size) * (1 + shift * random.normal(size=size))
        self.start = np.full(size, 1 / size)

    def fun(self, w):
        return -(self.mean @ w) / np.sqrt(w @ self.covariance @ w)

    def jac(self, w):
        pull = self.covariance @ w
        return (self.mean @ w) * pull / (w @ pull) ** 1.5 - self.mean / np.sqrt(w @ pull)

    def answer(self):
        factor = cholesky(self.covariance)
        weights = nnls(factor, solve_triangular(factor, self.mean, trans="T"))[0]
        return weights / weights.sum()

    def solve(self, with_jac, start=None, **options):
        budget = LinearConstraint(np.ones(self.start.size), 1, 1)
        start = self.start if start is None else start
        result = solve(self.fun, start, budget, options, jac=with_jac and self.jac, bounds=(0, 1))
        assert result.success
        assert_allclose(result.x, self.answer(), atol=1e-6)
        return result


def test_a_dense_hessian_from_values_is_measured_once():
    assert Portfolio(40).solve(False).nfev < 2.5 * 40 * 43 / 2


def test_a_dense_hessian_from_gradients_is_measured_once():
    portfolio = Portfolio(60)
    result = portfolio.solve(True)
    assert result.njev < 2 * 60
    steps = 1e-6 * np.eye(60)
    exact = [portfolio.jac(result.x + step) - portfolio.jac(result.x - step) for step in steps]
    assert_allclose(result.hess, np.array(exact) / 2e-6, atol=1e-3)


@pytest.mark.parametrize("with_jac", [False, True])
def test_declining_the_last_hessian_costs_no_more(with_jac):
    whole, lean = (Portfolio(40).solve(with_jac, final_hessian=flag) for flag in (True, False))
    assert lean.success
    assert lean.njev <= whole.njev if with_jac else lean.nfev <= whole.nfev


def test_a_vertex_needs_no_hessian():
    slopes, size = np.arange(1.0, 31), 30
    result = newton(
        lambda w: np.sqrt(1 + (slopes @ w) ** 2),
        np.full(size, 1 / size),
        bounds=(0, 1),
        constraints=LinearConstraint(np.ones(size), 1, 1),
        final_hessian=False,
    )
    assert result.success
    assert_allclose(result.x, np.eye(size)[0], atol=1e-9)
    assert result.nfev < size * (size - 1) / 2


def test_a_refit_starts_from_the_last_hessian():
    first = Portfolio(50).solve(True)
    options = {"hess_inv0": first.hess_inv, "final_hessian": False}
    warm = Portfolio(50, shift=0.01).solve(True, first.x, **options)
    cold = Portfolio(50, shift=0.01).solve(True, first.x, final_hessian=False)
    assert warm.nit < cold.nit


@pytest.mark.parametrize("with_jac", [False, True])
def test_lanczos_steps_find_the_way_down_from_a_saddle(with_jac):
    size = 20
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = turn @ np.diag(np.arange(1.0, size + 1)) @ turn.T
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    result = solve(
        lambda x: np.log(x @ matrix @ x),
        turn[:, 5],
        sphere,
        {"final_hessian": False},
        jac=with_jac and (lambda x: 2 * matrix @ x / (x @ matrix @ x)),
    )
    assert result.success
    assert abs(result.fun) < 1e-9


def test_a_constraint_that_is_linear_only_at_first_is_differenced_again():
    hinge = {"type": "ineq", "fun": lambda x: 3 - x[1] - max(x[0] - 1, 0) ** 3}
    result = solve(lambda x: -3 * x[0] - x[1], [0.0, 0.0], hinge, bounds=(-9, 9))
    assert result.success
    assert_allclose(result.x, [2, 2], atol=1e-6)


def test_quadratic_rows_are_differenced_only_at_the_ends():
    size = 8
    centre = np.arange(1.0, size + 1)
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = solve(lambda x: (x - centre) @ (x - centre), np.ones(size), sphere)
    assert_allclose(result.x, centre / np.linalg.norm(centre), atol=1e-8)
    assert result.nfev < 10 * size


def test_scattered_couplings_take_fewer_calls_than_their_pairs():
    size = 60

    def fun(x):
        return np.cosh(x).sum() + ((x[:30] - x[30:] - 1) ** 2).sum() + (x[-1] * x[:-1]).sum() / 50

    result = solve(fun, np.zeros(size), LinearConstraint(np.ones(size), 1, 1))
    exact = np.diag(np.cosh(result.x) + 2) - 2 * (np.eye(size, k=30) + np.eye(size, k=-30))
    exact[-1, :-1] += 1 / 50
    exact[:-1, -1] += 1 / 50
    assert_allclose(result.hess, exact, atol=1e-3)
    assert result.nfev < size * size / 2


def test_steps_stop_short_of_a_bound_where_f_is_nan():
    faces = np.arange(20)
    rate = brentq(lambda r: softmax(-r * faces) @ faces - 1.5, 0, 10, xtol=1e-14)
    moments = LinearConstraint([np.ones(20), faces], [1, 1.5], [1, 1.5])
    result = solve(lambda p: p @ np.log(p), np.full(20, 0.05), moments, bounds=(0, 1))
    assert result.success
    assert_allclose(result.x, softmax(-rate * faces), atol=1e-7)
    assert result.nit < 30


def test_twelve_charges_settle_on_an_icosahedron():
    first, second = np.triu_indices(12, 1)

    def energy(x):
        places = x.reshape(12, 3)
        return np.sum(1 / np.linalg.norm(places[first] - places[second], axis=1))

    def jac(x):
        gaps = x.reshape(12, 1, 3) - x.reshape(12, 3)
        distances = np.linalg.norm(gaps, axis=2) + np.eye(12)
        return -(gaps / distances[..., None] ** 3).sum(axis=1).ravel()

    down = np.arange(1, 13) * np.pi / 12  # the last sine is 1e-16
    start = np.c_[np.sin(down) * np.cos(2 * down), np.sin(down) * np.sin(2 * down), np.cos(down)]
    spheres = {
        "type": "eq",
        "fun": lambda x: (x.reshape(12, 3) ** 2).sum(axis=1) - 1,
        "jac": lambda x: np.kron(np.eye(12), np.ones(3)) * 2 * x,
    }
    result = solve(energy, start.ravel(), spheres, jac=jac)
    edge = 1 / np.sin(2 * np.pi / 5)
    assert result.success
    assert_allclose(result.fun, 30 / edge + 30 / np.sqrt(4 - edge**2) + 3)
    assert result.nit < 80


def test_variables_that_stay_at_zero_keep_their_units():
    """A lasso, written with -u <= x <= u. The second coefficient is zero throughout."""
    identity = np.eye(2)
    between = LinearConstraint(np.block([[identity, identity], [-identity, identity]]), 0)
    centre = np.array([3.0, 0.2])
    result = solve(
        lambda z: np.cosh(z[:2] - centre).sum() + z[2:].sum(),
        [0, 1e-17, 0, 1e-17],
        between,
        jac=lambda z: np.r_[np.sinh(z[:2] - centre), 1, 1],
    )
    assert_allclose(result.x[:2], [3 - np.arcsinh(1), 0], atol=1e-9)
    assert "singular" not in result.message


def test_a_hess_that_is_far_too_large_is_set_aside():
    disc = {"type": "ineq", "fun": lambda x: 9 - x @ x}
    result = solve(rosen, [-1.2, 1], disc, jac=rosen_der, hess=lambda x: 1e8 * rosen_hess(x))
    assert result.success
    assert "far too large" in result.message
    assert_allclose(result.hess, rosen_hess([1, 1]), rtol=1e-4)


def test_steps_in_f_are_noise_though_the_constraint_is_smooth():
    plane = {"type": "eq", "fun": lambda x: x.sum() - 3}
    result = solve(lambda x: np.round(np.sum((x - [1, 2, 3]) ** 2), 2), np.zeros(3), plane)
    assert result.success
    assert_allclose(result.x, [0, 1, 2], atol=0.1)


def test_a_right_hess_of_a_wavy_function_is_kept():
    def valley(x):
        return np.sin(x[:-1]) - x[1:]

    def jac(x):
        return np.r_[200 * valley(x) * np.cos(x[:-1]), 0] - np.r_[0, 200 * valley(x)] + x / 1e3

    def hess(x):
        own = 200 * (np.cos(x[:-1]) ** 2 - valley(x) * np.sin(x[:-1]))
        beside = np.diag(-200 * np.cos(x[:-1]), 1)
        return (
            np.diag(np.r_[own, 0] + np.r_[0, np.full(x.size - 1, 200)] + 1e-3) + beside + beside.T
        )

    result = solve(
        lambda x: 100 * valley(x) @ valley(x) + x @ x / 2e3,
        np.full(4, 30.0),
        {"type": "ineq", "fun": lambda x: 1e4 - x @ x},
        jac=jac,
        hess=hess,
    )
    assert result.success
    assert "far too large" not in result.message


def test_runs_do_not_crawl_along_a_sphere_of_minima():
    """Charges on a sphere can all turn together. Without a rule against it the mean is over 30."""
    iterations = []
    for seed in range(30):
        count = 2 + seed % 3
        first, second = np.triu_indices(count, 1)

        def energy(x, first=first, second=second):
            places = x.reshape(-1, 3)
            return np.sum(1 / np.linalg.norm(places[first] - places[second], axis=1))

        sphere = {"type": "eq", "fun": lambda x: 1 - np.sum(x.reshape(-1, 3) ** 2, axis=1)}
        start = np.random.default_rng(seed).normal(size=3 * count)
        result = newton(energy, start, constraints=sphere)
        # They end as a regular simplex, whose edges have the length √(2n / (n − 1)).
        assert result.success
        assert_allclose(result.fun, first.size / np.sqrt(2 * count / (count - 1)))
        iterations.append(result.nit)
    assert np.mean(iterations) < 25
