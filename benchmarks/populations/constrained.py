"""Random constrained problems, each drawn from its seed alone. SLSQP judges each answer."""

import warnings

import numpy as np
from scipy.optimize import minimize

import scipy_newton


def tiny_entries(random, size):
    """A start on a sphere, in which some entries only stand for zero."""
    centre, matrix = random.normal(size=size), random.normal(size=(size, size))
    start = random.normal(size=size)
    start[1:] *= np.where(random.random(size - 1) < 0.5, 10 ** -random.uniform(6, 18), 1)
    start /= np.linalg.norm(start)
    centre *= random.random(size) < 0.7

    def fun(y):
        return np.sum(np.cosh(y - centre)) + 0.2 * (y * y) @ matrix @ y

    return fun, [("eq", lambda y: y @ y - 1)], start


def mixed_constraints(random, size):
    """A wavy objective under an ellipsoid, a curved equality and a half-space."""
    waves, shape = random.normal(size=(3, size)), random.uniform(0.2, 1, size)
    normal, other = random.normal(size=(2, size))
    constraints = [
        ("ineq", lambda y: 4 - shape @ y**2),
        ("eq", lambda y: normal @ y + 0.2 * y[0] ** 2),
        ("ineq", lambda y: other @ y + 0.5),
    ]
    return lambda y: np.sum(np.sin(waves @ y)) + 0.05 * y @ y, constraints, random.normal(size=size)


def degenerate_saddle(random, size):
    """A feasible, stationary start whose reduced Hessian is singular, and which is no minimum."""
    turn = (
        np.linalg.qr(random.normal(size=(size, size)))[0] if random.random() < 0.5 else np.eye(size)
    )
    start, weight = random.normal(size=size) * random.integers(2), random.uniform(0.5, 2)
    falling = [
        lambda u: u[1] ** 3 + u[2] ** 2,
        lambda u: u[2] ** 2 - u[1] ** 4,
        lambda u: u[1] ** 2 * u[2],
        lambda u: u[1] ** 3 - 3 * u[1] * u[2] ** 2,
        lambda u: (u[2] - u[1] ** 2) * (u[2] - 3 * u[1] ** 2),
    ][random.integers(5)]
    curved = random.integers(2)

    def surface(y):
        u = turn @ (y - start)
        return u[0] - curved * (u[1] ** 2 + 0.5 * u[2] ** 2)

    def fun(y):
        u = turn @ (y - start)
        return weight * surface(y) + falling(u) + u[3:] @ u[3:] + 0.1 * (u @ u) ** 3 + 1

    return fun, [(random.choice(["eq", "ineq"]), surface)], start


KINDS = {kind.__name__: kind for kind in (tiny_entries, mixed_constraints, degenerate_saddle)}
FLAWS = ["noise", "steps", "single"]


class Case:
    """A problem in y, which the solver sees in x = origin + y / units, and perhaps rescaled."""

    def __init__(self, kind, seed, flaw=None):
        self.random = random = np.random.default_rng(seed)
        size = int(random.choice([3, 4, 7, 12]))
        self.fun, self.constraints, self.start = KINDS[kind](random, size)
        scrambled, shifted = random.random(2) < (0.6, 0.3)
        self.units = 10 ** (scrambled * random.uniform(-4, 4, size))
        self.weights = 10 ** (scrambled * random.uniform(-4, 4, 1 + len(self.constraints)))
        self.origin = shifted * random.normal(size=size) * 10 ** random.uniform(0, 4) / self.units
        self.flaw, self.level = flaw, 10 ** random.uniform(-11, -5) * bool(flaw)
        if flaw == "single":
            self.level = 3e-7

    def flawed(self, value):
        if self.flaw == "noise":
            return value + self.level * self.random.normal()
        if self.flaw == "steps":
            return self.level * np.round(value / self.level)
        return float(np.float32(value)) if self.flaw == "single" else value

    def seen(self, function, weight, with_jac, flawed=lambda value: value):
        def exact(x):
            return weight * function((x - self.origin) * self.units)

        def fun(x):
            return weight * flawed(function((x - self.origin) * self.units))

        def jac(x):
            return np.array([exact(x + 1e-30j * axis).imag for axis in np.eye(x.size)]) * 1e30

        return {"fun": fun, "jac": jac if with_jac else None}

    def solve(self, with_jac, meter=lambda function: function, **options):
        constraints = [
            {"type": str(kind), **self.seen(function, weight, with_jac)}
            for (kind, function), weight in zip(self.constraints, self.weights[1:], strict=True)
        ]
        objective = self.seen(self.fun, self.weights[0], with_jac, self.flawed)
        with np.errstate(all="ignore"):
            return minimize(
                meter(objective["fun"]),
                self.origin + self.start / self.units,
                jac=meter(objective["jac"]),
                method=scipy_newton.newton,
                constraints=constraints,
                options=options,
            )

    def fault(self, result):
        """What is wrong with the verdict, if anything."""
        if not result.success:
            return "no success"
        return "false success" if self.gain_nearby(result.x) > 1e-6 + 100 * self.level else ""

    def violation(self, y):
        return max(abs(c(y)) if kind == "eq" else -c(y) for kind, c in self.constraints)

    def gain_nearby(self, x):
        """The violation at x, or the decrease that SLSQP finds within 0.1, whichever is more."""
        y, random = (x - self.origin) * self.units, np.random.default_rng(0)
        gain = self.violation(y)
        for _ in range(3):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                other = minimize(
                    self.fun,
                    y + random.uniform(-0.03, 0.03, y.size),
                    method="SLSQP",
                    bounds=list(zip(y - 0.1, y + 0.1, strict=True)),
                    constraints=[{"type": str(kind), "fun": c} for kind, c in self.constraints],
                    tol=1e-12,
                )
            if self.violation(other.x) < 1e-9:
                gain = max(gain, self.fun(y) - other.fun)
        return gain


def _judged(case, seed, meter):
    return case.fault(case.solve(seed % 2 == 1, meter, final_hessian=seed % 5 > 0))


def constraints(seed, meter):
    """Curved constraints, some with tiny entries in x0, and half of them with a flaw in f."""
    kind = ["tiny_entries", "mixed_constraints"][seed // 2 % 2]
    return _judged(Case(kind, seed, [*FLAWS, None, None, None][seed // 4 % 6]), seed, meter)


def constrained_saddles(seed, meter):
    """Starts exactly on a constrained saddle that falls only at third or fourth order."""
    return _judged(Case("degenerate_saddle", seed), seed, meter)
