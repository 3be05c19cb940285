"""A confidence band
=================

From `curve_fit` to a table, a derived quantity, and a figure with a confidence band.

The data are Marske's (1967), as given by Bates and Watts in Nonlinear Regression Analysis and Its
Applications.
"""

import numpy as np
from matplotlib import pyplot

import scipy_newton

days = np.array([1, 2, 3, 4, 5, 7])
demand = np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])  # of oxygen, in mg/l


def oxygen(days, limit, rate):
    return limit * (1 - np.exp(-rate * days))


fit = scipy_newton.curve_fit(oxygen, days, demand, [10, 1], bounds=(0, np.inf))
print(scipy_newton.summary(fit))
print(scipy_newton.propagate(lambda p: oxygen(5, *p), fit, names=["five-day demand"]))

top, bottom = scipy_newton.plot(fit)
top.set_ylabel("oxygen demand (mg/l)")
bottom.set_xlabel("days")
pyplot.show()
