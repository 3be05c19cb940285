"""`success` tells the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, rosen, rosen_der, rosen_hess

from scipy_newton import Status, trust_exact
from tests.support import START, derivatives, each_level, run, scatter


@each_level
def test_a_large_offset_does_not_stop_the_run_early(given):
    result = run(lambda x: 1e6 + rosen(x), START, **derivatives(given, rosen_der, rosen_hess))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5 if given == "values" else 1e-9)


@each_level
@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("start", [0.7, 1.0, 0.0])
def test_the_inflection_of_a_cubic_is_no_minimum(given, offset, start):
    exact = derivatives(given, lambda x: 3 * x**2, lambda x: 6 * x)
    assert run(lambda x: offset + x[0] ** 3, [start], **exact).status is Status.UNBOUNDED


def test_a_loose_tolerance_does_not_excuse_an_inflection():
    result = run(lambda x: x[0] ** 3, [0.7], jac=lambda x: 3 * x**2, hess=lambda x: 6 * x, tol=0.1)
    assert result.status is Status.UNBOUNDED


@each_level
@pytest.mark.parametrize("offset", [0, 1])
def test_an_asymptote_is_no_minimum(given, offset):
    exact = derivatives(given, lambda x: -np.exp(-x), lambda x: np.exp(-x))
    result = run(lambda x: offset + np.exp(-x[0]), [0.0], **exact)
    assert result.status is Status.UNBOUNDED
    assert "x[0]" in result.message


@pytest.mark.parametrize(
    ("fun", "x0", "bounds"),
    [
        (lambda x: x[0] + x[1] ** 2, [0, 1], None),
        (lambda x: x[0] + x[1] + (x[0] - x[1]) ** 2, [0, 1], None),
        (lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], None),
        (lambda x: -np.exp(x[0]), [1], None),
        (lambda x: -np.log(x[0]), [1], None),
        (lambda x: np.log(x[0]), [1], None),
        (lambda x: np.log(x[0]), [1], [(0, 2)]),
        (lambda x: 1 / x[0], [1], [(0.5, None)]),
    ],
)
def test_an_objective_with_no_minimum_is_reported(fun, x0, bounds):
    result = run(fun, x0, bounds=bounds)
    assert result.status is Status.UNBOUNDED
    assert result.success is False
    assert np.isfinite(result.x).all()


@each_level
@pytest.mark.parametrize("signs", [(1, -1), (-1, -1)], ids=["saddle", "maximum"])
def test_a_stationary_start_is_left(given, signs):
    signs = np.array(signs)
    exact = derivatives(
        given, lambda x: 4 * x**3 + 2 * signs * x, lambda x: np.diag(12 * x**2 + 2 * signs)
    )
    result = run(lambda x: np.sum(x**4 + signs * x**2), [0, 0], **exact)
    assert result.success
    assert_allclose(np.abs(result.x), np.where(signs < 0, 0.5**0.5, 0), atol=1e-7)


@each_level
def test_a_maximum_with_no_curvature_is_left(given):
    exact = derivatives(
        given, lambda x: 6 * x**5 - 4 * x**3, lambda x: np.diag(30 * x**4 - 12 * x**2)
    )
    result = run(lambda x: np.sum(x**6 - x**4), [0, 0], **exact)
    assert result.success
    assert_allclose(result.x**2, 2 / 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "size", "lowest"),
    [
        (lambda x: np.prod(x) + np.sum(x**4), 3, -1 / 256),
        (lambda x: (x[0] - x[1] ** 2) * (x[0] - 2 * x[1] ** 2) + x[1] ** 6, 2, -1 / 432),
    ],
    ids=["level along each axis", "rising along each line"],
)
def test_a_degenerate_saddle_is_left(fun, size, lowest):
    result = run(fun, np.zeros(size))
    assert result.success
    assert result.fun == pytest.approx(lowest, rel=1e-9)


@each_level
@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("start", [[1, 0.3], [0, 0]])
def test_a_singular_minimum_is_a_success_that_says_so(given, offset, start):
    exact = derivatives(given, lambda x: 4 * x**3, lambda x: np.diag(12 * x**2))
    result = run(lambda x: offset + np.sum(x**4), start, **exact)
    assert result.success
    assert result.singular
    assert "singular" in result.message
    assert_allclose(result.x, 0, atol=1e-3)


@pytest.mark.parametrize("jac", [None, lambda x: 4 * x * (x @ x - 1)])
def test_a_curved_line_of_minima_is_singular(jac):
    result = run(lambda x: (x @ x - 1) ** 2, [2, 1], jac=jac)
    assert result.success
    assert result.singular
    assert result.x @ result.x == pytest.approx(1)


@each_level
def test_a_regular_minimum_is_not_called_singular(given):
    result = run(rosen, START, **derivatives(given, rosen_der, rosen_hess))
    assert result.singular is False
    assert result.curvature_check == "hessian"


@each_level
@pytest.mark.parametrize("amplitude", [1e-10, 1e-6, 1e-3])
def test_a_noisy_objective_is_solved_to_its_noise(given, amplitude):
    exact = derivatives(given, rosen_der, rosen_hess)
    result = run(lambda x: rosen(x) + amplitude * scatter(x), START, **exact)
    assert result.success
    assert rosen(result.x) < 30 * amplitude
    assert amplitude / 10 < result.noise < 10 * amplitude


def test_noise_that_differs_at_every_call():
    generator = np.random.default_rng(0)
    result = run(lambda x: np.sum((x - 1) ** 2) + 1e-4 * generator.normal(), [3, 0, -2])
    assert result.success
    assert np.sum((result.x - 1) ** 2) < 3e-3


def test_an_objective_rounded_to_six_decimals():
    result = run(lambda x: round(rosen(x), 6), START)
    assert result.success
    assert rosen(result.x) < 1e-5


@each_level
def test_a_huge_decrease_does_not_hide_the_rest(given):
    slopes = derivatives(given, lambda x: 4 * x**3 - 2 * x, lambda x: np.diag(12 * x**2 - 2))
    result = run(lambda x: np.sum(x**4 - x**2), [1e7, -2e7], **slopes)
    assert result.success
    assert result.fun == pytest.approx(-0.5)


def test_noise_from_cancellation_is_not_taken_for_flatness():
    design = np.vander(np.linspace(1, 2, 40), 6)
    data = design @ [9, -42, 68, -63, 47, -21] + 0.01 * np.cos(np.arange(40.0) ** 2)
    result = run(
        lambda x: np.sum((design @ x - data) ** 2),
        np.ones(6),
        jac=lambda x: 2 * (design @ x - data) @ design,
        hess=lambda x: 2 * design.T @ design,
    )
    assert result.success
    assert not result.singular


def test_a_quartic_zero_is_confirmed_once():
    result = run(lambda x: np.sum(x**4), np.arange(1.0, 6), jac=lambda x: 4 * x**3)
    assert result.success
    assert result.nfev < 3 * result.nit + 100


@pytest.mark.parametrize("seed", [4, 5, 8, 13, 20, 22])
def test_differences_do_not_take_a_kink_for_a_steep_parabola(seed):
    random = np.random.default_rng(seed)
    steepness, start = 10 ** random.uniform(0, 2), random.normal(size=38)[-2:]
    result = trust_exact(lambda x: steepness * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, start)
    assert result.status is Status.STALLED or result.fun < 1e-10


@each_level
def test_a_kink_in_one_variable_is_a_minimum(given):
    exact = derivatives(given, lambda x: np.sign(x - 0.3), lambda x: 0)
    result = run(lambda x: abs(x[0] - 0.3), [1.0], **exact)
    assert result.success
    assert result.x[0] == pytest.approx(0.3, abs=1e-10)


@each_level
@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_backs_off_from_values_that_are_not_finite(given, outside):
    exact = derivatives(given, lambda x: 5 - 1 / x, lambda x: 1 / x**2)
    result = run(lambda x: 5 * x[0] - np.log(x[0]) if x[0] > 0 else outside, [8.0], **exact)
    assert result.success
    assert result.x[0] == pytest.approx(0.2, rel=1e-7)


def test_the_edge_of_the_domain_is_not_a_minimum():
    result = run(lambda x: (x[0] + 1) ** 2 if x[0] >= 0.5 else np.nan, [3.0])
    assert result.status is Status.NOT_FINITE
    assert "bounds" in result.message
    assert result.x[0] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": lambda x: np.nan}, "f is nan at the start"),
        ({"fun": rosen, "jac": lambda x: [1.0, np.nan]}, "nan for x[1]"),
        ({"fun": lambda x: 1.0 if list(x) == START else np.nan}, "NaN or infinite"),
    ],
)
def test_a_start_without_finite_derivatives(keywords, words):
    result = run(x0=START, **keywords)
    assert result.status is Status.NOT_FINITE
    assert words in result.message


@pytest.mark.parametrize("start", [START, np.ones(2)])
def test_differences_stand_in_for_a_hessian_that_is_not_finite(start):
    result = run(rosen, start, jac=rosen_der, hess=lambda x: np.full((2, 2), np.nan))
    assert result.success
    assert_allclose(result.hess, rosen_hess(np.ones(2)), rtol=1e-4)


@pytest.mark.parametrize("hess", [None, rosen_hess])
@pytest.mark.parametrize(("entry", "factor"), [(1, -1), (2, 0), (0, -1)])
def test_a_wrong_gradient_entry_is_named(hess, entry, factor):
    factors = np.where(np.arange(3) == entry, factor, 1)
    result = run(rosen, [-1.2, 1, 0.5], jac=lambda x: rosen_der(x) * factors, hess=hess)
    assert result.status is Status.STALLED
    assert f"for jac[{entry}]" in result.message
    assert "also wrong" not in result.message


def test_the_zero_of_a_wrong_gradient_is_no_success():
    result = run(lambda x: np.sum((x - 1) ** 2), [5, 5, 5], jac=lambda x: 2 * (x - [1, 1.5, 1]))
    assert result.status is Status.STALLED
    assert "jac[1]" in result.message


def test_a_wrong_sign_cannot_pin_a_variable_to_its_bound():
    result = run(lambda x: (x[0] - 1) ** 2, [0], jac=lambda x: 2 * (1 - x), bounds=[(0, 3)])
    assert result.status is Status.STALLED
    assert "jac[0]" in result.message


def test_a_gradient_that_is_itself_differenced_still_succeeds():
    result = run(rosen, START, jac=lambda x: approx_fprime(x, rosen))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


def test_a_wrong_hessian_puts_a_warning_on_the_standard_errors():
    result = run(
        lambda x: 1 + np.sum((x - 1) ** 2),
        [5, 3],
        jac=lambda x: 2 * (x - 1),
        hess=lambda x: 4 * np.eye(2),
    )
    assert result.success
    assert "do not trust `hess_inv`" in result.message


@pytest.mark.parametrize("name", ["tol", "gtol", "ftol", "fatol", "xtol", "xrtol", "xatol"])
def test_a_loose_tolerance_saves_work_and_a_tight_one_still_succeeds(name):
    def solve(**options):
        return run(lambda x: np.sum((x - 1) ** 4 + 1e-4 * (x - 1) ** 2), [3, 4], options)

    loose, tight = solve(**{name: 0.1}), solve(**{name: 1e-300})
    assert loose.success
    assert tight.success
    assert loose.nit < solve().nit
    assert_allclose(tight.x, 1, atol=1e-7)


@pytest.mark.parametrize("name", ["tol", "gtol", "ftol", "fatol"])
def test_a_tolerance_in_other_units_does_not_end_the_run_at_once(name):
    result = run(lambda x: 1e-12 * rosen(x), START, {name: 1e-8})
    assert result.success
    assert_allclose(result.x, 1, atol=2e-3)


def test_gtol_is_measured_in_the_given_norm():
    def iterations(norm):
        fun, jac = lambda x: np.sum(np.exp(x) - x), lambda x: np.exp(x) - 1
        return run(fun, np.full(50, 0.5), {"gtol": 0.01, "norm": norm}, jac=jac)

    largest, total = iterations(np.inf), iterations(1)
    assert np.abs(total.jac).sum() <= 0.01 < np.abs(largest.jac).sum()


def test_a_drift_along_a_line_of_zeros_is_no_asymptote():
    def root_of_f(x):  # zero wherever x[1] is, while Newton's steps carry x[0] outward
        return x[0] * x[1] * (1 - x[0]) * (1 - x[1] - x[0] * (1 - x[0]) ** 5)

    result = run(lambda x: root_of_f(x) ** 2, START, {"derivatives": "complex"})
    assert result.success
    assert result.fun < 1e-20
