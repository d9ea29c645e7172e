"""The reduced equations as SymPy expressions. Simulation and every export start from these.

A writer decides how a numerical function of (φ, R) appears in them: as a table for native code,
as a Fourier series, or as a name that is defined elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.derivation.symbolic import derivative
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.series.expansion import Expansion
from delaycc.model.model import Model
from delaycc.model.reads import is_window, reads_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.reduction.frames.frame import Frame

FORMS = ("nonlinear", "lowest", "phase")
# A writer takes the name of a scalar function, that function, the phase and the amplitudes.
Writer = Callable[[str, Expansion, sp.Expr, Sequence[sp.Expr]], sp.Expr]
# A node is left out if it has this share of a kernel's weight, even after the modes' growth.
_NEGLIGIBLE_NODE = 1e-14
# A distributed delay is tabulated to this relative error, which is about that of the modes.
_WINDOW_TOLERANCE = 1e-11
# The terms of F_nl that matter grow into the past at up to this many times a mode's rate.
_FASTEST_GROWTH = 3


def manifold_part(model: Model, frame: Frame, state: int, deviation: bool) -> tuple[str, Expansion]:
    """The name and the function of one state's cycle X, or of its deviation Y from that."""
    suffix = "" if len(model.states) == 1 else f"_{model.state_names[state]}"
    if deviation:
        return "Y" + suffix, frame.manifold[state].degrees(1, frame.manifold.basis.order)
    return "X" + suffix, frame.manifold[state].degrees(0, 0)


def _is_linear(window: sp.Integral) -> bool:
    """Whether the integrand is linear in the states, with weights that do not change in time."""
    marks = {call: sp.Dummy() for call in window.function.atoms(AppliedUndef)}
    marked = window.function.xreplace(marks)
    slopes = derivative(window.function, lambda call: sp.Dummy())
    return bool(
        marked.is_polynomial(*marks.values()) and not marked.has(t) and not slopes.has(AppliedUndef)
    )


def _window_on(frame: Frame, grid: GridField) -> Expansion:
    """The grid's one output, which is linear in the states, as a function of (φ, R)."""
    manifold = frame.manifold
    basis = manifold.basis

    def values(phi: Array) -> Array:
        taps = frame.taps(grid, phi)
        if basis.order:
            return np.asarray(grid.series(basis, phi, taps)[0][0].T)
        return np.asarray(grid.values(phi, taps[:, 0]).T)

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        # A term that cancels is measured by the others of its degree.
        sizes = height.max(axis=0)
        sizes = np.array([sizes[basis.degrees == degree].max() for degree in basis.degrees])
        return np.asarray((tail / (sizes + 1e-300)).max(axis=1))

    function = approximate(values, manifold.function.mesh, _WINDOW_TOLERANCE, errors)[0]
    return Expansion(basis, function, ())


class Structure:
    """Builds the right-hand sides for the `variables` that it is given: φ, and then the amplitudes.

    `number` turns a float into SymPy's, at the precision wanted. A quadrature stands in for a
    distributed delay. With `tabulate`, one that is linear in the states is instead one more
    function of (φ, R), which is far cheaper to evaluate.
    """

    def __init__(
        self,
        frame: Frame,
        writer: Writer,
        variables: Sequence[sp.Expr],
        number: Callable[[float], sp.Expr] = sp.Float,
        tabulate: bool = False,
    ) -> None:
        self._frame, self._writer, self._number = frame, writer, number
        self._model = frame.model
        self._spacing = 2 * float(np.mean(frame.manifold.function.mesh.widths))
        self.phase, *self.amplitudes = variables
        self._index = {state: i for i, state in enumerate(frame.model.states)}
        self._tabulate = tabulate
        self._windows: dict[sp.Expr, Expansion] = {}

    def _suffix(self, state: int) -> str:
        return "" if len(self._index) == 1 else f"_{self._model.state_names[state]}"

    def _row(self, row: int) -> str:
        return "" if self._frame.coordinates.count == 1 else f"_{row}"

    def _read(self, call: sp.Expr, deviation: bool) -> sp.Expr:
        """The cycle's part of x(t − d) or of a tabulated window, or the rest of it."""
        if deviation and not self.amplitudes:
            return sp.S.Zero
        if call in self._windows:
            window = self._windows[call]
            part = window.degrees(1, window.basis.order) if deviation else window.degrees(0, 0)
            return self._writer("W", part, self.phase, self.amplitudes if deviation else [])
        state = self._index[call.func]
        sigma = evaluate(call.args[0] - t, self._model.parameters)
        amplitudes = self.amplitudes if deviation else []
        if sigma and deviation:
            amplitudes = self._times(self._frame.coordinates.flow(sigma))
        phase = self.phase + sp.Float(sigma) if sigma else self.phase
        return self._writer(
            *manifold_part(self._model, self._frame, state, deviation), phase, amplitudes
        )

    def _times(self, matrix: Array) -> list[sp.Expr]:
        """matrix @ R."""
        return [
            sp.Add(*(self._number(v) * r for v, r in zip(row, self.amplitudes, strict=True) if v))
            for row in matrix.tolist()
        ]

    def _without_windows(self, expression: sp.Expr) -> sp.Expr:
        """The expression with a Gauss sum in place of each window that is not tabulated."""
        sums = {}
        for integral in filter(is_window, expression.atoms(sp.Integral) - self._windows.keys()):
            field = lowered(self._model.states, (integral,)).bind(self._model.parameters)
            grid = GridField(field, self._spacing)
            if self._tabulate and _is_linear(integral):
                self._windows[integral] = _window_on(self._frame, grid)
                continue
            rate = _FASTEST_GROWTH * self._frame.coordinates.rates.real.min(initial=0)
            rule = field.windows[0].on_grid(self._spacing, 0)
            terms = [
                weight * integral.function.xreplace({integral.variables[0]: sp.Float(node)})
                for node, weight in rule.weighty_nodes(rate, _NEGLIGIBLE_NODE)
            ]
            sums[integral] = sp.Add(*terms)
        return expression.xreplace(sums)

    def _calls(self, expression: sp.Expr) -> list[sp.Expr]:
        calls = [r for r in reads_of(expression) if r.func in self._index or r in self._windows]
        return sorted(calls, key=sp.default_sort_key)

    def on_manifold(self, expression: sp.Expr) -> sp.Expr:
        """A canonical expression with each state replaced by its value at (φ, R)."""
        expression = self._without_windows(expression)
        values = {c: self._read(c, False) + self._read(c, True) for c in self._calls(expression)}
        return expression.xreplace(values)

    def _nonlinear_term(self, rhs: sp.Expr) -> sp.Expr:
        """F_nl = N(X0 + Y) − N(X0) − L Y, for the terms of N that are not linear.

        L is the derivation's linearization. As in native code, a jump adds nothing to it.
        """
        total = []
        for term in sp.Add.make_args(self._without_windows(rhs)):
            calls = self._calls(term)
            marks = {call: sp.Dummy() for call in calls}
            linear = derivative(term, marks.__getitem__)
            if linear.has(AppliedUndef):
                cycle = {call: self._read(call, False) for call in calls}
                change = {marks[call]: self._read(call, True) for call in calls}
                linear = linear.replace(sp.DiracDelta, lambda *_: sp.S.Zero)
                total.append(self.on_manifold(term) - (term + linear).xreplace(cycle | change))
        return sp.Add(*total)

    def _responsive_states(self) -> list[int]:
        """The states on which a push moves the phase or an amplitude."""
        series = self._frame.response.function.series.reshape(-1, len(self._index))
        return [int(state) for state in np.flatnonzero(series.any(axis=0))]

    def response(self, row: int, terms: Sequence[sp.Expr], order: int | None = None) -> sp.Expr:
        """Row `row` of the response, up to a degree in R, times a vector of expressions."""
        response = self._frame.response
        products = []
        for state, term in enumerate(terms):
            if term != 0:
                name = ("I" + self._row(row) if row else "Z") + self._suffix(state)
                function = response[row, state]
                if order is not None:
                    function = function.degrees(0, order)
                amplitudes = self.amplitudes if function.basis.order else []
                products.append(self._writer(name, function, self.phase, amplitudes) * term)
        return sp.Add(*products)

    def shear(self, row: int) -> sp.Expr:
        """Row `row` of the shear of a frame that has a pole: a for the phase, and otherwise b."""
        name = "b" + self._row(row) if row else "a"
        function = cast(Expansion, self._frame.shear)[row]
        return self._writer(name, function, self.phase, self.amplitudes)

    def right_hand_sides(
        self,
        forcing: Sequence[sp.Expr],
        form: str,
        nonlinear: Expansion | None = None,
        drift: bool = True,
        alias: Callable[[str, sp.Expr], sp.Expr] = lambda name, term: term,
    ) -> list[sp.Expr]:
        """The equations for φ and R, under a forcing that is already on the manifold.

        In the Floquet frame F_nl is written out in full, unless its projection is given as the
        series `nonlinear`; `alias` may put a name in its place. Without `drift`, only the part due
        to the forcing is returned.
        """
        rows = range(1 + len(self.amplitudes))
        is_whole = form == "nonlinear"
        has_nonlinear_term = self._frame.has_nonlinear_term and is_whole and drift
        if has_nonlinear_term and nonlinear is None:
            forcing = list(forcing)
            for i in self._responsive_states():
                term = self._nonlinear_term(self._model.rhs[i])
                forcing[i] += alias("F" + self._suffix(i), term)
        pushes = [self.response(row, forcing, None if is_whole else 0) for row in rows]
        if has_nonlinear_term and nonlinear is not None:
            for row in rows:
                pushes[row] += self._writer(f"f_{row}", nonlinear[row], self.phase, self.amplitudes)
        if self._frame.has_pole and is_whole:
            shear = [self.shear(row) for row in rows]
            slip = pushes[0] / (1 + shear[0])
            pushes = [slip, *(pushes[row] - shear[row] * slip for row in rows[1:])]
        if not drift:
            return pushes
        linear = self._frame.coordinates.linear
        free = [sp.S.One, *(self._times(linear) if self.amplitudes else [])]
        return [a + b for a, b in zip(free, pushes, strict=True)]
