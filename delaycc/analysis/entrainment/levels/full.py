"""Locked states as periodic orbits of the delay equation itself."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from delaycc.analysis.entrainment.levels import transients
from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.level import SUPPRESSED
from delaycc.analysis.entrainment.levels.orbits import (
    GUESS_TOLERANCE,
    OrbitLevel,
    at_ratio,
    with_profiles,
)
from delaycc.analysis.entrainment.solutions import (
    FullOrbit,
    Solution,
    has_layers,
    has_resets,
    is_abrupt,
)
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Gap, Limits, Point, Steps, between
from delaycc.engine.branches.crossings import CrossingOrbits
from delaycc.engine.branches.kicked import KickedOrbits
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.phased import PhasedOrbits, harmonic
from delaycc.engine.field import Field
from delaycc.engine.periodic.orbits import Family, Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.fitting import fit_across_jumps
from delaycc.engine.switched.kicks import Kicks
from delaycc.engine.switched.layers import sharpness
from delaycc.errors import ConvergenceError, LimitError
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import solved_cycle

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
# Neighbours on a branch are at one angle already. An orbit is turned only if that cuts its distance
# to this part.
_NEARER = 0.97
# Turning an orbit can move it this far along its branch, since Newton's method fixes the angle in
# another way. Within that, only the distance across the branch counts.
_TURNING_ERROR = 2e-3
# Kicks give a long and winding branch. It is followed in the phase from this sharpness of the cycle
# on, if its multipliers are below the second number, so that the phase does not turn back.
_RELAXING, _FORGETS = 2.0, 0.01
# A walk to a ratio takes at most this many steps, and ends within this arclength of it.
_MOST_WALKS, _ARRIVED = 6, 1e-4
# Orbits with layers are costly, so their branches take long steps, and turn further in each.
_STEPS_IN_PHASE = Steps(first=0.2, largest=0.4, smallest=1e-4, turn=0.6, most=300)


class FullLevel(OrbitLevel):
    """The unknowns are the model's own states, and the rates at which a modulated wave turns."""

    name = "dde"

    def __init__(self, guide: AveragedLevel, strength: float, window: tuple[float, float]) -> None:
        super().__init__(guide, strength, window)
        if isinstance(self.problem, PhasedOrbits):
            self.steps = _STEPS_IN_PHASE

    def solution(self, point: Point[OrbitWithTangent], ratio: float) -> FullOrbit:
        orbit, forced = point.solution.orbit, self.forced
        path, kicks = self._states(orbit), np.empty(0)
        if orbit.kicks is not None:
            path, kicks = at_ratio(path, orbit.numbers[-1], ratio), orbit.kicks.fractions
        fields = self.reduction, forced.locking, ratio, path
        return FullOrbit(*fields, copies=forced.copies, rates=orbit.rates, kicks=kicks)

    def numbers(self, ratio: float) -> Array:
        return np.append(self.forced.copies.rates, ratio)

    def _free_numbers(self, ratio: float) -> Array:
        """Layers have their true width only at the cycle's own period."""
        return self.numbers(self.forced.natural if has_layers(self.frame) else ratio)

    @property
    def _code(self) -> FieldCode:
        return self.forced.full_code

    def _problem(self, plain: Orbits) -> Orbits:
        """A shift along the cycle by a radian of ψ has the length 1, as at the other levels."""
        cycle, copies, family = self.frame.orbit, self.forced.copies, plain.family
        mesh = cycle.profile.mesh
        scale = np.maximum(state_units(cycle.profile), copies.least_swing)
        if cycle.winding is not None or cycle.generators:
            # A state that only winds or turns has no swing from which to take its unit.
            scale = np.maximum(scale, copies.scale)
            rate_units = np.full(copies.rates.size, TURN / self.frame.period)
            family = replace(
                family,
                units=np.append(rate_units, family.units),
                floor=cycle.scale,
                winding=self.turns * copies.slip if copies.winds else None,
                generators=cycle.generators[: copies.rates.size],
            )
            plain = replace(plain, periods=copies.periods)
        if (conserved := cycle.conserved) is not None:
            family = replace(family, conserved=lambda _: conserved)
        velocity = (cycle.slope(mesh.nodes) - copies.drift) / scale
        speed = np.sqrt(mesh.weights @ (velocity**2).sum(axis=1))
        kinked = family.breaks is not None and not self.forced.waveform.impulses
        if kinked and self.field_at(self.numbers(1))[0].distributed:
            plain = replace(plain, tolerance=_KINKED_TOLERANCE)
        family = self._with_kicks(family)
        if has_layers(self.frame) or (family.kicks is not None and _is_relaxing(self.frame)):
            return self._phased(family, cycle.profile, scale, plain.tolerance)
        scale = scale * speed * self.forced.spacing / TURN
        if cycle.itinerary is not None:
            return CrossingOrbits(
                family, scale, plain.tolerance, radians=TURN * self.turns * self.beats
            )
        if family.kicks is not None:
            return KickedOrbits(family, scale, plain.tolerance, plain.periods)
        return replace(plain, family=family, scale=scale)

    def _phased(self, family: Family, cycle: Periodic, scale: Array, tolerance: float) -> Orbits:
        """The problem for a cycle with layers, which is given in the unknowns."""
        weights = harmonic(cycle, 1).conj() / scale**2
        family = replace(family, layers=True)
        return PhasedOrbits(
            family, scale, tolerance, weights=weights, turns=self.turns, beats=self.beats
        )

    def _with_kicks(self, family: Family) -> Family:
        if not self.forced.waveform.impulses:
            return family
        return replace(family, breaks=None, kicks=self._orbit_kicks)

    def _orbit_kicks(self, numbers: Array) -> Kicks:
        """`kicks_at`, for the unknowns."""
        return self.kicks_at(numbers)

    def _states(self, orbit: Orbit) -> Periodic:
        """The model's states along an orbit of the unknowns."""
        return orbit.profile

    def model_at(self, numbers: Array) -> tuple[Field, float]:
        """`field_at`, for the model's states."""
        return self.field_at(numbers)

    def doubts(self) -> list[str]:
        if not (self.forced.waveform.impulses and self.field_at(self.numbers(1))[0].distributed):
            return []
        return [
            "The kicks pass through a distributed delay. The orbits have their usual accuracy, but "
            "their exponents may be off by about 1%."
        ]

    def kicks_at(self, numbers: Array) -> Kicks:
        """The impulses in one period of an orbit, for a waveform that has some."""
        forced = self.forced
        return Kicks(
            forced.fractions(forced.impulse_angles, self.beats),
            forced.jump_code.bind(self._values(numbers)),
            len(forced.waveform.impulses),
            forced.fractions(forced.waveform.breaks, self.beats),
        )

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        if isinstance(self.problem, CrossingOrbits | PhasedOrbits):
            return self.problem.advance(point, step)
        return super().advance(point, step)

    def _fitted(self, function: Callable[[Array], Array]) -> Periodic:
        if self.forced.waveform.impulses:
            kicks = self.kicks_at(self.numbers(self.forced.natural))
            return kicks.fitted(function, self.forced.copies.scale, GUESS_TOLERANCE)
        if has_resets(self.frame):
            return fit_across_jumps(function, self.turns, self.forced.copies.scale, GUESS_TOLERANCE)
        return super()._fitted(function)

    def _guess(self, slow: Array, fractions: Array) -> Array:
        phi = slow[0] + self.turns * self.frame.period * fractions
        shift = self.forced.copies.slip * slow[0] / self.frame.period
        result: Array = self.frame.manifold(phi, slow[1:]) + shift
        return result

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        """A modulated wave comes round a loop of the branch at another angle, as the same state."""
        gap = super().gap(start, end)
        if not self.forced.copies.rotations:
            return gap
        images = [self._turned_to(image, start) for image in (end, *self.images(end))]
        turned = min((self.problem.gap(start, one) for one in images), key=lambda g: g.distance)
        if turned.distance >= _NEARER * gap.distance:
            return gap
        if turned.distance < _TURNING_ERROR:
            across = math.sqrt(max(turned.distance**2 - turned.along**2, 0))
            return turned._replace(distance=across)
        return turned

    def _turned_to(
        self, point: Point[OrbitWithTangent], other: Point[OrbitWithTangent]
    ) -> Point[OrbitWithTangent]:
        copies, fractions = self.forced.copies, np.arange(_SAMPLES) / _SAMPLES
        profile, tangent = point.solution.orbit.profile, point.solution.profile
        values, reference = (
            one(fractions * one.period) for one in (profile, other.solution.orbit.profile)
        )
        for rotation, angle in zip(copies.rotations, copies.angles(values, reference), strict=True):
            profile = rotation.turned(angle, profile)
            tangent = tangent.map(partial(rotation.rotate, angle))
        return with_profiles(point, profile, tangent)

    def limits(self) -> Limits[OrbitWithTangent]:
        return {
            **between(*self.window),
            SUPPRESSED: lambda p: self.oscillation_margin(p, self._size(p)),
        }

    def _size(self, point: Point[OrbitWithTangent]) -> float:
        """The orbit's standard deviation, as a part of the cycle's."""
        if self.forced.copies.winds:
            return 1.0
        cycle, profile = self.frame.orbit, self._states(point.solution.orbit)
        spreads = []
        for function in profile, cycle.profile:
            deviations = (function(function.mesh.nodes) - function.mean()) / cycle.scale
            spreads.append(np.sqrt(function.mesh.weights @ (deviations**2).sum(axis=1)))
        return float(spreads[0] / spreads[1])

    def orbit_near(self, state: Solution) -> Point[OrbitWithTangent] | None:
        """The orbit that Newton's method finds from a state of any level, at the same ratio."""
        found = self._orbit_from(_by_fractions(state), state.ratio)
        if found is None and isinstance(self.problem, PhasedOrbits):
            # With the phase held and the ratio free, the layers have less far to go.
            beside = self.orbit_across(state, state, state)
            if beside is not None:
                with contextlib.suppress(ConvergenceError, LimitError):
                    return self._walked(beside, state.ratio)
        return found

    def _walked(
        self, point: Point[OrbitWithTangent], ratio: float
    ) -> Point[OrbitWithTangent] | None:
        """The orbit at a ratio, by Newton's method along the branch, if no fold is in the way."""
        for _ in range(_MOST_WALKS):
            miss = ratio - point.parameter
            if not abs(miss) < self.steps.largest * abs(point.slope):
                return None
            if abs(miss) < _ARRIVED * abs(point.slope):
                return self.problem.start(point.solution.orbit.profile, self.numbers(ratio))
            point = self.advance(point, miss / point.slope)
        return None

    def orbit_across(
        self, state: Solution, behind: Solution, ahead: Solution
    ) -> Point[OrbitWithTangent] | None:
        """The orbit beside a state of a branch, across the chord between that state's neighbours.

        The ratio is left free, so it is found at a fold too.
        """
        guess = self._fitted(_by_fractions(state))
        fractions = guess.mesh.points
        chord = _by_fractions(ahead)(fractions) - _by_fractions(behind)(fractions)
        if self.forced.copies.winds:
            # The ends of a loop are a whole turn apart.
            chord = chord - self.forced.copies.turns.nearest(chord.mean(axis=(0, 1)))
        numbers = self._free_numbers(state.ratio)
        direction = Periodic.from_points(guess.mesh, chord), np.zeros_like(numbers)
        try:
            with np.errstate(all="ignore"):
                return self.problem.start(guess, numbers, direction)
        except (ConvergenceError, LimitError):
            return None

    def _orbit_from(
        self, guess: Callable[[Array], Array], ratio: float
    ) -> Point[OrbitWithTangent] | None:
        try:
            # A poor guess can leave the domain of the model's functions.
            with np.errstate(all="ignore"):
                point = self.problem.start(self._fitted(guess), self.numbers(ratio))
        except (ConvergenceError, LimitError):
            return None
        return None if self._other_locking(self._states(point.solution.orbit)) else point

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
            field, period = self.model_at(self.numbers(ratio))
            kicks = self.kicks_at(self.numbers(ratio)) if self.forced.waveform.impulses else None
            end = transients.settled(self.forced, field, period, start, kicks)
            if end is not None:
                yield ratio, end

    def ends_on(self, end: Callable[[Array], Array], point: Point[OrbitWithTangent]) -> bool:
        """Whether the last period of a simulation is close to an orbit, or to a copy of it."""
        profile, count = self._states(point.solution.orbit), _SAMPLES * self.beats
        fractions = np.arange(count) / count
        values, orbit = end(fractions), profile(fractions * profile.period)
        copies = self.forced.copies
        shifted = (copies.delayed(values, k * _SAMPLES, self.turns) for k in range(self.beats))
        gaps = (np.abs(copies.nearest(one, orbit) - orbit) for one in shifted)
        if is_abrupt(self.frame) or self.forced.waveform.impulses:
            return any((gap.mean(axis=0) < _SAME_END / 2 * copies.scale).all() for gap in gaps)
        return any((gap < _SAME_END * copies.scale).all() for gap in gaps)

    def _other_locking(self, profile: Periodic) -> bool:
        """Whether an orbit is locked in another way than n:m, though it has the same period.

        It may repeat after fewer periods of the force. Or it may be more like another number of
        rounds of the cycle: near the ratio 1/2, an orbit of two cycles has the force's period too.
        """
        if self.forced.copies.winds:
            # The winding counts the cycles.
            return False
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


def _is_relaxing(frame: Frame) -> bool:
    """Whether the cycle is somewhat steep, and forgets a kick within a turn but for its phase."""
    cycle = frame.orbit
    others = np.abs(solved_cycle(frame.cycle).multipliers.values[cycle.unit_multipliers :])
    if cycle.generators or others.max(initial=0) > _FORGETS:
        return False
    return sharpness(cycle.profile, cycle.scale) > _RELAXING


def _by_fractions(state: Solution) -> Callable[[Array], Array]:
    return lambda fractions: state.periodic(fractions * state.period)
