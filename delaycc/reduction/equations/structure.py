"""The reduced equations as SymPy expressions. Simulation and every export start from these.

A writer decides how a numerical function of (φ, R) appears in them: as a table for native code,
as a Fourier series, or as a name that is defined elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import sympy as sp

from delaycc.engine.series.expansion import Expansion
from delaycc.errors import ModelError
from delaycc.reduction.equations.past import Past
from delaycc.reduction.equations.past import Writer as Writer
from delaycc.reduction.equations.symmetry import exact, in_turning_frame
from delaycc.reduction.frames.angles import Angles
from delaycc.reduction.frames.frame import Frame

FORMS = ("nonlinear", "lowest", "phase")


def variable_names(frame: Frame, form: str) -> tuple[str, ...]:
    """The unknowns of one form of the equations: φ, any amplitudes, and any angles."""
    return (frame.variables[:1] if form == "phase" else frame.variables) + frame.angle_variables


class Structure:
    """Builds the right-hand sides for the `variables` that it is given: φ, and then the amplitudes.

    With `angles`, the variables end in the frame's angles θ. Without, those are left out, and
    nothing may depend on them. `number` turns a float into SymPy's, at the precision wanted, and
    `tabulate` is as for `Past`.
    """

    def __init__(
        self,
        frame: Frame,
        writer: Writer,
        variables: Sequence[sp.Expr],
        number: Callable[[float], sp.Expr] = sp.Float,
        tabulate: bool = False,
        angles: bool = False,
    ) -> None:
        self._frame, self._writer, self._model = frame, writer, frame.model
        self._size = len(variables)
        self._left_out = [] if angles else [sp.Dummy() for _ in frame.angle_variables]
        everything = [*variables, *self._left_out]
        first_angle = len(everything) - len(frame.angle_variables)
        self.phase, *self.amplitudes = everything[:first_angle]
        self._angles = everything[first_angle:]
        self._past = Past(frame, writer, self.phase, self.amplitudes, number, tabulate)

    def _suffix(self, state: int) -> str:
        return "" if len(self._model.states) == 1 else f"_{self._model.state_names[state]}"

    def _row(self, row: int) -> str:
        return "" if self._frame.coordinates.count == 1 else f"_{row}"

    def _angle(self, k: int) -> str:
        return "" if len(self._angles) == 1 else f"_{k + 1}"

    def _closed(self, expression: sp.Expr) -> sp.Expr:
        """The expression, unless it needs an angle that is not among the variables."""
        if self._left_out and expression.has(*self._left_out):
            raise ModelError(
                "This input depends on the second phase of a modulated wave, which this analysis "
                "does not follow. Use reduction.simulate or reduction.equations, which do."
            )
        return expression

    def on_manifold(self, expression: sp.Expr) -> sp.Expr:
        """A canonical expression with each state replaced by its value at (φ, R, θ)."""
        return self._closed(self._past.at(expression, self._angles))

    def _responsive_states(self) -> list[int]:
        """The states on which a push moves the phase, an amplitude or an angle."""
        frame = self._frame
        responses = [frame.response, *([frame.angles.response] if frame.angles else [])]
        series = [one.function.series.reshape(-1, len(self._model.states)) for one in responses]
        return [int(state) for state in np.flatnonzero(np.vstack(series).any(axis=0))]

    def response(self, row: int, terms: Sequence[sp.Expr], order: int | None = None) -> sp.Expr:
        """Row `row` of the response, up to a degree in R, times a vector of expressions."""
        name = "I" + self._row(row) if row else "Z"
        return self._product(name, self._frame.response[row], terms, order)

    def _product(
        self, name: str, response: Expansion, terms: Sequence[sp.Expr], order: int | None
    ) -> sp.Expr:
        products = []
        for state, term in enumerate(terms):
            if term != 0:
                function = response[state]
                if order is not None:
                    function = function.degrees(0, order)
                products.append(self._write(name + self._suffix(state), function) * term)
        return sp.Add(*products)

    def _write(self, name: str, function: Expansion) -> sp.Expr:
        amplitudes = self.amplitudes if function.basis.order else []
        return self._writer(name, function, self.phase, amplitudes)

    def shear(self, row: int) -> sp.Expr:
        """Row `row` of the shear of a frame that has a pole: a for the phase, and otherwise b."""
        name = "b" + self._row(row) if row else "a"
        return self._write(name, cast(Expansion, self._frame.shear)[row])

    def _solved(self, pushes: list[sp.Expr]) -> list[sp.Expr]:
        """The rates (v, R' − ΛR, w) that the pushes cause, by the equations in `frames.angles`."""
        first, angles = 1 + len(self.amplitudes), self._frame.angles
        shear = [self.shear(row) for row in range(first)]
        if angles is not None and angles.shear is not None:
            shear += [
                self._write("c" + self._angle(k), angles.shear[k]) for k in range(angles.count)
            ]
        columns = {0: shear}
        if angles is not None and angles.spin is not None:
            columns |= {first + k: self._spin(angles, k) for k in range(angles.count)}
        matrix = [[int(i == j) + column[i] for j, column in columns.items()] for i in columns]
        speeds = dict(zip(columns, _cramer(matrix, [pushes[i] for i in columns]), strict=True))
        return [
            speeds[row]
            if row in speeds
            else push - sp.Add(*(column[row] * speeds[j] for j, column in columns.items()))
            for row, push in enumerate(pushes)
        ]

    def _spin(self, angles: Angles, k: int) -> list[sp.Expr]:
        """The factor of the angle k's change of speed in each equation."""
        spin, self_spin = cast(Expansion, angles.spin), cast(Expansion, angles.self_spin)
        functions = [spin[row, k] for row in range(1 + len(self.amplitudes))]
        functions += [self_spin[row, k] for row in range(angles.count)]
        return [self._write(f"d_{row}{self._angle(k)}", f) for row, f in enumerate(functions)]

    def right_hand_sides(
        self,
        forcing: Sequence[sp.Expr],
        form: str,
        nonlinear: Expansion | None = None,
        drift: bool = True,
        alias: Callable[[str, sp.Expr], sp.Expr] = lambda name, term: term,
    ) -> list[sp.Expr]:
        """The equations of the variables, under a forcing that is already on the manifold.

        In the Floquet frame F_nl is written out in full, unless its projection is given as the
        series `nonlinear`; `alias` may put a name in its place. Without `drift`, only the part due
        to the forcing is returned.
        """
        frame, angles = self._frame, self._frame.angles
        is_whole = form == "nonlinear"
        order = None if is_whole else 0
        has_nonlinear_term = frame.has_nonlinear_term and is_whole and drift
        forcing = in_turning_frame(self._past.rotations, self._angles, forcing)
        if has_nonlinear_term and nonlinear is None:
            for i in self._responsive_states():
                term = self._past.nonlinear_term(self._model.rhs[i])
                forcing[i] += alias("F" + self._suffix(i), term)
        pushes = [self.response(row, forcing, order) for row in range(1 + len(self.amplitudes))]
        free = [sp.S.One, *(self._past.times(frame.coordinates.linear) if self.amplitudes else [])]
        if angles is not None:
            for k, rate in enumerate(angles.rates.tolist()):
                pushes.append(
                    self._product("Q" + self._angle(k), angles.response[k], forcing, order)
                )
                free.append(exact(rate))
        if has_nonlinear_term and nonlinear is not None:
            for row in range(len(pushes)):
                pushes[row] += self._writer(f"f_{row}", nonlinear[row], self.phase, self.amplitudes)
        if frame.has_pole and is_whole:
            pushes = self._solved(pushes)
        if drift:
            pushes = [a + b for a, b in zip(free, pushes, strict=True)]
        return [self._closed(push) for push in pushes[: self._size]]


def _cramer(matrix: list[list[sp.Expr]], right: list[sp.Expr]) -> list[sp.Expr]:
    """The solution of a small linear system, with no pole but those of its determinant."""
    size = len(right)
    if size == 1:
        return [right[0] / matrix[0][0]]
    # SymPy would multiply out the entries, so it sees only marks for them.
    marks = sp.Matrix(size, size, lambda *_: sp.Dummy())
    entries = {marks[i, j]: matrix[i][j] for i in range(size) for j in range(size)}
    cofactors, determinant = marks.adjugate(), marks.det().xreplace(entries)
    return [
        sp.Add(*(cofactors[i, j].xreplace(entries) * right[j] for j in range(size))) / determinant
        for i in range(size)
    ]
