"""The interaction function H, and the phase differences at which it locks a pair."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.kinds import GENERIC_DIFFERENCES, side_by_side
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.fourier import from_harmonics, harmonics
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.roots import sign_changes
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
# Roots split off from 0 and T/2, so they are also sought at these parts of T/2 from there.
_NEAR_ENDS = np.geomspace(1e-5, 1e-2, 20)
# These bring any bracket in [0, T/2] down to rounding.
_HALVINGS = 48


@dataclass(frozen=True, eq=False)
class Interaction:
    """H(ψ) = mean over φ of Z(φ) · G(X0(φ + ·), X0(φ + ψ + ·)), computed when it is first used.

    The mean is the trapezoidal rule and H a trigonometric interpolant, each on a grid that doubles
    until it has converged.
    """

    frame: Frame
    terms: Terms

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
        return GridField(self.terms.field, float(np.mean(profile_of(self.frame.cycle).mesh.widths)))

    @cached
    def _fit(self) -> tuple[Periodic, float]:
        """H, and its absolute error."""
        widths = profile_of(self.frame.cycle).mesh.widths
        grid = self.grid
        points = 2 ** math.ceil(math.log2(DEGREE * self.period / widths.min()))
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
                if self.frame.orbit.itinerary is None
                else f"The interaction function has an estimated error of {error:.1g}, because the "
                'cycle has jumps. A simulation at level="dde" does not depend on it.'
            )
        series = series[: 1 + np.flatnonzero(np.abs(series) > _ROUNDING * size).max(initial=0)]
        mesh = Mesh(np.linspace(0, self.period, 4 + series.size))
        return from_harmonics(series[:, None], mesh), error

    def _pair_taps(self, phi: Array, lead: float) -> Array:
        """What the coupling reads of free units at the phases φ and φ + lead."""
        orbit = self.frame.orbit
        winding = None if orbit.winding is None else np.tile(orbit.winding, 2)
        return self.grid.taps(side_by_side(orbit, [0, lead]), phi, winding)

    def _sample(self, grid: GridField, shifts: int, points: int) -> tuple[Array, float, float]:
        """H at equal steps, its change without every other point, and the integrand's size."""
        phi = np.arange(points) * self.period / points
        response = self.frame.kick_response(phi, np.zeros(self.frame.modes))[:, 0].T
        orbit = self.frame.orbit
        # Unless its lags are fixed, a shift of the sender is no rotation of its samples.
        rolled = orbit.winding is None and not (grid.field.varying or grid.field.neutral)
        taps = self.frame.taps(grid, phi)[:, 0] if rolled else np.empty(0)
        of_sender = grid.states >= len(self.terms.model.states)
        halves = np.empty((shifts, 2))
        size = 0.0
        for k in range(shifts):
            if not rolled:
                taps = self._pair_taps(phi, k * self.period / shifts)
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
            phi = self.frame.orbit.profile.mesh.nodes
            for share in GENERIC_DIFFERENCES:
                _, longest = self.grid.lag_bounds(phi, self._pair_taps(phi, share * self.period))
                reach = max(reach, float(longest.max()))
        return reach

    @cached
    def psi(self) -> sp.Symbol:
        """A symbol for the phase difference, whose name is not the user's."""
        names = {*self.terms.model.names, *(symbol.name for symbol in self.terms.parameters)}
        return sp.Symbol(fresh_name("psi", names))

    def series(self, tol: float) -> tuple[Callable[[sp.Expr], sp.Expr], float]:
        """A function that writes H as a Fourier series, and that series' relative error."""
        function = Expansion(monomials(0, 0), self.function, ())
        series = FourierSeries.of(function, 1.0, max(real(tol, "tol", 0, 0.5), FULL_ACCURACY))
        written = series.write(frequency_number(series.frequency) * self.psi, [])
        return lambda psi: written.xreplace({self.psi: psi}), series.error

    def odd_part(self, psi: Array) -> Array:
        """H(ψ) − H(−ψ)."""
        result: Array = (self.function(psi) - self.function(-psi))[..., 0]
        return result

    def locked_differences(self) -> tuple[list[float], bool]:
        """The roots of H(−ψ) = H(ψ) in [0, T/2], and whether every ψ is one."""
        function, error = self._fit
        half = self.period / 2
        psi = np.linspace(0, half, 32 * function.mesh.widths.size)[1:-1]
        psi = np.sort(np.concatenate([half * _NEAR_ENDS, psi, half - half * _NEAR_ENDS]))
        # Only a value well above the error has a sign that can be trusted.
        psi = psi[np.abs(self.odd_part(psi)) > 10 * error]
        low, high = sign_changes(lambda at: self.odd_part(at)[None], psi, _HALVINGS)
        return [0.0, *((low + high) / 2).tolist(), half], not psi.size
