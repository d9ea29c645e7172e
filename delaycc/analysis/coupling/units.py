"""The equations of one unit, at the level of the reduction or of the delay equation.

At both levels a unit reads the past as it was: in the reduced equations, x(t − d) in a coupling
is the state at (φ(t − d), R(t − d)). No delay of a coupling becomes a phase shift here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp

from delaycc.analysis.coupling.terms import other, renamed
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.reduction.equations.native import native_structure
from delaycc.reduction.result import Reduction, frame_of

LEVELS = ("averaged", "reduced", "dde")
States = Sequence[Any]


@dataclass(frozen=True, eq=False)
class Unit:
    """`outputs` are the model's states in terms of `variables` at t.

    `driven(G)` gives the variables' right-hand sides when G is added to the model's.
    """

    model: Model
    variables: tuple[Any, ...]
    outputs: tuple[sp.Expr, ...]
    driven: Callable[[Sequence[sp.Expr]], Sequence[sp.Expr]]

    @classmethod
    def of(cls, reduction: Reduction, level: str) -> Unit:
        """The unit for native code, at full accuracy."""
        model = reduction.system.model
        present = tuple(state(t) for state in model.states)
        if level == "dde":
            return cls(model, model.states, present, lambda g: list(map(sp.Add, model.rhs, g)))
        variables = tuple(map(sp.Function, reduction.variables))
        structure = native_structure(frame_of(reduction), [variable(t) for variable in variables])
        driven = partial(structure.right_hand_sides, form="nonlinear")
        return cls(model, variables, tuple(map(structure.on_manifold, present)), driven)

    def copy(self, tag: object) -> tuple[Any, ...]:
        """The variables of one more unit, for native code, where names are never seen."""
        return tuple(sp.Function(f"{variable.__name__}[{tag}]") for variable in self.variables)

    def read(self, expression: sp.Expr, own: States, theirs: States | None = None) -> sp.Expr:
        """An expression in the model's states and their `other`s, in the variables of two units."""

        def output(variables: States, k: int, time: sp.Expr) -> sp.Expr:
            pairs = zip(self.variables, variables, strict=True)
            return self.outputs[k].xreplace({old(t): new(time) for old, new in pairs})

        functions = {}
        for k, state in enumerate(self.model.states):
            functions[state] = partial(output, own, k)
            if theirs is not None:
                functions[other(state)] = partial(output, theirs, k)
        return renamed(expression, functions)

    def equations(
        self, own: States, inputs: Sequence[sp.Expr],
        changes: Mapping[sp.Symbol, sp.Expr] | None = None,
    ) -> list[sp.Expr]:  # fmt: skip
        """The right-hand sides of a unit that gets `inputs`, and whose parameters have `changes`.

        The changes act as one more input: F with them, less F without.
        """
        if changes:
            differences = [self.read(f.xreplace(changes) - f, own) for f in self.model.rhs]
            inputs = list(map(sp.Add, inputs, differences))
        marks = [sp.S.Zero if term == 0 else sp.Dummy() for term in inputs]
        filled = {mark: term for mark, term in zip(marks, inputs, strict=True) if term != 0}
        names = dict(zip(self.variables, own, strict=True))
        return [renamed(side, names).xreplace(filled) for side in self.driven(marks)]
