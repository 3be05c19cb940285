"""Escape from a saddle
====================

Pure Newton is drawn to the nearest stationary point. Methods that heed curvature are not.
"""

from matplotlib import pyplot

import scipy_newton


def two_wells(x):
    """A saddle at the origin, between minima at (-1, 0) and (1, 0)."""
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


methods = [scipy_newton.pure_newton, scipy_newton.modified_newton, scipy_newton.trust_exact]
table = scipy_newton.compare(two_wells, [0.2, 0.9], methods)
print(table)
print(table["pure_newton"].message)
scipy_newton.plot(table, "path", window=[(-1.5, 1.5), (-0.6, 1.1)])
pyplot.show()
