"""The Fourier coefficients of the reduced equations, as a table apart from the equations."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from delaycc.printing.latex import aligned, document, escape_text, latex, paragraph
from delaycc.printing.linebreaks import width
from delaycc.printing.tables import html_table, text_table
from delaycc.printing.typesetting import typeset_name
from delaycc.results import Result

# A notebook or a terminal shows this many rows. The other formats hold all.
_MOST_SHOWN = 200
# LaTeX cannot break a tabular across pages, so one has at most this many harmonics.
_HARMONICS_A_BLOCK = 30
# In the points that `width` measures, a block in small type has this much room beside its first
# column, and each column takes a gap.
_ROOM = 370.0
_GAP = 7.5


class FourierRow(NamedTuple):
    """A function's term R^powers (cos · cos(harmonic · ωφ) + sin · sin(harmonic · ωφ)).

    Attributes
    ----------
    function : str
        The function's name in the short form of the equations.
    powers : tuple of int
        The power of each amplitude.
    harmonic : float
        The multiple of ω.
    cos, sin : float
        The two coefficients.
    """

    function: str
    powers: tuple[int, ...]
    harmonic: float
    cos: float
    sin: float


class FourierTable(Result):
    """The numbers that the short form of the equations leaves out. Made by `fourier_table`.

    Attributes
    ----------
    rows : tuple of FourierRow
        The terms, each with its `function`, `powers` of the amplitudes, `harmonic`, `cos` and
        `sin`. A function is the sum of its rows, and one with no row is zero. Under a negative
        multiplier, harmonics may be halves.
    variables : tuple of str
        The names of the phase and the amplitudes.
    frequency : sympy.Eq
        ω = 2π/T, with its name in the equations.
    formulas : tuple of sympy.Eq
        Definitions that were too long for the short form. `latex` prints them under the table.
    amplitude : float
        The largest amplitude for which the error in `note` holds.
    note : str
        A sentence that states the truncation error.
    """

    rows: tuple[FourierRow, ...]
    variables: tuple[str, ...]
    frequency: sp.Eq
    formulas: tuple[sp.Eq, ...]
    amplitude: float
    note: str

    def series(self) -> dict[tuple[str, tuple[int, ...]], list[FourierRow]]:
        """The rows of each Fourier series.

        Returns
        -------
        dict
            Lists of rows, by function and powers.
        """
        found: dict[tuple[str, tuple[int, ...]], list[FourierRow]] = {}
        for row in self.rows:
            found.setdefault((row.function, row.powers), []).append(row)
        return found

    def monomial(self, powers: Sequence[int]) -> str:
        """A product of the amplitudes.

        Parameters
        ----------
        powers : sequence of int
            The power of each amplitude.

        Returns
        -------
        str
            Math-mode LaTeX.
        """
        return latex(sp.Mul(*map(sp.Pow, map(sp.Symbol, self.variables[1:]), powers)))

    def csv(self) -> str:
        """The table as comma-separated values.

        Returns
        -------
        str
            A line of headings, and a line for each row, with a column for each amplitude's power.
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([self._headings(), *map(_cells, self.rows)])
        return text.getvalue()

    def latex(self, *, standalone: bool = False) -> str:
        """The table in blocks that fit the pages of an article, and then the `formulas`.

        Parameters
        ----------
        standalone : bool
            Whether to give a whole document.

        Returns
        -------
        str
            Text for pdflatex and amsmath.
        """
        phase, omega = typeset_name(self.variables[0]), latex(self.frequency.lhs)
        caption = (
            rf"The coefficients of $\cos k {omega} {phase}$ and $\sin k {omega} {phase}$, with "
            f"${latex(self.frequency)}$. "
        )
        if any(any(row.powers) for row in self.rows):
            caption += "A heading names the function, and any factor on its terms. "
        caption += f"A blank is zero. {escape_text(self.note)}"
        parts = [paragraph(caption if self.rows else "There are no Fourier coefficients.")]
        for columns in self._columns_by_block():
            harmonics = sorted({k for column in columns for k in column.cells})
            for start in range(0, len(harmonics), _HARMONICS_A_BLOCK):
                parts.append(_tabular(columns, harmonics[start : start + _HARMONICS_A_BLOCK]))
        body = "\n".join(filter(None, [*parts, aligned(self.formulas)]))
        return document(body) if standalone else body

    def _columns_by_block(self) -> Iterator[list[_Column]]:
        block: list[_Column] = []
        for (function, powers), rows in self.series().items():
            heading = typeset_name(function)
            if any(powers):
                heading += rf",\; {self.monomial(powers)}"
            column = _Column(heading, {r.harmonic: (_number(r.cos), _number(r.sin)) for r in rows})
            if block and sum(other.width() for other in [*block, column]) > _ROOM:
                yield block
                block = []
            block.append(column)
        if block:
            yield block

    def _headings(self) -> list[str]:
        powers = [f"power of {name}" for name in self.variables[1:]]
        return ["function", *powers, "harmonic", "cos", "sin"]

    def _caption(self) -> str:
        parts = [f"Fourier coefficients, with {self.frequency.lhs} = {self.frequency.rhs}."]
        if len(self.rows) > _MOST_SHOWN:
            parts.append(f"The first {_MOST_SHOWN} of {len(self.rows)} rows; csv() has them all.")
        if self.formulas:
            parts.append("The equations also need the definitions in formulas.")
        return " ".join([*parts, self.note])

    def _summary(self) -> str:
        return f"{len(self.rows)} terms of {len(self.series())} series. Print it for the table"

    def __str__(self) -> str:
        rows: list[Sequence[object]] = [self._headings(), *map(_cells, self.rows[:_MOST_SHOWN])]
        return f"{self._caption()}\n{text_table(rows)}"

    def _repr_html_(self) -> str:
        return html_table(self._caption(), map(_cells, self.rows[:_MOST_SHOWN]), self._headings())


def _cells(row: FourierRow) -> list[object]:
    harmonic = int(row.harmonic) if row.harmonic.is_integer() else row.harmonic
    return [row.function, *row.powers, harmonic, row.cos, row.sin]


class _Column(NamedTuple):
    """One series in math-mode LaTeX, with the cosine's and the sine's cell for each harmonic."""

    heading: str
    cells: dict[float, tuple[str, str]]

    def width(self) -> float:
        sides = zip(("cos", "sin"), *self.cells.values(), strict=True)
        return max(sum(max(map(width, side)) + _GAP for side in sides), width(self.heading) + _GAP)


def _number(value: float) -> str:
    """A coefficient with all the digits that it was rounded to, or nothing for 0."""
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{value:.15g}") if value else ""


def _tabular(columns: Sequence[_Column], harmonics: Sequence[float]) -> str:
    headings = [rf"\multicolumn{{2}}{{c}}{{${column.heading}$}}" for column in columns]
    lines = [
        r"\begin{center}\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{r{'rr' * len(columns)}}}\hline",
        " & ".join(["", *headings]) + r" \\",
        " & ".join(["$k$", *["cos & sin"] * len(columns)]) + r" \\ \hline",
    ]
    for k in harmonics:
        cells = [cell for column in columns for cell in column.cells.get(k, ("", ""))]
        lines.append(" & ".join([f"{k:g}", *(f"${c}$" if c else "" for c in cells)]) + r" \\")
    return "\n".join([*lines, r"\hline\end{tabular}", r"\end{center}"])
