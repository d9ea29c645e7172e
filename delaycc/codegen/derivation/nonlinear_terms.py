"""The right-hand side at x + R q as a power series in R, whose terms are expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from delaycc.codegen.derivation.linear_terms import code_of
from delaycc.codegen.derivation.notation import companions, derivative_at, integral
from delaycc.codegen.reads import ComputedCode, LagCode, WindowCode
from delaycc.engine.series.composition import at_series_lag
from delaycc.engine.series.monomials import monomials
from delaycc.model.model import Model
from delaycc.model.symbols import t

# These are the terms of a series from degree 1 up. Those that are left out are zero.
Terms = Sequence[sp.Expr]


class RightHandSeries:
    """The series up to an `order`, made read by read as `GridField.series` makes it."""

    def __init__(self, model: Model, order: int) -> None:
        self._states, self._deviations = model.states, companions(model, "q")
        self._order = order
        self._field = field = code_of(model)
        self._inputs: list[Terms] = [
            [self._deviations[state](t - lag)] if state >= 0 else []
            for state, lag in zip(field.sources, field.lags, strict=True)
        ]
        for place, state in zip(field.slope_places, field.slope_states, strict=True):
            self._inputs[place] = [derivative_at(self._deviations[state], 1, t - field.lags[place])]
        for read in field.reads:
            if isinstance(read, ComputedCode):
                (shift,) = self._shifts(read.lags)
                self._inputs[read.place] = self._read(read.state, read.order, read.delay, shift)
            else:
                self._inputs[read.place] = self._window(read)

    def terms(self) -> list[list[sp.Expr]]:
        """The terms of each equation."""
        return self._field.code.printed_series(self._inputs, self._order)

    def _shifts(self, lags: LagCode) -> list[list[sp.Expr]]:
        return lags.code.printed_series([self._inputs[k] for k in lags.arguments], self._order)

    def _read(self, state: int, order: int, lag: sp.Expr, shift: Terms) -> Terms:
        """A derivative of x + R q at a lag, which moves by the series `shift`."""
        basis = monomials(1, self._order)
        derivatives = np.full((len(basis), len(basis)), sp.S.Zero)
        for k in range(len(basis)):
            for degree, functions in enumerate([self._states, self._deviations]):
                derivatives[k, degree] = derivative_at(functions[state], order + k, t - lag)
        return list(at_series_lag(basis, derivatives, np.array([lag, *shift]))[1:])

    def _window(self, window: WindowCode) -> Terms:
        variable, *ends = window.limits
        fixed = [self._inputs[place] for place in window.fixed]
        sliding = [[self._deviations[state](t - variable)] for state in window.sliding]
        # The first input of an integrand is the lag, which does not deviate.
        (inside,) = window.integrand.printed_series([[], *fixed, *sliding], self._order)
        terms = np.array([integral(term, *window.limits) for term in inside])
        if window.lags is not None:
            for sign, end, shift in zip((-1, 1), ends, self._shifts(window.lags), strict=True):
                if any(term != 0 for term in shift):
                    terms += sign * np.array(self._beyond(window, end, shift))
        return list(terms)

    def _beyond(self, window: WindowCode, end: sp.Expr, shift: Terms) -> Terms:
        """The integral of g from `end` to end + δ, which is δ ∫ g(end + θ δ) dθ from 0 to 1."""
        variable, share = window.limits[0], sp.Dummy(real=True)
        moved = [share * term for term in shift]
        fixed = [self._inputs[place] for place in window.fixed]
        sliding = [self._read(state, 0, variable, moved) for state in window.sliding]
        (terms,) = window.integrand.printed_series([moved, *fixed, *sliding], self._order)
        # The term of degree d is a polynomial of that degree in θ. The last term is not needed.
        means = [window.body]
        for degree, term in enumerate(terms[:-1], 1):
            slopes = [term.diff(share, k) / math.factorial(k + 1) for k in range(degree + 1)]
            means.append(sp.Add(*slopes).xreplace({share: 0}))
        series = np.array([*(mean.subs(variable, end) for mean in means), sp.S.Zero])
        return list(monomials(1, self._order).multiply(series, np.array([sp.S.Zero, *shift]))[1:])
