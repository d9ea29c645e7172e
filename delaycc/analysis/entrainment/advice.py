"""The reduction to recommend when the default one fails, found by trying it."""

from __future__ import annotations

from collections.abc import Sequence

from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.questions import A, Answer, Question
from delaycc.analysis.entrainment.states import Origin
from delaycc.analysis.entrainment.verdicts import MOST_WORK, work
from delaycc.errors import DelayccError, collected_warnings

# A series costs several times what the check does, so it is tried only within this part of the
# check's limit on work.
_AFFORDABLE = 0.4
# If the series passes but stops short of its default tol, it is tried with this, which is still
# well within what the check allows.
_LOOSE = 0.05


def recommendation(
    origin: Origin, questions: Sequence[Question[A]], truths: Sequence[Answer[A]]
) -> str:
    """A sentence that names a call whose answers agree with `truths`, or says that none did."""
    problem = origin.problem
    if work(problem, len(questions)) > _AFFORDABLE * MOST_WORK:
        return "No other reduction was tried, since that would take too much work."
    for phase_only in False, True:
        try:
            with collected_warnings():
                call = _working_call(origin, questions, truths, phase_only)
        except DelayccError:
            continue
        if call:
            return f"The reduction of {call} passes the same check."
    return 'No reduction was found to work here: the series of strength_order="auto" fails too.'


def _working_call(
    origin: Origin, questions: Sequence[Question[A]], truths: Sequence[Answer[A]], phase_only: bool
) -> str:
    """The call for the series, with the amplitudes that are slow or with none, if it passes."""
    problem = origin.problem
    if phase_only and not problem.with_series(False, None).reduction.modes:
        return ""
    source = "dc.reduce(model, modes=0)" if phase_only else "model"
    locking = "" if problem.forced.locking == (1, 1) else f", locking={problem.forced.locking}"
    calls = []
    # A jump has endless harmonics, so that high orders cost much and gain little.
    for tol in (_LOOSE,) if problem.forced.waveform.breaks.size else (None, _LOOSE):
        passes, quiet = _trial(origin, problem.with_series(phase_only, tol), questions, truths)
        if not passes:
            break
        tolerance = f", tol={tol}" if tol else ""
        calls.append(f'dc.entrain({source}, waveform{locking}, strength_order="auto"{tolerance})')
        if quiet:
            return calls[-1]
    return calls[0] if calls else ""


def _trial(
    origin: Origin,
    series: LockingProblem,
    questions: Sequence[Question[A]],
    truths: Sequence[Answer[A]],
) -> tuple[bool, bool]:
    """Whether a series passes at every strength, and whether it does so without a warning."""
    quiet = True
    # The strongest force is the likeliest to fail, so it goes first.
    pairs = sorted(zip(questions, truths, strict=True), key=lambda pair: -abs(pair[0].strength))
    for question, truth in pairs:
        level = series.level(AveragedLevel.name, question.strength, question.ratios)
        answer = question.answer(origin._replace(problem=series), level)
        if question.judge(answer.result, truth, ()).faults:
            return False, False
        quiet = quiet and not answer.caveats.doubts
    return True, quiet
