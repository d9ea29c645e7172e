"""The point (φ, R) of a history: where the history less the manifold pairs to zero.

In the Floquet frame that is the orthogonality condition of Kotani et al. In the isostable frame
the responses are the gradients of the coordinates, so the error of the point is of second order in
the history's distance from the manifold.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ModelError
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.alignment import Alignment, AngleSearch
from delaycc.reduction.locate.jumps import JumpSearch
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import spurious_beyond
from delaycc.reduction.locate.turns import Turns
from delaycc.stages.cycle import solved_cycle

# At this part of the half range from the manifold, (φ, R) leaves out as much as it describes.
_REMOTE = 0.5
# Larger batches only take more memory.
_HISTORIES_AT_ONCE = 250
# A phase that is below 0 by less than this part of the period is 0, and not almost T.
_ROUNDING = 1e-10


class Found(NamedTuple):
    """For each history: (φ, R), and its distance from the manifold. NaN where there is no root.

    `remote` marks the points that are too far from their history to describe it, and `stray` those
    of them that are on another part of the cycle than the one that the history is near. `angles`
    has a column θ for each symmetry.
    """

    points: Array
    distances: Array
    remote: Array
    stray: Array
    angles: Array


class Locator:
    """Locates histories in a frame. It reads them up to `reach` into the past."""

    def __init__(self, frame: Frame, reach: float) -> None:
        solved, unit = solved_cycle(frame.cycle), frame.typical_amplitude
        self._frame = frame
        jumps = frame.orbit.itinerary is not None
        if jumps and frame.angles is not None:
            raise ModelError(
                "Locating a history is not supported on a cycle that has both jumps and a "
                "continuous symmetry."
            )
        if jumps:
            # The impulses read a little further back than the field, or much for a delayed event.
            reach = np.inf
        secular = _secular_terms(frame, frame.kept[:1])
        self._pairing = floquet = Pairing(solved, frame, reach, unit, secular)
        if frame.floquet is not frame:
            floquet = Pairing(solved, frame.floquet, reach, unit, secular)
        self._scan = Scan(floquet, unit, jumps)
        self._search = (
            JumpSearch(self._pairing, self._scan, unit, frame.orbit)
            if jumps
            else frame.search(self._pairing, self._scan)
        )
        self.reach = self._pairing.reach
        self.turns = Turns.of(frame.orbit, swinging=True)
        self._alignment = None
        self._angle_search = None
        angles = frame.angles
        if frame.winding_rates is not None or angles is not None or self.turns.each.any():
            self._alignment = Alignment(frame, self.turns, self._scan, floquet.reach)
        if self._alignment is not None and angles is not None:
            rows = SlowManifold(
                frame.coordinates,
                frame.manifold,
                angles.response,
                winding_rates=frame.winding_rates,
            )
            on_angles = Pairing(solved, rows, reach, unit, _secular_terms(frame, angles.modes))
            self._angle_search = AngleSearch(
                self._pairing, on_angles, self._scan, unit, self._alignment
            )

    @one_blas_thread()
    def __call__(self, histories: Histories) -> Found:
        """The phase is in [0, T). R may be a little outside the range of a series."""
        width = 1 + self._frame.modes
        points = np.empty((len(histories), width + len(self._frame.angle_variables)))
        distances, nearest = np.empty((2, len(histories)))
        varying = self._frame.orbit.grid.field.varying
        # Far from the cycle the series overflow, and give NaN.
        with np.errstate(all="ignore"):
            for start in range(0, len(histories), _HISTORIES_AT_ONCE):
                part = slice(start, start + _HISTORIES_AT_ONCE)
                points[part], samples = self._points(histories[part])
                found = np.nan_to_num(points[part, :width])
                known = histories.ends[part] - histories.past.times[0] if varying else None
                distances[part] = self._scan.from_manifold(samples, self._frame, found, known)
                nearest[part] = self._scan.from_cycle(samples)
        distances[np.isnan(points[:, 0])] = np.nan
        stray = distances > spurious_beyond(nearest)
        remote = stray | (distances > _REMOTE)
        return Found(self._wrapped(points[:, :width]), distances, remote, stray, points[:, width:])

    def _points(self, histories: Histories) -> tuple[Array, Array]:
        """(φ, R, θ) of each history, and its samples as they are seen from that point."""
        if self._alignment is not None:
            histories = self._alignment(histories)
        samples = self._scan.sampling.of_histories(histories)
        points = self._search(histories, samples)
        if self._angle_search is not None:
            points = self._angle_search(histories, points)
        seen = (self._angle_search or self._search).seen_from(histories, np.nan_to_num(points))
        return points, samples if seen is histories else self._scan.sampling.of_histories(seen)

    def _wrapped(self, points: Array) -> Array:
        """The same points with φ in [0, T). With a negative multiplier, a turn flips R."""
        period, twists = self._frame.period, self._frame.coordinates.twists
        turns = np.floor(points[:, 0] / period + _ROUNDING)
        signs = np.where(np.nan_to_num(turns[:, None]) % 2, twists, 1)
        phase = np.maximum(points[:, 0] - turns * period, 0)
        return np.column_stack([phase, points[:, 1:] * signs])


def _secular_terms(frame: Frame, modes: Sequence[Mode]) -> list[Periodic | None]:
    """Those of some trivial modes. They pair with a history only if a quantity has a memory."""
    held = frame.orbit.conserved
    if held is None or not held.has_memory:
        return [None] * len(modes)
    return [mode.cluster.secular(mode.member) for mode in modes]
