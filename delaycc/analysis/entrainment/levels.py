"""What the three levels share: from seeds to whole branches of locked states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import (
    Branch,
    Gap,
    Limits,
    Point,
    Problem,
    Steps,
    passes,
    trace,
)
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.reduction.result import frame_of
from delaycc.stages.cycle import solved_cycle

if TYPE_CHECKING:
    from delaycc.analysis.entrainment.result import Entrainment

# Why a branch ends, beside the reasons of the continuation itself.
POLE, RANGE, SUPPRESSED = "pole", "amplitude range", "suppressed"
# In the Floquet frame, a branch is followed up to this many times the oscillation's own size.
FARTHEST = 4.0
# Of the cycle's swing. A smaller orbit that repels in two directions is the equilibrium, shaken.
_SUPPRESSED = 0.5
_EDGE = 1e-4  # of the range of amplitudes: a branch ends inside it, by up to twice this


class Level(ABC):
    """The locked states at one strength, as a continuation problem in the ratio.

    Points that a symmetry maps onto each other are one state, so `gap` takes the nearest image.
    """

    name: ClassVar[str]
    steps: ClassVar[Steps]
    problem: Problem[Any]

    def __init__(self, entrainment: Entrainment, strength: float) -> None:
        self.entrainment, self.reduction = entrainment, entrainment.reduction
        self.strength = strength

    @abstractmethod
    def limits(self) -> Limits[Any]: ...

    @abstractmethod
    def seeds(self, known: list[Branch[Any]]) -> Iterator[Point[Any]]:
        """Points from which to trace. `known` grows meanwhile, and lets a level save work."""

    @abstractmethod
    def images(self, point: Point[Any]) -> list[Point[Any]]:
        """The other points that stand for the same state."""

    @abstractmethod
    def solution(self, point: Point[Any]) -> Array | Periodic:
        """What a `LockedState` keeps of the point."""

    @abstractmethod
    def solve(self, solution: Any, ratio: float) -> Point[Any]:
        """The locked state at this ratio that is near a solution."""

    @abstractmethod
    def exponents(self, point: Point[Any]) -> Array: ...

    def error(self, point: Point[Any]) -> float:
        """The estimated error of a solution, relative to its swing."""
        return 0.0

    def attractors(self, ratio: float) -> Iterable[Point[Any]]:
        """Further seeds at one ratio, which are found without the averaged equations."""
        return ()

    def advance(self, point: Point[Any], step: float) -> Point[Any]:
        return self.problem.advance(point, step)

    def reverse(self, point: Point[Any]) -> Point[Any]:
        return self.problem.reverse(point)

    def gap(self, start: Point[Any], end: Point[Any]) -> Gap:
        gaps = [self.problem.gap(start, image) for image in (end, *self.images(end))]
        return min(gaps, key=lambda gap: gap.distance)

    def inside(self, point: Point[Any]) -> bool:
        return all(limit(point) >= 0 for limit in self.limits().values())

    @cached
    def _seeded(self) -> list[Branch[Any]]:
        known: list[Branch[Any]] = []
        return self._extended(known, self.seeds(known))

    def curves(self, ratio: float) -> list[Branch[Any]]:
        """Every branch that was found, whole, with a closer look at one ratio."""
        return self._extended(list(self._seeded), self.attractors(ratio))

    def _extended(self, known: list[Branch[Any]], seeds: Iterable[Point[Any]]) -> list[Branch[Any]]:
        for seed in seeds:
            if self.inside(seed) and not any(passes(self, branch, seed) for branch in known):
                known.append(trace(self, seed, self.limits(), self.steps, bifurcations=False))
        return known

    def margin(self, amplitudes: Array) -> float:
        """How far amplitudes of shape (points, modes) are inside their range, as a part of it."""
        reduction = self.reduction
        high = FARTHEST * frame_of(reduction).amplitude_unit
        low, high = (-high, high) if reduction.frame == "floquet" else reduction.amplitude_range
        sizes = amplitudes[:, 0] if reduction.modes == 1 else (amplitudes**2).sum(axis=1) ** 0.5
        room = float(min(high - sizes.max(), sizes.min() - low) / (high - low + 1e-300))
        return roughly(room - _EDGE, _EDGE)

    def vigour(self, point: Point[Any], size: float) -> float:
        """Negative where the oscillation is gone, and only the force moves the state.

        `size` is the standard deviation of the state, as a part of that on the cycle.
        """
        excess = size - _SUPPRESSED
        if excess <= 0:
            # Stable orbits and saddles go on, the second a little past the fold at which they end.
            rates = self.exponents(point).real * self.reduction.period
            first, second = np.exp(np.minimum(np.append(rates, [-np.inf] * 2)[:2], 50))
            excess = max(excess, float(1 - second + (first - 1) / 4))
        return roughly(excess, 1e-3)

    def size(self, amplitudes: Array) -> float:
        """That size, for the manifold at constant amplitudes."""
        powers, products = frame_of(self.reduction).manifold.basis.at(amplitudes), self._products
        return float(np.sqrt(max(powers @ products @ powers, 0) / products[0, 0]))

    @cached
    def _products(self) -> Array:
        """The covariances of the manifold's terms over the phase, summed over the states."""
        manifold = frame_of(self.reduction).manifold
        mesh, scale = manifold.function.mesh, solved_cycle(self.reduction.cycle).orbit.scale
        terms = (manifold.terms(mesh.nodes) - manifold.mean()) / scale
        result: Array = np.tensordot(terms * mesh.weights[:, None, None], terms, ((0, 2), (0, 2)))
        return result


def roughly(limit: float, slack: float) -> float:
    """A limit's value, which is 0 within the slack, so that few steps locate a branch's end."""
    return limit if abs(limit) > slack else 0.0
