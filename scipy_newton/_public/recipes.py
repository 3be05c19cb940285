"""What each method is made of."""

from __future__ import annotations

from scipy_newton._globalisation.interior import InteriorPoint
from scipy_newton._globalisation.sqp import Sqp
from scipy_newton._globalisation.stepper import StepLimits
from scipy_newton._globalisation.trust_region import TrustRegion
from scipy_newton._interface.solve import Recipe
from scipy_newton._loop.iterate import Stage
from scipy_newton._problem.bounded import BoundedProblem
from scipy_newton._problem.constrained import ConstrainedProblem
from scipy_newton._steps.bounded import bounded_step

# An active-set method changes one limit at a time, so past this many variables and inequalities
# the interior-point method goes first.
_MANY = 300
# Nearly every run that succeeds does so well within this many iterations.
_PATIENCE = 200


def _trust_region(problem: BoundedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("trust region", TrustRegion(problem, bounded_step, limits))]


def _sqp(problem: ConstrainedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("sqp", Sqp(problem, limits), _PATIENCE)]


def _interior_point(problem: ConstrainedProblem, limits: StepLimits) -> list[Stage]:
    return [Stage("interior_point", InteriorPoint(problem, limits), _PATIENCE, leaves_start=True)]


def _both(problem: ConstrainedProblem, limits: StepLimits) -> list[Stage]:
    stages = _sqp(problem, limits) + _interior_point(problem, limits)
    large = problem.variables.count + int((~problem.stack.equal).sum()) > _MANY
    return stages[::-1] if large else stages


NEWTON = Recipe(_both, _trust_region)
SQP = Recipe(_sqp)
INTERIOR_POINT = Recipe(_interior_point)
