"""A portfolio
===========

The best expected return for a given risk, with no short selling and no derivatives.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import LinearConstraint, minimize

import scipy_newton

assets = ["bonds", "property", "large firms", "small firms", "gold"]
returns = np.array([0.03, 0.05, 0.07, 0.09, 0.01])
volatilities = np.array([0.04, 0.12, 0.16, 0.24, 0.18])
covariance = np.outer(volatilities, volatilities) * (0.3 + 0.7 * np.eye(5))

result = minimize(
    lambda weights: -returns @ weights,
    np.full(5, 0.2),
    method=scipy_newton.newton,
    bounds=(0, 1),
    constraints=[
        LinearConstraint(np.ones(5), 1, 1),
        {"type": "ineq", "fun": lambda weights: 0.1 - np.sqrt(weights @ covariance @ weights)},
    ],
)
for asset, weight in zip(assets, result.x, strict=True):
    print(f"{asset:12} {weight:6.1%}")
print(
    f"Expected return {-result.fun:.2%}; a point more risk would add {result.multipliers[1]:.2f}."
)

_, ax = pyplot.subplots(layout="constrained")
ax.bar(assets, 100 * result.x)
ax.set_ylabel("share of the portfolio (%)")
pyplot.show()
