"""From the right-hand sides of a delay equation to the engine's `Field`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.program import Code, Program
from delaycc.engine.field import Field
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.kernels import kernel_panels
from delaycc.engine.reads.window import Window
from delaycc.model.reads import delay_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate

Parameters = Mapping[sp.Symbol, float]


class FieldCode:
    """Canonical expressions in `states`, lowered once for all values of the parameters.

    There is usually one expression for each state. Any other number can be evaluated on a grid.
    Input k of `code` is the state `sources[k]` at t − `lags[k]`. Where that state is −1, it is one
    of the `windows`.
    """

    def __init__(self, states: Sequence[sp.FunctionClass], expressions: Sequence[sp.Expr]) -> None:
        self._index = {state: i for i, state in enumerate(states)}
        # The inputs are the present states, then delayed states and integrals as they are met.
        self._inputs: dict[sp.Expr, int] = {state(t): i for i, state in enumerate(states)}
        self.code = Code(expressions, self._position)
        integrals = [e for e in self._inputs if isinstance(e, sp.Integral)]
        self.windows = [WindowCode(integral, self._index, self._place) for integral in integrals]
        reads = [None if isinstance(e, sp.Integral) else e for e in self._inputs]
        self.sources = np.array([-1 if e is None else self._index[e.func] for e in reads])
        self.lags = [sp.S.Zero if e is None else delay_of(e) for e in reads]
        # A network has thousands of reads at a few delays, and each delay is evaluated once.
        self._delays = {lag: k for k, lag in enumerate(dict.fromkeys(self.lags))}
        self._which = np.array([self._delays[lag] for lag in self.lags])

    def _place(self, read: sp.Expr) -> int:
        return self._inputs.setdefault(read, len(self._inputs))

    def _position(self, e: sp.Expr) -> int | None:
        if isinstance(e, AppliedUndef) or (isinstance(e, sp.Integral) and e.has(AppliedUndef)):
            return self._place(e)
        return None

    def bind(self, parameters: Parameters) -> Field:
        """The field at some values of the parameters."""
        delays = np.array([evaluate(delay, parameters) for delay in self._delays], dtype=float)
        windows = tuple(window.bind(parameters) for window in self.windows)
        function = Program(self.code, parameters)
        return Field(
            len(self._index), function, (FixedDelays(self.sources, delays[self._which]), *windows)
        )


@lru_cache(maxsize=64)
def lowered(states: tuple[sp.FunctionClass, ...], expressions: tuple[sp.Expr, ...]) -> FieldCode:
    """The code of some canonical expressions. Equal expressions are lowered once in a process."""
    return FieldCode(states, expressions)


class WindowCode:
    """One distributed delay: its integrand, and the factors of it that hold no state.

    `limits` is (s, lower, upper), and the other attributes are those of the engine's `Window`.
    """

    def __init__(
        self,
        integral: sp.Integral,
        states: Mapping[sp.FunctionClass, int],
        place_of: Callable[[sp.Expr], int],
    ) -> None:
        self._text = str(integral)
        self.place = place_of(integral)
        self.limits = tuple(integral.limits[0])
        s = self.limits[0]
        calls = sorted(integral.function.atoms(AppliedUndef), key=sp.default_sort_key)
        fixed = [call for call in calls if not call.has(s)]
        sliding = [call for call in calls if call.has(s)]
        self.fixed = np.array([place_of(call) for call in fixed], dtype=np.int64)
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

    def bind(self, parameters: Parameters) -> Window:
        lower, upper = (evaluate(end, parameters) for end in self.limits[1:])
        kernel = Program(self._kernel, parameters)
        edges, tails = kernel_panels(kernel, self._weights, lower, upper, self._text)
        integrand = Program(self.integrand, parameters)
        return Window(
            self.place,
            integrand,
            self.fixed,
            self.sliding,
            edges,
            tails,
            truncated=bool(edges[-1] < upper),
            kinked=integrand.switches > kernel.switches,
        )


def _kernel(e: sp.Expr, s: sp.Symbol) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The functions of s that multiply the terms of an integrand, and any others inside it."""
    if not e.has(AppliedUndef, t):
        return [e], []
    if isinstance(e, AppliedUndef) or not e.has(s):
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
