"""Answers about a pair that are held against the full equation, and what is done if they fail."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from delaycc.analysis.coupling.levels import AVERAGED, FULL, REDUCED, Levels, PairLevels
from delaycc.analysis.coupling.questions import LEAST_GROWTH, Question
from delaycc.analysis.strength_order import DEFAULT_TOLERANCE, StrengthOrder
from delaycc.errors import (
    ConvergenceError,
    DelayccError,
    LimitError,
    NoCycleError,
    OutOfRangeError,
    collected_warnings,
    warn,
)
from delaycc.reduction.driver import reduce

A = TypeVar("A")
# A check is made if its solves, times the size of the pair's Jacobian, come to no more than this.
# That is about a minute, and some fifty times the work for one strength of an ordinary model.
_MOST_WORK = 6e6
# Other reductions are tried only if the check took at most this part of that.
_ADVICE_SHARE = 0.3
# The phase alone is tried at this order in the strength.
_TRIED_ORDER = 4
# A warning names this many faults.
_NAMED_FAULTS = 3


class Verdict(NamedTuple, Generic[A]):
    """An answer, the level that gave it, and whether the full equation agrees, if that is known."""

    answer: A
    level: str
    confirmed: bool | None


def answered(
    question: Question[A], levels: PairLevels, name: str, check: bool, replaceable: bool
) -> Verdict[A]:
    """The answer at the level `name`, or the full equation's if it is `replaceable` and fails."""
    if not check:
        answer = question.ask(levels, name)
        question.check_accuracy(levels, name)
        return Verdict(answer, name, None)
    # A warning about the interaction function itself comes with the others.
    with collected_warnings() as rough:
        obstacle = _obstacle(question, levels)
    if name == FULL:
        with collected_warnings() as remarks:
            answer = question.ask(levels, FULL) if obstacle else question.thorough(levels, None)
        _warn_once(*remarks)
        return Verdict(question.as_full(answer), FULL, True)

    given: A | None = None
    faults = []
    with collected_warnings() as doubts:
        doubts += rough
        try:
            given = question.ask(levels, name)
        except (ConvergenceError, NoCycleError, OutOfRangeError):
            if obstacle or not replaceable:
                raise
            faults = ["they break down"]
    with collected_warnings() as accuracy:
        question.check_accuracy(levels, name)
    if not obstacle:
        try:
            with collected_warnings() as remarks:
                full = question.thorough(levels, given)
        except (NoCycleError, ConvergenceError, LimitError) as error:
            # That the full equation has no such state is an answer too.
            absent = isinstance(error, NoCycleError)
            if given is None or (absent and replaceable):
                raise
            if absent:
                _warn_once(f"The full equation does not have this answer. {error}", *accuracy)
                return Verdict(given, name, False)
            obstacle = str(error).rstrip(".")
    if obstacle:
        assert given is not None
        _warn_once(
            f"This answer was not checked against the full equation: {obstacle}. Compare it with "
            'a simulation of the pair at level="dde", or pass check=False to go without.',
            *doubts,
            *accuracy,
        )
        return Verdict(given, name, None)

    if given is not None:
        given, faults = question.compare(levels, given, full)
        if not faults:
            _warn_once(*question.standing(levels, given, full, doubts, accuracy), *remarks)
            return Verdict(given, name, True)
    failure = f"{question.where}, the {name} equations fail their check against the full equation: "
    failure += "; ".join(faults[:_NAMED_FAULTS]) + "."
    if given is not None and not replaceable:
        remedy = 'The answer is still theirs. Use level="dde" for the right one.'
        _warn_once(failure, remedy, *doubts, *accuracy)
        return Verdict(given, name, False)
    advice = []
    if isinstance(levels, Levels) and question.trials:
        advice.append(_advice(question, levels, full))
    replaced = 'This answer is the full equation\'s instead (level="dde").'
    _warn_once(failure, replaced, *advice, *remarks)
    return Verdict(question.as_full(full), FULL, True)


def _warn_once(*sentences: str) -> None:
    if sentences:
        warn(" ".join(dict.fromkeys(sentences)))


def _work(question: Question[A], levels: PairLevels) -> float:
    """The question's solves, times the entries of the full pair's Jacobian at all its nodes."""
    nodes = entries = 0
    for link in levels.pairing.links:
        orbit = link.frame.orbit
        # The two units are out of step, so each needs the other's mesh as well as its own.
        nodes += orbit.profile.mesh.nodes.size
        entries += orbit.grid.pattern[0].size + link.grid.pattern[0].size + orbit.profile.size**2
    return float(question.solves * nodes * entries)


def _obstacle(question: Question[A], levels: PairLevels) -> str:
    """Why the check cannot be made, as a clause. It is empty if the check can."""
    if levels.full_obstacle:
        return levels.full_obstacle
    if 0 < abs(question.strength) * levels.pairing.rate * levels.pairing.period < LEAST_GROWTH:
        return "the coupling is too weak for the full equation's states to be resolved"
    if _work(question, levels) > _MOST_WORK:
        return "that would take too much work for a model of this size"
    return ""


def _alternatives(levels: Levels) -> Iterator[tuple[str, partial[Levels], str]]:
    """Other equations, cheapest first: the words for them, how to make them, and their level."""

    def made(modes: int | None, frame: str, order: int | None = None) -> Levels:
        wanted = None if order is None else StrengthOrder(order, DEFAULT_TOLERANCE)
        reduction = reduce(levels.reduction.cycle, modes, frame)
        return Levels(reduction, *levels.terms.arguments(), wanted)

    words = f"dc.couple(dc.reduce(model, modes=0), ..., strength_order={_TRIED_ORDER})"
    yield words, partial(made, 0, "floquet", _TRIED_ORDER), AVERAGED
    yield 'dc.reduce(model, frame="isostable")', partial(made, None, "isostable"), REDUCED
    # One of these two may split a complex pair, and is then refused at no cost.
    for modes in levels.reduction.modes + 1, levels.reduction.modes + 2:
        yield f"dc.reduce(model, modes={modes})", partial(made, modes, "floquet"), REDUCED


def _advice(question: Question[A], levels: Levels, full: A) -> str:
    """A sentence that names other equations that pass the same check."""
    if _work(question, levels) > _ADVICE_SHARE * _MOST_WORK:
        return "No other reduction was tried, since that would take too much work."
    tried = 0
    for words, make, name in _alternatives(levels):
        with collected_warnings(), contextlib.suppress(DelayccError):
            if tried == question.trials:
                break
            if name != AVERAGED and question.trials == 1:
                break
            other = make()
            tried += 1
            if not question.compare(other, question.ask(other, name), full)[1]:
                return f"The reduction of {words} passes the same check."
    return "No reduction was found to work here."
