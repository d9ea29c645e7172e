"""The equations of one or two coupled units, which need not be copies of one another."""

from __future__ import annotations

from collections.abc import Sequence
from operator import methodcaller

import sympy as sp

from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Functions, Unit, changed_event
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.model.events import Event
from delaycc.model.symbols import fresh_name

STRENGTH = sp.Dummy("K")
# The strength with which each unit listens to itself, as it does to neighbours that are in step.
SELF_STRENGTH = sp.Dummy("K_self")
# The second unit's clock runs so many times as fast as that of its model.
SPEED = sp.Dummy("speed", positive=True)


class PairCode:
    """Unit k has the equations `units[k]`, and gets `terms[k]` from the other or, alone, itself.

    A parameter that the units do not share has a symbol for each, such as tau_0 and tau_1. With
    `distinct`, that holds for those symbols whatever their values.
    """

    def __init__(
        self, units: Sequence[Unit], terms: Sequence[Terms], distinct: Sequence[sp.Symbol] = ()
    ) -> None:
        self.units = units
        self.terms = terms
        given = [{**u.model.parameters, **g.values} for u, g in zip(units, terms, strict=True)]
        by_name = [{s.name: (s, value) for s, value in values.items()} for values in given]
        taken = {name for unit in units for name in unit.model.names} | {*by_name[0], *by_name[-1]}
        self.symbols: list[dict[sp.Symbol, sp.Symbol]] = [{} for _ in units]
        self.values: dict[sp.Symbol, float] = {}
        for k, values in enumerate(given):
            for symbol, value in values.items():
                shared = by_name[-1 - k].get(symbol.name, (symbol, value)) == (symbol, value)
                if symbol in distinct or not shared:
                    name = fresh_name(f"{symbol.name}_{k}", taken)
                    taken.add(name)
                    self.symbols[k][symbol] = sp.Symbol(name, **symbol.assumptions0)
                self.values[self.symbols[k].get(symbol, symbol)] = value

    def sides(
        self,
        variables: Sequence[Functions],
        strength: sp.Expr,
        speed: sp.Expr = sp.S.One,
        self_strength: sp.Expr = sp.S.Zero,
    ) -> list[sp.Expr]:
        """The right-hand sides of all units, in the `variables` of each."""
        found = []
        for k, (unit, terms) in enumerate(zip(self.units, self.terms, strict=True)):
            receiver, sender = variables[k], variables[-1 - k]
            inputs = []
            for term in terms.expressions:
                total = strength * unit.read(term, receiver, sender, self.units[-1 - k])
                if self_strength != 0:
                    total += self_strength * unit.read(term, receiver, receiver)
                inputs.append(total)
            sides = unit.equations(receiver, inputs, speed=speed**k)
            found += [side.xreplace(self.symbols[k]) for side in sides]
        return found

    def events(self, variables: Sequence[Functions], speed: sp.Expr = sp.S.One) -> list[Event]:
        """The events of all units, in the `variables` of each."""
        return [
            changed_event(event, methodcaller("xreplace", self.symbols[k]))
            for k, unit in enumerate(self.units)
            for event in unit.events(variables[k], speed**k)
        ]

    def lowered(self, self_strength: sp.Expr = sp.S.Zero) -> FieldCode:
        """Native code, in which `STRENGTH` and `SPEED` are parameters beside the `values`."""
        variables = [unit.copy(k) for k, unit in enumerate(self.units)]
        return lowered(
            tuple(variable for functions in variables for variable in functions),
            tuple(self.sides(variables, STRENGTH, SPEED, self_strength)),
            tuple(self.events(variables, SPEED)),
        )
