"""What the known terms of a response add to the adjoint equation for the next ones.

An entry of the linearization acts on a response z through the product g = z · Ae. If its lag is
τ + δ, where δ is a series in the amplitudes, then y(t − τ − δ) is expanded about the cycle's lag τ,
and each derivative is moved onto g by parts. With s = 1 − τ', the product that acts at τ is

    g + ∂ (gδ + ∂ (gδ² + ...) / 2s) / s,

where each ∂ is the derivative in time of all that follows it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import varying_lags
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.engine.series.smoothing import derivatives_of

# A derivative by the rate is a difference of the fourth order, with this step over the longest lag.
_RATE_STEP = 5e-3


def turns_back(equation: LinearDDE) -> bool:
    """Whether s vanishes somewhere, so that the responses have no series."""
    return bool(equation.lags.turning_points.size)


class KnownManifold(Protocol):
    """The terms up to `degree` of a manifold with so many `modes`, as a field reads them."""

    grid: GridField
    modes: int
    degree: int

    def taps(self, basis: Monomials, times: Array) -> Array: ...

    def right_hand_side(
        self, degree: int, times: Array, derivatives: bool
    ) -> tuple[Array, Array]: ...


class Samples:
    """The series of the Jacobian's entries and of their lags, at the points of one `mesh`.

    `backward` is that mesh in reversed time. The entries `moving` have lags that depend on the
    amplitudes, and `speeds` is their 1 − τ', with the shape (moving, points).
    """

    def __init__(self, manifold: KnownManifold, equation: LinearDDE, backward: Mesh) -> None:
        self.equation, self.backward = equation, backward
        self.mesh = Mesh(-backward.edges[::-1])
        self._times = times = self.mesh.points.ravel()
        layout, grid = equation.layout, manifold.grid
        self._basis = monomials(manifold.modes, manifold.degree)
        self._entries = manifold.right_hand_side(manifold.degree, times, True)[1].swapaxes(0, 1)
        self._responses: dict[int, list[Array]] = {}
        self.moving = np.flatnonzero(layout.varying >= 0)
        self._changes = np.empty((len(self._basis), 0, times.size))
        self.speeds = np.empty((0, times.size))
        if self.moving.size:
            lags = varying_lags(grid, times, manifold.taps(self._basis, times), self._basis)
            self._changes = lags[layout.varying[self.moving]].swapaxes(0, 1)
            self._changes[0] = 0
            self.speeds = equation.lags.speeds(self.moving[:, None], times)

    def products(self, row: int, terms: Sequence[Periodic], degree: int) -> Products:
        """The products of one degree, from the terms of lower degrees of the response `row`."""
        basis = self._basis.up_to(degree)
        first = basis.of_degree(degree).start
        sampled = self._responses.setdefault(row, [])
        sampled += [term(self._times).T for term in terms[len(sampled) : first]]
        lower = np.array(sampled[:first])[:, self.equation.layout.rows]
        known = np.concatenate([lower, np.zeros((len(basis) - first, *lower.shape[1:]))])
        moments = []
        if self.moving.size:
            moment = basis.multiply(known[:, self.moving], self._entries[:, self.moving])
            for _ in range(degree):
                moment = basis.multiply(moment, self._changes)
                moments.append(moment[first:])
        return Products(self, first, basis.product(known, self._entries, degree), moments)


@dataclass(frozen=True, eq=False)
class Products:
    """The terms of one degree of g, and of gδ, gδ², ..., each as (terms, entries, points).

    Those `moments` have only the moving entries. The first term has the place `first` in the basis.
    """

    samples: Samples
    first: int
    values: Array
    moments: list[Array]

    def acting(self, place: int, shift: complex, twist: int) -> Periodic:
        """The product that acts at the cycle's lags, for a term that goes as exp(−shift · t)."""
        samples = self.samples
        mesh, total = samples.mesh, self.values[place - self.first]
        if self.moments:
            inner = np.zeros_like(self.moments[0][0])
            for k in range(len(self.moments), 0, -1):
                values = (self.moments[k - 1][place - self.first] + inner) / (k * samples.speeds)
                slope = derivatives_of(Periodic.from_points(mesh, values.T, twist), 1)[1]
                inner = slope(mesh.points.ravel()).T - shift * values
            total = total.astype(np.result_type(total, inner))
            total[samples.moving] += inner
        return Periodic.from_points(mesh, total.T, twist)

    def forcing(self, place: int, shift: complex, twist: int) -> Array:
        """The right side of that term's equation, as (nodes, states) in reversed time."""
        form = BilinearForm(self.samples.equation)
        return form.adjoint_forcing(self.acting(place, shift, twist), self.samples.backward, shift)

    def slope(self, place: int, shift: complex, twist: int) -> Array:
        """The derivative of `forcing` by the shift."""
        step = _RATE_STEP / self.samples.equation.lags.longest.max()
        near, far = (
            self.forcing(place, shift + h, twist) - self.forcing(place, shift - h, twist)
            for h in (step, 2 * step)
        )
        result: Array = (8 * near - far) / (12 * step)
        return result

    def boundary(self, place: int, twist: int) -> Periodic:
        """gδ / s for a linear term, which is what the parts leave at the start of an integral."""
        values = self.moments[0][place - self.first] / self.samples.speeds
        return Periodic.from_points(self.samples.mesh, values.T, twist)
