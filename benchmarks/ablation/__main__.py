"""Runs the tests once to see which rules each depends on, and then again without each rule."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import signal
import time
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

from benchmarks.ablation.switches import BOARD, install

# The others start processes or threads, which a forked child cannot share.
_FOLDERS = [
    "termination",
    "constrained",
    "nonsmooth",
    "unconstrained",
    "least_squares",
    "roots",
    "glm",
    "large",
    "core/test_options.py",
    "core/test_untidy_inputs.py",
    "core/test_result.py",
    "inference/test_flagged_errors.py",
    "inference/test_inference.py",
    "conformance/test_contract.py",
    "conformance/test_reported.py",
]
# A test that takes this many times as long without a rule, and a few seconds more, has hung.
_HUNG = 10


class Ablation:
    """A pytest plugin that replaces the loop over the tests."""

    def __init__(self, seconds: float, pattern: str) -> None:
        self._seconds, self._pattern = seconds, pattern
        self._users: dict[int, list[tuple[float, pytest.Item]]] = {}
        self.missed: dict[str, str] = {}  # for each rule, the first test that fails without it

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        for item in session.items:
            BOARD.decisive, start = set(), time.process_time()
            if not _passes(item):
                print(f"{item.nodeid} fails with every rule on, so it is left out.", flush=True)
                continue
            for rule in BOARD.decisive:
                self._users.setdefault(rule, []).append((time.process_time() - start, item))
        chosen = [rule for rule, text in enumerate(BOARD.rules) if self._pattern in text]
        context, cores = multiprocessing.get_context("fork"), os.cpu_count() or 1
        results = context.SimpleQueue()
        shares = [chosen[first::cores] for first in range(cores)]
        workers = [context.Process(target=self._work, args=(share, results)) for share in shares]
        for worker in workers:
            worker.start()
        found = dict(results.get() for _ in chosen)
        for worker in workers:
            worker.join()
        self.missed = {f"{rule:3} {BOARD.rules[rule]}": found[rule] for rule in chosen}
        return True

    def _work(self, rules: list[int], results: multiprocessing.SimpleQueue) -> None:
        signal.signal(signal.SIGPROF, lambda *_: pytest.fail("The test hangs."))
        for rule in rules:
            BOARD.off = {rule}
            results.put((rule, self._first_failure(self._users.get(rule, []))))

    def _first_failure(self, users: list[tuple[float, pytest.Item]]) -> str:
        """The tests of the stopping test go first, and the quickest first among those."""
        spent = 0.0
        for seconds, item in sorted(users, key=lambda user: (_rank(user[1]), user[0])):
            signal.setitimer(signal.ITIMER_PROF, _HUNG * seconds + 1.5, 0.5)
            passed = _passes(item)
            signal.setitimer(signal.ITIMER_PROF, 0)
            if not passed:
                return item.nodeid
            if (spent := spent + seconds * bool(_rank(item))) > self._seconds:
                break
        return ""


def _rank(item: pytest.Item) -> int:
    return 0 if item.path.name == "test_rules.py" else 1 + (item.path.parent.name != "termination")


def _passes(item: pytest.Item) -> bool:
    return not any(report.failed for report in runtestprotocol(item, log=False))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only the rules with this text")
    parser.add_argument("--seconds", type=float, default=60, help="of other tests for each rule")
    parser.add_argument("--all", action="store_true", help="also list the rules that have a test")
    options = parser.parse_args()
    os.environ.update(HYPOTHESIS_PROFILE="unshrunk", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    install()
    ablation, tests = Ablation(options.seconds, options.pattern), Path("tests")
    arguments = ["-qq", "--tb=no", "-k", "not jax", *(str(tests / name) for name in _FOLDERS)]
    pytest.main(arguments, plugins=[ablation])
    for rule, test in ablation.missed.items():
        if options.all or not test:
            print(f"{rule}  <-  {test or 'no test'}")
    tested = sum(map(bool, ablation.missed.values()))
    print(f"A test fails without each of {tested} of the {len(ablation.missed)} rules.")
    return tested == len(ablation.missed) > 0


if __name__ == "__main__":
    raise SystemExit(not main())
