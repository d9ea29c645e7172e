"""Locked states as periodic orbits of the delay equation itself."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from delaycc.analysis.entrainment.levels import transients
from delaycc.analysis.entrainment.levels.level import SUPPRESSED
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel
from delaycc.analysis.entrainment.solutions import FullOrbit, Solution
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Limits, Point, between
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.orbits import state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, LimitError

# If a jump puts kinks into a distributed delay, its quadrature converges slowly, and an orbit is
# solved only to this part of its swing.
_KINKED_TOLERANCE = 1e-5
# Simulations are spread over an interval of the ratio at this many places, and over its part within
# this many widths of the tongue's tip at as many again.
_PLACES, _NEARBY = 4, 1.5
# A simulation that ends within this part of the cycle's size of a known orbit has found that one.
_SAME_END = 0.05
# The simulations of this many requests are kept.
_REMEMBERED = 8
# An orbit that changes by less than this part of its swing under a shift in time repeats with it.
_REPEATS = 1e-4
# An orbit is sampled this many times in each cycle, to count its cycles.
_SAMPLES = 128


class FullLevel(OrbitLevel):
    """The unknowns are the model's own states."""

    name = "dde"

    def solution(self, point: Point[OrbitWithTangent], ratio: float) -> FullOrbit:
        return FullOrbit(self.reduction, self.forced.locking, ratio, point.solution.orbit.profile)

    @property
    def _code(self) -> FieldCode:
        return self.forced.full_code

    def _problem(self, plain: Orbits) -> Orbits:
        """A shift along the cycle by a radian of ψ has the length 1, as at the other levels."""
        cycle = self.frame.orbit
        mesh, scale = cycle.profile.mesh, state_units(cycle.profile)
        speed = np.sqrt(mesh.weights @ ((cycle.slope(mesh.nodes) / scale) ** 2).sum(axis=1))
        if plain.family.breaks is not None and self.field_at(np.ones(1))[0].distributed:
            plain = replace(plain, tolerance=_KINKED_TOLERANCE)
        return replace(plain, scale=scale * speed * self.forced.spacing / TURN)

    def _guess(self, slow: Array, fractions: Array) -> Array:
        phi = slow[0] + self.turns * self.frame.period * fractions
        return self.frame.state(phi, slow[1:])

    def limits(self) -> Limits[OrbitWithTangent]:
        return {
            **between(*self.window),
            SUPPRESSED: lambda p: self.oscillation_margin(p, self._size(p)),
        }

    def _size(self, point: Point[OrbitWithTangent]) -> float:
        """The orbit's standard deviation, as a part of the cycle's."""
        cycle, profile = self.frame.orbit, point.solution.orbit.profile
        spreads = []
        for function in profile, cycle.profile:
            deviations = (function(function.mesh.nodes) - function.mean()) / cycle.scale
            spreads.append(np.sqrt(function.mesh.weights @ (deviations**2).sum(axis=1)))
        return float(spreads[0] / spreads[1])

    def orbit_near(self, state: Solution) -> Point[OrbitWithTangent] | None:
        """The orbit that Newton's method finds from a state of any level, at the same ratio."""
        return self._orbit_from(lambda fractions: state(fractions * state.period), state.ratio)

    def orbit_across(
        self, state: Solution, behind: Solution, ahead: Solution
    ) -> Point[OrbitWithTangent] | None:
        """The orbit beside a state of a branch, across the chord between that state's neighbours.

        The ratio is left free, so it is found at a fold too.
        """
        guess = self._fitted(lambda fractions: state(fractions * state.period))
        fractions = guess.mesh.points
        chord = ahead(fractions * ahead.period) - behind(fractions * behind.period)
        direction = Periodic.from_points(guess.mesh, chord), np.zeros(1)
        try:
            with np.errstate(all="ignore"):
                return self.problem.start(guess, np.array([state.ratio]), direction)
        except (ConvergenceError, LimitError):
            return None

    def _orbit_from(
        self, guess: Callable[[Array], Array], ratio: float
    ) -> Point[OrbitWithTangent] | None:
        try:
            # A poor guess can leave the domain of the model's functions.
            with np.errstate(all="ignore"):
                point = self.problem.start(self._fitted(guess), np.array([ratio]))
        except (ConvergenceError, LimitError):
            return None
        return None if self._other_locking(point.solution.orbit.profile) else point

    def attractors(self, ratios: tuple[float, float]) -> list[Point[OrbitWithTangent]]:
        """Orbits that simulations have come close to: from every start, or one at each place."""
        if ratios not in self._attractors:
            found: list[Point[OrbitWithTangent]] = []
            for ratio, end in self.ends(ratios):
                if not any(p.parameter == ratio and self.ends_on(end, p) for p in found):
                    found += filter(None, [self._orbit_from(end, ratio)])
            self._attractors[ratios] = found
            if len(self._attractors) > _REMEMBERED:
                del self._attractors[next(iter(self._attractors))]
        return self._attractors[ratios]

    @cached
    def _attractors(self) -> dict[tuple[float, float], list[Point[OrbitWithTangent]]]:
        return {}

    def ends(self, ratios: tuple[float, float]) -> Iterator[tuple[float, Callable[[Array], Array]]]:
        """The ratio and the last period of each simulation that has nearly settled."""
        (low, high), natural = ratios, self.forced.natural
        places = [low] * len(transients.STARTS)
        if low < high:
            reach = _NEARBY * self.guide.equations.width(self.strength)
            near = np.clip([natural - reach, natural + reach], low, high)
            shares = (np.arange(_PLACES) + 0.5) / _PLACES
            spread = low + shares * (high - low)
            close = near[0] + shares * (near[1] - near[0])
            places = [(low + high) / 2, *spread.tolist(), *close.tolist()]
        for ratio, start in zip(places, itertools.cycle(transients.STARTS)):
            field, period = self.field_at(np.array([ratio]))
            end = transients.settled(self.forced, field, period, start)
            if end is not None:
                yield ratio, end

    def ends_on(self, end: Callable[[Array], Array], point: Point[OrbitWithTangent]) -> bool:
        """Whether the last period of a simulation is close to an orbit, or to a copy of it."""
        profile, count = point.solution.orbit.profile, _SAMPLES * self.beats
        fractions = np.arange(count) / count
        values, orbit = end(fractions), profile(fractions * profile.period)
        gaps = (np.abs(np.roll(values, k * _SAMPLES, axis=0) - orbit) for k in range(self.beats))
        return any((gap < _SAME_END * self.frame.orbit.scale).all() for gap in gaps)

    def _other_locking(self, profile: Periodic) -> bool:
        """Whether an orbit is locked in another way than n:m, though it has the same period.

        It may repeat after fewer periods of the force. Or it may be more like another number of
        rounds of the cycle: near the ratio 1/2, an orbit of two cycles has the force's period too.
        """
        cycle = self.frame.orbit
        turns = round(profile.period / self.frame.period)
        count = _SAMPLES * self.beats * math.ceil(max(turns, self.turns) / self.beats)
        fractions = np.arange(count) / count
        values = profile(profile.period * fractions) / state_units(profile)
        shifts = (k * count // self.beats for k in range(1, self.beats))
        if any(
            np.abs(np.roll(values, shift, axis=0) - values).max() < _REPEATS for shift in shifts
        ):
            return True
        if turns in (0, self.turns):
            return False

        def spectrum(function: Periodic, rounds: int) -> Array:
            return np.fft.rfft(
                function(rounds * function.period * fractions) / cycle.scale, axis=0
            )[1:]

        def likeness(rounds: int) -> float:
            """The covariance with that many rounds, at the best shift in time."""
            products = (spectrum(profile, 1) * spectrum(cycle.profile, rounds).conj()).sum(axis=1)
            return float(np.fft.irfft(np.append(0, products)).max())

        return likeness(turns) > likeness(self.turns)
