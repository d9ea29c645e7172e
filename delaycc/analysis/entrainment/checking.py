"""Answers that check themselves: ask, hold against the full equation, replace, and warn once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from delaycc.analysis.defaults import Default
from delaycc.analysis.entrainment.advice import recommendation
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.questions import A, Answer, Question, Verdict
from delaycc.analysis.entrainment.states import Origin
from delaycc.analysis.entrainment.verdicts import (
    Unchecked,
    full_answer,
    require_affordable,
    verdict,
)
from delaycc.errors import warn
from delaycc.progress import Bar, counted

# A warning quotes this many caveats. A tongue can have one at every strength.
_MOST_QUOTED = 3
# Who chose no equations is told if a confirmed stable state is off by this part of its half range.
_ROUGH = 0.4


def answers(
    origin: Origin,
    questions: Sequence[Question[A]],
    level: str,
    check: bool,
    bar: Bar | None = None,
) -> tuple[list[A], list[str]]:
    """The result for each question, and what is to be said of them all, as sentences.

    The `bar` counts the questions in their checks if there are any, since those take longest.
    """
    problem = origin.problem
    checked = check and level != FullLevel.name
    found: list[Answer[A]] = [
        q.answer(origin, problem.level(level, q.strength, q.ratios))
        for q in counted(questions, None if checked else bar)
    ]
    if level == FullLevel.name:
        return exact_answers(questions, found)
    if not check:
        return [answer.result for answer in found], _caveats(found)

    try:
        require_affordable(problem, len(questions))
    except Unchecked as reason:
        return [answer.result for answer in found], [_not_checked(reason), *_quoted(found)]
    verdicts: list[Verdict[A]]
    said: list[str]
    verdicts, said = _verdicts(origin, counted(questions, bar), found)
    failed = [(q, v) for q, v in zip(questions, verdicts, strict=True) if v.faults]
    by_default = isinstance(level, Default) and problem.replaceable
    if failed and by_default:
        try:
            return _replaced(origin, questions, verdicts, _failure(level, failed))
        except Unchecked as reason:
            said.append(f"The full equation's answer could not replace it: {reason}.")
    if failed:
        remedy = 'The answer is still theirs, and is marked. Use level="dde" for the right one.'
        said = [_failure(level, failed), remedy, *said]
    error = max((v.error for v in verdicts), default=0.0)
    if by_default and not failed and error > _ROUGH:
        said.append(
            "The full equation has these stable states, but the averaged equations give one that "
            f'is off by {error:.0%} of its half range. Use level="dde" for its true size and phase.'
        )
    settled = [
        answer._replace(caveats=answer.caveats._replace(gaps=[])) if v.result.confirmed else answer
        for answer, v in zip(found, verdicts, strict=True)
    ]
    return [v.result for v in verdicts], said + _quoted(settled)


def exact_answers(
    questions: Sequence[Question[A]], found: Sequence[Answer[A]]
) -> tuple[list[A], list[str]]:
    """`answers`, from those that the full equation has given."""
    return _exact(questions, found), _quoted(found)


def say(sentences: Sequence[str], check: bool) -> None:
    """Give one warning for a call that checks itself, and otherwise one for each caveat."""
    if check and sentences:
        sentences = [" ".join(sentences)]
    for sentence in sentences:
        warn(sentence)


def _verdicts(
    origin: Origin, questions: Iterable[Question[A]], found: Sequence[Answer[A]]
) -> tuple[list[Verdict[A]], list[str]]:
    """The verdict on each answer, and a sentence if one of them could not be checked."""
    verdicts, said = [], []
    for question, answer in zip(questions, found, strict=True):
        try:
            verdicts.append(verdict(origin, question, answer))
        except Unchecked as reason:
            verdicts.append(Verdict(answer.result, [], None))
            said.append(_not_checked(reason))
    return verdicts, said[:1]


def _replaced(
    origin: Origin, questions: Sequence[Question[A]], verdicts: Sequence[Verdict[A]], failure: str
) -> tuple[list[A], list[str]]:
    """The full equation's results, with the reason and the reduction that would have served."""
    pairs = zip(questions, verdicts, strict=True)
    truths: list[Answer[A]] = [v.truth or full_answer(origin, question) for question, v in pairs]
    said = [failure, 'This answer is the full equation\'s instead (level="dde").']
    said += [recommendation(origin, questions, truths), *_quoted(truths)]
    return _exact(questions, truths), said


def _exact(questions: Sequence[Question[A]], found: Sequence[Answer[A]]) -> list[A]:
    """The full equation's own results, which are confirmed unless states may be missing."""
    return [
        question.marked(answer.result, None if answer.caveats.gaps else True)
        for question, answer in zip(questions, found, strict=True)
    ]


def _failure(level: str, failed: Sequence[tuple[Question[A], Verdict[A]]]) -> str:
    question, worst = max(failed, key=lambda pair: abs(pair[0].strength))
    where = f"At the strength {question.strength:g}"
    if question.ratios[0] == question.ratios[1]:
        where += f" and the ratio {question.ratios[0]:.8g}"
    sentence = (
        f"{where}, the {level} equations fail their check against the full equation: "
        f"{'; '.join(worst.faults)}."
    )
    if len(failed) > 1:
        weakest = min((q.strength for q, _ in failed), key=abs)
        sentence += f" They fail at {len(failed)} of the strengths, from {weakest:g} on."
    return sentence


def _not_checked(reason: Unchecked) -> str:
    return (
        f"This answer was not checked against the full equation: {reason}. Compare it with "
        "dc.simulate, or pass check=False to go without."
    )


def _caveats(found: Sequence[Answer[A]]) -> list[str]:
    return list(dict.fromkeys(text for one in found for kind in one.caveats for text in kind))


def _quoted(found: Sequence[Answer[A]]) -> list[str]:
    """The caveats, or those of the last strengths if there are many."""
    texts: list[str] = _caveats(found)
    if len(texts) <= _MOST_QUOTED:
        return texts
    return [*texts[-_MOST_QUOTED:], f"There are {len(texts) - _MOST_QUOTED} more such caveats."]
