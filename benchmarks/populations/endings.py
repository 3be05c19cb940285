"""Problems on which a run could go on without end, or stray from where its function works."""

import math

import numpy as np
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp

import scipy_newton
from benchmarks.populations.meter import Fault, verdict


def _student(random):
    """Student's t on data with light tails. Far out, its two gammaln terms cancel to rounding."""
    data = random.uniform(-1, 1, 150) * random.uniform(0.5, 5) + random.normal()

    def fun(nu, centre, scale):
        constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu * np.pi) / 2
        tails = (nu + 1) / 2 * np.log1p(((data - centre) / scale) ** 2 / nu)
        return -np.sum(constant - np.log(scale) - tails)

    limit = -stats.norm.logpdf(data, data.mean(), data.std()).sum()
    return fun, [5.0, np.median(data), data.std()], limit


def _negative_binomial(random):
    """Counts that scatter less than Poisson's, so that the size parameter runs off."""
    x = random.normal(size=120)
    counts = random.binomial(12, special.expit(random.uniform(-0.5, 0.5) + 0.3 * x))

    def fun(size, slope, rate):
        mean = rate * np.exp(slope * x)
        choices = special.gammaln(counts + size) - special.gammaln(size)
        powers = size * np.log(size / (size + mean)) + counts * np.log(mean / (size + mean))
        return -np.sum(choices - special.gammaln(counts + 1) + powers)

    def poisson(p):
        return -stats.poisson.logpmf(counts, np.exp(p[0] + p[1] * x)).sum()

    return fun, [2.0, 0.0, counts.mean()], optimize.minimize(poisson, [1.5, 0.1]).fun


def _random_effect(random):
    """Studies that agree better than their errors say, so that the precision between runs off."""
    errors, x = random.uniform(0.5, 2, 25), random.normal(size=25)
    effects = 3 + x + 0.4 * errors * random.normal(size=25)

    def fun(precision, slope, mean):
        variance = errors**2 + 1 / precision
        return 0.5 * np.sum(np.log(variance) + (effects - mean - slope * x) ** 2 / variance)

    return fun, [1.0, 0.0, 1.0], fun(np.inf, *np.polyfit(x, effects, 1, w=1 / errors))


def likelihood_limits(seed, meter):
    """A likelihood whose first parameter runs to infinity, as itself or as its logarithm."""
    random = np.random.default_rng(seed)
    fun, start, limit = [_student, _negative_binomial, _random_effect][seed % 3](random)
    if seed % 2:
        start, bounds = [math.log(start[0]), start[1], math.log(start[2])], None
        objective = meter(lambda p: fun(np.exp(p[0]), p[1], np.exp(p[2])), 1500)
    else:
        bounds, objective = (
            [(0.1, None), (None, None), (1e-3, None)],
            meter(lambda p: fun(*p), 1500),
        )
    result = scipy_newton.newton(objective, start, bounds=bounds)
    flags = "" if result.flat.tolist() == [True, False, False] else "wrong `flat`"
    return verdict(result, abs(result.fun - limit), 1e-3) or flags


def _bent_line(random):
    """A decay, through data that bend the other way. It tends to a straight line."""
    t = np.linspace(0, 10, random.integers(12, 50))
    y = 10 - t - random.uniform(0.005, 0.03) * t * t + 0.01 * random.normal(size=t.size)
    limit = np.polyval(np.polyfit(t, y, 1), t) - y
    return lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [5, 0.2, 1], limit, [0, 2]


def _unsaturated(random):
    """Michaelis and Menten's curve, through data that never level off."""
    x = np.linspace(0.5, 10, random.integers(8, 30))
    y = x + random.uniform(0.01, 0.04) * x * x + 0.02 * random.normal(size=x.size)
    return lambda p: p[0] * x / (p[1] + x) - y, [20, 5], x * (x @ y) / (x @ x) - y, [0, 1]


def _tail_of_a_logistic(random):
    """A logistic curve, through data that grow faster than an exponential."""
    t = np.linspace(0, 5, random.integers(10, 30))
    y = np.exp(0.4 * t + random.uniform(0.01, 0.04) * t * t) + 0.02 * random.normal(size=t.size)
    limit = optimize.least_squares(lambda p: p[0] * np.exp(p[1] * t) - y, [1, 0.5]).fun
    return lambda p: p[0] * special.expit(p[1] * (t - p[2])) - y, [30, 1, 4], limit, [0]


def _level_data(random):
    """A rise with a time constant, through data that lie beyond its reach."""
    t = np.linspace(1, 11, 6)
    y = random.uniform(0.2, 0.9, 6)
    return lambda p: 2 - np.exp(-t / p[0]) - y, [6.0], 1 - y, [0]


def valleys(seed, meter):
    """A fit whose best value lies at the end of a valley. What runs off has no standard error."""
    shape = [_bent_line, _unsaturated, _tail_of_a_logistic, _level_data][seed % 4]
    residuals, start, limit, running = shape(np.random.default_rng(seed))
    bounds = (0 if shape is _level_data else -np.inf, np.inf)
    fit = scipy_newton.least_squares(meter(residuals, 1000), start, bounds=bounds)
    excess = 2 * fit.cost / (limit @ limit) - 1
    if fault := verdict(fit, excess, 1e-4):
        return fault
    # A path may pass through infinity, to a finite minimum on its other side.
    finite = np.isfinite(scipy_newton.standard_errors(fit)[running]).any()
    return "finite error" if finite and excess > -1e-4 else ""


def no_signal(seed, meter):
    """A sigmoid through noise. Whatever it ends on, the fit returns in good time."""
    dose = np.repeat(np.linspace(-9, -4.5, 10), 2)
    y = np.random.default_rng(seed).normal(8, 4, dose.size)

    def residuals(p):
        return p[3] + p[0] / (1 + 10 ** (p[2] * (dose - p[1]))) - y

    fit = scipy_newton.least_squares(meter(residuals, 2000), [90, -6.7, 1, 5])
    again = optimize.least_squares(residuals, fit.x, max_nfev=30)
    return verdict(fit, 1 - again.cost / fit.cost, 1e-4)


def crawls(seed, meter):
    """A chain of squares whose errors double along it, so that its zero is all but degenerate."""
    random = np.random.default_rng(seed)
    size, weight = random.integers(23, 29), random.uniform(2, 8)

    def fun(x):
        return (x[0] - 1) ** 2 + weight * np.sum((x[1:] - x[:-1] ** 2) ** 2)

    def jac(x):
        links = 2 * weight * (x[1:] - x[:-1] ** 2)
        return np.r_[2 * (x[0] - 1), links] - np.r_[2 * x[:-1] * links, 0]

    bounds = [(1 if random.random() < 0.5 else -50, 50) for _ in range(size)]
    start = np.full(size, random.uniform(1.5, 4))
    result = scipy_newton.newton(meter(fun, 8000), start, jac=meter(jac, 8000), bounds=bounds)
    return verdict(result, result.fun, 1e-9)


def steps(seed, meter):
    """The position of a step has no slope. The fit ends, and gives a wrong one no error."""
    random = np.random.default_rng(seed)
    x = np.arange(float(random.integers(40, 400)))
    edge = random.uniform(0.2, 0.8) * x.size
    y = np.where(x < edge, 2, 7) + 0.2 * random.normal(size=x.size)
    fit = scipy_newton.least_squares(
        meter(lambda p: np.where(x < p[0], p[1], p[2]) - y, 2000), [x.size / 2, 1, 5]
    )
    if not fit.success or abs(fit.x[0] - edge) < 1:
        return ""
    error = scipy_newton.standard_errors(fit)[0]
    return "finite error" if 3 * error < abs(fit.x[0] - edge) else ""


def idle_rates(seed, meter):
    """An ODE with a rate that acts only through the solver's error. Far out, it is very slow."""
    random, times = np.random.default_rng(seed), np.linspace(0, 5, 11)
    data = 2 * np.exp(-0.7 * times) + 0.02 * random.normal(size=times.size)
    start = np.array([1.5, 1, random.uniform(0.3, 2)])

    def residuals(p):
        if abs(p[2]) > 1000:
            raise Fault("far call")

        def rates(_, u):
            return [-p[1] * u[0], p[1] * u[0] - p[2] * u[1]]

        return solve_ivp(rates, (0, 5), [p[0], 0], t_eval=times, rtol=1e-6, atol=1e-9).y[0] - data

    if seed % 2:
        fit = scipy_newton.least_squares(meter(residuals, 600), start, bounds=(0, np.inf))
    else:
        fit = scipy_newton.newton(meter(lambda p: np.sum(residuals(p) ** 2), 600), start)
    return verdict(fit, np.abs(fit.x[:2] - [2, 0.7]).max(), 0.08)


def checked_inputs(seed, meter):
    """Functions that raise where scipy's methods never call them."""
    random = np.random.default_rng(seed)
    return [_checked_shares, _checked_length, _checked_factors][seed % 3](random, meter)


def _checked_shares(random, meter):
    size = random.integers(2, 9)
    counts = random.multinomial(200, random.dirichlet(np.full(size, 3))) + 1

    def fun(p):
        if abs(p.sum() - 1) > 1e-3:
            raise Fault("left a linear equality")
        return -counts @ np.log(p)

    forms = (
        optimize.LinearConstraint(np.ones(size), 1, 1),
        {"type": "eq", "fun": lambda p: sum(p) - 1},
    )
    limits = {"bounds": (1e-9, 1), "constraints": forms[random.integers(2)]}
    result = scipy_newton.newton(meter(fun), np.full(size, 1 / size), **limits)
    return verdict(result, np.abs(result.x - counts / counts.sum()).max(), 1e-6)


def _checked_length(random, meter):
    lags, length = np.linspace(1, 11, 12), random.uniform(1, 6)

    def residuals(p):
        if min(p) <= 0:
            raise ValueError("The length and the nugget must be positive.")
        return p[1] + np.exp(-lags / length) - np.exp(-lags / p[0]) - nugget

    nugget = random.choice([-1e-3, 0.1])  # the best fit to the first lies on the bound
    start = [length * random.uniform(2, 8), 0.5]
    fit = scipy_newton.least_squares(meter(residuals), start, bounds=(0, np.inf))
    peer = optimize.least_squares(residuals, start, bounds=(0, np.inf), gtol=1e-14)
    return verdict(fit, residuals(fit.x) @ fit.fun / 2 - peer.cost, 1e-10)


def _checked_factors(random, meter):
    design = np.c_[np.ones(50), random.normal(size=50), np.zeros(50)]
    counts = random.poisson(np.exp(0.5 + 0.3 * design[:, 1]))

    def fun(p):
        assert np.abs(p).max() < 500, "an implausible factor"
        return np.sum(np.exp(design @ p) - counts * (design @ p))

    result = scipy_newton.newton(meter(fun), np.zeros(3))
    return verdict(result, result.fun - optimize.minimize(fun, np.zeros(3)).fun, 1e-8)
