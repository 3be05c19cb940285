"""A fit through an ODE solver
===========================

``solve_ivp`` chooses its own steps, so its result jumps a little whenever a parameter changes them.
`newton` treats those jumps as noise, and still gives standard errors.
"""

import numpy as np
from matplotlib import pyplot
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import scipy_newton

times = np.linspace(0, 10, 21)


def population(rate, capacity):
    def growth(t, y):
        return rate * y * (1 - y / capacity)

    return solve_ivp(growth, (0, 10), [1.0], t_eval=times).y[0]


counts = population(0.9, 50.0) + np.random.default_rng(0).normal(0, 1, times.size)
result = minimize(
    lambda p: np.sum((population(*p) - counts) ** 2), [0.7, 40.0], method=scipy_newton.newton
)
print(scipy_newton.summary(result, kind="chi2", names=["rate", "capacity"]))

_, ax = pyplot.subplots(layout="constrained")
ax.plot(times, counts, "o", times, population(*result.x))
ax.set(xlabel="time", ylabel="population")
pyplot.show()
