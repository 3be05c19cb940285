"""A curve with error bars
=======================

A decay is fitted to counts whose errors are known, so the summary can test the fit by χ².
"""

import numpy as np
from matplotlib import pyplot

import scipy_newton


def decay(time, amplitude, lifetime, background):
    return amplitude * np.exp(-time / lifetime) + background


times = np.linspace(0, 2e-5, 30)  # in seconds
counts = np.random.default_rng(0).poisson(decay(times, 900, 4e-6, 40))

fit = scipy_newton.curve_fit(
    decay, times, counts, p0=[500, 1e-5, 0], sigma=np.sqrt(counts), absolute_sigma=True
)
print(scipy_newton.summary(fit))

top, bottom = scipy_newton.plot(fit)
top.set_ylabel("counts")
bottom.set_xlabel("seconds")
pyplot.show()
