"""Libraries that call the optimiser for the user get the right answer, and get it from us."""

import copy
import inspect
import math
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize_scalar,
)

import scipy_newton
from scipy_newton import Status, adapters, newton
from tests.conformance.methods import WITH_BOUNDS, each_method, each_of
from tests.support import Recorded

HAS_POLISH = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"
needs_polish = pytest.mark.skipif(not HAS_POLISH, reason="`polish` takes a function from 1.17")


def test_ctrl_c_in_minimize_scalar_leaves_a_number():
    def fun(x):
        if x > 1:
            raise KeyboardInterrupt
        return (x - 3) ** 2

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_scalar(fun, method=newton)
    assert isinstance(caught.value.result.x, float)


def test_the_final_hessian_is_skipped_unless_the_user_wants_it():
    def echo(fun, x0, final_hessian=True, **_):
        return final_hessian

    def passed(method, **keywords):
        return adapters.for_statsmodels(method, **keywords)["min_method"](None, None)

    assert passed(echo) is False
    assert passed(echo, final_hessian=True) is passed(partial(echo, final_hessian=True)) is True
    assert "final_hessian" not in passed(lambda fun, x0, **options: options)
    assert "final_hessian" in inspect.signature(newton).parameters


class Watched:
    """`newton`, keeping its results, to show that an answer came from it."""

    def __init__(self):
        self.results = []

    def __call__(self, *args, **keywords):
        self.results.append(newton(*args, **keywords))
        return self.results[-1]

    def __deepcopy__(self, memo):  # scikit-learn copies its parameters
        return self

    def found(self, x):
        return any(result.success and np.array_equal(result.x, x) for result in self.results)


@pytest.fixture
def watched():
    return Watched()


def wells(x, tilt=5.0):
    """Styblinski and Tang's function: two wells in each variable."""
    return np.sum(x**4 - 16 * x**2 + tilt * x) / 2


def wells_gradient(x, tilt=5.0):
    return (4 * x**3 - 32 * x + tilt) / 2


def wells_hessian(x, tilt=5.0):
    return np.diag(6 * x**2 - 16)


def well(tilt=5.0, side=min):
    return side(np.roots([4, 0, -32, tilt]).real)


SQUARE = [(-5, 5)] * 2


# minimize_scalar


@each_method
def test_every_method_minimises_a_scalar(method):
    fun = Recorded(lambda x, a: math.exp(x) - a * x)
    result = minimize_scalar(fun, args=(2,), method=method)
    assert result.status is Status.CONVERGED
    assert isinstance(result.x, float) and result.x == pytest.approx(math.log(2), abs=1e-5)
    assert result.nfev == fun.calls and {x.shape for x in fun.points} == {()}


@each_of(WITH_BOUNDS)
@pytest.mark.parametrize(
    ("fun", "bounds", "answer"),
    [
        (lambda p: -math.log(p) - 99 * math.log(1 - p), (0, 1), 0.01),
        (lambda p: -99 * math.log(p) - math.log(1 - p), (0, 1), 0.99),
        (lambda x: x, (0, 1), 0),
        (lambda x: -x, (-3, 2), 2),
        (lambda x: x - 7 * math.log(x), (0, None), 7),
        (lambda x: x - 7 * math.log(x - 100), (100, np.inf), 107),
        (lambda x: -x - 7 * math.log(-x), (None, 0), -7),
    ],
)
def test_a_scalar_stays_strictly_within_its_bounds(method, fun, bounds, answer):
    result = minimize_scalar(fun, bounds=bounds, method=method)
    assert result.success and result.x == pytest.approx(answer, rel=1e-7, abs=1e-15)


def test_equal_bounds_fix_a_scalar():
    assert minimize_scalar(math.cos, bounds=(2, 2), method=newton).x == 2


@pytest.mark.parametrize("bracket", [(7, 7.9, 12), (12, 7.9, 7), np.array([7, 11, 12])])
def test_three_points_hold_the_search(bracket):
    fun = Recorded(math.cos)
    assert minimize_scalar(fun, bracket, method=newton).x == pytest.approx(3 * math.pi)
    assert fun.stayed_within(7, 12)


def test_two_points_only_start_the_search():
    assert minimize_scalar(math.cos, (7.9, 8.5), method=newton).x == pytest.approx(3 * math.pi)


def test_a_bracket_and_bounds_both_hold():
    result = minimize_scalar(math.cos, (7, 8, 12), (0, 9), method=newton)
    assert result.success and result.x == pytest.approx(9, rel=1e-15)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"bracket": (1, 1.5, 2)}, "lowest at the middle"),
        ({"bracket": (1, 5, 2)}, "between the others"),
        ({"bracket": (1, 2, 3, 4)}, "two or three"),
        ({"bracket": (1, np.nan)}, "`bracket` must be finite"),
        ({"bracket": (1, 3, 5), "bounds": (4, 5)}, "inside `bounds`"),
        ({"bounds": (2, 1)}, "upper bound is less"),
        ({"bracket": (1, 3, 5), "method": scipy_newton.pure_newton}, "cannot keep within"),
        ({"bounds": (1, 5), "method": scipy_newton.pure_newton}, "cannot take `bounds`"),
    ],
)
def test_a_bad_interval_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        minimize_scalar(math.cos, **{"method": newton, **keywords})


def test_a_scalar_failure_is_reported():
    assert minimize_scalar(lambda x: -x, method=newton).status == Status.UNBOUNDED
    spent = minimize_scalar(math.cos, method=newton, options={"maxiter": 1})
    assert (spent.success, spent.nit) == (False, 1)


@pytest.mark.parametrize(
    "second", [{"hess": lambda x: -math.cos(x)}, {"hessp": lambda x, p: -math.cos(x) * p}]
)
def test_scalar_derivatives_come_through_the_options(second):
    jac = Recorded(lambda x: -math.sin(x))
    result = minimize_scalar(math.cos, (2, 4), method=newton, options={"jac": jac, **second})
    assert result.x == pytest.approx(math.pi, rel=1e-12)
    assert result.njev == jac.calls > 0 and result.nhev > 0


def test_a_scalar_function_reaches_workers():
    def workers(task, points):
        return map(pickle.loads(pickle.dumps(task)), points)

    result = minimize_scalar(math.cos, (2, 4), method=newton, options={"workers": workers})
    assert pickle.loads(pickle.dumps(result)).x == pytest.approx(math.pi)


def test_an_unknown_scalar_option_is_blamed_on_its_line():
    with pytest.warns(OptimizeWarning, match="maxitr") as caught:
        minimize_scalar(math.cos, method=newton, tol=1e-8, options={"maxitr": 9, "xatol": 1e-8})
    assert [warning.filename for warning in caught] == [__file__]


def test_x0_is_still_required_of_other_callers():
    assert inspect.signature(newton).parameters["x0"].default is inspect.Parameter.empty
    with pytest.raises(TypeError, match="x0"):
        newton(math.cos, bounds=(0, 1))


# Global searches


def test_basinhopping():
    local = {"method": newton, "args": (3.0,), "jac": wells_gradient, "bounds": SQUARE}
    result = optimize.basinhopping(wells, [3, 3], 25, stepsize=6, minimizer_kwargs=local, seed=1)
    assert_allclose(result.x, well(3.0), rtol=1e-10)
    assert result.success and result.lowest_optimization_result.status is Status.CONVERGED


def test_dual_annealing_with_its_bounds_repeated(watched):
    fun, bounds = Recorded(wells), [(-5, 5), (-2.8, 5)]
    local = {"method": watched, "bounds": bounds}
    result = optimize.dual_annealing(fun, bounds, maxiter=50, minimizer_kwargs=local, seed=1)
    assert_allclose(result.x, [well(), -2.8], rtol=1e-7)
    assert watched.found(result.x) and fun.stayed_within([-5, -2.8], 5)


@pytest.mark.parametrize("sampling", ["simplicial", "sobol"])
def test_shgo(watched, sampling):
    fun, local = Recorded(wells), adapters.for_shgo(watched)
    result = optimize.shgo(
        fun, [(-5, 5), (-2.8, 5)], n=64, minimizer_kwargs=local, sampling_method=sampling
    )
    assert_allclose(result.x, [well(), -2.8], rtol=1e-7)
    assert watched.found(result.x) and fun.stayed_within([-5, -2.8], 5)


def test_shgo_passes_derivatives_and_options(watched):
    local = adapters.for_shgo(watched, jac=wells_gradient, hess=wells_hessian, return_all=True)
    result = optimize.shgo(wells, SQUARE, n=64, minimizer_kwargs=local)
    assert_allclose(result.x, well(), rtol=1e-10)
    assert result.nlhev > 0 and all("allvecs" in run for run in watched.results)


def test_shgo_passes_args(watched):
    result = optimize.shgo(
        wells, SQUARE, (-3.0,), n=64, minimizer_kwargs=adapters.for_shgo(watched)
    )
    assert_allclose(result.x, well(-3.0, max), rtol=1e-7)
    assert watched.found(result.x)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_shgo_passes_constraints(watched, kind):
    circle = {"type": kind, "fun": lambda x: 2 - x @ x}
    result = optimize.shgo(
        np.sum,
        SQUARE,
        constraints=circle,
        minimizer_kwargs=adapters.for_shgo(watched),
    )
    assert_allclose(result.x, -1, rtol=1e-7)
    assert watched.found(result.x)


def test_shgo_does_not_pass_off_an_infeasible_point():
    beyond = {"type": "eq", "fun": lambda x: 9 - x[0]}
    with pytest.warns(OptimizeWarning, match="local search of `shgo` failed"):
        result = optimize.shgo(
            wells, SQUARE, constraints=beyond, minimizer_kwargs=adapters.for_shgo()
        )
    assert result.fun == np.inf


def evolve(fun, method, seed=1, polish=None, **keywords):
    polish = adapters.for_differential_evolution(method, **(polish or {}))
    return optimize.differential_evolution(fun, SQUARE, polish=polish, seed=seed, **keywords)


@needs_polish
def test_polish_with_args(watched):
    result = evolve(wells, watched, args=(-11.0,), polish={"args": (-11.0,)})
    assert_allclose(result.x, well(-11.0, max), rtol=1e-7)
    assert watched.found(result.x)


@needs_polish
def test_polish_keeps_integers(watched):
    result = evolve(wells, watched, integrality=[True, False])
    assert result.x[0] == -3 and result.x[1] == pytest.approx(well(), rel=1e-7)
    assert watched.found(result.x)


@needs_polish
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("constraints", "answer"),
    [
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 3), [-(1.5**0.5)] * 2),
        ([LinearConstraint([[0.3, 0.1], [0.1, 0.7]], [-0.7, -0.9])], [-2, -1]),
        (Bounds([-0.1, -0.7], [1, 1]), [-0.1, -0.7]),
    ],
)
def test_polish_meets_constraints_exactly(watched, constraints, answer, seed):
    result = evolve(np.sum, watched, seed, constraints=constraints)
    assert result.success and result.maxcv == 0 and watched.found(result.x)
    assert_allclose(result.x, answer, rtol=1e-7)


@needs_polish
def test_a_failed_polish_is_reported_and_not_used():
    with pytest.warns(OptimizeWarning, match="polish failed"):
        result = evolve(wells, newton, polish={"maxiter": 1})
    assert_allclose(
        result.x, optimize.differential_evolution(wells, SQUARE, polish=False, seed=1).x
    )


@pytest.mark.skipif(HAS_POLISH, reason="this scipy takes the adapter")
def test_polish_is_refused_where_scipy_would_run_its_own():
    with pytest.raises(RuntimeError, match="polish=False"):
        adapters.for_differential_evolution()


# scipy.stats

SAMPLE = np.random.default_rng(0).gamma(3.0, 2.0, 200)
COUNTS = np.random.default_rng(0).binomial(12, 0.3, 200)


def gamma_estimates():
    gap = np.log(SAMPLE.mean()) - np.log(SAMPLE).mean()
    shape = optimize.brentq(lambda a: np.log(a) - special.digamma(a) - gap, 0.1, 100)
    return shape, 0, SAMPLE.mean() / shape


@pytest.mark.parametrize("guess", [None, {"a": 1, "scale": 1}])
def test_stats_fit(watched, guess):
    bounds = {"a": (0.1, 50), "scale": (0.1, 50)}
    optimizer = adapters.for_stats_fit(watched)
    result = stats.fit(stats.gamma, SAMPLE, bounds, guess=guess, optimizer=optimizer)
    assert result.success and watched.found(result.params)
    assert_allclose(result.params, gamma_estimates(), rtol=1e-6)


def test_stats_fit_keeps_its_bounds():
    bounds = {"loc": (0, 4), "scale": (0.1, 50)}
    result = stats.fit(stats.norm, SAMPLE, bounds, optimizer=adapters.for_stats_fit())
    assert_allclose(result.params, [4, np.sqrt(np.mean((SAMPLE - 4) ** 2))], rtol=1e-6)


@pytest.mark.parametrize("trials", [(12, 12), (11.5, 12.9)])
def test_stats_fit_with_a_fixed_integer(watched, trials):
    result = stats.fit(
        stats.binom, COUNTS, {"n": trials}, optimizer=adapters.for_stats_fit(watched)
    )
    assert result.success and watched.found(result.params)
    assert_allclose(result.params, [12, COUNTS.mean() / 12, 0], rtol=1e-6)


def test_stats_fit_refuses_a_free_integer():
    with pytest.raises(ValueError, match="Parameter 0 must be an integer"):
        stats.fit(stats.binom, COUNTS, {"n": (10, 20)}, optimizer=adapters.for_stats_fit())


def test_stats_fit_reports_a_failure():
    bounds = {"loc": (0, 40), "scale": (0.1, 50)}
    assert not stats.fit(
        stats.norm, SAMPLE, bounds, optimizer=adapters.for_stats_fit(maxiter=1)
    ).success


def test_a_distributions_fit(watched):
    found = stats.weibull_min.fit(SAMPLE, floc=0, optimizer=adapters.for_distribution_fit(watched))
    logs = np.log(SAMPLE)
    shape = optimize.brentq(
        lambda c: np.average(logs, weights=SAMPLE**c) - 1 / c - logs.mean(), 0.1, 10
    )
    assert_allclose(found, [shape, 0, np.mean(SAMPLE**shape) ** (1 / shape)], rtol=1e-6)
    assert watched.found(found[::2])


def test_a_distributions_fit_with_every_parameter_free(watched):
    found = stats.gamma.fit(SAMPLE, optimizer=adapters.for_distribution_fit(watched))
    simplex = partial(optimize.fmin, xtol=1e-9, ftol=1e-12)
    assert_allclose(found, stats.gamma.fit(SAMPLE, optimizer=simplex), rtol=1e-5)
    assert watched.found(found)


def test_a_distributions_failed_fit_raises():
    with pytest.raises(stats.FitError, match="maxiter"):
        stats.t.fit(SAMPLE, optimizer=adapters.for_distribution_fit(maxiter=1))


# statsmodels


@pytest.fixture
def api():
    return pytest.importorskip("statsmodels.api")


def regression():
    generator = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), generator.normal(size=(300, 2))])
    return design, generator.random(300) < special.expit(design @ [0.3, 1.0, -0.7])


def test_statsmodels_takes_the_method_itself(api, watched):
    design, outcome = regression()
    model = api.Logit(outcome, design)
    fit, expected = model.fit(method="minimize", min_method=watched, disp=0), model.fit(disp=0)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-8)
    assert watched.found(fit.params) and watched.results[0].nhev > 0


@pytest.mark.parametrize("kind", ["Logit", "GLM"])
@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": [(None, None), (None, 0.5), (None, None)]},
        {"constraints": LinearConstraint([0, 1, 0], 0.5, 0.5)},
    ],
)
def test_statsmodels_with_limits(api, watched, kind, limit):
    design, outcome = regression()
    family = api.families.Binomial()
    model = api.Logit(outcome, design) if kind == "Logit" else api.GLM(outcome, design, family)
    fit = model.fit(disp=0, **adapters.for_statsmodels(watched, **limit))
    rest = api.GLM(outcome, design[:, ::2], family, offset=0.5 * design[:, 1]).fit(tol=1e-12)
    assert_allclose(fit.params, np.insert(rest.params, 1, 0.5), rtol=1e-7)
    assert fit.mle_retvals["converged"] and watched.found(fit.params)


@pytest.mark.parametrize("wanted", [False, True])
def test_statsmodels_hessian_is_used_on_request(api, watched, wanted):
    model = api.Logit(*regression()[::-1])
    fit = model.fit(disp=0, **adapters.for_statsmodels(watched, model_hessian=wanted))
    assert_allclose(fit.params, model.fit(disp=0).params, rtol=1e-7)
    assert (watched.results[0].nhev > 0) == wanted


@pytest.mark.parametrize("kind", ["NegativeBinomial", "SARIMAX"])
def test_statsmodels_that_transform_their_parameters(api, watched, kind):
    generator, (design, _) = np.random.default_rng(1), regression()
    if kind == "SARIMAX":
        model = api.tsa.SARIMAX(np.convolve(design[:, 1], [1, 0.6, 0.3]), order=(1, 0, 0))
    else:
        counts = generator.negative_binomial(3, 3 / (3 + np.exp(design @ [1, 0.5, -0.3])))
        model = api.NegativeBinomial(counts, design)
    fit = model.fit(disp=0, **adapters.for_statsmodels(watched))
    assert_allclose(fit.params, model.fit(disp=0).params, rtol=1e-3)
    assert [result.success for result in watched.results] == [True]


def test_statsmodels_cannot_be_given_bounds_to_drop(api):
    with pytest.raises(TypeError, match="bounds"):
        api.Logit(*regression()[::-1]).fit(bounds=[(0, 1)] * 3, **adapters.for_statsmodels())


def test_statsmodels_hears_of_a_failure_and_its_result_pickles(api):
    from statsmodels.tools.sm_exceptions import ConvergenceWarning

    with pytest.warns(ConvergenceWarning):
        fit = api.Logit(*regression()[::-1]).fit(disp=0, **adapters.for_statsmodels(maxiter=1))
    assert not pickle.loads(pickle.dumps(fit)).mle_retvals["converged"]


# lmfit


def line_fit(method, slope, **keywords):
    lmfit = pytest.importorskip("lmfit")
    times = np.linspace(0, 1, SAMPLE.size)
    heights = SAMPLE + 9 * times
    parameters = lmfit.create_params(slope=slope, level=0)
    fitter = lmfit.Minimizer(lambda p: p["slope"] * times + p["level"] - heights, parameters)
    return fitter.scalar_minimize(method=method, **keywords), times, heights


# On a bound, lmfit's change of variables leaves no slope to follow.
@pytest.mark.parametrize("slope", [1, {"value": 0, "min": 0, "max": 50}])
def test_lmfit(slope):
    result, times, heights = line_fit(newton, slope)
    expected = stats.linregress(times, heights)
    found = result.params["slope"]
    assert result.success and result.status is Status.CONVERGED
    assert_allclose([found.value, found.stderr], [expected.slope, expected.stderr], rtol=1e-6)


def test_lmfit_keeps_its_bounds():
    result, times, heights = line_fit(newton, {"value": 1, "max": 2})
    assert result.success
    assert_allclose(list(result.params.values()), [2, np.mean(heights - 2 * times)], rtol=1e-6)


@pytest.mark.parametrize("limit", [{"max_nfev": 5}, {"options": {"maxiter": 0}}])
def test_lmfit_hears_of_a_failure(limit):
    assert not line_fit(newton, 1, **limit)[0].success


def test_lmfit_never_runs_another_method_in_our_name():
    lmfit = pytest.importorskip("lmfit")
    with pytest.raises(AttributeError, match="lower"):
        lmfit.minimize(lambda p: [p["a"] - 1], lmfit.create_params(a=0), method=newton)


# scikit-learn


def gaussian_process(kind="Regressor", length_bounds=(1e-2, 1e2), **keywords):
    module = pytest.importorskip("sklearn.gaussian_process")
    generator = np.random.default_rng(0)
    inputs = generator.uniform(0, 6, (40, 1))
    outputs = np.sin(inputs[:, 0]) + 0.4 * generator.normal(size=40)
    kernel = 1.0 * module.kernels.RBF(1.0, length_bounds)
    if kind == "Classifier":
        return module.GaussianProcessClassifier(kernel, **keywords).fit(inputs, outputs > 0)
    kernel += module.kernels.WhiteKernel()
    return module.GaussianProcessRegressor(kernel, **keywords).fit(inputs, outputs)


@pytest.mark.parametrize("kind", ["Regressor", "Classifier"])
def test_gaussian_process(watched, kind):
    ours = gaussian_process(kind, optimizer=adapters.for_gaussian_process(watched))
    assert_allclose(ours.kernel_.theta, gaussian_process(kind).kernel_.theta, atol=1e-3)
    (result,) = watched.results
    assert result.success and ours.log_marginal_likelihood_value_ == -result.fun


def test_gaussian_process_keeps_its_bounds():
    exceptions = pytest.importorskip("sklearn.exceptions")
    with pytest.warns(exceptions.ConvergenceWarning, match="upper bound"):
        model = gaussian_process(length_bounds=(0.1, 1), optimizer=adapters.for_gaussian_process())
    assert model.kernel_.theta[1] == 0


def test_gaussian_process_warns_of_a_failure_and_pickles():
    with pytest.warns(OptimizeWarning, match="kernel's parameters failed"):
        model = gaussian_process(optimizer=adapters.for_gaussian_process(maxiter=1))
    assert repr(pickle.loads(pickle.dumps(model)).optimizer) == "<adapted newton(maxiter=1)>"


# Every adapter

each_adapter = pytest.mark.parametrize(
    "adapter",
    [
        pytest.param(getattr(adapters, name), marks=[needs_polish] * ("evolution" in name))
        for name in adapters.__all__
    ],
)


@each_adapter
def test_an_adapter_survives_copying(adapter):
    made = adapter(scipy_newton.sqp, maxiter=7)
    assert "sqp(maxiter=7" in repr(pickle.loads(pickle.dumps(copy.deepcopy(made))))


@each_adapter
def test_an_adapter_refuses_a_name(adapter):
    with pytest.raises(TypeError, match="`method` must be a method"):
        adapter("BFGS")


def test_an_adapters_bounds_never_replace_its_callers():
    optimizer = adapters.for_stats_fit(bounds=(0, 9))
    with pytest.raises(ValueError, match="`bounds` would replace"):
        stats.fit(stats.norm, SAMPLE, {"loc": (0, 4)}, optimizer=optimizer)


def test_importing_the_adapters_loads_nothing_optional():
    code = (
        "import sys, scipy.optimize; before = set(sys.modules); import scipy_newton.adapters;"
        "print(*set(sys.modules) - before)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "scipy_newton.adapters" in loaded
    assert not loaded & {"scipy.stats", "sklearn", "statsmodels", "lmfit", "pandas", "jax"}
