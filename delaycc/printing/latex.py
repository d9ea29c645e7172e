"""LaTeX that compiles with pdflatex and amsmath, and fits the page of an article."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

import sympy as sp

from delaycc.printing.escaping import escape_text
from delaycc.printing.linebreaks import lines, width
from delaycc.printing.printer import latex

__all__ = ["aligned", "document", "escape_text", "latex", "notebook_display"]

# A 10 pt article has 345 pt of text. The equals sign and the indent of a line take the rest.
_ROOM = 325.0
# A display of more rows than this may break across pages. Shorter ones go without the command
# for it, which the renderers in notebooks do not all know.
_ROWS_KEPT_TOGETHER = 12
# A notebook shows this many equations and parameters; more would stall the page.
_MOST_SHOWN = 20


def aligned(equations: Sequence[sp.Eq], notes: Sequence[str] = ()) -> str:
    """An `align*` with long right-hand sides broken, and each note as plain text under it."""
    parts = [display(list(rows_of(equations))), *(paragraph(escape_text(note)) for note in notes)]
    return "\n".join(filter(None, parts))


def rows_of(equations: Sequence[sp.Eq]) -> Iterator[str]:
    """The rows of an `align*` that holds these equations."""
    lefts = [latex(equation.lhs) for equation in equations]
    room = max(_ROOM - max(map(width, lefts), default=0.0), _ROOM / 2)
    for left, equation in zip(lefts, equations, strict=True):
        first, *rest = lines(equation.rhs, room)
        yield f"{left} &= {first}"
        yield from (rf"&\quad {{}}{line}" for line in rest)


def display(rows: Sequence[str]) -> str:
    """An `align*` of these rows, or nothing if there are none."""
    end = r" \displaybreak[0]\\" if len(rows) > _ROWS_KEPT_TOGETHER else r" \\"
    return "\n".join([r"\begin{align*}", f"{end}\n".join(rows), r"\end{align*}"]) if rows else ""


def paragraph(source: str) -> str:
    """Text-mode LaTeX as a paragraph. It is ragged, so that no formula in it sticks out."""
    return rf"{{\raggedright\noindent {source}\par}}"


def document(body: str, title: str | None = None) -> str:
    """A standalone document about `body`, which is LaTeX. The title is plain text."""
    heading = [rf"\section*{{{escape_text(title)}}}"] if title else []
    preamble = [r"\documentclass{article}", r"\usepackage{amsmath}", r"\allowdisplaybreaks"]
    return "\n".join([*preamble, r"\begin{document}", *heading, body, r"\end{document}", ""])


def notebook_display(
    equations: Iterable[sp.Eq | str], count: int, values: Mapping[sp.Symbol, float]
) -> str:
    """The first few of `count` equations or ready rows, and the first few parameters' values."""
    rows = [
        row if isinstance(row, str) else f"{latex(row.lhs)} &= {latex(row.rhs)}"
        for row in islice(equations, _MOST_SHOWN)
    ]
    if count > _MOST_SHOWN:
        rows.append(rf"&\text{{and {count - _MOST_SHOWN} more equations}}")
    settings = [
        f"{latex(symbol)} = {latex(sp.Float(value, 6))}"
        for symbol, value in islice(values.items(), _MOST_SHOWN)
    ]
    if len(values) > _MOST_SHOWN:
        settings.append(r"\dots")
    if settings:
        rows.append("&" + r",\; ".join(settings))
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"
