"""Questions put to f itself, where the model alone cannot say what kind of point this is.

An answer is an `TerminationReason`, a lower `Iterate` to go on from, or None once the model has been improved.
"""

from __future__ import annotations

from scipy_newton._core.problem import Iterate, Problem
from scipy_newton._core.status import Status
from scipy_newton._core.termination_reason import TerminationReason
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._termination import diagnosis
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import GradientFault, gradient_fault
from scipy_newton._termination.model_check import ModelCheck
from scipy_newton._termination.probes import Probes

# Probes can lead a run along a kink without end, so it gets only this many setbacks. A stall that
# a probe gets past is one, and a long crawl on a kink is several.
_SETBACKS, _CRAWL = 20, 10
# Differences can take a kink for noise, or for a steep parabola. From this much further off, it
# is plain; but unless f has the second precision, that is far enough for any f to look like one.
_FAR, _PRECISE = 100.0, 1e-11


class OptimalityCheck:
    """Confirms a minimum, or finds why a run has stalled or crawls."""

    def __init__(
        self, problem: Problem, termination: TerminationOptions, divergence: Divergence
    ) -> None:
        self._problem, self._options, self._divergence = problem, termination, divergence
        self._setbacks = 0

    def confirm(
        self, point: Iterate, reason: str, stalled: bool = False
    ) -> Iterate | TerminationReason | None:
        """Test the model's verdict that this is a minimum."""
        problem, model = self._problem, self._problem.model(point)
        spot = ModelCheck(problem, point)
        trusted = spot.model_agrees()
        if not trusted and problem.measure_noise(point):
            return None
        kinked = not trusted and spot.at_kink()
        if kinked and problem.refresh(point, suspect=True):
            return None
        conceded = model.resolution if stalled else model.decrement
        if problem.is_spent(point):  # it is enough that f does not fall through zero
            conceded = max(conceded, point.value)
        probes = Probes(problem, point, conceded)
        lower = probes.around_minimum(everywhere=stalled or not trusted)
        if lower is not None:
            if not (trusted or kinked) and (fault := gradient_fault(problem, point)):
                return self._answer(point, fault)
            return self._go_lower(point, lower, kinked)
        if probes.flat and problem.measure_noise(point):  # unsuspected noise looks like flatness
            return None
        if kinked:
            # The line that constraints leave free is known only by derivatives, which fail here.
            return diagnosis.kink(point, enclosed=model.freedom == 1 == int(model.free.sum()))
        message = f"Converged: {reason}."
        if not trusted and (warning := diagnosis.curvature_fault(problem, point, spot)):
            return TerminationReason(Status.CONVERGED, message + warning)
        flat = [*probes.null_directions, *probes.flat]
        hidden = not problem.exact_gradient and (
            flat or model.noise < _PRECISE * model.objective_scale
        )
        if hidden and ModelCheck(problem, point, _FAR).at_kink():
            return diagnosis.kink(point, enclosed=point.x.size == 1)
        escape = self._divergence.levelled_off(point, probes.level, bool(flat))
        return escape or diagnosis.minimum(problem, point, message, flat)

    def explain_shortfall(self, point: Iterate) -> TerminationReason | None:
        """After a stall at a point that does not meet its equations or constraints."""
        problem = self._problem
        shortfall = problem.shortfall(point)
        if fault := gradient_fault(problem, point):
            return self._answer(point, fault)
        if shortfall:
            return TerminationReason(Status.INFEASIBLE, shortfall)
        return diagnosis.infeasible(problem, point)

    def explain_stall(self, point: Iterate, blocked: bool) -> Iterate | TerminationReason | None:
        """After a stall short of the floor. `blocked`: some trial's value was not finite."""
        problem = self._problem
        kinked = ModelCheck(problem, point).at_kink()
        if not kinked and (fault := gradient_fault(problem, point)):
            return self._answer(point, fault)
        probes = Probes(problem, point, 0.0)
        lower = probes.lower_point(probes.all_directions())
        if lower is not None and self._options.own_steps_only:
            return diagnosis.stuck(point, lower)
        if lower is not None and self._setbacks < _SETBACKS:
            self._setbacks += 1
            return lower
        if blocked and problem.minus_infinities:
            return self._divergence.pole(point)
        if kinked or (not blocked and ModelCheck(problem, point, _FAR).at_kink()):
            return diagnosis.kink(point, enclosed=kinked and lower is None and point.x.size == 1)
        return diagnosis.wall(point) if blocked else diagnosis.no_progress(problem, point)

    def explain_crawl(self, point: Iterate) -> TerminationReason | None:
        """A wrong gradient, or a kink, can keep a run crawling without ever stalling it."""
        problem, given = self._problem, self._problem.exact_gradient
        if problem.seeks_zero and not given:
            return None
        spot = ModelCheck(problem, point)
        if given and spot.slope_agrees():
            return None
        if spot.at_kink():
            self._setbacks += _CRAWL
            return diagnosis.kink(point) if self._setbacks > _SETBACKS else None
        if not given:
            return None
        problem.measure_noise(point)
        fault = gradient_fault(problem, point)
        return None if fault is None else self._answer(point, fault)

    def _go_lower(
        self, point: Iterate, lower: Iterate, kinked: bool
    ) -> Iterate | TerminationReason:
        if self._options.own_steps_only:
            return diagnosis.not_a_minimum(self._problem, point, lower)
        self._setbacks += kinked
        return diagnosis.kink(point) if kinked and self._setbacks > _SETBACKS else lower

    def _answer(self, point: Iterate, fault: GradientFault) -> TerminationReason | None:
        problem = self._problem
        harmless = fault.slight or problem.seeks_zero  # a zero speaks for itself
        if not (harmless and problem.abandon_claim(point)):
            return fault.ending()
        problem.calls.remarks["jac"] = f"Differences finished the run, as {fault.describe()}."
        return None
