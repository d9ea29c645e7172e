"""Bringing a history next to the cycle, by whole turns of its angles and along its symmetries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.symmetry.aligning import nearest_angle
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import Search
from delaycc.reduction.locate.turns import Turns

# A history is compared with the cycle at so many of its times, and at most so many phases. That
# need only be good to a part of a turn.
_TIMES, _PHASES = 9, 160


class Alignment:
    """Moves histories so that each is nearest to the cycle at some phase in [0, T].

    The symmetries have the `rotations` and `rates` of the frame's angles θ. Along a translation the
    manifold moves by itself, so a history is moved back by θ − ωφ there, and otherwise by θ.
    """

    def __init__(self, frame: Frame, turns: Turns, scan: Scan, reach: float) -> None:
        self._turns, self._swing = turns, scan.swing
        angles = frame.angles
        self.rotations = () if angles is None else tuple(map(Rotation.of, angles.generators))
        self.rates = np.empty(0) if angles is None else angles.rates
        self._spins = self.rates * [bool(one.planes) for one in self.rotations]
        phases = scan.phases[(scan.phases >= 0) & (scan.phases <= frame.period)]
        phases = phases[:: max(1, phases.size // _PHASES)]
        self._sigma = np.linspace(-reach, 0, _TIMES)
        self._cycle = frame.state(phases[:, None], np.zeros(frame.modes), self._sigma)

    def __call__(self, histories: Histories) -> Histories:
        count, size = histories.states.shape
        moved = replace(
            histories,
            shifts=np.zeros((count, size)),
            angles=np.zeros((count, len(self.rotations))),
            spins=tuple(zip(self.rotations, self._spins.tolist(), strict=True)),
        )
        past = moved.at(np.arange(count).repeat(_TIMES), np.tile(self._sigma, count))
        values = past.reshape(count, _TIMES, size)
        values[:, -1] = histories.states
        angles, shifts = zip(*map(self._nearest, values), strict=True)
        return replace(moved, angles=np.array(angles), shifts=np.array(shifts))

    def _nearest(self, values: Array) -> tuple[Array, Array]:
        """The angles (k,) and then the turns (n,) to take from the samples (times, n)."""
        cycle = self._cycle
        values = np.broadcast_to(values, cycle.shape)
        angles = np.zeros((len(cycle), len(self.rotations)))
        for k, rotation in enumerate(self.rotations):
            if rotation.planes:
                angles[:, k] = nearest_angle(rotation, cycle, values, self._swing)
            else:
                # The other states may still be whole turns off, so the first alone is used.
                lead = int(np.argmax(rotation.drift != 0))
                angles[:, k] = (values - cycle)[:, -1, lead] / rotation.drift[lead]
            values = rotation.flow(-angles[:, k, None], values)
        shifts = self._turns.nearest((values - cycle)[:, -1])
        misses = (values - shifts[:, None] - cycle) / self._swing
        best = np.argmin((misses**2).sum(axis=(1, 2)))
        return angles[best], shifts[best]

    def drifts(self, phi: Array) -> Array:
        """θ less the angle by which a history is moved back, with the shape (*phi.shape, k)."""
        return np.asarray(np.multiply.outer(phi, self.rates - self._spins))


class AngleSearch(Search):
    """Refines (φ, R) together with the angles θ, whose responses have the `on_angles` pairing."""

    def __init__(
        self, pairing: Pairing, on_angles: Pairing, scan: Scan, unit: float, alignment: Alignment
    ) -> None:
        super().__init__(pairing, scan, unit)
        self._on_angles, self._alignment = on_angles, alignment
        radians = [
            1.0 if one.planes else 1 / np.abs(one.drift / scan.swing).max()
            for one in alignment.rotations
        ]
        self._units = np.append(self._units, radians)

    def __call__(self, histories: Histories, starts: Array) -> Array:
        """(φ, R, θ) of aligned histories, from (φ, R) at their present angles. NaN stays NaN."""
        assert histories.angles is not None
        points = np.hstack([starts, histories.angles + self._alignment.drifts(starts[:, 0])])
        known = np.flatnonzero(np.isfinite(starts[:, 0]))
        points[known] = self._solve(
            histories[known], points[known], self._minus_identities(known.size)
        )
        points[np.isnan(points[:, 0])] = np.nan
        return points

    def seen_from(self, histories: Histories, points: Array) -> Histories:
        """The histories, moved back by the angles of some points (φ, R, θ)."""
        angles = points[:, 1 + self._modes :] - self._alignment.drifts(points[:, 0])
        return replace(histories, angles=angles)

    def _misses(self, histories: Histories, points: Array) -> Array:
        arguments = self.seen_from(histories, points), points[:, 0], points[:, 1 : 1 + self._modes]
        return np.hstack([self._pairing(*arguments), self._on_angles(*arguments)])

    def _step_sizes(self, steps: Array) -> Array:
        return np.asarray(np.abs(steps).max(axis=1))

    def _within_reach(self, points: Array) -> Array:
        return np.asarray(np.isfinite(points).all(axis=1))
