"""Constrained problems with thousands of variables, whose matrices stay sparse."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize
from scipy.sparse.linalg import aslinearoperator, spsolve

import scipy_newton
from scipy_newton import Status
from tests.support import Recorded, run

SIZE = 1200


def differences(size):
    return sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size), format="csr")


def nearest(target, **keywords):
    """Minimise half the squared distance from `target`."""
    keywords.setdefault("hess", lambda x: sparse.identity(x.size, format="csr"))
    return run(
        lambda x: (x - target) @ (x - target) / 2,
        keywords.pop("x0", np.zeros(target.size)),
        jac=lambda x: x - target,
        **keywords,
    )


def circles(size, hess="sparse", order=None):
    """Each pair of variables lies on the unit circle. `order` says which variables pair up."""
    order = np.arange(size) if order is None else order
    pairs = sparse.csr_matrix((np.ones(size), (np.arange(size) // 2, order)))
    forms = {
        "sparse": lambda x, weights: sparse.diags(2 * (weights @ pairs)),
        "operator": lambda x, weights: aslinearoperator(sparse.diags(2 * (weights @ pairs))),
        "none": None,
    }
    return NonlinearConstraint(
        lambda x: pairs @ x**2, 1, 1, jac=lambda x: pairs @ sparse.diags(2 * x), hess=forms[hess]
    )


def on_circles(target):
    pairs = target.reshape(-1, 2)
    return (pairs / np.hypot(*pairs.T)[:, None]).ravel()


@pytest.fixture
def target():
    return np.random.default_rng(0).normal(size=SIZE) * 2


@pytest.mark.parametrize("hess", ["sparse", "operator", "none"])
def test_points_are_projected_on_circles(target, hess):
    result = nearest(target, x0=np.full(SIZE, 0.5), constraints=circles(SIZE, hess))
    assert result.success, result.message
    assert "sparse" in result.method
    assert result.curvature_check == "hessian"
    np.testing.assert_allclose(result.x, on_circles(target), atol=1e-8)
    radii = np.hypot(*target.reshape(-1, 2).T)
    np.testing.assert_allclose(result.v[0], (radii - 1) / 2, atol=1e-7)


def test_a_start_on_the_constrained_maximum_is_left():
    target = np.tile([2.0, 0.0], 300)
    start = on_circles(target)
    start[100] = -1
    result = nearest(target, x0=start, constraints=circles(target.size))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, on_circles(target), atol=1e-7)


def test_a_hessian_with_no_regular_pattern_is_found_from_the_jacobian():
    random = np.random.default_rng(1)
    first, second = random.permutation(SIZE).reshape(2, -1)
    rows = np.tile(np.arange(first.size), 2)

    def slopes(x):
        return sparse.csr_matrix((np.r_[x[second], x[first]], (rows, np.r_[first, second])))

    slopes = Recorded(slopes)
    products = NonlinearConstraint(lambda x: x[first] * x[second], 1, np.inf, jac=slopes)
    result = nearest(np.zeros(SIZE), x0=random.uniform(1, 3, SIZE), constraints=products, hess=None)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    assert slopes.calls < SIZE / 4


def test_isotonic_regression_agrees_with_pooling_adjacent_violators(target):
    from sklearn.isotonic import isotonic_regression

    data = target + np.linspace(0, 20, SIZE)
    result = nearest(data, constraints=LinearConstraint(differences(SIZE), 0, np.inf))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, isotonic_regression(data), atol=1e-6)


def test_a_linear_program_agrees_with_highs(target):
    matrix, limits = differences(SIZE), np.random.default_rng(2).uniform(0.05, 0.2, SIZE - 1)
    result = run(
        lambda x: target @ x,
        np.zeros(SIZE),
        jac=lambda x: target,
        bounds=Bounds(-1, 1),
        constraints=LinearConstraint(matrix, -np.inf, limits),
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(linprog(target, matrix, limits, bounds=(-1, 1)).fun, 1e-9)


def test_a_dense_row_beyond_the_dense_limit_allocates_no_square():
    size = 12_000
    point = np.random.default_rng(3).normal(size=size) / 100
    ordered = np.sort(point)[::-1]
    level = ((np.cumsum(ordered) - 1) / np.arange(1, size + 1)).max()
    tracemalloc.start()
    result = nearest(
        point, bounds=Bounds(0, np.inf), constraints=LinearConstraint(np.ones(size), 1, 1)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.maximum(point - level, 0), atol=1e-9)
    assert np.array_equal(result.active_mask == -1, point < level)
    assert peak < size * size


@pytest.mark.parametrize("spread", [0, 3])
def test_control_of_a_heated_rod_in_any_units(spread):
    """Minimise ‖y - wanted‖² + 1e-4‖u‖² where -y'' = u, which one linear system solves."""
    nodes, random = 400, np.random.default_rng(4)
    wanted, identity = np.sin(np.linspace(0, 9, nodes)), sparse.identity(nodes)
    bending = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (nodes, nodes)) * nodes**2
    expected = spsolve((identity + 1e-4 * bending @ bending).tocsc(), wanted)
    units, rows = (10 ** random.uniform(-spread, spread, count) for count in (2 * nodes, nodes))
    weights, goal = np.repeat([1, 1e-4], nodes), np.append(wanted, np.zeros(nodes))
    matrix = sparse.diags(rows) @ sparse.hstack([bending, -identity]) @ sparse.diags(units)
    result = run(
        lambda z: weights @ (units * z - goal) ** 2 / 2,
        np.zeros(2 * nodes),
        jac=lambda z: weights * (units * z - goal) * units,
        constraints=LinearConstraint(matrix, 0, 0),
    )
    assert result.success, result.message
    np.testing.assert_allclose((units * result.x)[:nodes], expected, atol=1e-6)


def test_fixed_variables_and_walls(target):
    lower, upper = np.full(SIZE, -0.9), np.full(SIZE, 0.9)
    lower[0] = upper[0] = 0.6
    constraint = circles(SIZE)
    constraint.fun, constraint.jac = Recorded(constraint.fun), Recorded(constraint.jac)
    result = nearest(
        target,
        x0=np.sign(target) / 2,
        bounds=Bounds(lower, upper),
        constraints=constraint,
        hess=None,
    )
    assert result.success, result.message
    expected = np.sign(target) * np.clip(abs(on_circles(target)), np.sqrt(0.19), 0.9)
    expected[:2] = 0.6, 0.8 * np.sign(target[1])
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    assert constraint.fun.stayed_within(lower, upper)
    assert constraint.jac.stayed_within(lower, upper)


def test_constraints_that_conflict_are_named(target):
    rising = LinearConstraint(differences(SIZE), 0.01, np.inf)
    result = nearest(target, bounds=Bounds(0, 1), constraints=rising)
    assert result.status == Status.INFEASIBLE
    assert "constraints[0][" in result.message


def test_a_wrong_jacobian_is_no_success(target):
    constraint = circles(SIZE, "none")
    right = constraint.jac
    constraint.jac = lambda x: right(x) @ sparse.diags(np.tile([1.0, 3.0], SIZE // 2))
    assert not nearest(target, x0=np.full(SIZE, 0.5), constraints=constraint).success


def test_the_inverse_keeps_to_the_constraints_and_pickles(target):
    sums = sparse.kron(sparse.identity(SIZE // 2), [[1.0, 1.0]], format="csr")
    result = pickle.loads(pickle.dumps(nearest(target, constraints=LinearConstraint(sums, 0, 0))))
    np.testing.assert_allclose(result.hess_inv[:4, 0], [0.5, -0.5, 0, 0], atol=1e-9)
    np.testing.assert_allclose(scipy_newton.standard_errors(result, kind="nll"), 0.5**0.5)


@pytest.mark.parametrize(
    ("method", "constraint", "advice"),
    [
        (scipy_newton.sqp, LinearConstraint(np.ones(10_001), 1, 1), "Use `newton`"),
        (scipy_newton.newton, {"type": "eq", "fun": np.sum}, "constraints a `jac`"),
    ],
)
def test_what_needs_dense_matrices_is_refused(method, constraint, advice):
    with pytest.raises(ValueError, match=advice):
        minimize(
            lambda x: x @ x,
            np.ones(10_001),
            jac=lambda x: 2 * x,
            method=method,
            constraints=constraint,
        )


def test_active_bounds_hold_exactly(target):
    sums = sparse.kron(sparse.identity(SIZE // 2), [[1.0, 1.0]], format="csr")
    result = nearest(target, bounds=Bounds(-1, 1), constraints=LinearConstraint(sums, 0, 0))
    half = np.clip((target[::2] - target[1::2]) / 2, -1, 1)
    assert result.success, result.message
    assert np.array_equal(abs(result.x[::2]) == 1, abs(half) == 1)
    np.testing.assert_allclose(result.x[::2], half, atol=1e-12)


@pytest.mark.parametrize("kind", ["linear", "ball"])
def test_a_dense_row_leaves_a_separable_problem_sparse(target, kind):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, jac=lambda x: 2 * x)
    row = ball if kind == "ball" else LinearConstraint(np.ones(SIZE), 1, 1)
    result = nearest(target, constraints=row, hess=None)
    assert result.success, result.message
    assert "sparse" in result.method
    assert result.njev < 60
    on_plane = target + (1 - target.sum()) / SIZE
    expected = 2 * target / np.linalg.norm(target) if kind == "ball" else on_plane
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


def test_an_irregular_pattern_takes_far_fewer_calls_than_it_has_columns(target):
    links = differences(SIZE)[:, np.random.default_rng(5).permutation(SIZE)]
    matrix = (links.T @ links + sparse.identity(SIZE)).tocsc()
    result = run(
        lambda x: x @ (matrix @ x) / 2 - target @ x,
        np.zeros(SIZE),
        jac=lambda x: matrix @ x - target,
        constraints=LinearConstraint(sparse.csr_matrix(np.ones(SIZE)), 0, 0),
    )
    free, response = spsolve(matrix, target), spsolve(matrix, np.ones(SIZE))
    assert result.success, result.message
    assert result.njev < SIZE / 5
    np.testing.assert_allclose(result.x, free - response * free.sum() / response.sum(), atol=1e-8)


def test_rounding_in_other_rows_does_not_make_a_vanishing_row_conflict():
    target = np.random.default_rng(1).normal(size=SIZE) * 10
    target[:2] *= 1e-3
    unit, squares = circles(SIZE), np.arange(SIZE / 2)  # the first circle is a point
    rows = NonlinearConstraint(lambda x: unit.fun(x) - squares, 0, 0, unit.jac, unit.hess)
    result = nearest(target, x0=target, constraints=rows)
    assert result.success, result.message
    assert result.x == pytest.approx(on_circles(target) * np.sqrt(squares).repeat(2), abs=1e-5)
