"""A driven oscillator as a series in the drive, with every mode that is left out slaved.

The solution is sought as x = U(φ, ψ, c), with

    φ' = 1 + Γ(ψ, c),     c' = λc + Λ(ψ, c),

as power series in the drive's small parameters and in the amplitudes c. With no drive, U is the
isostable manifold W, or the cycle if no amplitude is kept. The terms of each order in the drive
follow from those below it: they must cancel what those leave of the delay equation.

Where a quantity is conserved, that leaves its level open. So the drive is taken to have grown from
nothing as exp(μt), which keeps the level of the free cycle. `driven_series` takes μ to 0.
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
from delaycc.engine.series.bigraded import Bigraded, bigraded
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
    """Computes the series on one torus. `kept` are the manifold's modes, after the trivial one.

    `onset` is μ.
    """

    def __init__(
        self,
        solved: SolvedCycle,
        kept: Sequence[Mode],
        slow: SlowManifold,
        drive: Drive,
        torus: Torus,
        onset: complex = 0.0,
    ) -> None:
        self._equation, self._onset, self._winding_rates = (
            solved.equation,
            onset,
            slow.winding_rates,
        )
        self._drive, self._torus, self._kept = drive, torus, kept
        self._own_coordinates = slow.coordinates
        self._coordinates = Coordinates(list(kept[1:]) * drive.units)
        self._amplitudes = monomials(self._coordinates.count, slow.manifold.basis.order)
        self._decay = self._amplitudes.exponents @ self._coordinates.rates
        free = solved.orbit.linear_grid
        field = drive.field
        if field.varying:
            field = field.with_longest(free.field.reach())
        self._grid = GridField(field, free.spacing)
        self._manifold = self._in_eigencoordinates(slow)

        # The Jacobian on W says what the lower powers of c add only if no lag varies.
        self._by_jacobian = not free.field.varying
        self._jacobian = np.empty(0)
        basis, nodes = self._amplitudes, torus.mesh.nodes
        if basis.order and self._by_jacobian:
            function = torus.function(self._manifold.swapaxes(2, 3))
            diagonal = Coordinates(list(kept[1:]) * drive.units, real=False)
            winding = slow.winding_rates
            taps = read_manifold(free, [function], free.size, diagonal, basis, nodes, winding)
            self._jacobian = free.series(basis, nodes, taps, True)[1]

    def _homological(self, degree: int) -> Homological:
        """The linear equation for the terms of one degree in the small parameters."""
        manifold = (
            self._amplitudes,
            self._decay,
            self._manifold,
            self._jacobian,
            self._winding_rates,
        )
        onset = degree * self._onset
        return Homological(self._equation, self._kept, self._torus.mesh, *manifold, onset)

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
        states = np.zeros(shape, dtype=np.result_type(self._manifold, self._onset))
        states[..., 0, :] = self._manifold[..., None, :]
        drift = np.zeros((*shape[3:], len(self._kept)), dtype=states.dtype)
        sizes = np.zeros(drift.shape[1:])
        responses = np.abs([mode.adjoint(torus.mesh.nodes) for mode in self._kept])
        responses *= torus.mesh.weights[:, None]

        # Each stage solves for some powers of c at once, from the defect that the others leave.
        stages = [slice(0, len(basis))]
        if not self._by_jacobian:
            stages = [basis.of_degree(power) for power in range(basis.order + 1)]
        linear = self._homological(1)
        for degree in range(1, order + 1):
            known, new = small.up_to(degree), small.of_degree(degree)
            if self._onset and degree > 1:
                linear = self._homological(degree)
            for stage in stages:
                # Each order of the slow flow differentiates by c, and brings one more power down.
                needed = basis.up_to(min(basis.order, int(basis.degrees[stage.stop - 1]) + degree))
                so_far = np.s_[: len(known), : len(needed)]
                forcing = self._defect(known, needed, states[..., *so_far], drift[:, *so_far])[
                    stage
                ]
                if not np.isfinite(forcing).all():
                    raise ConvergenceError(
                        f"The driven equation has no Taylor series of order {degree} on the cycle, "
                        "as sqrt(x) has none at 0. Lower strength_order, or smooth that term."
                    )
                gross = np.tensordot(np.abs(forcing), responses, ((3, 4), (1, 2)))
                sizes[new, stage] = gross.max(axis=1).swapaxes(0, 1)
                states[..., new, stage], drift[:, new, stage] = self._solved(linear, stage, forcing)
        return self._in_real_coordinates(small, states, drift, sizes)

    def _solved(self, linear: Homological, stage: slice, forcing: Array) -> tuple[Array, Array]:
        """The terms of U and of (Γ, Λ) that cancel a defect, with their axes as in `Terms`."""
        flat = forcing.reshape(len(forcing), -1, *forcing.shape[3:])
        if self._by_jacobian:
            terms, rates = linear.solve(flat)
        else:
            each = [linear.solve_term(k, one) for k, one in enumerate(flat, stage.start)]
            terms, rates = map(np.array, zip(*each, strict=True))
        values = terms.reshape(forcing.shape).transpose(3, 4, 1, 2, 0)
        series = Periodic.from_nodes(self._torus.mesh, values.reshape(len(values), -1)).series
        drift = np.moveaxis(rates.reshape(*forcing.shape[:3], -1), 0, 2)
        return series.reshape(*series.shape[:2], *values.shape[1:]), drift

    def _defect(self, small: Monomials, basis: Monomials, states: Array, drift: Array) -> Array:
        """The highest terms of N(U) − U', of the shape (amplitudes, angles, small, nodes, n).

        It leaves out ∂U/∂φ, so it holds for the terms of U that are still zero.
        """
        torus, nodes = self._torus, self._torus.mesh.nodes
        flat = np.ascontiguousarray(states).reshape(*states.shape[:4], -1)
        rates = drift[..., 0], self._drive.slow_rates(drift, basis)
        decay = np.add.outer(self._onset * small.degrees, self._decay[: len(basis)])
        length = lie_length(self._grid, decay, small.order)
        past = LieSeries(torus, small, basis, flat, *rates, decay, length, self._winding_rates)

        highest = slice(small.of_degree(small.order).start * len(basis), None)
        slope = past.terms[1][..., highest]
        defect = -torus.function(slope)(nodes).reshape(nodes.size, *slope.shape[2:])
        cost = (self._grid.states.size + _WORK_SPACE) * flat.shape[-1] * nodes.size
        batches = min(torus.count, math.ceil(cost * torus.count / _NUMBERS_AT_ONCE))
        for angles in np.array_split(np.arange(torus.count), batches):
            values = self._field(bigraded(small, basis), past, angles)
            defect[:, :, angles] += values[:, highest].transpose(3, 0, 2, 1)
        defect = (torus.low_pass @ defect).reshape(*defect.shape[:3], -1, len(basis))
        return defect.transpose(4, 2, 3, 0, 1)

    def _field(self, basis: Bigraded, past: LieSeries, angles: Array) -> Array:
        """N(U) at some of the angles, of the shape (n, terms, angles, nodes)."""
        grid, torus, nodes = self._grid, self._torus, self._torus.mesh.nodes
        size, units = self._manifold.shape[2], self._drive.units
        times, signals = self._drive.signals(nodes, torus.angles[angles, None], torus.band)

        def read(chosen: Array, lags: Array) -> Array:
            states = grid.states[chosen]
            taps = np.zeros((chosen.size, len(basis), times.size), past.terms.dtype)
            for unit in range(units):
                mine = states // size == unit
                if mine.any():
                    taps[mine] = past.read(grid, angles, unit, chosen[mine], lags[mine])
            taps[np.ix_(states == units * size, basis.nested == len(basis.amplitudes))] = 1
            for k, signal in enumerate(signals, units * size + 1):
                taps[states == k, 0] = signal.ravel()
            return taps

        values = grid.series(basis, times.ravel(), grid.gather(times.ravel(), read, basis))[0]
        return values[:, np.argsort(basis.nested)].reshape(len(values), -1, *times.shape)

    def _in_real_coordinates(
        self, small: Monomials, states: Array, drift: Array, sizes: Array
    ) -> Terms:
        if not self._coordinates.diagonal:
            change = self._amplitudes.substitution(self._coordinates.matrix)
            rows = self._own_coordinates.rows
            states, drift = states @ change, change.T @ drift @ rows.T
            sizes = np.abs(change.T) @ sizes @ np.abs(rows.T)
        return Terms(self._torus, small, self._amplitudes, states.real, drift.real, sizes)
