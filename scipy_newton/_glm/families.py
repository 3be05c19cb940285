"""The families and links of generalised linear models, row by row in the linear predictor η."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from scipy_newton._base import Array

# Beyond this, exp(η) overflows or vanishes, and no probability changes any more.
_EXTREME = 700.0


class Derivatives(NamedTuple):
    """Of each row's loss with respect to η."""

    derivative: Array
    curvature: Array
    information: Array  # the curvature's expectation, which is never negative


class Family(ABC):
    """A distribution with one link."""

    dispersed = False  # whether the dispersion is estimated, and not known to be 1
    has_poles = False  # whether the mean passes through infinity inside its domain
    # The least and the greatest response, and that range in words.
    response_range = -math.inf, math.inf, "finite"

    def link(self, mean: Array) -> Array:
        """η for these means."""
        return mean

    @abstractmethod
    def loss(self, eta: Array, y: Array) -> Array:
        """Half the unit deviance, but for `floor`. It is not finite outside the mean's domain."""

    def floor(self, y: Array) -> Array:
        """The loss of a perfect fit, where leaving it in saves time."""
        return np.zeros(1)

    @abstractmethod
    def derivatives(self, eta: Array, y: Array) -> Derivatives:
        """Those of the loss."""

    def safe_means(self, y: Array, average: float) -> Array:
        """Means near the responses that lie well inside the domain."""
        return (y + average) / 2

    def escapes(self, y: Array) -> Array:
        """±1 for each row that is fitted ever better as η goes to ±∞, and otherwise 0."""
        return np.zeros(y.size)


class Linear(Family):
    """The Gaussian family with the identity link."""

    dispersed = True

    def loss(self, eta: Array, y: Array) -> Array:
        return (eta - y) ** 2 / 2

    def derivatives(self, eta: Array, y: Array) -> Derivatives:
        return Derivatives(eta - y, np.ones(eta.size), np.ones(eta.size))


class _Power(Family):
    """The variance is μ to the power `variance_power`, and η is μ to the `power`; 0 is the log."""

    variance_power: int

    def __init__(self, power: float) -> None:
        self._power = power
        self.has_poles = power < 0 and not self.variance_power

    def link(self, mean: Array) -> Array:
        return mean**self._power if self._power else np.log(mean)

    def _mean(self, eta: Array) -> Array:
        if not self._power:
            return np.exp(eta)
        inside = np.where(eta > 0, eta, np.nan) if self.variance_power else eta
        return inside ** (1 / self._power)

    def derivatives(self, eta: Array, y: Array) -> Derivatives:
        # In terms of the rate μ'/μ, so that a mean which underflows never divides.
        mean = self._mean(eta)
        rate = 1 / (self._power * eta) if self._power else 1.0
        factor = rate * mean ** (1 - self.variance_power)
        excess = 1 - self._power - self.variance_power  # zero for the canonical link
        curvature = factor * rate * ((1 + excess) * mean - excess * y)
        return Derivatives(factor * (mean - y), curvature, factor * rate * mean)

    def safe_means(self, y: Array, average: float) -> Array:
        if self._power and not self.variance_power and average < 0:
            return (np.minimum(y, 0.0) + average) / 2  # the inverse link has a negative branch
        return (np.maximum(y, 0.0) + (abs(average) or 1.0)) / 2

    def escapes(self, y: Array) -> Array:
        return np.where((y <= 0) & (self._power == 0), -1.0, 0.0)


class Gaussian(_Power):
    """With the log or the inverse link."""

    dispersed, variance_power = True, 0

    def loss(self, eta: Array, y: Array) -> Array:
        return (self._mean(eta) - y) ** 2 / 2


class Poisson(_Power):
    """Counts, or any response whose variance is its mean."""

    variance_power, response_range = 1, (0.0, math.inf, "zero or positive")

    def loss(self, eta: Array, y: Array) -> Array:
        mean = self._mean(eta)
        return np.where(y > 0, y * _above_tangent(mean / y), mean)


class Gamma(_Power):
    """Positive responses with a constant coefficient of variation."""

    dispersed, variance_power, response_range = True, 2, (math.ulp(0.0), math.inf, "positive")

    def loss(self, eta: Array, y: Array) -> Array:
        return _above_tangent(y / self._mean(eta))


def _above_tangent(ratio: Array) -> Array:
    """r - 1 - log r. The deviance's usual form would cancel terms as large as the response."""
    return ratio - 1 - np.log(ratio)


class Binomial(Family):
    """Proportions. Both tails are kept as logarithms, since 1 - p rounds to zero too soon."""

    response_range = (
        0.0,
        1.0,
        "between 0 and 1 (give counts as proportions, with the trials as `weights`)",
    )

    @abstractmethod
    def _logs(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p)."""

    @abstractmethod
    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        """p'/p, p'/(1 - p) and p''/p'."""

    def loss(self, eta: Array, y: Array) -> Array:
        success, failure = self._logs(eta)
        return -(y * success + (1 - y) * failure)

    def floor(self, y: Array) -> Array:
        proportions = (y * (1 - y)).any()
        return np.asarray(special.entr(y) + special.entr(1 - y)) if proportions else np.zeros(1)

    def derivatives(self, eta: Array, y: Array) -> Derivatives:
        rise, fall, change = self._rates(eta)
        up, down = y * rise, (1 - y) * fall
        return Derivatives(down - up, up * (rise - change) + down * (fall + change), rise * fall)

    def safe_means(self, y: Array, average: float) -> Array:
        return (y + (average if 0 < average < 1 else 0.5)) / 2

    def escapes(self, y: Array) -> Array:
        return np.where(y == 1, 1.0, np.where(y == 0, -1.0, 0.0))


class Logit(Binomial):
    """p = 1 / (1 + exp(-η))."""

    link = special.logit

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        shared = np.log1p(np.exp(-np.abs(eta)))
        return np.minimum(eta, 0.0) - shared, -np.maximum(eta, 0.0) - shared

    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(np.minimum(eta, _EXTREME))
        failure = 1 / (1 + odds)
        success = odds * failure
        return failure, success, failure - success

    def derivatives(self, eta: Array, y: Array) -> Derivatives:
        failure, success = self._rates(eta)[:2]
        variance = success * failure  # the link is canonical, so this is the curvature too
        return Derivatives((1 - y) * success - y * failure, variance, variance)


class Probit(Binomial):
    """p is the normal distribution function."""

    link = special.ndtri

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        return special.log_ndtr(eta), special.log_ndtr(-eta)

    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        density, (success, failure) = -(eta * eta + math.log(2 * math.pi)) / 2, self._logs(eta)
        return np.exp(density - success), np.exp(density - failure), -eta


class Cauchit(Binomial):
    """p is the Cauchy distribution function."""

    def link(self, mean: Array) -> Array:
        return np.tan(np.pi * (mean - 0.5))

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        tail = np.arctan2(1.0, np.abs(eta)) / np.pi
        small, large = np.log(tail), np.log1p(-tail)
        return np.where(eta > 0, large, small), np.where(eta > 0, small, large)

    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        peak = 1 / (1 + eta * eta)
        return peak / np.arctan2(1.0, -eta), peak / np.arctan2(1.0, eta), -2 * eta * peak


class ComplementaryLogLog(Binomial):
    """p = 1 - exp(-exp(η))."""

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        hazard = np.exp(np.minimum(eta, _EXTREME))
        return np.where(eta < -_EXTREME, eta, _log_complement(-hazard)), -hazard

    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        hazard = np.exp(np.clip(eta, -_EXTREME, _EXTREME))
        return hazard / np.expm1(hazard), hazard, 1 - hazard


class LogBinomial(Binomial):
    """p = exp(η), for η < 0."""

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        return eta, _log_complement(eta)

    def _rates(self, eta: Array) -> tuple[Array, Array, Array]:
        return np.ones(eta.size), 1 / np.expm1(-eta), np.ones(eta.size)

    def escapes(self, y: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)


def _log_complement(log: Array) -> Array:
    """log(1 - p) from log p, by whichever form keeps its digits."""
    return np.where(log < -math.log(2), np.log1p(-np.exp(log)), np.log(-np.expm1(log)))


# Each family's first link is its default.
FAMILIES: dict[str, dict[str, Family]] = {
    "binomial": {
        "logit": Logit(),
        "probit": Probit(),
        "cloglog": ComplementaryLogLog(),
        "cauchit": Cauchit(),
        "log": LogBinomial(),
    },
    "poisson": {"log": Poisson(0), "identity": Poisson(1), "sqrt": Poisson(0.5)},
    "gamma": {"inverse": Gamma(-1), "log": Gamma(0), "identity": Gamma(1)},
    "gaussian": {"identity": Linear(), "log": Gaussian(0), "inverse": Gaussian(-1)},
}
