"""Tests on f itself, where the model alone cannot say what kind of point this is."""

from __future__ import annotations

from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status, TerminationReason
from scipy_newton._core.stepper import Verdict, accepted, improved
from scipy_newton._core.tolerances import TerminationOptions
from scipy_newton._termination import diagnosis
from scipy_newton._termination.divergence import Divergence
from scipy_newton._termination.gradient_check import gradient_fault
from scipy_newton._termination.model_check import ModelCheck
from scipy_newton._termination.probes import Probes

# Probes can lead a run along a kink without end, so it gets only this many setbacks. A stall that
# a probe gets past is one, and a long crawl on a kink is several.
_SETBACKS, _CRAWL = 20, 10
# Differences can take a kink for noise, or for a steep parabola. From this much further off, it
# is plain; but unless f has the second precision, that is far enough for any f to look like one.
_FAR, _PRECISE = 100.0, 1e-11


# A run this long, and again each time that it doubles, is checked for a cause of slow progress.
_FIRST_AUDIT = 64


class OptimalityCheck:
    """Confirms a minimum, or finds why a run has stalled or crawls."""

    def __init__(
        self, problem: Problem, options: TerminationOptions, divergence: Divergence
    ) -> None:
        self._problem, self._options, self._divergence = problem, options, divergence
        self._setbacks, self._next_audit = 0, _FIRST_AUDIT

    def confirm(self, point: Iterate, reason: str, stalled: bool = False) -> Verdict:
        """Test the model's verdict that this is a minimum."""
        problem, derivatives, model = self._problem, self._problem.derivatives, point.model
        check = ModelCheck(problem, point)
        trusted = check.model_agrees()
        if not trusted and (better := derivatives.with_measured_noise(point)):
            return improved(better)
        kinked = not trusted and check.at_kink()
        if kinked and (better := derivatives.refreshed(point, suspect=True)):
            return improved(better)
        conceded = model.resolution if stalled else model.decrement
        if problem.trials.is_negligible(point.value):  # it is enough that f stays above zero
            conceded = max(conceded, point.value)
        probes = Probes(problem, point, conceded)
        lower = probes.around_minimum(everywhere=stalled or not trusted)
        if lower is not None:
            if not (trusted or kinked) and (fault := self.blame_gradient(point)):
                return fault
            return self._go_lower(point, lower, kinked)
        # Unsuspected noise looks like flatness.
        if probes.flat and (better := derivatives.with_measured_noise(point)):
            return improved(better)
        if kinked:
            # The line that constraints leave free is known only by derivatives, which fail here.
            return diagnosis.kink(point, model.free.dimension == 1 == int(model.free.mask.sum()))
        message = f"Converged: {reason}."
        if not trusted and (warning := diagnosis.curvature_fault(problem, point, check)):
            return TerminationReason(Status.CONVERGED, message + warning)
        flat = [*probes.null_directions, *probes.flat]
        precise = model.noise < _PRECISE * model.objective_scale
        hidden = not derivatives.exact_gradient and (flat or precise)
        if hidden and ModelCheck(problem, point, _FAR).at_kink():
            return diagnosis.kink(point, enclosed=point.x.size == 1)
        escape = self._divergence.levelled_off(point, probes.level, bool(flat))
        return escape or diagnosis.minimum(problem, point, message, flat)

    def explain_stall(self, point: Iterate, blocked: bool) -> Verdict:
        """After a stall short of the floor. `blocked` says that some trial was not finite."""
        problem = self._problem
        kinked = ModelCheck(problem, point).at_kink()
        if not kinked and (fault := self.blame_gradient(point)):
            return fault
        probes = Probes(problem, point, 0.0)
        lower = probes.lower_point(probes.all_directions())
        if lower is not None and self._options.own_steps_only:
            return diagnosis.stuck(point, lower)
        if lower is not None and self._setbacks < _SETBACKS:
            self._setbacks += 1
            return accepted(lower)
        if blocked and problem.trials.minus_infinities:
            return self._divergence.pole(point)
        if kinked or (not blocked and ModelCheck(problem, point, _FAR).at_kink()):
            return diagnosis.kink(point, enclosed=kinked and lower is None and point.x.size == 1)
        return diagnosis.wall(point) if blocked else diagnosis.no_progress(problem, point)

    def audit(self, point: Iterate, trusts_values: bool = False) -> Verdict | None:
        """Now and then, look for a wrong gradient or a kink, which can keep a run crawling."""
        problem, given = self._problem, self._problem.derivatives.exact_gradient
        if problem.budget.iterations < self._next_audit:
            return None
        self._next_audit *= 2
        check = ModelCheck(problem, point)
        if given and check.slope_agrees():
            return None
        if check.at_kink():
            self._setbacks += _CRAWL
            return diagnosis.kink(point) if self._setbacks > _SETBACKS else None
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

    def _go_lower(self, point: Iterate, lower: Iterate, kinked: bool) -> Verdict:
        if self._options.own_steps_only:
            return diagnosis.not_a_minimum(self._problem, point, lower)
        self._setbacks += kinked
        return diagnosis.kink(point) if kinked and self._setbacks > _SETBACKS else accepted(lower)
