"""The looser forms of input that scipy's namesakes take, their results' forms, and size limits."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import scipy_newton
from scipy_newton import curve_fit, least_squares, root

X = np.arange(20.0)
Y = 1 + 0.5 * X + 0.1 * np.cos(7 * X)
BAD = X % 7 == 5


def line(x, slope, intercept):
    return slope * x + intercept


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("hidden", [-999.0, np.nan])
@pytest.mark.parametrize("where", ["xdata", "ydata", "sigma"])
def test_masked_data_are_left_out(where, hidden):
    data = {"xdata": X, "ydata": Y, "sigma": 1 + X}
    data[where] = np.ma.array(np.where(BAD, hidden, data[where]), mask=BAD)
    best, covariance = curve_fit(line, **data)
    expected = np.polyfit(X[~BAD], Y[~BAD], 1, w=1 / (1 + X[~BAD]), cov=True)
    np.testing.assert_allclose(best, expected[0])
    np.testing.assert_allclose(covariance, expected[1])


@pytest.mark.parametrize("jac", [None, lambda at, *p: np.vander(at["x"], 2)])
def test_a_mask_with_an_xdata_that_cannot_be_cut(jac):
    y = np.ma.array(np.where(BAD, -999, Y), mask=BAD)
    best, _ = curve_fit(
        lambda at, a, b: line(at["x"], a, b), {"x": X}, y, sigma=np.eye(20), jac=jac
    )
    np.testing.assert_allclose(best, np.polyfit(X[~BAD], Y[~BAD], 1))


@pytest.mark.parametrize(
    "keywords",
    [
        {"diff_step": 0},
        {"diff_step": np.array([1e-6])},
        {"ftol": np.array([1e-12]), "max_nfev": np.array([50])},
        {"loss": "huber", "f_scale": np.array([10.0])},
    ],
)
def test_numbers_in_the_forms_that_scipy_takes(keywords):
    fit = least_squares(lambda p: line(X, *p) - Y, [1, 1], **keywords)
    np.testing.assert_allclose(fit.x, np.polyfit(X, Y, 1), rtol=1e-6)


@pytest.mark.parametrize("flag", [1, np.array([True])])
def test_root_takes_any_flag_for_jac(flag):
    found = root(lambda x: (x**2 - 4, np.diag(2 * x)), [1.0], jac=flag)
    np.testing.assert_allclose(found.x, 2)


@pytest.mark.parametrize("options", [{"derivatives": "complex"}, {"vectorized": True}])
def test_root_keeps_the_shape_of_its_start(options):
    def equations(x):
        assert x.shape[:2] == (2, 3)
        return x**3 - 8

    found = root(equations, np.ones((2, 3)), method="broyden1", options=options)
    np.testing.assert_allclose(found.x, np.full((2, 3), 2))


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_a_sparse_jacobian_comes_back_in_its_own_family(kind, loss):
    matrix = kind([[2.0, 1.0], [0.0, 3.0]])
    for given in ({"jac": lambda x: matrix}, {"jac_sparsity": matrix}):
        assert type(least_squares(lambda x: matrix @ x - 1, [0, 0], loss=loss, **given).jac) is kind


def test_none_in_bounds_gets_the_right_advice():
    with pytest.raises(ValueError, match=r"np\.inf for no limit"):
        least_squares(lambda x: x - 1, [0.5, 0.5], bounds=([0, 0], [None, 5]))


def test_labels_become_names():
    start = pytest.importorskip("pandas").Series([0.0, 0.0], index=["slope", "level"])
    fit = least_squares(lambda p: line(X, *p) - Y, start)
    assert scipy_newton.summary(fit).names == ["slope", "level"]


def test_column_names_stay_text_in_a_message():
    frame = pytest.importorskip("pandas").DataFrame({"a": np.ones(4), "b\x1b[31m\n": np.ones(4)})
    fit = scipy_newton.irls(scipy_newton.GLM(frame, [1, 2, 3, 5], "poisson"), np.zeros(2))
    assert "collinear" in fit.message and fit.message.isprintable()


def test_curve_fit_by_jax_with_correlated_errors():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    sigma = 0.5 ** np.abs(np.subtract.outer(X, X))
    weighted = np.linalg.solve(sigma, np.vander(X, 2)).T
    expected = np.linalg.solve(weighted @ np.vander(X, 2), weighted @ Y)
    np.testing.assert_allclose(curve_fit(line, X, Y, sigma=sigma, jac="jax")[0], expected)


def by_each(equation, **extra):
    """The three functions, each set to solve equation(x) = 0 from x = 9."""
    return [
        lambda: least_squares(lambda x: [equation(x[0])], [9.0], **extra).x,
        lambda: curve_fit(lambda t, x: equation(x) + t, [0, 0], [0, 0], [9.0], **extra)[0],
        lambda: root(lambda x: [equation(x[0])], [9.0], options=extra).x,
    ]


@pytest.mark.parametrize("which", range(3))
def test_domain_errors(which):
    def equation(x):
        return math.log(x - 5)

    with pytest.raises(ValueError, match=r"domain|positive"):
        by_each(equation)[which]()
    np.testing.assert_allclose(by_each(equation, domain_errors=ValueError)[which](), 6)


@pytest.mark.parametrize("when", [1, 4])
@pytest.mark.parametrize(("which", "field"), [(0, "cost"), (1, "cost"), (2, "algorithm")])
def test_the_result_of_an_interrupt_has_the_form_of_the_function(which, field, when):
    calls = []

    def equation(x):
        calls.append(x)
        if len(calls) == when:
            raise KeyboardInterrupt
        return x**3 - 2

    with pytest.raises(KeyboardInterrupt) as caught:
        by_each(equation)[which]()
    result = caught.value.result
    assert field in result and np.ndim(result.fun) == 1 and not result.success


def test_an_operator_is_guarded_and_pickles_without_its_function():
    data = {"weight": 1.0}

    def jac(x):
        def times(vector):
            return data["weight"] * np.cosh(x - 1) * vector.ravel()

        return LinearOperator((x.size, x.size), matvec=times, rmatvec=times)

    fit = least_squares(lambda x: np.sinh(x - 1), np.zeros(600), jac)
    np.testing.assert_allclose(fit.jac @ np.ones(600), 1)
    with pytest.raises(ValueError, match="pickling dropped"):
        pickle.loads(pickle.dumps(fit)).jac @ np.ones(600)
    data["weight"] = 100.0
    with pytest.raises(ValueError, match="changed"):
        fit.jac @ np.ones(600)


@pytest.mark.parametrize("size", [3000, 50_000])
def test_a_wide_jacobian_takes_memory_in_proportion(size):
    matrix = np.random.default_rng(0).normal(size=(5, size)) * np.logspace(-4, 4, 5)[:, None]
    fit, peak = peak_bytes(
        lambda: least_squares(lambda x: matrix @ x - 1, np.zeros(size), lambda x: matrix)
    )
    assert fit.success and fit.singular and peak < 30 * matrix.nbytes
    np.testing.assert_allclose(matrix @ fit.x, 1, rtol=1e-5)


def test_a_wide_regression_takes_memory_in_proportion():
    design, y = np.random.default_rng(0).normal(size=(20, 12_000)), np.arange(20.0)
    model = scipy_newton.GLM(design, y, "gaussian", l2=1)
    fit, peak = peak_bytes(lambda: scipy_newton.newton(model, np.zeros(12_000)))
    assert fit.success and peak < 30 * design.nbytes
    expected = np.linalg.solve(design @ design.T + np.eye(20), y) @ design
    np.testing.assert_allclose(fit.x, expected, atol=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda start: curve_fit(lambda t, *p: p, start, start, start, method="trf"),
        lambda start: root(np.sin, start, options={"derivatives": "numdifftools"}),
        lambda start: least_squares(lambda x: x + x.sum(), start),
    ],
)
def test_what_needs_a_huge_matrix_is_refused(call):
    with pytest.raises(ValueError, match="10000"):
        call(np.ones(30_000))
