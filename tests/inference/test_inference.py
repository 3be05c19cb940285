"""Covariances, standard errors and summaries, against closed forms."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.optimize import LinearConstraint, OptimizeResult, minimize, root, rosen
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_newton import covariance, newton, standard_errors, summary
from tests.conformance.methods import each_method

TIMES = np.linspace(-1, 1, 25)
DESIGN = np.vander(TIMES, 3)
DATA = DESIGN @ [1.0, 2.0, 3.0] + np.random.default_rng(0).normal(0, 0.3, 25)
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)
LEAST = float(np.linalg.lstsq(DESIGN, DATA, rcond=None)[1][0])
seeds = st.integers(0, 10**6)


def squares(x):
    return np.sum((DESIGN @ x - DATA) ** 2)


def residual_result(jacobian, cost=2.0, held=(), form="least_squares"):
    """The fields that a least-squares fit reports."""
    rows, columns = jacobian.shape
    residuals = np.full(rows, np.sqrt(2 * cost / rows))
    common = {"x": np.ones(columns), "success": True, "message": "Converged."}
    common["active_mask"] = -1 * np.isin(np.arange(columns), held)
    if form == "least_squares":
        return OptimizeResult(cost=cost, fun=residuals, jac=jacobian, **common)
    return OptimizeResult(fun=cost, residuals=residuals, residual_jac=jacobian, **common)


@each_method
def test_every_method_gives_errors_after_pickling(method):
    result = pickle.loads(pickle.dumps(minimize(lambda x: squares(x), np.ones(3), method=method)))
    assert_allclose(covariance(result, kind="chi2"), INVERSE, atol=1e-5)


@pytest.mark.parametrize(
    ("multiple", "arguments", "variance"),
    [
        (1.0, {"kind": "chi2"}, 1.0),
        (1 / 2, {"kind": "nll"}, 1.0),
        (1 / 50, {"kind": "mean_nll", "nobs": 25}, 1.0),
        (1.0, {"kind": "squares", "nobs": 25}, LEAST / 22),
        (1 / 25, {"kind": "squares", "nobs": 25}, LEAST / 22),
    ],
)
def test_each_kind(multiple, arguments, variance):
    result = newton(lambda x: multiple * squares(x), np.zeros(3))
    expected = np.sqrt(variance * INVERSE.diagonal())
    assert_allclose(standard_errors(result, **arguments), expected, rtol=1e-5)


@pytest.mark.parametrize("bound", [(2.5, None), (None, 1.5), (1.0, 1.0)])
def test_a_bound_is_flagged_and_the_others_are_conditional_on_it(bound):
    result = newton(squares, np.zeros(3), bounds=[(None, None), bound, (None, None)])
    expected = np.full((3, 3), np.nan)
    expected[::2, ::2] = np.linalg.inv(DESIGN[:, ::2].T @ DESIGN[:, ::2]) * result.fun / 23
    assert_allclose(covariance(result, kind="squares", nobs=25), expected, rtol=1e-5)
    assert "bound" in summary(result).notes[1]


def test_only_active_constraints_count():
    row, basis = [1.0, 1.0, 0.0], linalg.null_space([[1.0, 1.0, 0.0]])
    active = newton(squares, np.zeros(3), constraints=LinearConstraint(row, ub=2))
    face = basis @ np.linalg.inv(basis.T @ DESIGN.T @ DESIGN @ basis) @ basis.T
    assert_allclose(covariance(active, kind="squares", nobs=25), face * active.fun / 23, rtol=1e-5)
    slack = newton(squares, np.zeros(3), constraints=LinearConstraint(row, ub=20))
    assert_allclose(covariance(slack, kind="chi2"), INVERSE, atol=1e-5)


def test_a_variable_that_a_constraint_pins_is_flagged():
    result = newton(squares, np.zeros(3), constraints={"type": "ineq", "fun": lambda x: 1 - x[1]})
    table = summary(result, kind="chi2")
    assert table.notes == ["", "held by constraints", ""]
    assert_allclose(table.errors, np.sqrt(INVERSE.diagonal()) * [1, np.nan, 1], rtol=1e-5)


COMBINATIONS = {
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * b,
    "ratio": lambda a, b: a / b,
}


@pytest.mark.parametrize("combination", COMBINATIONS)
@given(seeds)
@example(38)  # differences took the valley's quartic wall for a parabola
@example(511)  # they misjudged the valley's direction
@example(529)  # they gave it a slope
def test_a_flat_combination_is_flagged_in_any_units(combination, seed):
    random = np.random.default_rng(seed)
    units, size = 10 ** random.uniform(-6, 6, 4), 10 ** random.uniform(-6, 6)

    def objective(scaled):
        a, b, slope, constant = scaled * units
        return size * squares([COMBINATIONS[combination](a, b), slope, constant])

    result = newton(objective, random.uniform(0.5, 2, 4) / units)
    expected = np.append([np.inf, np.inf], np.sqrt(INVERSE.diagonal()[1:] * LEAST / 22))
    assert_allclose(standard_errors(result, kind="squares", nobs=25) * units, expected, rtol=1e-3)


@pytest.mark.parametrize("extra", [lambda t: 0.0, lambda t: (t + 7.1) - t, lambda t: (t - 1) ** 4])
def test_a_parameter_with_no_curvature_is_flagged(extra):
    result = newton(lambda x: squares(x[:3]) + extra(x[3]), [0, 0, 0, 0.3])
    expected = np.append(np.sqrt(INVERSE.diagonal()), np.inf)
    assert_allclose(standard_errors(result, kind="chi2"), expected, rtol=1e-4)


def test_a_flat_combination_is_flagged_under_constraints():
    result = newton(
        lambda x: (x[0] + x[1] - 1) ** 2 + (x[2] - 1) ** 2 + (x[3] - 2) ** 2,
        np.zeros(4),
        constraints=LinearConstraint([0, 0, 1, -1], 0, 0),
    )
    expected = [np.inf, np.inf, 0.5**0.5, 0.5**0.5]
    assert_allclose(standard_errors(result, kind="chi2"), expected, rtol=1e-4)


def test_a_strong_correlation_is_not_taken_for_flatness():
    design = np.vander(TIMES + 1e3, 2)
    result = newton(lambda x: np.sum((design @ x - DATA) ** 2), np.zeros(2))
    expected = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(standard_errors(result, kind="chi2"), expected, rtol=1e-4)


@pytest.mark.parametrize("form", ["least_squares", "minimize"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, aslinearoperator])
def test_residuals_know_their_kind(form, kind):
    jacobian = np.column_stack([DESIGN, np.full(25, np.nan)])
    result = residual_result(kind(DESIGN), form=form)
    assert_allclose(covariance(result), INVERSE * 4 / 22, atol=1e-14)
    assert_allclose(covariance(result, kind="chi2"), INVERSE, atol=1e-14)
    if kind is not aslinearoperator:
        fixed = residual_result(kind(jacobian), held=[3], form=form)
        assert_allclose(standard_errors(fixed), np.append(standard_errors(result), np.nan))


def test_residuals_under_constraints_use_the_inverse_hessian():
    result = newton(
        lambda x: squares(x) / 2, np.zeros(3), constraints=LinearConstraint(np.ones(3), ub=2)
    )
    expected = covariance(result, kind="squares", nobs=25)
    result.update(residuals=DESIGN @ result.x - DATA, residual_jac=DESIGN)
    assert_allclose(covariance(result), expected)
    assert_allclose(covariance(result).sum(axis=0), 0, atol=1e-10)


def test_an_ill_conditioned_jacobian_keeps_its_digits():
    gap = 1e-7  # JᵀJ keeps only two digits of this
    result = residual_result(np.array([[1, 1], [gap, 0], [0, gap]]))
    variance = (1 + gap**2) / (gap**2 * (2 + gap**2))
    assert_allclose(standard_errors(result, kind="chi2"), np.sqrt([variance] * 2), rtol=1e-8)


@given(seeds)
def test_a_differenced_jacobian_does_not_hide_a_lost_rank(seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-100, 100, 4)
    jacobian = np.column_stack([DESIGN, DESIGN[:, 0] - 1e-3 * DESIGN[:, 1]])
    result = residual_result(jacobian * units * (1 + random.normal(0, 1e-10, jacobian.shape)))
    expected = [np.inf, np.inf, np.sqrt(INVERSE[2, 2] * 4 / 22), np.inf]
    assert_allclose(standard_errors(result) * units, expected, rtol=1e-6)


def test_a_large_sparse_jacobian():
    size = 2100
    scales = np.logspace(-3, 3, size)
    steps = sparse.diags([1.0, -1.0], [0, -1], (size, size)) @ sparse.diags(scales)
    errors = standard_errors(residual_result(steps), kind="chi2")
    assert_allclose(errors * scales, np.sqrt(np.arange(1, size + 1)))  # a random walk
    with pytest.raises(ValueError, match="not identified"):
        standard_errors(residual_result(sparse.vstack([steps.tocsr()[1:]] * 2)))


def operator_result(size):
    """The covariance is I + 11ᵀ."""

    def product(block):
        return block + block.sum(axis=0)

    return OptimizeResult(
        x=np.zeros(size),
        fun=0.0,
        success=True,
        singular=False,
        curvature_check="lanczos",
        active_mask=np.zeros(size, dtype=int),
        hess=LinearOperator((size, size), lambda v: v - v.sum() / (size + 1), dtype=float),
        hess_inv=LinearOperator((size, size), product, matmat=product, dtype=float),
    )


@pytest.mark.parametrize("size", [20, 2100])
def test_operators_with_a_variable_on_a_bound(size):
    result = operator_result(size)
    result.active_mask[0] = 1
    assert_allclose(covariance(result, kind="nll")[1:, 1:], np.eye(size - 1) + 0.5)


def test_a_huge_covariance_is_never_allocated():
    result = operator_result(10_001)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"10001 variables.*`standard_errors`"):
            covariance(result, kind="nll")
        table = summary(result, kind="nll")
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert_allclose(table.errors, np.sqrt(2))
    assert "9801 more, 0 of them flagged" in str(table)


@pytest.mark.parametrize(
    ("make", "kind", "reason"),
    [
        (lambda: newton(squares, np.zeros(3)), None, 'pass `kind`: "nll"'),
        (lambda: newton(rosen, [-1.2, 1], maxiter=2), "nll", "failed"),
        (lambda: minimize(squares, np.zeros(3)), "nll", "not from a scipy_newton method"),
        (lambda: root(lambda x: x - 1, [0.0]), "nll", "a root has no standard errors"),
        (lambda: newton(lambda x: abs(x[0] - 1) + 1, [0.3]), "nll", "kink"),
        (lambda: residual_result(np.eye(3)), None, "no degrees of freedom"),
        (lambda: residual_result(DESIGN * np.nan), None, "not finite"),
        (
            lambda: newton(squares, np.zeros(3), hess=lambda x: 3 * DESIGN.T @ DESIGN),
            "chi2",
            "not to be trusted",
        ),
    ],
)
def test_a_result_with_no_errors_says_why(make, kind, reason):
    result = make()
    for function in (covariance, standard_errors):
        with pytest.raises(ValueError, match=reason):
            function(result, kind=kind)
    table = summary(result, kind=kind)
    assert table.errors is None
    assert reason in table.facts["errors"]
    assert "std. error" not in str(table)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"kind": "loglike"}, ValueError, "`kind` is 'loglike'"),
        ({"kind": "squares"}, ValueError, "needs `nobs`"),
        ({"kind": "nll", "nobs": 5}, ValueError, "`nobs` has no effect"),
        ({"kind": "mean_nll", "nobs": 0}, ValueError, "`nobs` must be a positive number"),
        ({"names": ["a"]}, ValueError, "`names` has 1 labels for 3"),
        ({"names": "abc"}, TypeError, "`names` must be a sequence"),
        ({"res": [1.0]}, TypeError, "`res` must be the `OptimizeResult`"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, text):
    with pytest.raises(error, match=text):
        summary(**{"res": newton(squares, np.zeros(3)), **arguments})


def test_the_table_keeps_names_as_text():
    result = newton(squares, np.zeros(3))
    result["names"] = ["007", "<b>&", "two\nlines"]
    table = pickle.loads(pickle.dumps(summary(result, kind="chi2")))
    first, _, last = str(table).splitlines()[-3:]
    assert first.split() == ["007", f"{result.x[0]:.7g}", f"{INVERSE[0, 0] ** 0.5:.4g}"]
    assert last.startswith(r"two\nlines")
    assert "<td>007</td>" in table._repr_html_()
    assert "<td>&lt;b&gt;&amp;</td>" in table._repr_html_()
    condition = np.linalg.cond(DESIGN / np.linalg.norm(DESIGN, axis=0)) ** 2
    assert table.facts["condition"].startswith(f"{condition:.3g}")
    assert summary(result, names=range(3)).names == ["0", "1", "2"]


def test_a_quartic_variable_seldom_spoils_the_errors_of_the_others():
    def miss(start):
        result = newton(lambda x: squares(x[:3]) + (x[3] - 1) ** 4, [0, 0, 0, start])
        return np.abs(
            standard_errors(result, kind="chi2")[:3] / np.sqrt(INVERSE.diagonal()) - 1
        ).max()

    assert np.quantile([*map(miss, np.linspace(0.1, 0.6, 40))], 0.75) < 1e-3
