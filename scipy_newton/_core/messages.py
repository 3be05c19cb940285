"""Writes a result's message, from the finding that ended its run."""

from __future__ import annotations

from collections.abc import Iterator

from scipy_newton._core.causes import Cause
from scipy_newton._core.finding import Finding
from scipy_newton._core.iterate import Iterate
from scipy_newton._core.problem import Problem
from scipy_newton._core.status import Status
from scipy_newton._core.text import listed


def message(problem: Problem, point: Iterate, finding: Finding) -> str:
    """The cause with its figures, and then whatever else the user should know."""
    sentences = [*_verdict(problem, point, finding), *problem.calls.remarks.values()]
    context = problem.calls.context
    if finding.status is Status.NOT_FINITE and context.last_domain_error is not None:
        error = context.last_domain_error.description
        sentences.append(f"The last exception that `domain_errors` took for NaN was {error}.")
    if context.last_probe_error is not None:
        error = context.last_probe_error.description
        sentences.append(f"A function raised {error} at a point off the path, which was left out.")
    return " ".join(sentences)


def _verdict(problem: Problem, point: Iterate, finding: Finding) -> Iterator[str]:
    name = problem.variables.name
    running = listed([f"{name(index)} = {point.x[index]:.3g}" for index in finding.running])
    growing = running and f", with {running} still growing"
    words = finding.cause.words.format(value=point.value, growing=growing, **finding.figures)
    if finding.status is not Status.CONVERGED:
        yield words
        return
    opening = "Converged: " if finding.smooth else "Converged at a kink: "
    yield f"{'' if finding.cause is Cause.ALL_FIXED else opening}{words}."
    if finding.note is not None:
        yield finding.note.value.format(**finding.figures)
    if not finding.smooth:
        kinked = listed(list(map(name, finding.kinked)))
        lacking = kinked and f", so its curvature gives no standard error for {kinked}"
        yield f"The problem is not smooth here{lacking}."
    if flat := listed([name(index) for index in finding.flat if index not in finding.running]):
        yield f"The Hessian is singular: f is flat in {flat}, so x is poorly determined there."
    if running:
        yield (
            f"f reaches this limit only as x runs to infinity. Values further out than {running} "
            "do as well, so those are arbitrary and have no standard error."
        )
