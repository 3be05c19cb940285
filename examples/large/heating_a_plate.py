"""Heating a plate
===============

Control of a nonlinear PDE, with the gradient and Hessian products from adjoint equations.

The temperature y of a plate obeys -Δy + y³ = u. Find the heating u that minimises
½‖y - target‖² + ½·PRICE·‖u‖². The Hessian in u is dense, and is never formed.
"""

from functools import lru_cache

import numpy as np
from matplotlib import pyplot
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

import scipy_newton

SIDE, PRICE = 40, 1e-5
across, along = np.meshgrid(*[np.linspace(0, 1, SIDE + 2)[1:-1]] * 2)
target = (3 * np.sin(2 * np.pi * across) * np.sin(np.pi * along)).ravel()
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIDE, SIDE)) * (SIDE + 1) ** 2
conduction = sparse.kronsum(line, line, format="csc")


@lru_cache(maxsize=2)
def state(key):
    """The temperature, the adjoint, and a solver of the linearised equation, which is symmetric."""
    heating, temperature = np.frombuffer(key), np.zeros(SIDE**2)
    while True:
        solve = splu(conduction + sparse.diags(3 * temperature**2, format="csc")).solve
        step = solve(heating - conduction @ temperature - temperature**3)
        temperature = temperature + step
        if np.abs(step).max() <= 1e-12 * np.abs(temperature).max():
            return temperature, solve(temperature - target), solve


def cost_and_gradient(heating):
    temperature, adjoint, _ = state(heating.tobytes())
    cost = np.sum((temperature - target) ** 2) / 2 + PRICE * np.sum(heating**2) / 2
    return cost, adjoint + PRICE * heating


def hessian_product(heating, direction):
    temperature, adjoint, solve = state(heating.tobytes())
    return solve((1 - 6 * temperature * adjoint) * solve(direction)) + PRICE * direction


result = minimize(
    cost_and_gradient,
    np.zeros(SIDE**2),
    jac=True,
    hessp=hessian_product,
    method=scipy_newton.newton,
)
temperature = state(result.x.tobytes())[0]
miss = np.abs(temperature - target).max()
print(f"{result.method}; curvature checked by {result.curvature_check}")
print(f"{result.x.size} controls keep the plate within {miss:.3f} of the target.")

figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for ax, title, field in zip(
    panels, ["Heating", "Temperature"], [result.x, temperature], strict=True
):
    figure.colorbar(ax.pcolormesh(across, along, field.reshape(SIDE, SIDE), cmap="coolwarm"))
    ax.set(title=title, aspect="equal")
pyplot.show()
