"""The ways to solve g(φ, R) = ⟨response(φ, R), X − manifold(φ, R)⟩ = 0 for a history X.

The equation has several roots. A search chooses where Broyden's method starts, and which root
counts. Each frame names its search in `Frame.search`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.reduction.frames.validity import directions
from delaycc.reduction.locate.scan import Roots, Scan

# Steps are measured in radians and in units of R. After one this small, the error is far smaller.
_CONVERGED = 1e-8
# A step is no longer than this, so that the iteration stays with the root that it is near.
_LONGEST_STEP = 0.3
_ITERATIONS = 40
# The scan cannot rank two roots whose |R| differ by a smaller factor than this.
_CLOSE_CALL = 1.05
# A root at quite another phase can have a small |R| by chance. One is left out if the history is
# far from the manifold there, and this many times as far as at the root nearest to the cycle.
_FAR, _SPURIOUS = 0.05, 3.0
# The manifold is sampled at these parts of the trusted range.
_RINGS = (0.2, 0.4, 0.6, 0.8, 0.95)
# An iterate may pass the trusted range by this factor, since the next step can bring it back.
_OVERSHOOT = 1.5
# If the nearest point leads to no root, so many of the Floquet frame's roots are tried.
_FALLBACKS = 2


def spurious_beyond(distances: Array) -> Array:
    """The distance at which a root is spurious, for histories that are so near at their best."""
    return np.asarray(np.maximum(_FAR, _SPURIOUS * distances))


def _allowed(roots: Roots, count: int) -> Array:
    """For each of `count` histories, the distance beyond which one of its roots is spurious."""
    allowed = np.full(count, np.inf)
    # The last to be written, which is the root nearest to the cycle, stays.
    order = np.argsort(-roots.from_cycle)
    allowed[roots.owners[order]] = spurious_beyond(roots.from_manifold[order])
    return allowed


class Search(ABC):
    """Finds roots in the frame of `pairing`. `unit` is a large amplitude."""

    converged = _CONVERGED

    def __init__(self, pairing: Pairing, scan: Scan, unit: float) -> None:
        self._pairing, self._scan = pairing, scan
        self._modes = pairing.frame.modes
        self._units = np.append(pairing.period / (2 * np.pi), np.full(self._modes, unit))

    @abstractmethod
    def __call__(self, histories: Histories, samples: Array) -> Array:
        """The unwrapped (φ, R) of each history, with the shape (histories, 1 + modes), or NaN."""

    @abstractmethod
    def _step_sizes(self, steps: Array) -> Array:
        """The size of each step, in the directions in which g is not linear."""

    @abstractmethod
    def _within_reach(self, points: Array) -> Array:
        """Which iterates are worth another step."""

    def seen_from(self, histories: Histories, points: Array) -> Histories:
        """The histories as the pairing takes them at some points."""
        return histories

    def _minus_identities(self, count: int) -> Array:
        return np.tile(-np.eye(self._units.size), (count, 1, 1))

    def _misses(self, histories: Histories, points: Array) -> Array:
        """g for each history at its point."""
        return self._pairing(self.seen_from(histories, points), points[:, 0], points[:, 1:])

    def _solve(self, histories: Histories, starts: Array, inverses: Array) -> Array:
        """Broyden's method for each history, from inverse Jacobians in the search's units."""
        points = starts.copy()
        result = np.full(starts.shape, np.nan)
        active = np.arange(len(starts))
        steps = before = np.zeros_like(starts)
        for iteration in range(_ITERATIONS):
            if not active.size:
                break
            here = points[active]
            misses = self._misses(histories[active], here) / self._units
            if iteration:
                inverses = _broyden_update(inverses, steps, misses - before)
            steps = -np.einsum("pij,pj->pi", inverses, misses)
            steps /= np.maximum(self._step_sizes(steps) / _LONGEST_STEP, 1)[:, None]
            points[active] = here = here + steps * self._units
            large = np.abs(here / self._units)[:, 1 : 1 + self._modes].max(axis=1, initial=1)
            remaining = np.maximum(np.abs(steps), np.abs(misses) / 100).max(axis=1)
            done = remaining < self.converged * large
            result[active[done]] = here[done]
            near = np.abs(here[:, 0] - starts[active, 0]) < self._pairing.period / 2
            go_on = ~done & near & self._within_reach(here)
            active, steps, before, inverses = (a[go_on] for a in (active, steps, misses, inverses))
        return result


def _broyden_update(inverses: Array, steps: Array, changes: Array) -> Array:
    """H + (s − H y) sᵀH / (sᵀH y), for inverse Jacobians H, steps s and changes y of g."""
    moved = np.einsum("pij,pj->pi", inverses, changes)
    row = np.einsum("pi,pij->pj", steps, inverses)
    row /= (steps * moved).sum(axis=1, keepdims=True)
    return np.asarray(inverses + (steps - moved)[:, :, None] * row[:, None, :])


class LeastAmplitudeSearch(Search):
    """For a frame that is linear in R, all of whose roots the scan finds."""

    def __call__(self, histories: Histories, samples: Array) -> Array:
        """The root with the least |R|, or with no amplitude the one nearest to the history."""
        roots = self._scan.roots(samples)
        owners, starts, slopes, from_cycle, from_manifold = roots
        allowed = _allowed(roots, len(histories))
        ranks = np.linalg.norm(starts[:, 1:], axis=1) if self._modes else from_cycle
        waiting = np.isfinite(ranks) & (from_manifold <= allowed[owners])
        best = np.full((len(histories), 1 + self._modes), np.nan)
        while waiting.any():
            least = np.full(len(histories), np.inf)
            np.minimum.at(least, owners[waiting], ranks[waiting])
            tried = np.flatnonzero(waiting & (ranks <= _CLOSE_CALL * least[owners]))
            jacobians = self._minus_identities(tried.size)
            jacobians[:, :, 0] = slopes[tried] * self._units[0] / self._units
            found = self._solve(histories[owners[tried]], starts[tried], np.linalg.inv(jacobians))
            good = np.flatnonzero(np.isfinite(found[:, 0]))
            exact = np.linalg.norm(found[:, 1:], axis=1) if self._modes else ranks[tried]
            good = good[np.argsort(-exact[good])]
            # The last to be written, which is the least, stays.
            best[owners[tried[good]]] = found[good]
            waiting[tried] = False
            waiting &= np.isnan(best[owners, 0])
        return best

    def _step_sizes(self, steps: Array) -> Array:
        return np.asarray(np.abs(steps[:, 0]))

    def _within_reach(self, points: Array) -> Array:
        return np.asarray(np.isfinite(points).all(axis=1))


class NearestPointSearch(Search):
    """For a frame that is a series in R, trusted for the amplitudes in `span`.

    Its responses are the gradients of its coordinates, so on the manifold the Jacobian of g is
    minus the identity.
    """

    def __init__(
        self, pairing: Pairing, scan: Scan, unit: float, span: tuple[float, float]
    ) -> None:
        super().__init__(pairing, scan, unit)
        self._span = span

    def __call__(self, histories: Histories, samples: Array) -> Array:
        """The root near the manifold's nearest point, or else near a Floquet frame's root."""
        points, marks = self._landmarks
        squares = (marks**2).sum(axis=1) - 2 * (samples * self._scan.metric) @ marks.T
        best = self._solve(
            histories, points[np.argmin(squares, axis=1)], self._minus_identities(len(histories))
        )
        roots = self._scan.roots(samples)
        allowed = _allowed(roots, len(histories))
        plausible = roots.from_manifold <= allowed[roots.owners]
        owners, starts = roots.owners[plausible], roots.points[plausible]
        for _ in range(_FALLBACKS):
            # Each history that has no root yet tries its start with the least |R|.
            order = np.argsort(np.linalg.norm(starts[:, 1:], axis=1))
            order = order[~self._trusted(best)[owners[order]]]
            tried = order[np.unique(owners[order], return_index=True)[1]]
            found = self._solve(
                histories[owners[tried]], starts[tried], self._minus_identities(tried.size)
            )
            better = self._trusted(found)
            best[owners[tried[better]]] = found[better]
            owners, starts = np.delete(owners, tried), np.delete(starts, tried, axis=0)
        distances = self._scan.from_manifold(samples, self._pairing.frame, np.nan_to_num(best))
        best[distances > allowed] = np.nan
        return best

    @cached
    def _landmarks(self) -> tuple[Array, Array]:
        """Points spread over the trusted part of the manifold, and their weighted samples."""
        rays = directions(self._modes)
        rays = rays * np.minimum(
            np.where(rays < 0, -self._span[0], self._span[1]), 3 * self._units[1]
        )
        amplitudes = np.vstack([0 * rays[:1], *(ring * rays for ring in _RINGS)])
        phases = self._scan.phases[: -1 : 2 * self._modes]
        points = np.column_stack(
            [phases.repeat(len(amplitudes)), np.tile(amplitudes, (phases.size, 1))]
        )
        samples = self._scan.sampling.of_manifold(self._pairing.frame, phases[:, None], amplitudes)
        return points, samples.reshape(len(points), -1) * self._scan.metric

    def _trusted(self, points: Array, margin: float = 1.0) -> Array:
        size = points[:, 1] if self._modes == 1 else np.linalg.norm(points[:, 1:], axis=1)
        return np.asarray((size >= margin * self._span[0]) & (size <= margin * self._span[1]))

    def _step_sizes(self, steps: Array) -> Array:
        return np.asarray(np.abs(steps).max(axis=1))

    def _within_reach(self, points: Array) -> Array:
        return self._trusted(points, _OVERSHOOT)
