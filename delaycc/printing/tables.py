"""Small tables, as text and for notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

import numpy as np

# A longer array would not fit on a line, so only its shape is shown.
_MOST_ENTRIES = 6


def number(value: complex, digits: int = 8) -> str:
    """A real or complex number as people write it."""
    text = f"{value.real + 0.0:.{digits}g}"
    if not value.imag:
        return text
    sign = "+" if value.imag > 0 else "-"
    return f"{text} {sign} {abs(value.imag):.{digits}g}i"


def text_table(rows: Iterable[Sequence[object]]) -> str:
    """Rows as lines of text, in columns that are aligned on the left."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(caption: str, rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    """Rows as an HTML table, in which every cell and the caption are escaped."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    body = (line("th", head) if head else "") + "".join(line("td", row) for row in rows)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"


def attribute_table(result: object) -> str:
    """A result's public numbers, words and arrays, under the first line of its repr."""
    rows = []
    for name, value in vars(result).items():
        if name.startswith("_"):
            continue
        if isinstance(value, np.ndarray) and value.size > _MOST_ENTRIES:
            rows.append((name, f"array of shape {value.shape}"))
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fc":
            rows.append((name, ", ".join(map(number, value.ravel()))))
        elif isinstance(value, float | complex):
            rows.append((name, number(value)))
        elif isinstance(value, str | int):
            rows.append((name, str(value)))
    return html_table(repr(result).splitlines()[0].strip("<>"), rows)
