"""Periodic orbits of coupled units, and the exponents of deviations from them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Unit
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.stability import Stability
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import Multipliers, multipliers
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Family, Orbit, Plane, solve_orbit
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.search.cycles import LEADING, jumps
from delaycc.errors import ConvergenceError, ModelError, NoCycleError, OutOfRangeError
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.cycle import profile_of, solved_cycle
from delaycc.stages.system import lowered

STRENGTH = sp.Dummy("K")
_HASTE = sp.Dummy("haste")  # of the second unit, which is 0 except while it is pinned
TOLERANCE = 1e-9  # of orbits and their Jacobians: the reduced equations' tables allow no less
_PINNED = 1e-7  # the same, for a guess
_CLEAR_OF_POLE = 0.8  # of the way to the Floquet frame's pole, where the phase moves in jerks
NEUTRAL = 1e-9  # growth in a period, below which an exponent cannot be told from 0
_SMALLEST_MULTIPLIER = 1e-9  # a smaller one has lost its digits to the error of the Jacobian
_SLOW = 1e-2  # a mode with a larger multiplier outlasts a period
_SLIP_PER_STEP = 0.3  # radians that a step in strength may move a phase, within a delay or a radian
_SHORTEST_STEP = 1e-3  # of the first step: the orbit ends here


class Ring:
    """One unit that is its own neighbour, or two that are each other's, at one level.

    A reduced unit's phase winds. With a negative multiplier its amplitude changes sign at each
    turn, so an orbit of the reduced equations then has two `turns`.
    """

    def __init__(self, reduction: Reduction, terms: Terms, level: str, count: int) -> None:
        self.reduction, self.terms, self.level, self.count = reduction, terms, level, count
        self.unit = Unit.of(reduction, level)
        self.winding: Array | None = None
        self.turns, self.signs = 1, np.ones(len(self.unit.variables))
        scale = solved_cycle(reduction.cycle).orbit.scale
        if level == "reduced":
            self.signs[1:] = frame_of(reduction).coordinates.twists
            self.turns = 1 if self.signs.min() > 0 else 2
            winds = np.arange(self.signs.size) == 0
            self.winding = np.tile(winds * self.turns * reduction.period, count)
            scale = np.where(
                winds, reduction.period / (2 * np.pi), frame_of(reduction).amplitude_unit
            )
        self.scale = np.tile(scale, count)
        _refuse_jumps(reduction, terms)

    def sides(self, own: int, theirs: int) -> list[sp.Expr]:
        """The equations of unit `own`, which listens to unit `theirs`."""
        a, b = self.unit.copy(own), self.unit.copy(theirs)
        inputs = [STRENGTH * self.unit.read(term, a, b) for term in self.terms.expressions]
        return self.unit.equations(a, inputs)

    @cached
    def code(self) -> FieldCode:
        units = range(self.count)
        return lowered(
            tuple(variable for k in units for variable in self.unit.copy(k)),
            tuple(
                side * (1 + k * _HASTE) for k in units for side in self.sides(k, self.count - 1 - k)
            ),
        )

    def field(self, changes: Mapping[sp.Symbol, float]) -> Field:
        return self.code.bind({**self.terms.values, _HASTE: 0.0, **changes})

    def family(self, family: Family) -> Family:
        """The family with units for the reduced variables, which may well be constant."""
        return (
            family
            if self.winding is None
            else replace(family, floor=self.scale, winding=self.winding)
        )

    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        """The orbit of free units that have these phases at t = 0."""
        cycle = profile_of(self.reduction.cycle)
        if self.winding is None:
            return _side_by_side(self.reduction, phases)
        mesh = Mesh(np.linspace(0, self.turns * cycle.period, 1 + self.turns * 4))
        values = np.outer(phases, np.arange(self.signs.size) == 0).ravel()
        return Periodic.from_points(mesh, np.tile(values, (mesh.points.size, 1)))

    def solve(self, guess: Periodic, strength: float) -> Orbit:
        family = self.family(Family.cycles(self.field({STRENGTH: strength}), guess.period))
        return solve_orbit(family, guess, np.array([guess.period]), TOLERANCE)

    def parting(self, shape: Periodic) -> Periodic:
        """The change in a pair's orbit when the second unit's lead grows by 1."""
        slope = shape.derivative().series
        if self.winding is not None:
            slope[:, 0] += self.winding / shape.period
        return Periodic(shape.mesh, slope * np.repeat([-0.5, 0.5], self.signs.size))

    def start(self, phases: Sequence[float], strength: float) -> Orbit:
        """The orbit near free units at these phases.

        What holds a pair's phase difference is as weak as the error of that guess, so Newton's
        method may be singular there. The pair is first solved with the difference pinned.
        """
        guess = self.uncoupled(phases)
        if self.count == 2:

            def problem(numbers: Array) -> tuple[Field, float]:
                return self.field({STRENGTH: strength, _HASTE: numbers[1]}), float(numbers[0])

            family = self.family(Family(problem, np.array([guess.period, 1.0]), True))
            plane = Plane(self.parting(guess).map(lambda s: s / self.scale**2), np.zeros(2))
            with contextlib.suppress(ConvergenceError):
                numbers = np.array([guess.period, 0.0])
                guess = solve_orbit(family, guess, numbers, _PINNED, plane).profile
        return self.solve(guess, strength)

    def follow(self, phases: Sequence[float], strength: float, interaction: Interaction) -> Orbit:
        """The orbit that grows out of free units at these phases, as the strength grows from 0."""
        time = interaction.delay + self.reduction.period / (2 * np.pi)
        first = 1 / math.ceil(abs(strength) * interaction.rate * time / _SLIP_PER_STEP + 1e-9)
        shape: Periodic | None = None
        reached, step = 0.0, first
        while True:
            share = 1.0 if reached + step > 1 - 1e-9 else reached + step
            try:
                at = share * strength
                orbit = self.start(phases, at) if shape is None else self.solve(shape, at)
            except ConvergenceError:
                step /= 3
                if step < _SHORTEST_STEP * first:
                    raise NoCycleError(
                        f"The locked state could be followed from zero coupling only up to a total "
                        f"strength of {reached * strength:.4g}, not to {strength:.4g}. It ends "
                        "there, at a fold or in amplitude death. Weaken the coupling, or "
                        "simulate the network."
                    ) from None
                continue
            if self.margin(orbit) < 0:
                raise OutOfRangeError(
                    f"At a total strength of {at:.4g} the locked state's amplitudes are at the end "
                    f"of the range {frame_of(self.reduction).range_text} in which the reduced "
                    'equations hold. Weaken the coupling, or use level="dde".'
                )
            if share == 1:
                return orbit
            shape, reached = orbit.profile, share
            step = min(2 * step, max(first, reached / 4))

    def margin(self, orbit: Orbit) -> float:
        """How far an orbit's amplitudes stay inside the range of the reduced equations."""
        if self.level == "dde" or not self.reduction.modes:
            return 1.0
        values = orbit.profile(orbit.profile.mesh.nodes).reshape(-1, self.signs.size)[:, 1:]
        sizes = values if self.reduction.modes == 1 else np.linalg.norm(values, axis=1)
        clear = _CLEAR_OF_POLE if self.reduction.frame == "floquet" else 1.0
        low, high = clear * np.array(self.reduction.amplitude_range)
        return float(min(sizes.min() - low, high - sizes.max()))

    def linearized(self, orbit: Orbit) -> LinearDDE:
        return variational_equation(orbit, max(TOLERANCE, orbit.error))

    def multipliers(self, equation: LinearDDE, count: int, trivial: bool) -> Array:
        """The leading multipliers of one turn, and all that are unstable.

        If `trivial`, the equation has the multiplier 1 of a shift in time, which is left out.
        """
        wanted, found = self._resolved(equation, count + trivial)
        while trivial and found.values.size > wanted and abs(found.values[wanted]) > 0.99:
            found = multipliers(equation, wanted := wanted + 2)
        values = np.array(found.values, dtype=complex)
        values = values[: wanted + (values[:wanted].imag.sum() > 0)]  # with the whole of a pair
        if self.turns == 2:  # the solutions tell which root is the multiplier of one turn
            signs = np.resize(self.signs, equation.layout.scale.size)
            times = found.mesh.edges[0] + np.linspace(0, equation.period / 2, 32)
            for k, solution in enumerate(found.solutions[: values.size] / equation.layout.scale):
                shape, root = Periodic.from_nodes(found.mesh, solution, values[k]), values[k] ** 0.5
                overlap = np.vdot(root * signs * shape(times), shape(times + equation.period / 2))
                values[k] = root if overlap.real > 0 else -root
        if trivial:
            values = np.delete(values, np.argmin(np.abs(values - 1)))
            if np.count_nonzero(values.imag) % 2:  # at a fold, rounding can pair the two at 1
                lone = np.argmin(np.abs(values - 1))
                values[lone] = values[lone].real
        result: Array = values[np.abs(values) ** self.turns > _SMALLEST_MULTIPLIER]
        return result

    def exponents(self, equation: LinearDDE, count: int, trivial: bool = False) -> Array:
        """Up to `count` exponents by falling real part, with imaginary parts in (−π/T, π/T]."""
        values = self.multipliers(equation, count, trivial)
        angles = np.arctan2(values.imag + 0.0, values.real)
        exponents = (np.log(np.abs(values)) + 1j * angles) * self.turns / equation.period
        result: Array = exponents[np.lexsort((-exponents.imag, -exponents.real))][:count]
        return result

    def _resolved(self, equation: LinearDDE, count: int) -> tuple[int, Multipliers]:
        """As many of the leading multipliers as a first estimate shows to be worth resolving.

        Delays give the reduced equations endless further modes, which say nothing of the full
        equation unless they are slow, and which would need a very fine mesh.
        """
        if self.level == "dde" and count <= LEADING:  # as for every cycle
            return count, multipliers(equation, count)
        sizes = np.abs(multipliers(equation, count, np.inf).values[:count])
        own = np.arange(sizes.size) < (count if self.level == "dde" else equation.layout.scale.size)
        wanted = max(1, int((sizes > np.where(own, _SMALLEST_MULTIPLIER, _SLOW**self.turns)).sum()))
        return wanted, multipliers(equation, wanted)

    def stability(self, orbit: Orbit) -> Stability:
        return Stability.of_multipliers(self.multipliers(self.linearized(orbit), 2, True))


def _side_by_side(reduction: Reduction, phases: Sequence[float]) -> Periodic:
    cycle, scale = profile_of(reduction.cycle), solved_cycle(reduction.cycle).orbit.scale
    return approximate(
        lambda times: np.hstack([cycle(times + phase) for phase in phases]), cycle.mesh, 1e-8,
        lambda fitted: fitted.errors(np.tile(scale, len(phases))),
    )[0]  # fmt: skip


def _refuse_jumps(reduction: Reduction, terms: Terms) -> None:
    if not terms.field.function.switches:
        return
    grid = GridField(terms.field, reduction.period / 4)
    for share in (0.11, 0.37, 0.71):  # of the period: three differences with no symmetry
        if jumps(grid, _side_by_side(reduction, [0, share * reduction.period])):
            raise ModelError(
                "The coupling jumps on the cycle, at a Heaviside, sign or Piecewise, so a locked "
                "state has no linearization. Replace the jump with a steep tanh, use "
                'level="averaged", or simulate a network.'
            )
