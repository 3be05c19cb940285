"""The textbook methods: published figures, the theory behind them, and their verdicts."""

import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod

import scipy_newton
from scipy_newton import Status
from tests.support import START, Recorded

SAFEGUARDED = [
    "modified_newton",
    "trust_exact",
    "trust_dogleg",
    "trust_steihaug",
    "cubic_newton",
    "newton_cg",
]
NEWTON_VARIANTS = ["pure_newton", "damped_newton", "hybrid_newton", *SAFEGUARDED]
HALVES = {"armijo": 0.5, "shrink": 0.5}

QUARTIC = (
    lambda x: x**4 @ [100, 0.01],
    lambda x: x**3 * [400, 0.04],
    lambda x: np.diag(x**2 * [1200, 0.12]),
)
HYPERBOLA = (
    lambda x: np.sqrt(1 + x**2).sum(),
    lambda x: x / np.sqrt(1 + x**2),
    lambda x: np.diag((1 + x**2) ** -1.5),
)
ROSENBROCK = (rosen, rosen_der, rosen_hess)
WELLS = (
    lambda x: np.sum(x**4 - 2 * x**2),
    lambda x: 4 * x**3 - 4 * x,
    lambda x: np.diag(12 * x**2 - 4),
)


def solve(name, functions, x0, **options):
    keywords = dict(zip(("fun", "jac", "hess"), functions, strict=False))
    options = {"return_all": True, **options}
    with np.errstate(all="ignore"):
        return minimize(x0=x0, method=getattr(scipy_newton, name), options=options, **keywords)


def quadratic(seed, size=4):
    generator = np.random.default_rng(seed)
    root, centre = generator.normal(size=(size + 2, size)), generator.normal(size=size)
    matrix = root.T @ root
    functions = (
        lambda x: (x - centre) @ matrix @ (x - centre) / 2,
        lambda x: matrix @ (x - centre),
        lambda x: matrix,
    )
    return functions, centre


@pytest.mark.parametrize(
    ("name", "functions", "x0", "gtol", "options", "iterations"),
    [
        ("gradient_descent", QUARTIC, [1, 1], 1e-6, HALVES, 14_612),
        ("pure_newton", QUARTIC, [1, 1], 1e-6, {}, 17),
        ("gradient_descent", HYPERBOLA, [1, 1], 1e-8, HALVES, 7),
        ("gradient_descent", HYPERBOLA, [10, 10], 1e-8, HALVES, 13),
        ("hybrid_newton", ROSENBROCK, [2, 5], 1e-5, HALVES, 17),
        ("pure_newton", ROSENBROCK, START, 1e-6, {}, 6),
        ("damped_newton", ROSENBROCK, START, 1e-6, {"armijo": 1e-4}, 21),
    ],
)
def test_published_iteration_counts(name, functions, x0, gtol, options, iterations):
    result = solve(name, functions, x0, gtol=gtol, norm=2, **options)
    assert (result.success, result.nit) == (True, iterations)
    assert np.linalg.norm(result.jac) <= gtol < np.linalg.norm(functions[1](result.allvecs[-2]))


def test_pure_newton_diverges_where_damping_converges():
    pure = solve("pure_newton", HYPERBOLA, [10, 10], gtol=1e-8, norm=2)
    assert not pure.success
    assert "diverge" in pure.message
    damped = solve("damped_newton", HYPERBOLA, [10, 10], gtol=1e-8, norm=2, **HALVES)
    assert damped.success
    assert_allclose(damped.x, 0, atol=1e-8)


def test_a_fixed_step_that_is_too_long_diverges():
    result = solve("gradient_descent", ROSENBROCK, START, line_search=None, step_size=0.01)
    assert not result.success
    assert "diverge" in result.message


@given(x=strategies.floats(0.01, 30))
def test_pure_newton_maps_x_to_minus_its_cube(x):
    assert solve("pure_newton", HYPERBOLA, [x], maxiter=1).x[0] == pytest.approx(-(x**3), rel=1e-9)


@pytest.mark.parametrize(
    "name", ["pure_newton", "damped_newton", "hybrid_newton", "modified_newton"]
)
@given(seed=strategies.integers(0, 10**6), fraction=strategies.floats(0.1, 0.9))
def test_a_quadratic_takes_one_step_or_shrinks_by_the_step_size(name, seed, fraction):
    functions, centre = quadratic(seed)
    options = {} if name == "pure_newton" else HALVES
    assert solve(name, functions, np.zeros(4), gtol=1e-8, **options).nit == 1
    errors = (
        centre
        - solve(name, functions, np.zeros(4), step_size=fraction, maxiter=4, **options).allvecs
    )
    assert_allclose(errors[1:], (1 - fraction) * errors[:-1], atol=1e-10)


def test_a_fixed_gradient_step():
    path = solve(
        "gradient_descent", ROSENBROCK, START, line_search=None, step_size=1e-3, maxiter=5
    ).allvecs
    assert_allclose(path[1:], [x - 1e-3 * rosen_der(x) for x in path[:-1]])


@given(x0=strategies.lists(strategies.floats(-1, 1), min_size=3, max_size=3))
def test_the_error_is_squared_with_the_constant_of_the_theorem(x0):
    # H = 2 + sin x is at least m = 1, and has the Lipschitz constant L = 1.
    functions = (
        lambda x: np.sum(x**2 + x - np.sin(x)),
        lambda x: 2 * x + 1 - np.cos(x),
        lambda x: np.diag(2 + np.sin(x)),
    )
    errors = np.linalg.norm(solve("pure_newton", functions, x0, gtol=1e-9).allvecs, axis=1)
    assert (errors[1:] <= errors[:-1] ** 2 / 2 + 1e-15).all()
    assert errors[-1] < 1e-8


@pytest.mark.parametrize("name", ["pure_newton", "damped_newton"])
@given(seed=strategies.integers(0, 10**6))
def test_the_iterates_follow_any_affine_change_of_variables(name, seed):
    generator = np.random.default_rng(seed)
    matrix = np.linalg.qr(generator.normal(size=(2, 2)))[0] @ [[1, 3], [0, 0.2]]
    shift = generator.normal(size=2)
    changed = (
        lambda z: rosen(matrix @ z + shift),
        lambda z: matrix.T @ rosen_der(matrix @ z + shift),
        lambda z: matrix.T @ rosen_hess(matrix @ z + shift) @ matrix,
    )
    path = solve(name, changed, np.linalg.solve(matrix, START - shift), maxiter=5).allvecs
    expected = solve(name, ROSENBROCK, START, maxiter=5).allvecs
    assert_allclose(path @ matrix.T + shift, expected, atol=1e-6)


def test_a_singular_hessian_gets_the_pseudo_inverse():
    row = np.array([1.0, 3.0])
    functions = (
        lambda x: (row @ x - 5) ** 2,
        lambda x: 2 * (row @ x - 5) * row,
        lambda x: 2 * np.outer(row, row),
    )
    result = solve("pure_newton", functions, [0, 0])
    assert result.success
    assert_allclose(result.x, [0.5, 1.5])


def test_where_the_hessian_is_indefinite_hybrid_takes_minus_g_and_modified_shifts_it():
    x0 = np.array([0.3, 1.5])
    gradient, curvatures = WELLS[1](x0), WELLS[2](x0).diagonal()
    step = solve("hybrid_newton", WELLS, x0, step_size=0.01, maxiter=1).x - x0
    assert_allclose(step, -0.01 * gradient)
    step = solve("modified_newton", WELLS, x0, step_size=0.01, maxiter=1).x - x0
    shifts = -0.01 * gradient / step - curvatures
    assert shifts[0] == pytest.approx(shifts[1])
    assert shifts[0] > -curvatures.min()


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}])
@pytest.mark.parametrize(("x0", "word"), [([0.1, 1.2], "saddle"), ([0.1, -0.2], "maximum")])
def test_pure_newton_says_where_it_landed(options, x0, word):
    result = solve("pure_newton", WELLS, x0, **options)
    assert (result.status, result.success) == (Status.NOT_A_MINIMUM, False)
    assert word in result.message
    assert abs(result.x[0]) < 1e-7


@pytest.mark.parametrize("name", ["damped_newton", "hybrid_newton", "gradient_descent"])
def test_a_method_that_cannot_leave_a_saddle_says_so(name):
    assert solve(name, WELLS, [0, 1.2]).status is Status.NOT_A_MINIMUM


@pytest.mark.parametrize("name", SAFEGUARDED)
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}])
@pytest.mark.parametrize("x0", [[0, 0], [0, 1.2], [0.1, 0.2]])
def test_a_safeguarded_method_leaves_saddles_and_maxima(name, options, x0):
    result = solve(name, WELLS, x0, **options)
    assert result.success
    assert_allclose(np.abs(result.x), 1, atol=1e-7)


@pytest.mark.parametrize("name", NEWTON_VARIANTS)
@pytest.mark.parametrize("known", [1, 2])
def test_rosenbrock_without_a_hessian(name, known):
    result = solve(name, ROSENBROCK[:known], [-0.5, 0.1])
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("name", ["trust_steihaug", "newton_cg"])
@pytest.mark.parametrize("with_products", [False, True])
def test_hessian_free_steps_cost_far_fewer_than_n_products(name, with_products):
    size, jac, hessp = 200, Recorded(rosen_der), Recorded(rosen_hess_prod)
    method = getattr(scipy_newton, name)
    result = method(rosen, np.full(size, 1.3), jac=jac, hessp=hessp if with_products else None)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    assert jac.calls + hessp.calls < result.nit * size / 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step_size": 0}, "`step_size` must lie between"),
        ({"armijo": 1}, "`armijo` must lie between"),
        ({"shrink": "half"}, "`shrink` must be a number"),
        ({"line_search": "wolfe"}, "`line_search` must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        solve("gradient_descent", ROSENBROCK, START, **options)
