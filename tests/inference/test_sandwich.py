"""Sandwich errors, against closed forms and statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from scipy_newton import (
    GLM,
    SumOfSquares,
    covariance,
    curve_fit,
    irls,
    least_squares,
    newton,
    propagate,
    standard_errors,
    summary,
)

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(120), RNG.normal(size=(120, 2))])
GROUPS, START = RNG.integers(0, 15, 120), np.zeros(3)
ETA = DESIGN @ [0.8, 0.4, -0.3] + RNG.normal(0, 0.6, 15)[GROUPS]
LEVELS = ETA + RNG.normal(size=120) * (1 + abs(DESIGN[:, 1]))
COUNTS = RNG.poisson(3 * np.exp(ETA))
BINARY = 1.0 * (RNG.random(120) < special.expit(ETA))
each_grouping = pytest.mark.parametrize("clusters", [None, GROUPS], ids=["HC0", "cluster"])


def by_formula(design, slopes, clusters=None, curvatures=1.0):
    bread, scores = np.linalg.inv(design.T * curvatures @ design), design * slopes[:, None]
    if clusters is None:
        return bread @ scores.T @ scores @ bread
    sums = np.array([scores[clusters == label].sum(axis=0) for label in set(clusters)])
    (count, size), groups = design.shape, len(sums)
    return bread @ sums.T @ sums @ bread * groups / (groups - 1) * (count - 1) / (count - size)


def by_statsmodels(model, clusters, **keywords):
    if clusters is None:
        return model.fit(cov_type="HC0", **keywords).cov_params()
    return model.fit(cov_type="cluster", cov_kwds={"groups": clusters}, **keywords).cov_params()


def residuals(x):
    return DESIGN @ x - LEVELS


@each_grouping
def test_least_squares_matches_statsmodels(clusters):
    expected = by_statsmodels(pytest.importorskip("statsmodels.api").OLS(LEVELS, DESIGN), clusters)
    for fit in (
        least_squares(residuals, START),
        newton(SumOfSquares(residuals), START),
        curve_fit(lambda x, *p: p @ x, DESIGN.T, LEVELS, START),
    ):
        assert_allclose(covariance(fit, sandwich=True, clusters=clusters), expected, rtol=1e-6)


@each_grouping
@pytest.mark.parametrize(
    ("y", "family", "link"),
    [
        (COUNTS, "Poisson", "Log"),
        (BINARY, "Binomial", "Logit"),
        (BINARY, "Binomial", "Probit"),
        (COUNTS + 0.5, "Gamma", "Log"),
    ],
)
def test_a_glm_matches_statsmodels(y, family, link, clusters):
    api = pytest.importorskip("statsmodels.api")
    weights = 1 + GROUPS % 3 if clusters is None else None  # statsmodels does not take both
    theirs = getattr(api.families, family)(getattr(api.families.links, link)())
    expected = by_statsmodels(api.GLM(y, DESIGN, theirs, var_weights=weights), clusters, tol=1e-14)
    model = GLM(DESIGN, y, family.lower(), link.lower(), weights)
    found = covariance(irls(model, START), sandwich=model, clusters=clusters)
    assert_allclose(found, expected, rtol=1e-5)


@given(st.integers(-10, 10), st.sampled_from([None, GROUPS]))
def test_a_plain_objective_in_any_units_needs_no_kind(power, clusters):
    def terms(x):
        return 10.0**power * (np.exp(DESIGN @ x) - COUNTS * (DESIGN @ x))

    result = newton(lambda x: terms(x).sum(), START)
    means = np.exp(DESIGN @ result.x)
    expected = np.sqrt(by_formula(DESIGN, means - COUNTS, clusters, means).diagonal())
    assert_allclose(standard_errors(result, sandwich=terms, clusters=clusters), expected, rtol=1e-5)


def test_a_robust_loss_has_its_own_scores_and_curvature():
    fit = least_squares(residuals, START, loss="cauchy")
    r = residuals(fit.x)
    expected = by_formula(DESIGN, r / (1 + r**2), None, (1 - r**2) / (1 + r**2) ** 2)
    assert_allclose(covariance(fit, sandwich=True), expected, rtol=1e-5)


def test_rows_that_are_left_out_do_not_count():
    kept, labels = GROUPS != 3, GROUPS.astype(str)
    fit = curve_fit(
        lambda x, *p: p @ x, DESIGN.T, np.where(kept, LEVELS, np.nan), START, nan_policy="omit"
    )
    expected = by_formula(DESIGN[kept], residuals(fit[0])[kept], GROUPS[kept])
    assert_allclose(covariance(fit, clusters=labels), expected, rtol=1e-6)
    model = GLM(DESIGN, LEVELS, "gaussian", weights=1.0 * kept)
    assert_allclose(covariance(irls(model, START), sandwich=model, clusters=labels), expected, 1e-6)


def test_fixed_and_collinear_parameters_leave_the_others_right():
    design = DESIGN[:, [0, 1, 1, 2]]
    model = GLM(design, LEVELS, "gaussian")
    result = newton(model, np.zeros(4), bounds=[(None, None)] * 3 + [(1, None)])
    expected = by_formula(DESIGN[:, :2], design @ result.x - LEVELS, GROUPS)
    keywords = {"sandwich": model, "clusters": GROUPS}
    errors = standard_errors(result, **keywords)
    assert_allclose(errors, [expected[0, 0] ** 0.5, np.inf, np.inf, np.nan], rtol=1e-6)
    table = propagate(lambda b: [b[0], b[1] + b[2]], result, **keywords)
    assert_allclose(table.covariance, expected, rtol=1e-6)
    assert_allclose(table.upper - table.estimates, stats.t.ppf(0.975, 14) * table.errors)


def test_a_fit_too_large_for_a_matrix():
    size = 2001
    design = sparse.vstack([sparse.identity(size)] * 2, format="csr")
    data = np.cos(np.arange(2 * size))
    fit = least_squares(lambda x: design @ x - data, np.zeros(size), lambda x: design)
    expected = abs(data[:size] - data[size:]) / 8**0.5
    assert_allclose(standard_errors(fit, sandwich=True), expected, rtol=1e-6)


def test_clustered_intervals_cover_the_truth_and_plain_ones_do_not():
    rng, groups, covered = np.random.default_rng(2), np.repeat(np.arange(40), 6), []
    for _ in range(300):
        x, noise = rng.normal(size=(2, 40))[:, groups] + 0.5 * rng.normal(size=(2, groups.size))
        design = np.column_stack([np.ones(x.size), x])
        fit = least_squares(
            lambda b, X, y: X @ b - y, [0, 0], lambda b, X, y: X, args=(design, noise)
        )
        tables = summary(fit, sandwich=True, clusters=groups), summary(fit)
        covered.append([(table.lower < 0) & (table.upper > 0) for table in tables])
    clustered, plain = np.mean(covered, axis=(0, 2))
    assert 0.92 < clustered < 0.975 and plain < 0.75


def test_a_summary_says_when_the_dispersion_makes_the_errors_too_small():
    model = GLM(DESIGN, COUNTS, "poisson")
    result = irls(model, START)
    means = np.exp(DESIGN @ result.x)
    ratio = np.sum((COUNTS - means) ** 2 / means) / 117
    text = summary(result).facts["dispersion"]
    assert text.startswith(f"{ratio:.6g}") and f"{ratio**0.5:.2g} times too small" in text
    robust = summary(result, sandwich=model)
    assert "too small" not in str(robust) and "sandwich" in robust.facts["errors"]


@pytest.mark.parametrize(
    "model",
    [
        GLM(DESIGN, np.random.default_rng(1).poisson(np.exp(DESIGN[:, 1])), "poisson"),
        GLM(DESIGN, BINARY, "binomial", weights=np.full(120, 5)),
        GLM(DESIGN, 10 * LEVELS, "gaussian"),
    ],
)
def test_and_not_when_they_are_right(model):
    assert "too small" not in summary(irls(model, START)).facts["dispersion"]


@pytest.mark.parametrize(
    ("fit", "keywords", "error", "text"),
    [
        ("plain", {"sandwich": True}, TypeError, "each observation's term"),
        ("plain", {"clusters": GROUPS}, TypeError, "each observation's term"),
        ("plain", {"sandwich": lambda x: residuals(x) ** 2 / 2}, ValueError, "sum to"),
        ("plain", {"sandwich": lambda x: residuals(x) @ residuals(x)}, ValueError, "has 1"),
        ("glm", {"sandwich": True}, TypeError, "the `GLM`"),
        ("glm", {"sandwich": GLM(DESIGN, COUNTS + 1, "poisson")}, ValueError, "sum to"),
        ("squares", {"sandwich": residuals}, TypeError, "True for a least-squares"),
        ("squares", {"sandwich": True, "kind": "HC1"}, ValueError, "`kind`"),
        ("squares", {"clusters": GROUPS[1:]}, ValueError, "each of 120"),
        ("squares", {"clusters": 0 * GROUPS}, ValueError, "two or more"),
        ("squares", {"clusters": np.where(GROUPS, GROUPS, np.nan)}, ValueError, "none missing"),
        ("squares", {"clusters": [None, *GROUPS[1:]]}, ValueError, "none missing"),
    ],
)
def test_bad_input_is_named(fit, keywords, error, text):
    objectives = {
        "plain": lambda x: residuals(x) @ residuals(x),
        "glm": GLM(DESIGN, COUNTS, "poisson"),
        "squares": SumOfSquares(residuals),
    }
    with pytest.raises(error, match=text):
        standard_errors(newton(objectives[fit], START), **keywords)
