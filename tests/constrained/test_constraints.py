"""General constraints, through each method that takes them."""

import copy
import pickle
import re

import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import settings, strategies
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    linprog,
    minimize,
    rosen,
    rosen_der,
)

import scipy_newton
from scipy_newton import Status
from scipy_newton._constrained.sqp import Sqp
from scipy_newton._core.stepper import stalled
from scipy_newton._linalg import kkt
from tests.support import Recorded, derivatives, each_level, scatter

each_method = pytest.mark.parametrize("method", ["newton", "sqp", "interior_point"])
each_algorithm = pytest.mark.parametrize("method", ["sqp", "interior_point"])
seeds = strategies.integers(0, 10**6)
few = settings(max_examples=12)

# Hock and Schittkowski's problem 71, and its published solution.
HS71_X, HS71_F = np.array([1.0, 4.74299963, 3.82114998, 1.37940829]), 17.0140173


def solve(method, fun, x0, constraints, options=None, **keywords):
    with np.errstate(all="ignore"):
        method = getattr(scipy_newton, method)
        return minimize(
            fun, x0, method=method, constraints=constraints, options=options, **keywords
        )


def equal(fun, **rest):
    return {"type": "eq", "fun": fun, **rest}


def at_least_zero(fun, **rest):
    return {"type": "ineq", "fun": fun, **rest}


def hs71(given, units=(1, 1, 1, 1), weight=1.0, rows=(1, 1)):
    units, rows = np.array(units), np.array(rows)

    def fun(z):
        x = units * z
        return weight * (x[0] * x[3] * x[:3].sum() + x[2])

    def jac(z):
        a, b, c, d = units * z
        return weight * units * [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)]

    def hess(z):
        a, b, c, d = units * z
        top = [2 * d, d, d, 2 * a + b + c]
        matrix = [top, [d, 0, 0, a], [d, 0, 0, a], [top[3], a, a, 0]]
        return weight * np.outer(units, units) * matrix

    def row_jacobian(z):
        x = units * z
        return rows[:, None] * np.array([x.prod() / x, 2 * x]) * units

    def row_hessian(z, v):
        x, v = units * z, v * rows
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        return np.outer(units, units) * (v[0] * product + 2 * v[1] * np.eye(4))

    constraint = NonlinearConstraint(
        Recorded(lambda z: rows * [np.prod(units * z), np.sum((units * z) ** 2)]),
        rows * [25, 40],
        rows * [np.inf, 40],
        **derivatives(given, row_jacobian, row_hessian),
    )
    return {
        "fun": Recorded(fun),
        "x0": [1, 5, 5, 1] / units,
        "constraints": constraint,
        "bounds": Bounds(1 / units, 5 / units),
        **derivatives(given, jac, hess),
    }


@each_method
@each_level
def test_a_published_problem(method, given):
    problem = hs71(given)
    result = solve(method, **problem)
    assert result.success
    assert_allclose(result.x, HS71_X, rtol=1e-7)
    assert result.x[0] == 1
    assert result.fun == pytest.approx(HS71_F)
    assert result.maxcv == result.constr_violation < 1e-11
    assert result.method.startswith("sqp" if method == "newton" else method)
    assert result.nfev == problem["fun"].calls
    for function in (problem["fun"], problem["constraints"].fun):
        assert function.stayed_within(1, 5)
        assert len({x.tobytes() for x in function.points}) == function.calls
    assert_array_equal(pickle.loads(pickle.dumps(result)).v[0], result.v[0])


@each_algorithm
@each_level
@few
@for_any(exponents=strategies.lists(strategies.floats(-7, 7), min_size=7, max_size=7))
def test_any_units(method, given, exponents):
    scales = 10.0 ** np.array(exponents)
    result = solve(method, **hs71(given, scales[:4], scales[4], scales[5:]))
    assert result.success
    assert_allclose(result.x * scales[:4], HS71_X, rtol=1e-6)


@each_algorithm
@pytest.mark.parametrize("scheme", ["forward", "central", "complex", "numdifftools"])
def test_every_scheme(method, scheme):
    problem = hs71("values")
    result = solve(method, options={"derivatives": scheme}, **problem)
    assert result.success
    assert_allclose(result.x, HS71_X, rtol=1e-6)
    assert problem["constraints"].fun.stayed_within(1, 5)


@each_algorithm
@for_any(seed=seeds, size=strategies.integers(2, 10))
def test_linear_programs_match_linprog(method, seed, size):
    generator = np.random.default_rng(seed)
    # Small integers make many of these degenerate.
    cost, inside = generator.integers(-3, 4, size), generator.integers(0, 3, size)
    matrix, level = (
        generator.integers(-2, 3, (2 * size, size)),
        generator.integers(-2, 3, (1, size)),
    )
    limits = matrix @ inside + generator.integers(0, 2, 2 * size)
    expected = linprog(cost, matrix, limits, level, level @ inside, bounds=(0, 5))
    constraints = [
        LinearConstraint(matrix, ub=limits),
        LinearConstraint(level, *[level @ inside] * 2),
    ]
    result = solve(
        method, lambda x: cost @ x, np.zeros(size), constraints, jac=lambda x: cost, bounds=(0, 5)
    )
    assert result.success
    assert result.fun == pytest.approx(expected.fun, abs=1e-8)
    assert result.maxcv < 1e-9


@each_algorithm
@each_level
@few
@for_any(seed=seeds, size=strategies.integers(2, 8))
def test_projection_on_the_simplex_has_exact_zeros(method, given, seed, size):
    target = np.random.default_rng(seed).normal(size=size)
    shift = max((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, size + 1))
    exact = derivatives(given, lambda x: 2 * (x - target), lambda x: 2 * np.eye(size))
    total = LinearConstraint(np.ones(size), 1, 1)
    result = solve(
        method, lambda x: np.sum((x - target) ** 2), np.ones(size), total, bounds=(0, None), **exact
    )
    assert result.success
    assert_allclose(result.x, np.maximum(target - shift, 0), atol=1e-7)
    assert_array_equal(result.x == 0, target < shift)
    assert result.v[0] == pytest.approx(2 * shift, abs=1e-6)


@each_method
def test_a_mix_of_forms_gets_the_multipliers_of_both_scipy_methods(method):
    constraints = (
        at_least_zero(lambda x, limit: limit - x[0], args=[-1]),
        LinearConstraint(
            sparse.csr_matrix([[0, 1, 0, 0, 0], [1, 1, 1, 1, 1]]), [2, -np.inf], [3, np.inf]
        ),
        {"type": "EQ", "fun": lambda x: x[2] - 3, "jac": lambda x: [0, 0, 1, 0, 0]},
        NonlinearConstraint(lambda x: x[3] ** 3, -100, -8, jac="cs"),
    )
    before = copy.copy(constraints[1].lb)
    bounds = [(None, None)] * 4 + [(5, 5)]
    result = solve(
        method, lambda x: x @ x, [1, 1, 1, -1, 5], constraints, jac=lambda x: 2 * x, bounds=bounds
    )
    assert_allclose(result.x, [-1, 2, 3, -2, 5])
    assert_allclose(np.concatenate(result.v[:4]), [-2, -4, 0, -6, 1 / 3], atol=1e-7)
    assert_allclose(result.v[4][:4], 0, atol=1e-7)
    assert_allclose(result.multipliers, [6, 2, 4, 0, 0, 1 / 3], atol=1e-7)
    assert_allclose(np.concatenate(result.constr), [0, 2, 7, 0, -8, *result.x], atol=1e-9)
    assert_allclose(result.lagrangian_grad, 0, atol=1e-7)
    assert_array_equal(constraints[1].lb, before)


@each_algorithm
@each_level
def test_hess_inv_is_the_covariance_under_the_constraint(method, given):
    counts = np.array([120.0, 77.0, 23.0])
    shares = counts / counts.sum()
    exact = derivatives(given, lambda p: -counts / p, lambda p: np.diag(counts / p**2))
    total = equal(lambda p: p.sum() - 1)
    result = solve(
        method, lambda p: -counts @ np.log(p), [0.2] * 3, total, bounds=(1e-9, 1), **exact
    )
    expected = (np.diag(shares) - np.outer(shares, shares)) / counts.sum()
    assert_allclose(result.hess_inv, expected, rtol=1e-3)


def circle(x):
    return x @ x - 2


AWKWARD = {
    "a zero gradient at the start": (sum, [0, 0], equal(circle), -2),
    "a start on the constrained maximum": (sum, [1, 1], equal(circle), -2),
    "a constrained saddle": (lambda x: x**2 @ [1, 2, 3], [0, 2**0.5, 0], equal(circle), 2),
    "a saddle behind an inequality with no multiplier": (
        lambda x: x[1] ** 2 - x[0] ** 2,
        [0, 0],
        [at_least_zero(lambda x: x[0]), at_least_zero(lambda x: 1 - x[0])],
        -1,
    ),
    "negative curvature that no eigenvector can follow": (
        lambda x: x[0] ** 2 + 3 * x[0] * x[1] - x[1] ** 2 + x[1] ** 4,
        [0, 0],
        at_least_zero(lambda x: x),
        -0.25,
    ),
    "redundant equalities": (sum, [3, 1], [equal(circle), equal(lambda x: 5 * circle(x))], -2),
    "more equalities than variables": (
        sum,
        [3, 1.5],
        [equal(circle), equal(lambda x: x[0] - x[1]), equal(lambda x: x[0] * x[1] ** 2 - 1)],
        2,
    ),
    "rows in very different units": (
        lambda x: x @ x,
        [5, 5, 5],
        [equal(lambda x: 1e-9 * (x[0] * x[1] - 1)), at_least_zero(lambda x: 1e9 * (x[2] - 1))],
        3,
    ),
    "NaN from a constraint": (sum, [9, 0.2], at_least_zero(lambda x: np.log(x).sum()), 2),
    "a constant objective": (lambda x: 7.0, [5, -3], equal(circle), 7),
    "no interior": (sum, [3, 1], [at_least_zero(circle), at_least_zero(lambda x: -circle(x))], -2),
    "no slope or curvature at the start": (
        lambda x: x @ x,
        [0, 0, 0],
        at_least_zero(lambda x: x.prod() - 1),
        3,
    ),
    "a tiny start for a problem of size one": (
        lambda x: (x[0] - 3) ** 2 + x[1] ** 2,
        [1e-12, 1e-15],
        equal(lambda x: x.sum() - 1),
        2,
    ),
    "a constraint that is huge at the start": (
        lambda x: x @ x,
        [45, 1],
        equal(lambda x: np.exp(x[0]) - np.e),
        1,
    ),
    "no rows at all": (lambda x: 1 + x @ x, [1, 2], at_least_zero(lambda x: np.zeros(0)), 1),
}


@each_method
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models(method, name):
    fun, x0, constraints, lowest = AWKWARD[name]
    result = solve(method, fun, x0, constraints)
    assert result.success, result.message
    assert result.fun == pytest.approx(lowest, rel=1e-8)


@each_algorithm
def test_a_noisy_constraint(method):
    result = solve(method, sum, [2, 0.5], equal(lambda x: circle(x) + 1e-7 * scatter(x)))
    assert result.success
    assert result.fun == pytest.approx(-2, abs=1e-5)


@each_method
def test_a_conflict_is_named_at_the_least_violating_point(method):
    constraints = [
        at_least_zero(lambda x: x[0] - 2),
        at_least_zero(lambda x: x[1] + 50),
        LinearConstraint([[0, 1], [1, 0]], ub=[9, 1]),
    ]
    result = solve(method, lambda x: x @ x, [7, 3], constraints)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert set(re.findall(r"constraints\S+\]", result.message)) == {
        "constraints[0]",
        "constraints[2][1]",
    }
    assert result.x[0] == pytest.approx(1.5)
    assert result.maxcv == pytest.approx(0.5)


@each_method
def test_a_bound_in_conflict_is_named(method):
    result = solve(method, sum, [0, 0], at_least_zero(lambda x: x[0] ** 3 - 8), bounds=(-1, 1))
    assert result.status is Status.INFEASIBLE
    assert "the bound on x[0]" in result.message
    assert result.x[0] == 1


@pytest.mark.parametrize(("limit", "status"), [(3, Status.CONVERGED), (4, Status.INFEASIBLE)])
def test_all_variables_fixed(limit, status):
    constraint = at_least_zero(lambda x: x.sum() - limit)
    result = solve("newton", rosen, [0, 0], constraint, bounds=[(1, 1), (2, 2)])
    assert (result.status, result.nfev) == (status, 1)


def test_feasibility_tol():
    rows = LinearConstraint([[1, 1], [1, 1]], [1, 1 + 1e-6], [1, 1 + 1e-6])
    assert solve("newton", lambda x: x @ x, [3, 0], rows).status is Status.INFEASIBLE
    result = solve("newton", lambda x: x @ x, [3, 0], rows, {"feasibility_tol": 1e-5})
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-5)


@each_method
def test_unbounded_along_a_constraint(method):
    result = solve(method, lambda x: -x[0], [1, 1], LinearConstraint([1, -2], 0, 0))
    assert result.status is Status.UNBOUNDED


@each_method
@each_level
@pytest.mark.parametrize("linear", [False, True])
def test_keep_feasible(method, given, linear):
    row = (lambda x: x.sum()) if linear else (lambda x: x @ x)
    kept = LinearConstraint([1, 1], ub=2, keep_feasible=True)
    if not linear:
        kept = NonlinearConstraint(row, -np.inf, 2, keep_feasible=True)
    fun, jac = Recorded(lambda x: np.sum((x - 3) ** 2)), Recorded(lambda x: 2 * (x - 3))
    exact = derivatives(given, jac, lambda x: 2 * np.eye(2))
    result = solve(method, fun, [-1, 0.2], [kept, at_least_zero(lambda x: x[0] - 0.5)], **exact)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    assert max(map(row, fun.points + jac.points)) <= 2


@each_algorithm
def test_a_wrong_jacobian_entry_is_named(method):
    wrong = equal(circle, jac=lambda x: 2 * x * [1, -1])
    result = solve(method, lambda x: x @ [1, 2], [1, 0.5], wrong, jac=lambda x: [1, 2])
    assert result.status is Status.STALLED
    assert "constraints[0].jac[1]" in result.message


def test_newton_falls_back_when_a_method_fails(monkeypatch):
    advance, failing = Sqp.advance, []

    def fail_in_the_first_stage(self, point):
        failing.append(self)
        return stalled(point) if self is failing[0] else advance(self, point)

    monkeypatch.setattr(Sqp, "advance", fail_in_the_first_stage)
    iterates = []
    result = solve("newton", callback=iterates.append, **hs71("gradient"))
    assert result.success
    assert result.method.startswith("interior_point")
    assert "also tried sqp (infeasible)" in result.method
    assert len(iterates) == result.nit


def test_a_large_sparse_problem_goes_to_the_interior_point_method(monkeypatch):
    planned, factors = [], kkt.SparseFactors
    monkeypatch.setattr(kkt, "SparseFactors", lambda whole: planned.append(1) or factors(whole))
    size = 240
    target = np.linspace(0, 3, size) + np.sin(np.arange(size))
    rising = LinearConstraint(sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)), lb=0)
    exact = {"jac": lambda x: 2 * (x - target), "hess": lambda x: 2 * sparse.eye(size)}
    result = solve("newton", lambda x: np.sum((x - target) ** 2), np.zeros(size), rising, **exact)
    # Isotonic regression's closed form: the max over starts of the min over ends of the means.
    sums = np.r_[0, np.cumsum(target)]
    expected = [
        max(
            ((sums[i + 1 :] - sums[a]) / np.arange(i + 1 - a, size + 1 - a)).min()
            for a in range(i + 1)
        )
        for i in range(size)
    ]
    assert result.success
    assert result.method.startswith("interior_point")
    assert planned
    assert_allclose(result.x, expected, atol=1e-9)


def test_hessians_too_many_to_keep_apart(monkeypatch):
    monkeypatch.setattr("scipy_newton._constrained.hessians._MOST_ENTRIES", 1)
    for given in ("values", "gradient"):
        assert_allclose(solve("sqp", **hs71(given)).x, HS71_X, rtol=1e-6)


@each_algorithm
def test_the_largest_step(method):
    result = solve(
        method,
        rosen,
        [-1, 0],
        at_least_zero(lambda x: x[0]),
        {"max_trust_radius": 0.2},
        jac=rosen_der,
    )
    assert result.success
    assert result.history["step"][1:].max() <= 0.2


@pytest.mark.parametrize(
    ("constraints", "kind", "words"),
    [
        ([circle], TypeError, "`constraints[0]` must be a dict"),
        ({"fun": circle}, ValueError, "needs a 'type'"),
        ({"type": "eq"}, TypeError, "needs a callable 'fun'"),
        (
            equal(circle, jac=lambda x: [1, 2, 3]),
            ValueError,
            "`constraints[0].jac` must return shape",
        ),
        (equal(lambda x: None), TypeError, "`constraints[0].fun` must return numbers"),
        (LinearConstraint([1, 1, 1], 0), ValueError, "has 3 columns"),
        (LinearConstraint([1, np.nan], 0), ValueError, "`constraints[0].A` must be finite"),
        (NonlinearConstraint(circle, 1, 0), ValueError, "limits that nothing meets"),
        (NonlinearConstraint(circle, [0, 0], 1), ValueError, "has 1 rows, but 2 entries"),
        (NonlinearConstraint(circle, 5, 6, keep_feasible=True), ValueError, "`x0` is infeasible"),
        (
            NonlinearConstraint(circle, 1, 1, hess=lambda x, v: [1]),
            ValueError,
            "constraints[0].hess",
        ),
    ],
)
def test_bad_constraints(constraints, kind, words):
    with pytest.raises(kind, match=re.escape(words)):
        solve("newton", sum, [1, 2], constraints)


def test_a_constraint_that_is_nan_at_the_start():
    result = solve("newton", sum, [-1, 1], at_least_zero(np.log))
    assert result.status is Status.NOT_FINITE
    assert "`constraints[0][0]` is nan" in result.message


@each_algorithm
def test_single_precision_functions(method):
    disc = at_least_zero(lambda x: np.float32(1 - x @ x))
    result = solve(method, lambda x: np.float32(x @ [3, 4] + 10), [2, 2], disc)
    assert result.success
    assert result.nit < 60
    assert_allclose(result.x, [-0.6, -0.8], atol=2e-3)


@each_level
def test_constraints_that_only_touch_have_no_multipliers_but_an_answer(given):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    slopes = derivatives(given, lambda x: 2 * (x - [3, 0]), lambda x: 2 * np.eye(2))
    result = solve(
        "newton",
        lambda x: np.sum((x - [3, 0]) ** 2),
        [2, 2],
        disc,
        bounds=[(-9, 9), (1, 9)],
        **slopes,
    )
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-4)
