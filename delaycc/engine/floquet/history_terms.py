"""The bilinear form as weights on a history, for lags that vary and for neutral entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.gauss import edges_within, gauss_panels
from delaycc.engine.periodic.lags import Lags
from delaycc.engine.roots import newton

# Off the cycle, this many steps of Newton's method move a panel's edge to where the lag puts it.
_STEPS = 4

# along(entries, phi, amplitudes, s) is a quantity at the time s after each point (φ, R).
Along = Callable[[Array, Array, Array, Array], Array]


class Weights(NamedTuple):
    """Term k adds values[k, e] times what entry e reads at sigma[k], to the history owners[k]."""

    owners: Array
    sigma: Array
    values: Array


@dataclass(frozen=True, eq=False)
class HistoryTerms:
    """The integrals and point terms of the form, by Gauss rules of so many `points`.

    `kernel` gives z(s) Ae(s), with the shape (points, entries, responses), and is smooth between
    the phases `ahead`. `off_cycle` gives the lag, with the shape (points, 1), if that depends on R.
    Slopes are central differences with the `step`.
    """

    lags: Lags
    kernel: Along
    off_cycle: Along | None
    ahead: Array
    points: int
    step: float

    def __call__(
        self,
        entries: Array,
        length: float,
        phi: Array,
        amplitudes: Array,
        *kinks: tuple[Array, Array],
    ) -> Weights:
        """The terms of entries that share a lag of at most `length`, for histories at (φ, R).

        For each pair (edges, origins) in `kinks`, history p is smooth between edges − origins[p].
        """
        layout, first = self.lags.layout, entries[:1]
        off_cycle = self.off_cycle if layout.varying[entries[0]] >= 0 else None

        def sigma(owners: Array, s: Array) -> Array:
            if off_cycle is None:
                return np.asarray(s - self.lags(first, phi[owners] + s))
            lags = off_cycle(first, phi[owners], amplitudes[owners], s)[:, 0]
            return np.asarray(s - np.maximum(lags, 0))

        def speed(owners: Array, s: Array) -> Array:
            if off_cycle is None:
                return self.lags.speeds(first, phi[owners] + s)
            return self._slope(sigma, owners, s)

        def kernel(owners: Array, s: Array) -> Array:
            return self.kernel(entries, phi[owners], amplitudes[owners], s)

        def passed_on(owners: Array, s: Array) -> Array:
            return np.asarray(kernel(owners, s) / speed(owners, s)[:, None, None])

        # A panel ends wherever the history ends or is not smooth.
        everyone, now = np.arange(phi.size), np.zeros(phi.size)
        found = [edges_within(edges, origins - length, length) for edges, origins in kinks]
        whose = np.concatenate([everyone, *(owners for owners, _ in found)])
        levels = np.concatenate([now, *(places - length for _, places in found)])
        which, times = self.lags.readers(entries[0], phi[whose] + levels)
        whose, levels, cuts = whose[which], levels[which], times - phi[whose[which]]
        if off_cycle is not None:
            cuts, _ = newton(
                lambda s: (sigma(whose, s) - levels, speed(whose, s)), cuts, _STEPS, longest=length
            )
        owners, places = edges_within(self.ahead, phi, length)
        owners, s, weights = gauss_panels(
            self.points,
            np.concatenate([everyone, everyone, owners, whose]),
            np.clip(np.nan_to_num(np.concatenate([now, now + length, places, cuts])), 0, length),
        )
        reads = sigma(owners, s)
        owners, s, weights, reads = (part[reads < 0] for part in (owners, s, weights, reads))
        values = kernel(owners, s)
        neutral = layout.orders[entries, None] > 0
        if not neutral.any():
            return Weights(owners, reads, values * weights[:, None, None])
        values = np.where(neutral, -self._slope(passed_on, owners, s), values)
        return Weights(
            np.append(owners, everyone),
            np.append(reads, sigma(everyone, now)),
            np.concatenate([values * weights[:, None, None], -passed_on(everyone, now) * neutral]),
        )

    def _slope(self, function: Callable[[Array, Array], Array], owners: Array, s: Array) -> Array:
        rise = function(owners, s + self.step) - function(owners, s - self.step)
        return np.asarray(rise / (2 * self.step))
