"""A wrong gradient
================

A slip in a hand-written gradient is named, by the run and by `check_derivatives`.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

times = np.linspace(0, 4, 30)
measured = 2.5 * np.exp(-1.3 * times)


def misfit(parameters):
    amplitude, rate = parameters
    return np.sum((amplitude * np.exp(-rate * times) - measured) ** 2)


def misfit_gradient(parameters):
    amplitude, rate = parameters
    decay = np.exp(-rate * times)
    residuals = amplitude * decay - measured
    return 2 * np.array([residuals @ decay, residuals @ (amplitude * times * decay)])  # sign lost


print(minimize(misfit, [1.0, 1.0], jac=misfit_gradient, method=scipy_newton.newton).message)
check = scipy_newton.check_derivatives(misfit, [1.0, 1.0], jac=misfit_gradient)
print(check)

_, ax = pyplot.subplots(layout="constrained")
ax.bar([-0.2, 0.8], check.given["jac"], width=0.4, label="by hand")
ax.bar([0.2, 1.2], check.differenced["jac"], width=0.4, label="by differences")
ax.set(xticks=[0, 1], xticklabels=["amplitude", "rate"], ylabel="slope of the misfit")
ax.legend()
pyplot.show()
