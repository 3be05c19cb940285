"""`profile` and `contour` beside iminuit's MINOS and `mncontour`, on five likelihoods.

Each starts from its own finished fit, and only the calls after that fit are counted. The ends are
compared with those of scipy's root finder around refits at a tight tolerance, as a fraction of
their distance from the estimate. Each point of a contour is checked by such a refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from iminuit import Minuit
from scipy import optimize, special, stats

import scipy_newton
from benchmarks import markdown

ONE_SIGMA = float(special.erf(0.5**0.5))


@dataclass
class Likelihood:
    """A negative log-likelihood. It takes complex x too, which gives its exact gradient."""

    fun: Callable
    start: list
    bounds: list | None = None

    def gradient(self, x):
        return np.array([self.fun(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(x))])


def weibull_lifetimes(rng):
    """20 lifetimes, of which the longest are censored."""
    times = np.minimum(10 * rng.weibull(1.5, 20), 14)
    failed = times < 14

    def fun(x):
        shape, scale = x
        hazards = np.log(shape / scale) + (shape - 1) * np.log(times / scale)
        return np.sum((times / scale) ** shape - failed * hazards)

    return Likelihood(fun, [1, 8], [(1e-3, None)] * 2)


def dose_response(rng):
    """A logistic regression on 40 rows."""
    design = np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    responded = rng.random(40) < special.expit(design @ [0.3, 1.2, -0.7])
    return Likelihood(
        lambda x: np.sum(np.log(1 + np.exp(design @ x)) - responded * (design @ x)), [0, 0, 0]
    )


def enzyme_kinetics(rng):
    """A Michaelis-Menten curve through 12 points, with an unknown scatter."""
    substrate = np.geomspace(0.1, 6, 12)
    rates = 200 * substrate / (2 + substrate) + rng.normal(0, 10, 12)

    def fun(x):
        residuals = (rates - x[0] * substrate / (x[1] + substrate)) / x[2]
        return residuals @ residuals / 2 + rates.size * np.log(x[2])

    return Likelihood(fun, [150, 1, 8], [(1e-3, None)] * 3)


def peak_on_background(rng):
    """Poisson counts in 50 bins: a Gaussian peak on a falling exponential."""
    energy = np.linspace(0, 10, 50)

    def expected(x):
        return x[0] * np.exp(-(((energy - x[1]) / x[2]) ** 2) / 2) + x[3] * np.exp(-x[4] * energy)

    counts = rng.poisson(expected([20, 5, 0.5, 30, 0.25]))
    bounds = [(0, None), (3, 7), (0.05, 3), (1e-3, None), (None, None)]
    return Likelihood(
        lambda x: np.sum(expected(x) - counts * np.log(expected(x))), [15, 5, 0.6, 25, 0.2], bounds
    )


def overdispersed_counts(rng):
    """A negative binomial regression with 8 coefficients, on 150 rows."""
    design = np.column_stack([np.ones(150), rng.normal(size=(150, 7))])
    means = np.exp(1 + design[:, 1:] @ rng.normal(0, 0.25, 7))
    counts = rng.negative_binomial(3, 3 / (3 + means))

    def fun(x):
        size, mean = np.exp(x[-1]), np.exp(design @ x[:-1])
        ways = special.loggamma(counts + size) - special.loggamma(size)
        chances = size * np.log(size / (size + mean)) + counts * np.log(mean / (size + mean))
        return -np.sum(ways + chances)

    return Likelihood(fun, [1] + [0] * 7 + [1])


LIKELIHOODS = [
    weibull_lifetimes,
    dose_response,
    enzyme_kinetics,
    peak_on_background,
    overdispersed_counts,
]


def fitted_minuit(likelihood, with_gradient):
    gradient = likelihood.gradient if with_gradient else None
    minuit = Minuit(likelihood.fun, np.array(likelihood.start, dtype=float), grad=gradient)
    minuit.errordef = Minuit.LIKELIHOOD
    minuit.limits = likelihood.bounds or [(None, None)] * minuit.npar
    return minuit.migrad().hesse()


def minos(likelihood, level, with_gradient):
    """The ends, and the calls that they took."""
    minuit = fitted_minuit(likelihood, with_gradient)
    before = minuit.nfcn + minuit.ngrad
    minuit.minos(cl=level)
    errors = np.array([[error.lower, error.upper] for error in minuit.merrors.values()])
    return np.array(minuit.values) + errors.T, minuit.nfcn + minuit.ngrad - before


@np.errstate(all="ignore")
def refit(likelihood, start, fixed):
    """By SLSQP, with each parameter in the dict `fixed` held at its value."""
    bounds = likelihood.bounds or [(None, None)] * len(start)
    limits = [(fixed[i], fixed[i]) if i in fixed else pair for i, pair in enumerate(bounds)]
    keywords = {"jac": likelihood.gradient, "bounds": limits, "tol": 1e-12}
    return optimize.minimize(likelihood.fun, start, method="SLSQP", **keywords)


@cache
@np.errstate(all="ignore")
def reference_ends(make, seed, level):
    """Secant iterations from MINOS's ends."""
    likelihood = make(np.random.default_rng(seed))

    def excess(value, index):
        rise = refit(likelihood, best.x, {index: value}).fun - best.fun
        return 2 * rise - stats.chi2.ppf(level, 1)

    best = refit(likelihood, likelihood.start, {})
    return np.array(
        [
            [
                optimize.newton(excess, end, args=(index,), tol=1e-7)
                for index, end in enumerate(side)
            ]
            for side in minos(likelihood, level, False)[0]
        ]
    )


def ours(likelihood, level, with_gradient, function=scipy_newton.profile, **keywords):
    given = {"bounds": likelihood.bounds, "jac": likelihood.gradient if with_gradient else None}
    result = scipy_newton.newton(likelihood.fun, likelihood.start, **given)
    return function(likelihood.fun, result, kind="nll", level=level, **given, **keywords)


def row(make, seed, level, with_gradient):
    likelihood = make(np.random.default_rng(seed))
    found = ours(likelihood, level, with_gradient)
    ends, calls = minos(likelihood, level, with_gradient)
    reference = reference_ends(make, seed, level)
    misses = [
        np.max(np.abs((other - reference) / (reference - found.estimates)))
        for other in ([found.lower, found.upper], ends)
    ]
    name, given = make.__name__.replace("_", " "), "gradient" if with_gradient else "values"
    size = len(likelihood.start)
    return [name, size, given, f"{level:.0%}", found.ncalls, calls, *(f"{m:.0e}" for m in misses)]


def measure(seed=0):
    headings = ["Likelihood", "Parameters", "Given", "Level", "Our calls", "MINOS's calls"]
    rows = [
        row(make, seed, level, with_gradient)
        for with_gradient, level in [(False, ONE_SIGMA), (False, 0.95), (True, 0.95)]
        for make in LIKELIHOODS
    ]
    return markdown.table([*headings, "Our error", "MINOS's error"], rows)


def contour_row(make, seed, with_gradient, level=0.95):
    """Totals over the pairs of the first five parameters."""
    likelihood = make(np.random.default_rng(seed))
    best, threshold = refit(likelihood, likelihood.start, {}), stats.chi2.ppf(level, 2)

    def miss(pair, points):
        refits = [refit(likelihood, best.x, dict(zip(pair, p, strict=True))) for p in points]
        gaps = [abs(2 * (each.fun - best.fun) / threshold - 1) for each in refits]
        return max(gaps, default=np.inf)  # Minuit returns no points when it fails

    counts, misses = [], []
    for pair in combinations(range(min(best.x.size, 5)), 2):
        found = ours(likelihood, level, with_gradient, scipy_newton.contour, parameters=pair)
        minuit, size = fitted_minuit(likelihood, with_gradient), len(found.points) - 1
        before = minuit.nfcn + minuit.ngrad
        theirs = minuit.mncontour(*pair, cl=level, size=size)
        counts.append([size, found.ncalls, minuit.nfcn + minuit.ngrad - before])
        misses.append([miss(pair, found.points), miss(pair, theirs)])
    name, given = make.__name__.replace("_", " "), "gradient" if with_gradient else "values"
    ratio = max(own / other for _, own, other in counts)
    errors = [f"{worst:.2%}" for worst in np.max(misses, axis=0)]
    return [name, given, len(counts), *np.sum(counts, axis=0), f"{ratio:.2f}", *errors]


def measure_contours(seed=0):
    headings = ["Likelihood", "Given", "Pairs", "Points", "Our calls", "Minuit's calls"]
    rows = [contour_row(make, seed, given) for given in (False, True) for make in LIKELIHOODS]
    return markdown.table([*headings, "Worst ratio", "Our error", "Minuit's error"], rows)


def main():
    parser = markdown.parser("minos", __doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the simulated data")
    options = parser.parse_args()
    markdown.publish("minos", measure(options.seed), options.write)
    markdown.publish("contours", measure_contours(options.seed), options.write)


if __name__ == "__main__":
    main()
