"""Joint confidence regions, on problems whose profile deviance has a closed form."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_newton import contour, curve_fit, newton, plot

THRESHOLD = stats.chi2.ppf(0.95, 2)


def circle(x):
    return x[0] ** 2 + x[1] ** 2


def with_nuisance(x):
    return circle(x) + (x[2] - x[0] * x[1]) ** 2


def traced(fun, start, npoints=40, **given):
    result = newton(fun, start, **given)
    return contour(fun, result, (0, 1), kind="chi2", npoints=npoints, **given)


def area(found):
    x, y = found.points.T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def check_edge(found, deviance):
    on_threshold = found.points[np.array(found.status) == "closed"]
    assert_allclose(deviance(on_threshold.T), found.threshold, rtol=0.01)
    assert (found.points[0] == found.points[-1]).all()


@settings(max_examples=10)
@given(st.floats(-1, 2), st.floats(0, 0.7), st.floats(0, 6), st.integers(-6, 6))
def test_a_bent_region_of_any_width_and_units_has_the_right_edge(power, bend, angle, units):
    def deviance(x):
        z = (x[0] + 1j * x[1] / 10.0**units) * np.exp(1j * angle)
        return z.real**2 + (10**power * (z.imag - bend * z.real**2)) ** 2

    found = traced(lambda x: deviance(x) + (x[2] - x[0] ** 2) ** 2, [0.1, 0.1 * 10.0**units, 1])
    assert found.closed
    check_edge(found, deviance)
    # Bending keeps the area of the ellipse.
    assert area(found) == pytest.approx(np.pi * THRESHOLD * 10.0 ** (units - power), rel=0.1)
    assert_allclose(found.x[:, 2], found.x[:, 0] ** 2, atol=0.02)


@pytest.mark.parametrize("npoints", [20, 200])
def test_an_estimated_variance_gives_the_exact_region_of_a_linear_model(npoints):
    x = np.linspace(0, 1, 9)
    best, matrix = fit = curve_fit(lambda x, a, b, c: a + b * x + c * x**2, x, np.cos(9 * x))
    found, inverse = contour(fit, ("c", "a"), npoints=npoints), np.linalg.inv(matrix[::-2, ::-2])
    gaps = found.points - best[::-2]
    assert_allclose(np.sum(gaps @ inverse * gaps, axis=1), 2 * stats.f.ppf(0.95, 2, 6), rtol=0.01)
    assert found.names == ["c", "a"] and 0.8 * npoints < len(gaps) < 1.7 * npoints
    assert_allclose(found.covariance, matrix[::-2, ::-2], rtol=1e-6)


@pytest.mark.parametrize(("lower", "share"), [((0, None), 1 / 2), ((0, 0), 1 / 4)])
def test_a_region_follows_a_bound_and_never_crosses_it(lower, share):
    bounds, calls = [(lower[0], None), (lower[1], None), (None, None)], []

    def fun(x):
        calls.append(x[0])
        return with_nuisance(x)

    result = newton(fun, [1.0, 1, 1], bounds=bounds)
    calls.clear()
    found = contour(fun, result, (0, 1), kind="chi2", bounds=bounds)
    assert set(found.status) == {"closed", "bound"} and "meets a bound" in str(found)
    assert min(calls) == 0 and found.ncalls == len(calls) and not found.closed
    assert area(found) == pytest.approx(share * np.pi * THRESHOLD, rel=0.02)
    check_edge(found, circle)


def test_another_parameter_may_meet_its_bound():
    found = traced(with_nuisance, [1.0, 1, 1], bounds=[(None, None)] * 2 + [(-0.5, None)])
    assert found.closed
    check_edge(found, lambda x: circle(x) + np.minimum(x[0] * x[1] + 0.5, 0) ** 2)


@pytest.mark.parametrize(
    ("fun", "given", "status"),
    [
        (lambda x: circle(x) if x[0] + x[1] > -1 else np.nan, {}, "domain"),
        (lambda x: circle(x) if x[0] + x[1] > -1 else 1e10, {}, "domain"),
        (circle, {"constraints": LinearConstraint([1, 1], -1, np.inf)}, "constraint"),
    ],
)
def test_a_region_follows_a_constraint_or_the_edge_of_the_domain(fun, given, status):
    found = traced(fun, [1.0, 2.0], 20, **given)
    assert set(found.status) == {"closed", status}
    assert_allclose(found.points[np.array(found.status) == status].sum(axis=1), -1, atol=0.01)
    check_edge(found, circle)


@pytest.mark.parametrize(
    "deviance", [lambda x: 100 * (x[0] + x[1] - 3) ** 2, lambda x: x[0] ** 2 + np.tanh(x[1]) ** 2]
)
def test_a_region_that_does_not_close_says_so(deviance):
    found = traced(deviance, [1.0, 0.5])
    assert set(found.status) == {"closed", "open"} and "does not close" in str(found)
    check_edge(found, deviance)


def test_a_region_with_no_area_is_a_failure_with_a_warning():
    with pytest.warns(OptimizeWarning, match="not found"):
        found = traced(circle, [1.0, 1.0], 20, constraints=LinearConstraint([1, -1], 0, 0))
    assert found.status[-1] == "failed" and not found.closed


def test_a_lower_minimum_is_reported():
    with pytest.warns(OptimizeWarning, match="lower minimum"):
        found = traced(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2 + x[1] ** 2, [1.0, 1.0])
    assert found.lower_minimum.x[0] < -1


def test_several_levels_in_parallel_pickle_and_are_drawn(capsys):
    pyplot, result = pytest.importorskip("matplotlib.pyplot"), newton(circle, [1.0, 1.0])
    with ThreadPoolExecutor(2) as pool:
        found = contour(
            circle,
            result,
            kind="chi2",
            level=[0.5, 0.9],
            workers=pool,
            names=["$a", "b"],
            disp=True,
        )
    assert "b = " in capsys.readouterr().out
    stored = pickle.dumps(found)
    assert b"_inference" not in stored
    ax = plot(pickle.loads(stored))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["50% region", "90% region", "Hessian's ellipse", "estimate"]
    radii = [circle(line.get_data()).mean() for line in ax.lines if len(line.get_xdata()) > 1]
    assert_allclose(radii, stats.chi2.ppf([0.5, 0.5, 0.9, 0.9], 2), rtol=0.01)
    assert ax.get_xlabel() == "$a"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"parameters": None}, "two different"),
        ({"parameters": (1, -2)}, "two different"),
        ({"parameters": (0, "mass")}, "'mass'"),
        ({"parameters": (0, 2)}, "bounds or constraints fix"),
        ({"level": [0.5, 2]}, "`level`"),
        ({"level": []}, "`level`"),
        ({"npoints": 3}, "`npoints`"),
        ({"kind": None}, "`kind`"),
    ],
)
def test_bad_input_is_named(keywords, text):
    bounds = [(None, None), (None, None), (0, 0)]
    result = newton(with_nuisance, [1.0, 1, 0], bounds=bounds)
    with pytest.raises(ValueError, match=text):
        contour(
            with_nuisance,
            result,
            bounds=bounds,
            **{"parameters": (0, 1), "kind": "chi2", **keywords},
        )
