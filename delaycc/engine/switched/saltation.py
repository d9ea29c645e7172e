"""How a small deviation y passes through the jumps of a switched orbit.

If the switch s crosses zero at the time c, the deviation moves that crossing by
δ = −∇s · y(c) / s'(c), where ∇s acts on all that s reads. Each jump that the crossing causes moves
with it. At one where the slope changes from f⁻ to f⁺,

    y⁺ = y⁻ + (f⁻ − f⁺) δ,     and for a state that is reset to g,     y⁺ = ∇g · y + (g' − f⁺) δ.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import DIFFERENCE, POINTS
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.switched.itinerary import (
    RAMP,
    TOGETHER,
    Cause,
    Itinerary,
    Jump,
    NoLinearization,
    SwitchedField,
)

# The two sides of a jump are read this part of the period away from it, clear of a reset's ramp.
_BESIDE = 5 * RAMP
# The mesh's last interval before a crossing is the one that holds the time this much earlier.
_EARLIER = 10 * TOGETHER
# Two crossings move as one, and the jumps of several add up, if they do so to this relative error.
_AGREE = 1e-6
# A switch whose rate is below this part of its rate in the interval before only grazes zero.
_GRAZING = 1e-7


class Impulse(NamedTuple):
    """At `time`, the deviation of the state `row` jumps by size · y[column](time − lag)."""

    time: float
    row: int
    column: int
    lag: float
    size: float


class Gradient(NamedTuple):
    """The number Σk sizes[k] · y[states[k]](t − lags[k]), for a deviation y and some time t."""

    states: Array
    lags: Array
    sizes: Array

    def scaled(self, factor: float, earlier: float = 0.0) -> Gradient:
        return Gradient(self.states, self.lags + earlier, self.sizes * factor)

    def equals(self, other: Gradient) -> bool:
        same = self.states.shape == other.states.shape and (self.states == other.states).all()
        return bool(
            same
            and np.allclose(self.lags, other.lags, rtol=_AGREE, atol=0)
            and np.allclose(self.sizes, other.sizes, rtol=_AGREE, atol=0)
        )


def gradient(grid: GridField, output: int, time: float, taps: Array) -> Gradient:
    """The linearization of one output at one time, where the taps have the shape (taps, 1)."""
    times = np.array([time])
    rows, read = grid.pattern
    sizes = grid.derivatives(times, taps)[1][:, 0]
    used = (rows == output) & (sizes != 0)
    return Gradient(grid.states[read[used]], grid.lags(times, taps)[read[used], 0], sizes[used])


class Saltation:
    """The impulses of the deviations from one solved orbit."""

    def __init__(self, orbit: Orbit, itinerary: Itinerary) -> None:
        self._switched = SwitchedField(orbit.grid)
        self._orbit = orbit
        self._profile = orbit.profile
        self._itinerary = itinerary
        self._beside = _BESIDE * orbit.profile.period
        self._waits = itinerary.waits

    def impulses(self, early: float) -> list[Impulse]:
        """All of them, with one for each time, pair of states and lag.

        They allow for the present deviation being read a short time too `early`.
        """
        sizes: dict[tuple[float, int, int, float], float] = defaultdict(float)
        for jump in self._itinerary.jumps:
            changes = self._changes(jump)
            for row, change in changes + self._drifts(changes, jump.time, jump.before, early):
                for column, lag, size in zip(*(part.tolist() for part in change), strict=True):
                    sizes[jump.time, row, column, lag] += size
        return [Impulse(*place, size) for place, size in sizes.items() if size]

    def _drifts(
        self, changes: list[tuple[int, Gradient]], time: float, sides: Array, early: float
    ) -> list[tuple[int, Gradient]]:
        """The terms that turn y(t − early) into y(t) to first order, by y' = Σe Ae y(t − τe)."""
        grid, before = self._switched.held(sides), time - self._beside
        taps = self._taps(before)
        return [
            (row, gradient(grid, int(state), before, taps).scaled(size * early))
            for row, change in changes
            for state, lag, size in zip(*change, strict=True)
            if not lag
        ]

    def _taps(self, time: float | Array) -> Array:
        return self._orbit.taps(np.atleast_1d(time))

    def _rate(self, grid: GridField, output: int, time: float) -> tuple[float, float]:
        """An output's derivative along the orbit just before `time`, and its size a bit earlier."""
        mesh = self._profile.mesh
        local = (time - _EARLIER * mesh.period - mesh.edges[0]) % mesh.period + mesh.edges[0]
        interval = min(np.searchsorted(mesh.edges, local) - 1, mesh.widths.size - 1)
        width = local - mesh.edges[interval] + (_EARLIER - 2 * _BESIDE) * mesh.period
        times = time - self._beside + width * (POINTS - 1) / 2
        values = grid.values(times, self._taps(times))[output]
        rates = DIFFERENCE @ (values - values[-1]) * 2 / width
        return float(rates[-1]), float(np.abs(rates).max())

    def postponement(self, cause: Cause) -> Gradient:
        """δ, with its lags counted from the time of the jump."""
        crossing = self._itinerary.crossings[cause.crossing]
        switches = self._switched.switches
        rate, usual = self._rate(switches, crossing.switch, crossing.time)
        if not abs(rate) > _GRAZING * usual:
            raise NoLinearization("it only touches one of its switches, and does not cross it.")
        before = crossing.time - self._beside
        slope = gradient(switches, crossing.switch, before, self._taps(before))
        return slope.scaled(-1 / rate, cause.offset(self._switched.field.fixed.lags, self._waits))

    def _changes(self, jump: Jump) -> list[tuple[int, Gradient]]:
        """Each state that jumps, with one term of y⁺ − y⁻."""
        groups: list[tuple[Gradient, list[Cause]]] = []
        for cause in jump.causes:
            shift = self.postponement(cause)
            known = next((group for group in groups if group[0].equals(shift)), None)
            if known is None:
                groups.append((shift, [cause]))
            else:
                known[1].append(cause)
        before = self._slope(jump.time - self._beside, jump.before)
        steps = [self._slope(jump.time + self._beside, jump.after) - before]
        if len(groups) > 1:
            whole = steps[0]
            steps = [self._slope_after(jump, causes) - before for _, causes in groups]
            adds = np.abs(sum(steps) - whole) <= _AGREE * (np.abs(before) + np.abs(whole))
            # The first jump may also change how fast another switch is reached.
            hastened = [
                abs((shift.sizes * (shift.lags == 0)) @ step[shift.states])
                for j, (shift, _) in enumerate(groups)
                for step in steps[:j] + steps[j + 1 :]
            ]
            if not adds.all() or max(hastened) > _AGREE:
                raise NoLinearization(
                    "two of its jumps fall at one time, and the outcome depends on their order."
                )
        changes = []
        for (shift, causes), step in zip(groups, steps, strict=True):
            changes += [(row, shift.scaled(-step[row])) for row in np.flatnonzero(step).tolist()]
            for cause in causes:
                if cause.event is not None:
                    changes += self._reset(jump.time, cause.event, shift, before)
        return changes

    def _slope(self, time: float, sides: Array, taps: Array | None = None) -> Array:
        taps = self._taps(time) if taps is None else taps
        return self._switched.held(sides).values(np.array([time]), taps)[:, 0]

    def _slope_after(self, jump: Jump, causes: list[Cause]) -> Array:
        """The slope just after a jump, if only some of its causes had acted."""
        grid, events = self._switched.grid, self._switched.field.events
        time = jump.time - self._beside
        taps, later = self._taps(time), self._taps(jump.time + self._beside)
        lags = grid.lags(np.array([time]), taps)[:, 0]
        changed = np.zeros(lags.size, dtype=bool)
        sides = jump.before.copy()
        for cause in causes:
            crossing = self._itinerary.crossings[cause.crossing]
            if cause.event is None and not cause.lags:
                sides[crossing.switch] = jump.after[crossing.switch]
                continue
            assert events is not None
            kin = [
                c for j in self._itinerary.jumps for c in j.causes if c.crossing == cause.crossing
            ]
            executed = [c.event for c in kin if c.event is not None]
            lag = 0.0 if cause.event is not None else lags[cause.lags[-1]]
            targets = events.targets[np.isin(events.owners, executed)]
            changed |= (lags == lag) & np.isin(grid.states, targets)
        mixed = np.where(changed[:, None], later, taps)
        if sides.any():
            # A held switch that reads a state which has been reset may have changed sign with it.
            switches = self._switched.switches
            moved = np.isin(
                np.arange(sides.size), switches.pattern[0][changed[switches.pattern[1]]]
            )
            sides = np.where(moved, jump.after, sides)
        return self._slope(time, sides, mixed)

    def _reset(
        self, time: float, event: int, shift: Gradient, before: Array
    ) -> list[tuple[int, Gradient]]:
        """The terms ∇g · y − y⁻ + (g' − f⁻) δ, for each state that an event assigns."""
        events, values = self._switched.field.events, self._switched.events
        assert events is not None
        age = 0.0 if events.late_values[event] else float(self._waits[event])
        read = time - age - self._beside
        changes = []
        for j in np.flatnonzero(events.owners == event).tolist():
            row, output = int(events.targets[j]), events.values.start + j
            rate, _ = self._rate(values, output, time - age)
            changes += [
                (row, gradient(values, output, read, self._taps(read)).scaled(1.0, age)),
                (row, Gradient(np.array([row]), np.zeros(1), -np.ones(1))),
                (row, shift.scaled(rate - before[row])),
            ]
        return changes
