"""Fourier series of real functions, in one convention: f(t) = Re Σk c[k] exp(2πikt / period)."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic

# The samples of all components together number at most this, which bounds the memory.
_MOST_FOURIER_POINTS = 2**21
# A component counts as no smaller than this part of the largest, since it may be only noise.
_LEAST_SIZE = 1e-3
# Harmonics below this have met rounding noise, unless twice the samples shrink them tenfold.
_NOISE = 1e-10


def harmonics(values: Array, axis: int = 0) -> Array:
    """c, along the first axis, from an even number of values at equal steps along `axis`."""
    terms: Array = np.moveaxis(np.fft.rfft(values, axis=axis), axis, 0)[:-1]
    terms *= 2 / values.shape[axis]
    terms[0] /= 2
    return terms


def from_harmonics(terms: Array, mesh: Mesh) -> Periodic:
    """The function with the terms c, of shape (harmonics, components), on a mesh."""
    turns = np.exp(2j * np.pi * mesh.points.ravel() / mesh.period)
    return Periodic.from_points(mesh, polynomial.polyval(turns, terms).real.T)


def fourier(function: Periodic, tolerance: float = 1e-13) -> Array:
    """c of shape (harmonics, components), with f(t) = Re Σk c[k] exp(2πikt / period).

    The function is real and has no twist. Harmonics are added until the last ones are below the
    tolerance, relative to each component's largest value, or have stopped falling.
    """
    points = 2 ** math.ceil(math.log2(max(64, 4 * function.period / function.mesh.widths.min())))
    points = min(points, 2**16, _MOST_FOURIER_POINTS // function.size)
    before = np.inf
    while True:
        values = function(np.arange(points) * function.period / points)
        terms = harmonics(values)
        sizes = np.abs(values).max(axis=0)
        last = (np.abs(terms[points // 4 :]) / (sizes + _LEAST_SIZE * sizes.max() + 1e-300)).max()
        full = 2 * points * function.size > _MOST_FOURIER_POINTS
        if last < tolerance or (last < _NOISE and last > before / 10) or full:
            return terms
        points *= 2
        before = last
