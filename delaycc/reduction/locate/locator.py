"""The point (φ, R) of a history: where the history less the manifold pairs to zero.

In the Floquet frame that is the orthogonality condition of Kotani et al. In the isostable frame
the responses are the gradients of the coordinates, so the error of the point is of second order in
the history's distance from the manifold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.threads import one_blas_thread
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import spurious_beyond
from delaycc.stages.cycle import solved_cycle

# At this part of the half range from the manifold, (φ, R) leaves out as much as it describes.
_REMOTE = 0.5
# Larger batches only take more memory.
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


class Locator:
    """Locates histories in a frame. It reads them up to `reach` into the past."""

    def __init__(self, frame: Frame, reach: float) -> None:
        solved, unit = solved_cycle(frame.cycle), frame.typical_amplitude
        self._frame = frame
        self._pairing = floquet = Pairing(solved, frame, reach, unit)
        if frame.floquet is not frame:
            floquet = Pairing(solved, frame.floquet, reach, unit)
        self._scan = Scan(floquet, unit)
        self._search = frame.search(self._pairing, self._scan)
        self.reach = self._pairing.reach

    @one_blas_thread()
    def __call__(self, histories: Histories) -> Found:
        """The phase is in [0, T). R may be a little outside the range of a series."""
        points = np.empty((len(histories), 1 + self._frame.modes))
        distances, nearest = np.empty((2, len(histories)))
        # Far from the cycle the series overflow, and give NaN.
        with np.errstate(all="ignore"):
            for start in range(0, len(histories), _HISTORIES_AT_ONCE):
                part = slice(start, start + _HISTORIES_AT_ONCE)
                samples = self._scan.sampling.of_histories(histories[part])
                points[part] = self._search(histories[part], samples)
                found = np.nan_to_num(points[part])
                distances[part] = self._scan.from_manifold(samples, self._frame, found)
                nearest[part] = self._scan.from_cycle(samples)
        distances[np.isnan(points[:, 0])] = np.nan
        stray = distances > spurious_beyond(nearest)
        return Found(points, distances, stray | (distances > _REMOTE), stray)
