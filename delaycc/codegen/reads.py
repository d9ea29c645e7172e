"""The code inside a read: the lag of a computed delay, and the integrand and ends of a window."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.program import Code, Program
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.kernels import kernel_panels
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.window import Window
from delaycc.errors import ModelError
from delaycc.model.reads import Rate, delay_of, is_fixed, reads_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate

Parameters = Mapping[sp.Symbol, float]
# place_of(read) is the number of the field's input that a read fills.
PlaceOf = Callable[[sp.Expr], int]
# This stands for the infinite end of a moving window, and is set to where its kernel has died out.
_CUTOFF = sp.Dummy("cutoff")


def call_of(read: sp.Expr) -> sp.Expr:
    """The x(time) in a read of a state or of its derivative."""
    return read.args[0] if isinstance(read, Rate) else read


class LagCode:
    """Some varying lags. The inputs of `code` are the field's inputs `arguments`.

    `switches` has the number of each of its switches among the field's, which sets it.
    """

    def __init__(self, lags: Sequence[sp.Expr], place_of: PlaceOf) -> None:
        reads = reads_of(sp.Tuple(*lags))
        self.code = Code(lags, {read: k for k, read in enumerate(reads)}.get)
        self.arguments = np.array([place_of(read) for read in reads], dtype=np.int64)
        self.switches = np.empty(0, dtype=np.int64)


class ComputedCode:
    """One read at a computed time, t − `delay`. It needs the field's inputs `needs`."""

    def __init__(
        self, read: sp.Expr, states: Mapping[sp.FunctionClass, int], place_of: PlaceOf
    ) -> None:
        self._text = str(read)
        self.place = place_of(read)
        self.state = states[call_of(read).func]
        self.order = int(isinstance(read, Rate))
        self.delay = delay_of(read)
        self.lags = LagCode([self.delay], place_of)
        self.needs = self.lags.arguments

    def bind(self, parameters: Parameters) -> ComputedDelay:
        lags = self.lags
        lag = Program(lags.code, parameters)
        return ComputedDelay(
            self.place,
            self.state,
            self.order,
            lag,
            lags.arguments,
            self._text,
            switches=lags.switches,
        )


class WindowCode:
    """One distributed delay: its integrand, and the factors of it that hold no state.

    `body` is the integrand as an expression, `limits` is (s, lower, upper), and `lags` is their
    code if they move. It needs the field's inputs `needs`. The other attributes are `Window`'s.
    """

    def __init__(
        self, integral: sp.Integral, states: Mapping[sp.FunctionClass, int], place_of: PlaceOf
    ) -> None:
        self._text = str(integral)
        self.place = place_of(integral)
        self.body = integral.function
        self.limits = tuple(integral.limits[0])
        s = self.limits[0]
        reads = sorted(reads_of(integral.function), key=sp.default_sort_key)
        fixed = [read for read in reads if s not in read.free_symbols]
        sliding = [read for read in reads if s in read.free_symbols]
        for read in sliding:
            if not isinstance(read, AppliedUndef) or delay_of(read) != s:
                raise ModelError(
                    f"{read} cannot be integrated over {s} in {integral}. Only states at "
                    f"t - {s} can: split the integral, or change its variable."
                )
        self.fixed = np.array([place_of(read) for read in fixed], dtype=np.int64)
        self.sliding = np.array([states[call.func] for call in sliding], dtype=np.int64)
        inputs = {e: k for k, e in enumerate([s, *fixed, *sliding])}
        self.integrand = Code([integral.function], inputs.get)
        weights, others = _kernel(integral.function, s)
        # A gain under the integral sign may be set to 0, and says nothing of the kernel's shape.
        weights = [
            sp.Mul(*(f for f in sp.Mul.make_args(weight) if f.has(s) or f.is_number))
            for weight in weights
        ]
        self._weights = len(weights)
        self._kernel = Code(weights + others, {s: 0}.get)

        self.lags: LagCode | None = None
        self.needs = self.fixed
        if not is_fixed(integral):
            ends = [_CUTOFF if end is sp.oo else end for end in self.limits[1:]]
            self.lags = LagCode(ends, place_of)
            self.needs = np.concatenate([self.fixed, self.lags.arguments])

    def bind(self, parameters: Parameters) -> Window | MovingWindow:
        kernel = Program(self._kernel, parameters)
        integrand = Program(self.integrand, parameters)
        common = self.place, integrand, self.fixed, self.sliding
        kinked = integrand.switches > kernel.switches
        if self.lags is None:
            lower, upper = (evaluate(end, parameters) for end in self.limits[1:])
            edges, tails = kernel_panels(kernel, self._weights, lower, upper, self._text)
            return Window(*common, edges, tails, truncated=bool(edges[-1] < upper), kinked=kinked)

        cutoff = math.inf
        if sp.oo in self.limits:
            cutoff = float(kernel_panels(kernel, self._weights, 0.0, math.inf, self._text)[0][-1])
        ends = Program(self.lags.code, {**parameters, _CUTOFF: cutoff})
        return MovingWindow(
            *common,
            ends,
            self.lags.arguments,
            self._text,
            kernel,
            self._weights,
            kinked,
            switches=self.lags.switches,
            cutoff=cutoff,
        )


def _kernel(e: sp.Expr, s: sp.Symbol) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The functions of s that multiply the terms of an integrand, and any others inside it."""
    if not e.has(AppliedUndef, t):
        return [e], []
    if isinstance(e, AppliedUndef | sp.Integral) or not e.has(s):
        return [sp.S.One], []
    if isinstance(e, sp.Piecewise):
        parts = [_kernel(value, s) for value, _ in e.args]
        edges = [relation.lhs - relation.rhs for relation in e.atoms(sp.Rel)]
        parts += [([], [sp.sign(edge)]) for edge in edges if not edge.has(AppliedUndef, t)]
    else:
        parts = [_kernel(argument, s) for argument in e.args]
    weights = [weight for outer, _ in parts for weight in outer]
    others = [other for _, inner in parts for other in inner]
    if e.is_Mul:
        weights = [sp.S.One]
        for outer, _ in parts:
            weights = list(dict.fromkeys(a * b for a in weights for b in outer))
    elif not (e.is_Add or isinstance(e, sp.Piecewise)):
        others += [weight for weight in weights if weight.has(s)]
        weights = [sp.S.One]
    return list(dict.fromkeys(weights)), others
