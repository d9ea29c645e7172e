"""A response's linear term, where its operator is singular or nearly so.

Multiples of the phases' responses can then be added to it. They are fixed by the pairing of the
response with ∂W/∂φ, and with G W + g for each angle, being independent of the amplitude: the mean
over φ of that pairing's linear term is set to zero. As on the cycle, no multiple of a conserved
quantity's gradient z is added: mean(term · z · scale²) = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Mode, plain
from delaycc.engine.periodic.border import COMPLEX_STEP
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.response_forcing import Products
from delaycc.reduction.frames.angles import Angles, turned


@dataclass(frozen=True, eq=False)
class NormalizedTerms:
    """The solver for the `modes` of a frame, with the `gradients` of any conserved quantities."""

    equation: LinearDDE
    modes: Sequence[Mode]
    angles: Angles | None
    gradients: Sequence[Periodic]

    def solve(
        self, adjoint: Periodic, rate: complex, k: int, products: Products, forcing: Array
    ) -> tuple[Periodic, Array]:
        """The term in mode k of the response that starts as `adjoint`, in reversed time.

        The second result is the derivative by each conserved quantity of that response's `rate`.
        """
        samples, mode = products.samples, self.modes[k]
        mesh, backward, scale = samples.mesh, samples.backward, self.equation.layout.scale
        nodes, shift = mesh.nodes, plain(rate - mode.rate)
        form, collocation = BilinearForm(self.equation), self.equation.adjoint.on(backward)
        product = products.acting(k, shift, 1)(nodes).T
        tangents, rows, means = [], [], []
        for tangent, slope in self._tangents(mode):
            known = (adjoint(nodes) * form.dual(slope, mesh, rate, mode.rate)).sum(axis=1)
            known = known + (product * form.memory(tangent, nodes, shift, 0.0)).sum(axis=0)
            if samples.moving.size:
                reads = form.delayed(tangent, nodes, 0.0)[samples.moving]
                known = known + (products.boundary(k, 1)(nodes).T * reads).sum(axis=0)
            row = Periodic.from_nodes(mesh, form.dual(tangent, mesh, shift, 0.0))
            tangents.append(tangent)
            rows.append(row(-backward.nodes))
            means.append(-(mesh.weights @ known))
        columns = [tangent(-backward.nodes) / scale**2 for tangent in tangents]
        for z in self.gradients:
            columns.append(collocation.slope(0.0, z.reversed()))
            rows.append(z(-backward.nodes) * scale**2)
            means.append(0.0)
        corner = self._corner(tangents, mesh)
        solver = collocation.solver(shift, 1, np.array(columns), np.array(rows), corner)
        values, border = solver(forcing[None], np.array([means]))
        return Periodic.from_nodes(backward, values[0]), border[0, len(tangents) :]

    def _tangents(self, mode: Mode) -> list[tuple[Periodic, Periodic]]:
        """The direction of each phase on the cycle, and its term in the amplitude of a mode."""
        profile = mode.profile
        result = [(self.modes[0].profile, profile.derivative())]
        if self.angles is not None:
            for generator, angle in zip(self.angles.generators, self.angles.modes, strict=True):
                result.append((angle.profile, turned(generator, profile)))
        return result

    def _corner(self, tangents: Sequence[Periodic], mesh: Mesh) -> Array:
        """The pairing of each tangent p with −s z, which is the mean of z · M''(0) p / 2."""
        count = len(tangents)
        corner = np.zeros((count + len(self.gradients),) * 2)
        if self.gradients:
            step = COMPLEX_STEP / mesh.period
            forward = self.equation.on(mesh)
            curvatures = np.imag([forward.slope(1j * step, p) for p in tangents]) / step
            values = [z(mesh.nodes) for z in self.gradients]
            corner[:count, count:] = (
                np.einsum("itk,jtk,t->ij", curvatures, values, mesh.weights) / 2
            )
        return corner
