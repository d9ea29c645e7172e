"""The further phases of a cycle that has a continuous symmetry, such as a modulated wave.

The states are x = exp(θG) W(φ, R), and a frame holds W. The angles θ enter the equations only
through the force, which the turning frame sees as exp(−θG) f. With a = response @ (F_nl + force),
θ' = ω + w, and u and v as in `frame`,

    (1 + frame.shear[0]) v + spin[0] @ w = u[0]
    shear · v + (1 + self_spin) @ w = a
    R' = ΛR + u[1:] − v · frame.shear[1:] − spin[1:] @ w.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.piecewise import Periodic, stack
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.errors import ModelError
from delaycc.stages.cycle import Cycle, stored_orbit, symmetry_modes
from delaycc.stages.spectrum import checked_adjoint


@dataclass(frozen=True, eq=False)
class Angles:
    """k angles, each with its generator, its rate ω and its mode.

    `response` has the shape (k, n). Only the Floquet frame has a `shear`, of shape (k,). Only there
    and under a rotation, whose generator turns the modes too, are there a `spin` of shape
    (1 + m, k) and a `self_spin` of shape (k, k).
    """

    generators: tuple[Generator, ...]
    rates: Array
    modes: tuple[Mode, ...]
    response: Expansion
    shear: Expansion | None = None
    spin: Expansion | None = None
    self_spin: Expansion | None = None

    @property
    def count(self) -> int:
        return len(self.generators)

    def at_rest(self, states: Array, phi: Array, sigma: Array | float, angles: Array) -> Array:
        """A frame's states (..., n) at φ + σ, as the user has them at the angles (..., k)."""
        for k, generator in enumerate(self.generators):
            # The frame's states move along a translation already, at its rate.
            elapsed = -phi if generator.matrix is None else sigma
            states = generator.flow(np.asarray(angles[..., k] + self.rates[k] * elapsed), states)
        return states


def turned(generator: Generator, profile: Periodic) -> Periodic:
    """G p, which is how a deviation p changes with the angle. It is 0 under a translation."""
    matrix = np.zeros((profile.size,) * 2) if generator.matrix is None else generator.matrix
    return profile.map(lambda series: series @ matrix.T)


def angles_of(cycle: Cycle, amplitudes: int) -> Angles | None:
    """The cycle's angles with their responses on it, in a frame with so many amplitudes."""
    stored = stored_orbit(cycle)
    if not stored.free and any(generator.matrix is not None for generator in stored.generators):
        raise ModelError(
            "A wave that only rotates, under several symmetries at once, is not supported by the "
            "reduction. Write each rotating pair of states as a radius and an angle."
        )
    modes = tuple(checked_adjoint(mode) for mode in symmetry_modes(cycle)[1:])
    if not modes:
        return None
    shape = len(modes), stored.profile.size
    response = Expansion(monomials(amplitudes, 0), stack([mode.adjoint for mode in modes]), shape)
    if stored.free:
        return Angles(stored.generators, stored.rates, modes, response)
    # The phase of a rigid motion carries all of it, so the other angles are shifts from that.
    return Angles(stored.generators[1:], np.zeros(len(modes)), modes, response)
