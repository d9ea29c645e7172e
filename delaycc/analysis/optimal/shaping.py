"""The periodic input with the widest locking range or the fastest locking, to first order.

For n cycles in m periods of the force u(θ), the slow phase has ψ' = 1 − (n/m) ratio + ε Γ(ψ).
There Γ(ψ) is the mean of Y(ψ, θ) u(θ), and Y is the part of Z(ψ + (n/m) θ T/2π) that has the period
2π in θ. Both goals are linear in u:

    range: Γ(−d/2) − Γ(d/2), at its best gap d;       speed: −Γ'(0), where Γ(0) meets the detuning.

So the best u of a given power within bounds is the goal's kernel, scaled, plus a multiple of the
kernel of each linear constraint, and clipped. The range is the problem of Harada, Tanaka, Hankins
and Kiss (2010), and the speed that of Zlotnik, Chen, Kiss, Tanaka and Li (2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from delaycc.analysis.optimal.lever import SAMPLES, Bounds, Lever
from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.fourier import harmonics

# A waveform has the mean square of a sine.
POWER = 0.5
# It is sampled at this many angles, which gives the power of one with kinks to 1e-7.
_ANGLES = 4096
# It has at most this many harmonics of the cycle, and none below this part of the largest.
_MOST_HARMONICS, _NEGLIGIBLE = 48, 1e-7
# A switch from bound to bound is a ramp of about the inverse of this, in radians.
_STEEPEST = 200.0
# A constraint is met if it is off by less than this.
_MET = 1e-8
# The gap between the two edges is first sought among this many.
_GAPS = 24
# With a penalty, the waveform is sought among at least this many harmonics.
_PENALIZED_HARMONICS = 16


class Shape(NamedTuple):
    """The waveform before it is clipped, at the angles; its gap; and the goal's value."""

    raw: Array
    gap: float
    gain: float


@dataclass(frozen=True, eq=False)
class Shaping:
    """The search for a waveform. For the goal of speed, `pull` is the Γ(0) that it must have."""

    lever: Lever
    locking: tuple[int, int]
    bounds: Bounds
    zero_mean: bool
    pull: float | None

    @cached
    def terms(self) -> Array:
        """c with Y(ψ, θ) = Re Σj c[j] exp(ij (κψ + nθ)), where κ = 2πm / T."""
        spectrum = harmonics(self.lever.responses[:SAMPLES, 0])
        terms: Array = spectrum[:: self.locking[1]][: _MOST_HARMONICS + 1]
        felt = np.abs(terms) > _NEGLIGIBLE * np.abs(spectrum).max()
        return np.where(felt, terms, 0)[: np.flatnonzero(felt).max(initial=0) + 1]

    @property
    def span(self) -> float:
        """The period of Γ."""
        return self.lever.period / self.locking[1]

    def kernel(self, psi: float, derivative: int = 0) -> Array:
        """Y or its derivative by ψ, at equal steps of the angle nθ."""
        rates = 2j * np.pi / self.span * np.arange(self.terms.size)
        return _on_angles(self.terms * np.exp(rates * psi) * rates**derivative)

    def effect(self, values: Array, derivative: int = 0) -> Array:
        """Γ or its derivative at equal steps of ψ, for the `values` of a waveform."""
        rates = 2j * np.pi / self.span * np.arange(self.terms.size)
        means = np.fft.rfft(values)[: self.terms.size].conj() / values.size
        return _on_angles(self.terms * means * rates**derivative)

    def _goal(self, gap: float) -> Array:
        if self.pull is None:
            return self.kernel(-gap / 2) - self.kernel(gap / 2)
        return -self.kernel(0.0, 1)

    @cached
    def _constraints(self) -> tuple[Array, Array]:
        """Kernels (k, angles) of size 1, and the mean that each must have against the waveform."""
        pairs = [(np.ones(_ANGLES), 0.0)] if self.zero_mean else []
        if self.pull is not None:
            kernel = self.kernel(0.0)
            pairs.append((kernel / _size(kernel), self.pull / _size(kernel)))
        kernels = np.reshape([kernel for kernel, _ in pairs], (-1, _ANGLES))
        return kernels, np.array([mean for _, mean in pairs])

    def _misses(self, raw: Array) -> tuple[Array, Array]:
        """How far the power and each constraint are off, and their gradients by the raw values."""
        kernels, means = self._constraints
        values = np.clip(raw, *self.bounds)
        misses = np.append(values @ values / _ANGLES - POWER, kernels @ values / _ANGLES - means)
        return misses, np.vstack([2 * values, kernels]) * (values == raw) / _ANGLES

    def _meeting(self, fixed: Array, basis: Array, start: Array) -> Array | None:
        """The raw waveform fixed + c · basis that meets the constraints, if some c does."""
        found = optimize.least_squares(
            lambda c: self._misses(fixed + c @ basis)[0],
            start,
            lambda c: self._misses(fixed + c @ basis)[1] @ basis.T,
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-15,
            max_nfev=100,
        )
        return fixed + found.x @ basis if np.abs(found.fun).max() < _MET else None

    def _at_gap(self, gap: float) -> Shape | None:
        goal = self._goal(gap)
        unit, kernels = goal / _size(goal), self._constraints[0]
        start = np.append(math.sqrt(POWER), np.zeros(len(kernels)))
        raw = self._meeting(np.zeros(_ANGLES), np.vstack([unit, kernels]), start)
        if raw is None and not self.zero_mean:
            # The best of all waveforms within the bounds has too little power. The best of this
            # power also switches between them, but at another level of the kernel.
            basis = np.vstack([np.ones(_ANGLES), kernels])
            raw = self._meeting(_STEEPEST * unit, _STEEPEST * basis, 0 * start)
        if raw is None:
            return None
        gain = float(np.mean(goal * np.clip(raw, *self.bounds)))
        return Shape(raw, gap, gain) if gain > 0 else None

    def best(self) -> Shape | None:
        """The best waveform, or None if none meets the constraints."""
        if self.pull is not None:
            return self._at_gap(0.0)

        def loss(gap: float) -> float:
            shape = self._at_gap(gap)
            return 0.0 if shape is None else -shape.gain

        step = self.span / _GAPS
        losses = np.array([0, *map(loss, np.arange(1, _GAPS) * step), 0])
        dips = np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] < losses[2:]))
        options = {"xatol": 1e-9 * self.span}
        found = [
            optimize.minimize_scalar(loss, bounds=(k * step, (k + 2) * step), options=options)
            for k in dips
        ]
        return self._at_gap(min(found, key=lambda one: one.fun).x) if found else None

    def penalized(self, start: Shape, penalty: float) -> Shape | None:
        """The waveform with the largest gain − penalty · mean |R|², as parts of the start's."""
        count = max(self.terms.size, _PENALIZED_HARMONICS)
        angles = np.outer(np.arange(count), np.arange(_ANGLES)) * 2 * np.pi / _ANGLES
        basis = np.vstack([np.cos(angles), np.sin(angles[1:])])
        goal = self._goal(start.gap) / start.gain / _ANGLES
        stirred = self._stirring(start.gap)
        weight = penalty / stirred(np.clip(start.raw, *self.bounds))[0]

        def loss(c: Array) -> tuple[float, Array]:
            raw = c @ basis
            values = np.clip(raw, *self.bounds)
            amplitude, gradient = stirred(values)
            slope = basis @ ((weight * gradient - goal) * (values == raw))
            return (weight * amplitude - goal @ values) / (1 + penalty), slope / (1 + penalty)

        found = optimize.minimize(
            loss,
            basis @ start.raw / (basis**2).sum(axis=1),
            jac=True,
            method="SLSQP",
            constraints={
                "type": "eq",
                "fun": lambda c: self._misses(c @ basis)[0],
                "jac": lambda c: self._misses(c @ basis)[1] @ basis.T,
            },
            options={"ftol": 1e-11, "maxiter": 500},
        )
        raw = found.x @ basis
        if np.abs(self._misses(raw)[0]).max() > _MET:
            return None
        return Shape(raw, start.gap, start.gain * float(goal @ np.clip(raw, *self.bounds)))

    def _stirring(self, gap: float) -> Callable[[Array], tuple[float, Array]]:
        """The map from a waveform to the mean of |R|² under it, and to that mean's gradient.

        R is the periodic solution of R' = ΛR + I u, locked at ψ = 0, or at both edges of the range.
        """
        lever, repeats = self.lever, 2 * self.locking[1]
        count = repeats * _ANGLES
        phases = np.arange(count) * 2 * lever.period / count
        samples = np.arange(2 * SAMPLES) * lever.period / SAMPLES
        responses = np.array(
            [
                [
                    np.interp(psi + phases, samples, column, period=2 * lever.period)
                    for column in lever.responses[:, 1:].T
                ]
                for psi in {-gap / 2, gap / 2}
            ]
        )
        rates = 1j * np.pi / lever.period * np.arange(count // 2 + 1)
        linear = lever.coordinates.linear
        filters = np.linalg.inv(rates[:, None, None] * np.eye(len(linear)) - linear)

        def filtered(values: Array, matrices: Array) -> Array:
            spectra = np.einsum("kij,ejk->eik", matrices, np.fft.rfft(values))
            return np.fft.irfft(spectra, count)

        def stirred(values: Array) -> tuple[float, Array]:
            amplitudes = filtered(responses * np.tile(values, repeats), filters)
            back = responses * filtered(amplitudes, filters.conj().mT)
            gradient = 2 * back.reshape(-1, _ANGLES).sum(axis=0) / count
            return float((amplitudes**2).sum() / count), gradient

        return stirred

    def pulls(self) -> tuple[float, float]:
        """The least and the largest Γ(0) of any waveform of at most this power."""
        kernel = self.kernel(0.0)

        def dual(multipliers: Array, sign: int) -> float:
            weight = math.exp(multipliers[0])
            push = sign * kernel / _size(kernel) - multipliers[1] * self.zero_mean
            values = np.clip(push / (2 * weight), *self.bounds)
            return float(np.mean(push * values - weight * (values**2 - POWER)))

        least, largest = (
            sign * optimize.minimize(dual, np.zeros(2), (sign,), bounds=[(-30, 30)] * 2).fun
            for sign in (-1, 1)
        )
        return least * _size(kernel), largest * _size(kernel)


def _on_angles(terms: Array) -> Array:
    """Re Σj terms[j] exp(ijθ), at equal steps of θ."""
    values: Array = np.fft.irfft(terms, _ANGLES) * (_ANGLES / 2) + terms[0].real / 2
    return values


def _size(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
