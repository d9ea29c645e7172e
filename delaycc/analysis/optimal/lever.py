"""The state or parameter on which a designed stimulus acts, and the oscillator's response to it."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment.waveform import Waveform
from delaycc.engine.arrays import Array
from delaycc.engine.series.coordinates import Coordinates
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.symbols import theta
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.arguments import real

# The least and the largest value of a stimulus. None leaves a side open.
BoundsLike: TypeAlias = Sequence[float | None]

# The responses are sampled this often in a period, which resolves the spike of a relaxation.
SAMPLES = 8192
# A stimulus has no effect if the terms of its response cancel to this part of their size.
_NO_EFFECT = 1e-9


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def checked(cls, bounds: BoundsLike | None) -> Bounds:
        if bounds is None:
            return cls()
        if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
            raise ArgumentError(
                "bounds must be (low, high), such as (0, None) for a stimulus that is never "
                f"negative, and not {reprlib.repr(bounds)}."
            )
        low, high = (
            open_end if end is None or end == open_end else real(end, "A bound")
            for end, open_end in zip(bounds, cls(), strict=True)
        )
        if not low < high:
            raise ArgumentError(f"bounds must be (low, high) in that order, not ({low}, {high}).")
        return cls(low, high)

    def clipped(self, signal: sp.Expr, values: Array) -> sp.Expr:
        """An expression held within the bounds, on those sides where its `values` come near."""
        margin = np.ptp(values) / 10
        if values.max() + margin > self.high:
            signal = sp.Min(self.high, signal, evaluate=False)
        if values.min() - margin < self.low:
            signal = sp.Max(self.low, signal, evaluate=False)
        return signal


@dataclass(frozen=True, eq=False)
class Lever:
    """φ' = 1 + Z(φ) u and R' = ΛR + I(φ) u, for a weak stimulus u on the state or parameter `name`.

    `responses` has the columns Z and I, at `SAMPLES` equal steps in each of two periods, after
    which they repeat even with a negative multiplier. R is in units of the oscillation's size.
    """

    name: str
    period: float
    coordinates: Coordinates
    responses: Array
    waveform: Waveform

    @classmethod
    def of(cls, frame: Frame, key: Any) -> Lever:
        waveform = Waveform(frame.cycle, {key: sp.sin(theta)})
        (name,) = waveform.given
        phases = np.arange(2 * SAMPLES) * frame.period / SAMPLES
        directions = waveform.at_phases(math.pi / 2, phases)
        rows = frame.response(phases, np.zeros(frame.modes))
        responses = np.einsum("pri,ip->pr", rows[..., waveform.forced], directions)
        scale = frame.orbit.scale
        push = np.abs(directions.T / scale[waveform.forced]).max()
        if np.abs(responses[:, 0]).max() <= _NO_EFFECT * push * np.abs(rows[:, 0] * scale).max():
            raise ModelError(
                f"The phase does not respond to {name}, so no weak stimulus there can move it. "
                "Choose another state or parameter."
            )
        responses[:, 1:] /= frame.amplitude_unit
        return cls(name, frame.period, frame.coordinates, responses, waveform)

    def forcing(self, signal: sp.Expr) -> dict[str, sp.Expr]:
        """The terms that a stimulus adds to the equations, by state."""
        waveform = self.waveform
        terms = (term.xreplace({waveform.angle: sp.pi / 2}) for term in waveform.terms)
        return {
            name: term.xreplace({waveform.strength: signal})
            for name, term in zip(waveform.model.state_names, terms, strict=True)
            if term != 0
        }
