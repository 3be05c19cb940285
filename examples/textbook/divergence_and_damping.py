"""Divergence and damping
======================

On sqrt(1 + x^2), pure Newton maps x to -x^3. Damping cures that.
"""

import numpy as np
from matplotlib import pyplot

import scipy_newton

table = scipy_newton.compare(
    lambda x: np.sqrt(1 + x**2).sum(),
    [1.1, 1.05],
    [scipy_newton.pure_newton, scipy_newton.damped_newton],
    jac=lambda x: x / np.sqrt(1 + x**2),
    hess=lambda x: np.diag((1 + x**2) ** -1.5),
)
print(table)
for label, result in table.items():
    print(f"{label}: x[0] =", ", ".join(f"{x[0]:.3g}" for x in result.allvecs))
scipy_newton.plot(table, lowest=2)
pyplot.show()
