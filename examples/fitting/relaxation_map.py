"""A fit for each pixel
====================

`batch.curve_fit` fits a decay to each pixel of a stack of images. The blank background has no
signal, so its fits fail, and are drawn in red.
"""

import numpy as np
from matplotlib import pyplot

from scipy_newton import batch, plot


def echo(time, amplitude, t2):
    return amplitude * np.exp(-time / t2)


times = np.arange(10.0, 130, 10)  # in milliseconds
row, column = np.mgrid[-1:1:96j, -1:1:96j]
inside, lesion = np.hypot(row, column) < 0.9, np.hypot(row - 0.3, column + 0.2) < 0.25
amplitude, t2 = 1000 + 300 * column, np.where(lesion, 140, 70 + 20 * row)
images = echo(times, amplitude[..., None], t2[..., None])
images += np.random.default_rng(0).normal(0, 15, images.shape)
images[~inside] = 0  # the scanner blanks the background

fits = batch.curve_fit(echo, times, images, p0=[1000, 80], bounds=([0, 1], [1e5, 2000]))
print(fits)
print(f"\nIn the lesion, T2 is {fits.x[lesion, 1].mean():.0f} ms,", end=" ")
print(f"with an error of {np.median(fits.errors[lesion, 1]):.1f} ms in each pixel.")
plot(fits)
pyplot.show()
