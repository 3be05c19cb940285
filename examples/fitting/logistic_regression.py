"""Logistic regression
===================

A `GLM` with its table of estimates, and the message for data that are perfectly separated.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize
from scipy.special import expit

import scipy_newton

random = np.random.default_rng(0)
age, income = random.uniform(20, 70, 500), random.lognormal(10.5, 0.5, 500)
design = np.column_stack([np.ones(500), age, income])  # no intercept is added for you
names = ["intercept", "age", "income"]


def fit(responses):
    model = scipy_newton.GLM(design, responses, "binomial")
    return minimize(model, np.zeros(3), method=scipy_newton.irls)


owns_a_home = random.random(500) < expit(-4 + 0.06 * age + 3e-5 * income)
result = fit(owns_a_home)
print(scipy_newton.summary(result, names=names))
print("\nIf age alone decides the response:", fit(age > 45).message, sep="\n")

ages = np.linspace(20, 70, 51)
typical = np.column_stack([np.ones(51), ages, np.full(51, np.median(income))])
logit = scipy_newton.propagate(lambda coefficients: typical @ coefficients, result)
_, ax = pyplot.subplots(layout="constrained")
ax.plot(age, owns_a_home, "|", color="grey")
ax.plot(ages, expit(logit.estimates))
ax.fill_between(ages, expit(logit.lower), expit(logit.upper), alpha=0.3)
ax.set(xlabel="age", ylabel="chance of owning a home, at the median income")
pyplot.show()
