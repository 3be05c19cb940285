"""Digits doubling
===============

Near a minimum, each Newton step doubles the correct digits. x - log(x) is least at 1.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

result = minimize(
    lambda x: x[0] - np.log(x[0]),
    [0.4],
    jac=lambda x: 1 - 1 / x,
    hess=lambda x: 1 / x**2,
    method=scipy_newton.pure_newton,
    options={"gtol": 1e-13, "return_all": True},
)
for iteration, (x,) in enumerate(result.allvecs):
    print(f"{iteration}  x = {x:.16f}  correct digits: {-np.log10(max(abs(x - 1), 1e-16)):4.1f}")

scipy_newton.plot(result, lowest=1)
pyplot.show()
