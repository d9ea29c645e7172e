"""Kicks: jumps of the states at given times, and the mesh of an orbit that takes them.

As a reset does, a kick takes a narrow ramp, with an interval as narrow before it. Each fixed delay
carries it on: first as a jump of the slope, and then as ever smoother kinks.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.breaks import BEFORE_JUMP
from delaycc.engine.periodic.layout import Layout
from delaycc.engine.periodic.mesh import DEGREE, POINTS, Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.periodic.winding import Wound
from delaycc.engine.switched.itinerary import RAMP

# An echo is smoother after each delay. After this many, refining the mesh copes with it.
_ECHOES = 4
# Beyond the first echoes, more edges than this would cost more than the refinement that they save.
_MOST_ECHOES = 24
# Sums of delays that differ by a smaller part are one sum.
_SAME_SUM = 1e-13
# The state after a kick is read from a guess this part of the period after it.
_AFTER = 1e-11
# A guess is fitted down to intervals of this part of the period, in case it has jumps of its own.
_FINEST_GUESS = 1e-6


@dataclass(frozen=True, eq=False)
class Kicks:
    """Kicks at the rising `fractions` of a period, beside a force that jumps at the `breaks`.

    The outputs of `field` are `count` blocks of n jumps, which the kicks take in turn. It reads the
    states just before a kick, at fixed delays.
    """

    fractions: Array
    field: Field
    count: int
    breaks: Array

    @cached
    def grid(self) -> GridField:
        return GridField(self.field)

    @cached
    def starts(self) -> Array:
        """The first edge of each kick. Its ramp is over just before its time."""
        return self.fractions - BEFORE_JUMP - 2 * RAMP

    @cached
    def edges(self) -> Array:
        """The three edges of each kick, and the return of the first."""
        return np.append(np.add.outer(self.starts, RAMP * np.arange(3)), self.starts[0] + 1)

    @cached
    def blocks(self) -> Array:
        """The block of outputs that each kick takes."""
        return np.arange(self.fractions.size) % self.count

    def ramps(self, mesh: Mesh) -> Array:
        """The interval of each kick's ramp."""
        return mesh.intervals((self.starts + 1.5 * RAMP) * mesh.period) % mesh.widths.size

    def jumps(self, orbit: Wound) -> Array:
        """The jumps that an orbit gets, with the shape (kicks, n)."""
        times = self.starts * orbit.profile.period
        values = self.grid.values(times, self.grid.taps(orbit.profile, times, orbit.winding))
        return values.reshape(-1, self.field.size, times.size)[self.blocks, :, range(times.size)]

    def linearized(self, orbit: Wound, layout: Layout, entries: Array) -> tuple[Layout, Array]:
        """A field's entries (entries, nodes) with those of the ramps, which read from before them.

        A deviation y jumps by ∇J · y⁻, so a ramp of the width w has the entries ∇J / w.
        """
        mesh = orbit.profile.mesh
        grid, times, ramps = self.grid, self.starts * mesh.period, self.ramps(mesh)
        outputs, taps = grid.pattern
        blocks, rows = np.divmod(outputs, self.field.size)
        slopes = grid.derivatives(times, grid.taps(orbit.profile, times, orbit.winding))[1]
        values = np.zeros((rows.size, mesh.widths.size))
        values[:, ramps] = np.where(blocks[:, None] == self.blocks, slopes, 0) / mesh.widths[ramps]
        wider = Layout(
            np.append(layout.rows, rows),
            np.append(layout.columns, grid.states[taps]),
            np.append(layout.delays, grid.delays[taps] + 1.5 * RAMP * mesh.period),
            layout.scale,
        )
        return wider, np.vstack([entries, values.repeat(DEGREE, axis=1)])

    def sampled(self, function: Callable[[Array], Array], mesh: Mesh) -> Array:
        """A function of period 1 at the nodes, (nodes, n), made straight along each ramp."""
        values = function(mesh.nodes).reshape(mesh.widths.size, DEGREE, -1)
        shares = (POINTS[1:, None] + 1) / 2
        for ramp in self.ramps(mesh):
            before, after = function(mesh.edges[ramp - 1] + np.array([0, _AFTER]))
            values[ramp - 1] = before
            values[ramp] = before + shares * (after - before)
        return values.reshape(mesh.nodes.size, -1)

    def fitted(
        self, function: Callable[[Array], Array], scale: Array, tolerance: float
    ) -> Periodic:
        """A rough fit to a function of period 1, which may jump at the kicks."""

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            fit = Periodic.from_nodes(mesh, self.sampled(lambda at: function(at % 1), mesh))
            return fit, (fit.tails()[0] / scale).max(axis=1)

        return adapt(Mesh(self.edges), attempt, tolerance, _FINEST_GUESS)[0]


@dataclass(frozen=True, eq=False)
class Knots:
    """The `edges` that a mesh of period 1 must have, for an orbit of the given `period`.

    Each lies one of the `lags` after a kick or a break, so it moves when the period changes.
    `crowded` says that an echo fell on another edge, and has none of its own.
    """

    edges: Array
    lags: Array
    period: float
    crowded: bool

    @classmethod
    def of(cls, kicks: Kicks, field: Field, period: float) -> Knots:
        start = kicks.starts[0]
        apart = np.abs((kicks.breaks[:, None] - kicks.fractions + 0.5) % 1 - 0.5).min(axis=1)
        breaks = kicks.breaks[apart > RAMP / 4] - BEFORE_JUMP
        sources = np.append(kicks.starts, breaks)
        sums = _sums_of_delays(field, _MOST_ECHOES // sources.size)
        places = np.append(breaks, np.add.outer(sources, sums / period))
        lags = np.append(np.zeros(breaks.size), np.tile(sums, sources.size))
        places = (places - start) % 1 + start
        order = np.argsort(places)
        places, lags = places[order], lags[order]
        # Of two edges at one place the earlier serves, since a node must see the side before both.
        free = np.diff(places, prepend=-np.inf) > RAMP / 4
        free &= ((places[:, None] - kicks.starts + RAMP / 4) % 1 > 3 * RAMP).all(axis=1)
        edges = np.append(kicks.edges, places[free])
        order = np.argsort(edges)
        lags = np.append(np.zeros(kicks.edges.size), lags[free])
        return cls(edges[order], lags[order], period, not free.all())

    def shifts(self, period: float) -> tuple[Array, bool]:
        """How far the edges move for another period, and whether they all can.

        None goes as far as half way to its neighbour, so they stay in order.
        """
        if not self.edges.size:
            return self.edges, True
        wanted = self.lags * (1 / period - 1 / self.period)
        room = 0.45 * np.diff(self.edges)
        shifts = np.clip(wanted, -np.append(0, room), np.append(room, 0))
        return shifts, bool((shifts == wanted).all())


def _sums_of_delays(field: Field, most: int) -> Array:
    """The field's delays, and their sums as long as there are no more than `most` in all."""
    found = delays = field.breakpoints()
    for depth in range(2, _ECHOES + 1):
        if found.size > most:
            break
        sums = [sum(some) for some in itertools.combinations_with_replacement(delays, depth)]
        more = np.sort(np.append(found, sums))
        more = more[np.diff(more, prepend=0) > _SAME_SUM * more]
        if more.size > most:
            break
        found = more
    return found
