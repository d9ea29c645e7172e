"""Rotation numbers of the full equation at many strengths at once, where it is smooth.

A run whose steps prove too long is done again with shorter ones. One that is still in doubt is
left to the adaptive integrator.
"""

from __future__ import annotations

import math

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment.drive import with_signals
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.rotation_counters import Harmonic
from delaycc.analysis.entrainment.rotation_number import (
    OFFSET,
    Count,
    confirmed,
    judged,
    looks,
    may_be_free,
)
from delaycc.analysis.entrainment.rotation_runs import sharp_angles
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import lowered
from delaycc.engine.adams_lanes import ROWS, Lanes, take_steps
from delaycc.engine.arrays import Array
from delaycc.engine.rotation_numbers import filter_means, mean_advance
from delaycc.model.symbols import fresh_name, t

# The numbers of steps in a cycle that are tried. From each to the next, errors fall about fivefold.
_LADDER = tuple(round(24 * 1.22**k) for k in range(20))
# A run may climb this many rungs from the one that suits the free cycle.
_MOST_CLIMBS = 8
# A period of the force takes at least this many steps.
_LEAST_STEPS = 16
# The free cycle is timed over this many periods, and must be right to this part of the tolerance.
_TIMED, _TIMING_SHARE = 256, 0.1
# It is read at this ratio, which is far from every fraction, so that its average converges soon.
_GOLDEN = (1 + math.sqrt(5)) / 2
# A forced run may have corrections this many times as large as those of the free cycle.
_LARGER = 5.0
# The force sets in with a jolt, so corrections count only after this part of the first look.
_JOLT = 0.25
# One native call fills about this many means.
_MEANS_AT_ONCE = 2**15


class SideBySide:
    """The runs of an equation that `suits`, whose cycles are counted by a `harmonic`."""

    def __init__(self, forced: Forced, harmonic: Harmonic, tolerance: float) -> None:
        self.forced, self.harmonic, self._tolerance = forced, harmonic, tolerance
        model, waveform = forced.frame.model, forced.waveform
        signals: dict[sp.Expr, sp.Expr] = {}
        terms = [with_signals(term, waveform, signals) for term in waveform.terms]
        strength, angle = (
            sp.Function(fresh_name(name, model.names))(t)
            for name in ("lane_strength", "lane_angle")
        )
        if any(term.has(waveform.angle) for term in terms):
            signals[waveform.angle] = angle
        changes = {waveform.strength: strength, waveform.angle: angle}
        sides = (rhs + term.xreplace(changes) for rhs, term in zip(model.rhs, terms, strict=True))
        inputs = (*model.states, strength.func, *(call.func for call in signals.values()))
        self.code = lowered(inputs, tuple(sides))
        self.signals = lowered((angle.func,), tuple(s.xreplace(changes) for s in signals))
        self._rung, self._largest = self._calibrated()

    @staticmethod
    def suits(forced: Forced) -> bool:
        if forced.frame.orbit.generators or forced.waveform.impulses or sharp_angles(forced).size:
            return False
        field = forced.full_code.bind(forced.values(0.0, 1.0))
        return len(field.reads) == 1 and field.events is None and not field.function.switches

    def counts(self, strengths: list[float], ratio: float) -> dict[float, Count]:
        """The rotation numbers, by strength, of those runs that leave no doubt."""
        found: dict[float, Count] = {}
        waiting = np.array([strength for strength in strengths if strength])
        for steps in _LADDER[self._rung :][: _MOST_CLIMBS + 1]:
            if waiting.size:
                waiting = self._settle(_Batch(self, waiting, ratio, steps), found)
        return found

    def _settle(self, batch: _Batch, found: dict[float, Count]) -> Array:
        """Add the counts of a batch to those found. Returns the strengths that need more steps."""
        if not batch.fits:
            return batch.strengths
        rough: list[float] = []
        doubtful: dict[float, Array] = {}
        for look in looks(batch.ratio):
            if not batch.periods:
                batch.extend(math.ceil(_JOLT * look.periods))
                batch.lanes.errors[:] = 0
            batch.extend(look.periods)
            going = batch.errors() <= self._largest
            rough += batch.strengths[~going].tolist()
            for p in np.flatnonzero(going).tolist():
                count = judged(batch.phases[p], batch.sizes[p], look, self._tolerance)
                if count is not None:
                    strength = float(batch.strengths[p])
                    found[strength] = count
                    going[p] = False
                    if may_be_free(count, batch.ratio, self._tolerance):
                        doubtful[strength] = batch.phases[p].copy()
            if not going.any():
                break
            batch.keep(going)
        for beats in {found[strength].beats for strength in doubtful}:
            alike = {s: phases for s, phases in doubtful.items() if found[s].beats == beats}
            ahead = _Batch(self, np.array(list(alike)), batch.ratio, batch.steps, OFFSET / beats)
            self._confirm(ahead, alike, found)
        return np.array(rough)

    def _confirm(self, ahead: _Batch, first: dict[float, Array], found: dict[float, Count]) -> None:
        """Hold the phases of the `first` runs against those of runs that start a little ahead."""
        for periods in sorted({phases.size for phases in first.values()}):
            ahead.extend(periods)
            due = np.array([first[strength].size == periods for strength in ahead.strengths])
            for s, others in zip(ahead.strengths[due].tolist(), ahead.phases[due], strict=True):
                found[s] = confirmed(found[s], first[s], others, self._tolerance)
            ahead.keep(~due)

    def _calibrated(self) -> tuple[int, float]:
        """The first rung from which on the free cycle keeps time, and the corrections to allow."""
        passed: list[float] = []
        for rung, steps in enumerate(_LADDER):
            batch = _Batch(self, np.zeros(1), _GOLDEN, steps)
            error = math.inf
            if batch.fits:
                batch.extend(_TIMED)
                error = abs(mean_advance(batch.phases[0, _TIMED // 4 :]) - 1 / _GOLDEN)
            passed = [*passed, batch.errors()[0]] if error < _TIMING_SHARE * self._tolerance else []
            # One small error can be chance.
            if len(passed) == 2:
                return rung - 1, _LARGER * float(passed[0])
        return len(_LADDER), 0.0


class _Batch:
    """Runs at one ratio, with about so many steps in a cycle. They exist only if that `fits`."""

    def __init__(
        self, runs: SideBySide, strengths: Array, ratio: float, steps: int, phase: float = 0.0
    ) -> None:
        forced, orbit = runs.forced, runs.forced.frame.orbit
        self.strengths, self.ratio, self.steps = strengths, ratio, steps
        self.periods = 0
        self._harmonic, self._scale = runs.harmonic, orbit.scale
        self._period = forced.frame.period / ratio
        self._cells = runs.harmonic.cells(self._period)
        self._stride = math.ceil(max(steps / ratio, _LEAST_STEPS) / self._cells)
        count = self._cells * self._stride
        values, step = forced.values(0.0, ratio), self._period / count
        field = runs.code.bind(values)
        self.fits = Lanes.can_step(field, step)
        if not self.fits:
            return
        angles = TURN * np.arange(count) / count
        signals = runs.signals.bind(values).function.values(angles, angles[None]).T

        def history(times: Array) -> tuple[Array, Array]:
            times = times + phase * forced.frame.period
            return orbit.profile(times), orbit.slope(times[:ROWS])

        self.lanes = Lanes.of(field, strengths, signals, step, history)
        self._filters = runs.harmonic.filters(strengths.size)
        self.phases = self.sizes = np.empty((strengths.size, 0))

    def extend(self, periods: int) -> None:
        """Go on to so many periods in all. `phases` and `sizes` have the shape (runs, periods)."""
        shape, cells = self.lanes.errors.shape, self._cells
        room = np.empty((self.strengths.size, periods - self.periods))
        self.phases, self.sizes = np.hstack([self.phases, room]), np.hstack([self.sizes, room])
        at_once = math.ceil(_MEANS_AT_ONCE / (cells * self.lanes.errors.size))
        setting = self._harmonic.weights, self._harmonic.frequency, self._period, cells
        for first in range(self.periods, periods, at_once):
            means = np.empty((min(at_once, periods - first) * cells, *shape))
            take_steps(self.lanes, first * cells * self._stride, self._stride, means)
            filter_means(means, *setting, self._filters, first, self.phases, self.sizes)
        self.periods = periods

    def errors(self) -> Array:
        """The largest correction in each run, as a part of the cycle's size."""
        result: Array = (self.lanes.errors / self._scale[:, None]).max(axis=0)
        return result

    def keep(self, kept: Array) -> None:
        self.lanes, self._filters = self.lanes.only(kept), self._filters[kept]
        self.strengths = self.strengths[kept]
        self.phases, self.sizes = self.phases[kept], self.sizes[kept]
