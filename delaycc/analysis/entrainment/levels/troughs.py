"""Locked states of the full equation, where a positive state falls by many decades."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.orbits import GUESS_TOLERANCE
from delaycc.analysis.entrainment.solutions import FullOrbit, ReducedOrbit
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Point
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.field import Field
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.search.troughs import Held, exponentiated
from delaycc.engine.switched.kicks import Kicks
from delaycc.model.reads import Rate
from delaycc.model.symbols import t

# A guess that is not positive has this logarithm there, relative to the cycle's least.
_BELOW_TROUGH = -1.0
# The states are fitted from their logarithms to this relative error.
_EXPONENTIATED = 1e-10


class TroughLevel(FullLevel):
    """The unknowns are u = log x for the `deep` states, with u' = f(exp u) / exp u."""

    @cached
    def _cycle(self) -> Periodic:
        """The cycle in the unknowns."""
        profile = self.frame.orbit.profile
        values = profile(profile.mesh.points)
        values[..., self.forced.deep] = np.log(values[..., self.forced.deep])
        return Periodic.from_points(profile.mesh, values)

    def _problem(self, plain: Orbits) -> Orbits:
        cycle, family = self.frame.orbit, plain.family
        if cycle.conserved is not None:
            held = Held(cycle.conserved, cycle.grid.field, self.forced.deep)
            family = replace(family, conserved=lambda _: held)
        # An error in a logarithm is a relative one, however deep the trough.
        scale = state_units(self._cycle)
        tolerance = plain.tolerance / max(1.0, scale[self.forced.deep].max())
        return self._phased(self._with_kicks(family), self._cycle, scale, tolerance)

    @cached
    def _of_logarithms(self) -> Callable[[sp.Expr], sp.Expr]:
        deep = {self.frame.model.states[i] for i in np.flatnonzero(self.forced.deep)}

        def visit(part: sp.Basic) -> sp.Basic:
            if isinstance(part, Rate) and part.args[0].func in deep:
                call = part.args[0].func(visit(part.args[0].args[0]))
                return sp.exp(call) * Rate(call)
            if not part.has(AppliedUndef):
                return part
            rebuilt = part.func(*map(visit, part.args))
            return sp.exp(rebuilt) if part.func in deep else rebuilt

        return visit

    def _relative(self, terms: list[sp.Expr]) -> list[sp.Expr]:
        """A term for each state in the unknowns. That of a deep state is divided by it."""
        parts = zip(terms, self.frame.model.states, self.forced.deep, strict=True)
        return [self._of_logarithms(term / x(t) if deep else term) for term, x, deep in parts]

    @cached
    def _code(self) -> FieldCode:
        model = self.frame.model
        sides = [rhs + term for rhs, term in zip(model.rhs, self.forced.terms, strict=True)]
        return lowered(model.states, tuple(self._relative(sides)))

    @cached
    def _jump_code(self) -> FieldCode:
        jumps = [
            sp.log(1 + jump) if deep else jump
            for some in self.forced.jumps
            for jump, deep in zip(self._relative(list(some)), self.forced.deep, strict=True)
        ]
        return lowered(self.frame.model.states, tuple(jumps))

    def _orbit_kicks(self, numbers: Array) -> Kicks:
        return replace(self.kicks_at(numbers), field=self._jump_code.bind(self._values(numbers)))

    def model_at(self, numbers: Array) -> tuple[Field, float]:
        return self.forced.full_code.bind(self._values(numbers)), self.field_at(numbers)[1]

    def _fitted(self, function: Callable[[Array], Array]) -> Periodic:
        """The guess is in the model's states, and its fit in the unknowns."""
        deep, scale = self.forced.deep, np.where(self.forced.deep, 1.0, self.problem.scale)
        lowest = self._cycle(self._cycle.mesh.nodes).min(axis=0)[deep] + _BELOW_TROUGH

        def logarithms(fractions: Array) -> Array:
            values = np.array(function(fractions))
            with np.errstate(all="ignore"):
                values[..., deep] = np.where(
                    values[..., deep] > 0, np.log(values[..., deep]), lowest
                )
            return values

        if self.forced.waveform.impulses:
            kicks = self.kicks_at(self.numbers(self.forced.natural))
            return kicks.fitted(logarithms, scale, GUESS_TOLERANCE)
        mesh = Mesh(np.linspace(0, 1, 4 * self.turns * self.beats + 1))
        return approximate(
            logarithms, mesh, GUESS_TOLERANCE, lambda fit: (fit.tails()[0] / scale).max(axis=1)
        )[0]

    def solve(self, near: ReducedOrbit | FullOrbit, ratio: float) -> Point[OrbitWithTangent]:
        guess = self._fitted(lambda fractions: near.path(fractions * near.period))
        return self.problem.start(guess, self.numbers(ratio))

    def _states(self, orbit: Orbit) -> Periodic:
        if orbit not in self._exponentiated:
            self._exponentiated[orbit] = exponentiated(
                orbit.profile, self.forced.deep, _EXPONENTIATED
            )[0]
        return self._exponentiated[orbit]

    @cached
    def _exponentiated(self) -> WeakKeyDictionary[Orbit, Periodic]:
        return WeakKeyDictionary()
