"""Locked states as periodic orbits of the delay equation itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from delaycc.analysis.entrainment.levels.level import SUPPRESSED
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel
from delaycc.analysis.entrainment.solutions import FullOrbit
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Limits, Point, between
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.periodic.orbits import state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, LimitError
from delaycc.stages.runs import run, stored_history

# If a jump puts kinks into a distributed delay, its quadrature converges slowly, and an orbit is
# solved only to this part of its swing.
_KINKED_TOLERANCE = 1e-5
# A simulation runs for this many cycles, at this tolerance, before its end is tried as a seed.
_TRANSIENT, _TRANSIENT_RTOL = 40, 1e-6
# That is worth trying if the solution changes by less than this part of its swing in one period.
_SETTLED = 0.05
# An orbit is sampled this many times in each cycle, to count its cycles.
_SAMPLES = 128


class FullLevel(OrbitLevel):
    """The unknowns are the model's own states."""

    name = "dde"
    in_frame = False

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

    def attractors(self, ratio: float) -> Iterator[Point[OrbitWithTangent]]:
        """Orbits that simulations from two phases of the cycle have come close to."""
        field, period = self.field_at(np.array([ratio]))
        names, scale = self.frame.model.state_names, self.frame.orbit.scale
        end = period * max(2, np.ceil(_TRANSIENT * self.frame.period / period))
        for phase in 0, self.forced.spacing / 2:
            past, state, _ = stored_history(self.frame.cycle.history(phase), field, _TRANSIENT_RTOL)
            integrator = Integrator(
                field, names, past, state, rtol=_TRANSIENT_RTOL, max_step=period / (8 * self.beats)
            )
            try:
                dense = run(integrator, np.array([end]), {}, True)[1]
                last = end - period * np.linspace(0, 1, 17)
                if (np.abs(dense(last) - dense(last - period)) < _SETTLED * scale).all():
                    guess = self._fitted(lambda u, dense=dense: dense(end - period * (1 - u)))  # type: ignore[misc]
                    if not self._other_locking(guess, round(period / self.frame.period)):
                        yield self.problem.start(guess, np.array([ratio]))
            except (ConvergenceError, LimitError):
                continue

    def _other_locking(self, profile: Periodic, turns: int) -> bool:
        """Whether an orbit is more like `turns` rounds of the cycle than like those asked for.

        Near the ratio 1/2, say, an orbit of two cycles has the period of the force too.
        """
        cycle = self.frame.orbit
        if turns in (0, self.turns):
            return False
        count = _SAMPLES * max(turns, self.turns)
        fractions = np.arange(count) / count

        def spectrum(function: Periodic, rounds: int) -> Array:
            return np.fft.rfft(
                function(rounds * function.period * fractions) / cycle.scale, axis=0
            )[1:]

        def likeness(rounds: int) -> float:
            """The covariance with that many rounds, at the best shift in time."""
            products = (spectrum(profile, 1) * spectrum(cycle.profile, rounds).conj()).sum(axis=1)
            return float(np.fft.irfft(np.append(0, products)).max())

        return likeness(turns) > likeness(self.turns)
