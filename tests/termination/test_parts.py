"""Rules of the stopping test that whole runs reach only on rare paths, tested on their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from scipy_newton._core.causes import Cause
from scipy_newton._core.loop import Run
from scipy_newton._core.problem import Move
from scipy_newton._core.tolerances import TerminationOptions, Tolerances
from scipy_newton._driver.recipe import Recipe
from scipy_newton._driver.solve import Request, solve
from scipy_newton._newton import _plan
from scipy_newton._termination.descent import descend_nearby
from scipy_newton._termination.last_steps import LastSteps
from scipy_newton._termination.line_probe import LineProbe
from scipy_newton._termination.plateau import lower_on_the_way_back
from scipy_newton._termination.probes import Probes
from scipy_newton._termination.stall import StallCheck
from tests.support import Recorded


@pytest.fixture(autouse=True)
def _ignore_float_errors():
    with np.errstate(all="ignore"):  # as a run does
        yield


def at_start(fun, x0, jac=None, hess=None, bounds=None, constraints=()):
    """The problem, and its first iterate."""
    request = Request(fun, x0, (), jac, hess, None, bounds, constraints, None, {"maxiter": 0})
    runs = []

    def planned(setup):
        problem, stages = _plan(setup)
        runs.append(Run(problem, stages))
        runs[0].iterate(lambda run: None)
        return problem, stages

    solve(Recipe("newton", planned, takes_constraints=True), request)
    return runs[0].problem, runs[0].problem.prepared(runs[0].point)


def stall_check(problem):
    return StallCheck(problem, TerminationOptions())


def test_a_probe_follows_a_slope_even_where_the_model_is_right():
    problem, point = at_start(lambda x: 1 + x @ x, [1e-4, 0], lambda x: 2 * x)
    lower = Probes(problem, point, 1e-12).lower_point(np.array([[1.0, 0]]))
    assert lower.value < point.value


def test_a_tiny_last_step_is_taken_to_meet_a_constraint_exactly():
    line = LinearConstraint([[1, 1]], 2, 2)
    problem, point = at_start(lambda x: x @ x, [1 + 4e-11] * 2, lambda x: 2 * x, constraints=line)
    step = LastSteps(problem, Tolerances()).take(point, at_floor=True)
    assert_allclose(step.point.x, 1, rtol=1e-14)


def test_a_descent_needs_a_direction_in_which_f_moves():
    problem, point = at_start(lambda x: 1 + x[0] ** 2, [0.0, 0], lambda x: x * [2, 0])
    _, calls = point.model, problem.counts[0]
    assert descend_nearby(problem, point, np.array([[0, 1e-3]]), 1e-15) is None
    assert problem.counts[0] - calls <= 6


def test_a_descent_ends_at_a_vertex_that_it_cannot_leave():
    # The start of the descent is just off a bound that the gradient presses on.
    problem, point = at_start(
        lambda x: 1 + x[0],
        [0.0],
        lambda x: np.ones(1),
        bounds=[(0, 1)],
        constraints=LinearConstraint([[1]], -1, 2),
    )
    assert descend_nearby(problem, point, np.array([[1e-12]]), 1e-15) is None


def test_a_level_valley_is_not_followed_beyond_the_size_of_x():
    fun = Recorded(lambda x: 1 + (x[1] - x[0] ** 2 / 100) ** 2)

    def jac(x):
        return 2 * (x[1] - x[0] ** 2 / 100) * np.array([-x[0] / 50, 1])

    problem, point = at_start(fun, [0.0, 0], jac)
    walk = LineProbe(problem, point, 1e-6).walk(np.array([1e-3, 0]), follows_valley=True)
    assert walk.valley
    assert walk.distance == np.inf
    assert np.abs(fun.points).max() < 2


def test_a_kink_with_a_lower_point_beside_it_is_never_a_minimum():
    problem, point = at_start(lambda x: 1 + max(1 - x[0], 2 - 2 * x[0]), [1.0])
    check = stall_check(problem)
    verdicts = [check.explain(point, blocked=False) for _ in range(25)]
    assert verdicts[-1].cause is Cause.KINK


def test_an_audit_does_not_measure_the_noise_when_no_gradient_was_given():
    tilt = np.zeros(2)
    problem, point = at_start(lambda x: 1 + x @ x + tilt @ (x - [1, 2]), [1.0, 2])
    tilt[0], problem.budget.iterations = 1.0, 64  # so the differences no longer predict f
    assert stall_check(problem).audit(point) is None
    assert not problem.noise.measured_at(point.x)


def test_variables_that_were_thrown_far_return_together():
    def fun(x):
        return 1e3 * (x[1] - x[2] - 0.5) ** 2 - 1 / (1 + (x[0] - x[1]) ** 6) + 1

    problem, point = at_start(fun, [0.0, 1, 0.5])
    far = np.array([0, 1e5, 1e5 - 0.5])
    thrown = problem.prepared(problem.move(point, far, fun(far), Move.JUMP))
    lower = lower_on_the_way_back(problem, thrown, 1e-12)
    assert lower.value < 0.999
    assert_allclose(lower.x[1] - lower.x[2], 0.5)
