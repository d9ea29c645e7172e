"""The bilinear form between a frame's responses and histories.

At the point (φ, R), let z(s) = exp(−Λs) response(φ + s, exp(Λs) R), and let Ae(s) be entry e of the
Jacobian along the same solution. The pairing with a history y is

    ⟨z, y⟩ = z(0) y(0) + Σe ∫ z(s) Ae(s) y(s − τe) ds     over 0 < s < τe.

In the Floquet frame neither z nor A depends on R, and this is the form of Kotani et al.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.cycles import Solved
from delaycc.engine.grid import GridField
from delaycc.engine.integrator import states_at
from delaycc.engine.linear import Layout, LinearDDE
from delaycc.engine.monomials import monomials
from delaycc.engine.orbits import Orbit, variational_equation
from delaycc.engine.past import Past
from delaycc.engine.periodic import DEGREE, Mesh, Periodic, approximate
from delaycc.reduction.expansion import Expansion
from delaycc.reduction.frame import Frame

# Each factor is resolved on a panel, so their product needs about as many points as one of them.
NODES, WEIGHTS = legendre.leggauss(10)
_JACOBIAN_TOLERANCE = 1e-9  # that of the isostable series, from which it is made
_NUMBERS_AT_ONCE = 1_000_000  # larger batches only take more memory


@dataclass(frozen=True, eq=False)
class Histories:
    """Stretches of one stored solution. Number p ends at `ends[p]`, in the state `states[p]`."""

    past: Past
    ends: Array
    states: Array

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, which: Array | slice) -> Histories:
        return Histories(self.past, self.ends[which], self.states[which])

    def at(self, owners: Array, sigma: Array) -> Array:
        """History owners[k] at sigma[k] < 0, with the shape (k, n)."""
        return states_at(self.past, np.maximum(self.ends[owners] + sigma, self.past.times[0]))

    def batches(self, length: float, panels: float, width: int) -> Iterator[slice]:
        """Slices that bound the memory, for `width` numbers a node and `panels` more panels."""
        times = self.past.times
        pieces = np.searchsorted(times, self.ends) - np.searchsorted(times, self.ends - length)
        cost = (pieces.max(initial=0) + panels + 1) * NODES.size * width
        step = max(1, int(_NUMBERS_AT_ONCE // cost))
        return (slice(start, start + step) for start in range(0, len(self), step))


def quadrature(length: float, *breaks: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Gauss rules on [0, length], one for each of several owners: (owners, nodes, weights).

    For each pair (edges, origins), the rule of owner p has a panel edge at edges − origins[p].
    """
    count = breaks[0][1].size
    owners, cuts = [np.arange(count).repeat(2)], [np.tile([0.0, length], count)]
    for edges, origins in breaks:
        first = np.searchsorted(edges, origins, side="right")
        inside = np.maximum(np.searchsorted(edges, origins + length) - first, 0)
        owners.append(own := np.arange(count).repeat(inside))
        places = np.arange(own.size) + (first - np.cumsum(inside) + inside)[own]
        cuts.append(np.clip(edges[places] - origins[own], 0, length))
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    panels = np.flatnonzero(np.diff(cut) > 0)
    half = np.diff(cut)[panels, None] / 2
    nodes = cut[panels, None] + half * (NODES + 1)
    return owner[panels].repeat(NODES.size), nodes.ravel(), (half * WEIGHTS).ravel()


def _repeated(mesh: Mesh, low: float, high: float) -> Array:
    """The edges of a periodic mesh from `low` to `high`, and a little beyond."""
    first, last = (np.array([low, high]) - mesh.edges[0]) // mesh.period
    edges: Array = np.add.outer(np.arange(first, last + 2) * mesh.period, mesh.edges[:-1])
    return edges.ravel()


def _read(function: Expansion, parts: Array, phi: Array, amplitudes: Array) -> Array:
    """Some flat components of an expansion, with the shape (points, parts)."""
    terms = len(function.basis)
    components = (np.arange(terms)[:, None] * (function.function.size // terms) + parts).ravel()
    if terms <= 2:
        values = function.function.read(phi, components, np.zeros(components.size)).T
        if terms == 1:
            return values
        return np.asarray(values[:, : parts.size] + amplitudes * values[:, parts.size :])
    # With many terms, one matrix product for each interval is several times quicker.
    mesh, series = function.function.mesh, function.function.series[:, :, components]
    local = (phi - mesh.edges[0]) % mesh.period + mesh.edges[0]
    interval = np.searchsorted(mesh.edges[1:-1], local, side="right")
    order = np.argsort(interval, kind="stable")
    interval, amplitudes = interval[order], amplitudes[order].T
    x = 2 * (local[order] - mesh.edges[interval]) / mesh.widths[interval] - 1
    polynomials, powers = legendre.legvander(x, DEGREE).T, np.ones((terms, phi.size))
    for a, power in enumerate(function.basis.powers[1:], 1):
        k = int(np.argmax(power))
        lower = function.basis.index[tuple(p - (j == k) for j, p in enumerate(power))]
        np.multiply(powers[lower], amplitudes[k], out=powers[a])
    result = np.empty((phi.size, parts.size))
    starts = [*np.flatnonzero(np.diff(interval, prepend=-1)), phi.size]
    for own in map(slice, starts, starts[1:]):
        values = series[interval[own.start]].T @ polynomials[:, own]
        values = values.reshape(terms, parts.size, -1)
        result[order[own]] = np.einsum("ap,akp->kp", powers[:, own], values).T
    return result


class Pairing:
    """The pairing in one frame. It reads `reach` into the past, and leaves out longer delays.

    `amplitude` is a typical size of R. `groups` has each delay, and the entries that have it.
    """

    def __init__(self, solved: Solved, frame: Frame, reach: float, amplitude: float) -> None:
        orbit, equation = _with_few_delays(solved, frame)
        self.frame, self.layout, self.period = frame, equation.layout, equation.period
        delays, modes = self.layout.delays, frame.coordinates.count
        self.groups = [
            (float(delay), np.flatnonzero(delays == delay))
            for delay in np.unique(delays[(delays > 0) & (delays <= reach * (1 + 1e-12))])
        ]
        self.reach = self.groups[-1][0] if self.groups else 0.0
        self._jacobian = (
            _jacobian_on_manifold(orbit, self.layout, frame, amplitude)
            if frame.response.basis.order and self.groups
            else Expansion(monomials(modes, 0), equation.coefficients, delays.shape)
        )
        span = -self.reach - self.period, self.reach + 2 * self.period
        ahead = [_repeated(f.function.mesh, *span) for f in (frame.response, self._jacobian)]
        self._ahead = np.unique(np.concatenate(ahead))
        self._behind = _repeated(frame.manifold.function.mesh, *span)
        self._density = (self._ahead.size + self._behind.size) / np.ptp(self._behind)

    def advanced(self, amplitudes: Array, time: Array) -> Array:
        """exp(Λ time[k]) amplitudes[k, ...], where the last axis is the mode."""
        own = self.frame.coordinates
        factors = np.exp(time.reshape(-1, *[1] * (amplitudes.ndim - 1)) * own.rates)
        if not np.iscomplexobj(own.matrix):
            return np.asarray(amplitudes * factors)
        return np.asarray(((amplitudes @ own.matrix.T * factors) @ own.inverse.T).real)

    def kernel(self, entries: Array, phi: Array, amplitudes: Array, s: Array) -> Array:
        """z(s) Ae(s) for some entries, with the shape (points, entries, 1 + m)."""
        response, (rows, n) = self.frame.response, self.frame.response.shape
        later = self.advanced(amplitudes, s) if response.basis.order else amplitudes
        parts = (self.layout.rows[entries, None] + n * np.arange(rows)).ravel()
        z = _read(response, parts, phi + s, later).reshape(s.size, entries.size, rows)
        z[..., 1:] = self.advanced(z[..., 1:], -s)
        result: Array = z * _read(self._jacobian, entries, phi + s, later)[..., None]
        return result

    def __call__(self, histories: Histories, phi: Array, amplitudes: Array) -> Array:
        """⟨z, history − manifold⟩ at one point (φ, R) for each history, of shape (points, 1 + m).

        The phases lie between −T and 2T.
        """
        frame = self.frame
        now = histories.states - frame.manifold(phi, amplitudes)
        result: Array = np.einsum("pin,pn->pi", frame.response(phi, amplitudes), now)
        for delay, entries in self.groups:
            columns = self.layout.columns[entries]
            width = len(frame.manifold.basis) * entries.size * result.shape[1] + now.shape[1]
            for part in histories.batches(delay, self._density * delay, width):
                own = histories[part]
                owners, s, weights = quadrature(
                    delay,
                    (self._ahead, phi[part]),
                    (self._behind, phi[part] - delay),
                    (own.past.times, own.ends - delay),
                )
                at, sizes, sigma = phi[part][owners], amplitudes[part][owners], s - delay
                deviation = own.at(owners, sigma)[:, columns] - _read(
                    frame.manifold, columns, at + sigma, self.advanced(sizes, sigma)
                )
                terms = np.einsum(
                    "pei,pe->pi", self.kernel(entries, at, sizes, s), deviation * weights[:, None]
                )
                result[part] += np.add.reduceat(terms, np.searchsorted(owners, np.arange(len(own))))
        return result


def _with_few_delays(solved: Solved, frame: Frame) -> tuple[Orbit, LinearDDE]:
    """The linearization, with each distributed delay resolved only as finely as the frame needs.

    The cycle's own quadrature may be much finer, for the sake of fast modes, and here each of its
    nodes costs an integral.
    """
    orbit, windows = solved.orbit, solved.orbit.grid.field.windows
    spacing = min(float(np.mean(f.function.mesh.widths)) for f in (frame.manifold, frame.response))
    spacing = max(spacing, float(np.mean(orbit.shape.mesh.widths)) / 2)
    if not windows or any(w.kinked for w in windows) or spacing < 2 * orbit.linear_grid.spacing:
        return orbit, solved.equation
    orbit = replace(orbit, grid=GridField(orbit.grid.field, spacing))
    return orbit, variational_equation(orbit, max(_JACOBIAN_TOLERANCE / 100, orbit.error))


def _jacobian_on_manifold(
    orbit: Orbit, layout: Layout, frame: Frame, amplitude: float
) -> Expansion:
    """The entries of the Jacobian along the solutions on the manifold, as series in R."""
    grid, manifold, n = orbit.linear_grid, frame.manifold, orbit.shape.size
    basis = manifold.basis
    delays, which = np.unique(grid.delays, return_inverse=True)
    earlier = np.array([basis.substitution(flow) for flow in frame.coordinates.flow(-delays)])
    components = (grid.states[:, None] + n * np.arange(len(basis))).ravel()
    weights = np.outer(amplitude**basis.degrees, layout.ratios).ravel()

    def entries(times: Array) -> Array:
        taps = manifold.function.read(times, components, -grid.delays.repeat(len(basis)))
        taps = earlier[which].swapaxes(1, 2) @ taps.reshape(which.size, len(basis), -1)
        return grid.series(basis, times, taps, True)[1].T

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        return np.asarray((tail * weights).max(axis=1) / (height * weights).max())

    function = approximate(entries, manifold.function.mesh, _JACOBIAN_TOLERANCE, errors)[0]
    return Expansion(basis, function, layout.rows.shape)
