"""Isostable coordinates: the slow manifold W, and the responses Z and I on it, order by order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import monomials
from delaycc.reduction.frames.angles import Angles
from delaycc.reduction.frames.isostable_terms import Obstacle, TermSolver
from delaycc.reduction.frames.manifold_series import ManifoldSeries
from delaycc.reduction.frames.response_series import ResponseSeries


class IsostableSeries:
    """The series up to `order`, which grows as far as it is asked to and can.

    `obstacle` says what stopped it, if anything did.
    """

    def __init__(
        self, orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode], angles: Angles | None = None
    ) -> None:
        solver = TermSolver(equation, modes)
        self._coordinates = solver.coordinates
        self._manifold = ManifoldSeries(orbit, equation, modes, solver)
        self._responses = ResponseSeries(self._manifold, equation, modes, solver, angles)
        self._angles = angles
        self.obstacle: str | None = None

    @property
    def order(self) -> int:
        return self._responses.degree

    def extend(self, order: int) -> None:
        """Add terms up to `order`, or until an obstacle. The manifold's come first."""
        if self.obstacle is not None:
            return
        try:
            while self._manifold.degree < order:
                self._manifold.add_degree()
        except Obstacle as obstacle:
            self.obstacle = str(obstacle)
        try:
            self._responses.extend(min(order, self._manifold.degree))
        except Obstacle as obstacle:
            self.obstacle = str(obstacle)

    def truncated(self, order: int) -> SlowManifold:
        count = len(monomials(self._coordinates.count, order))
        rows = self._responses.terms[: 1 + self._coordinates.count]
        responses = [row[k] for k in range(count) for row in rows]
        return SlowManifold(
            self._coordinates,
            Expansion.of(self._coordinates, order, self._manifold.terms[:count]),
            Expansion.of(self._coordinates, order, responses, rows=True),
            winding_rates=self._manifold.winding_rates,
        )

    def angles(self, order: int) -> Angles | None:
        """The cycle's angles, with their responses up to an order."""
        if self._angles is None:
            return None
        coordinates, shape = self._coordinates, self._angles.response.shape
        count, first = len(monomials(coordinates.count, order)), 1 + coordinates.count
        rows = self._responses.terms[first : first + self._angles.count]
        terms = [row[k] for k in range(count) for row in rows]
        return replace(self._angles, response=Expansion.shaped(coordinates, order, terms, shape))
