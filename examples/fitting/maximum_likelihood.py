"""Maximum likelihood
==================

A maximum-likelihood fit with bounds and no derivatives, and its standard errors.
"""

import numpy as np
from matplotlib import pyplot
from scipy import stats
from scipy.optimize import minimize

import scipy_newton

lifetimes = stats.weibull_min.rvs(1.7, scale=4e4, size=400, random_state=1)  # in hours


def negative_log_likelihood(parameters):
    shape, scale = parameters
    return -stats.weibull_min.logpdf(lifetimes, shape, scale=scale).sum()


result = minimize(
    negative_log_likelihood,
    [1.0, 1e4],
    method=scipy_newton.newton,
    bounds=[(0.1, 20), (1, None)],
    options={"disp": True},
)
print(scipy_newton.summary(result, kind="nll", names=["shape", "scale"]))

hours = np.linspace(0, lifetimes.max(), 200)
_, ax = pyplot.subplots(layout="constrained")
ax.hist(lifetimes, 25, density=True, alpha=0.4)
ax.plot(hours, stats.weibull_min.pdf(hours, result.x[0], scale=result.x[1]))
ax.set(xlabel="lifetime (hours)", ylabel="density")
pyplot.show()
