"""The grid in (φ, ψ) on which a driven oscillator's states are held."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic


@dataclass(frozen=True, eq=False)
class Torus:
    """A mesh in φ, and `count` equal steps in ψ over its `span`.

    Functions on it keep their harmonics in ψ up to `band`. An array of states has the shape
    (intervals, DEGREE + 1, n, angles, terms): Legendre coefficients in φ, values in ψ, and the
    terms of a power series.
    """

    mesh: Mesh
    span: float
    count: int
    band: int

    @cached
    def angles(self) -> Array:
        return np.arange(self.count) * self.span / self.count

    def _multiplier(self, factors: Array) -> Array:
        """The matrix on values in ψ that scales harmonic l by factors[l], and drops the rest."""
        spectrum = np.fft.rfft(np.eye(self.count), axis=0)[: factors.size] * factors[:, None]
        return np.fft.irfft(spectrum, self.count, axis=0)

    @cached
    def low_pass(self) -> Array:
        return self._multiplier(np.ones(self.band + 1))

    @cached
    def by_angle(self) -> Array:
        """The matrix of ∂/∂ψ."""
        return self._multiplier(2j * np.pi / self.span * np.arange(self.band + 1))

    def function(self, states: Array) -> Periodic:
        """An array of states as a function of φ, with all its other axes as components."""
        return Periodic(self.mesh, states.reshape(*states.shape[:2], -1))

    def by_phase(self, states: Array) -> Array:
        """∂/∂φ at a fixed ψ."""
        return self.function(states).derivative().series.reshape(states.shape)
