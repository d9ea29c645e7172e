"""The reduction to recommend when the default one fails, found by trying it."""

from __future__ import annotations

from collections.abc import Sequence

from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.questions import A, Answer, Question
from delaycc.analysis.entrainment.states import Origin
from delaycc.analysis.entrainment.verdicts import MOST_WORK, work
from delaycc.analysis.strength_order import DEFAULT_TOLERANCE, StrengthOrder
from delaycc.errors import DelayccError, collected_warnings

# A series costs several times what the check does, so it is tried only within this part of the
# check's limit on work.
_AFFORDABLE = 0.4
# If the series passes but stops short of its default tol, it is tried with this, which is still
# well within what the check allows.
_LOOSE = 0.05
# A costly series is tried at these orders above the lowest that locks.
_LOW_ORDERS = (1, 3)


def recommendation(
    origin: Origin, questions: Sequence[Question[A]], truths: Sequence[Answer[A]]
) -> str:
    """A sentence that names a call whose answers agree with `truths`, or says that none did."""
    problem = origin.problem
    if not problem.has_series:
        return "No other reduction was tried, since strength_order is not supported here."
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
    return "No reduction was found to work here: the series that were tried fail too."


def _working_call(
    origin: Origin, questions: Sequence[Question[A]], truths: Sequence[Answer[A]], phase_only: bool
) -> str:
    """The call for the series, with the amplitudes that are slow or with none, if it passes."""
    problem = origin.problem
    amplitudes = problem.series_reduction.modes
    if phase_only and not amplitudes:
        return ""
    # Amplitudes together with the endless harmonics of a jump can take minutes at any order.
    if amplitudes and not phase_only and problem.forced.waveform.rough:
        return ""
    source = "dc.reduce(model, modes=0)" if phase_only else "model"
    locking = "" if problem.forced.locking == (1, 1) else f", locking={problem.forced.locking}"
    calls = []
    for options, wanted in _orders(problem, bool(amplitudes) and not phase_only).items():
        passes, quiet = _trial(origin, problem.with_series(phase_only, wanted), questions, truths)
        if not passes:
            continue
        calls.append(f"dc.entrain({source}, waveform{locking}, {options})")
        if quiet:
            return calls[-1]
    return calls[0] if calls else ""


def _orders(problem: LockingProblem, amplitudes: bool) -> dict[str, StrengthOrder]:
    """The orders to try, by the arguments that ask for them.

    An automatic order may climb high. With amplitudes, or the endless harmonics of a jump, that
    takes many times as long as the answer did, so only low orders are tried.
    """
    if problem.forced.frame.orbit.kinked or problem.forced.waveform.kinked:
        return {"strength_order=1": StrengthOrder(1, DEFAULT_TOLERANCE)}
    if amplitudes or problem.forced.waveform.rough:
        orders = (problem.lowest_order + above for above in _LOW_ORDERS)
        return {
            f"strength_order={order}": StrengthOrder(order, DEFAULT_TOLERANCE) for order in orders
        }
    return {
        'strength_order="auto"': StrengthOrder(None, DEFAULT_TOLERANCE),
        f'strength_order="auto", tol={_LOOSE}': StrengthOrder(None, _LOOSE),
    }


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
