"""A hanging chain
===============

The shape of a chain of rigid links that hangs between two posts, and rests on the ground.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import NonlinearConstraint, minimize

import scipy_newton

LINKS, LINK_LENGTH, GROUND = 12, 0.25, 0.2
POSTS = np.array([[0.0, 1.0], [2.0, 1.2]])


def joints(inner):
    return np.vstack([POSTS[0], inner.reshape(-1, 2), POSTS[1]])


def squared_lengths(inner):
    return np.sum(np.diff(joints(inner), axis=0) ** 2, axis=1)


result = minimize(
    lambda inner: joints(inner)[:, 1].sum(),  # the potential energy
    np.linspace(*POSTS, LINKS + 1)[1:-1].ravel(),  # a straight line, whose links are too short
    method=scipy_newton.newton,
    bounds=[(None, None), (GROUND, None)] * (LINKS - 1),
    constraints=NonlinearConstraint(squared_lengths, LINK_LENGTH**2, LINK_LENGTH**2),
)
print(result)

_, ax = pyplot.subplots(layout="constrained")
ax.plot(*joints(result.x).T, "o-")
ax.axhspan(0, GROUND, color="lightgrey")
ax.set(aspect="equal", ylim=(0, 1.3))
pyplot.show()
