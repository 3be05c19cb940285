"""Which way, and how far, difference steps go.

Along the Hessian's eigenvectors, with each step as long as its curvature allows, noise harms
every eigenvalue alike. Along the axes, it would wipe out the small ones.
"""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy.linalg import lapack

from scipy_newton._base import EPSILON, TINY, Array, Mask
from scipy_newton._core.differencing_point import DifferencingPoint
from scipy_newton._core.iterate import Curvature
from scipy_newton._levels import CERTAIN, MARGINAL, MINOR, MINUTE, SHORTEST_STEP, SIGNIFICANT
from scipy_newton._linalg.dense import all_of, any_of, eigen, symmetrised, unit_diagonal

# A Hessian stands for another point if it predicts each curvature there to this fraction.
UNCHANGED = 2e-4
# With fewer variables than this, that check would cost nearly as much as a new Hessian.
REUSE_SIZE = 3
# A step shows its curvature clearly if that is this many times its error.
_CLEAR = 6.0


def axis_basis(x: Array, lengths: Array) -> Array:
    """One step along each axis, exactly representable from x. Rows are steps."""
    lengths = np.maximum(lengths, SHORTEST_STEP * np.abs(x))
    return np.diag((x + lengths) - x)


def axis_lengths(base: DifferencingPoint, response: float, longest: Array) -> Array:
    """Of steps along the axes with |sᵀHs| = `response`, but none beyond `longest`."""
    curvatures = np.maximum(np.abs(cast(Array, base.hessian).diagonal()), TINY)
    return np.asarray(np.minimum(np.sqrt(response) / np.sqrt(curvatures), longest))


def eigen_basis(
    base: DifferencingPoint, response: float, longest: Array, unmixed: bool = False
) -> Array:
    """The same for conjugate steps.

    `unmixed` is for differences of values, whose steps are long enough for truncation to limit.
    """
    hessian, lengths = cast(Array, base.hessian), axis_lengths(base, response, longest)
    roots = np.sqrt(np.maximum(np.abs(hessian.diagonal()), TINY))
    steps = axis_basis(base.x, lengths)
    correlations = np.abs(hessian / roots[:, None] / roots)
    # A variable that is hardly correlated with the others gains nothing by mixing.
    mixed = correlations.sum(axis=1) - correlations.diagonal() > MINOR
    if unmixed:
        shares = lengths / longest
        # A variable whose step exceeds a tenth of the longest allowed has correlations that are
        # mostly noise, unless all steps are long, as under heavy noise.
        mixed &= (shares < MINOR) | (shares.min() > MINOR * MARGINAL)
    if base.box.bounded:
        # A variable within a few steps of a bound is differenced along its own axis.
        mixed &= base.clearance > SIGNIFICANT * lengths
    inner = mixed.nonzero()[0]
    if inner.size > 1:
        block, scale = (inner[:, None], inner), lengths[inner]
        values, vectors = eigen(hessian[block] * scale[:, None] * scale / response)
        stretch = 1 / np.sqrt(np.maximum(np.abs(values), EPSILON))
        rotated, firm = vectors.T * scale, values > 2 * MARGINAL
        if unmixed and np.count_nonzero(firm) > 1:
            relative = rotated[firm] * stretch[firm, None] / longest[inner]
            rotated[firm] = _towards_axes(relative) * longest[inner]
            stretch[firm] = 1.0
        steps[block] = rotated * np.minimum(stretch, headroom(rotated, longest[inner]))[:, None]
    return steps * np.maximum(least_factor(steps, base.x), 1.0)[:, None]


def _towards_axes(steps: Array) -> Array:
    """Steps that are just as conjugate, but that each move as few variables as they can.

    Eigenvectors of like eigenvalues are arbitrary mixtures, so one variable that is far from
    quadratic would force every step to be short. The variable that moves furthest is the likeliest
    to be one, and only one step moves it.
    """
    packed, order = lapack.dgeqp3(steps)[:2]
    places = order.argsort()
    # The triangular factor, with its columns back in their first order.
    return np.where(np.arange(len(steps))[:, None] <= places, packed[:, places], 0.0)


def headroom(steps: Array, longest: Array) -> Array:
    """The factor by which each step can grow before some variable moves beyond `longest`."""
    return np.asarray(1 / (np.abs(steps) / longest).max(axis=1))


def least_factor(steps: Array, x: Array) -> Array:
    """The factor by which each step can shrink before rounding swallows it."""
    return headroom(steps, np.maximum(SHORTEST_STEP * np.abs(x), TINY))


def place(wanted: Array, ahead: Array, behind: Array) -> tuple[Array, Mask]:
    """Fit steps of the `wanted` lengths into the room `ahead` and `behind`.

    Returns signed lengths and which are one-sided. A two-sided step can be taken twice either
    way, and a one-sided step three times forward.
    """
    one_sided = np.minimum(ahead, behind) < 2 * wanted
    if not any_of(one_sided):
        return wanted, one_sided
    fitted = np.minimum(wanted, np.maximum(ahead, behind) / 3)
    return np.where(one_sided, np.where(ahead >= behind, fitted, -fitted), wanted), one_sided


def fitted(base: DifferencingPoint, steps: Array) -> tuple[Array, Mask]:
    """The steps, turned and shortened to fit the box, and which are one-sided."""
    if not base.box.bounded or all_of(2 * np.abs(steps) <= base.clearance):
        return steps, np.zeros(len(steps), dtype=bool)
    lengths, one_sided = place(np.ones(len(steps)), *base.box.room_both_ways(base.x, steps))
    return steps * lengths[:, None], one_sided


def dual(steps: Array) -> Array:
    """The inverse of a step basis, whose rows and columns may each differ hugely in size."""
    columns = np.abs(steps).max(axis=0)
    scaled = steps / columns
    rows = np.abs(scaled).max(axis=1)
    inverse, failed = lapack.dgesv(scaled / rows[:, None], np.diag(1 / rows))[2:]
    return np.asarray(inverse / (np.nan if failed else columns[:, None]))


class Resolution:
    """What a measured matrix of sᵀHt over a basis of steps resolves.

    `errors` holds the error of each diagonal entry. An eigenvalue that is lost in the error is
    lifted up to it.
    """

    def __init__(self, steps: Array, responses: Array, errors: Array) -> None:
        self._steps, self._responses, self._errors = steps, responses, errors
        scale, _ = unit_diagonal(np.abs(responses) + np.diag(errors))
        self._values, vectors = eigen(responses / scale[:, None] / scale)
        self._vectors, self.dual = vectors.T / scale, dual(steps)
        squares = self._vectors * self._vectors
        self._uncertainty = squares @ errors
        sizes = np.maximum(np.abs(self._values), np.maximum(self._uncertainty, EPSILON))
        self.variances: Array = (1 / sizes) @ squares  # the diagonal of the inverse

    def curvature(self) -> Curvature:
        """The Hessian, which is `improvable` if steps of clear curvature blur one another."""
        responses, errors, uncertainty = self._responses, self._errors, self._uncertainty
        diagonal, lost = np.abs(responses.diagonal()), np.abs(self._values) < uncertainty
        unresolved = self._vectors[lost]
        if any_of(lost):
            # Each entry takes a share in proportion to its error, which spares the accurate ones.
            lifted = unresolved * errors / uncertainty[lost, None]
            responses = responses + (lifted.T * (uncertainty - self._values)[lost]) @ lifted
        # Steps are far from conjugate if their correlation inflates a variance tenfold, or doubles
        # it under noise so heavy that it masks the rest.
        inflation, blur = self.variances * diagonal, self.variances * errors
        inflated = (inflation > SIGNIFICANT) & (blur > MINUTE) | (inflation > 2) & (blur > MINOR)
        return Curvature(
            symmetrised(self.dual @ responses @ self.dual.T),
            unresolved=unresolved @ self._steps,
            improvable=any_of(inflated & (diagonal > _CLEAR * errors)),
        )


def inherited_errors(steps: Array, hessian: Array, error: float) -> tuple[Array, Mask]:
    """The error in each sᵀHs, if H scaled to a unit diagonal is off by `error`.

    The mask marks the steps of such small curvature that measuring along them does far better.
    """
    errors = error * (steps * steps) @ np.abs(hessian.diagonal())
    responses = np.abs(np.einsum("ij,ij->i", steps @ hessian, steps))
    # A curvature is measured again only if that would cut its error greatly.
    return errors, errors >= max(UNCHANGED, CERTAIN * error) * responses
