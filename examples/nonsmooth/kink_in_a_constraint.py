"""A kink in a constraint
======================

The sizes of a portfolio's positions, long or short, may add up to 1.3 at most. The best portfolio
holds none of one asset, which is on a kink of that limit.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

returns = np.array([0.12, 0.10, 0.05, -0.04])
result = minimize(
    lambda weights: 0.02 * weights @ weights - returns @ weights,
    np.full(4, 0.25),
    method=scipy_newton.newton,
    constraints=[
        {"type": "eq", "fun": lambda weights: weights.sum() - 1},
        {"type": "ineq", "fun": lambda weights: 1.3 - np.abs(weights).sum()},
    ],
)
print(result)

_, ax = pyplot.subplots(layout="constrained")
ax.bar([f"{value:.0%}" for value in returns], result.x)
ax.set(xlabel="expected return of the asset", ylabel="weight")
pyplot.show()
