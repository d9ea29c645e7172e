"""The lag τe(t) of each entry along a period, and the times t that read a given time t − τe(t)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import EPSILON, Array, cached, ragged
from delaycc.engine.periodic.layout import Layout
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.roots import newton, sign_changes

# The time that is read hardly moves at a turning point, so this many halvings place it to rounding.
_TURNING_HALVINGS = 30
# Newton's method needs about this many steps from a bracket between neighbouring samples.
_STEPS = 3
# Next to a turning point each step only halves the distance, and so it gets this many rounds.
_MOST_ROUNDS = 12
# The time that is read has this much rounding, as a part of the times and lags involved.
_ROUNDING = 8 * EPSILON
# The sense in which it turns is read this part of the period from a turning point.
_BESIDE = 1e-7
# Kinks with a higher power than these, or more kinks than this, are left to refinement.
_KINK_POWERS = (0.5, 1.5, 2.5)
_MOST_KINKS = 12
# Towards a kink, each edge is this part as far from it as the last, as degree 16 allows. In
# periods, the distances run from this power of that part to the least that a mesh may have.
_GRADING = 0.42
_FARTHEST = 4
_NEAREST = 1e-13


@dataclass(frozen=True, eq=False)
class Lags:
    """The lags of a layout's entries. Component j of `function` is its varying lag number j."""

    layout: Layout
    function: Periodic | None

    def __call__(self, entries: Array | int, times: Array) -> Array:
        """τe(t), for entries and times that broadcast together."""
        fixed = self.layout.fixed_lags[entries]
        # The fit of a lag that touches 0 may dip below it.
        result: Array = fixed + np.maximum(self._varying(self.function, entries, times), 0)
        return result

    def speeds(self, entries: Array | int, times: Array) -> Array:
        """1 − τe'(t), the rate at which the time that is read advances."""
        return 1 - self._varying(self._slopes, entries, times)

    def _varying(self, function: Periodic | None, entries: Array | int, times: Array) -> Array:
        which, times = np.broadcast_arrays(self.layout.varying[entries], times)
        values = np.zeros(times.shape)
        if function is not None:
            varies = which >= 0
            values[varies] = function.each(which[varies], times[varies])
        return values

    @cached
    def _slopes(self) -> Periodic | None:
        return None if self.function is None else self.function.derivative()

    @cached
    def turning_points(self) -> Array:
        """The times within a period at which some time that is read turns back, or forward."""
        slopes = self._slopes
        if slopes is None:
            return np.empty(0)
        times = slopes.mesh.split(2).points.ravel()
        return sign_changes(lambda at: 1 - slopes(at).T, times, _TURNING_HALVINGS)[0]

    @cached
    def _samples(self) -> tuple[Array, Array]:
        """Times that span a period, between which each t − τ is monotone, and the lags at them."""
        if self.function is None:
            return np.zeros(1), np.empty((0, 1))
        times = np.unique(np.append(self.function.mesh.split(2).points, self.turning_points))
        lags = np.maximum(self.function(times).T, 0)
        lags[:, -1] = lags[:, 0]
        return times, lags

    @cached
    def shortest(self) -> Array:
        """The least lag of each entry, as the samples show it."""
        return self.layout.with_lags(self._samples[1].min(axis=1)).fixed_lags

    @cached
    def longest(self) -> Array:
        """A lag that each entry never passes. It is the lag itself if that is fixed."""
        lags = self._samples[1]
        # Near a maximum, a smooth function passes its samples by less than their second difference.
        margin = np.abs(np.diff(lags, 2)).max(axis=1, initial=0)
        return self.layout.with_lags(lags.max(axis=1) + margin).fixed_lags

    def kink_edges(self, tolerance: float) -> Array:
        """Edges that close in on the kinks of an adjoint, until it is resolved to the tolerance.

        Where the time that is read turns back, the adjoint starts off as a square root on one side.
        Each lag then carries that kink to an earlier time, with a power that is higher by 1.
        """
        if self.function is None or not self.turning_points.size:
            return np.empty(0)
        period = self.function.period
        firsts = np.array([group[0] for group in self.layout.groups(np.flatnonzero(self.longest))])
        entries, times = np.broadcast_arrays(firsts[:, None], self.turning_points)
        before, after = (self.speeds(entries, times + k * _BESIDE * period) for k in (-1, 1))
        turns = before * after < 0
        kinks, sides = (times - self(entries, times))[turns], np.sign(after[turns])
        edges = [np.empty(0)]
        for power in _KINK_POWERS:
            if kinks.size > _MOST_KINKS:
                break
            count = int(np.log(max(tolerance ** (1 / power), _NEAREST)) / np.log(_GRADING))
            distances = np.append(period * _GRADING ** np.arange(_FARTHEST, count + 1), 0)
            edges.append((kinks[:, None] + sides[:, None] * distances).ravel())
            sides = (sides * np.sign(self.speeds(firsts[:, None], kinks))).ravel()
            kinks = (kinks - self(firsts[:, None], kinks)).ravel()
        return np.concatenate(edges)

    def readers(self, entry: int, levels: Array) -> tuple[Array, Array]:
        """All pairs (k, t) with t − τe(t) = levels[k], as two arrays.

        Each level has one, or an odd number of them where τe' passes 1.
        """
        which = self.layout.varying[entry]
        if self.function is None or which < 0:
            return np.arange(levels.size), levels + self.layout.fixed_lags[entry]
        period = self.function.period
        times, lags = self._samples
        read = times - lags[which]
        # Copies of the levels, a period apart, cover all that one period reads.
        folded = (levels - read[0]) % period + read[0]
        earliest, latest = np.floor((np.array([read.min(), read.max()]) - read[0]) / period)
        copies = np.add.outer(np.arange(earliest, latest + 1) * period, folded).ravel()
        order = np.argsort(copies)
        places = np.searchsorted(copies[order], read)
        segment, found = ragged(np.minimum(places[:-1], places[1:]), np.abs(np.diff(places)))
        targets, owners = copies[order[found]], order[found] % max(levels.size, 1)
        low, high, rise = times[segment], times[segment + 1], np.diff(read)[segment]
        signs = np.sign(rise)

        def miss(at: Array) -> tuple[Array, Array]:
            return signs * (at - self(entry, at) - targets), signs * self.speeds(entry, at)

        roots = low + (high - low) * (targets - read[segment]) / rise
        noise = _ROUNDING * (np.abs(times).max() + lags[which].max())
        for _ in range(_MOST_ROUNDS):
            roots, _ = newton(miss, roots, _STEPS, within=(low, high))
            if (np.abs(roots - self(entry, roots) - targets) <= noise).all():
                break
        return owners, roots + levels[owners] - targets
