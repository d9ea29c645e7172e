"""What the two isostable series share: their terms, and how one degree of them is solved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode, plain
from delaycc.engine.periodic.linear import Collocation, LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.periodic.solvers import Singular
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.monomials import monomials

# A rate this close to an exponent, as a part of the slowest decay rate, is a resonance. The term
# would be a hundred times its neighbours, and the series of no use beyond tiny amplitudes.
_RESONANT = 1e-2
# Each term is resolved to this tolerance. It can be no finer, since lower terms' errors are in it.
_TOLERANCE = 1e-9
# A term must stay within so many decades of 1, to keep its digits and leave room for products.
_DECADES = 285
# A term with a larger error than this ends the series.
_UNRESOLVED = 1e-5
# A term that vanishes is noise. It is measured by this part of the size that the last one suggests.
_VANISHING = 1e-3
# The first turns of inverse iteration underestimate the growth, so they must show less of it.
_CLEARANCES = (0.03, 0.3, 1.0, 1.0)


class Obstacle(Exception):
    """The series cannot go on to this degree. The message says why."""


class Term(NamedTuple):
    """A monomial c^α: its place in the basis, its conjugate's, its rate α·λ and its twist."""

    place: int
    mirror: int
    rate: complex
    twist: int


class TermSolver:
    """Solves for terms in the amplitudes of `modes`, which start with the trivial one.

    `slowest` is the least decay rate among the others.
    """

    def __init__(self, equation: LinearDDE, modes: Sequence[Mode]) -> None:
        self.coordinates = Coordinates(modes[1:])
        self.slowest = float(np.abs(self.coordinates.rates.real).min())
        self._tolerance = max(_TOLERANCE, 100 * modes[0].cluster.tolerance)
        # This is about how much larger a term is than the one before it.
        self._growth = min(_size(mode.profile, equation.layout.scale) for mode in modes[1:])

    def terms(self, degree: int) -> list[Term]:
        """The monomials of one degree."""
        coordinates = self.coordinates
        basis = monomials(coordinates.count, degree)
        result = []
        for k in range(len(basis))[basis.of_degree(degree)]:
            power = basis.exponents[k]
            mirror = basis.index[tuple(power[coordinates.mirror])]
            rate = power @ coordinates.rates
            twist = int(np.prod(coordinates.twists**power))
            result.append(Term(k, mirror, plain(rate.real if mirror == k else rate), twist))
        return result

    def refine(
        self,
        mesh: Mesh,
        degree: int,
        solve: Callable[[Mesh], list[list[Periodic]]],
        known: Sequence[list[Periodic]],
        scale: Array,
        leading: int = 1,
    ) -> Mesh:
        """Run `solve` on finer meshes until it is accurate, and add its terms to `known`.

        Any series after the `leading` ones may end at its first term, as a linear quantity's
        gradient does. So its terms are measured by the size that its first one suggests.
        """
        found: list[list[Periodic]] = []
        first = np.log10([_size(earlier[0], scale) * scale for earlier in known])
        if np.abs(degree * np.log10(self._growth) + np.append(first, 0)).max() > _DECADES:
            raise Obstacle(
                f"in the model's units the terms of order {degree} are outside the range of "
                "floating point numbers; rescale the states to go further"
            )

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            found[:] = solve(mesh)
            errors = np.zeros(mesh.widths.size)
            for row, (terms, earlier) in enumerate(zip(found, known, strict=True)):
                tails, heights = np.array([term.tails() for term in terms]).swapaxes(0, 1) / scale
                floor = _size(earlier[-1], scale) * self._growth
                if row >= leading:
                    floor = _size(earlier[0], scale) * self._growth**degree / _VANISHING
                errors = np.maximum(
                    errors, tails.max(axis=(0, 2)) / max(heights.max(), _VANISHING * floor, 1e-300)
                )
            return found[0][0], errors

        last, error = adapt(mesh, attempt, self._tolerance)
        if not error < max(_UNRESOLVED, self._tolerance):
            raise Obstacle(f"rounding errors swamp the terms of order {degree}")
        for terms, earlier in zip(found, known, strict=True):
            earlier += terms
        return last.mesh

    def solve(
        self, collocation: Collocation, rate: complex, twist: int, forcing: Array, degree: int
    ) -> Periodic:
        """M(rate) p = forcing, unless the rate is at or near a Floquet exponent."""
        mesh, scale = collocation.mesh, collocation.layout.scale
        resonance = Obstacle(
            f"a term of order {degree} has the rate {rate:.6g}, which is in resonance with a "
            "Floquet exponent"
        )
        # Inverse iteration: it grows by 1 / (the distance to the nearest exponent) at each turn.
        probe = np.random.default_rng(0).normal(size=scale.size) * scale
        probe = np.outer(
            1 + np.sin(7 * mesh.nodes / mesh.period) + np.cos(23 * mesh.nodes / mesh.period), probe
        )
        try:
            solver = collocation.solver(rate, twist)
        except Singular:
            raise resonance from None
        values, probe = solver(np.array([forcing, probe]), np.empty((2, 0)))[0]
        for threshold in _CLEARANCES:
            probe = probe / np.abs(probe / scale).max()
            slope = collocation.slope(rate, Periodic.from_nodes(mesh, probe, twist))
            probe = solver(slope[None], np.empty((1, 0)))[0][0]
            if np.abs(probe / scale).max() * _RESONANT * self.slowest < threshold:
                return Periodic.from_nodes(mesh, values, twist)
        raise resonance


def _size(function: Periodic, scale: Array) -> float:
    return float((np.abs(function.series).sum(axis=1) / scale).max())
