"""Tests on f itself, where the model alone cannot say what kind of point this is."""

from __future__ import annotations

import dataclasses

import numpy as np

from scipy_newton._base import Array
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Move, Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Verdict, accepted, improved
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._derivatives.stencil import LONGEST
from scipy_newton._linalg.dense import row_lengths
from scipy_newton._termination import diagnosis
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import gradient_fault
from scipy_newton._termination.kinks import is_kink
from scipy_newton._termination.model_check import SIGNIFICANT, ModelCheck
from scipy_newton._termination.probes import Probes, null_directions
from scipy_newton._termination.roughness import (
    as_noise,
    between_jumps,
    between_kinks,
    merit_scatter,
)

# A change in f has to be this many times the decrease that the model concedes, beyond the noise.
_CONCEDED = 3.0
# Probes can lead a run along a kink or a wall without end, so they revive it only this often.
_REVIVALS = 20
# A long crawl on a kink counts as this many of those.
_CRAWL = 10
# A run this long, and again each time that it doubles, is checked for a cause of slow progress.
_FIRST_AUDIT = 64
# Noise that is only inferred needs no evidence while it is below this fraction of the values seen.
_HARMLESS = 1e-10
# Above that, it counts for at most this many times the scatter that f shows.
_UNSEEN = 10.0
# A variable's size is raised to this multiple of the distance at which f first shows it.
_WIDER = 10.0
# A size below this is questioned wherever the model is in doubt.
_TINY_SIZE = 1e-3
# It stands for zero if the curvature over it is worth less than this many times the noise.
_SEEN = 1e8
# With noise of this fraction of f's scale, a curvature that is unresolved is no evidence,
_DROWNED = 1e-3
# and a change in f of this many times the noise counts.
_LEAST_SIGNIFICANT = 6.0
# A model check that misses by less than this many times the noise confirms that noise.
_QUIET = 30.0


class OptimalityCheck:
    """Confirms a minimum, or finds why a run has stalled or crawls."""

    def __init__(
        self, problem: Problem, options: TerminationOptions, divergence: Divergence
    ) -> None:
        self._problem, self._options, self._divergence = problem, options, divergence
        self._revivals, self._next_audit = 0, _FIRST_AUDIT

    def confirm(
        self, point: Iterate, reason: str, stalled: bool = False, worthwhile: float = 0.0
    ) -> Verdict:
        """Test the model's verdict that no decrease of `worthwhile` or above the noise is left."""
        problem, derivatives = self._problem, self._problem.derivatives
        check = ModelCheck(problem, point)
        doubtful, kinked = check.suspects(), False
        if not derivatives.exact_gradient and (better := between_jumps(problem, point)):
            return improved(better)
        trusted, accurate, quiet = doubtful is not None, check.accurate, check.miss
        if not trusted:
            if better := derivatives.with_measured_noise(point) or as_noise(problem, point):
                return improved(better)
            if better := derivatives.refreshed(point, suspect=True):
                return improved(better)
            kinked = is_kink(problem, point)
        null, noisy = null_directions(point), not quiet <= _QUIET * point.model.noise
        if (doubtful is None or len(doubtful) or len(null)) and (better := self._unsized(point)):
            return improved(better)
        if len(null) and noisy and (better := derivatives.with_measured_noise(point)):
            return improved(better)
        probes = Probes(problem, point, self._threshold(point, stalled), worthwhile)
        # Differences can take a kink or a quartic for a parabola, and pass the model check.
        unsure = trusted and not derivatives.exact_gradient and not check.holds_further()
        probes.follows_valleys = unsure or not (trusted or kinked)
        # An error in the multipliers fakes curvature, in the model and its check alike.
        faked = probes.unmoved and not (
            derivatives.exact_gradient or point.model.free.only_bounds_active
        )
        if doubtful is None or stalled or faked or (unsure and not worthwhile):
            doubtful = probes.all_directions()
        probes.suspects = [
            *null,
            *(check.mispredicted if trusted and point.model.convex else doubtful),
        ]
        escapes = problem.feasible_set.escape_directions(point)
        if lower := probes.lower_point(np.vstack([escapes, null, _besides(point, doubtful, null)])):
            return self._go_lower(point, lower, kinked, explained=trusted or kinked)
        if check.faulted and probes.unmoved and (lower := probes.lower_point(check.overrated())):
            return self._go_lower(point, lower, kinked, explained=True)
        if (probes.flat or len(null)) and (lower := probes.lower_point_nearby(not trusted)):
            return self._go_lower(point, lower, kinked, explained=True)
        # Unsuspected noise looks like flatness, and so does a variable whose size is misjudged.
        if (
            (probes.flat or check.mispredicted)
            and noisy
            and (better := derivatives.with_measured_noise(point))
        ):
            return improved(better)
        if better := self._resized(point, probes.distant):
            return improved(better)
        flat = [*null, *probes.flat]
        # Long differences, or ones across a jump, can misjudge every curvature.
        if flat and self._noisier_than(_HARMLESS, point):
            better = as_noise(problem, point)
            if not (better or derivatives.exact_gradient):
                better = derivatives.refreshed(point, suspect=True)
            if better:
                return improved(better)
        if len(null) and self._noisier_than(_DROWNED, point) and probes.moved:
            return diagnosis.drowned(point)
        if flat and probes.moved and (better := between_kinks(problem, point)):
            return improved(better)
        if flat and (lost := self._divergence.lost(point)).any():
            return self._divergence.escape(point, lost)
        if kinked or (unsure and is_kink(problem, point)):
            free = point.model.free
            return self._at_kink(point, free.dimension == 1 == int(free.mask.sum()))
        if not (trusted and accurate) and (warning := diagnosis.curvature_fault(problem, point)):
            probes.suspects = [*probes.all_directions()]
            if lower := probes.lower_point(probes.all_directions()) or probes.lower_by_descent():
                return self._go_lower(point, lower, kinked, explained=True)
            return TerminationReason(Status.CONVERGED, f"Converged: {reason}.{warning}")
        if lower := probes.lower_by_descent():
            return self._go_lower(point, lower, kinked, explained=True)
        running = self._divergence.running_off(point, probes.level, bool(flat))
        flat = [*null, *probes.unmixed(probes.flat)]
        loose = [*null, *probes.unmixed([*probes.flat, *probes.level])] if running.any() else []
        if loose and not _determines_any(point, loose):
            return self._divergence.escape(point, running)
        return diagnosis.minimum(problem, point, f"Converged: {reason}.", flat, running)

    def explain_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """After a stall short of the floor. `blocked` says that some trial was not finite."""
        problem = self._problem
        if better := as_noise(problem, point) or between_jumps(problem, point):
            return improved(better)
        kinked = not blocked and is_kink(problem, point)
        if not kinked and (fault := self.blame_gradient(point)):
            return fault
        probes = Probes(problem, point, SIGNIFICANT * point.model.noise)
        lower = probes.lower_point(probes.all_directions())
        lower = lower or (probes.lower_point_nearby(False) if probes.flat else None)
        if lower is not None and self._options.own_steps_only:
            return diagnosis.stuck(point, lower)
        if lower is not None and self._revivals < _REVIVALS:
            self._revivals += 1
            return accepted(lower)
        if blocked and problem.trials.minus_infinities:
            return self._divergence.pole(point)
        if kinked or (blocked and is_kink(problem, point)):
            return diagnosis.kink(point, enclosed=lower is None and point.x.size == 1)
        return (
            diagnosis.wall(point, problem.calls.walls)
            if blocked
            else diagnosis.no_progress(problem, point)
        )

    def audit(self, point: Iterate, trusts_values: bool = False) -> Verdict | None:
        """Now and then, look for a wrong gradient or a kink, which can keep a run crawling."""
        problem, given = self._problem, self._problem.derivatives.exact_gradient
        if problem.budget.iterations < self._next_audit:
            return None
        self._next_audit *= 2
        if given and ModelCheck(problem, point).gradient_agrees():
            return None
        if is_kink(problem, point):
            if better := as_noise(self._problem, point):
                return improved(better)
            self._revivals += _CRAWL
            return diagnosis.kink(point) if self._revivals > _REVIVALS else None
        if not given:
            return None
        better = problem.derivatives.with_measured_noise(point)
        fault = self.blame_gradient(better or point, trusts_values)
        return fault or (improved(better) if better else None)

    def blame_gradient(self, point: Iterate, trusts_values: bool = False) -> Verdict | None:
        """The verdict if the user's first derivatives are wrong.

        Differences take over if the error is slight, or if the method `trusts_values` alone to
        show an answer, as they show a root.
        """
        fault = gradient_fault(self._problem, point)
        if fault is None:
            return None
        harmless = fault.slight or trusts_values
        better = self._problem.derivatives.differenced(point) if harmless else None
        if better is None:
            return fault.reason()
        self._problem.calls.remarks["jac"] = f"Differences finished the run, as {fault.describe()}."
        return improved(better)

    def _noisier_than(self, fraction: float, point: Iterate) -> bool:
        """Whether the noise is above this fraction of f's scale, and of its decrease so far."""
        model, progress = point.model, self._problem.trials.progress(point.value)
        return model.noise > fraction * max(model.objective_scale, progress)

    def _threshold(self, point: Iterate, stalled: bool) -> float:
        """The least change in f that counts."""
        problem, model = self._problem, point.model
        noise, measured = model.noise, problem.noise.level(point.value)
        seen = problem.magnitude(point.value)
        conceded = min(model.resolution, 10 * _HARMLESS * seen) if stalled else model.decrement
        if noise > max(_UNSEEN * measured, _HARMLESS * seen):
            noise = min(noise, _UNSEEN * max(measured, merit_scatter(problem, point)))
            conceded = min(conceded, _CONCEDED * noise)
        if self._noisier_than(
            _DROWNED, point
        ):  # the decrement is then too uncertain to excuse anything
            return _LEAST_SIGNIFICANT * noise
        if problem.trials.is_negligible(point.value):  # it is enough that f stays above zero
            conceded = max(conceded, point.value)
        return SIGNIFICANT * noise + _CONCEDED * conceded

    def _go_lower(self, point: Iterate, lower: Iterate, kinked: bool, explained: bool) -> Verdict:
        """The verdict once f has proved lower nearby. Unless that is `explained`, find out why."""
        if not explained and (fault := self.blame_gradient(point)):
            return fault
        if self._options.own_steps_only:
            return diagnosis.not_a_minimum(point, lower)
        if not explained and (better := self._problem.derivatives.refreshed(point, suspect=True)):
            return improved(better)
        self._revivals += kinked
        return diagnosis.kink(point) if kinked and self._revivals > _REVIVALS else accepted(lower)

    def _at_kink(self, point: Iterate, enclosed: bool) -> Verdict:
        better = as_noise(self._problem, point)
        return improved(better) if better else diagnosis.kink(point, enclosed)

    def _unsized(self, point: Iterate) -> Iterate | None:
        """The iterate without the sizes that are too small for f to show, which stand for zero."""
        model = point.model
        if not hasattr(model.hessian, "diagonal"):
            return None
        sizes = point.size * model.scale
        changes = np.abs(model.hessian.diagonal()) * sizes * sizes
        unseen = model.free.mask & (point.size < _TINY_SIZE) & (changes < _SEEN * model.noise)
        if not unseen.any():
            return None
        wider = dataclasses.replace(point, extent=np.where(unseen, 1.0, point.extent))
        return self._problem.objective.move(wider, point.x, point.value, Move.JUMP)

    def _resized(self, point: Iterate, steps: list[Array]) -> Iterate | None:
        """The iterate differenced on a larger scale, if f showed a variable only beyond its size.

        A step in which variables cancel does not count, since f shows its direction's error.
        """
        model, extent = point.model, point.extent
        noisy = model.noise > _HARMLESS * model.objective_scale
        for step in steps:
            if noisy or np.count_nonzero(step) == 1:
                beyond = np.abs(step) > LONGEST * np.maximum(point.size, 1.0)
                extent = np.where(beyond, np.maximum(extent, _WIDER * np.abs(step)), extent)
        if np.array_equal(extent, point.extent):
            return None
        wider = dataclasses.replace(point, extent=extent)
        return self._problem.derivatives.refreshed(wider, suspect=True)


def _besides(point: Iterate, directions: Array, known: Array) -> Array:
    """The directions that do not lie in the span of the known ones."""
    if not (len(known) and len(directions)):
        return directions
    basis = np.linalg.qr((known * point.model.scale).T)[0]
    scaled = directions * point.model.scale
    return directions[row_lengths(scaled @ basis) < 0.999 * row_lengths(scaled)]


def _determines_any(point: Iterate, undetermined: list[Array]) -> bool:
    """Whether a bound or real curvature fixes x in some direction beside these."""
    free, scaled = point.model.free, np.array(undetermined) * point.model.scale
    rank = np.linalg.matrix_rank(scaled / row_lengths(scaled)[:, None], tol=0.1)
    return bool(rank < free.dimension or not free.mask.all())
