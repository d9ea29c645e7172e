"""The search for a tongue: its edges as curves, or else the branches at each strength."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from delaycc.analysis.entrainment import checking
from delaycc.analysis.entrainment.arguments import checked_ratios
from delaycc.analysis.entrainment.branch_search import BranchesOver
from delaycc.analysis.entrainment.branches import Branches
from delaycc.analysis.entrainment.edges import Edges
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.problem import LEVELS, LockingProblem
from delaycc.analysis.entrainment.questions import Answer
from delaycc.analysis.entrainment.states import Origin
from delaycc.analysis.entrainment.tongue import Slice, Tongue, of_range, tongue_of
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.progress import Bar, progress_bar
from delaycc.stages.arguments import choice, real_array
from delaycc.stages.executors import ExecutorLike, spread

# A problem remembers its levels and series, so the threads of an executor take turns with it.
_TURNS = threading.Lock()


class _Found(NamedTuple):
    """The slices at some strengths, the level that gave them, and the warnings and notes."""

    level: str
    slices: dict[float, Slice]
    said: list[str]
    notes: list[str]


def find_tongue(
    origin: Origin,
    strengths: ArrayLike,
    ratios: ArrayLike,
    level: str,
    check: bool,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
) -> Tongue:
    """`Entrainment.tongue`, from its arguments as they were given."""
    values, span = real_array(strengths, "strengths"), checked_ratios(ratios)
    if values.ndim != 1 or not values.size or (np.diff(values) <= 0).any():
        raise ArgumentError("strengths must be rising numbers, such as np.linspace(0, 0.1, 21).")
    choice(level, "level", LEVELS)
    forced = [value for value in values.tolist() if value]
    with progress_bar(progress, "tongue", len(forced), unit="strengths") as bar:
        if executor is not None and forced:
            found = _on_executor(origin, forced, span, level, check, executor, bar)
        elif level == FullLevel.name:
            found = _by_edges(origin, forced, span, bar)
        else:
            found = _by_branches(origin, span, level, check, forced, bar)
    checking.say(found.said, check)
    natural = origin.problem.forced.natural
    slices = [found.slices.get(value) or Slice.at_tip(natural, span) for value in values.tolist()]
    return tongue_of(found.level, values, span, slices, found.notes)


def _by_branches(
    origin: Origin,
    span: tuple[float, float],
    level: str,
    check: bool,
    strengths: list[float],
    bar: Bar | None = None,
) -> _Found:
    questions = [BranchesOver(value, span) for value in strengths]
    found, said = checking.answers(origin, questions, level, check, bar)
    return _gathered(origin, found[0].level if found else str(level), found, said)


def _gathered(origin: Origin, level: str, found: list[Branches], said: list[str]) -> _Found:
    cut_short = of_range(found)
    errors = [n for cut in found for n in origin.problem.series_remarks(level, cut.strength)[0]]
    slices = {cut.strength: Slice.of(cut) for cut in found}
    return _Found(level, slices, said + cut_short, cut_short + errors)


def _by_edges(
    origin: Origin, strengths: list[float], span: tuple[float, float], bar: Bar
) -> _Found:
    """From the strongest force down, with whole branches only where the edges do not serve."""
    problem = origin.problem
    questions: list[BranchesOver] = []
    answers: list[Answer[Branches]] = []
    slices: dict[float, Slice] = {}
    for side in _sides(strengths):
        edges: Edges | None = None
        plain = len(side) > 1 and _is_plain_when_weak(problem, side[-1])
        for strength in side:
            level = problem.full_level(strength, span)
            folds = None if edges is None else edges.at(level)
            if folds is None:
                questions.append(BranchesOver(strength, span))
                answers.append(questions[-1].answer(origin, level))
                edges = None
                if plain and strength != side[-1] and not answers[-1].caveats.gaps:
                    edges = Edges.of(problem, level, answers[-1].curves)
            else:
                slices[strength] = Slice.between(folds, span)
            bar.update()
    found = _gathered(
        origin, FullLevel.name, *checking.exact_answers(questions[::-1], answers[::-1])
    )
    return found._replace(slices=found.slices | slices)


def _sides(strengths: list[float]) -> Iterator[list[float]]:
    """The strengths of each sign, by falling size."""
    yield [value for value in strengths if value < 0]
    yield [value for value in reversed(strengths) if value > 0]


def _is_plain_when_weak(problem: LockingProblem, strength: float) -> bool:
    """Whether the averaged equations, which hold near the tip, have no folds but the edges."""
    curves = problem.averaged(strength).curves()
    return sum(len(curve.special(FOLD)) for curve in curves) <= 2


def _on_executor(
    origin: Origin,
    strengths: list[float],
    span: tuple[float, float],
    level: str,
    check: bool,
    executor: ExecutorLike,
    bar: Bar,
) -> _Found:
    """Whole branches at each strength, since those do not depend on each other."""
    job = partial(_one_slice, origin, span, level, check)
    parts = spread(job, strengths, executor, lambda _: bar.update())
    if len({part.level for part in parts}) > 1:
        # The full equation has replaced some answers, so it gives the others too.
        rest = [s for s, part in zip(strengths, parts, strict=True) if part.level != FullLevel.name]
        parts = [part for part in parts if part.level == FullLevel.name]
        parts += spread(partial(_one_slice, origin, span, FullLevel.name, check), rest, executor)
    return _Found(
        parts[0].level,
        {strength: cut for part in parts for strength, cut in part.slices.items()},
        list(dict.fromkeys(text for part in parts for text in part.said)),
        [note for part in parts for note in part.notes],
    )


def _one_slice(
    origin: Origin, span: tuple[float, float], level: str, check: bool, strength: float
) -> _Found:
    with _TURNS, one_blas_thread():
        return _by_branches(origin, span, level, check, [strength])
