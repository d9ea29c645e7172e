"""A driven oscillator as a series in the drive, with every mode that is left out slaved.

The solution is sought as x = U(φ, ψ, c), with

    φ' = 1 + Γ(ψ, c),     c' = λc + Λ(ψ, c),

as power series in the drive's small parameters and in the amplitudes c. With no drive, U is the
isostable manifold W, or the cycle if no amplitude is kept. The terms of each order in the drive
follow from those below it: they must cancel what those leave of the delay equation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.averaging.drives import Drive
from delaycc.engine.averaging.homological import Homological
from delaycc.engine.averaging.slow_flow import LieSeries, lie_length
from delaycc.engine.averaging.torus import Torus
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.bigraded import bigraded
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.manifold import SlowManifold, read_manifold
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.errors import ConvergenceError

# An interval of the mesh spans at most this many radians of the highest harmonic that is kept.
_WIDEST_TURN = 12.0
# The field is evaluated on at most this many numbers for each of its taps at once.
_NUMBERS_AT_ONCE = 8_000_000
# The operations of a field take about as much memory as this many more taps.
_WORK_SPACE = 30


class Resolution(NamedTuple):
    """The highest harmonic in ψ that is kept, and the number of angles that carry it."""

    band: int
    angles: int


class Terms(NamedTuple):
    """The series on a torus, in the real amplitudes R.

    `states` is U, of the shape (intervals, DEGREE + 1, n, angles, small, amplitudes). `drift` is
    (Γ, Λ), of the shape (angles, small, amplitudes, 1 + modes). `sizes` has that shape without the
    angles, and is what the drift would be if nothing in its mean cancelled.
    """

    torus: Torus
    small: Monomials
    amplitudes: Monomials
    states: Array
    drift: Array
    sizes: Array


def torus_for(
    solved: SolvedCycle, kept: Sequence[Mode], drive: Drive, resolution: Resolution, *more: Mesh
) -> Torus:
    """A torus that resolves the cycle, its modes, the drive, and functions on some more meshes."""
    period = solved.orbit.profile.period
    meshes = [solved.equation.coefficients.mesh, *(mode.adjoint.mesh for mode in kept), *more]
    start = meshes[0].edges[0]
    inside = [mesh.edges[mesh.edges < start + period] for mesh in meshes]
    edges = merge_edges(np.array([start, start + period]), *inside)
    repeated = np.add.outer(period * np.arange(drive.turns), edges[:-1]).ravel()
    mesh = Mesh(np.append(repeated, start + drive.turns * period))
    widest = _WIDEST_TURN * drive.span / (2 * np.pi * resolution.band)
    return Torus(mesh.no_wider(widest), drive.span, resolution.angles, resolution.band)


class Slaving:
    """Computes the series on one torus. `kept` are the manifold's modes, after the trivial one."""

    def __init__(
        self,
        solved: SolvedCycle,
        kept: Sequence[Mode],
        slow: SlowManifold,
        drive: Drive,
        torus: Torus,
    ) -> None:
        self._drive, self._torus, self._kept = drive, torus, kept
        self._own_coordinates = slow.coordinates
        self._coordinates = Coordinates(list(kept[1:]) * drive.units)
        self._amplitudes = monomials(self._coordinates.count, slow.manifold.basis.order)
        self._decay = self._amplitudes.exponents @ self._coordinates.rates
        free = solved.orbit.linear_grid
        self._grid = GridField(drive.field, free.spacing)
        self._manifold = self._in_eigencoordinates(slow)

        mesh, basis = torus.mesh, self._amplitudes
        jacobian = np.empty(0)
        if basis.order:
            function = torus.function(self._manifold.swapaxes(2, 3))
            diagonal = Coordinates(list(kept[1:]) * drive.units, real=False)
            taps = read_manifold(free, [function], free.size, diagonal, basis, mesh.nodes)
            jacobian = free.series(basis, mesh.nodes, taps, True)[1]
        self._linear = Homological(
            solved.equation, kept, mesh, basis, self._decay, self._manifold, jacobian
        )

    def _in_eigencoordinates(self, slow: SlowManifold) -> Array:
        """W in the monomials of c, of the shape (intervals, DEGREE + 1, n, monomials)."""
        mesh, basis = self._torus.mesh, self._amplitudes
        terms = slow.manifold.terms(mesh.points.ravel())
        others = (0,) * (basis.variables - slow.modes)
        places = [basis.index[power + others] for power in slow.manifold.basis.powers]
        values = terms.swapaxes(1, 2) @ basis.substitution(self._coordinates.inverse)[places]
        series = Periodic.from_points(mesh, values).series
        return series.reshape(*series.shape[:2], *values.shape[1:])

    def run(self, order: int) -> Terms:
        torus, basis = self._torus, self._amplitudes
        small = monomials(self._drive.parameters, order)
        shape = (*self._manifold.shape[:3], torus.count, len(small), len(basis))
        limits.require(
            math.prod(shape) * (1 + lie_length(self._grid, self._decay, order)),
            limits.STORED_NUMBERS,
            "numbers for the series in the strength",
            "Lower strength_order or the order of the reduction, or keep fewer modes.",
        )
        states = np.zeros(shape, dtype=self._manifold.dtype)
        states[..., 0, :] = self._manifold[..., None, :]
        drift = np.zeros((*shape[3:], len(self._kept)), dtype=states.dtype)
        sizes = np.zeros(drift.shape[1:])
        responses = np.abs([mode.adjoint(torus.mesh.nodes) for mode in self._kept])
        responses *= torus.mesh.weights[:, None]

        for degree in range(1, order + 1):
            known, new = small.up_to(degree), small.of_degree(degree)
            forcing = self._defect(known, states[..., : len(known), :], drift[:, : len(known)])
            if not np.isfinite(forcing).all():
                raise ConvergenceError(
                    f"The driven equation has no Taylor series of order {degree} on the cycle, as "
                    "sqrt(x) has none at 0. Lower strength_order, or smooth that term."
                )
            sizes[new] = (
                np.tensordot(np.abs(forcing), responses, ((3, 4), (1, 2)))
                .max(axis=1)
                .swapaxes(0, 1)
            )
            terms, rates = self._linear.solve(forcing.reshape(len(basis), -1, *forcing.shape[3:]))
            values = terms.reshape(forcing.shape).transpose(3, 4, 1, 2, 0)
            series = Periodic.from_nodes(torus.mesh, values.reshape(len(values), -1)).series
            states[..., new, :] = series.reshape(*series.shape[:2], *values.shape[1:])
            drift[:, new] = np.moveaxis(rates.reshape(*forcing.shape[:3], -1), 0, 2)
        return self._in_real_coordinates(small, states, drift, sizes)

    def _defect(self, small: Monomials, states: Array, drift: Array) -> Array:
        """The highest terms of N(U) − U', of the shape (amplitudes, angles, small, nodes, n)."""
        torus, basis, nodes = self._torus, self._amplitudes, self._torus.mesh.nodes
        flat = np.ascontiguousarray(states).reshape(*states.shape[:4], -1)
        slow_rates = self._drive.slow_rates(drift, basis)
        length = lie_length(self._grid, self._decay, small.order)
        past = LieSeries(torus, small, basis, flat, drift[..., 0], slow_rates, self._decay, length)

        highest = slice(small.of_degree(small.order).start * len(basis), None)
        slope = past.terms[1][..., highest]
        defect = -torus.function(slope)(nodes).reshape(nodes.size, *slope.shape[2:])
        cost = (self._grid.states.size + _WORK_SPACE) * flat.shape[-1] * nodes.size
        batches = min(torus.count, math.ceil(cost * torus.count / _NUMBERS_AT_ONCE))
        for angles in np.array_split(np.arange(torus.count), batches):
            defect[:, :, angles] += self._field(small, past, angles)[:, highest].transpose(
                3, 0, 2, 1
            )
        defect = (torus.low_pass @ defect).reshape(*defect.shape[:3], -1, len(basis))
        return defect.transpose(4, 2, 3, 0, 1)

    def _field(self, small: Monomials, past: LieSeries, angles: Array) -> Array:
        """N(U) at some of the angles, of the shape (n, terms, angles, nodes)."""
        grid, torus, nodes = self._grid, self._torus, self._torus.mesh.nodes
        basis = bigraded(small, self._amplitudes)
        taps = np.zeros((grid.states.size, len(basis), angles.size, nodes.size), past.terms.dtype)
        past.read(grid, angles, self._drive.units, taps)
        strength = self._drive.units * self._manifold.shape[2]
        taps[grid.states == strength, len(self._amplitudes)] = 1
        times, signals = self._drive.signals(nodes, torus.angles[angles, None], torus.band)
        for k, signal in enumerate(signals, strength + 1):
            taps[grid.states == k, 0] = signal
        inputs = taps[:, basis.nested].reshape(*taps.shape[:2], -1)
        values = grid.series(basis, times.ravel(), inputs)[0]
        return values[:, np.argsort(basis.nested)].reshape(len(values), *taps.shape[1:])

    def _in_real_coordinates(
        self, small: Monomials, states: Array, drift: Array, sizes: Array
    ) -> Terms:
        if not self._coordinates.diagonal:
            change = self._amplitudes.substitution(self._coordinates.matrix)
            rows = self._own_coordinates.rows
            states, drift = states @ change, change.T @ drift @ rows.T
            sizes = np.abs(change.T) @ sizes @ np.abs(rows.T)
        return Terms(self._torus, small, self._amplitudes, states.real, drift.real, sizes)
