"""Profile-likelihood intervals, against closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from scipy_newton import GLM, SumOfSquares, least_squares, newton, plot, profile, root
from tests.support import Recorded

THRESHOLD = stats.chi2.ppf(0.95, 1)
Z = THRESHOLD**0.5
SAMPLE = np.array([4.1, 5.3, 3.2, 6.8, 5.0, 4.4])
POSITIVE_SCALE = [(None, None), (1e-6, None)]
DESIGN = np.vander(np.linspace(0, 1, 8), 3)
DATA = DESIGN @ [1.0, 2.0, 3.0] + np.random.default_rng(0).normal(0, 0.3, 8)


def fitted(fun, start, kind="chi2", only=(), **keywords):
    """The profile of a fit. `only` has the keywords that the fit does not take."""
    return profile(fun, newton(fun, start, **keywords), kind=kind, **dict(only), **keywords)


def ends(found):
    return np.column_stack([found.lower, found.upper])


def gaussian(x, sample=SAMPLE):
    return np.sum((sample - x[0]) ** 2) / (2 * x[1] ** 2) + sample.size * np.log(x[1])


def gaussian_gradient(x, sample=SAMPLE):
    gaps = sample - x[0]
    return np.array([-gaps.sum() / x[1] ** 2, sample.size / x[1] - gaps @ gaps / x[1] ** 3])


def lambert_ratios(excess):
    """The two roots of r - 1 - log r = excess."""
    return np.array([-special.lambertw(-np.exp(-1 - excess), k).real for k in (0, -1)])


def gaussian_ends(sample=SAMPLE):
    mean, scale, excess = sample.mean(), sample.std(), THRESHOLD / sample.size
    half = scale * np.sqrt(np.expm1(excess))
    return np.array([[mean - half, mean + half], scale / np.sqrt(lambert_ratios(excess)[::-1])])


def regression_ends(quantile, variance=None):
    best, squares = np.linalg.lstsq(DESIGN, DATA, rcond=None)[:2]
    errors = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal() * (variance or squares[0] / 5))
    return best[:, None] + quantile * np.outer(errors, [-1, 1])


def residuals(x):
    return DESIGN @ x - DATA


@pytest.mark.parametrize("gradient", ["none", "jac", "paired"])
def test_a_gaussian_sample_with_every_call_counted_and_inside_the_bounds(gradient):
    def both(x, sample):
        return gaussian(x, sample), gaussian_gradient(x, sample)

    result = newton(gaussian, [0.0, 1.0], bounds=POSITIVE_SCALE)
    fun, jac = Recorded(both if gradient == "paired" else gaussian), Recorded(gaussian_gradient)
    given = {"none": None, "jac": jac, "paired": True}[gradient]
    found = profile(fun, result, kind="nll", args=(SAMPLE,), jac=given, bounds=POSITIVE_SCALE)
    assert_allclose(ends(found), gaussian_ends(), rtol=2e-5)
    assert found.lower_status == found.upper_status == ["closed", "closed"]
    assert found.ncalls == fun.calls + jac.calls < 120
    assert min(x[1] for x in fun.points) >= 1e-6
    curve = found.curves[0]
    exact = SAMPLE.size * np.log1p((curve["value"] - SAMPLE.mean()) ** 2 / SAMPLE.var())
    assert_allclose(curve["deviance"], exact, atol=1e-3)
    assert curve["x"].shape == (exact.size, 2) and exact.size >= 5


@settings(max_examples=10)
@given(st.integers(-8, 8), st.sampled_from([0.0, 1e3, 1e8]))
def test_units_and_origins_do_not_matter(power, origin):
    unit = 10.0**power
    sample, bounds = (SAMPLE + origin) * unit, [(None, None), (1e-6 * unit, None)]
    found = fitted(gaussian, [(origin + 4) * unit, unit], "nll", args=(sample,), bounds=bounds)
    assert_allclose(ends(found) / unit - [[origin], [0]], gaussian_ends(), rtol=2e-4)


@pytest.mark.parametrize("level", [0.1, 0.6827, 0.95, 1 - 1e-7])
def test_a_poisson_count_of_one_with_a_bound_on_which_f_is_infinite(level):
    found = fitted(lambda x: x[0] - np.log(x[0]), [1.5], "nll", {"level": level}, bounds=(0, None))
    assert_allclose(ends(found)[0], lambert_ratios(stats.chi2.ppf(level, 1) / 2), rtol=2e-3)


@pytest.mark.parametrize(
    ("fun", "keywords", "known_variance"),
    [
        (lambda x: residuals(x) @ residuals(x), {"kind": "chi2"}, True),
        (lambda x: np.mean(residuals(x) ** 2) / 2, {"kind": "mean_nll", "nobs": 8}, True),
        (lambda x: 7 * np.mean(residuals(x) ** 2), {"kind": "squares", "nobs": 8}, False),
        (SumOfSquares(residuals), {}, False),
        (SumOfSquares(residuals, lambda x: DESIGN), {"kind": "chi2"}, True),
        (GLM(DESIGN, DATA, "gaussian"), {}, False),
        (GLM(DESIGN, DATA, "gaussian"), {"kind": "nll"}, True),
    ],
)
def test_each_kind_gives_the_exact_interval_of_a_linear_model(fun, keywords, known_variance):
    exact = regression_ends(Z, 1.0) if known_variance else regression_ends(stats.t.ppf(0.975, 5))
    assert_allclose(ends(profile(fun, newton(fun, np.ones(3)), **keywords)), exact, rtol=1e-4)


@pytest.mark.parametrize("solver", [least_squares, optimize.least_squares])
def test_a_least_squares_result_with_its_own_arguments(solver):
    found = profile(residuals, solver(residuals, np.ones(3)), bounds=([-50] * 3, np.inf))
    assert_allclose(ends(found), regression_ends(stats.t.ppf(0.975, 5)), rtol=1e-4)


def test_a_poisson_regression():
    model = GLM(np.repeat(np.eye(2), 2, axis=0), [1, 3, 5, 7], "poisson")
    exact = [np.log(total / 2 * lambert_ratios(THRESHOLD / 2 / total)) for total in (4, 12)]
    assert_allclose(ends(profile(model, newton(model, [0, 0]))), exact, rtol=1e-4)


@pytest.mark.parametrize("method", ["L-BFGS-B", newton])
def test_a_result_without_a_measured_hessian(method):
    options = {} if method == "L-BFGS-B" else {"final_hessian": False}
    result = optimize.minimize(
        gaussian, [4, 1], method=method, bounds=POSITIVE_SCALE, options=options
    )
    found = profile(gaussian, result, kind="nll", bounds=POSITIVE_SCALE)
    assert_allclose(ends(found), gaussian_ends(), rtol=1e-4)


def coupled(x):
    return x[0] ** 2 + (x[1] - x[0]) ** 2


def test_a_bound_ends_its_own_interval_and_narrows_the_others():
    found = fitted(coupled, [1.0, 0.2], bounds=[(None, None), (None, 0.5)])
    assert (found.upper[1], found.upper_status) == (0.5, ["closed", "bound"])
    # On the bound, t² + (t - 0.5)² is the threshold.
    assert_allclose(found.upper[0], 0.25 + np.sqrt(THRESHOLD / 2 - 0.0625), rtol=1e-4)
    assert_allclose(found.lower, [-Z, -Z * 2**0.5], rtol=1e-4)
    assert "upper end on a bound" in str(found)


def test_an_estimate_on_a_bound_and_a_fixed_parameter():
    found = fitted(lambda x: coupled(x) + x[2], [1, 2, 3], bounds=[(-9, 9), (1, 9), (3, 3)])
    assert found.lower_status == ["closed", "bound", "bound"]
    # x[1] stays on its bound while x[0] is below 1, and then leaves it.
    expected = [
        [0.5 - Z / 2**0.5, (THRESHOLD + 0.5) ** 0.5],
        [1, (2 * THRESHOLD + 1) ** 0.5],
        [3, 3],
    ]
    assert_allclose(ends(found), expected, rtol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_bounds_in_random_units_against_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target, units = rng.normal(size=(5, 3)), rng.normal(size=5), 10 ** rng.uniform(-9, 9, 3)
    lower, upper = np.zeros(3), rng.uniform(0.3, 3, 3)
    found = fitted(
        lambda x: np.sum((matrix @ (x / units) - target) ** 2),
        upper / 2 * units,
        bounds=optimize.Bounds(lower, upper * units),
    )
    least = optimize.lsq_linear(matrix, target, (lower, upper), "bvls").cost
    for index, pair in enumerate(ends(found) / units[:, None]):
        rest = np.arange(3) != index
        for end, statuses in zip(pair, (found.lower_status, found.upper_status), strict=True):
            left, limits = target - end * matrix[:, index], (lower[rest], upper[rest])
            deviance = 2 * (optimize.lsq_linear(matrix[:, rest], left, limits, "bvls").cost - least)
            if statuses[index] == "closed":
                assert deviance == pytest.approx(THRESHOLD, rel=1e-3)
            else:
                assert deviance < THRESHOLD and min(end, abs(end - upper[index])) < 1e-12


def test_constraints_hold_along_the_profile_and_can_end_it():
    equal = optimize.LinearConstraint([1, 1, 0], 2, 2)
    disc = {"type": "ineq", "fun": lambda x: 0.25 - x[2] ** 2}
    result = newton(lambda x: x @ x, [0, 0, 0], constraints=[equal, disc])
    found = profile(lambda x: x @ x, result, kind="chi2", constraints=iter([equal, disc]))
    half = Z / 2**0.5
    assert_allclose(ends(found), [[1 - half, 1 + half]] * 2 + [[-0.5, 0.5]], rtol=1e-4)
    assert found.upper_status == ["closed", "closed", "constraint"]


def test_a_parameter_that_a_constraint_pins():
    found = fitted(coupled, [0, 0], constraints=optimize.LinearConstraint([1, 0], 2, 2))
    assert_allclose(ends(found), [[2, 2], [2 - Z, 2 + Z]], rtol=1e-4)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_an_interval_that_never_closes(exp):
    found = fitted(lambda x: (exp(x[0]) - 1) ** 2 + (1 / (1 + exp(x[1])) - 0.5) ** 2, [0.5, 0.5])
    assert_allclose(ends(found), [[-np.inf, np.log(1 + Z)], [-np.inf, np.inf]], rtol=1e-4)
    assert "lower end never closes" in str(found)


def test_a_ridge_that_flattens_as_both_parameters_grow():
    def fun(x):
        """Only the ratio is well determined, and the deviance never passes 1 as x[0] grows."""
        return ((x[0] / x[1] - 2) / 0.05) ** 2 + (1 - 4 / x[0]) ** 2

    found = fitted(fun, [3.0, 2.0], bounds=(1e-3, None))
    assert_allclose(ends(found)[0], [4 / (1 + Z), np.inf], rtol=1e-4)
    assert found.upper_status == ["open", "open"]


def test_a_model_that_is_degenerate_on_the_bound_itself():
    def fun(x):
        """Any x[0] > 0 fits the first term, with x[1] = 1 / x[0]."""
        return 100 * (x[0] * x[1] - 1) ** 2 + (x[0] - 1) ** 2

    found = fitted(fun, [1.2, 1.2], only={"parameters": 0}, bounds=(0, None))
    assert (found.lower[0], found.lower_status) == (0, ["bound"])


def test_parameters_that_are_not_identified_leave_the_others_their_intervals():
    found = fitted(lambda x: (x[0] + x[1] - x[2]) ** 2 + x[2] ** 2, [1.0, 2.0, 1.0])
    assert_allclose(ends(found), [[-np.inf, np.inf]] * 2 + [[-Z, Z]], rtol=1e-4)


def test_the_edge_of_the_domain_is_marked():
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2 + 0 * math.sqrt(x[0])

    found = fitted(fun, [1.5, 1.0], only={"parameters": 0}, domain_errors=ValueError)
    assert_allclose(ends(found), [[0, 1 + Z]], rtol=1e-4, atol=1e-5)
    assert found.lower_status == ["domain"]
    with pytest.raises(ValueError, match=r"math domain error|nonnegative"):
        fitted(fun, [1.5, 1.0])


def test_a_wall_ends_the_interval():
    found = fitted(lambda x: coupled(x) if x[0] < 1 else 1e10, [0.1, 0.1], only={"parameters": 0})
    assert_allclose(ends(found), [[-Z, 1]], rtol=1e-4)


def test_a_ridge_of_saddles_is_not_followed():
    def fun(x):
        """Past |x[0]| = 1, the best x[1]² is x[0]² - 1, though the gradient at 0 stays zero."""
        return x[0] ** 2 + 0.1 * (x[1] ** 4 + 2 * (1 - x[0] ** 2) * x[1] ** 2)

    found = fitted(lambda x: fun(x) + 0.1 * x[0] ** 4, [0.1, 0.1], only={"parameters": 0})
    assert_allclose(found.upper, np.sqrt((THRESHOLD + 0.1) / 1.2), rtol=1e-4)


def test_a_lower_minimum_is_reported():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - x[0]) ** 2

    with pytest.warns(optimize.OptimizeWarning, match="lower minimum"):
        found = fitted(wells, [1.0, 1.0])
    assert_allclose(found.lower_minimum.x, np.roots([4, 0, -4, 0.3]).min(), rtol=1e-6)
    assert "lower minimum" in str(found)


def test_a_function_in_single_precision():
    found = fitted(lambda x: np.float32(100 + gaussian(x)), [4, 1], "nll", bounds=POSITIVE_SCALE)
    assert_allclose(ends(found), gaussian_ends(), rtol=2e-3)


def test_one_parameter_of_a_large_problem():
    def fun(x):
        return x @ x + x.sum() ** 2, 2 * x + 2 * x.sum()

    found = fitted(fun, np.ones(2100), only={"parameters": [7]}, jac=True)
    assert_allclose(found.upper, Z * np.sqrt(1 - 1 / 2101), rtol=1e-4)


def test_names_progress_and_pickling(capsys):
    only = {"parameters": ["<b>\n"], "names": ["a", "<b>\n"], "disp": True}
    found = fitted(lambda x: coupled(x), [1.0, 1.0], only=only)
    assert (found.indices, found.names) == ([1], ["<b>\n"])
    assert capsys.readouterr().out.startswith(r"<b>\n = -2.77")
    stored = pickle.dumps(found)
    assert b"_inference" not in stored and str(pickle.loads(stored)) == str(found)
    assert str(found).splitlines()[-1].split()[2:] == ["1.414", "-2.772", "2.772"]
    assert "&lt;b&gt;" in found._repr_html_()


def test_workers_give_the_same_intervals_and_pass_on_an_exception():
    result = newton(coupled, [1.0, 1.0])
    alone = profile(coupled, result, kind="chi2")
    with ThreadPoolExecutor(2) as threads:
        for workers in (2, threads, map):
            found = profile(lambda x: coupled(x), result, kind="chi2", workers=workers)
            assert_array_equal(ends(found), ends(alone))
            assert found.ncalls == alone.ncalls
        with pytest.raises(KeyError):
            profile(
                lambda x: {}[0] if x[0] > 1 else coupled(x), result, kind="chi2", workers=threads
            )


@pytest.mark.parametrize(
    ("fit", "keywords", "text"),
    [
        ({}, {"kind": None}, "pass `kind`"),
        ({}, {"level": 95}, "`level` must lie"),
        ({}, {"parameters": [2]}, "`parameters` must hold"),
        ({}, {"parameters": "x"}, "`parameters` must hold"),
        ({}, {"parameters": []}, "`parameters` is empty"),
        ({}, {"args": (SAMPLE + 1,)}, "same `fun` and `args`"),
        ({}, {"bounds": (9, 10)}, "`bounds` must be those of the fit"),
        ({"bounds": (2, 3)}, {}, "on a bound"),
        ({"constraints": optimize.LinearConstraint([1, 0], ub=4)}, {}, "same `constraints`"),
        ({"maxiter": 1}, {}, "The fit failed"),
    ],
)
def test_what_does_not_match_the_fit_is_refused(fit, keywords, text):
    result = newton(gaussian, [3.0, 2.0], **{"bounds": POSITIVE_SCALE, **fit})
    with pytest.raises(ValueError, match=text):
        profile(gaussian, result, **{"kind": "nll", **keywords})


def test_a_root_and_a_robust_fit_are_refused():
    with pytest.raises(ValueError, match="solves equations"):
        profile(np.sin, root(np.sin, [0.1]))
    with pytest.raises(ValueError, match="robust `loss`"):
        profile(residuals, least_squares(residuals, np.ones(3), loss="huber"))


def test_the_plot_shows_each_curve_beside_its_parabola():
    found = fitted(gaussian, [4, 1], "nll", {"names": ["_mean", "$x^$"]}, bounds=POSITIVE_SCALE)
    axes = plot(found)
    axes[0].figure.canvas.draw()
    assert [ax.get_xlabel() for ax in axes] == ["_mean", "$x^$"]
    lines = {line.get_label(): line.get_data() for line in axes[0].lines}
    for name, shape in {"profile": np.log1p, "parabola": lambda squares: squares}.items():
        across, drawn = lines[name]
        exact = SAMPLE.size * shape((across - SAMPLE.mean()) ** 2 / SAMPLE.var())
        assert_allclose(drawn, exact, atol=0.03)
    with pytest.raises(ValueError, match="must hold 2 axes"):
        plot(found, ax=axes[0])
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["convergence", "path"])
def test_labels_in_a_plot_stay_text(kind):
    labels = ["_hidden", "$5 or $6^", "two\nlines", "\x1b[31m"]
    ax = plot(dict.fromkeys(labels, newton(coupled, [1.0, 2.0], return_all=True)), kind)
    ax.figure.canvas.draw()
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert shown == ["_hidden", "$5 or $6^", r"two\nlines", r"\x1b[31m"]
    pyplot.close("all")
