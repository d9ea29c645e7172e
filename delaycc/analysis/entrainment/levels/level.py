"""What the three levels share: from seeds to whole branches of locked states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.solutions import Solution
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import (
    STALLED,
    Curve,
    Gap,
    Limits,
    Point,
    Problem,
    Steps,
    passes,
    trace,
)
from delaycc.errors import ConvergenceError
from delaycc.reduction.result import Reduction

# Why a branch ends, beside the reasons of the continuation itself.
POLE, RANGE, SUPPRESSED, DETUNED = "pole", "amplitude range", "suppressed", "detuning range"
# An orbit that is smaller than this part of the cycle, and that repels in two directions, is the
# equilibrium, shaken by the force.
_SUPPRESSED = 0.5
# The end of a branch at such an orbit is located to within this much.
_SUPPRESSED_SLACK = 1e-3
# A branch ends inside the range of amplitudes by this part of it, or by up to twice that.
_EDGE = 1e-4
# Growth in one period is capped at this power of e, which keeps it finite.
_LARGEST_GROWTH = 50


class Level(ABC):
    """The locked states at one strength, as a continuation problem in the ratio.

    Points that a symmetry maps onto each other are one state, so `gap` takes the nearest image.
    """

    name: ClassVar[str]
    steps: Steps
    # Why a branch ends at the pole of the frame, as a clause.
    pole_end: ClassVar[str] = ""
    # The sign of an exponent is not known if it is smaller than this, over the cycle's period.
    undecided: ClassVar[float] = 0.0
    problem: Problem[Any]

    def __init__(self, reduction: Reduction, forced: Forced, strength: float) -> None:
        self.reduction, self.forced, self.frame = reduction, forced, forced.frame
        self.strength = strength

    @abstractmethod
    def limits(self) -> Limits[Any]:
        """The functions that are positive wherever a branch may go."""

    @abstractmethod
    def seeds(self, known: list[Curve[Any]]) -> Iterator[Point[Any]]:
        """Points from which to trace. `known` grows meanwhile, and lets a level save work."""

    @abstractmethod
    def images(self, point: Point[Any]) -> list[Point[Any]]:
        """The other points that stand for the same state."""

    @abstractmethod
    def solution(self, point: Point[Any], ratio: float) -> Solution:
        """What a `LockedState` keeps of a point, which lies at `ratio` to within rounding."""

    @abstractmethod
    def solve(self, near: Any, ratio: float) -> Point[Any]:
        """The locked state at this ratio that is near a `Solution` of this level."""

    @abstractmethod
    def exponents(self, point: Point[Any]) -> Array:
        """The growth rates of small deviations, largest first."""

    def error(self, point: Point[Any]) -> float:
        """The estimated error of a solution, relative to its swing."""
        return 0.0

    def doubts(self) -> list[str]:
        """Warnings about the accuracy of all its states."""
        return []

    def attractors(self, ratios: tuple[float, float]) -> Iterable[Point[Any]]:
        """Further seeds within some ratios, which are found without the averaged equations."""
        return ()

    def why_none(self) -> str:
        """The message for when there is no branch at all."""
        return (
            f"No locked state was found at any ratio at the strength {self.strength:g}. The force "
            "may be too strong for these equations: weaken it, or try another level."
        )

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
    def _seeded(self) -> list[Curve[Any]]:
        known: list[Curve[Any]] = []
        return self._extended(known, self.seeds(known))

    def curves(
        self, ratios: tuple[float, float] | None = None, hints: Sequence[Point[Any]] = ()
    ) -> list[Curve[Any]]:
        """Every branch that was found, whole, with a closer look at some ratios and points."""
        attractors = self.attractors(ratios) if ratios else ()
        return self._extended(list(self._seeded), [*attractors, *hints])

    def _extended(self, known: list[Curve[Any]], seeds: Iterable[Point[Any]]) -> list[Curve[Any]]:
        for seed in seeds:
            if self.inside(seed) and not any(passes(self, branch, seed) for branch in known):
                curve = trace(self, seed, self.limits(), self.steps, bifurcations=False)
                curve = _with_stability(curve)
                if curve.points and not any(self._repeats(curve, branch) for branch in known):
                    known.append(curve)
        return known

    def _repeats(self, curve: Curve[Any], branch: Curve[Any]) -> bool:
        """Whether a curve is a known branch again, as when its seed was not recognized on that."""
        samples = (curve.points[k * len(curve.points) // 4] for k in (1, 2, 3))
        return all(passes(self, branch, point) for point in samples)

    def margin(self, amplitudes: Array) -> float:
        """How far amplitudes of shape (points, modes) are inside their range, as a part of it."""
        (low, high), sizes = self.frame.branch_range, self.frame.signed_size(amplitudes)
        room = float(min(high - sizes.max(), sizes.min() - low) / (high - low + 1e-300))
        return with_slack(room - _EDGE, _EDGE)

    def oscillation_margin(self, point: Point[Any], size: float) -> float:
        """Negative where the oscillation is gone, and only the force moves the state.

        `size` is the standard deviation of the state, as a part of that on the cycle.
        """
        excess = size - _SUPPRESSED
        if excess <= 0:
            # Stable orbits and saddles go on, the second a little past the fold at which they end.
            rates = np.append(self.exponents(point).real, [-np.inf, -np.inf])[:2]
            first, second = np.exp(np.minimum(rates * self.frame.period, _LARGEST_GROWTH))
            excess = max(excess, float(1 - second + (first - 1) / 4))
        return with_slack(excess, _SUPPRESSED_SLACK)

    def size(self, amplitudes: Array) -> float:
        """That size, for the manifold at constant amplitudes. An angle's turns never shrink."""
        if self.forced.copies.winds:
            return 1.0
        powers, covariances = self.frame.manifold.basis.at(amplitudes), self._covariances
        return float(np.sqrt(max(powers @ covariances @ powers, 0) / covariances[0, 0]))

    @cached
    def _covariances(self) -> Array:
        """The covariances of the manifold's terms over the phase, summed over the states."""
        manifold = self.frame.manifold
        mesh = manifold.function.mesh
        terms = (manifold.terms(mesh.nodes) - manifold.mean()) / self.frame.orbit.scale
        result: Array = np.tensordot(terms * mesh.weights[:, None, None], terms, ((0, 2), (0, 2)))
        return result


def _with_stability(curve: Curve[Any]) -> Curve[Any]:
    """The curve without the points that have no stability, if it has stalled.

    A branch stalls where its orbits reach the edge of the model's domain, as at 0 under a
    fractional power. The last of them cross that edge between their nodes.
    """

    def analysed(point: Point[Any]) -> bool:
        try:
            return point.stability is not None
        except ConvergenceError:
            return False

    if STALLED not in curve.ends:
        return curve
    return Curve(tuple(filter(analysed, curve.points)), curve.ends)


def has_stable(curves: Iterable[Curve[Any]]) -> bool:
    """Whether any plain point of these branches is stable."""
    return any(not p.kind and p.stability.stable for curve in curves for p in curve.points)


def with_slack(limit: float, slack: float) -> float:
    """A limit's value, which is 0 within the slack, so that few steps locate a branch's end."""
    return limit if abs(limit) > slack else 0.0
