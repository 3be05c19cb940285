"""Quantile regression
===================

Each line has a given share of the points below it. The loss has a kink for each point, and its
minimum is where two of those meet.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

random = np.random.default_rng(0)
age = random.uniform(0, 10, 200)
height = 2 + 0.5 * age + random.normal(0, 1 + 0.2 * age)


def loss(line, share):
    residuals = height - line[0] - line[1] * age
    return np.sum(np.maximum(share * residuals, (share - 1) * residuals))


_, ax = pyplot.subplots(layout="constrained")
ax.plot(age, height, ".", color="grey")
for share in (0.9, 0.5, 0.1):
    result = minimize(loss, [0.0, 0.0], args=(share,), method=scipy_newton.newton)
    print(f"{share:.0%}: line={result.x.round(3)} success={result.success} smooth={result.smooth}")
    ax.axline((0, result.x[0]), slope=result.x[1], color=f"C{len(ax.lines)}", label=f"{share:.0%}")
ax.set(xlabel="age", ylabel="height")
ax.legend()
pyplot.show()
