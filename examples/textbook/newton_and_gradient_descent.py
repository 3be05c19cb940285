"""Newton and gradient descent
===========================

Newton's method beside fixed-step gradient descent, in Rosenbrock's valley.
"""

from matplotlib import pyplot
from scipy.optimize import rosen, rosen_der, rosen_hess

import scipy_newton

methods = {
    "gradient descent": (
        scipy_newton.gradient_descent,
        {"line_search": None, "step_size": 0.002, "maxiter": 5000},
    ),
    "pure Newton": scipy_newton.pure_newton,
    "damped Newton": scipy_newton.damped_newton,
}
table = scipy_newton.compare(rosen, [-0.5, 0.1], methods, jac=rosen_der, hess=rosen_hess)
print(table)

_, (paths, whole, zoom) = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
scipy_newton.plot(table, "path", ax=paths).set_title("Paths")
scipy_newton.plot(table, ax=whole, lowest=0).set_title("Convergence")
scipy_newton.plot(table, ax=zoom, lowest=0).set(title="The first 20 iterations", xlim=(0, 20))
pyplot.show()
