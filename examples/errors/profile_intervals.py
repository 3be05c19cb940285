"""Profile intervals
=================

Profile intervals beside standard errors, for a curve that six measurements barely determine.

The data are Marske's (1967), as given by Bates and Watts in Nonlinear Regression Analysis and Its
Applications.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

days = np.array([1, 2, 3, 4, 5, 7])
demand = np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])  # of oxygen, in mg/l


def squares(parameters):
    limit, rate = parameters
    return np.sum((limit * (1 - np.exp(-rate * days)) - demand) ** 2)


bounds = [(0, None), (0, None)]
result = minimize(squares, [10, 1], method=scipy_newton.newton, bounds=bounds)
intervals = scipy_newton.profile(
    squares, result, kind="squares", nobs=days.size, bounds=bounds, names=["limit", "rate"]
)
print(intervals)
scipy_newton.plot(intervals)
pyplot.show()
