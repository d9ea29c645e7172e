"""What a model reads of its past, as expressions in the variables of the reduced equations.

At the time t + σ the state is W(φ + σ, exp(Λσ) R), where W = X + Y is the cycle and the deviation
from it. An angle that winds adds a ramp, and a modulated wave is turned by θ + ωσ. A neutral term
is the derivative of all that by σ, and σ may itself depend on t and on other reads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.derivation.symbolic import derivative
from delaycc.engine.arrays import Array
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.errors import ModelError
from delaycc.model.model import Model
from delaycc.model.reads import Rate, is_fixed, is_window, reads_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.reduction.equations import windows
from delaycc.reduction.equations.symmetry import Vector, exact, moved, product, rotated
from delaycc.reduction.frames.first_order import has_jumps
from delaycc.reduction.frames.frame import Frame

# A writer takes the name of a scalar function, that function, the phase and the amplitudes.
Writer = Callable[[str, Expansion, sp.Expr, Sequence[sp.Expr]], sp.Expr]
# The letters of the cycle and of the deviation, and then of their derivatives along the free flow.
_CYCLE_LETTERS, _DEVIATION_LETTERS = "XUA", "YV"


def manifold_part(
    model: Model, frame: Frame, state: int, deviation: bool, order: int = 0
) -> tuple[str, Expansion]:
    """The name and the function of one state's cycle X, or of its deviation Y from that.

    With an `order`, it is that derivative along φ' = 1 and R' = ΛR.
    """
    suffix = "" if len(model.states) == 1 else f"_{model.state_names[state]}"
    degrees = (1, frame.manifold.basis.order) if deviation else (0, 0)
    function = frame.manifold[state].degrees(*degrees)
    for _ in range(order):
        function = _along_flow(function, frame.coordinates.linear)
    return (_DEVIATION_LETTERS if deviation else _CYCLE_LETTERS)[order] + suffix, function


def _along_flow(function: Expansion, linear: Array) -> Expansion:
    """∂f/∂φ + ∂f/∂R · ΛR, for a scalar function."""
    basis, slope = function.basis, function.function.derivative()
    places = {power: k for k, power in enumerate(basis.powers)}
    change = np.zeros((len(basis), len(basis)))
    for power, k in places.items():
        for i, j in np.argwhere(linear).tolist():
            if power[i]:
                other = tuple(p - (mode == i) + (mode == j) for mode, p in enumerate(power))
                change[k, places[other]] += power[i] * linear[i, j]
    series = slope.series + function.function.series @ change
    return replace(function, function=replace(slope, series=series))


class Past:
    """Replaces the reads in canonical expressions by their values at the `phase` and `amplitudes`.

    With `tabulate`, a distributed delay that is linear in the states is one more function of
    (φ, R), which is far cheaper to evaluate than the quadrature that stands in for any other.
    """

    def __init__(
        self,
        frame: Frame,
        writer: Writer,
        phase: sp.Expr,
        amplitudes: Sequence[sp.Expr],
        number: Callable[[float], sp.Expr],
        tabulate: bool,
    ) -> None:
        self._frame, self._writer, self._number, self._tabulate = frame, writer, number, tabulate
        self._phase, self._amplitudes = phase, amplitudes
        self._index = {state: i for i, state in enumerate(frame.model.states)}
        self._windows: dict[sp.Expr, Expansion] = {}
        self.rotations = [Rotation.of(g) for g in frame.angles.generators] if frame.angles else []
        self._rates: list[float] = frame.angles.rates.tolist() if frame.angles else []

    def at(self, expression: sp.Expr, angles: Sequence[sp.Expr] | None) -> sp.Expr:
        """The expression on the manifold, at the angles θ or else in the turning frame."""
        expression = self._without_windows(expression)
        values = {}
        for read in self._reads(expression):
            sigma = self._offset(read, lambda time: self.at(time, angles))
            values[read] = sp.Add(*(self._read(read, sigma, d, angles) for d in (False, True)))
        return expression.xreplace(values)

    def nonlinear_term(self, rhs: sp.Expr) -> sp.Expr:
        """F_nl = N(X0 + Y) − N(X0) − L Y, for the terms of N that are not linear.

        L is the derivation's linearization. As in native code, a jump adds nothing to it.
        """
        total = []
        for term in sp.Add.make_args(self._without_windows(rhs)):
            is_linear = not derivative(term, lambda _: sp.Dummy()).has(AppliedUndef)
            if not (is_linear and all(map(is_fixed, self._reads(term)))):
                total.append(self.at(term, None) - sp.Add(*self._linearized(term)))
        return sp.Add(*total)

    def times(self, matrix: Array) -> list[sp.Expr]:
        """matrix @ R."""
        return [
            sp.Add(*(self._number(v) * r for v, r in zip(row, self._amplitudes, strict=True) if v))
            for row in matrix.tolist()
        ]

    def _linearized(self, expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The value on the cycle, and the change that is linear in R."""
        expression = self._without_windows(expression)
        marks = {read: sp.Dummy() for read in self._reads(expression)}
        values = {}
        for read, mark in marks.items():
            if is_fixed(read):
                sigma, shift = self._offset(read, lambda time: time), sp.S.Zero
            else:
                sigma, shift = self._linearized(_since_now(read))
            values[read] = self._read(read, sigma, False, None)
            values[mark] = self._read(read, sigma, True, None)
            if shift != 0:
                values[mark] += shift * self._read(Rate(read), sigma, False, None)
        linear = derivative(expression, marks.__getitem__)
        linear = linear.replace(sp.DiracDelta, lambda *_: sp.S.Zero)
        return expression.xreplace(values), linear.xreplace(values)

    def _reads(self, expression: sp.Expr) -> list[sp.Expr]:
        """The outermost reads of the model's states."""
        reads = [
            read
            for read in reads_of(expression)
            if read in self._windows or _inside(read)[0].func in self._index
        ]
        return sorted(reads, key=sp.default_sort_key)

    def _without_windows(self, expression: sp.Expr) -> sp.Expr:
        """The expression with a Gauss sum in place of each window that is not tabulated."""
        sums = {}
        for window in filter(is_window, set(reads_of(expression)) - self._windows.keys()):
            if self._tabulate and windows.can_tabulate(self._frame, window):
                self._windows[window] = windows.tabulated(self._frame, window)
            else:
                sums[window] = self._without_windows(windows.gauss_sum(self._frame, window))
        return expression.xreplace(sums)

    def _offset(self, read: sp.Expr, value: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        """σ of a read, where `value` puts a canonical expression on the manifold."""
        if read in self._windows:
            return sp.S.Zero
        if not is_fixed(read):
            return value(_since_now(read))
        sigma = evaluate(_since_now(read), self._frame.model.parameters)
        return sp.Float(sigma) if sigma else sp.S.Zero

    def _read(
        self, read: sp.Expr, sigma: sp.Expr, deviation: bool, angles: Sequence[sp.Expr] | None
    ) -> sp.Expr:
        """The cycle's part of a read at the time t + σ, or the rest of it."""
        if deviation and not self._amplitudes:
            return sp.S.Zero
        if read in self._windows:
            window = self._windows[read]
            part = window.degrees(1, window.basis.order) if deviation else window.degrees(0, 0)
            return self._writer("W", part, self._phase, self._amplitudes if deviation else [])
        call, order = _inside(read)
        if order and has_jumps(self._frame.cycle):
            raise ModelError(
                f"The forcing reads the derivative {read}, which is not a function of the phase "
                "and the amplitudes at the jumps of this cycle. Use dc.simulate."
            )
        vector = self._unturned(sigma, deviation, order, 0)
        for k, (rotation, rate) in enumerate(zip(self.rotations, self._rates, strict=True)):
            if rotation.planes:
                angle = exact(rate) * sigma + (0 if angles is None else angles[k])
            else:
                # The ramp holds the motion along a translation already.
                angle = sp.S.Zero if angles is None else angles[k] - exact(rate) * self._phase
            vector = (rotated if deviation or order else moved)(rotation, angle, vector)
        return vector(self._index[call.func])

    def _unturned(self, sigma: sp.Expr, deviation: bool, turning: int, plain: int) -> Vector:
        """(∂ + ΣωG)^turning ∂^plain W, where ∂ is the derivative by σ."""

        def component(state: int) -> sp.Expr:
            if not turning:
                return self._in_frame(state, sigma, deviation, plain)
            total = self._unturned(sigma, deviation, turning - 1, plain + 1)(state)
            lower = self._unturned(sigma, deviation, turning - 1, plain)
            for rotation, rate in zip(self.rotations, self._rates, strict=True):
                if rotation.planes:
                    total += exact(rate) * product(rotation.matrix[state], lower)
                    if turning == 1 and not (plain or deviation):
                        total += exact(rate * float(rotation.offset[state]))
            return total

        return component

    def _in_frame(self, state: int, sigma: sp.Expr, deviation: bool, order: int) -> sp.Expr:
        """A derivative of one state of the frame, with its ramp."""
        frame, phase = self._frame, self._phase + sigma
        part = manifold_part(frame.model, frame, state, deviation, order)
        if deviation:
            return self._writer(*part, phase, self._advanced(sigma))
        value = self._writer(*part, phase, [])
        if frame.winding_rates is None or order > 1:
            return value
        return value + exact(float(frame.winding_rates[state])) * (1 if order else phase)

    def _advanced(self, sigma: sp.Expr) -> Sequence[sp.Expr]:
        """exp(Λσ) R."""
        coordinates = self._frame.coordinates
        if sigma.is_Number:
            return self.times(coordinates.flow(float(sigma))) if sigma else self._amplitudes
        amplitudes = []
        for k, rate in enumerate(coordinates.rates.astype(complex).tolist()):
            amplitude, partner = self._amplitudes[k], coordinates.mirror[k]
            if partner != k:
                angle = self._number(float(coordinates.linear[k, partner])) * sigma
                amplitude = sp.cos(angle) * amplitude + sp.sin(angle) * self._amplitudes[partner]
            amplitudes.append(sp.exp(self._number(rate.real) * sigma) * amplitude)
        return amplitudes


def _since_now(read: sp.Expr) -> sp.Expr:
    """σ as a canonical expression, for a read at the time t + σ."""
    return _inside(read)[0].args[0] - t


def _inside(read: sp.Expr) -> tuple[sp.Expr, int]:
    """The call x(time) in a read, and the order of the derivative that is read."""
    order = 0
    while isinstance(read, Rate):
        (read,) = read.args
        order += 1
    return read, order
