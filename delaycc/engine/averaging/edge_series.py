"""The first order of one edge: the slaved states U, and the extra rates H of its listener.

At first order the forcing is the coupling on the two free manifolds, so each of its harmonics in ψ
is solved for alone, and the field is not expanded as it is for a series of higher order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.averaging.drives import Partner
from delaycc.engine.averaging.homological import Homological
from delaycc.engine.averaging.network_terms import unit_places
from delaycc.engine.averaging.series import MOST_HARMONICS
from delaycc.engine.averaging.slaving import Resolution, torus_for
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.manifold import SlowManifold, read_manifold
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.errors import ModelError

# Harmonics of the coupling below this part of its largest are left out.
_TOLERANCE = 1e-8
# They are judged at this many phases of the listener.
_PHASES = 13
# A rate that is a smaller part than this of what it sums is the error of the cycle and its modes.
_NOISE = 1e-10
# The solution and its work space take about this many numbers for each of the forcing's.
_COPIES = 12


class EdgeSeries(NamedTuple):
    """U and H for each harmonic exp(2πilψ / span), in the convention of `harmonics`.

    `amplitudes` has the monomials in the real amplitudes of the listener and the sender. `drift` is
    H, of the shape (harmonics, monomials, 1 + modes). `states` has the Legendre coefficients of U
    on `mesh`, as (harmonics, intervals, DEGREE + 1, n, monomials). The highest power of the
    amplitudes is not exact, since it needs the manifold's next. `error` is the relative effect of
    the first harmonics that are left out.
    """

    amplitudes: Monomials
    span: float
    drift: Array
    mesh: Mesh
    states: Array
    error: float


def edge_series(
    solved: SolvedCycle,
    kept: Sequence[Mode],
    slow: SlowManifold,
    drive: Partner,
    coupling: GridField,
    amplitude: float,
) -> EdgeSeries:
    """The series for the `coupling` G of a drive, resolved for amplitudes of a given size."""
    basis = monomials(2 * slow.modes, slow.manifold.basis.order)
    phases = np.arange(_PHASES) * drive.span / _PHASES
    probe = _forcing(coupling, slow, basis, phases, drive.span, MOST_HARMONICS)
    weights = np.outer(amplitude**basis.degrees, 1 / solved.orbit.scale)[:, None]
    sizes = (np.abs(probe) * weights).max(axis=(1, 2, 3))
    sizes /= sizes.max() or 1.0
    band = int(np.flatnonzero(sizes > _TOLERANCE).max(initial=1))
    # The response to harmonic l is about l times smaller than the harmonic.
    error = float(sizes[-MOST_HARMONICS // 8 :].max()) / MOST_HARMONICS

    resolution = Resolution(band, 2 * band + 2)
    mesh = torus_for(solved, kept, drive, resolution, slow.manifold.function.mesh).mesh
    limits.require(
        _COPIES * (band + 1) * len(basis) * mesh.nodes.size * solved.orbit.scale.size,
        limits.STORED_NUMBERS,
        "numbers for an edge of the averaged network",
        "Lower the order of the reduction, or keep fewer modes.",
    )
    forcing = _forcing(coupling, slow, basis, mesh.nodes, drive.span, band)
    both = Coordinates(list(kept[1:]) * 2)
    linear = _homological(solved, kept, slow, basis, mesh)
    states, rates = linear.solve(np.tensordot(basis.substitution(both.inverse), forcing, (0, 1)))

    to_real = basis.substitution(both.matrix)
    drift = to_real.T @ rates.swapaxes(0, 1) @ slow.coordinates.rows.T
    responses = np.abs(slow.response.terms(mesh.nodes)[:, 0]) * mesh.weights[:, None, None]
    gross = np.tensordot(np.abs(forcing).sum(axis=0), responses, ((1, 2), (0, 2)))
    for part in drift.real, drift.imag:
        part[np.abs(part) < _NOISE * gross] = 0
    values = np.tensordot(states, to_real, (0, 0))
    series = Periodic.from_nodes(mesh, values.swapaxes(0, 1).reshape(mesh.nodes.size, -1)).series
    series = series.reshape(*series.shape[:2], band + 1, *values.shape[2:])
    return EdgeSeries(basis, drive.span, drift, mesh, np.moveaxis(series, 2, 0), error)


def _forcing(
    coupling: GridField, slow: SlowManifold, basis: Monomials, phi: Array, span: float, band: int
) -> Array:
    """G(W(φ, R), W(φ + ψ, R̃)), as (harmonics in ψ up to `band`, monomials, phases, n)."""
    of_sender = coupling.states >= slow.manifold.shape[0]
    taps = np.zeros((of_sender.size, len(basis), phi.size))
    taps[np.ix_(~of_sender, unit_places(basis, 0))] = slow.taps(coupling, phi)[~of_sender]
    sender = np.ix_(of_sender, unit_places(basis, 1))
    # Half as many angles again keep the harmonics that are left out from aliasing.
    count = 2 * (3 * band // 2 + 1)
    values = []
    for psi in np.arange(count) * span / count:
        taps[sender] = slow.taps(coupling, phi + psi)[of_sender]
        values.append(coupling.series(basis, phi, taps)[0][: slow.manifold.shape[0]])
    if not np.isfinite(values).all():
        raise ModelError(
            "The coupling is NaN or infinite at some phase difference. Look for a division by "
            "zero, or a root or logarithm of a negative number."
        )
    return harmonics(np.array(values))[: band + 1].transpose(0, 2, 3, 1)


def _homological(
    solved: SolvedCycle, kept: Sequence[Mode], slow: SlowManifold, basis: Monomials, mesh: Mesh
) -> Homological:
    """The linear equation about the listener's manifold, in the eigencoordinates of both units."""
    modes = list(kept[1:]) * 2
    change = basis.substitution(Coordinates(modes).inverse)[unit_places(basis, 0)]
    values = slow.manifold.terms(mesh.points.ravel()).mT @ change
    function = Periodic.from_points(mesh, values.mT)
    diagonal, free = Coordinates(modes, real=False), solved.orbit.linear_grid
    jacobian = np.empty(0)
    if basis.order:
        taps = read_manifold(free, [function], free.size, diagonal, basis, mesh.nodes)
        jacobian = free.series(basis, mesh.nodes, taps, True)[1]
    manifold = function.series.reshape(*mesh.points.shape, len(basis), -1).mT
    decay = basis.exponents @ diagonal.rates
    return Homological(solved.equation, kept, mesh, basis, decay, manifold, jacobian)
