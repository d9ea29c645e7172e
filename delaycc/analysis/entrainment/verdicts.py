"""Holding one answer against the full equation, and the limits on doing so."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from delaycc.analysis.entrainment.caveats import stable_part_is_cut
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.questions import A, Answer, Question, Verdict
from delaycc.analysis.entrainment.states import Origin
from delaycc.errors import ConvergenceError, DelayccError, LimitError, ModelError

# The check may take this much work over all strengths, in units of `LockingProblem.orbit_size`.
# That is about a hundred strengths of a model with one state, or two of a model with thirty.
MOST_WORK = 35_000
# Each strength costs this much on top of its size, for what does not grow with the model.
_OVERHEAD = 200


class Unchecked(DelayccError, internal=True):
    """The check cannot be made. The message is a clause that says why."""


def work(problem: LockingProblem, strengths: int) -> int:
    """The work of following the full equation's branches at this many strengths."""
    return strengths * (problem.orbit_size + _OVERHEAD)


def require_affordable(problem: LockingProblem, strengths: int) -> None:
    if problem.forced.obstacle:
        raise Unchecked(problem.forced.obstacle)
    needed = work(problem, strengths)
    if needed > MOST_WORK:
        fewer = " (fewer strengths would cost less)" if work(problem, 1) <= MOST_WORK else ""
        raise Unchecked(f"that takes {needed / MOST_WORK:.2g} times the work allowed{fewer}")


def verdict(origin: Origin, question: Question[A], answer: Answer[A]) -> Verdict[A]:
    """The answer's marks and faults. Raises `Unchecked` if the full equation cannot settle them."""
    with _solving(question):
        full = origin.problem.full_level(question.strength, question.ratios)
        passed = question.glance(answer, full)
        if passed is not None:
            return passed
        hints = question.hints(answer.result, full)
        truth = question.answer(origin, full, hints)
        found = question.judge(answer.result, truth, hints)
    if not found.faults and stable_part_is_cut(truth.curves):
        raise Unchecked(
            f"at the strength {question.strength:g}, its stable orbits could not all be followed"
        )
    return found


def full_answer(origin: Origin, question: Question[A]) -> Answer[A]:
    with _solving(question):
        return question.answer(
            origin, origin.problem.full_level(question.strength, question.ratios)
        )


@contextmanager
def _solving(question: Question[A]) -> Iterator[None]:
    try:
        yield
    except (ConvergenceError, LimitError, ModelError) as error:
        cause = str(error).rstrip(".")
        raise Unchecked(
            f"its orbits could not be solved at the strength {question.strength:g} ({cause})"
        ) from None
