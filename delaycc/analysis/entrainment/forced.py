"""An oscillator under a periodic force, as every level of the equations sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment.copies import Copies
from delaycc.analysis.entrainment.waveform import TURN, Waveform
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.local_units import deep_states
from delaycc.engine.periodic.mesh import Mesh
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t
from delaycc.model.trains import impulses
from delaycc.reduction.equations.native import native_structure, reduced_code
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
    def jumps(self) -> list[tuple[sp.Expr, ...]]:
        """For each impulse the jump of each state, in the symbols for the strength and ratio."""
        waveform = self.waveform
        area = sp.Float(self.frame.period / TURN) * waveform.strength / waveform.ratio
        return [
            tuple(jump.xreplace({waveform.area: area}) for jump in impulse.jumps)
            for impulse in waveform.impulses
        ]

    def forcing(self, strength: float, ratio: float) -> list[sp.Expr]:
        """The whole force on each state in t, with a train of `impulses` for each impulse."""
        waveform, period = self.waveform, self.frame.period / ratio
        values = {waveform.strength: sp.Float(strength), waveform.ratio: sp.Float(ratio)}
        terms = self.terms
        for impulse, jumps in zip(waveform.impulses, self.jumps, strict=True):
            train = impulses(period, impulse.angle / TURN * period)
            terms = [term + jump * train for term, jump in zip(terms, jumps, strict=True)]
        return [term.xreplace(values) for term in terms]

    def fractions(self, angles: Array, beats: int) -> Array:
        """Where some angles of the force fall, as fractions of so many of its periods."""
        result: Array = (angles / TURN + np.arange(beats)[:, None]).ravel() / beats
        return result

    @cached
    def impulse_angles(self) -> Array:
        return np.array([impulse.angle for impulse in self.waveform.impulses])

    @cached
    def jump_code(self) -> FieldCode:
        """The `jumps` of one impulse after another, in the frame of `full_code`."""
        model, rates = self._turning
        jumps = (jump for some in self.jumps for jump in self.waveform.turned(some, rates))
        return lowered(model.states, tuple(jumps))

    @cached
    def deep(self) -> Array:
        """Which states are positive, and fall by many decades on the cycle."""
        return deep_states(self.frame.orbit.profile)

    @cached
    def obstacle(self) -> str:
        """Why the full equation's orbits cannot be solved, as a clause, or else an empty string."""
        waveform = self.waveform
        if not waveform.impulses:
            return ""
        grids = self.frame.orbit.grid, waveform.grid, *waveform.impulse_grids
        kinds = {
            "a neutral term": any(grid.field.neutral for grid in grids),
            "a delay that varies": any(grid.field.varying for grid in grids),
            "a kernel without an end": any(
                window.truncated for grid in grids for window in grid.field.windows
            ),
            "a distributed delay in an impulse's size": any(
                grid.field.distributed for grid in waveform.impulse_grids
            ),
        }
        for kind, present in kinds.items():
            if present:
                return f"the orbits that impulses give are not solved with {kind}"
        return ""

    @cached
    def reduced_frame(self) -> Frame:
        """The frame without the angles of a modulated wave, since nothing depends on them."""
        return self.frame if self.frame.angles is None else replace(self.frame, angles=None)

    @cached
    def reduced_code(self) -> FieldCode:
        return reduced_code(self.reduced_frame, self.waveform.turned(self.terms))

    @cached
    def reduced_jump_code(self) -> FieldCode:
        """The `jumps` of one impulse after another, as functions of (φ, R)."""
        variables = tuple(map(sp.Function, self.reduced_frame.variables))
        structure = native_structure(self.reduced_frame, [variable(t) for variable in variables])
        jumps = (jump for some in self.jumps for jump in self.waveform.turned(some))
        return lowered(variables, tuple(map(structure.on_manifold, jumps)))

    def values(self, strength: float, ratio: float) -> dict[sp.Symbol, float]:
        """The value of each symbol in the reduced code. The full code has `rate_parameters` too."""
        return {**self._parameters, self.waveform.strength: strength, self.waveform.ratio: ratio}

    @cached
    def _parameters(self) -> dict[sp.Symbol, float]:
        return dict(self.frame.model.parameters)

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
        parts = [(waveform.grid, mesh.inner_nodes, mesh.weights)]
        for angle, grid in zip(self.impulse_angles, waveform.impulse_grids, strict=True):
            parts.append((grid, angle + TURN * np.arange(beats), np.full(beats, 1 / mesh.period)))
        change = np.zeros(frame.angles.count)
        for grid, angles, weights in parts:
            shares = angles / mesh.period
            point = slow(shares * self.period(ratio))
            phi, amplitudes = point[:, 0] + cycles * frame.period * shares, point[:, 1:]
            force = grid.values(angles, frame.taps_at(grid, phi, amplitudes))
            response = frame.angles.response(phi, amplitudes)[..., waveform.forced]
            change += np.einsum("p,pki,ip->k", weights, response, force)
        result: Array = frame.angles.rates + strength * change
        return result
