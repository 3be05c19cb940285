"""The benchmarks' problems have the right derivatives, and their arithmetic is right."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from benchmarks import cost, kinks, large, large_problems, markdown, nist, race
from benchmarks.field import capture
from benchmarks.gauntlet import cache, runs, scores, tables
from benchmarks.gauntlet.runs import Run, Setting
from benchmarks.race import Lap

BUILDERS = [builder for kind in large.KINDS.values() for builder in kind.builders]


def assert_is_slope(function, slope, x, direction):
    step = 1e-7
    difference = (function(x + step * direction) - function(x - step * direction)) / (2 * step)
    rounding = 10 * np.finfo(float).eps * np.linalg.norm(function(x)) / step
    error = np.linalg.norm(difference - slope @ direction)
    assert error <= 1e-5 * np.linalg.norm(difference) + rounding


# The small displacement keeps the stiff terms from hiding the others; the large one bends them.
@pytest.mark.parametrize("displacement", [1e-6, 1e-3, 0.1])
@pytest.mark.parametrize("builder", dict.fromkeys(BUILDERS), ids=lambda builder: builder.__name__)
def test_derivatives_agree_with_differences(builder, displacement):
    problem, random = builder(12), np.random.default_rng(0)
    x = problem.x0 + 0.05 + displacement * random.normal(size=problem.x0.size)
    for direction in (np.ones(x.size), random.normal(size=x.size)):
        assert_is_slope(problem.fun, problem.jac(x), x, direction)
        if problem.hess:
            assert_is_slope(problem.jac, problem.hess(x), x, direction)


@pytest.mark.parametrize("builder", large.KINDS["control"].builders)
def test_constraint_derivatives_agree_with_differences(builder):
    problem, random = builder(24), np.random.default_rng(0)
    rows = problem.constraints
    x, direction = random.normal(size=(2, problem.x0.size))
    multipliers = random.normal(size=rows.lb.size)
    assert_is_slope(rows.fun, rows.jac(x), x, direction)
    assert_is_slope(lambda z: rows.jac(z).T @ multipliers, rows.hess(x, multipliers), x, direction)


@pytest.mark.parametrize("builder", large.KINDS["banded"].builders)
def test_the_banded_problems_are_ill_conditioned(builder):
    problem = builder(100)
    assert np.linalg.cond(problem.hess(problem.x0).toarray()) > 1e6


@pytest.mark.parametrize("peer", race.TIGHT)
def test_a_peer_runs_until_it_arrives_or_cannot(peer):
    bowl = large_problems.Problem(
        np.ones(3), lambda x: x @ x - 2, lambda x: 2 * x, lambda x: 2 * np.eye(3)
    )
    assert race.run_peer(peer, bowl, -2 - 1e-8, cap=5).ending == "arrived"
    assert race.run_peer(peer, bowl, -2 - 3e-8, cap=5).ending == "stopped"
    assert race.run_peer(peer, bowl, -2, cap=-1).ending == "capped"


@pytest.mark.parametrize(
    ("laps", "by_calls", "expected"),
    [
        ([(8, "arrived"), (6, "arrived"), (1, "stopped")], False, "3.00 times faster"),
        ([(0.5, "arrived"), (0.5, "capped")], False, "4.00 times slower"),
        ([(30, "capped"), (20, "capped"), (1, "stopped")], False, "more than 10.00 times faster"),
        ([(1, "stopped")], False, "no peer reached our value"),
        ([(1, "arrived")], True, "0.25 times the calls"),
        ([(9, "capped")], True, "less than 0.25 times the calls"),
    ],
)
def test_the_verdict_on_a_race(laps, by_calls, expected):
    peers = [Lap("peer", seconds, 40, ending) for seconds, ending in laps]
    assert large.verdict(Lap("ours", 2, 10, "stopped"), peers, by_calls=by_calls) == expected


def record(*calls, **fields):
    """A run for each count, on the problems a, b, ...; None is a miss."""
    solved = Run("", "f", "none", "solver", f=0.0, error=0.0, claimed=1)
    missed = replace(solved, error=1.0, claimed=0)
    return {
        name: replace(solved if count else missed, problem=name, calls=count or 1, **fields)
        for name, count in zip("abcdef", calls, strict=False)
    }


def test_each_count_in_a_score():
    own = record(1, 1, 1, None, None, None)
    own["a"].f = 1.0  # another local minimum
    own["b"].claimed = 0
    own["c"].left_bounds = own["d"].left_bounds = 1
    own["d"].claimed = 1
    own["e"].claimed, own["e"].error = 1, 1e-4  # neither solved nor wrong
    own["f"].note = "raised"
    assert scores.score(own, dict.fromkeys(own, 0.0)) == (3, 2, 1, 1, 1, 2)


def test_ratios_are_geometric_means_over_what_both_solve():
    assert scores.call_ratio(record(2, 8, 5, None), record(1, 1, None, 7)) == pytest.approx(4)
    assert math.isnan(scores.call_ratio(record(1, None), record(None, 1)))


def test_times_are_compared_only_within_a_batch():
    ours = record(1, seconds=1.0, batch="first")
    assert scores.time_ratio(ours, record(1, seconds=4.0, batch="first")) == pytest.approx(0.25)
    assert math.isnan(scores.time_ratio(ours, record(1, seconds=4.0, batch="second")))


def test_profiles_count_every_problem_and_only_solved_runs():
    solvers = {"one": record(10, 40, 30, None), "other": record(20, 10, None, None)}
    shares = scores.profiles(solvers, np.array([1, 2, 3.9, 4]))
    assert shares["one"].tolist() == [0.5, 0.5, 0.5, 0.75]
    assert shares["other"].tolist() == [0.25, 0.5, 0.5, 0.5]


def test_the_tables():
    peers = {"deep": record(4, None), "wide": record(2, 8, f=1.0)}
    best = {"a": 0.0, "b": 0.0}
    outcomes = [tables.Outcome(Setting("bounds", "fg", "units"), best, record(1, 1), peers)]
    assert tables.solved_table(outcomes).endswith(
        "| bounds, units | gradients | 2 | 2 | 2 | 0 | 0 | 0 | 0 | 2 (wide) | 0 | 1 (deep) |"
    )
    assert tables.cost_table(outcomes).endswith("| 0.25 of deep, 0.25 of wide |")


def test_a_cell_cannot_break_its_table():
    assert markdown.table(["a"], [["|g|\nsmall"]]) == "| a |\n| --- |\n| \\|g\\| small |"


def test_a_table_is_written_between_its_comments(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before <!-- a --> old <!-- end of a --> <!-- a b --> kept <!-- end of a b -->")
    markdown.publish("a", r"new \|", True, page)
    assert page.read_text().startswith(
        "before <!-- a -->\n\nnew \\|\n\n<!-- end of a --> <!-- a b --> kept"
    )
    with pytest.raises(LookupError):
        markdown.publish("c", "new", True, page)


@pytest.mark.parametrize("make", [cost.logistic, cost.nonnegative, cost.portfolio])
def test_the_gradients_of_the_easy_problems(make):
    random = np.random.default_rng(0)
    fun, x = make(6, random)["fun"], random.uniform(0.1, 1, 6)
    assert_is_slope(lambda z: fun(z)[0], fun(x)[1], x, random.normal(size=6))


def test_the_subgradients_of_the_kinked_problems_away_from_the_kinks():
    random = np.random.default_rng(0)
    for problem in [*kinks.published(random), *kinks.fits(random)]:
        x, direction = random.normal(size=(2, problem.x0.size))
        assert_is_slope(problem.fun, problem.jac(x), x, direction)


def test_a_file_in_nists_layout(tmp_path):
    lines = [""] * 40 + ["b1 = 1 2 3.0 0.1", "b2 = 4 5 2.0 0.2"] + [""] * 18 + ["3 1", "12 2"]
    (path := tmp_path / "DanWood.dat").write_text("\n".join(lines))
    data = nist.read_dataset(path, nist.MODELS["DanWood"])
    assert data.starts.tolist() == [[1, 4], [2, 5]]
    assert data.residuals(data.certified).tolist() == [0, 0]
    assert nist.digits(np.array([3.003, 2.0]), data.certified) == pytest.approx(3)


def test_a_librarys_call_is_captured_as_a_call_of_minimize():
    def fit():
        optimize.fmin(np.cosh, [1.0], disp=False)
        optimize.fmin_bfgs(np.cos, [2.0], gtol=0.5)

    call = capture.intercept(fit, lambda call: call, skip=1)
    assert (call.fun, call.x0, call.method, call.options["gtol"]) == (np.cos, [2.0], "BFGS", 0.5)


def test_the_cache_merges_runs_and_keeps_seeds_apart(tmp_path):
    setting = Setting("bounds", "fg", "units")
    kept = cache.Cache(tmp_path, setting)
    kept.store("module:solver", record(1, 2, seconds=0.5))
    kept.store("module:solver", record(3, seconds=0.5))
    loaded = kept.load("module:solver")
    assert loaded == record(3, 2, seconds=0.5)
    assert list(cache.covering(loaded, ["b"])) == ["b"]
    assert cache.covering(loaded, ["b", "c"]) == {}
    assert cache.Cache(tmp_path, replace(setting, seed=1)).load("module:solver") == {}


def test_recorded_runs_count_only_in_their_own_setting(tmp_path):
    runs.write_runs(tmp_path / "peers-bounds.csv", record(1, twist="units").values())
    setting = Setting("bounds", "f", "units")
    assert len(runs.read_recorded(tmp_path, setting)) == 1
    for change in ({"seed": 1}, {"given": "fg"}, {"twist": "none"}, {"set": "roots"}):
        assert runs.read_recorded(tmp_path, replace(setting, **change)) == []
