"""Locked states as forced periodic orbits, of the reduced equations or of the full one."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.analysis.entrainment.levels import POLE, RANGE, SUPPRESSED, Level, roughly
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Branch, Limits, Point, Steps, between
from delaycc.engine.branches.orbits import Directed, Orbits
from delaycc.engine.branches.stability import Stability
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.periodic.breaks import with_echoes
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.orbits import Family, Orbit, state_units
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.periodic.variational import propagator
from delaycc.errors import ConvergenceError, LimitError
from delaycc.reduction.result import frame_of
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.runs import run, stored_history

if TYPE_CHECKING:
    from delaycc.analysis.entrainment.result import Entrainment

_TOLERANCE = 1e-8  # of an orbit, relative to its swing
# The same, if a jump puts kinks into a distributed delay, whose quadrature then converges slowly.
_KINKED_TOLERANCE = 1e-5
_LEAST_UNIT = 0.02  # of the ratio: a seed may be off by some of these, however narrow the tongue
_SEEDS = 4  # from each branch of the averaged equations
_RAMP = (1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)  # of the strength, for a seed that starts on the cycle
_NEAR_POLE = 0.05  # of the Floquet frame's denominator, at its least along an orbit
_TRANSIENT = 40  # cycles that a simulation runs for before its end is tried as a seed
_SAMPLES = 128  # in each cycle, to count the cycles of an orbit
_SETTLED = 0.05  # of the swing: the change over one period, below which that is worth it


class OrbitLevel(Level):
    """Orbits over `turns` cycles and `beats` periods of the force, for ratios in a `window`."""

    steps = Steps(first=0.1, largest=0.3, smallest=1e-5, turn=0.3, most=1000)
    problem: Orbits

    def __init__(
        self, entrainment: Entrainment, strength: float, window: tuple[float, float]
    ) -> None:
        super().__init__(entrainment, strength)
        self.window, (self.turns, self.beats) = window, self._counts()
        natural = self.beats / self.turns
        width = entrainment._computed.width(strength)
        unit = max(min(width, natural / 4), _LEAST_UNIT * natural, (window[1] - window[0]) / 32)
        breaks = self._breaks if entrainment._waveform.breaks.size else None
        family = Family(self._forced, np.array([unit]), free=False, breaks=breaks)
        self.problem = self._problem(Orbits(family, np.empty(0), _TOLERANCE))

    def _counts(self) -> tuple[int, int]:
        return self.entrainment.locking

    @property
    @abstractmethod
    def _code(self) -> FieldCode: ...

    @abstractmethod
    def _problem(self, plain: Orbits) -> Orbits: ...

    @abstractmethod
    def _guess(self, slow: Array, fractions: Array) -> Array:
        """The orbit of constant (ψ, R), at fractions of its period."""

    def _forced(self, numbers: Array) -> tuple[Field, float]:
        waveform, ratio = self.entrainment._waveform, float(numbers[0])
        values = {**self._parameters, waveform.strength: self.strength, waveform.ratio: ratio}
        return self._code.bind(values), self.beats * self.reduction.period / max(ratio, 1e-300)

    @cached
    def _parameters(self) -> dict[Any, float]:
        return dict(self.reduction.system.parameters)

    def _breaks(self, numbers: Array) -> Array:
        own = self.entrainment._waveform.breaks / TURN
        jumps = (own + np.arange(self.beats)[:, None]).ravel() / self.beats
        return with_echoes(jumps, *self._forced(numbers))

    def solution(self, point: Point[Directed]) -> Periodic:
        return point.solution.orbit.profile

    def solve(self, solution: Periodic, ratio: float) -> Point[Directed]:
        return self.problem.start(solution, np.array([ratio]))

    def error(self, point: Point[Directed]) -> float:
        return point.solution.orbit.error

    def exponents(self, point: Point[Directed]) -> Array:
        period = self.entrainment.locking[1] * self.reduction.period / point.parameter
        with np.errstate(divide="ignore"):
            result: Array = np.log(np.abs(point.stability.values)) / period
        return result + 1j * np.angle(point.stability.values + 0.0) / period

    def images(self, point: Point[Directed]) -> list[Point[Directed]]:
        """The same orbit, some periods of the force later."""
        own, images = point.solution, []
        winding = 0 if own.orbit.winding is None else own.orbit.winding
        for k in range(1, self.entrainment.locking[1]):
            shape, tangent = (
                Periodic(Mesh(f.mesh.edges - f.period * k / self.beats), f.series)
                for f in (own.orbit.profile, own.profile)
            )
            images.append(_with_shapes(point, _raised(shape, winding * k / self.beats), tangent))
        return images

    def seeds(self, known: list[Branch[Any]]) -> Iterator[Point[Directed]]:
        entrainment = self.entrainment
        for branch in entrainment._guides(self.strength):
            points = [p for p in branch.points if self.window[0] < p.parameter < self.window[1]]
            for k in np.unique((np.arange(_SEEDS) + 0.5) * len(points) // _SEEDS)[: len(points)]:
                zero = points[int(k)].solution
                yield from self._seed(zero.values, zero.tangent, [self])
        # The averaged equations can miss a tongue, or misplace it too far for Newton's method.
        along, phases = np.eye(2 + self.reduction.modes)[0], np.array([0.1, 0.6, 0.35, 0.85])
        for phase in phases * entrainment._spacing:
            if not known:
                ramp = [type(self)(entrainment, s * self.strength, self.window) for s in _RAMP]
                start = np.append(phase * along[:-1], self.beats / self.turns)
                yield from self._seed(start, along, ramp)

    def _seed(self, start: Array, tangent: Array, ramp: list[OrbitLevel]) -> list[Point[Directed]]:
        """The orbit across the averaged tangent from (ψ, R, ratio), with the ratio left free."""
        sizes = [
            self.entrainment._spacing / TURN,
            *[frame_of(self.reduction).typical_amplitude] * (start.size - 2),
        ]
        slow, nudge, numbers = start[:-1], 1e-3 * tangent[:-1] * sizes, start[-1:]
        shape = self._fitted(lambda fractions: self._guess(slow, fractions))
        ahead, behind = (self._guess(slow + s, shape.mesh.points) for s in (nudge, -nudge))
        direction = Periodic.from_points(shape.mesh, 500 * (ahead - behind)), np.zeros(1)
        try:
            for level in ramp:
                point = level.problem.start(shape, numbers, direction)
                shape, numbers = point.solution.orbit.profile, point.solution.orbit.numbers
        except (ConvergenceError, LimitError):
            return []
        return [point]

    def _fitted(self, function: Callable[[Array], Array]) -> Periodic:
        """A guess of period 1, on a mesh that starts to resolve the cycle and the force."""
        intervals = max(2 * self.turns, self.beats)
        mesh, scale = Mesh(np.linspace(0, 1, intervals + 1)), self.problem.scale
        return approximate(function, mesh, 1e-4, lambda fitted: fitted.errors(scale))[0]


class ReducedLevel(OrbitLevel):
    """The unknowns are φ less its steady growth, and R.

    With a negative multiplier, R changes its sign after an odd number of cycles, so the orbit is
    solved over twice its period.
    """

    name = "reduced"

    def _counts(self) -> tuple[int, int]:
        turns, beats = self.entrainment.locking
        doubled = turns % 2 and (self._twists < 0).any()
        return (2 * turns, 2 * beats) if doubled else (turns, beats)

    @cached
    def _twists(self) -> Array:
        return np.append(1, frame_of(self.reduction).coordinates.twists)

    @property
    def _code(self) -> FieldCode:
        return self.entrainment._reduced_code

    def _problem(self, plain: Orbits) -> Orbits:
        reduction = self.reduction
        turn = reduction.period * np.eye(1 + reduction.modes)[0]
        scale = [
            self.entrainment._spacing / TURN,
            *[frame_of(reduction).typical_amplitude] * reduction.modes,
        ]
        return replace(
            plain, scale=np.array(scale), stability=self._stability,
            family=replace(plain.family, winding=self.turns * turn),
            periods=turn * (2 if (self._twists < 0).any() else 1),
        )  # fmt: skip

    def _guess(self, slow: Array, fractions: Array) -> Array:
        return np.broadcast_to(slow, (*fractions.shape, slow.size))

    def _stability(self, orbit: Orbit) -> Stability:
        part = self.entrainment.locking[0] / self.turns
        matrix = propagator(orbit, self.problem.scale, part)
        flips = self._twists[:, None] if part < 1 else 1
        return Stability.of_multipliers(np.linalg.eigvals(flips * matrix))

    def images(self, point: Point[Directed]) -> list[Point[Directed]]:
        """With a negative multiplier, (φ + T, −R) is the same state as (φ, R)."""
        images = super().images(point)
        if (self._twists > 0).all():
            return images
        turn = self.reduction.period * np.eye(self._twists.size)[0]
        for own in [point, *images]:
            shape, tangent = (
                f.map(lambda series: series * self._twists)
                for f in (own.solution.orbit.profile, own.solution.profile)
            )
            images.append(_with_shapes(own, _raised(shape, turn), tangent))
        return images

    def limits(self) -> Limits[Directed]:
        limits: dict[str, Callable[[Point[Directed]], float]] = dict(between(*self.window))
        shear = frame_of(self.reduction).shear
        if self.reduction.modes:
            limits[RANGE] = lambda point: self.margin(self._path(point)[1])
            limits[SUPPRESSED] = lambda point: self.vigour(
                point, self.size(point.solution.orbit.profile.mean()[1:])
            )
        if shear is not None:
            limits[POLE] = lambda point: roughly(
                1 + shear(*self._path(point))[:, 0].min() - _NEAR_POLE, _NEAR_POLE / 4
            )
        return limits

    def _path(self, point: Point[Directed]) -> tuple[Array, Array]:
        shape = point.solution.orbit.profile
        times = fine_times(shape)
        values = shape(times)
        return values[:, 0] + self.turns * self.reduction.period * times / shape.period, values[
            :, 1:
        ]


class FullLevel(OrbitLevel):
    name = "dde"

    @property
    def _code(self) -> FieldCode:
        return self.entrainment._full_code

    def _problem(self, plain: Orbits) -> Orbits:
        """A shift along the cycle by a radian of ψ has the length 1, as at the other levels."""
        cycle = solved_cycle(self.reduction.cycle).orbit
        mesh, scale = cycle.profile.mesh, state_units(cycle.profile)
        speed = np.sqrt(mesh.weights @ ((cycle.slope(mesh.nodes) / scale) ** 2).sum(axis=1))
        if plain.family.breaks is not None and self._forced(np.ones(1))[0].distributed:
            plain = replace(plain, tolerance=_KINKED_TOLERANCE)
        return replace(plain, scale=scale * speed * self.entrainment._spacing / TURN)

    def _guess(self, slow: Array, fractions: Array) -> Array:
        phi = slow[0] + self.turns * self.reduction.period * fractions
        return frame_of(self.reduction).state(phi, slow[1:])

    def limits(self) -> Limits[Directed]:
        return {**between(*self.window), SUPPRESSED: lambda p: self.vigour(p, self._size(p))}

    def _size(self, point: Point[Directed]) -> float:
        """The orbit's standard deviation, as a part of the cycle's."""
        cycle, shape = solved_cycle(self.reduction.cycle).orbit, point.solution.orbit.profile
        spreads = []
        for own in shape, cycle.profile:
            deviations = (own(own.mesh.nodes) - own.mean()) / cycle.scale
            spreads.append(np.sqrt(own.mesh.weights @ (deviations**2).sum(axis=1)))
        return float(spreads[0] / spreads[1])

    def attractors(self, ratio: float) -> Iterator[Point[Directed]]:
        """Orbits that simulations from two phases of the cycle have come close to."""
        (field, period), reduction = self._forced(np.array([ratio])), self.reduction
        names, scale = reduction.system.model.state_names, solved_cycle(reduction.cycle).orbit.scale
        end = period * max(2, np.ceil(_TRANSIENT * reduction.period / period))
        for phase in 0, self.entrainment._spacing / 2:
            past, state, _ = stored_history(reduction.cycle.history(phase), field, 1e-6)
            integrator = Integrator(
                field, names, past, state, rtol=1e-6, max_step=period / (8 * self.beats)
            )
            try:
                dense = run(integrator, np.array([end]), {}, True)[1]
                last = end - period * np.linspace(0, 1, 17)
                if (np.abs(dense(last) - dense(last - period)) < _SETTLED * scale).all():
                    guess = self._fitted(lambda u, dense=dense: dense(end - period * (1 - u)))  # type: ignore[misc]
                    if not self._other_locking(guess, round(period / reduction.period)):
                        yield self.solve(guess, ratio)
            except (ConvergenceError, LimitError):
                continue

    def _other_locking(self, shape: Periodic, turns: int) -> bool:
        """Whether an orbit is more like `turns` rounds of the cycle than like those asked for.

        Near the ratio 1/2, say, an orbit of two cycles has the period of the force too.
        """
        cycle = solved_cycle(self.reduction.cycle).orbit
        if turns in (0, self.turns):
            return False
        count = _SAMPLES * max(turns, self.turns)
        fractions = np.arange(count) / count

        def spectrum(own: Periodic, rounds: int) -> Array:
            return np.fft.rfft(own(rounds * own.period * fractions) / cycle.scale, axis=0)[1:]

        def likeness(rounds: int) -> float:
            """The covariance with that many rounds, at the best shift in time."""
            products = (spectrum(shape, 1) * spectrum(cycle.profile, rounds).conj()).sum(axis=1)
            return float(np.fft.irfft(np.append(0, products)).max())

        return likeness(turns) > likeness(self.turns)


def _raised(shape: Periodic, offset: Array | float) -> Periodic:
    series = shape.series.copy()
    series[:, 0] += offset
    return Periodic(shape.mesh, series)


def _with_shapes(point: Point[Directed], shape: Periodic, tangent: Periodic) -> Point[Directed]:
    own = point.solution
    return replace(
        point, solution=replace(own, orbit=replace(own.orbit, profile=shape), profile=tangent)
    )
