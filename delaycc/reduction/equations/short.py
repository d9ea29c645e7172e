"""The reduced equations for a paper's main text: a few lines in named functions.

They are the equations at the top of `frames.frame`, with vectors over the states and an index for
the modes, so their length does not grow with the model. The Fourier series go into a table, and so
do any definitions for which there is no room.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.series.expansion import Expansion
from delaycc.printing.latex import display, escape_text, latex, paragraph, rows_of
from delaycc.printing.typesetting import typeset_name
from delaycc.reduction.equations.export import Export, frequency_number
from delaycc.reduction.equations.fourier_series import FourierSeries, rounded
from delaycc.reduction.equations.fourier_table import FourierRow, FourierTable
from delaycc.reduction.equations.notation import Notation
from delaycc.reduction.equations.symmetry import product

# Definitions get this many rows. With the equations, the text and a preamble, that is under 30.
_MOST_ROWS = 10
# So many entries of Λ, which are those of two complex pairs, still read well in a sentence.
_MOST_RATES = 8
_PERIOD_DIGITS = 10
_MEANINGS = {
    "Z": "the response of the phase",
    "I": "the response of {amplitude}",
    "Q": "the response of the second phase",
    "G": "the forcing",
    "F": "the nonlinear part of the model about its cycle",
    "f": "the nonlinear part of the model, projected on the responses",
    "X": "the cycle",
    "Y": "the deviation from the cycle",
    "U": "the derivative of the cycle",
    "V": "the rate at which the deviation changes without forcing",
    "A": "the second derivative of the cycle",
}
# The functions of the states, in the order of the table.
_OF_STATES = "XYUVA"


def _continued(row: str, rest: str) -> list[str]:
    """A row of an equation, and a second one for any further terms."""
    return [row, rf"&\quad {rest}"] if rest else [row]


class ShortForm:
    """The functions of one export, which `latex` names and `table` gives the numbers of."""

    def __init__(self, export: Export) -> None:
        self._export = export
        self._frame = export.frame
        self._notation = Notation(export.frame)
        self._variables = [sp.Symbol(name) for name in export.names]
        self._modes = export.modes
        self._angles = [typeset_name(name) for name in export.frame.angle_variables]
        # Each function that is not zero has its series, under the name that `Structure` gives it.
        self._series: dict[str, FourierSeries] = {}
        self._nonlinear: list[sp.Eq] = []
        export.right_hand_sides(self._write, self._variables, self._alias)
        forcing = self._forcing()
        self._letters = {name.partition("_")[0] for name in self._series}
        if self._letters & {"Z", "I", "Q"} and (forcing or export.forcing is None):
            self._letters.add("G")
        if self._nonlinear:
            self._letters.add("F")

        self._rates = self._linear_terms()
        self._shown: list[sp.Eq] = []
        self._deferred: list[sp.Eq] = []
        if len(self._rates) > _MOST_RATES:
            self._deferred += self._rates
        for group in forcing, self._nonlinear:
            rows = list(islice(rows_of(self._shown + group), _MOST_ROWS + 1))
            (self._shown if len(rows) <= _MOST_ROWS else self._deferred).extend(group)

    def _write(
        self, name: str, function: Expansion, phase: sp.Expr, amplitudes: Sequence[sp.Expr]
    ) -> sp.Expr:
        series = self._export.series(name, function)
        if not series.terms.any():
            return sp.S.Zero
        self._series[name] = series
        return sp.Function(self._notation.name(name))(phase, *amplitudes)

    def _alias(self, name: str, term: sp.Expr) -> sp.Expr:
        if term == 0:
            return term
        self._nonlinear.append(self._definition(name, term))
        return self._nonlinear[-1].lhs

    def _definition(self, name: str, term: sp.Expr) -> sp.Eq:
        symbol = sp.Symbol(self._notation.name(name))
        return sp.Eq(symbol, self._export.with_values(term), evaluate=False)

    def _forcing(self) -> list[sp.Eq]:
        """The components of a given forcing that are not zero."""
        structure = self._export.structure(self._write, self._variables)
        states = self._frame.model.state_names
        return [
            self._definition(f"G_{state}" if states[1:] else "G", structure.on_manifold(term))
            for state, term in zip(states, self._export.forcing or (), strict=False)
            if term != 0
        ]

    def _linear_terms(self) -> list[sp.Eq]:
        """The exponent λ of a lone mode, or else the entries of Λ that are not zero."""
        linear = self._frame.coordinates.linear if self._modes else np.empty((0, 0))
        return [
            self._definition(
                "lambda" if self._modes == 1 else f"Lambda_{i + 1}_{j + 1}",
                self._export.number(linear[i, j]),
            )
            for i, j in np.argwhere(linear)
        ]

    @property
    def _frequency(self) -> sp.Eq:
        return self._definition("omega", frequency_number(2 * np.pi / self._frame.period))

    def table(self) -> FourierTable:
        """The Fourier coefficients, and the definitions that `latex` has no room for."""
        names = sorted(self._series, key=self._place)
        return FourierTable(
            tuple(row for name in names for row in self._rows(name)),
            tuple(self._export.names[: 1 + self._modes]),
            self._frequency,
            tuple(self._deferred),
            self._export.amplitude,
            self._export.note(),
        )

    def _place(self, name: str) -> tuple[int, int]:
        """A function's place in the table. Those of the states may be met in any order."""
        letter, _, subscript = name.partition("_")
        is_of_state = letter in _OF_STATES and subscript
        state = self._frame.model.state_names.index(subscript) if is_of_state else 0
        return f"ZIQabcdf{_OF_STATES}".index(letter), state

    def _rows(self, name: str) -> Iterator[FourierRow]:
        series, function = self._series[name], self._notation.name(name)
        turns = round(2 * np.pi / self._frame.period / series.frequency)
        for powers, terms in zip(series.basis.powers, series.terms.T, strict=True):
            for k in np.flatnonzero(terms).tolist():
                term = complex(terms[k])
                # Adding 0.0 turns a negative zero into a plain one.
                yield FourierRow(
                    function, powers[: self._modes], k / turns, term.real, -term.imag + 0.0
                )

    def latex(self, notes: Sequence[str]) -> str:
        """The equations, what is in them, any short definitions, and how far they hold."""
        limits = [self._export.note(), *notes]
        if self._modes:
            span = self._frame.range_text.replace("inf", "∞").replace("-", "−")
            limits.insert(0, f"The equations hold for amplitudes in {span}.")
        parts = [
            display(self._equations()),
            paragraph(" ".join([self._numbers(), *self._legend(), *self._symmetries()])),
            display(list(rows_of(self._shown))),
            paragraph(" ".join([*self._directions(), *map(escape_text, limits)])),
        ]
        return "\n".join(filter(None, parts))

    def _amplitude(self, index: str = "") -> str:
        """The letter of the amplitudes, with an index if one is given."""
        letter = typeset_name(self._export.names[1].partition("_")[0])
        if self._modes == 1:
            return typeset_name(self._export.names[1])
        return f"{letter}_{{{index}}}" if index else letter

    def _call(self, wanted: str) -> str:
        """A family of functions with its arguments."""
        letter = wanted.partition("_")[0]
        arguments = [typeset_name(self._export.names[0])]
        members = (s for name, s in self._series.items() if name.partition("_")[0] == letter)
        if any(series.basis.order for series in members):
            arguments.append(self._amplitude())
        return f"{self._notation.latex(wanted)}({', '.join(arguments)})"

    def _push(self, projection: str, response: str) -> list[str]:
        """The terms by which F_nl and the forcing move one variable."""
        terms = [self._call(projection)] if "f" in self._letters else []
        inputs = [self._notation.latex(letter) for letter in "FG" if letter in self._letters]
        if "G" in self._letters and self._turns:
            exponent = " - ".join(
                f"{self._angles[k]} {self._of_angle('K', k)}" for k in self._turns
            )
            inputs[-1] = f"e^{{-{exponent}}} {inputs[-1]}"
        if inputs and response[0] in self._letters:
            product = r" \cdot " if len(self._frame.model.states) > 1 else r"\, "
            total = inputs[0] if len(inputs) == 1 else f"({' + '.join(inputs)})"
            terms.append(self._call(response) + product + total)
        return terms

    @property
    def _turns(self) -> dict[int, Array]:
        """The matrix of each angle that is a rotation."""
        generators = self._frame.angles.generators if self._frame.angles else ()
        return {k: one.matrix for k, one in enumerate(generators) if one.matrix is not None}

    def _index(self, angle: int) -> list[str]:
        return [str(angle + 1)] if len(self._angles) > 1 else []

    def _of_angle(self, letter: str, k: int) -> str:
        return self._notation.latex("_".join([letter, *self._index(k)]))

    def _spins(self, row: int | str) -> str:
        """The terms by which a change in the speed of the angles moves one variable."""
        if "d" not in self._letters:
            return ""
        return "".join(
            f" - {self._call('d_' + ','.join([str(row), *self._index(k)]))} "
            rf"\left(\frac{{d {angle}}}{{d t}} - {self._of_angle('Omega', k)}\right)"
            for k, angle in enumerate(self._angles)
        )

    def _angle_equations(self, speed: str) -> list[str]:
        rows = []
        for k, angle in enumerate(self._angles):
            place = 1 + self._modes + k
            terms = self._push(f"f_{place}", "_".join(["Q", *self._index(k)]))
            row = (
                rf"\frac{{d {angle}}}{{d t}} &= {' + '.join([self._of_angle('Omega', k), *terms])}"
            )
            if "c" in self._letters:
                row += (
                    rf" - {self._call('_'.join(['c', *self._index(k)]))} \left({speed} - 1\right)"
                )
            rows += _continued(row, self._spins(place))
        return rows

    def _symmetries(self) -> list[str]:
        """The rates of the angles, and how they turn the states."""
        if self._frame.angles is None:
            return []
        rates = [
            f"${self._of_angle('Omega', k)} = {latex(rounded(rate, _PERIOD_DIGITS))}$"
            for k, rate in enumerate(self._frame.angles.rates.tolist())
        ]
        sentences = [f"Without forcing, the wave moves along its symmetry at {', '.join(rates)}."]
        states = [sp.Symbol(name) for name in self._frame.model.state_names]
        for k, matrix in self._turns.items():
            turning = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
            before = ", ".join(latex(states[i]) for i in turning)
            after = ", ".join(latex(product(matrix[i], states.__getitem__)) for i in turning)
            sentences.append(
                f"The matrix ${self._of_angle('K', k)}$ takes $({before})$ to $({after})$, and any "
                "other state to 0."
            )
        return sentences

    def _equations(self) -> list[str]:
        speed = rf"\frac{{d {typeset_name(self._export.names[0])}}}{{d t}}"
        slip = self._push("f_0", "Z")
        if slip:
            slip[-1] += self._spins(0)
        if slip and "a" in self._letters:
            slip = [rf"\frac{{{' + '.join(slip)}}}{{1 + {self._call('a')}}}"]
        rows = [f"{speed} &= {' + '.join(['1', *slip])}"]
        if not self._modes:
            return rows + self._angle_equations(speed)
        if self._modes == 1:
            terms = [f"{self._notation.latex('lambda')} {self._amplitude()}"]
            terms += self._push("f_1", "I")
        else:
            terms = [rf"\sum_{{l}} {self._notation.latex('Lambda_j,l')} {self._amplitude('l')}"]
            terms += self._push("f_j", "I_j")
        row = rf"\frac{{d {self._amplitude('j')}}}{{d t}} &= {' + '.join(terms)}"
        if slip and "b" in self._letters:
            shear = self._call("b" if self._modes == 1 else "b_j")
            row += rf" - {shear} \left({speed} - 1\right)"
        rows += _continued(row, self._spins(1 if self._modes == 1 else "j"))
        return rows + self._angle_equations(speed)

    def _numbers(self) -> str:
        letter = self._notation.latex
        period = latex(rounded(self._frame.period, _PERIOD_DIGITS))
        text = f"The period is ${letter('T')} = {period}$"
        rates = ", ".join(f"${latex(rate)}$" for rate in self._rates)
        if self._modes == 1:
            return f"{text}, and the Floquet exponent has the real part {rates}."
        if self._modes:
            if len(self._rates) > _MOST_RATES:
                rates = "given with the table"
            return (
                f"{text}, and $j$ and $l$ run from 1 to {self._modes}. The entries of "
                f"${letter('Lambda')}$ that are not zero are {rates}."
            )
        return f"{text}."

    def _legend(self) -> list[str]:
        letter = self._notation.latex
        amplitude = "the amplitude" if self._modes == 1 else "an amplitude"
        meanings = [
            f"${letter(name)}$ is {meaning.format(amplitude=amplitude)}"
            for name, meaning in _MEANINGS.items()
            if name in self._letters
        ]
        sentences = ["; ".join(meanings) + "."] if meanings else []
        shears = [f"${letter(name)}$" for name in "abcd" if name in self._letters]
        if shears:
            sentences.append(
                f"The turning of the modes along the cycle gives {' and '.join(shears)}."
            )
        if meanings and len(self._frame.model.states) > 1:
            sentences.append("A bold letter has a component for each state.")
        return sentences

    def _directions(self) -> list[str]:
        """Where the rest of the equations is to be found."""
        letter = self._notation.latex
        sentences = []
        deferred = {equation.lhs.name.partition("_")[0] for equation in self._deferred}
        for name in "FG":
            if self._notation.name(name).partition("_")[0] in deferred:
                sentences.append(f"${letter(name)}$ is written out under the table.")
        if self._series:
            angle = f"k {letter('omega')} {typeset_name(self._export.names[0])}"
            factor = ", times powers of the amplitude," if self._modes else ""
            sentences.append(
                rf"The table gives each periodic function as terms in $\cos {angle}$ and "
                rf"$\sin {angle}${factor} with ${letter('omega')} = 2 \pi / {letter('T')} = "
                f"{latex(self._frequency.rhs)}$. Components that are not given are zero."
            )
        return sentences
