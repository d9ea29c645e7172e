"""From an estimate to a characteristic root at full accuracy, with its multiplicity.

Both come from g = (log det Δ)' = trace(Δ⁻¹ Δ'), which is m / (λ − root) beside a root that is
repeated m times, whether or not it has m eigenvectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic, solved_each

# The iteration converges quadratically, so it ends after a step of this share of the root's size.
_LAST_STEP = 1e-9
_MOST_STEPS = 12
# Rounding keeps the steps at a defective root from falling much below this share.
_STALLED_STEP = 1e-4
# The circles that count the copies of a root grow from the first share of its size to the second,
# by this factor, until rounding leaves the count within _WHOLE of a whole number.
_SMALLEST_CIRCLE, _LARGEST_CIRCLE, _CIRCLE_GROWTH = 1e-11, 2e-2, 20.0
_WHOLE = 1e-3
_CIRCLE = np.exp(0.5j * np.pi * (np.arange(4) + 0.3))
# Roots whose variance is above this share of the squared radius are not copies of one.
_SPREAD = 1e-2
# The error of a root is below this share of its circle's radius. A smaller part of it is zero.
_ERROR = 1e-2


class Root(NamedTuple):
    """A root with Im λ ≥ 0 and its number of `copies`. Rounding parts no roots within `radius`."""

    value: complex
    copies: int
    radius: float

    @property
    def weight(self) -> int:
        """How many roots it stands for, with its copies and its conjugate."""
        return self.copies * (2 if self.value.imag else 1)


def steps_to_roots(equation: Characteristic, points: Array) -> Array:
    """Schröder's steps g / g', which converge quadratically to a root of any multiplicity."""
    steps = [np.empty(0, dtype=complex)]
    n = equation.size
    for batch in equation.batches(points):
        matrices, slopes, curvatures = equation.at(batch, 2)
        solved = solved_each(matrices, np.concatenate([slopes, curvatures], axis=2))
        first, second = solved[..., :n], solved[..., n:]
        bends = np.einsum("kii->k", second) - np.einsum("kij,kji->k", first, first)
        # Where the matrix is exactly singular, the point is a root already.
        is_root = np.isnan(first[:, 0, 0]) & np.isfinite(matrices).all(axis=(1, 2))
        steps.append(np.where(is_root, 0, np.einsum("kii->k", first) / bends))
    return np.concatenate(steps)


def converged(equation: Characteristic, estimates: Array) -> tuple[Array, Array]:
    """The points that the iteration reaches, or NaN, and the size of the last step to each."""
    points = np.array(estimates, dtype=complex)
    last = np.full(points.size, np.inf)
    moving = np.arange(points.size)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            steps = steps_to_roots(equation, points[moving])
            points[moving] += steps
            last[moving] = np.abs(steps)
            moving = np.flatnonzero(last > _LAST_STEP * (np.abs(points) + equation.slowest_rate))
            if not moving.size:
                break
        points[~(last <= _STALLED_STEP * (np.abs(points) + equation.rate))] = np.nan
    return points, last


def polished(equation: Characteristic, estimates: Array) -> list[Root]:
    """The roots that some estimates lead to. Several may lead to the same one."""
    points, last = converged(equation, estimates)
    found = np.isfinite(points)
    points = points[found].real + 1j * np.abs(points[found].imag)
    radii = _SMALLEST_CIRCLE * (np.abs(points) + equation.slowest_rate)
    stalled = last[found] > _LAST_STEP * (np.abs(points) + equation.slowest_rate)
    radii = np.where(stalled, last[found], radii)
    roots = []
    while points.size:
        counts, centres, variances = _moments(equation, points, radii)
        copies = np.rint(counts.real)
        clear = (np.abs(counts - copies) < _WHOLE) & (copies > 0)
        for k in np.flatnonzero(clear & (np.abs(variances) < _SPREAD)):
            roots.append(_root(equation, centres[k], int(copies[k]), float(radii[k])))
        radii = radii * _CIRCLE_GROWTH
        again = ~clear & (radii < _LARGEST_CIRCLE * (np.abs(points) + equation.rate))
        points, radii = points[again], radii[again]
    return roots


def _root(equation: Characteristic, value: complex, copies: int, radius: float) -> Root:
    if copies > 1:
        # The mean of the copies is well conditioned, and a wider circle gives it more digits.
        wider = np.array([radius * _CIRCLE_GROWTH**2])
        counts, centres, _ = _moments(equation, np.array([value]), wider)
        if abs(counts[0] - copies) < _WHOLE**2 and abs(centres[0] - value) < _ERROR * radius:
            value = centres[0]
    real = value.real if abs(value.real) > _ERROR * radius else 0.0
    return Root(complex(real, abs(value.imag) if abs(value.imag) > radius else 0.0), copies, radius)


def _moments(equation: Characteristic, points: Array, radii: Array) -> tuple[Array, Array, Array]:
    """The number of roots in each circle, their mean, and their variance over the squared radius.

    They come from the integrals of (λ − point)^k g around the circle, by the trapezoidal rule.
    """
    nodes = points[:, None] + radii[:, None] * _CIRCLE
    with np.errstate(all="ignore"):
        slopes = [
            np.einsum("kii->k", solved_each(*equation.at(batch)))
            for batch in equation.batches(nodes.ravel())
        ]
        residues = np.concatenate(slopes).reshape(nodes.shape) * (nodes - points[:, None])
        counts, first, second = ((residues * _CIRCLE**k).mean(axis=1) for k in range(3))
        means = first / counts
        return counts, points + radii * means, second / counts - means**2
