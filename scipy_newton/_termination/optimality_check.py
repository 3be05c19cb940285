"""Tests on f itself that a point which the model takes for a minimum is one."""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding, indices
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.stepper import Verdict, accepted, improved
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._levels import CERTAIN, MARGINAL
from scipy_newton._linalg.dense import Symmetric, row_lengths, unit_rows
from scipy_newton._termination import diagnosis
from scipy_newton._termination.asymptote import Asymptote
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import blame_gradient
from scipy_newton._termination.kinks import is_kink
from scipy_newton._termination.model_check import ModelCheck
from scipy_newton._termination.plateau import lower_on_the_way_back
from scipy_newton._termination.probes import Probes, null_directions
from scipy_newton._termination.roughness import as_noise, between_jumps, between_kinks
from scipy_newton._termination.sizes import with_sizes_from, without_unseen_sizes
from scipy_newton._termination.threshold import HEAVY, is_noisier_than, least_change


class OptimalityCheck:
    """The examination of one point: correct the model, search where it is in doubt, and judge.

    The model says that no decrease of `worthwhile` or above the noise is left. `stalled` says that
    it does so only because steps have failed.
    """

    def __init__(
        self, problem: Problem, point: Iterate, stalled: bool = False, worthwhile: float = 0.0
    ) -> None:
        self._problem, self._point = problem, point
        self._stalled, self._worthwhile = stalled, worthwhile
        self._check = check = ModelCheck(problem, point)
        self._doubtful, self._trusted = check.suspects(), check.trusted
        self._accurate, self._quiet = check.accurate, check.miss <= CERTAIN * point.model.noise
        self._null = null_directions(point)

    def verdict(
        self,
        reason: Finding,
        options: TerminationOptions,
        divergence: Divergence,
        asymptote: Asymptote,
    ) -> Verdict:
        """Better derivatives, a lower point, or the end of the run for the model's `reason`."""
        problem, point = self._problem, self._point
        if better := self._corrected():
            return improved(better)
        threshold = least_change(problem, point, self._stalled)
        margin = max(threshold, self._worthwhile)
        tolerant = reason.cause is Cause.TOLERANCE and margin > threshold
        probes = Probes(problem, point, threshold, self._worthwhile, tolerant)
        lower = self._searched(probes)
        flat = [] if lower else [*self._null, *probes.flat]
        unclear = diagnosis.moving(point, [*flat, *self._doubtful])
        lower = lower or asymptote.test(point, unclear, margin)
        if not lower and asymptote.limit is None and (better := self._corrected_after(probes)):
            return improved(better)
        if not lower and probes.flat:
            lower = lower_on_the_way_back(problem, point, margin)
        # Under a user's tolerance, the descent would have to start far from x.
        if not (lower or tolerant or asymptote.limit is not None):
            lower = probes.lower_by_descent()
        if lower:
            if not self._trusted and (fault := blame_gradient(problem, point)):
                return fault
            own = options.own_steps_only
            return diagnosis.not_a_minimum(point, lower) if own else accepted(lower)
        if len(self._null) and is_noisier_than(HEAVY, problem, point) and probes.moved:
            return Finding(Cause.HIDDEN_CURVATURE, {"noise": point.model.noise})
        if flat and (lost := divergence.lost(point)).any():
            return divergence.escape(point, lost)
        if not (running := asymptote.running(point) | divergence.at_limit).any():
            return self._minimum(reason, flat)
        loose = flat or [running * point.x]
        if not (options.any_limit or probes.rising or _determines_any(point, loose)):
            return divergence.escape(point, running)
        along = running if asymptote.limit is None else running | (asymptote.limit != 0)
        flagged = indices(diagnosis.moving(point, flat) | along)
        return dataclasses.replace(reason, flat=flagged, running=indices(running))

    def _minimum(self, reason: Finding, flat: list[Array]) -> Finding:
        """What kind of finite minimum this is, now that nothing lower has been found."""
        problem, point = self._problem, self._point
        if not self._trusted and is_kink(problem, point):
            free = point.model.free
            return diagnosis.kink(point, free.dimension == 1 == int(free.mask.sum()))
        warned = None if self._accurate else diagnosis.with_curvature_fault(problem, point, reason)
        return warned or dataclasses.replace(reason, flat=indices(diagnosis.moving(point, flat)))

    def _corrected(self) -> Iterate | None:
        """The iterate with better derivatives, if jumps, noise or sizes have misled these."""
        problem, point = self._problem, self._point
        if not problem.exact_gradient and (better := between_jumps(problem, point)):
            return better
        if not self._trusted:
            return (
                problem.with_measured_noise(point)
                or as_noise(problem, point)
                or problem.refreshed(point, suspect=True)
                or without_unseen_sizes(problem, point)
            )
        if not len(self._null) + len(self._doubtful):
            return None
        noisy = len(self._null) and not self._quiet
        return without_unseen_sizes(problem, point) or (
            problem.with_measured_noise(point) if noisy else None
        )

    def _searched(self, probes: Probes) -> Iterate | None:
        """A lower point along a direction that is in doubt, as all are if the model has failed."""
        point, null, doubtful, trusted = self._point, self._null, self._doubtful, self._trusted
        # At a stationary start, an error in the multipliers fakes curvature in the check too.
        exact = self._problem.exact_gradient or point.model.free.only_bounds_active
        if not trusted or self._stalled or (probes.unmoved and not exact):
            doubtful = probes.all_directions()
        probes.suspects = [*null, *(self._check.mispredicted if trusted else doubtful)]
        escapes = self._problem.feasible_set.escape_directions(point)
        lower = probes.lower_point(np.vstack([escapes, null, _besides(point, doubtful, null)]))
        return lower or (probes.lower_point_nearby(not trusted) if probes.flat else None)

    def _corrected_after(self, probes: Probes) -> Iterate | None:
        """The same for flatness that comes of unsuspected noise, small kinks or a small size."""
        problem, point = self._problem, self._point
        if probes.flat and not self._quiet and (better := problem.with_measured_noise(point)):
            return better
        if better := with_sizes_from(problem, point, probes.distant):
            return better
        partly_flat = probes.moved and [*self._null, *probes.flat]
        return between_kinks(problem, point) if partly_flat else None


def _besides(point: Iterate, directions: Array, known: Array) -> Array:
    """The directions that do not lie in the span of the known ones."""
    known, scaled = (unit_rows(rows * point.model.scale) for rows in (known, directions))
    # Two that are all but parallel do not span their difference, which no probe has followed.
    basis = known.T @ Symmetric(known @ known.T, MARGINAL).whitening()
    return directions[row_lengths(scaled @ basis) < 0.999]


def _determines_any(point: Iterate, loose: list[Array]) -> bool:
    """Whether a limit or real curvature fixes x in some direction beside these."""
    rank = np.linalg.matrix_rank(unit_rows(np.array(loose) * point.model.scale), tol=0.1)
    return bool(rank < point.model.free.dimension or point.model.free.dimension < point.x.size)
