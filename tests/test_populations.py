"""Rates of faults over populations of problems, with margins that chance does not reach.

A run's path changes with the last bit of f, and so with the processor, but a rate hardly does.
Each limit is three or more standard deviations above the usual count.
"""

import subprocess
import sys

import pytest

from benchmarks import compare
from benchmarks.populations import POPULATIONS, outcome
from benchmarks.populations.mechanisms import MECHANISMS, switched_off

# For each population: how many members are run, and the most faults that they may have.
LIMITS = {
    "ordinary": (49, 2),
    "curve_fits": (90, 2),
    "roots": (60, 2),
    "clusters": (8, 2),
    "shapes": (50, 6),
    "saddles": (60, 6),
    "exact_saddles": (120, 8),
    "guards": (40, 3),
    "noise": (50, 12),
    "jumps": (15, 8),
    "float32": (30, 9),
    "kinks": (16, 7),
    "tiny_starts": (30, 8),
    "bad_derivatives": (12, 9),
    "textbook": (24, 6),
    "constraints": (36, 3),
    "constrained_saddles": (30, 3),
    "tables": (30, 2),
    "coarse_tables": (45, 4),
    "ode_fits": (8, 3),
    "float32_fits": (60, 3),
    "sawteeth": (120, 3),
    "simulations": (50, 4),
    "likelihood_limits": (72, 4),
    "valleys": (40, 8),
    "no_signal": (20, 3),
    "crawls": (40, 3),
    "steps": (20, 5),
    "idle_rates": (4, 2),
    "checked_inputs": (90, 3),
}
# Without one of these, the count is as far above the limit. The other mechanisms mend too small a
# share of any population for so few members to show it, and have tests that are written by hand.
DECISIVE = [
    "probes",
    "descent",
    "noise",
    "single_precision",
    "bundle",
    "small_kinks",
    "straight_stretches",
    "dips",
    "leaps",
    "persistence",
    "stagnation",
    "open_bounds",
    "tangent_probes",
]


def faults(population):
    """Those of the members, by their seeds, up to the first that exceeds the limit."""
    (count, most), found = LIMITS[population], {}
    for seed in range(count):
        if len(found) <= most and (fault := outcome(population, seed).fault):
            found[seed] = fault
    return found


@pytest.mark.parametrize("population", POPULATIONS)
def test_faults_are_rare(population):
    assert len(faults(population)) <= LIMITS[population][1]


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", DECISIVE)
def test_they_are_not_without_the_mechanism(mechanism):
    population = MECHANISMS[mechanism].population
    with switched_off(mechanism):
        found = faults(population)
    assert len(found) > LIMITS[population][1]


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_each_mechanism_names_a_function_and_a_population(mechanism):
    assert MECHANISMS[mechanism].population in POPULATIONS
    assert callable(switched_off(mechanism).get_original()[0])


def test_a_comparison_counts_faults_and_averages_the_costs_of_right_answers():
    ours = [("", 10, 1.0), ("", 40, 1.0), ("false success", 1, 1.0), ("", 7, 1.0)]
    theirs = [("", 5, 2.0), ("", 5, 2.0), ("", 9, 1.0), ("not solved", 1, 1.0)]
    row = compare.row(list(zip(ours, theirs, strict=True)))
    assert [row[key] for key in ("runs", "faults", "new", "gone", "false")] == [4, 1, 1, 1, 1]
    assert (row["calls"], row["time"]) == ("4.000", "0.50")


@pytest.mark.slow
def test_the_command_runs_each_version_in_its_own_process():
    command = [sys.executable, "-m", "benchmarks.compare", "without:probes", "exact_saddles"]
    command += ["--seeds", "0", "10", "--jobs", "1"]
    printed = subprocess.check_output(command, cwd=compare.ROOT, text=True)
    runs, ours, theirs = map(int, printed.splitlines()[-1].split()[1:4])
    assert runs == 10
    assert ours <= 3 < theirs
