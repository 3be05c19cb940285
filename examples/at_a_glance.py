"""At a glance
===========

Three things that the package is for: the right minimum in any units, the uncertainty of a fit, and
thousands of fits at once.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize, rosen

import scipy_newton

figure, (units, band, image) = pyplot.subplots(1, 3, figsize=(10, 3.3), layout="constrained")

# Rosenbrock's function, with its first variable in other units. Each method is at its defaults.
scales = np.logspace(-6, 6, 13)
for label, method in [("BFGS", "BFGS"), ("L-BFGS-B", "L-BFGS-B"), ("newton", scipy_newton.newton)]:
    errors = []
    for scale in scales:
        result = minimize(lambda x, s: rosen(x / s), [-1.2 * scale, 1], ([scale, 1],), method)
        errors.append(np.abs(result.x / [scale, 1] - 1).max())
    units.loglog(scales, np.maximum(errors, 1e-16), "o-", markersize=4, label=label)
units.set(title="The minimum, in any units", xlabel="scale of x[0]", ylabel="error in x")
units.legend(fontsize="small")


def decay(time, height, lifetime):
    return height * np.exp(-time / lifetime)


random = np.random.default_rng(0)
times = np.linspace(0, 10, 12)
fit = scipy_newton.curve_fit(decay, times, decay(times, 10, 4) + random.normal(0, 1, 12))
scipy_newton.plot(fit, ax=band)
band.set(title="A fit, with its uncertainty", xlabel="time", ylabel="signal")

row, column = np.mgrid[-1:1:100j, -1:1:100j]
lifetimes = 3 + row + 2 * (np.hypot(row - 0.2, column + 0.2) < 0.4)
stack = decay(times, 10, lifetimes[..., None]) + random.normal(0, 0.3, (100, 100, 12))
fits = scipy_newton.batch.curve_fit(decay, times, stack, p0=[8, 3])
figure.colorbar(image.imshow(fits.x[..., 1]), label="fitted lifetime")
image.set(title="10,000 fits in one call", xticks=[], yticks=[])
print(f"{fits.success.sum()} of {fits.success.size} fits succeeded.")
pyplot.show()
