"""The number of characteristic roots to the right of a vertical line, by the argument principle.

With A the matrix of the terms that have no delay, Δ(λ) = (λ − A)(1 − G(λ)). Above some height on
the line, a bound on the gain G keeps its eigenvalues inside the unit circle. There, and on the arc
that closes the contour, the argument of det Δ is known in closed form. Below, it is followed in
steps. The bound does not grow with the rate of a state that only decays, so stiffness is free.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array, cached
from delaycc.engine.equilibria.characteristic import Characteristic, solved_each
from delaycc.engine.periodic.layout import growth
from delaycc.errors import ConvergenceError

# The gain is first held below this, at frequencies in this ratio, between which it cannot reach 1.
_SAFE_GAIN, _COARSE_RATIO = 0.8, 1.3
# If the delays then turn by more than this angle along the line, it is held below 1 at closer ones.
_LONG_LINE, _FINE_RATIO = 300.0, 1.03
# A gain that is not small after this many quadruplings of the frequency never will be.
_MOST_QUADRUPLINGS = 30
# An eigenvalue of A that is damped by less than this share of its frequency gives a narrow peak.
_RESONANT = 0.5
# The line is first sampled at this many points, and more if a step would turn a delay by over 1.
_FEWEST_SAMPLES = 8
# A root beside a step changes the slope of log det Δ by at least 4 over the length of the step.
# A step is accepted if that changes by less than the first of these, and the trapezoidal rule gives
# the change of the logarithm to within the second.
_BEND, _MISMATCH = 1.0, 0.3
_MOST_HALVINGS = 60
# Bisection finds the line of a neutral chain to rounding in this many steps.
_CHAIN_HALVINGS = 60


class Count(NamedTuple):
    """The number of `roots`, and the samples behind it: `slopes` is (log det Δ)' at `points`."""

    roots: int
    points: Array
    slopes: Array


class Counter:
    """Counts the roots of one equation."""

    def __init__(self, equation: Characteristic) -> None:
        self.equation = equation
        self.eigenvalues = np.linalg.eigvals(equation.present).astype(complex)

    @cached
    def _bounds(self) -> tuple[Array, Any]:
        """A, and the sizes of the elements of each term, in the basis that bounds the gain best.

        In its Schur basis, the sizes of a neutral matrix have the same spectral radius as it has.
        """
        equation = self.equation
        plain = equation.present, abs(equation.terms)
        if not equation.neutral.any() or equation.size == 1:
            return plain
        basis = linalg.schur(equation.combined(1.0 * equation.neutral), "complex")[1]
        turned = basis.conj().T @ equation.combined(np.eye(equation.lags.size)) @ basis
        sizes = np.abs(turned).reshape(len(turned), -1)
        if self._neutral_gain(0.0, sizes) < self._neutral_gain(0.0, plain[1]):
            return basis.conj().T @ equation.present @ basis, sizes
        return plain

    def _neutral_gain(self, line: float, sizes: Any) -> float:
        equation = self.equation
        matrix = equation.combined(equation.neutral * growth(line, equation.lags), sizes)
        return float(np.abs(np.linalg.eigvals(matrix)).max())

    @cached
    def chain(self) -> float:
        """The real part at which the roots of a neutral equation gather, or else −infinity.

        With several neutral delays in one loop it is an upper bound, which a scalar equation
        attains after an arbitrarily small change of them.
        """
        lags = self.equation.lags[self.equation.neutral]
        gain = self._neutral_gain(0.0, self._bounds[1]) if lags.any() else 0.0
        if gain == 0:
            return -math.inf
        low, high = sorted(math.log(gain) / lags[lags > 0][[0, -1]])
        for _ in range(_CHAIN_HALVINGS if low < high else 0):
            middle = (low + high) / 2
            if self._neutral_gain(middle, self._bounds[1]) < 1:
                high = middle
            else:
                low = middle
        return float(high)

    def height(self, line: float) -> float:
        """A frequency above which the gain is below 1 on this line. It may be infinite."""
        if not self.equation.delayed.any():
            return 0.0
        height = self._height(line, _SAFE_GAIN, _COARSE_RATIO)
        if height * self.equation.memory(line) <= _LONG_LINE and height < math.inf:
            return height
        return min(height, self._height(line, 1.0, _FINE_RATIO))

    def _height(self, line: float, gain: float, ratio: float) -> float:
        equation = self.equation
        present, sizes = self._bounds
        weights = equation.delayed * growth(line, equation.lags) / gain
        retarded = equation.combined(weights * ~equation.neutral, sizes)
        neutral = equation.combined(weights * equation.neutral, sizes)
        read = np.flatnonzero((retarded + neutral).any(axis=0))
        if neutral.any() and self._neutral_gain(line, sizes) >= gain:
            return math.inf

        def is_small(frequencies: Array) -> Array:
            """A matrix M ≥ 0 has a spectral radius below 1 if and only if (1 − M)⁻¹ 1 > 0."""
            points = (line + 1j * frequencies)[:, None, None]
            shifted = points * np.eye(equation.size) - present
            identities = np.broadcast_to(np.eye(equation.size), shifted.shape)
            inverses = np.abs(solved_each(shifted, identities)[:, read])
            bounds = inverses @ (retarded[:, read] + np.abs(points) * neutral[:, read])
            sums = solved_each(np.eye(read.size) - bounds, np.ones((len(bounds), read.size, 1)))
            return np.asarray((sums > 0).all(axis=(1, 2)))

        top = 2 * (np.abs(self.eigenvalues).max() + abs(line)) + equation.rate
        for _ in range(_MOST_QUADRUPLINGS):
            if is_small(np.array([top]))[0]:
                break
            top *= 4
        else:
            return math.inf
        damping = np.abs(self.eigenvalues.real - line)
        peaks = self.eigenvalues.imag[damping < _RESONANT * self.eigenvalues.imag]
        # Below the distance to the nearest eigenvalue, the bound hardly changes.
        lowest = np.clip(np.abs(self.eigenvalues - line).min(), equation.rate, top) / 8
        grid = top / ratio ** np.arange(math.log(top / lowest, ratio) + 1)
        frequencies = np.unique(np.concatenate([[0.0], peaks, grid]))[::-1]
        done = 0
        for batch in equation.batches(frequencies):
            small = is_small(batch)
            if not small.all():
                return float(frequencies[max(done + int(np.argmin(small)) - 1, 0)])
            done += batch.size
        return 0.0

    def count(self, line: float, height: float, known: Array) -> Count:
        """The roots with Re λ > `line`, each as often as it is repeated.

        Some `known` roots, conjugates and copies included, are divided out of the determinant. That
        does not change the count, but spares the short steps beside them.
        """
        steps = _FEWEST_SAMPLES + math.ceil(height * self.equation.memory(line))
        # Uneven steps cannot all skip the same number of evenly spaced roots.
        shares = np.arange(steps + 1.0)
        shares[1:-1] += 0.3 * np.sin(shares[1:-1] ** 2)
        frequencies = shares * height / steps if height else np.zeros(1)
        logarithms, slopes = self._sampled(line + 1j * frequencies, known)
        for _ in range(_MOST_HALVINGS):
            widths = np.diff(frequencies)
            expected = 0.5j * widths * (slopes[1:] + slopes[:-1])
            missed = np.diff(logarithms) - expected
            missed -= 2j * math.pi * np.rint(missed.imag / (2 * math.pi))
            smooth = (widths * np.abs(np.diff(slopes)) <= _BEND) & (np.abs(missed) <= _MISMATCH)
            if smooth.all():
                break
            rough = np.flatnonzero(~smooth)
            if rough.size > _MOST_HALVINGS * (steps + self.equation.size):
                break
            middles = frequencies[rough] + widths[rough] / 2
            more_logarithms, more_slopes = self._sampled(line + 1j * middles, known)
            frequencies = np.insert(frequencies, rough + 1, middles)
            logarithms = np.insert(logarithms, rough + 1, more_logarithms)
            slopes = np.insert(slopes, rough + 1, more_slopes)
        top = complex(line, height)
        turned = (expected + missed).imag.sum() + np.angle((top - known) / (line - known)).sum()
        roots = (self._argument(top) - turned) / math.pi
        if not (smooth.all() and abs(roots - np.rint(roots)) < _MISMATCH):
            raise ConvergenceError(
                f"The characteristic roots right of Re λ = {line:.6g} cannot be counted, since "
                "rounding swamps the determinant there. Ask for fewer roots."
            )
        points = line + 1j * frequencies
        return Count(round(roots), points, slopes + pole_sums(points, known))

    def _sampled(self, points: Array, known: Array) -> tuple[Array, Array]:
        """The logarithm of det Δ / Π (λ − known), and its derivative."""
        logarithms, slopes = [], []
        for batch in self.equation.batches(points):
            matrices, derivatives = self.equation.at(batch)
            signs, sizes = np.linalg.slogdet(matrices)
            divided = np.log(batch[:, None] - known).sum(axis=1)
            logarithms.append(sizes + 1j * np.angle(signs) - divided)
            slopes.append(np.trace(solved_each(matrices, derivatives), axis1=1, axis2=2))
        return np.concatenate(logarithms), np.concatenate(slopes) - pole_sums(points, known)

    def _argument(self, point: complex) -> float:
        """The argument of det Δ above the `height`, carried on from 0 at λ = +infinity."""
        equation = self.equation
        argument = (math.pi / 2 + np.angle((point - self.eigenvalues) / 1j)).sum()
        if equation.delayed.any():
            shifted = point * np.eye(equation.size) - equation.present
            factors = np.linalg.eigvals(np.linalg.solve(shifted, equation.at(point, 0)[0]))
            argument += np.angle(factors).sum()
        return float(argument)


def pole_sums(points: Array, roots: Array) -> Array:
    """Σj 1 / (point − roots[j]) at each point, which is their part of (log det Δ)'."""
    sums = np.zeros(points.size, dtype=complex)
    for root in roots:
        sums += 1 / (points - root)
    return sums
