"""The equations of one unit, at the level of the reduction or of the delay equation.

At both levels a unit reads the past as it was: in the reduced equations, x(t − d) in a coupling
is the state at (φ(t − d), R(t − d)). No delay of a coupling becomes a phase shift here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import sympy as sp

from delaycc.analysis.coupling.kinds import unit_events
from delaycc.analysis.coupling.terms import other, renamed
from delaycc.model.clock import quickened
from delaycc.model.events import Event
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.reduction.equations.export import Export, export_of
from delaycc.reduction.equations.native import native_structure
from delaycc.reduction.frames.frame import Frame

# The variables of one unit, as functions of time.
Functions: TypeAlias = tuple[sp.FunctionClass, ...]


@dataclass(frozen=True, eq=False)
class Unit:
    """`outputs` are the model's states in terms of `variables` at t.

    `driven(G)` gives the variables' right-hand sides when G is added to the model's.
    """

    model: Model
    variables: Functions
    outputs: tuple[sp.Expr, ...]
    driven: Callable[[Sequence[sp.Expr]], Sequence[sp.Expr]]
    has_events: bool = False

    def events(self, variables: Functions, speed: sp.Expr = sp.S.One) -> list[Event]:
        """The events of the unit that has these variables, and runs so many times as fast."""
        if not self.has_events:
            return []
        return [
            changed_event(event, partial(quickened, speed=speed), speed)
            for event in unit_events(self.model, variables)
        ]

    def copy(self, tag: object) -> Functions:
        """The variables of one more unit, for native code, where names are never seen."""
        return tuple(sp.Function(f"{variable.__name__}[{tag}]") for variable in self.variables)

    def read(
        self,
        expression: sp.Expr,
        receiver: Functions,
        sender: Functions = (),
        neighbour: Unit | None = None,
    ) -> sp.Expr:
        """An expression in the model's states and their `other`s, in the variables of two units.

        The sender is a copy of this unit, unless a `neighbour` is given.
        """

        def output(unit: Unit, variables: Functions, k: int, time: sp.Expr) -> sp.Expr:
            pairs = zip(unit.variables, variables, strict=True)
            return unit.outputs[k].xreplace({old(t): new(time) for old, new in pairs})

        functions = {s: partial(output, self, receiver, k) for k, s in enumerate(self.model.states)}
        if sender:
            neighbour = neighbour or self
            for k, state in enumerate(neighbour.model.states):
                functions[other(state)] = partial(output, neighbour, sender, k)
        return renamed(expression, functions)

    def equations(
        self,
        variables: Functions,
        inputs: Sequence[sp.Expr],
        changes: Mapping[sp.Symbol, sp.Expr] | None = None,
        speed: sp.Expr = sp.S.One,
    ) -> list[sp.Expr]:
        """The right-hand sides of a unit that gets `inputs`, and whose parameters have `changes`.

        The changes act as one more input: F with them, less F without. Left alone, the unit runs
        `speed` times as fast as its model.
        """
        if changes:
            differences = [self.read(f.xreplace(changes) - f, variables) for f in self.model.rhs]
            inputs = list(map(sp.Add, inputs, differences))
        marks = [sp.S.Zero if term == 0 else sp.Dummy() for term in inputs]
        filled = {mark: term / speed for mark, term in zip(marks, inputs, strict=True) if term != 0}
        names = dict(zip(self.variables, variables, strict=True))
        sides = [quickened(renamed(side, names), speed) for side in self.driven(marks)]
        return [speed * side.xreplace(filled) for side in sides]


def changed_event(
    event: Event, change: Callable[[sp.Expr], sp.Expr], speed: sp.Expr = sp.S.One
) -> Event:
    """The event with a change to each of its expressions, and its delay divided by `speed`."""
    return replace(
        event,
        condition=change(event.condition),
        assignments={key: change(sp.S(value)) for key, value in event.assignments.items()},
        delay=change(sp.S(event.delay)) / speed,
        priority=None if event.priority is None else change(sp.S(event.priority)),
    )


def full_unit(model: Model) -> Unit:
    """The delay equation."""
    present = tuple(state(t) for state in model.states)

    def driven(inputs: Sequence[sp.Expr]) -> list[sp.Expr]:
        return list(map(sp.Add, model.rhs, inputs))

    return Unit(model, model.states, present, driven, bool(model.events))


def reduced_unit(frame: Frame) -> Unit:
    """The reduced equations for native code, at full accuracy."""
    variables = tuple(map(sp.Function, frame.variables))
    structure = native_structure(frame, [variable(t) for variable in variables])
    outputs = tuple(structure.on_manifold(state(t)) for state in frame.model.states)
    driven = partial(structure.right_hand_sides, form="nonlinear")
    return Unit(frame.model, variables, outputs, driven)


def written_unit(frame: Frame, tol: float, amplitude: float | None) -> tuple[Unit, Export]:
    """The reduced equations in Fourier series, and the export that knows their error."""
    checked = export_of(frame, {}, "nonlinear", tol, amplitude)
    marks = [sp.Dummy() for _ in frame.model.states]
    export = Export(frame, marks, "nonlinear", checked.tolerance, checked.amplitude)
    equations = export.equations()
    structure = export.structure(export.write_series, equations.variables)

    def driven(inputs: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [e.rhs.xreplace(dict(zip(marks, inputs, strict=True))) for e in equations]

    outputs = tuple(structure.on_manifold(state(t)) for state in frame.model.states)
    return Unit(frame.model, tuple(v.func for v in equations.variables), outputs, driven), export
