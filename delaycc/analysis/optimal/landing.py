"""Trials of a designed stimulus on the full equation, until one lands on the wanted shift."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc.analysis.optimal.lever import Bounds, Lever
from delaycc.analysis.optimal.steering import Steering, cosine_series
from delaycc.analysis.phases import asymptotic_phase
from delaycc.engine.arrays import Array
from delaycc.errors import ConvergenceError, OutOfRangeError, collected_warnings
from delaycc.model.symbols import t
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.simulation import simulate

# The design is corrected until the full equation lands within the first part of the period. One
# that gets no nearer than the second is refused.
_AIM, ACCEPTED = 5e-5, 1e-3
# It is also corrected until the amplitudes are this near to those that it expects.
_AMPLITUDE_AIM = 2e-3
_MOST_CORRECTIONS, _MOST_SCALINGS = 8, 8
# With the first weight, an amplitude of 1% of the oscillation's size counts as a tenth of the
# energy. If that needs an input too strong for the design's equations, the others are tried.
_AMPLITUDE_WEIGHTS = (1e3, 10.0, 0.0)
# A stimulus is scaled by at most this factor from one trial to the next.
_MOST_SCALING = 2.0
_RTOL = 1e-10
# With this many digits, a double comes back unchanged from printed code.
_DIGITS = 17


class Trial(NamedTuple):
    """A stimulus, as cosine `terms` and as an expression, and its outcome in the full equation."""

    terms: Array
    signal: sp.Expr
    energy: float
    outcome: Array


class Landing:
    """The search for a stimulus. An outcome is the lasting advance, followed by the amplitudes."""

    def __init__(
        self,
        floquet: Reduction,
        lever: Lever,
        bounds: Bounds,
        phase: float,
        duration: float,
        shift: float,
        tick: Callable[[], object],
    ) -> None:
        self._floquet, self._lever, self._bounds = floquet, lever, bounds
        self._phase, self._duration, self._shift = phase, duration, shift
        self._tick = tick

    def nearest(self) -> Trial | None:
        """The trial that lands, or else the nearest. It is None if all left the cycle's basin."""
        best = None
        for weight in _AMPLITUDE_WEIGHTS if self._floquet.modes else (0.0,):
            where = self._phase, self._duration
            steering = Steering(self._lever, *where, self._bounds, self._shift, weight)
            trial = self._corrected(steering)
            if trial is not None and self._miss(trial) > _AIM:
                trial = self._scaled(trial)
            best = min(best, trial, key=self._miss)
            if self._miss(best) <= ACCEPTED or steering.is_at_its_bounds:
                break
        return best

    def _miss(self, trial: Trial | None) -> float:
        """How far from the shift a trial lands, in periods."""
        if trial is None:
            return math.inf
        return float(abs(trial.outcome[0] - self._shift)) / self._lever.period

    def _corrected(self, steering: Steering) -> Trial | None:
        """The best of some designs, each for an aim less what the full equation adds to it.

        Those offsets are found by Broyden's method.
        """
        units = np.append(self._lever.period, np.ones(self._floquet.modes))
        aim = np.append(self._shift, np.zeros(units.size - 1))
        # The last offsets that led back to the cycle are at first those that ask for no stimulus.
        offsets, safe = np.zeros(units.size), aim
        inverse = -np.eye(units.size)
        best = last_error = None
        for _ in range(_MOST_CORRECTIONS):
            terms, expected = steering.design(aim - offsets)
            trial = self._trial(terms, expected[0] + offsets[0])
            if trial is None:
                offsets = (offsets + safe) / 2
                continue
            error = np.nan_to_num(trial.outcome - expected - offsets) / units
            if np.abs(error[1:]).max(initial=0) < _AMPLITUDE_AIM and self._miss(trial) < _AIM:
                return trial
            best = min(best, trial, key=self._miss)
            # Past the design's own reach, new offsets change nothing any more.
            if abs(error[0]) < _AIM and self._miss(trial) > ACCEPTED:
                break
            if last_error is not None:
                step, change = (offsets - safe) / units, error - last_error
                inverse += np.outer(step - inverse @ change, change) / (change @ change + 1e-300)
            safe, last_error = offsets, error
            offsets = offsets - inverse @ error * units
        return best

    def _scaled(self, start: Trial) -> Trial:
        """The multiple of a stimulus that lands nearest, by the secant method from 0 and 1."""
        best = start
        known = [(0.0, -self._shift), (1.0, start.outcome[0] - self._shift)]
        ceiling = math.inf
        for _ in range(_MOST_SCALINGS):
            scale, miss = min(known[1:], key=lambda pair: abs(pair[1]))
            others = [pair for pair in known if pair[0] != scale]
            # A trial on the other side of the target brackets it, and so is the better partner.
            other, its_miss = min(others, key=lambda p: (p[1] * miss > 0, abs(p[0] - scale)))
            guess = scale - miss * (scale - other) / (miss - its_miss or 1e-300)
            guess = np.clip(guess, scale / _MOST_SCALING, scale * _MOST_SCALING)
            guess = min(float(guess), (scale + ceiling) / 2)
            if any(math.isclose(guess, tried) for tried, _ in known):
                break
            trial = self._trial(guess * start.terms, self._shift + miss)
            if trial is None:
                ceiling = guess
                continue
            known.append((guess, trial.outcome[0] - self._shift))
            best = min(best, trial, key=self._miss)
            if self._miss(best) < _AIM:
                break
        return best

    def _trial(self, terms: Array, near: float) -> Trial | None:
        """The trial of a stimulus, or None if the full equation does not come back to the cycle.

        Of the advances that are whole periods apart, it has the one `near` a value.
        """
        self._tick()
        waves = (sp.cos(sp.Float(k * math.pi / self._duration) * t) for k in range(terms.size))
        values = cosine_series(terms)
        clipped = self._bounds.clipped(sp.Add(*map(sp.Mul, terms.tolist(), waves)), values)
        lasts = (t >= 0) & (t < sp.Float(self._duration, _DIGITS))
        signal = sp.Piecewise((clipped, lasts), (0, True), evaluate=False)
        energy = self._duration * float(np.mean(np.clip(values, *self._bounds) ** 2))
        with contextlib.suppress(ConvergenceError, OutOfRangeError), collected_warnings():
            return Trial(terms, signal, energy, self._outcome(signal, near))
        return None

    def _outcome(self, signal: sp.Expr, near: float) -> Array:
        floquet, frame = self._floquet, frame_of(self._floquet)
        start, forcing = floquet.cycle.history(self._phase), self._lever.forcing(signal)
        run = simulate(floquet, [self._duration], start, forcing, _RTOL)
        expected = self._phase + self._duration + near
        lasting = asymptotic_phase(floquet, run, "direct")
        advance = near + math.remainder(lasting - expected, frame.period)
        located = floquet.track(run)
        turns = np.nan_to_num(np.round((expected - located.phase[0]) / frame.period))
        amplitudes = located.amplitude.ravel() * frame.coordinates.twists ** (turns % 2)
        return np.append(advance, amplitudes / frame.amplitude_unit)
