"""Random problems made of an awkward shape and a flaw, each drawn from its seed alone."""

import math

import numpy as np
from scipy.optimize import minimize

import scipy_newton

# Each has a singular Hessian at zero, and falls from there only at third or fourth order.
SADDLES = [
    lambda a, b: a**3 + b**2,
    lambda a, b: b**2 - a**4,
    lambda a, b: a**2 * b,
    lambda a, b: a**3 - 3 * a * b**2,
    lambda a, b: (b - a**2) * (b - 3 * a**2),
    lambda a, b: a**4 + b**4 - 3 * a**2 * b**2,
    lambda a, b: a * b**3 + a**4,
    lambda a, b: a**4 + b**4 - 2.5 * a**3 * b,
]


def bowl(u):
    return np.sum(np.sqrt(1 + u * u) - 1 + 0.1 * np.sin(u) ** 2)


# Each has the least value 0, and no other local minimum.
SHAPES = {
    "bowl": bowl,
    "valley": lambda u: 100 * (u[1] - u[0] ** 2) ** 2 + bowl(u[2:]) + (u[0] - 1) ** 2,
    "redundant": lambda u: bowl(u[: (u.size + 1) // 2]),
    "product": lambda u: (u[0] * u[1] - 1) ** 2 + bowl(u[2:]),
    "ring": lambda u: (u @ u - 1) ** 2,
    "quartic": lambda u: np.sum(u[:2] ** 4) + bowl(u[2:]),
    "inflection": lambda u: u[0] ** 3 + u[0] ** 4 + 27 / 256 + bowl(u[1:]),
    "plateau": lambda u: 1 - np.exp(-3 * u @ u / u.size),
    "asymptote": lambda u: np.exp(-u[0]) + bowl(u[1:]),
    "slow asymptote": lambda u: 1 / np.sqrt(1 + u[0] ** 2) + bowl(u[1:]),
    "kink": lambda u: u[0] * np.sign(u[0].real) + bowl(u - 0.3) - bowl(np.array([0.3])),
}
# The entries of u that the shape's curvature at the minimum leaves undetermined.
FLAT = {
    "redundant": lambda size: list(range((size + 1) // 2, size)),
    "product": lambda size: [0, 1],
    "ring": lambda size: list(range(size)),
    "quartic": lambda size: [0, 1],
    "asymptote": lambda size: [0],
    "slow asymptote": lambda size: [0],
}
SMOOTH = [shape for shape in SHAPES if shape != "kink"]


class Case:
    """A function of y, which the solver sees with its flaw, in x = origin + y / units."""

    def __init__(self, seed, shapes, flaws):
        self.random = random = np.random.default_rng(seed)
        size = int(random.choice([2, 2, 2, 3, 3, 4, 4, 7, 12, 20]))
        self.shape = str(random.choice(shapes))
        self.flaw = str(random.choice(flaws))
        self.with_jac = bool(random.integers(2)) or self.flaw.startswith("wrong")
        self.saddle = SADDLES[random.integers(len(SADDLES))]
        turned, centred, scrambled, shifted, stationary = random.random(5) < (
            0.5,
            0.3,
            0.4,
            0.2,
            0.15,
        )
        self.turn = np.linalg.qr(random.normal(size=(size, size)))[0] if turned else np.eye(size)
        self.centre = random.normal(size=size) * (not centred)
        away = random.normal(size=size) * (0.3 if self.shape == "saddle" else 1.5)
        self.start = self.centre + away * (not stationary)
        self.constant = random.choice([0, 1, 1, 100])
        self.units = 10 ** (scrambled * random.uniform(-4, 4, size))
        self.weight = 10 ** (scrambled * random.uniform(-4, 4))
        self.origin = shifted * random.normal(size=size) * 10 ** random.uniform(0, 4) / self.units
        self.level = 10 ** random.uniform(-10, -3) * (
            self.flaw in ("noise", "steps", "jumps", "tol")
        )
        if self.flaw == "single":
            self.level = 1e-7 * (1 + self.constant)
        self.edge = self.start[0] - 10 ** random.uniform(-6, 0.5)
        self.bias = random.normal(size=size) * 10 ** random.uniform(-6, -1)
        self.cells = random.normal(size=size)
        self.final_hessian = random.random() < 0.8
        self.stiffness = 10 ** random.uniform(3, 25)
        if self.flaw == "tiny start":
            self.start = self.start * 10 ** random.uniform(-18, -6, size)

    def __repr__(self):
        return f"{self.shape} with {self.flaw}, {'with' if self.with_jac else 'no'} jac"

    def smooth(self, y):
        u = self.turn @ (y - self.centre)
        if self.shape == "saddle":
            return self.saddle(u[0], u[1]) + u[2:] @ u[2:] + 0.1 * (u @ u) ** 3
        return SHAPES[self.shape](u)

    def fun(self, x):
        y, flaw = (x - self.origin) * self.units, self.flaw
        if flaw in ("wall", "nan") and y[0] < self.edge:
            return 1e10 if flaw == "wall" else math.nan
        value = self.smooth(y) + self.constant
        if flaw == "noise":
            value += self.level * self.random.normal()
        elif flaw == "steps":
            value = self.level * np.round(value / self.level)
        elif flaw == "jumps":
            value += self.level * np.sin(1e3 * np.floor(300 * y) @ self.cells)
        elif flaw == "single":
            value = float(np.float32(value))
        return self.weight * value

    def jac(self, x):
        y = (x - self.origin) * self.units
        slopes = np.array([self.smooth(y + 1e-30j * axis).imag for axis in np.eye(y.size)]) * 1e30
        return self.weight * self.units * (slopes + self.bias * (self.flaw == "wrong jac"))

    def hess(self, x):
        return self.weight * self.stiffness * np.diag(self.units**2)

    def solve(self, meter, method=scipy_newton.newton):
        lower = np.full(self.start.size, -np.inf)
        lower[0] = self.origin[0] + self.edge / self.units[0]
        with np.errstate(all="ignore"):
            return minimize(
                meter(self.fun),
                self.origin + self.start / self.units,
                method=method,
                jac=meter(self.jac) if self.with_jac else None,
                hess=self.hess if self.flaw == "wrong hess" else None,
                bounds=[(limit, None) for limit in lower] if self.flaw == "bounds" else None,
                tol=self.level if self.flaw == "tol" else None,
                options={"final_hessian": self.final_hessian, "maxiter": 300},
            )

    def fault(self, result):
        """What is wrong with the verdict and its flags, if anything."""
        if not result.success:
            y = (result.x - self.origin) * self.units
            at_wall = self.flaw in ("wall", "nan") and y[0] < self.edge + 1e-3
            excused = {
                "wrong jac": "gradient is wrong" in result.message,
                "wall": at_wall and "wall" in result.message,
                "nan": at_wall and "NaN" in result.message,
            }
            return "" if excused.get(self.flaw) else "no success"
        # At a kink, the proof allows for a gap of up to a thousand times the noise.
        if self.excess(result.x) > (1 if result.smooth else 100):
            return "false success"
        if self.flaw in ("bounds", "wall", "nan", "tol") or self.shape == "saddle":
            return ""
        if result.smooth == (self.shape == "kink"):
            return "wrong `smooth`"
        flat = FLAT.get(self.shape, lambda size: [])(self.start.size)
        involved = np.flatnonzero(self.turn[flat].any(axis=0))
        exact = involved.size < self.start.size or not len(flat)
        right = np.array_equal(np.flatnonzero(result.flat), involved) if exact else result.singular
        return "" if right else "wrong `flat`"

    def excess(self, x):
        """The decrease that is left, as a multiple of what the flaw excuses."""
        y, limited = (x - self.origin) * self.units, self.flaw in ("wall", "nan", "bounds")
        with np.errstate(all="ignore"):
            gain = (
                self._gain_nearby(y, limited)
                if limited or self.shape == "saddle"
                else self.smooth(y)
            )
            progress = self.smooth(self.start) if self.flaw == "tol" else 1.0
        return gain / (1e-6 + 100 * self.level * max(progress, 1.0))

    def _gain_nearby(self, y, limited):
        lower, upper = y - 0.1, y + 0.1
        lower[0] = max(lower[0], min(self.edge, y[0])) if limited else lower[0]
        starts = y + np.random.default_rng(0).uniform(-0.03, 0.03, (3, y.size))
        ends = [
            minimize(self.smooth, start, method="SLSQP", bounds=np.c_[lower, upper], tol=1e-12).fun
            for start in np.clip(starts, lower, upper)
        ]
        return self.smooth(y) - min(ends)


def _population(description, shapes, flaws):
    def member(seed, meter):
        case = Case(seed, shapes, flaws)
        return case.fault(case.solve(meter))

    member.__doc__ = description
    return member


shapes = _population("Flat, degenerate and level minima.", SMOOTH, ["none", "bounds", "tol"])
saddles = _population("Starts on or near a degenerate saddle.", ["saddle"], ["none", "bounds"])
guards = _population("A huge constant or NaN fences off the domain.", SMOOTH, ["wall", "nan"])
noise = _population("Random noise, or coarse rounding, in f.", SMOOTH, ["noise", "steps"])
jumps = _population("Many small jumps in f.", SMOOTH, ["jumps"])
float32 = _population("f is rounded to single precision.", SMOOTH, ["single"])
kinks = _population("A kink at the minimum.", ["kink"], ["none", "bounds", "single", "noise"])
tiny_starts = _population("Entries of x0 that only stand for zero.", SMOOTH, ["tiny start"])
bad_derivatives = _population("A wrong `jac` or `hess`.", SMOOTH, ["wrong jac", "wrong hess"])


def exact_saddles(seed, meter):
    """Starts exactly on a degenerate saddle."""
    case = Case(seed, ["saddle"], ["none"])
    case.start = case.centre
    return case.fault(case.solve(meter))


def textbook(seed, meter):
    """The same shapes, by each safeguarded textbook method."""
    name = ["trust_exact", "modified_newton", "cubic_newton", "trust_dogleg"][seed % 4]
    case = Case(seed, [*SMOOTH, "saddle"], ["none", "single", "wrong jac"])
    return case.fault(case.solve(meter, getattr(scipy_newton, name)))
