"""The one-line change
===================

The same call, with BFGS and then with `newton`. In other units, BFGS reports a success at a point
that is not the minimum.
"""

import numpy as np
from scipy.optimize import minimize, rosen

import scipy_newton

# sphinx_gallery_thumbnail_path = "pictures/newton_and_gradient_descent.png"


def in_millimetres(x):
    """Rosenbrock's valley with x[0] in other units, and a small objective. Least at (1000, 1)."""
    return 1e-6 * rosen([x[0] / 1000, x[1]])


for title, fun, x0, answer in [
    ("Rosenbrock's function", rosen, [-1.2, 1.0], [1, 1]),
    ("The same, in other units", in_millimetres, [-1200.0, 1.0], [1000, 1]),
]:
    print(title)
    for name, method in [("BFGS", "BFGS"), ("newton", scipy_newton.newton)]:
        result = minimize(fun, x0, method=method)
        error = np.abs(result.x / answer - 1).max()
        print(f"  {name:7} success={result.success!s:6} error={error:.0e}  calls={result.nfev}")
