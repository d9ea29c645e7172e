"""An oscillator under a periodic force, as every level of the equations sees it."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from delaycc.analysis.entrainment.waveform import TURN, Waveform
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import cached
from delaycc.model.symbols import fresh_name, t
from delaycc.reduction.equations.native import reduced_code
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.system import forced_code


@dataclass(frozen=True, eq=False)
class Forced:
    """A frame, a waveform, and the `locking` (n, m): n cycles in m periods of the force."""

    frame: Frame
    waveform: Waveform
    locking: tuple[int, int]

    @property
    def natural(self) -> float:
        """The ratio at the tip of the tongue."""
        return self.locking[1] / self.locking[0]

    @property
    def spacing(self) -> float:
        """The difference in ψ between copies of one locked state."""
        return self.frame.period / self.locking[1]

    def period(self, ratio: float) -> float:
        """The period of a locked state."""
        return self.locking[1] * self.frame.period / ratio

    @cached
    def variables(self) -> tuple[str, ...]:
        """The names of ψ and the amplitudes."""
        return fresh_name("psi", self.frame.model.names), *self.frame.variables[1:]

    @cached
    def terms(self) -> list[sp.Expr]:
        """The force on each state, in t and the waveform's symbols for the strength and ratio."""
        waveform = self.waveform
        angle = sp.Float(TURN / self.frame.period) * waveform.ratio * t
        return [term.xreplace({waveform.angle: angle}) for term in waveform.terms]

    @cached
    def reduced_code(self) -> FieldCode:
        return reduced_code(self.frame, self.terms)

    @cached
    def full_code(self) -> FieldCode:
        return forced_code(self.frame.model, self.terms)
