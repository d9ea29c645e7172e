"""The impulses of a switched orbit, as terms of an ordinary linear delay equation.

An impulse of size S becomes the coefficient S / w on a sliver of the mesh of width w, which reads
the deviation from just before that sliver. Modes and responses then ramp across their jumps in
slivers, and all that takes a `LinearDDE` needs to know nothing of them. The error is about w.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.layout import Layout
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.itinerary import Itinerary
from delaycc.engine.switched.saltation import Saltation

# A sliver is this power of 2 of the period, or up to twice that: about 2e-11. In a narrower one,
# rounding would carry the first node of an interval over its edge.
_WIDTH_EXPONENT = -36
# Edges of slivers are multiples of this power of 2 of the period, so that their widths are exact.
_LATTICE_EXPONENT = -50
# An edge of the orbit's mesh that is within this many slivers of a new edge is dropped.
_NEAR = 100
# An echo is smoother after each delay. After this many, refining the mesh copes with it.
_ECHOES = 3
# More edges than this in each direction of time would cost more than the refinement they save.
_MOST_ECHOES = 40


def _power_of_two(period: float, exponent: int) -> float:
    return math.ldexp(1.0, math.frexp(period)[1] + exponent)


def on_lattice(time: float, period: float) -> float:
    """The nearest time by which slivers can be shifted without rounding."""
    step = _power_of_two(period, _LATTICE_EXPONENT)
    return round(time / step) * step


def across_jumps(
    orbit: Orbit, function: Callable[[Array], Array], times: Array, ahead: int = 0
) -> Array:
    """A function along an orbit, with times first, made to ramp across each jump in a sliver.

    That is the jump's own sliver, or the one that is so many `ahead` of it.
    """
    values = function(times)
    if orbit.itinerary is None:
        return values
    period = orbit.profile.period
    width = _power_of_two(period, _WIDTH_EXPONENT)
    for time in orbit.itinerary.times:
        since = (times - time + period / 2) % period - period / 2
        shares = since / width + 0.5 + ahead
        near = np.flatnonzero((shares > 0) & (since < width / 2))
        if near.size:
            before, after = function(time + width * np.array([-0.5 - ahead, 0.5]))
            # The ramp is flat at both ends, so it does not matter that they are rounded.
            share = np.minimum(shares[near], 1)
            values[near] = before + np.multiply.outer(share**2 * (3 - 2 * share), after - before)
    return values


class Slivers:
    """The mesh on which an orbit's deviations and their adjoints can jump, and its impulses."""

    def __init__(self, orbit: Orbit, itinerary: Itinerary) -> None:
        self._orbit = orbit
        self._period = orbit.profile.period
        self._width = width = _power_of_two(self._period, _WIDTH_EXPONENT)
        saltation = Saltation(orbit, itinerary)
        # An impulse reads the deviation 1.5 slivers before its own begins. The coefficients ramp to
        # their new values in the last of those, so the old ones act for only one sliver in between.
        self._impulses = saltation.impulses(early=width)
        # A deviation jumps in the sliver about a jump. Those beside it shield it from rounding.
        jumps = {time: self._within(time - width / 2) for time in itinerary.times.tolist()}
        starts = [start + k * width for start in jumps.values() for k in (-2, -1, 0, 1)]
        # An adjoint jumps where the impulse reads the deviation.
        self._places, self._lags, reads = [], [], []
        for impulse in self._impulses:
            place = jumps[impulse.time]
            lag = impulse.lag + 2 * width
            read = self._within(place - lag)
            nearest = min(starts, key=lambda start: abs(start - read))
            if abs(nearest - read) < width:
                lag += read - nearest
                read = nearest
            starts.append(read)
            reads.append(read)
            self._places.append(place)
            self._lags.append(lag)
        edges = np.unique(np.add.outer(starts, [0, width]))
        forward = np.array(list(jumps.values()))
        edges = self._with_echoes(edges, forward - width, 1)
        edges = self._with_echoes(edges, np.unique(np.append(forward, reads)) + 2 * width, -1)
        old = orbit.profile.mesh.edges
        apart = np.abs(old[:, None] - edges).min(axis=1) > _NEAR * width
        apart[[0, -1]] = True
        self.mesh = Mesh(np.unique(np.append(edges, old[apart])))

    def _within(self, time: float) -> float:
        start = float(self._orbit.profile.mesh.edges[0])
        return on_lattice((time - start) % self._period + start, self._period)

    def _with_echoes(self, edges: Array, sources: Array, direction: int) -> Array:
        """Further edges where the delays carry jumps, forward in time or backward."""
        lags = np.unique(self._orbit.grid.field.fixed.breakpoints())[1:]
        for depth in range(_ECHOES):
            sources = np.unique(np.add.outer(sources, direction * lags))
            if sources.size > _MOST_ECHOES:
                break
            # A jump of the slope must be on the right side of its edge. Later echoes need not be.
            least = self._width * (1 if depth == 0 else _NEAR)
            for echo in map(self._within, sources.tolist()):
                if np.abs(edges - echo).min() > least:
                    edges = np.append(edges, echo)
        return edges

    def with_impulses(self, layout: Layout, coefficients: Periodic) -> tuple[Layout, Periodic]:
        """The entries between the jumps, fitted on this mesh or a finer one, and the impulses."""
        mesh, count = coefficients.mesh, len(self._impulses)
        middles = mesh.edges[:-1] + mesh.widths / 2
        series = np.zeros((*coefficients.series.shape[:2], count))
        for k, (impulse, place) in enumerate(zip(self._impulses, self._places, strict=True)):
            inside = (middles > place) & (middles < place + self._width)
            series[inside, 0, k] = impulse.size / self._width
        wider = Layout(
            np.append(layout.rows, [impulse.row for impulse in self._impulses]).astype(np.int64),
            np.append(layout.columns, [one.column for one in self._impulses]).astype(np.int64),
            np.append(layout.fixed_lags, self._lags),
            layout.scale,
            np.append(layout.orders, np.zeros(count, dtype=np.int64)),
            np.append(layout.varying, np.full(count, -1)),
        )
        return wider, Periodic(mesh, np.concatenate([coefficients.series, series], axis=2))
