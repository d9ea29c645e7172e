"""High derivatives of a periodic function.

Each derivative of a polynomial of degree 16 multiplies its error by up to 256 over half the width
of its interval, and leaves jumps at the edges. A Fourier series that is cut where it meets that
error loses far less, and stays smooth. So it is used wherever it converges.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic

# A function that needs more harmonics than this has a layer, which its own mesh follows better.
_MOST_HARMONICS = 1024
# The harmonics of a smooth function fall faster than this power of their number, and those of the
# error of a piecewise polynomial more slowly. The series is cut where the one meets the other.
_DIVIDING_POWER = 4
# The first harmonic that is cut may be this many times the function's estimated error, or this
# part of its size. If it is larger, the function has a kink or a layer.
_ABOVE_ERROR = 10
_ROUND_OFF = 1e-14

_known: WeakKeyDictionary[Periodic, list[Periodic]] = WeakKeyDictionary()


def derivatives_of(function: Periodic, order: int) -> list[Periodic]:
    """The function and its derivatives up to an order. Those of a twisted one span two periods."""
    known = _known.get(function, [])
    if len(known) < order:
        known = _known[function] = _derivatives(function, order)
    return [function, *known[:order]]


def _derivatives(function: Periodic, order: int) -> list[Periodic]:
    whole = function.doubled() if function.twist < 0 else function
    kind = whole.series.dtype
    real = Periodic(whole.mesh, np.ascontiguousarray(whole.series).view(float))
    terms = _converged_harmonics(real)
    if terms is None:
        found = [function.derivative()]
        while len(found) < order:
            found.append(found[-1].derivative())
        return found

    # An interval holds one wave of the last harmonic, which it follows to about 1e-10 of its size.
    mesh = Mesh(np.linspace(0, whole.period, 1 + len(terms)))
    rates = 2j * np.pi * np.arange(len(terms)) / whole.period
    # Each point of an interval, taken in all the intervals, makes an even grid for the FFT.
    shifted = terms[:, None] * np.exp(np.outer(rates, mesh.points[0]))[..., None]
    found = []
    for _ in range(order):
        shifted = shifted * rates[:, None, None]
        values = np.fft.ifft(shifted, axis=0, norm="forward").real
        found.append(Periodic.from_points(mesh, np.ascontiguousarray(values).view(kind)))
    return found


def _converged_harmonics(function: Periodic) -> Array | None:
    """A real function's harmonics (harmonics, components) above its error, if there are few."""
    count = 4 * _MOST_HARMONICS
    values = function(np.arange(count) * function.period / count)
    terms = harmonics(values)
    tail, height = function.tails()
    size = height.max(axis=0)
    beyond = np.maximum.accumulate(np.abs(terms)[::-1])[::-1][1 : _MOST_HARMONICS + 1]
    numbers = np.arange(1.0, _MOST_HARMONICS + 1)[:, None]
    cuts = np.argmin(np.maximum(beyond, EPSILON * size / 8) * numbers**_DIVIDING_POWER, axis=0)
    left_out = beyond[cuts, np.arange(function.size)]
    if not (left_out <= np.maximum(_ABOVE_ERROR * tail.max(axis=0), _ROUND_OFF * size)).all():
        return None
    kept: Array = np.where(np.arange(len(terms))[:, None] <= cuts, terms, 0)[: cuts.max() + 1]
    return kept
