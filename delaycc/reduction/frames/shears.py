"""How the modes of the Floquet frame turn with the phase and with the angles.

Each of these is linear in R: Σj Rj ⟨z, ∂qj/∂φ⟩ is a shear, and Σj Rj ⟨z, G qj⟩ is a spin.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.piecewise import Periodic, stack
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.reduction.frames.angles import Angles, turned
from delaycc.reduction.frames.nonlinear import PRODUCT_TOLERANCE

# A central difference in a rate takes this step over the longest lag, and errs by a sixth of its
# square. A shorter one would magnify the error of the pairings.
_RATE_STEP = 3e-4


@dataclass(frozen=True, eq=False)
class Shears:
    """The pairings for the modes `kept`, which start with that of time."""

    solved: SolvedCycle
    coordinates: Coordinates
    kept: Sequence[Mode]

    def by_phase(self) -> Expansion:
        """The shear of the phase and the amplitudes, with the shape (1 + m,)."""
        return self._linear(self.kept, None)

    def of_angles(self, angles: Angles) -> Angles:
        """The angles with their shear, and with their spins if one of them is a rotation."""
        angles = replace(angles, shear=self._linear(angles.modes, None))
        if all(generator.matrix is None for generator in angles.generators):
            return angles
        spin = self._linear(self.kept, angles.generators)
        return replace(angles, spin=spin, self_spin=self._linear(angles.modes, angles.generators))

    def _linear(self, rows: Sequence[Mode], generators: Sequence[Generator] | None) -> Expansion:
        """A shear of the shape (rows,), or else a spin of the shape (rows, generators)."""
        columns = [None] if generators is None else list(generators)
        linear = [
            self._pairing(left, right, generator)
            for right in self.kept[1:]
            for left in rows
            for generator in columns
        ]
        shape = (len(rows),) if generators is None else (len(rows), len(columns))
        constant = [linear[0].map(np.zeros_like)] * (len(rows) * len(columns))
        return Expansion.shaped(self.coordinates, 1, constant + linear, shape, rows is self.kept)

    def _pairing(self, left: Mode, right: Mode, generator: Generator | None) -> Periodic:
        """⟨z, ∂q/∂φ⟩, or with a generator ⟨z, G q⟩, for the adjoint of `left` and q of `right`."""
        equation, conserved = self.solved.equation, self.solved.orbit.conserved
        form, profile = BilinearForm(equation), right.profile
        # A product of two modes cannot be resolved as finely as the modes themselves.
        tolerance = max(PRODUCT_TOLERANCE, 100 * self.kept[0].cluster.tolerance)

        def paired(z: Periodic, rate: complex) -> Periodic:
            if generator is None:
                return form.with_slope(z, profile, rate, right.rate, tolerance)
            height = np.abs(profile(profile.mesh.nodes) / equation.layout.scale).max()
            return form.paired(z, turned(generator, profile), rate, right.rate, tolerance, height)

        periodic = paired(left.adjoint, left.rate)
        secular = left.cluster.secular(left.member)
        if secular is None or conserved is None or not conserved.has_memory:
            return periodic
        # The adjoint also holds −s · secular, the derivative of exp(−rate · s) secular by the rate.
        step = _RATE_STEP / form.integrals()[-1][0]
        parts = stack([periodic, paired(secular, step), paired(secular, -step)])
        weights = np.array([[1], [0.5 / step], [-0.5 / step]])
        return parts.map(lambda series: series @ weights)
