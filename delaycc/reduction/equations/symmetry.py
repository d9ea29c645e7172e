"""The symmetries of a modulated wave, acting on vectors of expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.symmetry.rotation import Rotation

# Entries of a generator are mostly whole numbers, and are written so if they are this near one.
_WHOLE = 1e-12

# A vector gives its component for a state, so that those that are not needed are never written.
Vector = Callable[[int], sp.Expr]


def exact(value: float) -> sp.Expr:
    """A number with all its digits, for a term that grows with time or must cancel."""
    whole = round(value)
    return sp.Integer(whole) if abs(value - whole) <= _WHOLE * abs(whole) else sp.Float(value)


def product(row: Array, vector: Vector) -> sp.Expr:
    """row @ vector."""
    return sp.Add(*(exact(float(row[j])) * vector(int(j)) for j in np.flatnonzero(row)))


def rotated(rotation: Rotation, angle: sp.Expr, vector: Vector) -> Vector:
    """exp(angle · G) v, which is how a deviation or a force turns."""

    def component(state: int) -> sp.Expr:
        total = vector(state)
        for m, projection, quarter in rotation.planes if angle != 0 else ():
            inside = product(projection[state], vector)
            total += sp.cos(m * angle) * inside - inside
            total += sp.sin(m * angle) * product(quarter[state], vector)
        return total

    return component


def moved(rotation: Rotation, angle: sp.Expr, states: Vector) -> Vector:
    """The states after the motion x' = G x + g has run for an angle."""
    centre = [exact(value) for value in rotation.centre.tolist()]
    turned = rotated(rotation, angle, lambda state: states(state) - centre[state])
    return lambda state: turned(state) + centre[state] + exact(float(rotation.drift[state])) * angle


def in_turning_frame(
    rotations: Sequence[Rotation], angles: Sequence[sp.Expr], force: Sequence[sp.Expr]
) -> list[sp.Expr]:
    """exp(−θG) f."""
    vector: Vector = force.__getitem__
    for rotation, angle in zip(rotations, angles, strict=True):
        vector = rotated(rotation, -angle, vector)
    return [vector(state) for state in range(len(force))]
