"""An oscillator under a periodic force, as every level of the equations sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment.copies import Copies
from delaycc.analysis.entrainment.waveform import TURN, Waveform
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.mesh import Mesh
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t
from delaycc.reduction.equations.native import reduced_code
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.symmetry import turning_model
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
        """The angles of a modulated wave are left out, since nothing depends on them."""
        frame = self.frame if self.frame.angles is None else replace(self.frame, angles=None)
        return reduced_code(frame, self.waveform.turned(self.terms))

    @cached
    def full_code(self) -> FieldCode:
        """For a modulated wave, it is in the frame that turns at the rates in `rate_parameters`."""
        model, rates = self._turning
        return forced_code(model, self.waveform.turned(self.terms, rates))

    @cached
    def _turning(self) -> tuple[Model, tuple[sp.Symbol, ...]]:
        cycle = self.frame.orbit
        return turning_model(self.frame.model, cycle.generators, cycle.rates)

    def rate_parameters(self, rates: Array) -> dict[sp.Symbol, float]:
        """The values that `full_code` needs beside the model's, from the rate of each angle."""
        pairs = zip(self.frame.orbit.generators, rates.tolist(), strict=False)
        turning = [rate for generator, rate in pairs if generator.matrix is not None]
        return dict(zip(self._turning[1], turning, strict=False))

    @cached
    def copies(self) -> Copies:
        return Copies.of(self.frame.orbit)

    def rates(self, slow: Callable[[Array], Array], strength: float, ratio: float) -> Array:
        """The mean rate of each angle of a modulated wave, if (ψ, R) is `slow(times)`.

        It is ω + strength · mean(Zθ(φ, R) · force), to first order in the strength.
        """
        frame, waveform, (cycles, beats) = self.frame, self.waveform, self.locking
        if frame.angles is None:
            return np.empty(0)
        edges = np.add.outer(TURN * np.arange(beats), waveform.mesh.edges[:-1]).ravel()
        mesh = Mesh(np.append(edges, edges[0] + TURN * beats))
        mesh = mesh.no_wider(mesh.period / cycles / frame.orbit.profile.mesh.widths.size)
        shares = mesh.inner_nodes / mesh.period
        point = slow(shares * self.period(ratio))
        phi, amplitudes = point[:, 0] + cycles * frame.period * shares, point[:, 1:]
        taps = frame.taps_at(waveform.grid, phi, amplitudes)
        force = waveform.grid.values(mesh.inner_nodes, taps)
        response = frame.angles.response(phi, amplitudes)[..., waveform.forced]
        change = np.einsum("p,pki,ip->k", mesh.weights, response, force)
        result: Array = frame.angles.rates + strength * change
        return result
