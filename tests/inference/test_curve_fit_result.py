"""What `curve_fit` returns is scipy's tuple, and leads on to tables, profiles and a figure."""

import copy
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from scipy_newton import (
    contour,
    covariance,
    curve_fit,
    least_squares,
    newton,
    plot,
    profile,
    propagate,
    standard_errors,
    summary,
)

X = np.linspace(1, 4, 12)
Y, SIGMA = 1 + 2 * X + 0.3 * np.cos(7 * X), np.linspace(0.1, 0.4, 12)


def line(x, offset, slope):
    return offset + slope * x


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


@pytest.mark.parametrize("full_output", [False, True])
def test_it_is_a_tuple(full_output):
    fit = curve_fit(line, X, Y, full_output=full_output)
    assert isinstance(fit, tuple) and len(fit) == (5 if full_output else 2)
    assert repr(fit) == repr(tuple(fit)) and fit[:1] == (fit[0],)


@pytest.mark.parametrize("absolute", [False, True])
def test_errors_and_profiles_follow_absolute_sigma(absolute):
    best, matrix = fit = curve_fit(line, X, Y, sigma=SIGMA, absolute_sigma=absolute)
    assert_allclose(covariance(fit), matrix, rtol=1e-9)
    quantile = stats.norm.ppf(0.975) if absolute else stats.t.ppf(0.975, 10)
    for found in (profile(fit), profile(line, fit)):
        assert_allclose(found.upper - best, quantile * np.sqrt(matrix.diagonal()), rtol=1e-4)
    squares, text = np.sum(((line(X, *best) - Y) / SIGMA) ** 2), summary(fit).facts["chi-squared"]
    assert text.startswith(f"{squares:.6g} on 10 degrees of freedom")
    assert text.endswith(f"p = {stats.chi2.sf(squares, 10):.3g}") == absolute


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (line, ["offset", "slope"]),
        (lambda x, a, b, unused=0: a + b * x, ["a", "b"]),
        (lambda x, a, *rest: a + rest[0] * x, ["a", "rest[0]"]),
        (lambda *everything: line(*everything), ["x[0]", "x[1]"]),
    ],
)
def test_names_come_from_the_signature(model, names):
    assert summary(curve_fit(model, X, Y, [1, 1])).names == names


def test_it_pickles_without_its_model_and_copies_with_it():
    fit = curve_fit(lambda x, a, b: a + b * x, X, Y)
    stored = pickle.dumps(fit)
    opened = pickle.loads(stored)
    assert b"scipy_newton." not in stored and str(summary(opened)) == str(summary(fit))
    assert_allclose(opened[1], fit[1])
    assert_allclose(propagate(sum, opened).errors ** 2, fit[1].sum())
    for function in (profile, contour, plot):
        with pytest.raises(ValueError, match="lost its model"):
            function(opened)
    assert_allclose(profile(copy.deepcopy(fit)).upper, profile(fit).upper)


def test_later_changes_to_the_arrays_do_not_reach_it():
    x, y = X.copy(), Y.copy()
    fit = curve_fit(line, x, y)
    x[:], y[:], fit[0][:] = 0, 0, 0
    assert_allclose(profile(fit).upper, profile(curve_fit(line, X, Y)).upper)


def test_a_profile_knows_the_bounds_even_if_the_model_fails_on_one():
    def model(x, offset, slope):
        return offset + slope * x + 0 * math.log(offset - 2)

    found = profile(curve_fit(model, X, Y, [3, 1], bounds=([2, 0], np.inf)), parameters="offset")
    assert found.lower_status == ["bound"] and found.lower[0] == pytest.approx(2)


@pytest.mark.parametrize("keywords", [{"args": (1,)}, {"jac": line}])
def test_a_second_model_is_refused(keywords):
    with pytest.raises(ValueError, match="knows its model"):
        profile(curve_fit(line, X, Y), **keywords)


def test_the_verdict_uses_the_names():
    result = newton(lambda x: (x[0] + x[1]) ** 2 + x[2] ** 2, [1.0, 2.0, 3.0])
    verdict = summary(result, names=["up", r"\1", "other"]).facts["verdict"]
    assert r"flat in up, \1," in verdict and "x[" not in verdict


@pytest.mark.parametrize("gap", [1, 1e-5, 0])
def test_sparse_errors_keep_their_digits_and_their_verdict(gap):
    block = np.column_stack([np.ones(12), 1 + gap * X])
    design = sparse.block_diag([sparse.csr_matrix(block)] * 20, format="csr")
    fit = least_squares(lambda x: design @ x - np.tile(Y, 20), np.zeros(40), lambda x: design)
    fit.jac = design
    expected = np.linalg.norm(np.linalg.pinv(block), axis=1) if gap else [np.inf] * 2
    assert_allclose(standard_errors(fit, kind="chi2"), np.tile(expected, 20), rtol=1e-8)
    if gap:
        condition = np.linalg.cond(block / np.linalg.norm(block, axis=0)) ** 2
        assert summary(fit).facts["condition"].startswith(f"{condition:.3g}")


def test_the_figure_has_the_data_the_curve_its_band_and_the_residuals(pyplot):
    fit = curve_fit(line, X, Y, sigma=SIGMA)
    top, bottom = plot(fit, level=0.68)
    grid, curve = next(each for each in top.lines if each.get_label() == "fit").get_data()
    assert grid.size > 100
    assert_allclose(curve, line(grid, *fit[0]))
    band = propagate(lambda p: line(grid, *p), fit, level=0.68)
    drawn = top.collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(drawn), np.unique([band.lower, band.upper]))
    assert_allclose(bottom.containers[0][0].get_ydata().astype(float), Y - line(X, *fit[0]))


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda x, a, b: a + b * X, X),
        (lambda x, a, b: a + b * np.cumsum(np.ones(len(x))), X),
        (lambda x, a, b: a * x[0] + b * x[1], np.array([X, X**2])),
        (lambda x, a, b: a + b * x["time"], {"time": X}),
    ],
)
def test_a_model_that_is_tied_to_its_data_is_drawn_at_them(model, x, pyplot):
    fit = curve_fit(model, x, Y, sigma=np.diag(SIGMA**2))
    ax = plot(fit, ax=pyplot.subplots()[1])
    assert_allclose(ax.lines[-1].get_ydata(), model(x, *fit[0]))


def test_plot_refuses_what_does_not_apply(pyplot):
    fit = curve_fit(line, X, Y)
    for arguments, text in [
        ({"results": fit, "kind": "path"}, "one way"),
        ({"results": fit, "ax": pyplot.subplots(3)[1]}, "one or two"),
        ({"results": fit.result, "level": 0.9}, "`level`"),
    ]:
        with pytest.raises(ValueError, match=text):
            plot(**arguments)
