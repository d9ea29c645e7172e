"""Reading the itinerary of a switched orbit off its profile, or off a guess at it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.roots import sign_changes
from delaycc.engine.switched.itinerary import (
    TOGETHER,
    Cause,
    Crossing,
    Itinerary,
    Jump,
    NoLinearization,
    SwitchedField,
)

# A crossing is bracketed to 1e-11 of the sampling, which is still above rounding.
_HALVINGS = 37
# The two sides of a jump are read this part of the period away from it.
_BESIDE = TOGETHER / 4
# A profile has a reset where it moves by this part of its swing in an interval that is narrower
# than the second part of the period.
_LEAST_RESET = 1e-7
_NARROW = 1e-10
# A difference below this share of the right-hand side's size is only its slope between the sides.
_LEAST_JUMP = 1e-7
# Across a kink or a cusp, the difference more than doubles between sides this many times as far.
_WIDER = 1e3
# A guess may have a reset this part of the period away from where its condition puts it.
_MISPLACED = 0.05
# The slope of a condition before a reset is measured over this part of the period.
_SLOPE_STEP = 1e-5
# Events that set each other off more often than this in one period are refused.
_MOST_CAUSES = 2000


def itinerary_of(
    grid: GridField, profile: Periodic, taps: Callable[[Array], Array]
) -> Itinerary | None:
    """The jumps of a field along a profile, or None if only time or nothing makes it jump.

    `taps(times)` is what the field reads of the profile, with any winding.
    """
    field = grid.field
    if field.events is None and not (field.function.switches and field.function.jumps().any()):
        return None
    switched = SwitchedField(grid)
    if field.events is None and not switched.switches.pattern[0].size:
        return None
    return _Detection(switched, profile, taps).itinerary()


class _Detection:
    """Finds the crossings on one profile, and follows each to the jumps that it causes."""

    def __init__(
        self, switched: SwitchedField, profile: Periodic, taps: Callable[[Array], Array]
    ) -> None:
        self._switched = switched
        self._field = switched.field
        self._profile = profile
        self._taps = taps
        self._period = profile.period
        self._beside = _BESIDE * profile.period
        self._crossings: list[Crossing] = []
        self._causes: list[Cause] = []
        self._waits = switched.waits(np.zeros(1), self._taps(np.zeros(1)))

    def itinerary(self) -> Itinerary | None:
        if self._field.events is not None:
            self._follow_events()
        resets = bool(self._causes)
        held = self._follow_switches()
        if not (resets or held.any()):
            return None
        self._require_supported(resets)
        return Itinerary(tuple(self._crossings), self._jumps(held), self._waits)

    def _along(self, grid: GridField, times: Array) -> Array:
        return grid.values(times, self._taps(times))

    def _apart(self, first: Array | float, second: Array | float) -> Array:
        """The distance between times, around the period."""
        half = self._period / 2
        return np.asarray(np.abs((np.subtract(first, second) + half) % self._period - half))

    def _time_of(self, cause: Cause) -> float:
        offset = cause.offset(self._field.fixed.lags, self._waits)
        return self._crossings[cause.crossing].time + offset

    @cached
    def _reset_times(self) -> Array:
        """Where the profile itself jumps."""
        mesh = self._profile.mesh
        narrow = np.flatnonzero(mesh.widths < _NARROW * self._period)
        if self._field.events is None or not narrow.size:
            return np.empty(0)
        swing = np.ptp(self._profile(mesh.nodes), axis=0) + 1e-300
        rises = np.abs(self._profile.series[narrow, 1] / swing).max(axis=1)
        found: list[float] = []
        for k in np.argsort(-rises):
            time = mesh.edges[narrow[k]]
            known = (self._apart(time, np.array(found)) < TOGETHER * self._period).any()
            if rises[k] > _LEAST_RESET and not known:
                found.append(time)
        return np.array(found)

    def _smooth_crossings(self, switches: GridField) -> Iterator[tuple[int, float]]:
        """Each switch and time at which it passes through zero, other than by a jump."""
        times = fine_times(self._profile)
        low, high = sign_changes(lambda at: self._along(switches, at), times, _HALVINGS)
        if not low.size:
            return
        before, after = self._along(switches, low), self._along(switches, high)
        wide = [self._along(switches, low + side * self._beside) for side in (-1, 1)]
        size = np.abs(self._along(switches, times)).max(axis=1, keepdims=True)
        smooth = np.abs(wide[1] - wide[0]) < _WIDER * _LEAST_JUMP * size
        found: list[tuple[int, float]] = []
        for switch, k in zip(*np.nonzero(((before > 0) != (after > 0)) & smooth), strict=True):
            same = [time for other, time in found if other == switch]
            if not (self._apart(low[k], np.array(same)) < self._beside).any():
                found.append((int(switch), float(low[k])))
        yield from found

    def _follow_events(self) -> None:
        """Find the crossings that trigger events, and all that follows from those events."""
        for switch, time in self._triggering_candidates():
            triggered = self._triggered_by(switch, time)
            if triggered:
                self._crossings.append(Crossing(switch, time))
                self._execute(Cause(len(self._crossings) - 1), triggered)
        # The list grows as it is read, since an echo of a reset may trigger another event.
        for cause in self._causes:
            if len(self._causes) > _MOST_CAUSES:
                raise NoLinearization("its events set each other off without end.")
            if cause.event is not None:
                self._follow_reset(cause)

    def _triggering_candidates(self) -> list[tuple[int, float]]:
        """The crossings of the conditions' switches. A reset ends one just as it gets to zero."""
        conditions = self._switched.switches
        near = _MISPLACED * self._period
        before = self._reset_times - self._beside
        step = _SLOPE_STEP * self._period
        values = self._along(conditions, before)
        slopes = (values - self._along(conditions, before - step)) / step
        at_resets = [
            (int(switch), float(self._reset_times[k]))
            for switch, k in zip(*np.nonzero(np.abs(values) < near * np.abs(slopes)), strict=True)
            if self._ends_at_reset(int(switch), float(self._reset_times[k]))
        ]
        smooth = [
            (switch, time)
            for switch, time in self._smooth_crossings(conditions)
            if not any(j == switch and self._apart(time, at) < near for j, at in at_resets)
        ]
        return at_resets + smooth

    def _ends_at_reset(self, switch: int, time: float) -> bool:
        """Whether the reset at `time` is the one that this switch sets off as it gets to zero."""
        events = self._field.events
        assert events is not None
        prompt = [e for e in self._triggered_by(switch, time) if not self._waits[e]]
        targets = events.targets[np.isin(events.owners, prompt)]
        sides = self._profile(time + self._beside * np.array([-1.0, 1.0]))[:, targets]
        swing = np.ptp(self._profile(self._profile.mesh.nodes), axis=0)[targets]
        return bool((np.abs(sides[1] - sides[0]) > _LEAST_RESET * swing).any())

    def _triggered_by(self, switch: int, time: float) -> list[int]:
        """The events whose conditions turn true when this switch passes zero at about `time`."""
        events = self._field.events
        assert events is not None
        times = time - self._beside - _SLOPE_STEP * self._period * np.array([1.0, 0.0])
        taps = self._taps(times)
        values = self._switched.switches.values(times, taps)
        rising = np.sign(values[switch, 1] - values[switch, 0])
        # Other switches of the same quantity, as in v > 1 beside 1 <= v, pass zero with it.
        twins = np.isclose(np.abs(values), np.abs(values[switch]), rtol=1e-9, atol=0).all(axis=1)
        # Those of another unit, which only keeps in step with this one, read other inputs.
        reads = np.zeros((len(values), len(taps)), dtype=bool)
        reads[self._switched.switches.pattern] = True
        twins &= (reads == reads[switch]).all(axis=1)
        turning = np.where(twins, np.sign(values[:, 1] - values[:, 0]), 0.0)
        if not rising:
            return []
        before, after = (
            self._switched.with_function(events.function.on_sides(side * turning)).values(
                times, taps
            )[events.truths, 1]
            for side in (-1, 1)
        )
        first = int(np.argmax(twins)) == switch
        return np.flatnonzero((after > before) & first).tolist()

    def _execute(self, trigger: Cause, triggered: list[int]) -> None:
        """Add the causes that execute some events, which were triggered by `trigger`."""
        for event in triggered:
            waits = (*trigger.waits, event) if self._waits[event] else trigger.waits
            self._causes.append(replace(trigger, waits=waits, event=event))

    def _follow_reset(self, reset: Cause) -> None:
        """Add the echoes of a reset, at which delayed inputs jump, and the events they trigger."""
        events, fixed = self._field.events, self._field.fixed
        assert events is not None and reset.event is not None
        readers = np.flatnonzero(
            np.isin(fixed.sources, events.targets[events.owners == reset.event])
        )
        lags, first = np.unique(fixed.lags[readers], return_index=True)
        sides = self._nearest_reset(self._time_of(reset)) + self._beside * np.array([-1.0, 1.0])
        for lag, reader in zip(lags, readers[first], strict=True):
            truths = self._along(self._switched.events, sides + lag)[events.truths]
            triggered = np.flatnonzero(truths[:, 1] > truths[:, 0]).tolist()
            if not lag:
                # The condition of the reset itself turns true here too.
                known = [c.event for c in self._causes if c.crossing == reset.crossing]
                triggered = [event for event in triggered if event not in known]
            if lag:
                echo = replace(reset, lags=(*reset.lags, int(reader)), event=None)
                self._causes.append(echo)
                self._execute(echo, triggered)
            elif any(not self._waits[event] for event in triggered):
                raise NoLinearization("one of its events sets off another at the same instant.")
            else:
                self._execute(reset, triggered)

    def _nearest_reset(self, time: float) -> float:
        """The time, near to the one given, at which the profile has a reset; or else that time."""
        half = self._period / 2
        shifts = (self._reset_times - time + half) % self._period - half
        shift = shifts[np.argmin(np.abs(shifts))] if shifts.size else 0.0
        return float(time + shift) if abs(shift) < _MISPLACED * self._period else time

    def _follow_switches(self) -> Array:
        """Add the crossings of each switch at which the field jumps. Returns which are to be held.

        A switch that only time moves is never held: the mesh has an edge just before its crossing.
        """
        grid, count = self._switched.grid, self._field.function.switches
        if not count:
            return np.zeros(0, dtype=bool)
        found = list(self._smooth_crossings(self._switched.switches))
        times = np.array([time for _, time in found])
        near, far = (
            np.abs(self._along(grid, times + gap) - self._along(grid, times - gap))
            for gap in (self._beside / _WIDER, self._beside)
        )
        size = np.abs(self._along(grid, fine_times(self._profile))).max(axis=1, keepdims=True)
        # Across a kink or a cusp the difference shrinks with the distance. Across a jump it stays.
        jumping = ((near > _LEAST_JUMP * size) & (near > far / 2)).any(axis=0)
        rough = np.zeros(count, dtype=bool)
        rough[[switch for (switch, _), jumps in zip(found, jumping, strict=True) if jumps]] = True
        for switch, time in found:
            if rough[switch]:
                self._crossings.append(Crossing(switch, time))
                self._causes.append(Cause(len(self._crossings) - 1))
        return rough & np.isin(np.arange(count), self._switched.switches.pattern[0])

    def _require_supported(self, resets: bool) -> None:
        field, events = self._field, self._field.events
        if field.neutral:
            raise NoLinearization("a neutral term passes each of its jumps on for ever.")
        if field.distributed:
            raise NoLinearization("jumps beside a distributed delay are not supported.")
        if not resets:
            return
        assert events is not None
        if field.varying:
            raise NoLinearization("events beside a delay that varies are not supported.")
        moving = np.arange(events.function.outputs)[events.delays]
        if np.isin(self._switched.events.pattern[0], moving).any():
            raise NoLinearization("the delay of one of its events depends on the state.")

    def _jumps(self, held: Array) -> tuple[Jump, ...]:
        """The causes, gathered by their times within one period."""
        start = self._profile.mesh.edges[0]
        times = start + (np.array([self._time_of(c) for c in self._causes]) - start) % self._period
        groups: list[list[int]] = []
        for k in np.argsort(times).tolist():
            for group in groups[:1] + groups[-1:]:
                if self._apart(times[k], times[group[0]]) < TOGETHER * self._period:
                    group.append(k)
                    break
            else:
                groups.append([k])
        firsts = times[[group[0] for group in groups]]
        # Where an angle winds, a switch such as that of Mod need not repeat with the period.
        around = np.concatenate([firsts[-1:] - self._period, firsts, firsts[:1] + self._period])
        middles = (around[:-1] + around[1:]) / 2
        sides = self._switched.sides(held, middles, self._taps(middles))
        jumps = []
        for k, (group, time) in enumerate(zip(groups, firsts.tolist(), strict=True)):
            causes = tuple(self._causes[j] for j in group)
            resets = any(cause.event is not None for cause in causes)
            reset_time = self._nearest_reset(time) if resets else time
            jumps.append(Jump(time, reset_time, causes, sides[k], sides[k + 1]))
        return tuple(jumps)
