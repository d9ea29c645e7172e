"""The point (φ, R) of a history: where the history less the manifold pairs to zero.

In the Floquet frame that is the orthogonality condition of Kotani et al. In the isostable frame
the responses are the gradients of the coordinates, so the error of the point is of second order in
the history's distance from the manifold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.threads import one_blas_thread
from delaycc.reduction.frames.validity import directions
from delaycc.reduction.locate.scan import Roots, Scan

_CONVERGED = 1e-8  # a last step, in radians and units of R. The error after it is far smaller.
_LONGEST_STEP = 0.3  # in the same units, so that the iteration stays with the root that it is near
_ITERATIONS = 40
_ROUNDING = 1e-10  # of the period: a phase this little below 0 is 0, and not almost T
_CLOSE_CALL = 1.05  # the scan cannot rank two roots whose |R| differ by a smaller factor
# A root at quite another phase can have a small |R| by chance. One is left out if the history is
# far from the manifold there, and this many times as far as at the root nearest to the cycle.
_FAR, _SPURIOUS = 0.05, 3.0
# Of the half range. At this distance from the manifold, (φ, R) leaves out as much as it describes.
_REMOTE = 0.5
_RINGS = (0.2, 0.4, 0.6, 0.8, 0.95)  # parts of the trusted range at which to sample the manifold
_HISTORIES_AT_ONCE = 250


class Found(NamedTuple):
    """For each history: (φ, R), and its distance from the manifold. NaN where there is no root.

    `remote` marks the points that are too far from their history to describe it, and `stray` those
    of them that are on another part of the cycle than the one that the history is near.
    """

    points: Array
    distances: Array
    remote: Array
    stray: Array


def _allowed(roots: Roots, count: int) -> Array:
    """For each history, the distance from the manifold beyond which a root is spurious."""
    order, allowed = np.argsort(-roots.from_cycle), np.full(count, np.inf)
    allowed[roots.owners[order]] = np.maximum(_FAR, _SPURIOUS * roots.from_manifold[order])
    return allowed


class Locator:
    """Locates histories in the frame of `pairing`. `floquet` is the Floquet frame's pairing.

    `unit` is a large amplitude. In the isostable frame, `span` is the trusted range of amplitudes.
    """

    def __init__(
        self, pairing: Pairing, floquet: Pairing, unit: float, span: tuple[float, float] | None
    ) -> None:
        self._pairing, self._scan, self._span = pairing, Scan(floquet, unit), span
        self._frame, self.reach = pairing.frame, pairing.reach
        self._units = np.array([pairing.period / (2 * np.pi), *[unit] * self._modes])

    @property
    def _modes(self) -> int:
        return self._frame.coordinates.count

    @one_blas_thread()
    def __call__(self, histories: Histories) -> Found:
        """The phase is in [0, T). In the isostable frame, R may be a little out of range."""
        points = np.empty((len(histories), 1 + self._modes))
        distances, nearest = np.empty((2, len(histories)))
        with np.errstate(all="ignore"):  # far from the cycle the series overflow, and give NaN
            for start in range(0, len(histories), _HISTORIES_AT_ONCE):
                part = slice(start, start + _HISTORIES_AT_ONCE)
                samples = self._scan.samples(histories[part])
                search = self._floquet if self._span is None else self._isostable
                points[part] = found = search(histories[part], samples)
                distances[part] = self._distance(samples, np.nan_to_num(found)) + 0 * found[:, 0]
                nearest[part] = self._scan.from_cycle(samples)
        stray = distances > np.maximum(_FAR, _SPURIOUS * nearest)
        return Found(points, distances, stray | (distances > _REMOTE), stray)

    def wrapped(self, points: Array) -> Array:
        """The same points with φ in [0, T). With a negative multiplier, a turn flips R."""
        period = self._pairing.period
        turns = np.floor(points[:, 0] / period + _ROUNDING)
        signs = np.where(np.nan_to_num(turns[:, None]) % 2, self._frame.coordinates.twists, 1)
        phase = np.maximum(points[:, 0] - turns * period, 0)
        return np.column_stack([phase, points[:, 1:] * signs])

    def _distance(self, samples: Array, points: Array) -> Array:
        own = self._scan.on(self._frame, points[:, 0], points[:, 1:])
        return np.asarray(np.linalg.norm((samples - own) * self._scan.metric, axis=1))

    def _floquet(self, histories: Histories, samples: Array) -> Array:
        """The root with the least |R|, or with no amplitude the one nearest to the history."""
        owners, starts, slopes, from_cycle, from_manifold = roots = self._scan.roots(samples)
        allowed = _allowed(roots, len(histories))
        ranks = np.linalg.norm(starts[:, 1:], axis=1) if self._modes else from_cycle
        waiting = np.isfinite(ranks) & (from_manifold <= allowed[owners])
        best = np.full((len(histories), 1 + self._modes), np.nan)
        while waiting.any():
            least = np.full(len(histories), np.inf)
            np.minimum.at(least, owners[waiting], ranks[waiting])
            tried = np.flatnonzero(waiting & (ranks <= _CLOSE_CALL * least[owners]))
            jacobians = np.tile(-np.eye(1 + self._modes), (tried.size, 1, 1))
            jacobians[:, :, 0] = slopes[tried] * self._units[0] / self._units
            found = self._solve(histories[owners[tried]], starts[tried], np.linalg.inv(jacobians))
            good = np.flatnonzero(np.isfinite(found[:, 0]))
            exact = np.linalg.norm(found[:, 1:], axis=1) if self._modes else ranks[tried]
            good = good[np.argsort(-exact[good])]
            best[owners[tried[good]]] = found[good]  # the last to be written, the least, stays
            waiting[tried] = False
            waiting &= np.isnan(best[owners, 0])
        return best

    @cached
    def _landmarks(self) -> tuple[Array, Array]:
        """Points spread over the trusted part of the manifold, and their weighted samples."""
        assert self._span is not None
        rays = directions(self._modes)
        rays = rays * np.minimum(
            np.where(rays < 0, -self._span[0], self._span[1]), 3 * self._units[1]
        )
        amplitudes = np.vstack([0 * rays[:1], *(ring * rays for ring in _RINGS)])
        phases = self._scan.phases[: -1 : 2 * self._modes]
        points = np.column_stack(
            [phases.repeat(len(amplitudes)), np.tile(amplitudes, (phases.size, 1))]
        )
        samples = self._scan.on(self._frame, phases[:, None], amplitudes)
        return points, samples.reshape(len(points), -1) * self._scan.metric

    def _isostable(self, histories: Histories, samples: Array) -> Array:
        """The root near the manifold's nearest point, or else near a Floquet frame's root."""
        assert self._span is not None
        points, marks = self._landmarks
        squares = (marks**2).sum(axis=1) - 2 * (samples * self._scan.metric) @ marks.T
        best = self._solve(histories, points[np.argmin(squares, axis=1)])
        roots = self._scan.roots(samples)
        allowed = _allowed(roots, len(histories))
        plausible = roots.from_manifold <= allowed[roots.owners]
        owners, starts = roots.owners[plausible], roots.points[plausible]
        for _ in range(2):  # the two roots of each history that have the least |R|
            order = np.argsort(np.linalg.norm(starts[:, 1:], axis=1))
            order = order[~self._trusted(best)[owners[order]]]
            tried = order[np.unique(owners[order], return_index=True)[1]]
            found = self._solve(histories[owners[tried]], starts[tried])
            better = self._trusted(found)
            best[owners[tried[better]]] = found[better]
            owners, starts = np.delete(owners, tried), np.delete(starts, tried, axis=0)
        best[self._distance(samples, np.nan_to_num(best)) > allowed] = np.nan
        return best

    def _trusted(self, points: Array, margin: float = 1.0) -> Array:
        if self._span is None:
            return np.asarray(np.isfinite(points).all(axis=1))
        size = points[:, 1] if self._modes == 1 else np.linalg.norm(points[:, 1:], axis=1)
        return np.asarray((size >= margin * self._span[0]) & (size <= margin * self._span[1]))

    def _solve(self, histories: Histories, starts: Array, inverses: Array | None = None) -> Array:
        """Broyden's method for each history. `inverses` are the first inverse Jacobians, in units.

        On the manifold the Jacobian of the isostable frame is minus the identity, the default.
        """
        points, result = starts.copy(), np.full(starts.shape, np.nan)
        if inverses is None:
            inverses = np.tile(-np.eye(1 + self._modes), (len(starts), 1, 1))
        active = np.arange(len(starts))
        steps = before = np.zeros_like(starts)
        for iteration in range(_ITERATIONS):
            if not active.size:
                break
            own = points[active]
            misses = self._pairing(histories[active], own[:, 0], own[:, 1:]) / self._units
            if iteration:
                moved = np.einsum("pij,pj->pi", inverses, misses - before)
                row = np.einsum("pi,pij->pj", steps, inverses)
                row /= (steps * moved).sum(axis=1, keepdims=True)
                inverses = inverses + (steps - moved)[:, :, None] * row[:, None, :]
            steps = -np.einsum("pij,pj->pi", inverses, misses)
            sizes = np.abs(steps[:, : 1 if self._span is None else None]).max(axis=1)
            steps /= np.maximum(sizes / _LONGEST_STEP, 1)[:, None]
            points[active] = own = own + steps * self._units
            large = np.maximum(np.abs(own[:, 1:] / self._units[1:]).max(axis=1, initial=0), 1)
            done = np.maximum(np.abs(steps), np.abs(misses) / 100).max(axis=1) < _CONVERGED * large
            result[active[done]] = own[done]
            near = np.abs(own[:, 0] - starts[active, 0]) < self._pairing.period / 2
            go_on = ~done & near & self._trusted(own, 1.5)
            active, steps, before, inverses = (a[go_on] for a in (active, steps, misses, inverses))
        return self.wrapped(result)
