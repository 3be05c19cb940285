"""An obstacle problem
===================

An elastic membrane stretched over a dome: 10,000 variables, each with a lower bound.
"""

import numpy as np
from matplotlib import pyplot
from scipy import sparse
from scipy.optimize import Bounds, minimize

import scipy_newton

SIDE = 100
across, along = np.meshgrid(*[np.linspace(-1, 1, SIDE + 2)[1:-1]] * 2)
dome = (0.3 - across**2 - along**2).ravel()

line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIDE, SIDE))
stiffness = sparse.kronsum(line, line, format="csr")  # the membrane's edge is held at zero

result = minimize(
    lambda height: height @ (stiffness @ height) / 2,
    np.maximum(dome, 0),
    jac=lambda height: stiffness @ height,
    hess=lambda height: stiffness,
    bounds=Bounds(dome, np.inf),
    method=scipy_newton.newton,
)
print(result.method, result.message, sep="\n")
touching = (result.active_mask == -1).reshape(SIDE, SIDE)
print(f"After {result.nit} steps, {touching.sum()} nodes touch the dome.")

figure, ax = pyplot.subplots(layout="constrained")
figure.colorbar(ax.contourf(across, along, result.x.reshape(SIDE, SIDE), 15), label="height")
ax.contour(across, along, touching, [0.5], colors="red")
ax.set(title="The membrane rests on the dome inside the red line", aspect="equal")
pyplot.show()
