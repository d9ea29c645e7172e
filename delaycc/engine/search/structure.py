"""What the equations add to a stretch of a solution: winding, translations, conserved values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.conserved.finding import Region
from delaycc.engine.conserved.quantities import Level, Quantities
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.past import Past
from delaycc.engine.null_spaces import pivots, relations
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import LEAST_UNIT, Orbit, raised, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import NotIsolated, SolvedCycle
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.shifts import TURNS, Probe
from delaycc.engine.search.troughs import solve_through_troughs
from delaycc.errors import ConvergenceError, LimitError

# Conserved quantities and translations make Newton's method fail, and are looked for when it does.
# With more states than the first of these, that failure would cost more than looking at once.
# With more than the second, looking costs more than a cycle, and waits for a guess that is close.
# With more than the third, it is never done.
_FEW_STATES = 8
_MANY_STATES = 60
_MOST_STATES = 1000
# A multiplier this close to 1 may be one of theirs, moved by the error of the cycle.
_SUSPECT = 1e-2
# A measured advance may be this part of its size away from the shift that the field ignores.
_NEAR_SHIFT = 0.3
# The velocity of a steady motion lies along the translations to within this part.
_ALONG = 1e-3
# A window ignores a shift with any quadrature, so it gets only this many panels.
_PANELS = 8
# A shift is tried for being up to this many turns.
_MOST_TURNS = 12


class Structure:
    """The structure of one field, with the values that one history gives its conserved quantities.

    `history()` gives the past and the present state. Everything is found when it is first needed.
    """

    def __init__(
        self, field: Field, names: Sequence[str], history: Callable[[], tuple[Past, Array]]
    ) -> None:
        self.field = field
        self._names = names
        self._history = history
        self._looks = _FEW_STATES < field.size <= _MANY_STATES
        self._conserved: list[Quantities | None] = []
        self._translations: Array | None = None

    @cached
    def _grid(self) -> GridField:
        return GridField(self.field, self.field.reach() / _PANELS or np.inf)

    def solve(self, guess: Guess, tolerance: float, close: bool = True) -> SolvedCycle:
        """The cycle near a guess, with the structure that it turns out to need.

        `close` says that a failure is not likely to be the guess's fault.
        """
        try:
            solved = solve_through_troughs(guess, tolerance)
        except (ConvergenceError, LimitError, NotIsolated):
            better = self._improved(guess, close)
            if better is None:
                raise
        else:
            suspect = (np.abs(solved.others - 1) < _SUSPECT).any()
            better = self._improved(guess, close=False) if suspect else None
            if better is None:
                return solved
        return solve_through_troughs(better, tolerance)

    def look(self, insist: bool = False) -> Structure:
        """From now on, look for conserved quantities and translations, if the model is small."""
        self._looks |= self.field.size <= (_MOST_STATES if insist else _MANY_STATES)
        return self

    def _improved(self, guess: Guess, close: bool) -> Guess | None:
        """The guess with what a first look finds, or None if that is nothing."""
        if self._looks:
            return None
        self.look(close)
        plain = guess.winding is None and not guess.generators
        better = self.periodic(guess.profile, guess.solution) if plain else self.completed(guess)
        found = better.conserved is not None or len(better.generators) > len(guess.generators)
        return better if found else None

    def conserved(self, values: Array) -> Quantities | None:
        """The conserved quantities, given some values (points, n) that the solution takes."""
        if self._looks and not self._conserved:
            found = Level(values[-1], Region.of(values)).on(self.field)
            self._conserved.append(found and found.at_history(self._names, *self._history()))
        return self._conserved[0] if self._conserved else None

    def probe(self, profile: Periodic, advance: Array | None = None) -> Probe:
        """The field near a profile, to which `advance` is added in each period."""
        if advance is not None:
            # An angle's unit has nothing to do with how far it has come.
            profile = raised(profile, -np.where(advance != 0, profile.mean(), 0))
        scale = state_units(profile, None if advance is None else _angle_units(advance))
        return Probe.near(Orbit(self._grid, profile, scale, np.inf, np.empty(0), advance))

    def translations(self, profile: Periodic, advance: Array | None = None) -> Array:
        """The directions (k, n) of the translations that change no conserved quantity."""
        if self._translations is not None:
            return self._translations
        if not self._looks and advance is None:
            return np.empty((0, self.field.size))
        found = self.probe(profile, advance).translations()
        held = self.look().conserved(profile(profile.mesh.nodes)) if len(found) else None
        if held is not None:
            gradients = held.gradients_at(held.level.state)
            spare = np.zeros((len(found), len(found)))
            changes, sizes = gradients @ found.T, np.abs(gradients) @ np.abs(found.T)
            found = relations(np.vstack([changes, spare]), np.vstack([sizes, spare])) @ found
        self._translations = found
        return found

    def completed(self, guess: Guess) -> Guess:
        """The guess with the conserved quantities."""
        values = guess.profile(guess.profile.mesh.nodes)
        held = self.conserved(values)
        if held is not None and any(one.matrix is not None for one in guess.generators):
            # A conserved angle, as in z' = f(|z|) z, is the rotation's own phase and is left free.
            gradients = held.gradients_at(values[0])
            motions = np.array([one(values[0]) for one in guess.generators]).T
            changed = np.abs(gradients @ motions) > _ALONG * np.abs(gradients) @ np.abs(motions)
            if changed.any(axis=1).all():
                held = None
        return replace(guess, conserved=held)

    def periodic(
        self, profile: Periodic, solution: Callable[[Array], Array] | None = None
    ) -> Guess:
        """The guess from a profile that closes, and the `solution` that it was fitted to."""
        generators = tuple(map(Generator, self.translations(profile)))
        rates = np.zeros(len(generators))
        return self.completed(
            Guess(profile, self._field_at, None, generators, rates, solution=solution)
        )

    def winding(self, profile: Periodic, advance: Array) -> Guess | None:
        """The guess from a profile to which about `advance` is added in each period.

        It is None unless the field ignores such a shift, and reads each state that it moves.
        """
        probe = self.probe(profile, advance)
        directions = self.translations(profile, advance)
        leaders = pivots(directions)
        travel = advance[leaders]
        estimate = advance - travel @ directions
        movable = probe.read & ((advance != 0) | directions.any(axis=0))
        movable[leaders] = False
        slip = probe.nearest(estimate, movable)
        if slip is None or not (slip.any() or travel.any()):
            return None
        sizes = np.maximum(np.abs(slip), probe.path.scale)
        if (np.abs(slip - estimate) > _NEAR_SHIFT * sizes).any():
            return None
        # Angles far from zero would cost digits.
        mean = profile.mean()
        offset = mean[leaders] @ directions
        if slip.any():
            lead = int(np.argmax(slip != 0))
            offset = offset + slip * np.round((mean - offset)[lead] / slip[lead])
        profile = raised(profile, -offset)
        floor = np.where(slip != 0, _angle_units(slip), LEAST_UNIT * state_units(profile))
        floor = np.maximum(floor, LEAST_UNIT * _angle_units(travel @ directions))
        guess = Guess(
            profile,
            self._field_at,
            slip if slip.any() else None,
            tuple(map(Generator, directions)),
            travel / profile.period,
            floor=floor,
        )
        return self.completed(guess)

    def steady(self, state: Array, velocity: Array, sizes: Array) -> Guess | None:
        """The guess for angles that turn at a constant velocity, while all else is at rest.

        `sizes` are the units of the states that are at rest.
        """
        lead = int(np.argmax(velocity != 0))
        radian = velocity / abs(velocity[lead])
        time = 1 / abs(velocity[lead])
        rough = constant(state, 2 * np.pi * time)
        directions = self.translations(rough, 2 * np.pi * radian)
        rates = velocity[pivots(directions)]
        if (np.abs(rates @ directions - velocity) > _ALONG * np.abs(velocity).max()).any():
            return self._steady_turn(state, radian, time)
        order = np.argsort(rates == 0, kind="stable")
        turn = self.probe(rough, 2 * np.pi * radian).turn_along(directions[order[0]])
        if turn is None:
            return None
        profile = constant(
            state - state[pivots(directions)] @ directions, turn / abs(rates[order[0]])
        )
        floor = np.where(directions.any(axis=0), turn / (2 * np.pi), sizes)
        generators = tuple(map(Generator, directions[order]))
        return self.completed(
            Guess(profile, self._field_at, None, generators, rates[order], turn, floor=floor)
        )

    def _steady_turn(self, state: Array, radian: Array, time: float) -> Guess | None:
        """The same where the field does depend on the angles, though not along this solution."""
        for turn in TURNS:
            probe = self.probe(constant(state, turn * time), turn * radian)
            for part in turn / np.arange(_MOST_TURNS, 0, -1):
                if probe.nearest(part * radian, radian != 0) is None:
                    continue
                guess = self.winding(constant(state, part * time), part * radian)
                if guess is not None:
                    return guess
        return None

    def _field_at(self, rates: Array) -> Field:
        return self.field


def _angle_units(advance: Array) -> Array:
    """One radian of each state, if `advance` is a turn."""
    result: Array = np.abs(advance) / (2 * np.pi)
    return result


def constant(state: Array, period: float) -> Periodic:
    """A state as a periodic function."""
    mesh = Mesh(np.array([0.0, period]))
    return Periodic.from_points(mesh, np.tile(state, (mesh.points.size, 1)))
