"""Joint confidence regions
========================

`contour` traces the regions that hold two parameters together. With six measurements, they bend far
away from the ellipses that the covariance implies.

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
regions = scipy_newton.contour(fit, ("limit", "rate"), level=[0.5, 0.8, 0.9])
for region in regions:
    limits = region.points[:, 0]
    print(f"{region.level:.0%}: the limit runs from {limits.min():.1f} to {limits.max():.1f}")
scipy_newton.plot(regions)
pyplot.show()
