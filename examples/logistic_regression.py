"""A logistic regression with its table of estimates, and what becomes of separated data."""

import numpy as np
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
print(scipy_newton.summary(fit(owns_a_home), names=names))
print("\nIf age alone decides the response:", fit(age > 45).message, sep="\n")
