"""A linear program
================

A production plan as a linear program, with the shadow price of each resource.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import LinearConstraint, minimize

import scipy_newton

profits = np.array([30.0, 50.0, 20.0])  # of a chair, a table and a stool
needs = {"wood": [2, 6, 2], "joinery": [3, 3, 2], "finishing": [1, 2, 1]}
stock = [120, 120, 60]

result = minimize(
    lambda plan: -profits @ plan,
    np.zeros(3),
    jac=lambda plan: -profits,
    method=scipy_newton.interior_point,
    bounds=(0, None),
    constraints=LinearConstraint(list(needs.values()), ub=stock),
)
print(f"Make {result.x.round(6)}, for a profit of {-result.fun:.2f}.")
for resource, price in zip(needs, result.v[0], strict=True):
    print(f"One more unit of {resource} is worth {price:.2f}.")

_, ax = pyplot.subplots(layout="constrained")
ax.bar(list(needs), stock, color="lightgrey", label="in stock")
ax.bar(list(needs), result.constr[0], width=0.5, label="used")
ax.legend()
pyplot.show()
