"""One object of each kind that users store. Every problem here has a closed-form answer."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der

import scipy_newton

START = [-1.2, 1.0]
TIMES, SIGNAL = np.arange(4.0), np.array([1.0, 3.0, 4.0, 8.0])
GROUPS, COUNTS = [[1, 0], [1, 0], [1, 1], [1, 1]], [1, 3, 5, 7]
LARGE = 600


def newton(fun=rosen, start=START, **keywords):
    return minimize(fun, start, method=scipy_newton.newton, **keywords)


def line(parameters):
    return parameters[0] + parameters[1] * TIMES - SIGNAL


def large(**keywords):
    return newton(
        lambda x: np.sum((x - 1) ** 2), np.zeros(LARGE), jac=lambda x: 2 * (x - 1), **keywords
    )


def profile():
    def chi2(x):
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2

    bounds = [(0, None), (None, None)]
    fit = newton(chi2, [2.0, 3.0], bounds=bounds)
    return scipy_newton.profile(chi2, fit, kind="chi2", bounds=bounds, names=["a", "b"])


def contour():
    def chi2(x):
        return x @ x

    return scipy_newton.contour(chi2, newton(chi2), [0, 1], kind="chi2", level=1 - np.exp(-0.5))


def straight(times, offset, slope):
    return offset + slope * times


def twice_the_identity(x):
    return 2 * sparse.identity(LARGE, format="csr")


SAMPLES = {
    "minimum": lambda: newton(lambda x: rosen(x), options={"return_all": True}),
    "failure": lambda: newton(options={"maxiter": 2}),
    "constrained": lambda: newton(lambda x: x @ x, constraints=LinearConstraint([1, 1], lb=2)),
    "comparison": lambda: scipy_newton.compare(rosen, START, [scipy_newton.newton], jac=rosen_der),
    "check": lambda: scipy_newton.check_derivatives(rosen, START, jac=lambda x: -rosen_der(x)),
    "method": lambda: scipy_newton.trust_exact,
    "squares": lambda: newton(scipy_newton.SumOfSquares(line)),
    "least_squares": lambda: scipy_newton.least_squares(line, START),
    "root": lambda: scipy_newton.root(lambda x: x**2 - 4, [1.0]),
    "glm": lambda: newton(scipy_newton.GLM(GROUPS, COUNTS, "poisson")),
    "summary": lambda: scipy_newton.summary(
        scipy_newton.least_squares(line, START), names=["a", "b"]
    ),
    "profile": profile,
    "contour": contour,
    "curve fit": lambda: scipy_newton.curve_fit(straight, TIMES, SIGNAL),
    "batch": lambda: scipy_newton.batch.curve_fit(straight, TIMES, [SIGNAL, -SIGNAL], [1, 1]),
    "kink": lambda: newton(lambda x: abs(x[0] - 1) + (x[1] - 2) ** 2),
    "large": lambda: large(hess=twice_the_identity),
    "large constrained": lambda: large(
        hess=twice_the_identity, constraints=LinearConstraint(sparse.eye(1, LARGE), 3, 3)
    ),
}
