"""The four promises, on random problems whose answers are planted, not taken from a solver."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_newton import Status
from tests.support import Recorded, derivatives, run


@dataclass(frozen=True)
class Case:
    """A problem in a variable z of size 1, which the solver sees as x = z * units."""

    seed: int
    size: int
    limits: str
    given: str
    exponents: tuple = (0,) * 7  # of ten: the objective's unit, the constraints', each variable's

    @property
    def units(self):
        return 10.0 ** np.resize(self.exponents[2:], self.size)


def cases(limits=("none", "bounds", "constraints", "both"), reach=8):
    return st.builds(
        Case,
        st.integers(0, 10**6),
        st.integers(1, 5),
        st.sampled_from(limits),
        st.sampled_from(["values", "gradient", "hessian"]),
        st.tuples(*[st.integers(-reach, reach)] * 7),
    )


class Convex:
    """Strictly convex, with its slope at `answer` chosen to meet the KKT conditions there."""

    def __init__(self, case):
        self.case, size = case, case.size
        generator = np.random.default_rng(case.seed)
        self.answer, self.start = generator.normal(size=(2, size)) * [[1], [3]]
        self.rows = np.vstack([generator.normal(size=(size + 1, size)), 0.3 * np.eye(size)])
        self.slope, self.level = np.zeros(size), generator.choice([0.0, 1.0, -100.0])
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.constraints = []  # (function, Jacobian, lower limit), with an upper limit of zero
        if case.limits in ("bounds", "both"):
            self._plant_bounds(generator)
        if case.limits in ("constraints", "both"):
            self._plant_constraints(generator)

    def _plant_bounds(self, generator):
        gaps = generator.choice([0, 1e-3, 0.5, np.inf], (2, self.case.size))
        self.lower, self.upper = self.answer - gaps[0], self.answer + gaps[1]
        self.slope += generator.uniform(0.1, 2, self.case.size) * (1.0 * (gaps[0] == 0))
        self.slope -= generator.uniform(0.1, 2, self.case.size) * (1.0 * (gaps[1] == 0))

    def _plant_constraints(self, generator):
        normal, offset = generator.normal(size=(2, self.case.size))
        plane_gap, ball_gap = generator.choice([0.0, 1.0], 2)
        equal = plane_gap == 0 and generator.random() < 0.5
        centre = self.answer + offset
        self.constraints = [
            (
                lambda z: normal @ (z - self.answer) - plane_gap,
                lambda z: normal,
                0.0 if equal else -np.inf,
            ),
            (
                lambda z: (z - centre) @ (z - centre) - offset @ offset - ball_gap,
                lambda z: 2 * (z - centre),
                -np.inf,
            ),
        ]
        for (_, jacobian, _), gap in zip(self.constraints, (plane_gap, ball_gap), strict=True):
            self.slope -= (gap == 0) * generator.uniform(0.1, 2) * jacobian(self.answer)

    def value(self, z):
        r = self.rows @ (z - self.answer)
        return self.level + self.slope @ (z - self.answer) + np.sum(r**2 / 8 + np.hypot(1, r) - 1)

    def gradient(self, z):
        r = self.rows @ (z - self.answer)
        return self.slope + self.rows.T @ (r / 4 + r / np.hypot(1, r))

    def hessian(self, z):
        r = self.rows @ (z - self.answer)
        return self.rows.T * (1 / 4 + np.hypot(1, r) ** -3) @ self.rows


class Wells(Convex):
    """A sum of (y² − 1)² over rotated axes: minima at y = ±1, and saddles where any y is 0."""

    def __init__(self, case):
        super().__init__(replace(case, limits="none"))
        generator = np.random.default_rng(case.seed)
        self.rows = np.linalg.qr(generator.normal(size=(case.size, case.size)))[0]
        self.start = self.answer + self.rows.T @ generator.choice([0, 0, 1, 0.3], case.size)

    def axes(self, z):
        return self.rows @ (z - self.answer)

    def value(self, z):
        return self.level + np.sum((self.axes(z) ** 2 - 1) ** 2)

    def gradient(self, z):
        return self.rows.T @ (4 * self.axes(z) ** 3 - 4 * self.axes(z))

    def hessian(self, z):
        return self.rows.T * (12 * self.axes(z) ** 2 - 4) @ self.rows


class Posed:
    """A problem in its case's units, with every call recorded. `fault(z)` multiplies f's parts."""

    def __init__(self, problem, fault=lambda z: 1.0):
        case = problem.case
        self.problem, self.units = problem, case.units
        self.lower, self.upper = problem.lower * self.units, problem.upper * self.units
        self.recorded = []
        unit, units = 10.0 ** case.exponents[0], self.units
        self.fun = self._record(lambda z: fault(z) * problem.value(z) * unit)
        self.jac = self._record(lambda z: fault(z) * problem.gradient(z) * unit / units)
        self.hess = self._record(
            lambda z: fault(z) * problem.hessian(z) * unit / np.outer(units, units)
        )
        self.constraints = [self._constraint(*parts) for parts in problem.constraints]

    def _record(self, function):
        self.recorded.append(Recorded(lambda x: function(x / self.units)))
        return self.recorded[-1]

    def _constraint(self, function, jacobian, lower):
        case = self.problem.case
        unit = 10.0 ** case.exponents[1]
        slope = self._record(lambda z: jacobian(z) * unit / self.units)
        values = self._record(lambda z: function(z) * unit)
        return NonlinearConstraint(values, lower, 0, "2-point" if case.given == "values" else slope)

    def solve(self, **options):
        result = run(
            self.fun,
            self.problem.start * self.units,
            options,
            bounds=np.column_stack([self.lower, self.upper]),
            constraints=self.constraints,
            **derivatives(self.problem.case.given, self.jac, self.hess),
        )
        result.z = result.x / self.units
        return result


def assert_solved(result, problem):
    assert result.success, result.message
    assert_allclose(result.z, problem.answer, atol=1e-5)


def undefined_beyond(problem, gap):
    """NaN in a half-space that starts `gap` past the answer, as seen from the start."""
    start = np.clip(problem.start, problem.lower, problem.upper)
    towards = problem.answer - start
    return lambda z: np.nan if towards @ (z - problem.answer) > gap * (towards @ towards) else 1.0


# 1. `success` tells the truth.


@given(cases(reach=0))
def test_a_minimum_is_found_and_called_one(case):
    problem = Convex(case)
    assert_solved(Posed(problem).solve(), problem)


@given(cases())
def test_a_saddle_is_left(case):
    problem = Wells(case)
    result = Posed(problem).solve()
    assert result.success, result.message
    assert_allclose(np.abs(problem.axes(result.z)), 1, atol=1e-5)


@given(cases(), st.sampled_from(["maxiter", "maxfev"]), st.integers(1, 30))
def test_a_run_cut_short_claims_only_what_it_has(case, budget, limit):
    problem = Convex(case)
    posed = Posed(problem)
    result = posed.solve(**{budget: limit})
    assert result[{"maxiter": "nit", "maxfev": "nfev"}[budget]] <= limit
    assert result.fun == posed.fun(result.x)
    if result.status != Status.BUDGET:
        assert_solved(result, problem)


@given(cases(), st.floats(1e-3, 3))
def test_constraints_that_conflict_are_never_a_success(case, gap):
    problem = Convex(case)
    posed = Posed(problem)
    row = problem.rows[0] / case.units
    posed.constraints += [LinearConstraint(row, ub=0), LinearConstraint(row, lb=gap)]
    assert posed.solve().status == Status.INFEASIBLE


@given(cases(["none"]))
def test_a_slope_without_end_is_never_a_success(case):
    problem = Convex(case)
    problem.slope, problem.rows = problem.rows[0], problem.rows[1 : case.size]
    assert not Posed(problem).solve(maxiter=100).success


@given(cases(), st.floats(0.05, 1))
def test_nan_beyond_the_answer_is_never_a_false_success(case, gap):
    problem = Convex(case)
    result = Posed(problem, undefined_beyond(problem, gap)).solve(maxiter=100)
    assert np.isfinite(result.fun)
    if result.success or case.size == 1:  # in more variables, the way down may meet the NaN
        assert_solved(result, problem)


@given(cases(["none"]), st.floats(0.05, 0.9))
def test_nan_over_the_answer_is_never_a_success(case, gap):
    problem = Convex(case)
    result = Posed(problem, undefined_beyond(problem, -gap)).solve(maxiter=100)
    assert not result.success and np.isfinite(result.fun)


@given(
    cases(),
    st.floats(0, 1, exclude_max=True),
    st.sampled_from([ValueError, ZeroDivisionError, np.linalg.LinAlgError, OverflowError]),
)
def test_an_exception_reaches_the_user_or_else_the_message_tells_of_its_probe(case, moment, kind):
    problem, calls, error = Convex(case), [], kind("the user's own")
    Posed(problem, lambda z: calls.append(z) or 1.0).solve()
    remaining = iter(range(int(moment * len(calls))))

    def fault(z):
        if next(remaining, None) is None:
            raise error
        return 1.0

    try:
        result = Posed(problem, fault).solve()
    except kind as raised:
        assert raised is error
    else:  # only probes were left, so the answer was already in hand
        assert kind.__name__ in result.message
        assert_solved(result, problem)


# 2. Units do not matter.


@given(cases(reach=12))
def test_the_answer_is_the_same_in_any_units(case):
    problem = Convex(case)
    assert_solved(Posed(problem).solve(), problem)


def test_rounding_among_fixed_variables_is_not_a_violation():
    result = run(
        lambda x: x @ x,
        [0.1, 0.2, 1.0],
        bounds=[(0.1, 0.1), (0.2, 0.2), (None, None)],
        constraints={"type": "eq", "fun": lambda x: x[0] + x[1] - 0.3},
    )
    assert result.success, result.message


# 3. Bounds are walls.


@given(
    cases(["bounds", "both"]),
    st.sampled_from(["auto", "forward", "central"]),
    st.sampled_from([0.3, np.inf]),
)
def test_no_function_is_called_outside_the_bounds(case, scheme, gap):
    problem = Convex(case)
    posed = Posed(problem, undefined_beyond(problem, gap))
    posed.solve(derivatives=scheme, maxiter=100)
    assert posed.fun.calls
    assert all(function.stayed_within(posed.lower, posed.upper) for function in posed.recorded)


# 4. No derivative is required (every case above draws which are given), and none is wasted.


@given(cases())
def test_calls_are_counted_and_never_repeated(case):
    posed = Posed(Convex(case))
    result = posed.solve()
    assert (result.nfev, result.nhev) == (posed.fun.calls, posed.hess.calls)
    assert case.given == "values" or result.njev == posed.jac.calls
    for function in posed.recorded:
        assert len({x.tobytes() for x in function.points}) == function.calls


@settings(max_examples=10)
@given(cases(["none", "bounds"]))
def test_given_derivatives_replace_differences(case):
    result = Posed(Convex(replace(case, size=100, given="hessian"))).solve()
    # One differenced gradient, or one Hessian from gradients, would take 100 calls.
    assert result.success and max(result.nfev, result.njev) < 100
