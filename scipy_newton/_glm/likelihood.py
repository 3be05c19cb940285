"""The objective of a generalised linear model: half the deviance, plus the penalty."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scipy_newton._base import Array, Mask, cached
from scipy_newton._core.functions import Functions
from scipy_newton._glm.families import Derivatives, Family
from scipy_newton._linalg.tall import Tall

# With sparse X, a Hessian of more columns than this is worth keeping sparse.
_MANY_COLUMNS = 300
# A formula's temporaries for this many rows stay in the cache.
_RUN = 8192


@dataclass(eq=False)
class Likelihood:
    """The data, once checked. Floating-point warnings are for the caller to silence."""

    design: Tall
    y: Array
    family: Family
    weights: Array
    offset: Array
    penalty: Array

    @cached
    def present(self) -> Mask:
        """The rows that have some weight."""
        return self.weights > 0

    @cached
    def floor(self) -> Array:
        """Each row's loss at a perfect fit."""
        return self.family.floor(self.y)

    @cached
    def escapes(self) -> NDArray[np.int8]:
        """±1 for each row that is fitted ever better as η goes to ±∞, and otherwise 0."""
        return self.family.escapes(self.y).astype(np.int8)

    @cached
    def average(self) -> float:
        """The weighted mean of the responses."""
        return float(self.weights @ self.y / self.weights.sum())

    @cached
    def centre(self) -> float:
        """The η of a constant mean near the average, which is inside the domain."""
        mean = self.family.safe_means(np.array([self.average]), self.average)
        return float(self.family.link(mean)[0])

    @cached
    def runs(self) -> list[slice]:
        """The rows, in runs short enough that a formula's temporaries stay in the cache."""
        return [slice(first, first + _RUN) for first in range(0, self.y.size, _RUN)]

    def half_deviance(self, eta: Array) -> float:
        """At these linear predictors; infinite outside the domain."""
        eta, floor = (np.broadcast_to(column, self.y.shape) for column in (eta, self.floor))
        total = sum(
            float((self.weights[at] * (self.family.loss(eta[at], self.y[at]) - floor[at])).sum())
            for at in self.runs
        )
        return total if math.isfinite(total) else math.inf


class Fit:
    """The model at one set of coefficients."""

    def __init__(self, likelihood: Likelihood, x: Array) -> None:
        self.likelihood, self.x = likelihood, x.copy()
        self.eta = likelihood.design.times(x) + likelihood.offset
        self.eta[~likelihood.present] = likelihood.centre  # they must not limit the domain

    @cached
    def half_deviance(self) -> float:
        """The value without the penalty."""
        return self.likelihood.half_deviance(self.eta)

    @property
    def value(self) -> float:
        """The objective."""
        return self.half_deviance + float((self.likelihood.penalty * self.x) @ self.x) / 2

    @cached
    def rows(self) -> Derivatives:
        """The derivatives of each row's loss, before weighting."""
        data, found = self.likelihood, np.empty((3, self.eta.size))
        for at in data.runs:
            found[:, at] = data.family.derivatives(self.eta[at], data.y[at])
        return Derivatives(*found)

    @property
    def working_weights(self) -> Array:
        """W in the Fisher information XᵀWX."""
        return self.likelihood.weights * self.rows.information


class Evaluator:
    """The functions for one run. The three share the work at the latest point."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._latest: Fit | None = None

    def at(self, x: Array) -> Fit:
        """The fit at these coefficients."""
        fit = self._latest
        if fit is None or not np.array_equal(fit.x, x):
            fit = self._latest = None  # its arrays are freed before the next are made
            fit = self._latest = Fit(self.likelihood, x)
        return fit

    def value(self, x: Array) -> float:
        """The objective."""
        with np.errstate(all="ignore"):
            return self.at(x).value

    def gradient(self, x: Array) -> Array:
        """Its gradient."""
        data = self.likelihood
        with np.errstate(all="ignore"):
            slopes = data.weights * self.at(x).rows.derivative
            return data.design.transposed_times(slopes) + data.penalty * x

    def hessian(self, x: Array) -> Any:
        """Its Hessian, which is sparse if X is sparse and wide."""
        data = self.likelihood
        gram = data.design.gram if data.design.columns > _MANY_COLUMNS else data.design.dense_gram
        with np.errstate(all="ignore"):
            return gram(data.weights * self.at(x).rows.curvature, data.penalty)


@dataclass
class LikelihoodFunctions(Functions):
    """Functions that also lead a stepper to the data behind them."""

    evaluator: Evaluator = field(kw_only=True)
