"""The interaction function H, and the locked states of the averaged pair."""

from __future__ import annotations

import math

import numpy as np

from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import DEGREE, Mesh, Periodic
from delaycc.errors import ModelError, warn
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.cycle import profile_of

_TOLERANCE = 1e-11  # of the integrand's size: about that of the phase response
_ROUGH = 1e-6  # an error above this gets a warning
_MOST_WORK = 2**25  # reads of the cycle in one pass, which is about a second
# Radians. A delay d stands for the phase shift d only while the coupling moves a phase by less
# than this within d.
_SMALL_SLIP = 0.1
_DELAY_TAIL = 0.1  # of a kernel's weight, which may lie beyond what counts as its delay


class Interaction:
    """H(ψ) = mean over φ of Z(φ) · G(X0(φ + ·), X0(φ + ψ + ·)), and its absolute `error`.

    The mean is the trapezoidal rule and H a trigonometric interpolant, each on a grid that doubles
    until it has converged.
    """

    def __init__(self, reduction: Reduction, terms: Terms) -> None:
        self._reduction, self._terms, self.period = reduction, terms, reduction.period
        cycle = profile_of(reduction.cycle)
        self._grid = GridField(terms.field, float(np.mean(cycle.mesh.widths)))
        points = 2 ** math.ceil(math.log2(DEGREE * self.period / cycle.mesh.widths.min()))
        shifts, points = 32, min(max(points, 128), 2**14)
        while True:
            values, quadrature, size = self._sample(shifts, points)
            series = np.fft.rfft(values)[:-1] * (2 / shifts)
            tail = float(np.abs(series[shifts // 4 :]).max())
            self.error = max(tail, quadrature, _TOLERANCE * size)
            work = shifts * points * self._grid.states.size
            if self.error <= _TOLERANCE * size or 2 * work > _MOST_WORK:
                break
            shifts *= 2 if tail > quadrature else 1
            points = max(points * (1 if tail > quadrature else 2), 2 * shifts)
        if self.error > _ROUGH * size:
            warn(
                f"The interaction function has an estimated error of {self.error:.1g}, because the "
                "coupling jumps or is very steep on the cycle. Smooth it for more accuracy."
            )
        series[0] /= 2
        series = series[: 1 + np.flatnonzero(np.abs(series) > 1e-14 * size).max(initial=0)]
        mesh = Mesh(np.linspace(0, self.period, 4 + series.size))
        turns = np.exp(2j * np.pi * mesh.points / self.period)
        self.function = Periodic.from_points(mesh, np.polyval(series[::-1], turns).real)
        self.slope = self.function.derivative()

    def _sample(self, shifts: int, points: int) -> tuple[Array, float, float]:
        """H at equal steps, its change without every other point, and the integrand's size."""
        grid, cycle = self._grid, profile_of(self._reduction.cycle)
        phi = np.arange(points) * self.period / points
        response = self._reduction.response(phi)[:, 0].T
        taps = frame_of(self._reduction).taps(grid, phi)[:, 0]
        theirs = grid.states >= cycle.size
        halves, size = np.empty((shifts, 2)), 0.0
        for k in range(shifts):
            values = grid.values(phi, taps) * response
            halves[k] = values.sum(axis=0).reshape(-1, 2).mean(axis=0)
            size = max(size, float(np.abs(values).sum(axis=0).mean()))
            taps[theirs] = np.roll(taps[theirs], -(points // shifts), axis=1)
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
        return self._terms.field.reach(_DELAY_TAIL)

    def check_shift(self, strength: float) -> None:
        """Warn if the coupling's delays are no mere phase shift, at this total strength."""
        if (slip := abs(strength) * self.rate * self.delay) > _SMALL_SLIP:
            warn(
                f"The averaged equations treat the coupling's delay {self.delay:.4g} as a phase "
                f"shift, which holds only while strength × delay is small. Here the coupling moves "
                f'a phase by up to {slip:.2g} radians within the delay. Use level="reduced" or '
                '"dde", which keep the delay.'
            )

    def locked(self) -> tuple[list[float], bool]:
        """The roots of H(−ψ) = H(ψ) in [0, T/2], and whether every ψ is one."""
        from scipy.optimize import brentq

        def odd(psi: Array | float) -> Array:
            result: Array = (self.function(psi) - self.function(-psi))[..., 0]
            return result

        half = self.period / 2
        ends = half * np.geomspace(1e-5, 1e-2, 20)  # roots split off from 0 and T/2
        psi = np.linspace(0, half, 32 * self.function.mesh.widths.size)[1:-1]
        psi = np.sort(np.concatenate([ends, psi, half - ends]))
        psi = psi[np.abs(odd(psi)) > 10 * self.error]
        signs = np.sign(odd(psi))
        roots = [
            brentq(odd, psi[k], psi[k + 1], xtol=1e-14 * half)
            for k in np.flatnonzero(signs[:-1] != signs[1:])
        ]
        return [0.0, *roots, half], not psi.size
