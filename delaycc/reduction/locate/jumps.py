"""Locating a history on a cycle with jumps.

A mode holds the shift of a jump in time as the deviation just before it. So the pairing must see a
history that jumps when the cycle does. Between the two times, the history is carried on from the
side on which the cycle is. With its jump at σh and the cycle's at σc, it gains

    (step + turn · (σ − σh)) · (H(σ − σc) − H(σ − σh)),

where `step` and `turn` are the jumps of its value and its slope, and H is the unit step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.periodic.orbits import Orbit
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import Search, spurious_beyond

# A state jumps if it changes at once by more than this part of its half range.
_LEAST_JUMP = 1e-6
# The two sides of a jump are read this part of the period away, which is clear of its sliver.
_BESIDE = 1e-8
# A jump of a history is the cycle's if it is within this part of the period of it.
_SAME_JUMP = 0.1
# The frame is of first order, so a root further than this part of the period from where the history
# is near the cycle has a large amplitude that only mimics the history.
_FARTHEST_ROOT = 0.15
# So many of the phases at which a history is locally nearest to the cycle are tried.
_STARTS = 3


def jump_times(past: Past, last: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """The times at which a stored solution jumps, and its states (jumps, n) before and after.

    It ends in the state `last`, and `sizes` are the half ranges of the states.
    """
    edges, rates, pieces = past
    powers = (np.diff(edges) * rates)[:, None] ** np.arange(pieces.shape[2])
    before = np.einsum("kij,kj->ki", pieces, powers)
    after = np.vstack([pieces[1:, :, 0], last])
    jumps = (np.abs(after - before) > _LEAST_JUMP * sizes).any(axis=1)
    return edges[1:][jumps], before[jumps], after[jumps]


class _Move(NamedTuple):
    """A jump at the `time` of the stored solution, and its σc for each history. That may be NaN."""

    time: Array
    step: Array
    turn: Array
    target: Array


@dataclass(frozen=True, eq=False)
class _InStep(Histories):
    """Histories whose jumps are moved. Each of the `moves` has a row for each history."""

    moves: tuple[_Move, ...] = ()

    def __getitem__(self, which: Array | slice) -> _InStep:
        moves = tuple(_Move(*(part[which] for part in move)) for move in self.moves)
        some = super().__getitem__(which)
        assert isinstance(some, _InStep)
        return replace(some, moves=moves)

    @property
    def present(self) -> Array:
        return np.asarray(super().present + self._gain(np.arange(len(self)), np.zeros(len(self))))

    def at(self, owners: Array, sigma: Array) -> Array:
        return np.asarray(super().at(owners, sigma) + self._gain(owners, sigma))

    def _gain(self, owners: Array, sigma: Array) -> Array:
        total = np.zeros((sigma.size, self.states.shape[1]))
        for time, step, turn, target in self.moves:
            since = self.ends[owners] + sigma - time[owners]
            sides = (sigma >= target[owners]).astype(float) - (since >= 0)
            sides[np.isnan(target[owners])] = 0
            total += sides[:, None] * (step[owners] + since[:, None] * turn[owners])
        return total


class JumpSearch(Search):
    """Starts where a history is near the cycle, since the scan does not see the impulses."""

    # A sliver's width, and so the size of its impulse, is known to only about five digits.
    converged = 1e-6

    def __init__(self, pairing: Pairing, scan: Scan, unit: float, orbit: Orbit) -> None:
        super().__init__(pairing, scan, unit)
        assert orbit.itinerary is not None
        self._resets = np.array([jump.time for jump in orbit.itinerary.jumps if jump.events])

    def __call__(self, histories: Histories, samples: Array) -> Array:
        """The root that is nearest to the history, of those that the starts lead to."""
        scan = self._scan
        squares = scan.squares_from_cycle(samples)
        padded = np.pad(squares, ((0, 0), (1, 1)), constant_values=np.inf)
        dips = np.where((squares <= padded[:, :-2]) & (squares < padded[:, 2:]), squares, np.inf)
        dips[dips > spurious_beyond(scan.from_cycle(samples))[:, None] ** 2] = np.inf
        best = np.full((len(histories), 1 + self._modes), np.nan)
        least = np.full(len(histories), np.inf)
        for places in np.argsort(dips, axis=1)[:, :_STARTS].T:
            tried = np.flatnonzero(dips[np.arange(len(dips)), places] < least**2)
            if not tried.size:
                break
            starts = np.zeros((tried.size, 1 + self._modes))
            starts[:, 0] = scan.phases[places[tried]]
            found = self._solve(histories[tried], starts, self._minus_identities(tried.size))
            points = np.nan_to_num(found)
            seen = scan.sampling.of_histories(self.seen_from(histories[tried], points))
            distances = scan.from_manifold(seen, self._pairing.frame, points)
            near = np.abs(found[:, 0] - starts[:, 0]) < _FARTHEST_ROOT * self._pairing.period
            better = near & (distances < least[tried])
            best[tried[better]] = found[better]
            least[tried[better]] = distances[better]
        return best

    def seen_from(self, histories: Histories, points: Array) -> Histories:
        """The histories, with their jumps where the cycle has them at some points (φ, R)."""
        if not self._resets.size:
            return histories
        period, ends = self._pairing.period, histories.ends
        times, steps, turns = self._jumps(histories.past)
        stop = np.searchsorted(times, ends, side="right")
        first = np.searchsorted(times, ends - self._pairing.reach - _SAME_JUMP * period)
        moves = []
        for k in range(int((stop - first).max(initial=0))):
            which = np.minimum(first + k, times.size - 1)
            sigma = times[which] - ends
            gaps = (self._resets - (points[:, :1] + sigma[:, None]) + period / 2) % period
            gaps -= period / 2
            gap = gaps[np.arange(len(gaps)), np.abs(gaps).argmin(axis=1)]
            matched = (first + k < stop) & (np.abs(gap) < _SAME_JUMP * period)
            target = np.where(matched, sigma + gap, np.nan)
            moves.append(_Move(times[which], steps[which], turns[which], target))
        return _InStep(histories.past, ends, histories.states, histories.shifts, moves=tuple(moves))

    def _jumps(self, past: Past) -> tuple[Array, Array, Array]:
        """The time, the step and the turn of each jump inside a stored solution."""
        period = self._pairing.period
        times = jump_times(past, states_at(past, past.times[-1:])[0], self._scan.swing)[0]
        beside = _BESIDE * period
        times = times[np.diff(times, prepend=-np.inf) > 2 * beside]
        far_left, left, right, far_right = (
            states_at(past, times + k * beside) for k in (-2, -1, 1, 2)
        )
        steps = (2 * right - far_right) - (2 * left - far_left)
        return times, steps, ((far_right - right) - (left - far_left)) / beside

    def _step_sizes(self, steps: Array) -> Array:
        return np.asarray(np.abs(steps[:, 0]))

    def _within_reach(self, points: Array) -> Array:
        return np.asarray(np.isfinite(points).all(axis=1))
