"""A rotation of the states, with its flow in closed form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.piecewise import Periodic

# A state whose amplitude is below this share of its scale has died out, and has no angle.
_EXTINCT = 1e-7
# An entry below this share of the terms that make it up is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Rotation(Generator):
    """A generator G x + g whose G can be diagonalized, with eigenvalues 0 and ±im for whole m.

    It may also shift some states, as when one laser of a pair is written in polar form. States and
    vectors have the shape (..., n), and angles broadcast with the leading axes.
    """

    matrix: Array

    @classmethod
    def of(cls, generator: Generator) -> Rotation:
        """An orbit's generator. A translation becomes a rotation that has no planes."""
        if isinstance(generator, cls):
            return generator
        n = generator.offset.size
        matrix = np.zeros((n, n)) if generator.matrix is None else generator.matrix
        return cls(generator.offset, matrix)

    @cached
    def turns(self) -> Array:
        """Whether each state goes round a circle."""
        return np.asarray(self.matrix.any(axis=1))

    @cached
    def planes(self) -> list[tuple[int, Array, Array]]:
        """Each harmonic m, the projection P on its planes, and their quarter turn J = G P / m.

        With them, exp(θG) = I + Σ (cos(mθ) − 1) P + sin(mθ) J.
        """
        block = self.matrix[np.ix_(self.turns, self.turns)]
        harmonics = {round(speed) for speed in np.linalg.eigvals(block).imag if speed > 0.5}
        square = -self.matrix @ self.matrix
        square[np.abs(square) < _ROUNDING * (np.abs(self.matrix) @ np.abs(self.matrix))] = 0
        planes = []
        for m in sorted(harmonics):
            projection = square / m**2
            for other in harmonics - {m}:
                projection = (projection @ square - other**2 * projection) / (m**2 - other**2)
            planes.append((m, projection, self.matrix @ projection / m))
        return planes

    @cached
    def centre(self) -> Array:
        """The state c about which it rotates: G x + g = G (x − c) + `drift`."""
        zero = np.zeros(self.offset.size)
        return sum((quarter @ self.offset / m for m, _, quarter in self.planes), zero)

    @cached
    def drift(self) -> Array:
        """The part of g that shifts states which do not turn."""
        return np.where(self.turns, 0.0, self.offset)

    def flow(self, angles: Array | float, states: Array) -> Array:
        moved = self.centre + np.asarray(angles)[..., None] * self.drift
        result: Array = self.rotate(angles, states - self.centre) + moved
        return result

    def rotate(self, angles: Array | float, vectors: Array) -> Array:
        """exp(θG) v, which is how a deviation or a force turns."""
        angles = np.asarray(angles)[..., None]
        result: Array = vectors + np.zeros_like(angles)
        for m, projection, quarter in self.planes:
            result = result + (np.cos(m * angles) - 1) * (vectors @ projection.T)
            result = result + np.sin(m * angles) * (vectors @ quarter.T)
        return result

    def rotate_adjoint(self, angles: Array | float, adjoints: Array) -> Array:
        """exp(−θG)ᵀ z, which is how a response turns. It keeps z · v."""
        return self._dual.rotate(angles, adjoints)

    @cached
    def _dual(self) -> Rotation:
        return Rotation(np.zeros_like(self.offset), -self.matrix.T)

    def turned(self, angle: float, profile: Periodic) -> Periodic:
        """The flow of a whole profile by one angle."""
        series = self.rotate(angle, profile.series)
        series[:, 0] += self.flow(angle, np.zeros(profile.size))
        return Periodic(profile.mesh, series)

    def phasors(self, states: Array) -> Array:
        """Complex a, of shape (planes, ..., n), such that the flow changes Re a to Re a exp(imθ).

        Both states of a field E = x + iy have |a| = |E|, and the first has a = E.
        """
        about = states - self.centre
        return np.array([about @ (plane - 1j * quarter).T for _, plane, quarter in self.planes])

    def amplitudes(self, states: Array) -> Array:
        """How far each state swings from the middle of its circle."""
        result: Array = np.abs(self.phasors(states)).sum(axis=0)
        return result

    def gauge(self, states: Array, scale: Array) -> Gauge | None:
        """The first phasor that has not died out in some samples (m, n), lowest harmonic first."""
        alive = np.abs(self.phasors(states)).max(axis=1) > _EXTINCT * scale
        if not alive.any():
            return None
        plane, state = np.argwhere(alive)[0]
        return Gauge(self, int(plane), int(state))


@dataclass(frozen=True, eq=False)
class Gauge:
    """The phasor of one `state` in one `plane`, whose argument is the angle of a solution."""

    rotation: Rotation
    plane: int
    state: int

    @property
    def harmonic(self) -> int:
        return self.rotation.planes[self.plane][0]

    def phasor(self, states: Array) -> Array:
        _, projection, quarter = self.rotation.planes[self.plane]
        row = projection[self.state] - 1j * quarter[self.state]
        result: Array = (states - self.rotation.centre) @ row
        return result

    def angle(self, states: Array) -> Array:
        """θ, up to whole turns of the phasor. The flow by −θ makes the phasor real and positive."""
        result: Array = np.angle(self.phasor(states)) / self.harmonic
        return result

    def unwrapped(self, states: Array) -> Array:
        """θ along samples (m, n) of a solution, which are less than half a turn apart."""
        result: Array = np.unwrap(np.angle(self.phasor(states))) / self.harmonic
        return result
