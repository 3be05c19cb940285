"""A decay curve fitted to measurements with error bars, and the error band of the fit."""

import numpy as np

from scipy_newton import curve_fit


def decay(time, amplitude, lifetime, background):
    return amplitude * np.exp(-time / lifetime) + background


times = np.linspace(0, 2e-5, 30)  # in seconds
counts = np.random.default_rng(0).poisson(decay(times, 900, 4e-6, 40))
error_bars = np.sqrt(counts)

best, covariance = curve_fit(
    decay, times, counts, p0=[500, 1e-5, 0], sigma=error_bars, absolute_sigma=True
)
names, errors = ["amplitude", "lifetime", "background"], np.sqrt(covariance.diagonal())
for name, estimate, error in zip(names, best, errors, strict=True):
    print(f"{name:10} = {estimate:.4g} +/- {error:.2g}")

misfit = np.sum(((counts - decay(times, *best)) / error_bars) ** 2)
print(f"chi-squared = {misfit:.1f} on {times.size - best.size} degrees of freedom")

draws = np.random.default_rng(1).multivariate_normal(best, covariance, 2000)
band = np.std([decay(times, *draw) for draw in draws], axis=0)
print("\n    time   measured        fitted")
for row in range(0, times.size, 5):
    measured = f"{counts[row]:4} +/- {error_bars[row]:2.0f}"
    print(f"{times[row]:.2e} {measured} {decay(times[row], *best):6.1f} +/- {band[row]:4.1f}")
