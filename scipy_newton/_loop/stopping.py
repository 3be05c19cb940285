"""The stopping test.

A point is a minimum if, with a fresh Hessian, the Newton decrement is down to the noise in f,
and f itself shows nothing lower along each direction whose curvature is in doubt.
"""

from __future__ import annotations

import math

import numpy as np

from scipy_newton._base import Array
from scipy_newton._loop import diagnosis
from scipy_newton._loop.divergence import Divergence
from scipy_newton._loop.ending import Ending
from scipy_newton._loop.gradient_fault import GradientFault, gradient_fault
from scipy_newton._loop.probes import Probes
from scipy_newton._loop.spot_check import SpotCheck
from scipy_newton._loop.tolerances import Tolerances
from scipy_newton._problem.problem import SPENT, WELL_WITHIN, Point, Problem
from scipy_newton._status import Status

# A decrement within this many times the noise is at the floor. Once steps have failed there,
# the second figure serves: an iterate's value is the luckiest of several noisy ones.
_FLOOR, _STALLED_FLOOR = 4.0, 30.0
# This near the floor, one fresh Hessian finishes the run.
_NEARLY = 1e4
# Noise vanishes with f where the minimum is exactly zero. There it is enough for f and the
# decrement to be spent, while the Newton step is this fraction of x.
_SPENT_STEP = 1e-8
# Last steps are taken while they move x by this fraction, and cut the decrement by this factor.
_NEGLIGIBLE_STEP, _POLISH_RATE = 1e-10, 10.0
# A gap to a bound that is worth this fraction of the noise is within the error of differences.
_BLURRED = 1e-3
# Last steps also bring the constraints within this fraction of their tolerance.
_EXACTLY = 1e-3
_NOISY = 1e-13  # relative noise that rounding alone does not explain
# How often a stalled run may be restarted from a point that a probe found.
_RESCUES = 20
# A run this long, and again each time that it doubles, is checked for a cause of slow progress.
_FIRST_AUDIT = 64


class StoppingTest:
    """Decides what kind of point the run is on. A `Point` in reply is a better one to go to."""

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self._problem, self._tolerances = problem, tolerances
        self._divergence = Divergence(problem)
        self._polished_from = math.inf  # the decrement before the last polishing step
        self._rescues = 0
        self._next_audit = _FIRST_AUDIT
        self.finishing = False  # whether the last point that was offered only polished an answer

    def examine(self, point: Point, may_step: bool) -> Point | Ending | None:
        """The verdict, or None if the method should take a step."""
        problem = self._problem
        self.finishing = False
        diverged = self._divergence.observe(point)
        if diverged is not None:
            return diverged
        if zero := problem.at_zero(point):
            return self._at_zero(point, zero)
        while self._worth_examining(point):
            model = problem.model(point)
            floor = None if self._tolerances.plain else self._at_floor(point)
            early = self._early_reason(point)
            if not (floor or early):
                if point.fresh or model.decrement > _NEARLY * model.noise:
                    break
                problem.refresh(point)
            elif not self._sharpen(point):
                polished = self._polish(point, bool(floor)) if may_step else None
                verdict = polished or self._confirm(point, floor or early or "")
                if verdict is not None:
                    return verdict
        self._polished_from = math.inf
        return self._audit(point)

    def after_stall(self, point: Point) -> Point | Ending | None:
        """The verdict when no step succeeds, or None if better derivatives are worth a retry."""
        problem = self._problem
        blocked = problem.failed_trials > 0
        if point.provisional:
            point.provisional = False
            return None
        if problem.feasible(point):
            problem.model(point)
        if problem.refresh(point) or problem.measure_noise(point):
            return None
        if shortfall := problem.shortfall(point):
            fault = gradient_fault(problem, point)
            return (
                Ending(Status.INFEASIBLE, shortfall)
                if fault is None
                else self._answer_fault(point, fault)
            )
        if not problem.feasible(point):
            fault = gradient_fault(problem, point)
            return (
                diagnosis.infeasible(problem, point)
                if fault is None
                else self._answer_fault(point, fault)
            )
        floor = self._at_floor(point, stalled=True)
        if floor:
            return self._polish(point, True) or self._confirm(point, floor, stalled=True)
        kinked = SpotCheck(problem, point).at_kink()
        if not kinked and (fault := gradient_fault(problem, point)) is not None:
            return self._answer_fault(point, fault)
        probes = Probes(problem, point, 0.0)
        lower = probes.lower_point(probes.all_directions())
        if lower is not None and self._tolerances.manner.own_steps_only:
            return diagnosis.stuck(point, lower)
        if lower is not None and self._rescues < _RESCUES:
            self._rescues += 1
            return lower
        if blocked and problem.minus_infinities:
            return self._divergence.pole(point)
        if kinked or (not blocked and SpotCheck(problem, point, reach=100.0).at_kink()):
            return diagnosis.kink(point, enclosed=kinked and lower is None and point.x.size == 1)
        return diagnosis.wall(point) if blocked else diagnosis.no_progress(problem, point)

    def _at_zero(self, point: Point, reason: str) -> Ending:
        """No point anywhere is lower, so there is no curvature to confirm."""
        problem = self._problem
        flat = [] if point.provisional else [*Probes(problem, point, 0.0).null_directions()]
        return diagnosis.minimum(problem, point, f"Converged: {reason}.", flat)

    def _audit(self, point: Point) -> Ending | None:
        """A wrong gradient, or a kink, can keep a run crawling without ever stalling it."""
        problem = self._problem
        if problem.budget.iterations < self._next_audit:
            return None
        self._next_audit *= 2
        if not problem.exact_slopes:
            return None
        spot = SpotCheck(problem, point)
        if spot.slope_agrees():
            return None
        if spot.at_kink():
            self._rescues += _RESCUES // 2
            return diagnosis.kink(point) if self._rescues > _RESCUES else None
        problem.measure_noise(point)
        fault = gradient_fault(problem, point)
        return None if fault is None else self._answer_fault(point, fault)

    def _at_floor(self, point: Point, stalled: bool = False) -> str | None:
        """In words, why no decrease worth having is left, if that is so."""
        assert point.curvature is not None
        model = self._problem.model(point)
        noise = model.noise + point.curvature.decrement_error
        spent = max(model.decrement, abs(point.value)) <= SPENT * self._problem.progress(point)
        if model.decrement <= (_STALLED_FLOOR if stalled else _FLOOR) * noise:
            against = f"is down to the noise in f ({noise:.1e})"
        elif stalled and model.decrement <= model.resolution:
            against = f"is below what the constraints' precision resolves ({model.resolution:.1e})"
        elif spent and self._step_within(point, _SPENT_STEP * point.size):
            against = (
                f"is negligible beside the decrease so far ({self._problem.progress(point):.1e})"
            )
        else:
            return None
        return f"the predicted further decrease ({model.decrement:.1e}) {against}"

    def _worth_examining(self, point: Point) -> bool:
        tolerances = self._tolerances
        if self._problem.seeks_zero:
            return False
        if tolerances.manner.plain_gtol and tolerances.need_model:
            return True
        if tolerances.plain:
            return bool(tolerances.plainly_met(self._problem.projected_gradient(point)))
        return not point.provisional and self._problem.feasible(point, WELL_WITHIN)

    def _early_reason(self, point: Point) -> str | None:
        tolerances, problem = self._tolerances, self._problem
        if not (tolerances.plain or tolerances.need_model):
            return None
        model, gradient = problem.model(point), problem.projected_gradient(point)
        if tolerances.plain and (reason := tolerances.plainly_met(gradient)):
            return reason
        reason = tolerances.met(point, gradient, model, problem.progress(point))
        return reason if reason and model.factor.convex else None

    def _step_within(self, point: Point, limits: Array) -> bool:
        model = self._problem.model(point)
        return bool((np.abs(model.newton_step) <= limits * model.scale).all())

    def _sharpen(self, point: Point) -> bool:
        """Replace whatever the verdict would rest on that was not measured here."""
        problem = self._problem
        return problem.refresh(point) or (
            problem.noise.outdated(point.value) and problem.measure_noise(point)
        )

    def _polish(self, point: Point, at_floor: bool) -> Point | None:
        """Take the last Newton step, which f cannot judge but the gradient can."""
        problem, model = self._problem, self._problem.model(point)
        if self._tolerances.manner.own_steps_only:
            return None
        if not model.decrement < self._polished_from / _POLISH_RATE or not model.convex:
            return None
        step = model.newton_step if at_floor else model.landing
        if not problem.exact_slopes:  # differences cannot place x nearer than this to a bound
            for side in (model.box.lower, model.box.upper):
                step = np.where((side - step) ** 2 <= _BLURRED * model.noise, side, step)
        x = problem.displaced(point, step, margin=1e-3)
        lands = (problem.box.clearance(x) == 0) & (x != point.x)
        negligible = _NEGLIGIBLE_STEP * (np.abs(point.x) + 1e-3 * point.size)
        gradient = np.linalg.norm(problem.projected_gradient(point), self._tolerances.norm)
        if 0 < self._tolerances.gtol < gradient:
            negligible = 0 * negligible
        if problem.violation(point) > 0 and not problem.feasible(point, _EXACTLY):
            negligible = 0 * negligible
        if not lands.any() and (np.abs(x - point.x) <= negligible).all():
            return None
        self._polished_from = model.decrement
        x, value = problem.nearby(point, x)
        if not value <= min(point.value + _FLOOR * model.noise, problem.ceiling):
            return None
        polished = problem.move(
            point, x, value, keep=self._step_within(point, _SPENT_STEP * point.size)
        )
        self.finishing = polished is not None
        return polished

    def _confirm(self, point: Point, reason: str, stalled: bool = False) -> Point | Ending | None:
        """Put the model's verdict to f itself. None if that changed the model."""
        problem, model = self._problem, self._problem.model(point)
        spot = SpotCheck(problem, point)
        trusted = spot.model_agrees()
        if not trusted and problem.measure_noise(point):
            return None
        kinked = not trusted and spot.at_kink()
        if kinked and problem.refresh(point, suspect=True):
            return None
        probes = Probes(problem, point, model.resolution if stalled else model.decrement)
        null = probes.null_directions()
        others = (
            probes.doubtful_directions() if trusted and not stalled else probes.all_directions()
        )
        lower = probes.lower_point(np.vstack([problem.escape_directions(point), null, others]))
        if lower is not None:
            if not (trusted or kinked) and (fault := gradient_fault(problem, point)):
                return self._answer_fault(point, fault)
            if self._tolerances.manner.own_steps_only:
                return diagnosis.not_a_minimum(problem, point, lower)
            self._rescues += kinked
            self._polished_from = math.inf
            return diagnosis.kink(point) if kinked and self._rescues > _RESCUES else lower
        if kinked:
            return diagnosis.kink(point, enclosed=model.freedom == 1)
        message = f"Converged: {reason}."
        if not trusted and (warning := diagnosis.curvature_fault(problem, point, spot)):
            return Ending(Status.CONVERGED, message + warning)
        flat = [*null, *probes.flat]
        # Differences of values can take a kink for noise. From further off it is plain.
        noisy = model.noise > _NOISY * abs(point.value) and not problem.is_spent(point)
        if (
            flat
            and noisy
            and not problem.exact_slopes
            and SpotCheck(problem, point, 100.0).at_kink()
        ):
            return diagnosis.kink(point, enclosed=point.x.size == 1)
        return self._divergence.levelled_off(point, probes.level, bool(flat)) or diagnosis.minimum(
            problem, point, message, flat
        )

    def _answer_fault(self, point: Point, fault: GradientFault) -> Ending | None:
        problem = self._problem
        if not (fault.slight or problem.seeks_zero):  # a zero speaks for itself
            return fault.ending()
        problem.calls.remarks["jac"] = f"Differences finished the run, as {fault.describe()}."
        problem.abandon_claim(point)
        return None
