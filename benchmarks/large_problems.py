"""Large problems without general constraints, two of each kind, with exact derivatives.

Every builder takes a size and is seeded. No minimum is zero, so a relative gap has a meaning.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.optimize import Bounds, NonlinearConstraint

STIFFNESS = 1e6  # of the banded problems; their condition numbers are a few times this or more


@dataclass(frozen=True)
class Problem:
    """The fields are named as the arguments of `scipy.optimize.minimize`."""

    x0: np.ndarray
    fun: Callable[[np.ndarray], float]
    jac: Callable[[np.ndarray], np.ndarray]
    hess: Callable[[np.ndarray], Any] | None = None
    bounds: Bounds | None = None
    constraints: NonlinearConstraint | None = None


# Banded. The waves have a fixed length in samples, so a longer problem is no harder per variable.


def spring_chain(size: int) -> Problem:
    """Hardening springs smooth a signal with outliers, under a robust loss. Tridiagonal."""
    data = 2 * _waves(size) + 0.5 * np.random.default_rng(0).standard_t(3, size)
    hardening = 1e5  # makes the quartic term as large as the quadratic one at the minimum

    def fun(x: np.ndarray) -> float:
        squares = np.diff(x) ** 2
        springs = squares.sum() / 2 + hardening * (squares @ squares) / 4
        return float(np.sqrt(1 + (x - data) ** 2).sum() + STIFFNESS * springs)

    def jac(x: np.ndarray) -> np.ndarray:
        misfit, stretch = x - data, np.diff(x)
        tension = STIFFNESS * stretch * (1 + hardening * stretch**2)
        return misfit / np.sqrt(1 + misfit**2) - np.diff(np.pad(tension, 1))

    def hess(x: np.ndarray) -> sparse.csr_matrix:
        springs = STIFFNESS * (1 + 3 * hardening * np.diff(x) ** 2)
        diagonal = (1 + (x - data) ** 2) ** -1.5 + np.convolve(springs, [1, 1])
        return _symmetric({0: diagonal, 1: -springs})

    return Problem(np.zeros(size), fun, jac, hess)


def poisson_trend(size: int) -> Problem:
    """The log-rate of a series of counts, with a robust penalty on bending. Pentadiagonal."""
    counts = np.random.default_rng(1).poisson(np.exp(1 + _waves(size)))
    knee = 1e-3  # the second difference at which the penalty turns from quadratic to linear

    def softening(x: np.ndarray) -> np.ndarray:
        return np.sqrt(1 + (np.diff(x, 2) / knee) ** 2)

    def fun(x: np.ndarray) -> float:
        return float(np.exp(x).sum() - counts @ x + STIFFNESS * knee**2 * softening(x).sum())

    def jac(x: np.ndarray) -> np.ndarray:
        moments = STIFFNESS * np.diff(x, 2) / softening(x)
        return np.exp(x) - counts + np.diff(np.pad(moments, 2), 2)

    def hess(x: np.ndarray) -> sparse.csr_matrix:
        weights = STIFFNESS / softening(x) ** 3
        diagonal = np.exp(x) + np.convolve(weights, [1, 4, 1])
        return _symmetric({0: diagonal, 1: np.convolve(weights, [-2, -2]), 2: weights})

    return Problem(np.zeros(size), fun, jac, hess)


def _waves(size: int) -> np.ndarray:
    samples = np.arange(size)
    return np.sin(samples / 1500) + 0.5 * np.sin(samples / 230)


def _symmetric(bands: dict[int, np.ndarray]) -> sparse.csr_matrix:
    bands = bands | {-offset: band for offset, band in bands.items()}
    return sparse.diags(list(bands.values()), list(bands), format="csr")


# Energies on the unit square, with `side` × `side` interior nodes.


def minimal_surface(side: int) -> Problem:
    """A soap film on a wavy frame."""
    first, second = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2, indexing="ij")
    film = _Film(0.3 * np.sin(2 * np.pi * first) + 0.3 * np.cos(3 * np.pi * second) * first)
    start = film.frame[1:-1, 1:-1].flatten()
    return Problem(start, film.area, film.gradient, film.hessian)


def bratu(side: int) -> Problem:
    """Solid-fuel ignition, -Δu = 6 exp(u). The minimum is local, and vanishes near 6.8."""
    laplacian, source = _laplacian(side), 6 / (side + 1) ** 2
    return Problem(
        np.zeros(side**2),
        lambda u: float(u @ (laplacian @ u) / 2 - source * np.exp(u).sum()),
        lambda u: laplacian @ u - source * np.exp(u),
        lambda u: laplacian - sparse.diags(source * np.exp(u), format="csr"),
    )


def torsion(side: int) -> Problem:
    """A twisted elastic-plastic bar: a quadratic, with |u| at most the distance to the edge."""
    laplacian, load = _laplacian(side), 8 / (side + 1) ** 2
    nodes = np.linspace(0, 1, side + 2)[1:-1]
    to_edge = np.minimum(nodes, 1 - nodes)
    distance = np.minimum.outer(to_edge, to_edge).ravel()
    return Problem(
        np.zeros(side**2),
        lambda u: float(u @ (laplacian @ u) / 2 - load * u.sum()),
        lambda u: laplacian @ u - load,
        lambda u: laplacian.copy(),
        Bounds(-distance, distance),
    )


def draped_film(side: int) -> Problem:
    """A soap film on a flat frame, stretched over a broad, rippled dome."""
    first, second = np.meshgrid(*[np.linspace(-1, 1, side + 2)[1:-1]] * 2, indexing="ij")
    ripples = 0.02 * np.sin(6 * first) * np.cos(5 * second)
    dome = (0.3 * (1 - first**2) * (1 - second**2) - 0.04 + ripples).ravel()
    film = _Film(np.zeros((side + 2, side + 2)))
    problem = Problem(np.maximum(dome, 0), film.area, film.gradient, film.hessian)
    return replace(problem, bounds=Bounds(dome, np.full(dome.size, np.inf)))


def _laplacian(side: int) -> sparse.csr_matrix:
    line = _symmetric({0: np.full(side, 2.0), 1: np.full(side - 1, -1.0)})
    return sparse.kronsum(line, line, format="csr")


class _Film:
    """The area of a piecewise linear surface, with two triangles to each cell of the grid."""

    # Where each triangle's two legs lie among the edges that run down and across.
    LEGS = ((np.s_[:, :-1], np.s_[:-1]), (np.s_[:, 1:], np.s_[1:]))

    def __init__(self, frame: np.ndarray) -> None:
        self.frame, self.side = frame, len(frame) - 2
        self.spacing = 1 / (self.side + 1)

    def area(self, heights: np.ndarray) -> float:
        slopes = self._slopes(heights)
        total = sum(stretch.sum() for stretch in self._stretches(*slopes))
        return float(total * self.spacing**2 / 2)

    def gradient(self, heights: np.ndarray) -> np.ndarray:
        down, across = self._slopes(heights)
        lower, upper = (1 / stretch for stretch in self._stretches(down, across))
        flux_down = down[:, 1:-1] * (lower[:, 1:] + upper[:, :-1])
        flux_across = across[1:-1] * (lower[1:] + upper[:-1])
        divergence = np.diff(flux_down, axis=0) + np.diff(flux_across, axis=1)
        return -self.spacing / 2 * divergence.ravel()

    def hessian(self, heights: np.ndarray) -> sparse.csr_matrix:
        """Uses Aa² + 2Cab + Bb² = (A + C)a² + (B + C)b² - C(a - b)²: a weight for each edge."""
        down, across = self._slopes(heights)
        weight_down, weight_across = np.zeros_like(down), np.zeros_like(across)
        weight_skew = np.zeros((self.side + 1, self.side + 1))
        for (one, other), stretch in zip(self.LEGS, self._stretches(down, across), strict=True):
            factor, product = 0.5 / stretch**3, down[one] * across[other]
            weight_down[one] += factor * (1 + across[other] ** 2 - product)
            weight_across[other] += factor * (1 + down[one] ** 2 - product)
            weight_skew += factor * product
        return self._assemble(weight_down[:, 1:-1], weight_across[1:-1], weight_skew)

    def _assemble(self, down: np.ndarray, across: np.ndarray, skew: np.ndarray) -> Any:
        legs = down[:-1] + down[1:] + across[:, :-1] + across[:, 1:]
        bands = {
            0: (legs + skew[:-1, 1:] + skew[1:, :-1]).ravel(),
            1: -np.pad(across[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1],
            self.side - 1: -np.append(np.pad(skew[1:-1, 1:-1], ((0, 0), (1, 0))), 0),
            self.side: -down[1:-1].ravel(),
        }
        return _symmetric(bands)

    def _slopes(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid = self.frame.copy()
        grid[1:-1, 1:-1] = heights.reshape(self.side, self.side)
        return np.diff(grid, axis=0) / self.spacing, np.diff(grid, axis=1) / self.spacing

    def _stretches(self, down: np.ndarray, across: np.ndarray) -> list[np.ndarray]:
        return [np.sqrt(1 + down[one] ** 2 + across[other] ** 2) for one, other in self.LEGS]


# Logistic losses, written as plain functions of 100 coefficients.

FEATURES = 100


def correlated_logistic(observations: int) -> Problem:
    """Balanced classes, and standardised features that share five factors."""
    random = np.random.default_rng(2)
    shared = random.normal(size=(observations, 5)) @ random.normal(size=(5, FEATURES))
    design = shared + 0.5 * random.normal(size=(observations, FEATURES))
    design /= design.std(axis=0)
    return _logistic(design, design @ random.normal(0, 0.2, FEATURES), random)


def rare_event_logistic(observations: int) -> Problem:
    """Few positives, and skewed features that are neither centred nor scaled."""
    random = np.random.default_rng(3)
    units = np.geomspace(0.1, 10, FEATURES)
    features = random.exponential(size=(observations, FEATURES))
    log_odds = (features - 1) @ random.normal(0, 0.15, FEATURES) - 4
    design = features * units
    design[:, 0] = 1
    return _logistic(design, log_odds, random)


def _logistic(design: np.ndarray, log_odds: np.ndarray, random: np.random.Generator) -> Problem:
    """A unit ridge keeps the minimum finite in samples small enough to be separable."""
    labels = (random.random(log_odds.size) < special.expit(log_odds)).astype(float)

    def fun(x: np.ndarray) -> float:
        scores = design @ x
        return float(np.logaddexp(0, scores).sum() - labels @ scores + x @ x / 2)

    def jac(x: np.ndarray) -> np.ndarray:
        return (special.expit(design @ x) - labels) @ design + x

    def hess(x: np.ndarray) -> np.ndarray:
        chances = special.expit(design @ x)
        weighted = design * np.sqrt(chances * (1 - chances))[:, None]
        return weighted.T @ weighted + np.eye(FEATURES)

    return Problem(np.zeros(FEATURES), fun, jac, hess)


# Every variable is coupled to every other, and only the gradient is known.


def low_rank_quartic(size: int) -> Problem:
    """Quartic wells whose depths span three decades, coupled by a term of rank 20."""
    random = np.random.default_rng(4)
    depths, centres = random.permutation(np.geomspace(1, 1e3, size)), random.normal(size=size)
    coupling = random.normal(size=(20, size)) * np.sqrt(1e3 / size)

    def fun(x: np.ndarray) -> float:
        squares, coupled = (x - centres) ** 2, coupling @ (x - 1)
        return float(depths @ (squares / 2 + squares**2 / 4) + coupled @ coupled / 2)

    def jac(x: np.ndarray) -> np.ndarray:
        offsets = x - centres
        return depths * offsets * (1 + offsets**2) + (coupling @ (x - 1)) @ coupling

    return Problem(np.zeros(size), fun, jac)


def soft_maximum(size: int) -> Problem:
    """The log-sum-exp of many affine functions that share a few factors, with a light ridge."""
    random, pieces, ridge = np.random.default_rng(5), max(size // 5, 2), 1e-3
    mixing = random.normal(size=(pieces, pieces)) / np.sqrt(np.arange(1, pieces + 1))
    slopes = mixing @ random.normal(size=(pieces, size)) / np.sqrt(size / 10)
    offsets = 3 * random.normal(size=pieces)
    return Problem(
        np.zeros(size),
        lambda x: float(special.logsumexp(slopes @ x + offsets) + ridge * (x @ x) / 2),
        lambda x: special.softmax(slopes @ x + offsets) @ slopes + ridge * x,
    )
