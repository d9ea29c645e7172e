"""Periodic coefficients as short Fourier series, with their truncation error measured."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import fourier, from_harmonics
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials
from delaycc.reduction.frames.validity import directions

# This is the tolerance that tol=0 stands for. It is about that of the modes themselves.
FULL_ACCURACY = 1e-10
# Slow drifts and resonant forcing add up the mean and the first harmonic over many periods, so
# those are dropped only when they are this much smaller than the tolerance.
_CAREFUL = 1e-3
# Past this many harmonics, SymPy is too slow with the result for it to be of any use.
_MOST_HARMONICS = 1000
# A function has a jump if the harmonics beyond those add up to this part of its size. No number of
# them would follow it, so unless the tolerance is one for programs, the series is kept readable.
_JUMP_TAIL = 0.02
_READABLE_TOLERANCE = 1e-6
_HARMONICS_OF_A_JUMP = 60
# Dropped terms may use this part of the tolerance. The rest is for the rounding of those kept.
_DROPPED_SHARE = 0.8
# A term below this part of the function's size is rounding noise.
_NOISE = 1e-12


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
        jumps = np.abs(terms[_MOST_HARMONICS:]).sum() > _JUMP_TAIL * size
        readable = jumps and tolerance > _READABLE_TOLERANCE
        terms = terms[: 1 + (_HARMONICS_OF_A_JUMP if readable else _MOST_HARMONICS)]
        terms = _shortened(terms, size, weights, tolerance)
        frequency = 2 * np.pi / period
        values = np.polynomial.polynomial.polyval(np.exp(1j * frequency * phi), terms).T
        error = np.abs((values.real * weights - exact) @ rays.T).max() / size
        return cls(basis, frequency, terms, digits_for(tolerance), float(error))

    def like(self, function: Expansion) -> Array:
        """The series in the form that `function`, which it approximates, is stored in."""
        terms = np.pad(self.terms, ((0, 0), (0, len(function.basis) - len(self.basis))))
        return from_harmonics(terms, function.function.mesh).series

    def write(self, angle: sp.Expr, amplitudes: Sequence[sp.Expr]) -> sp.Expr:
        """The series in `angle`, which stands for ωφ."""
        waves: dict[tuple[int, bool], sp.Expr] = {}
        total = []
        for power, column in zip(self.basis.powers, self.terms.T, strict=True):
            harmonics = []
            for k in np.flatnonzero(column).tolist():
                for is_sine, value in (False, column[k].real), (True, -column[k].imag):
                    if value and (k, is_sine) not in waves:
                        wave = sp.sin if is_sine else sp.cos
                        waves[k, is_sine] = wave(k * angle, evaluate=False) if k else sp.S.One
                    if value:
                        harmonics.append(rounded(value, self.digits) * waves[k, is_sine])
            total.append(sp.Mul(*map(sp.Pow, amplitudes, power)) * sp.Add(*harmonics))
        return sp.Add(*total)


def _shortened(terms: Array, size: float, weights: Array, tolerance: float) -> Array:
    """Terms of shape (harmonics, monomials), without the smallest and with few digits.

    They come multiplied by `weights`, the sizes of the monomials, and are returned without those.
    """
    parts = np.stack([terms.real, terms.imag])
    sizes = np.abs(parts) / size
    sizes[:, :2] /= _CAREFUL
    order = np.argsort(sizes, axis=None)
    dropped = order[np.cumsum(sizes.ravel()[order]) <= _DROPPED_SHARE * tolerance]
    parts.ravel()[dropped] = 0
    parts[np.abs(parts) < _NOISE * size] = 0
    kept = np.nonzero(parts)
    # A small term needs fewer digits, for the same error.
    places = np.ceil(np.log10(sizes[kept] * 3 * math.sqrt(len(kept[0])) / tolerance)) + 1
    places = np.clip(places, 2, digits_for(tolerance)).astype(int)
    parts[kept] = [
        float(f"{v:.{p - 1}e}") for v, p in zip((parts / weights)[kept], places, strict=True)
    ]
    return np.asarray(parts[0] + 1j * parts[1])[: kept[1].max(initial=0) + 1]


class SeriesBook:
    """The series that one export has written, each made once, and the largest of their errors."""

    def __init__(self, amplitude: float, tolerance: float) -> None:
        self._amplitude, self._tolerance = amplitude, tolerance
        self._prepared: dict[str, FourierSeries] = {}
        self._written: dict[str, FourierSeries] = {}
        self._other_errors: list[float] = []

    def include(self, error: float, series: Mapping[str, FourierSeries]) -> None:
        """Count the error of another approximation, and use its series for their names."""
        self._other_errors.append(error)
        self._prepared |= series

    def series(self, name: str, function: Expansion) -> FourierSeries:
        if name not in self._written:
            self._written[name] = self._prepared.get(name) or FourierSeries.of(
                function, self._amplitude, self._tolerance
            )
        return self._written[name]

    @property
    def is_empty(self) -> bool:
        return not (self._written or self._other_errors)

    @property
    def error(self) -> float:
        errors = [series.error for series in self._written.values()]
        return max([*self._other_errors, *errors], default=0.0)
