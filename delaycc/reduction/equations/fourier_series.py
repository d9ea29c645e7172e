"""Periodic coefficients as short Fourier series, with their truncation error measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import fourier
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials
from delaycc.reduction.frames.validity import directions

# Slow drifts and resonant forcing add up the mean and the first harmonic over many periods, so
# those are dropped only when they are this much smaller than the tolerance.
_CAREFUL = 1e-3
_MOST_HARMONICS = 1000  # past this, SymPy is too slow with the result for it to be of any use
_HARMONICS_OF_A_JUMP = 60  # no number of them would follow a jump, so the series is kept readable


def digits_for(tolerance: float) -> int:
    return min(15, math.ceil(-math.log10(tolerance)) + 2)


def rounded(value: float, digits: int) -> sp.Expr:
    """A number that prints, and evaluates, as its first digits."""
    text = f"{value:.{digits - 1}e}"
    whole = float(text)
    if whole.is_integer() and abs(whole) < 10**digits:
        return sp.Integer(int(whole))
    return sp.Float(text, digits)


@dataclass(frozen=True, eq=False)
class FourierSeries:
    """Σα R^α Re Σk terms[k, α] exp(ikωφ), and its largest error relative to the function's size."""

    basis: Monomials
    frequency: float
    terms: Array
    digits: int
    error: float

    @classmethod
    def of(cls, function: Expansion, amplitude: float, tolerance: float) -> FourierSeries:
        """The fewest terms of a scalar function that meet the tolerance for |R| <= amplitude."""
        basis, period = function.basis, function.function.period
        weights = amplitude**basis.degrees
        scaled = function.function.map(lambda series: series * weights)
        phi = fine_times(scaled)
        rays = basis.at(directions(basis.variables)) if basis.order else np.ones((1, 1))
        exact = scaled(phi)
        size = np.abs(exact @ rays.T).max() + 1e-300
        terms = fourier(scaled, max(1e-2 * tolerance, 1e-13))
        jumps = np.abs(terms[_MOST_HARMONICS:]).sum() > 0.02 * size and tolerance > 1e-6
        terms = terms[: 1 + (_HARMONICS_OF_A_JUMP if jumps else _MOST_HARMONICS)]
        parts = np.stack([terms.real, terms.imag])
        sizes = np.abs(parts) / size
        sizes[:, :2] /= _CAREFUL
        order = np.argsort(sizes, axis=None)
        dropped = order[np.cumsum(sizes.ravel()[order]) <= 0.8 * tolerance]
        parts.ravel()[dropped] = 0
        parts[np.abs(parts) < 1e-12 * size] = 0
        digits = digits_for(tolerance)
        kept = np.nonzero(parts)
        # A small term needs fewer digits, for the same error.
        places = np.ceil(np.log10(sizes[kept] * 3 * math.sqrt(len(kept[0])) / tolerance)) + 1
        places = np.clip(places, 2, digits).astype(int)
        parts[kept] = [
            float(f"{v:.{p - 1}e}") for v, p in zip((parts / weights)[kept], places, strict=True)
        ]
        terms = (parts[0] + 1j * parts[1])[: kept[1].max(initial=0) + 1]
        frequency = 2 * np.pi / period
        waves = np.exp(1j * frequency * np.outer(phi, np.arange(len(terms))))
        error = np.abs(((waves @ terms).real * weights - exact) @ rays.T).max() / size
        return cls(basis, frequency, terms, digits, float(error))

    def like(self, function: Expansion) -> Array:
        """The series in the form that `function`, which it approximates, is stored in."""
        mesh = function.function.mesh
        waves = np.exp(1j * self.frequency * np.outer(mesh.points, np.arange(len(self.terms))))
        values = np.zeros((mesh.points.size, len(function.basis)))
        values[:, : len(self.basis)] = (waves @ self.terms).real
        return Periodic.from_points(mesh, values).series

    def write(self, angle: sp.Expr, amplitudes: Sequence[sp.Expr]) -> sp.Expr:
        """The series in `angle`, which stands for ωφ."""
        waves: dict[tuple[int, bool], sp.Expr] = {}
        total = []
        for power, column in zip(self.basis.powers, self.terms.T, strict=True):
            own = []
            for k in np.flatnonzero(column).tolist():
                for is_sine, value in (False, column[k].real), (True, -column[k].imag):
                    if value and (k, is_sine) not in waves:
                        wave = sp.sin if is_sine else sp.cos
                        waves[k, is_sine] = wave(k * angle, evaluate=False) if k else sp.S.One
                    if value:
                        own.append(rounded(value, self.digits) * waves[k, is_sine])
            total.append(sp.Mul(*map(sp.Pow, amplitudes, power)) * sp.Add(*own))
        return sp.Add(*total)
