"""Generalised linear models, against statsmodels, closed forms and linear programming."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.optimize import LinearConstraint, linprog, minimize

from scipy_newton import GLM, Status, covariance, irls, newton, standard_errors, summary

# The mean at each η, a typical η, and statsmodels' name for the link.
MODELS = {
    ("binomial", "logit"): (special.expit, 0.3, "Logit"),
    ("binomial", "probit"): (special.ndtr, 0.3, "Probit"),
    ("binomial", "cloglog"): (lambda eta: -np.expm1(-np.exp(eta)), -0.3, "CLogLog"),
    ("binomial", "cauchit"): (lambda eta: 0.5 + np.arctan(eta) / np.pi, 0.3, "Cauchy"),
    ("binomial", "log"): (np.exp, -1.5, "Log"),
    ("poisson", "log"): (np.exp, 5.0, "Log"),
    ("poisson", "identity"): (lambda eta: eta, 6.0, "Identity"),
    ("poisson", "sqrt"): (np.square, 3.0, "Sqrt"),
    ("gamma", "inverse"): (np.reciprocal, 2.0, "InversePower"),
    ("gamma", "log"): (np.exp, 9.0, "Log"),
    ("gamma", "identity"): (lambda eta: eta, 3.0, "Identity"),
    ("gaussian", "identity"): (lambda eta: eta, 3.0, "Identity"),
    ("gaussian", "log"): (np.exp, 4.0, "Log"),
    ("gaussian", "inverse"): (np.reciprocal, 2.0, "InversePower"),
}
each_model = pytest.mark.parametrize(("family", "link"), MODELS)
each_method = pytest.mark.parametrize("method", [irls, newton], ids=["irls", "newton"])
seeds = st.integers(0, 10**6)


def sample(family="binomial", link="logit", rows=400, seed=0):
    random = np.random.default_rng(seed)
    mean_of, intercept, _ = MODELS[family, link]
    X = np.column_stack([np.ones(rows), random.uniform(-1, 1, (rows, 3))])
    mean = mean_of(X @ [intercept, 0.5, -0.3, 0.1])
    draws = {
        "binomial": lambda: random.binomial(1, mean),
        "poisson": lambda: random.poisson(mean),
        "gamma": lambda: random.gamma(5, mean / 5),
        "gaussian": lambda: random.normal(mean, 0.1 * mean.mean()),
    }
    return X, draws[family]().astype(float)


def fit(X, y, family="binomial", link=None, method=irls, run=None, **extras):
    model = GLM(X, y, family, link, **extras)
    return minimize(model, np.zeros(np.shape(X)[1]), method=method, **(run or {}))


def statsmodels_fit(X, y, family, link, weights=None, offset=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of every link that has a restricted domain
        api = pytest.importorskip("statsmodels.api")
        chosen = getattr(api.families.links, MODELS[family, link][2])()
        distribution = getattr(api.families, family.title())(chosen)
        model = api.GLM(y, X, distribution, var_weights=weights, offset=offset)
        return model.fit(tol=1e-13, tol_criterion="params", maxiter=200)


@each_model
@each_method
@pytest.mark.parametrize("weighted", [False, True])
def test_it_agrees_with_statsmodels(family, link, method, weighted):
    X, y = sample(family, link)
    weights, offset = np.random.default_rng(1).uniform([0.5, -0.1], [3, 0.1], (len(y), 2)).T
    extras = {"weights": weights, "offset": offset} if weighted else {}
    result = fit(X, y, family, link, method, **extras)
    expected = statsmodels_fit(X, y, family, link, **extras)
    assert result.success
    assert_allclose(result.x, expected.params, rtol=1e-8)
    assert_allclose(standard_errors(result), expected.bse, rtol=1e-8)
    assert_allclose([result.deviance, result.dispersion], [expected.deviance, expected.scale])
    assert result.df_resid == expected.df_resid


@each_model
@pytest.mark.parametrize("seed", range(5))
def test_irls_takes_ten_iterations_at_most(family, link, seed):
    result = fit(*sample(family, link, seed=seed), family, link)
    assert result.success
    assert result.nit <= 10


@each_model
def test_the_derivatives_are_those_of_the_value(family, link):
    X, y = sample(family, link, rows=40)
    model = GLM(X, y, family, link, weights=np.linspace(0, 2, 40), offset=0.05, l2=[0, 1, 2, 3])
    x, steps = np.array([MODELS[family, link][1], 0.2, 0.1, -0.1]), 1e-5 * np.eye(4)
    for function, derivative in [(model, model.jac), (model.jac, model.hess)]:
        differences = [(function(x + step) - function(x - step)) / 2e-5 for step in steps]
        assert_allclose(derivative(x), differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "logit"), ("poisson", "log"), ("gamma", "inverse"), ("gaussian", "identity")],
)
def test_the_default_links(family, link):
    X, y = sample(family, link)
    assert GLM(X, y, family)([1, 0.1, 0, 0]) == GLM(X, y, family, link)([1, 0.1, 0, 0])


def test_a_two_by_two_table_gives_the_log_odds_ratio_and_its_error():
    result = fit([[1, 0], [1, 1]], [10 / 40, 30 / 50], weights=[40, 50])
    assert_allclose(result.x, np.log([10 / 30, (30 / 20) / (10 / 30)]))
    assert_allclose(standard_errors(result)[1] ** 2, 1 / 10 + 1 / 30 + 1 / 30 + 1 / 20)
    assert abs(result.deviance) < 1e-12


def test_the_penalty_gives_ridge_regression():
    (X, y), l2 = sample("gaussian", "identity"), np.array([0, 5, 50, 500.0])
    result, inverse = fit(X, y, "gaussian", l2=l2), np.linalg.inv(X.T @ X + np.diag(l2))
    left = len(y) - np.trace(X @ inverse @ X.T)
    assert_allclose(result.x, inverse @ X.T @ y)
    assert_allclose(covariance(result), inverse * np.sum((y - X @ result.x) ** 2) / left)
    assert_allclose(covariance(result, kind="nll"), inverse)


def test_a_row_of_no_weight_is_absent_even_from_the_domain():
    X, y = sample("gamma", "inverse")
    X[0, 1] = -1e3
    result = fit(X, y, "gamma", weights=np.arange(len(y)) > 0)
    expected = fit(X[1:], y[1:], "gamma")
    assert_allclose(result.x, expected.x)
    assert_allclose(standard_errors(result), standard_errors(expected))


def test_errors_keep_their_digits_on_an_ill_conditioned_design():
    years = np.arange(1990.0, 2021)
    y = np.random.default_rng(0).normal(size=years.size)
    raw, centred = (fit(np.vander(t, 3), y, "gaussian") for t in (years, years - 2005))
    assert raw.success
    assert_allclose(raw.x[0], centred.x[0], rtol=1e-7)
    assert_allclose(standard_errors(raw)[0], standard_errors(centred)[0], rtol=1e-9)


@given(seeds, st.sampled_from(list(MODELS)))
def test_units_of_the_columns_do_not_matter(seed, model):
    X, y = sample(*model, seed=seed)
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 4)
    plain, scaled = fit(X, y, *model), fit(X * units, y, *model)
    assert scaled.success
    assert_allclose(scaled.x * units, plain.x, atol=1e-7)
    assert_allclose(standard_errors(scaled) * units, standard_errors(plain), rtol=1e-7)


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.coo_array, np.float32, np.int8, np.bool_, np.ndarray.tolist]
)
def test_every_form_of_the_design_gives_the_same_fit(form):
    X, y = sample()
    X = 1.0 * (X > 0)
    result, expected = fit(form(X), y > 0), fit(X, y)
    assert_allclose(result.x, expected.x, rtol=1e-10)
    assert_allclose(covariance(result), covariance(expected), rtol=1e-10)


def test_a_data_frame_names_the_coefficients():
    pandas = pytest.importorskip("pandas")
    X, y = sample()
    frame = pandas.DataFrame({"one": 1, "dose": X[:, 1], 2020: X[:, 2] > 0})
    result = fit(frame, pandas.Series(y))
    assert_allclose(result.x, fit(frame.to_numpy(float), y).x)
    assert summary(result).names == ["one", "dose", "2020"]
    assert "dose, twice are collinear" in fit(frame.assign(twice=2 * frame.dose), y).message
    with pytest.raises(TypeError, match="Column 'city' of `X` must hold real numbers"):
        GLM(frame.assign(city="7"), y, "binomial")
    with pytest.raises(ValueError, match="`y` and `X` have different row labels"):
        GLM(frame, pandas.Series(y)[::-1], "binomial")
    with pytest.raises(ValueError, match="row 3, column 'gap'"):
        GLM(frame.assign(gap=pandas.array([True] * 3 + [None] * 397)), y, "binomial")


def one_hot(groups, repeats):
    return sparse.csr_matrix(sparse.kron(sparse.identity(groups), np.ones((repeats, 1))))


def test_a_wide_sparse_design_has_a_sparse_hessian():
    y = 1.0 + np.random.default_rng(0).poisson(4, (320, 3))
    model = GLM(one_hot(320, 3), y.ravel(), "poisson")
    result = minimize(model, np.zeros(320), method=irls)
    assert sparse.issparse(model.hess(result.x))
    assert_allclose(np.exp(result.x), y.mean(axis=1))
    assert_allclose(standard_errors(result), y.sum(axis=1) ** -0.5)


def test_a_design_too_wide_to_decompose_is_still_fitted_and_checked(monkeypatch):
    monkeypatch.setattr("scipy_newton._glm.regression.DECOMPOSED_LIMIT", 5)
    X = sparse.hstack([np.ones((30, 1)), one_hot(10, 3)[:, 1:]])
    y = np.arange(1.0, 31)
    result = fit(X, y, "poisson")
    assert_allclose(standard_errors(result)[0], 6**-0.5)
    assert "3 of 30 rows (0, 1, 2)" in fit(X, y * (y > 3), "poisson").message


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_extra_memory_stays_below_the_size_of_the_design(dtype):
    random = np.random.default_rng(0)
    X, y = random.integers(-3, 4, (50_000, 50)).astype(dtype), random.integers(0, 2, 50_000)
    tracemalloc.start()
    try:
        assert fit(X, y).success
        assert tracemalloc.get_traced_memory()[1] < X.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["BFGS", "Nelder-Mead", "trust-exact"])
def test_scipy_methods_minimise_it(name):
    X, y = sample()
    model = GLM(X, y, "binomial")
    derivatives = {"jac": model.jac, "hess": model.hess} if name == "trust-exact" else {}
    result = minimize(model, np.full(4, 0.1), method=name, **derivatives)
    assert_allclose(result.x, fit(X, y).x, atol=1e-3)


def test_a_coefficient_on_a_bound_acts_as_an_offset():
    X, y = sample("gamma", "inverse")
    bounds = [(None, None), (None, 0.1), (None, None), (0.3, 0.3)]
    result = fit(X, y, "gamma", method=newton, run={"bounds": bounds})
    expected = fit(X[:, [0, 2]], y, "gamma", offset=X[:, [1, 3]] @ [0.1, 0.3])
    assert_allclose(result.x[[0, 2]], expected.x)
    assert_allclose(standard_errors(result), np.insert(standard_errors(expected), [1, 2], np.nan))


@pytest.mark.parametrize("family", [("binomial", "logit"), ("gamma", "inverse")])
def test_a_constraint_acts_as_merged_columns(family):
    X, y = sample(*family)
    equal = {"constraints": LinearConstraint([0, 0, 1, -1], 0, 0)}
    result = fit(X, y, *family, method=newton, run=equal)
    expected = fit(np.column_stack([X[:, :2], X[:, 2] + X[:, 3]]), y, *family)
    assert_allclose(result.x, expected.x[[0, 1, 2, 2]], rtol=1e-6)
    assert_allclose(standard_errors(result), standard_errors(expected)[[0, 1, 2, 2]], rtol=1e-6)


def test_a_constraint_can_identify_collinear_columns():
    X = np.column_stack([np.ones(6), np.repeat(np.eye(2), 3, axis=0)])
    zero_sum = {"constraints": LinearConstraint([0, 1, 1], 0, 0)}
    result = fit(X, [1, 2, 3, 6, 7, 8], "gaussian", method=newton, run=zero_sum)
    assert_allclose(result.x, [4.5, -2.5, 2.5])
    assert_allclose(standard_errors(result), np.full(3, 6**-0.5))


def test_a_start_is_found_in_a_narrow_domain_with_no_intercept():
    angles = np.append(np.full(200, 0.05), [3.0, 3.05, 1.5])
    X = np.column_stack([np.cos(angles), np.sin(angles)])
    y = np.random.default_rng(0).gamma(5, 0.2, angles.size)
    result = fit(X, y, "gamma")
    assert result.success
    assert_allclose(X.T @ (y - 1 / (X @ result.x)), 0, atol=1e-7)


def test_an_empty_domain_is_an_error():
    with pytest.raises(ValueError, match="every mean in the family's domain"):
        fit([[1.0], [-1.0]], [1, 2], "gamma")


@each_method
def test_a_mean_pressed_against_its_edge_is_no_success(method):
    result = fit(np.vander(np.arange(5.0), 2), [0, 0, 1, 6, 9], "poisson", "identity", method)
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert "mean of row 0" in result.message


@each_method
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_separation_is_reported(method, link):
    X, y = sample(rows=60)
    perfect = fit(X, X[:, 1] > 0.2, link=link, method=method)
    assert (perfect.success, perfect.status) == (False, Status.UNBOUNDED)
    assert perfect.message.startswith("Perfect separation")
    rare = np.isin(np.arange(60), np.flatnonzero(y)[:3])
    quasi = fit(np.column_stack([X, 1e-6 * rare]), y, link=link, method=method)
    assert (quasi.success, quasi.status) == (False, Status.UNBOUNDED)
    assert quasi.message.startswith("Quasi-complete separation: the fit to 3 of 60 rows")
    assert "coefficients of x[4] go" in quasi.message
    with pytest.raises(ValueError, match="separation"):
        standard_errors(quasi)


@pytest.mark.parametrize("run", [{}, {"tol": 1e-2}])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_group_of_zeros_is_separated_by_the_log_link(run, family):
    result = fit([[1, 0], [1, 0], [1, 1], [1, 1]], [0, 0, 3, 5], family, "log", run=run)
    assert not result.success
    assert "2 of 4 rows (0, 1)" in result.message


@pytest.mark.parametrize(
    "remedy",
    [
        {"l2": [0, 0.1]},
        {"method": newton, "run": {"bounds": [(None, None), (None, 3)]}},
        {"method": newton, "run": {"constraints": LinearConstraint([0, 1], ub=3)}},
    ],
)
def test_what_keeps_the_coefficients_finite_cures_separation(remedy):
    assert fit([[1, -2], [1, -1], [1, 1], [1, 2]], [0, 0, 1, 1], **remedy).success


@each_method
@given(seeds)
def test_separation_is_reported_just_when_a_linear_program_finds_it(method, seed):
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(14), random.integers(-1, 2, (14, 3))])
    y = random.random(14) < special.expit(X @ [0, 1, 1, 0])
    signed = X * (2 * y - 1)[:, None]
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(14), bounds=(-1, 1))
    result = fit(X * 10 ** random.uniform(-3, 3, 4), y, method=method)
    assert ("separation" in result.message) == (best.fun < -1e-6) == (not result.success)


def test_an_extreme_but_overlapping_sample_is_not_separated():
    X, y = sample()
    X[np.argmax(y), 1] = 500.0
    assert fit(X, y).success


@each_method
@given(seeds)
def test_collinear_columns_are_named_and_the_others_keep_their_errors(method, seed):
    X, y = sample(seed=seed)
    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, 5)
    result = fit(np.column_stack([X, X[:, 1] - 3 * X[:, 2]]) * units, y, method=method)
    assert result.success
    assert result.singular
    assert "x[1], x[2], x[4] are collinear" in result.message
    expected = np.append(standard_errors(fit(X, y)), np.inf)
    expected[[1, 2]] = np.inf
    assert_allclose(standard_errors(result) * units, expected, rtol=1e-6)


def test_the_model_pickles_and_the_result_holds_no_data():
    X, y = sample(rows=5000)
    model = pickle.loads(pickle.dumps(GLM(X, y, "binomial")))
    result = minimize(model, np.zeros(4), method=irls)
    stored = pickle.dumps(result)
    assert len(stored) < y.size
    assert_allclose(covariance(pickle.loads(stored)), covariance(fit(X, y)))


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"family": "normal"}, ValueError, "`family` must be one of"),
        ({"link": "logit"}, ValueError, "`link` must be one of .* poisson"),
        ({"y": [1, -1, 2]}, ValueError, "`y` must be zero or positive, but is -1.0 in row 1"),
        ({"family": "gamma"}, ValueError, "`y` must be positive, but is 0.0 in row 1"),
        ({"family": "binomial"}, ValueError, "between 0 and 1 .* is 2.0 in row 2"),
        ({"y": [1, 2, np.nan]}, ValueError, "`y` must be finite, but is nan in row 2"),
        ({"y": np.ma.masked_equal([1, 2, 3], 2)}, ValueError, "nan in row 1"),
        ({"y": [1, 2]}, ValueError, "`y` must have 3 entries"),
        ({"y": ["1", "2", "3"]}, TypeError, "`y` must hold real numbers"),
        ({"X": [1, 2, 3]}, ValueError, "`X` must be a matrix"),
        ({"X": np.eye(3) * 1j}, TypeError, "`X` must hold real numbers"),
        ({"X": np.diag([1, np.inf, 1])}, ValueError, "row 1, column 1"),
        ({"X": sparse.diags([0, 0, np.nan])}, ValueError, "row 2, column 2"),
        ({"weights": [1, -1, 1]}, ValueError, "`weights` must be zero or positive.* row 1"),
        ({"weights": 0}, ValueError, "`weights` are all zero"),
        ({"offset": [0, 0, -np.inf]}, ValueError, "`offset` must be finite.* row 2"),
        ({"l2": [1, 1]}, ValueError, "`l2` must have 3 entries"),
        ({"l2": -1}, ValueError, "`l2` must be zero or positive"),
    ],
)
def test_bad_data_is_named(changes, error, text):
    with pytest.raises(error, match=text):
        GLM(**{"X": np.eye(3), "y": [1, 0, 2], "family": "poisson", **changes})


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"x0": [0, 0]}, ValueError, "`x0` must have 3 entries"),
        ({"args": (1,)}, TypeError, "takes no `args`"),
        ({"jac": np.sin}, ValueError, "Leave out `jac`"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "cannot take `bounds`. Use `newton`"),
        ({"fun": sum}, TypeError, "needs `fun` to be a `GLM`"),
    ],
)
def test_a_bad_call_is_named(changes, error, text):
    model = GLM(np.eye(3), [1, 3, 2], "poisson")
    with pytest.raises(error, match=text):
        minimize(**{"fun": model, "x0": np.zeros(3), "method": irls, **changes})
