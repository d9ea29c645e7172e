"""The isostable frame, in which φ is the asymptotic phase and R decays exactly exponentially."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from delaycc.engine.arrays import cached
from delaycc.engine.threads import one_blas_thread
from delaycc.reduction.frames.floquet import PAPER_ORDER, floquet_frame
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.validity import TRUSTED_RESIDUAL, residual_range


@dataclass(frozen=True, eq=False)
class IsostableFrame(Frame):
    """The manifold and the responses are series in R, which `IsostableSeries` computes.

    Their range ends where the manifold no longer solves the delay equation closely.
    """

    range_title = "Series trusted"
    range_remedy = "Raise the order"

    @property
    def label(self) -> str:
        return f"isostable, order {self.order}"

    def _find_range(self) -> tuple[float, float]:
        return residual_range(self.orbit, self, TRUSTED_RESIDUAL)

    @property
    def series_range(self) -> tuple[float, float]:
        return self.amplitude_range

    @property
    def typical_amplitude(self) -> float:
        return min(self.amplitude_unit, max(map(abs, self.amplitude_range)) or math.inf)

    @cached
    def floquet(self) -> Frame:
        with one_blas_thread():
            return floquet_frame(self.cycle, self.kept, PAPER_ORDER)

    @cached
    def coefficients(self) -> Mapping[str, float]:
        return self.saved.coefficients or self.floquet.coefficients
