"""The search for a tongue: the branches at each strength, checked together."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from delaycc.analysis.entrainment import checking
from delaycc.analysis.entrainment.arguments import checked_ratios
from delaycc.analysis.entrainment.branch_search import BranchesOver
from delaycc.analysis.entrainment.problem import LEVELS
from delaycc.analysis.entrainment.states import Origin
from delaycc.analysis.entrainment.tongue import Tongue, of_range, tongue_of
from delaycc.errors import ArgumentError
from delaycc.stages.arguments import choice, real_array


def find_tongue(
    origin: Origin, strengths: ArrayLike, ratios: ArrayLike, level: str, check: bool
) -> Tongue:
    """`Entrainment.tongue`, from its arguments as they were given."""
    values, span = real_array(strengths, "strengths"), checked_ratios(ratios)
    if values.ndim != 1 or not values.size or (np.diff(values) <= 0).any():
        raise ArgumentError("strengths must be rising numbers, such as np.linspace(0, 0.1, 21).")
    choice(level, "level", LEVELS)
    questions = [BranchesOver(value, span) for value in values.tolist() if value]
    found, said = checking.answers(origin, questions, level, check)
    cut_short = of_range(found)
    checking.say(said + cut_short, check)
    name = found[0].level if found else str(level)
    errors = [n for cut in found for n in origin.problem.series_remarks(name, cut.strength)[0]]
    by_strength = {cut.strength: cut for cut in found}
    slices = [by_strength.get(value) for value in values.tolist()]
    return tongue_of(name, values, span, origin.problem.forced.natural, slices, cut_short + errors)
