"""The interaction function H: what a neighbour does to a unit's phase, on average."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.kinds import GENERIC_DIFFERENCES, joint_winding, side_by_side
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.fourier import from_harmonics, harmonics
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.errors import ModelError, warn
from delaycc.model.symbols import fresh_name
from delaycc.reduction.equations.export import FULL_ACCURACY, frequency_number
from delaycc.reduction.equations.fourier_series import FourierSeries
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.arguments import real
from delaycc.stages.cycle import profile_of

# Three parts of the integrand's size: the error to aim for, which is about that of the phase
# response; the error that gets a warning; and the size of a harmonic that is only rounding.
_TOLERANCE = 1e-11
_ROUGH = 1e-6
_ROUNDING = 1e-14
# One pass may read the cycle this often, which takes about a second.
_MOST_WORK = 2**25
# This part of a kernel's weight may lie beyond what counts as its delay.
_DELAY_TAIL = 0.1


@dataclass(frozen=True, eq=False)
class Interaction:
    """H(ψ) = mean over φ of Z(φ) · G(X0(φ + ·), X0(φ + ψ + ·)), computed when it is first used.

    The mean is the trapezoidal rule and H a trigonometric interpolant, each on a grid that doubles
    until it has converged. A `neighbour` that is no copy of the unit leads it by the part ψ/T of
    its own period, and sets the pace of both, as it does if it gets nothing in return.
    """

    frame: Frame
    terms: Terms
    neighbour: Frame | None = None

    @property
    def sender(self) -> Frame:
        return self.neighbour or self.frame

    @property
    def period(self) -> float:
        return self.frame.period

    @property
    def function(self) -> Periodic:
        return self._fit[0]

    @cached
    def slope(self) -> Periodic:
        return self.function.derivative()

    @cached
    def grid(self) -> GridField:
        """The coupling, with its windows resolved as finely as the cycle."""
        meshes = [profile_of(frame.cycle).mesh for frame in (self.frame, self.sender)]
        share = min(float(np.mean(mesh.widths)) / mesh.period for mesh in meshes)
        return GridField(self.terms.field, share * self.sender.period)

    @cached
    def _fit(self) -> tuple[Periodic, float]:
        """H, and its absolute error."""
        meshes = [profile_of(frame.cycle).mesh for frame in (self.frame, self.sender)]
        grid = self.grid
        points = 2 ** math.ceil(
            math.log2(DEGREE * max(mesh.period / mesh.widths.min() for mesh in meshes))
        )
        points = min(max(points, 128), 2**14)
        shifts = 32
        while True:
            values, quadrature, size = self._sample(grid, shifts, points)
            series = harmonics(values)
            tail = float(np.abs(series[shifts // 4 :]).max())
            error = max(tail, quadrature, _TOLERANCE * size)
            if error <= _TOLERANCE * size or 2 * shifts * points * grid.states.size > _MOST_WORK:
                break
            if tail > quadrature:
                shifts *= 2
            else:
                points *= 2
            points = max(points, 2 * shifts)
        if error > _ROUGH * size:
            warn(
                f"The interaction function has an estimated error of {error:.1g}, because the "
                "coupling jumps or is very steep on the cycle. Smooth it for more accuracy."
                if not self.has_jumps
                else f"The interaction function has an estimated error of {error:.1g}, because the "
                'cycle has jumps. A simulation at level="dde" does not depend on it.'
            )
        series = series[: 1 + np.flatnonzero(np.abs(series) > _ROUNDING * size).max(initial=0)]
        mesh = Mesh(np.linspace(0, self.period, 4 + series.size))
        return from_harmonics(series[:, None], mesh), error

    @property
    def has_jumps(self) -> bool:
        """Whether the cycle of either unit has jumps."""
        return any(frame.orbit.itinerary is not None for frame in (self.frame, self.sender))

    def free_pair(self, share: float) -> Orbit:
        """Free units a part of the period apart, as an orbit of the coupling's `grid`."""
        orbits = self.frame.orbit, self.sender.orbit
        profile = side_by_side(orbits, [0, share]).retimed(0.0, self.sender.period)
        scale = np.ones(profile.size)
        return Orbit(self.grid, profile, scale, np.inf, np.empty(0), joint_winding(orbits))

    def _sample(self, grid: GridField, shifts: int, points: int) -> tuple[Array, float, float]:
        """H at equal steps, its change without every other point, and the integrand's size."""
        phi = np.arange(points) * self.period / points
        response = self.frame.kick_response(phi, np.zeros(self.frame.modes))[:, 0].T
        times = phi * (self.sender.period / self.period)
        together = self.free_pair(0.0)
        # Unless its lags are fixed, a shift of the sender is no rotation of its samples.
        rolled = together.winding is None and not (grid.field.varying or grid.field.neutral)
        taps = together.taps(times)
        of_sender = grid.states >= len(self.terms.model.states)
        halves = np.empty((shifts, 2))
        size = 0.0
        for k in range(shifts):
            if not rolled:
                taps = self.free_pair(k / shifts).taps(times)
            values = grid.values(phi, taps) * response
            halves[k] = values.sum(axis=0).reshape(-1, 2).mean(axis=0)
            size = max(size, float(np.abs(values).sum(axis=0).mean()))
            if rolled:
                taps[of_sender] = np.roll(taps[of_sender], -(points // shifts), axis=1)
        if not np.isfinite(halves).all():
            raise ModelError(
                "The coupling is NaN or infinite at some phase difference. Look for a division by "
                "zero, or a root or logarithm of a negative number."
            )
        return halves.mean(axis=1), float(np.ptp(halves, axis=1).max()) / 2, size

    @cached
    def rate(self) -> float:
        """The fastest that a coupling of unit strength moves a phase, in radians per time."""
        psi = fine_times(self.function)
        pull = np.abs(self.function(psi)).max() * 2 * np.pi / self.period
        return float(max(pull, np.abs(self.slope(psi)).max()))

    @cached
    def delay(self) -> float:
        """How far back the coupling reads."""
        reach = self.terms.field.reach(_DELAY_TAIL)
        if self.terms.field.varying:
            for share in GENERIC_DIFFERENCES:
                pair = self.free_pair(share)
                times = pair.profile.mesh.nodes
                _, longest = self.grid.lag_bounds(times, pair.taps(times))
                reach = max(reach, float(longest.max()))
        return reach

    @cached
    def psi(self) -> sp.Symbol:
        """A symbol for the phase difference, whose name is not the user's."""
        names = {*self.terms.model.names, *(symbol.name for symbol in self.terms.parameters)}
        return sp.Symbol(fresh_name("psi", names))

    def series(self, tol: float) -> tuple[Callable[[sp.Expr], sp.Expr], float]:
        """A function that writes H as a Fourier series, and that series' relative error."""
        if not self.rate:
            return lambda psi: sp.S.Zero, 0.0
        function = Expansion(monomials(0, 0), self.function, ())
        series = FourierSeries.of(function, 1.0, max(real(tol, "tol", 0, 0.5), FULL_ACCURACY))
        written = series.write(frequency_number(series.frequency) * self.psi, [])
        return lambda psi: written.xreplace({self.psi: psi}), series.error

    @property
    def error(self) -> float:
        """The absolute error of H."""
        return self._fit[1]
