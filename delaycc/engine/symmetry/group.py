"""A continuous symmetry's action on states, and the frame that turns with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The flow of dx/dθ = G x + g, which takes solutions to solutions.

    `matrix` is G, of shape (n, n), or None for a pure translation, and `offset` is g. G can be
    diagonalized, with the eigenvalues 0 and ±im for the whole numbers m in `harmonics`. After the
    angle `turn`, every state is back, or has moved by whole turns. It is infinite for a translation
    of states that are no angles.

    States and vectors have the shape (..., n), and angles broadcast with the leading axes.
    """

    matrix: Array | None
    offset: Array
    turn: float = 2 * math.pi
    harmonics: tuple[int, ...] = ()

    @cached
    def planes(self) -> list[tuple[int, Array, Array]]:
        """Each harmonic m, the projection P on its planes, and their quarter turn J = G P / m.

        With them, exp(θG) = I + Σ (cos(mθ) − 1) P + sin(mθ) J.
        """
        if self.matrix is None:
            return []
        square = -self.matrix @ self.matrix
        planes = []
        for m in self.harmonics:
            projection = square / m**2
            for other in set(self.harmonics) - {m}:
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
        """The part of g that is a translation."""
        return self.velocity(self.centre)

    @cached
    def moves(self) -> Array:
        """Whether it changes each state."""
        moved: Array = self.offset != 0
        return moved if self.matrix is None else moved | self.matrix.any(axis=1)

    def velocity(self, states: Array) -> Array:
        """G x + g."""
        turning = np.zeros_like(states) if self.matrix is None else states @ self.matrix.T
        result: Array = turning + self.offset
        return result

    def act(self, angles: Array | float, states: Array) -> Array:
        """The states after the flow has run for the angles."""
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
    def _dual(self) -> Symmetry:
        return self if self.matrix is None else replace(self, matrix=-self.matrix.T)


@dataclass(frozen=True, eq=False)
class Corotation:
    """The frame x(t) = exp(Σk rates[k] t Gk) y(t), for some symmetries that commute.

    `field_at(rates)` is the field that y obeys.
    """

    symmetries: tuple[Symmetry, ...]
    field_at: Callable[[Array], Field]
    rates: Array

    @cached
    def field(self) -> Field:
        return self.field_at(self.rates)

    def at(self, rates: Array) -> Corotation:
        """The frame that turns at other rates."""
        return replace(self, rates=np.array(rates, dtype=float))

    def true_states(self, times: Array, states: Array) -> Array:
        """x from y, at these times."""
        for symmetry, rate in zip(self.symmetries, self.rates, strict=True):
            states = symmetry.act(rate * times, states)
        return states

    def true_vectors(self, times: Array, vectors: Array) -> Array:
        """A deviation of x from that of y."""
        for symmetry, rate in zip(self.symmetries, self.rates, strict=True):
            vectors = symmetry.rotate(rate * times, vectors)
        return vectors

    def true_adjoints(self, times: Array, adjoints: Array) -> Array:
        """The response to a kick of x from that to a kick of y."""
        for symmetry, rate in zip(self.symmetries, self.rates, strict=True):
            adjoints = symmetry.rotate_adjoint(rate * times, adjoints)
        return adjoints
