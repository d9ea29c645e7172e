"""Tables: values on an even grid, joined by straight lines that go on beyond both ends."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.readers.data_files import named_file, read_text
from delaycc.model.readers.sbml.operators import as_number, number
from delaycc.model.readers.xpp.grammar import Tree, parsed
from delaycc.model.symbols import t
from delaycc.model.tables import sampled

Profile = Callable[[sp.Expr], sp.Expr]


def table_from(
    words: Sequence[str], folder: Path, value: Callable[[Tree, sp.Expr], sp.Expr]
) -> Profile:
    """The function that `table name words` declares. `value` gives a formula at some t."""
    text = " ".join(words)
    if text.startswith("@"):
        raise ModelError("A table in two dimensions (@) is not supported. Write it as a function.")
    if not text.startswith("%"):
        return _from_file(named_file(text, folder, "The table"))
    parts = text[1:].split(maxsplit=3)
    if len(parts) < 4:
        raise ModelError("Write a table as: table name % points lowest highest formula.")
    grid = _grid(parts[:3])
    formula = parsed(parts[3])
    if value(formula, t).free_symbols - {t}:
        return _following(grid, lambda point: value(formula, point))
    return _fixed(grid, [float(as_number(value(formula, number(point)))) for point in grid])


def _grid(words: Sequence[str]) -> list[float]:
    """The points of a table, from their count and the two ends."""
    try:
        count, low, high = int(words[0]), float(words[1]), float(words[2])
    except (ValueError, IndexError):
        raise ModelError(
            "A table starts with three numbers: how many points it has, and their two ends."
        ) from None
    limits.require(count, limits.GRID_POINTS, "points in a table", "Use fewer.")
    if count < 2 or not 0 < high - low < np.inf:
        raise ModelError("A table needs two or more points, and its lower end comes first.")
    return [float(point) for point in np.linspace(low, high, count)]


def _from_file(path: Path) -> Profile:
    """A file has a number at the start of each line: the count, the ends, and then the values."""
    words = [row.split()[0] for row in read_text(path).split("\n") if row.strip()]
    if words and words[0].lower().startswith(("i", "s")):
        raise ModelError(
            f"{path.name} asks for steps (i) or a spline (s), which is not supported. Remove the "
            "letter from its first line, to join the points by straight lines."
        )
    grid = _grid(words[:3])
    try:
        values = [float(word) for word in words[3 : 3 + len(grid)]]
    except ValueError:
        values = []
    if len(values) < len(grid):
        raise ModelError(f"{path.name} must have {len(grid)} numbers after its ends, one a line.")
    return _fixed(grid, values)


def _fixed(grid: list[float], values: list[float]) -> Profile:
    inside = sampled(grid, values)
    low, high = number(grid[0]), number(grid[-1])
    slopes = np.diff(values) / np.diff(grid)

    def profile(x: sp.Expr) -> sp.Expr:
        below = number(float(slopes[0])) * sp.Min(x - low, 0)
        above = number(float(slopes[-1])) * sp.Max(x - high, 0)
        if x.is_number:
            return number(float(np.interp(float(x), grid, values))) + below + above
        return inside.xreplace({t: sp.Min(sp.Max(x, low), high)}) + below + above

    return profile


def _following(grid: list[float], formula: Profile) -> Profile:
    """A table whose formula has parameters. It is read at the two points beside the argument."""
    low = number(grid[0])
    step = number((grid[-1] - grid[0]) / (len(grid) - 1))

    def profile(x: sp.Expr) -> sp.Expr:
        place = (x - low) / step
        piece = sp.floor(sp.Min(sp.Max(place, 0), len(grid) - 2))
        share = place - piece
        left = low + step * piece
        return (1 - share) * formula(left) + share * formula(left + step)

    return profile
