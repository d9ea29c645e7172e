"""The averaged equations, as numbers. Both frames, and any number of amplitudes, are this form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from delaycc.analysis.entrainment.averaging import averaged_force
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.solutions import Equilibrium
from delaycc.engine.arrays import Array, cached
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.errors import ArgumentError
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import real

EXPONENT = "lambda1"


@dataclass(frozen=True, eq=False)
class Averaged:
    """With v = ratio / natural − 1, the equations for ψ = φ − (1 + v) t and R are

        ψ' · inertia + (0, R') = free + strength · g(ψ, R) − v · inertia.

    `free` and `inertia`, of shape (monomials, 1 + modes), are polynomials in R. The first is
    (0, ΛR) plus the mean of the projected F_nl, and the second (1, 0) plus the mean shear. g is
    Re Σk force[k] exp(2πikψ / period), and `weights` make the terms comparable.
    """

    basis: Monomials
    free: Array
    inertia: Array
    force: Array
    period: float
    natural: float
    weights: Array

    @classmethod
    def of(cls, forced: Forced) -> Averaged:
        """The equations to first order in the strength, as Kotani et al. have them."""
        frame, (cycles, beats) = forced.frame, forced.locking
        basis = monomials(frame.modes, frame.order if frame.modes else 0)
        free, inertia = frame.averaged_terms(basis)
        # With a negative multiplier the functions have the period 2T, and n odd averages over it.
        cover = 2 if (frame.coordinates.twists < 0).any() else 1
        step, turns = (cover * beats, cycles) if cycles % cover else (beats, cycles // cover)
        size, span = frame.typical_amplitude, cover * frame.period
        rows = np.append(2 * np.pi / frame.period, np.full(frame.modes, 1 / size))
        weights = np.outer(size**basis.degrees, rows)
        force = averaged_force(frame, forced.waveform, basis, span, step, turns, weights)
        return cls(basis, free, inertia, force, span / step, forced.natural, weights)

    @property
    def locks(self) -> bool:
        """Whether the force's mean effect depends on ψ at all."""
        return len(self.force) > 1

    @cached
    def waves(self) -> Array:
        """Each harmonic is exp(ψ times this)."""
        return 2j * np.pi / self.period * np.arange(len(self.force))

    @cached
    def _table(self) -> Array:
        """g and ∂g/∂ψ, by harmonic."""
        flat = self.force.reshape(len(self.force), -1)
        return np.hstack([flat, flat * self.waves[:, None]])

    @cached
    def _slopes(self) -> tuple[Array, Array]:
        """For each amplitude Rj: each monomial's power of it, and its index with one Rj less."""
        basis = self.basis
        lower = np.zeros((basis.variables, len(basis)), dtype=np.int64)
        for k, j in np.argwhere(basis.exponents).tolist():
            lower[j, k] = basis.lowered(basis.powers[k], j)
        return basis.exponents.T, lower

    def balance(self, points: Array, strength: float) -> tuple[Array, Array]:
        """The right-hand side above, and its Jacobian, at (ψ, R, ratio) of shape (..., 2 + modes).

        Their shapes are (..., 1 + modes) and (..., 1 + modes, 2 + modes).
        """
        detuning = points[..., -1:, None] / self.natural - 1
        force, by_phase, by_detuning = self.forcing(points[..., :1], detuning, strength)
        terms = force + self.free - detuning * self.inertia
        powers, lower = self._slopes
        values = self.basis.at(points[..., 1:-1])[..., None, :]
        slopes = [
            values @ by_phase,
            (values[..., 0, lower] * powers) @ terms,
            values @ (by_detuning - self.inertia) / self.natural,
        ]
        return (values @ terms)[..., 0, :], np.concatenate(slopes, axis=-2).swapaxes(-1, -2)

    def forcing(
        self, psi: Array, detuning: Array, strength: float
    ) -> tuple[Array, Array, Array | float]:
        """The force's terms, of shape (..., monomials, 1 + modes), and their slopes in ψ and v."""
        both = strength * (np.exp(psi * self.waves) @ self._table).real
        both = both.reshape(*psi.shape[:-1], 2, *self.free.shape)
        return both[..., 0, :, :], both[..., 1, :, :], 0.0

    def powers(self) -> list[tuple[int, int, Array]]:
        """Each (a, b, g) for which the force has a term strength^a v^b g, with g like `force`."""
        return [(1, 0, self.force)]

    def reach(self, strength: float) -> float:
        """The largest |v| for which the equations have a meaning."""
        return math.inf

    def solution(
        self, reduction: Reduction, forced: Forced, point: Array, ratio: float, strength: float
    ) -> Equilibrium:
        """The locked solution at an equilibrium (ψ, R)."""
        rates = forced.rates(lambda times: np.tile(point, (times.size, 1)), strength, ratio)
        return Equilibrium(
            reduction, forced.locking, ratio, point, copies=forced.copies, rates=rates
        )

    def denominator(self, amplitudes: Array) -> Array:
        """The paper's 1 + a0 R, for R of shape (..., modes)."""
        result: Array = 1 + amplitudes @ self.inertia[1 : 1 + self.basis.variables, 0]
        return result

    def rates(self, amplitudes: Array, sides: Array) -> Array:
        """(ψ', R') from right-hand sides of shape (..., 1 + modes, any)."""
        inertia = (self.basis.at(amplitudes) @ self.inertia)[..., None]
        slip = sides[..., :1, :] / inertia[..., :1, :]
        return np.concatenate([slip, sides[..., 1:, :] - inertia[..., 1:, :] * slip], axis=-2)

    def width(self, strength: float) -> float:
        """About how far from the natural ratio the force can lock the phase."""
        return abs(strength) * float(np.abs(self.force[:, 0, 0]).sum()) * self.natural

    def first_harmonics(self, spacing: float) -> dict[str, float]:
        """gi1 and gi2, of gi(ψ, 0) = gi1 sin(2πψ / spacing) + gi2 cos(2πψ / spacing) + ..."""
        k = round(self.period / spacing)
        terms = self.force[k, 0] if k < len(self.force) else np.zeros(self.free.shape[1], complex)
        return {
            f"g{i}{j}": float(part) + 0.0
            for i, term in enumerate(terms)
            for j, part in ((1, -term.imag), (2, term.real))
        }

    def with_coefficients(self, forced: Forced, given: Mapping[str, float]) -> Averaged:
        """The equations with other values for some of the paper's coefficients."""
        frame, modes = forced.frame, forced.frame.modes
        # Only the equations of a frame that is its own Floquet frame hold the a and b.
        means = dict(frame.coefficients) if frame.floquet is frame else {}
        names = np.array(list(means), dtype=str).reshape(1 + modes, -1).T[: len(self.basis) - 1]
        values = self.first_harmonics(forced.spacing)
        values |= {name: means[name] for name in names.ravel().tolist()}
        if modes == 1:
            values[EXPONENT] = float(self.free[1, 1])
        for name, value in given.items():
            if name not in values:
                raise ArgumentError(
                    f"The averaged equations of this reduction ({frame.label}) have no "
                    f"coefficient {name!r}. They have {', '.join(values)}."
                )
            values[name] = real(value, name)

        free, inertia = self.free.copy(), self.inertia.copy()
        if modes == 1:
            free[1, 1] = values[EXPONENT]
        if names.size:
            table = np.vectorize(values.get, otypes=[float])(names)
            inertia[1 : 1 + modes] = table[:modes] - free[1 : 1 + modes]
            free[1 + modes :] = table[modes:]
        first = round(self.period / forced.spacing)
        force = np.pad(self.force, ((0, max(0, first + 1 - len(self.force))), (0, 0), (0, 0)))
        force[first, 0] = [values[f"g{i}2"] - 1j * values[f"g{i}1"] for i in range(1 + modes)]
        force = force[: np.flatnonzero(force.any(axis=(1, 2))).max(initial=0) + 1]
        return replace(self, free=free, inertia=inertia, force=force)
