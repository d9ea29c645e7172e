"""The search for all the equilibria of a field, by Newton's method from many starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.zeros import wrapped
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.equilibria.isolation import Isolation, isolation_at, nullity, probe_at, turns_at
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.search.equilibria import MOST_ITERATIONS, solve_equilibrium
from delaycc.engine.search.structure import Structure
from delaycc.engine.symmetry.rotation import Rotation

# All the states start at these multiples of their sizes, and at so many sizes of the parameters.
_LEVELS = (1.0, 0.0, 0.3, 3.0, 0.1, 10.0, -1.0, 0.01, 100.0, 1e-3, 1e3, -0.1, -10.0)
_MOST_SIZES = 8
# So many random starts follow for each state, up to the second number, and within so many decades.
_RANDOM_FOR_EACH, _MOST_RANDOM, _DECADES = 18, 54, 1.0
# Equilibria often alternate with saddles, which are sought at these shares of the way between two.
_BETWEEN = (0.5, 0.25, 0.75, 0.1, 0.9, -0.4, 1.4)
_MOST_PAIRS = 15
# Each Newton step of a larger model is costly, and so is a quantity with a memory. They get fewer.
_MANY_STATES, _FEW_STARTS = 30, 14
# A spread start that has not converged after this many steps is given up.
_MOST_ITERATIONS = 40
# A result is solved for again, a few times at most, if its size is off its start's by this factor.
_OTHER_SCALE, _MOST_RESTARTS = 10.0, 4
# Beyond this many times its size, a state may be an angle whose digits are all spent on turns. A
# change by the second share of it then changes the slopes by more than the third.
_FAR, _LAST_DIGITS, _BLURRED = 1e3, 1e-9, 1e-5
# At a double root only half the digits are right, so states this close, in units, are the same.
_SAME = 1e-6
# A singular equilibrium is isolated if Newton's method returns to it from this far, in units.
_ASIDE = 1e-2
# A state is measured in its value, but in this share of its size elsewhere if that is a little
# more. Below the second share it is zero, and is measured in that size.
_SMALL, _ZERO = 0.1, 1e-10


@dataclass(eq=False)
class Found:
    """An equilibrium. It is not `isolated` if it lies in a continuum that nothing explains."""

    linear: Linearization
    isolation: Isolation
    isolated: bool


def units_of(state: Array, seen: Array) -> Array:
    """The unit of each state at an equilibrium, given some states (points, n) of a solution."""
    sizes = np.abs(seen).max(axis=0)
    nonzero = np.clip(_SMALL * sizes, np.abs(state), np.abs(state) / _SMALL)
    sizes = np.where(np.abs(state) > _ZERO * sizes, nonzero, sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Finder:
    """The equilibria `found` so far, with their angles within half a turn of the state `centre`.

    `seen` (points, n) are states of the history's solution.
    """

    def __init__(self, structure: Structure, seen: Array, centre: Array) -> None:
        self._structure, self._seen, self._centre = structure, seen, centre
        self._field = structure.field
        self.sizes = units_of(np.zeros(seen.shape[1]), seen)
        self.found: list[Found] = []

    def add(self, start: Array, chosen: bool = True) -> Found | None:
        """The equilibrium that a start leads to. One in a continuum is kept if it was `chosen`."""
        linear = self._solved(start, None, chosen)
        if linear is not None and nullity(linear):
            conserved = isolation_at(linear, self._structure, self._seen).conserved
            if conserved is not None:
                level = self._solved(start, conserved, chosen)
                linear = level or self._solved(linear.state, conserved, chosen)
        if linear is None or linear.shortest_lag < 0 or self._nears_singularity(linear):
            return None
        known = self._known(linear)
        if known is not None:
            # A copy that is much nearer to the centre takes the place of the one that is known.
            distances = [np.abs(one.state - self._centre).max() for one in (linear, known.linear)]
            if distances[0] < distances[1] / 2 and not known.isolation.zeros:
                known.linear = linear
            return known
        isolation = isolation_at(linear, self._structure, self._seen)
        new = Found(linear, isolation, self._is_isolated(linear, isolation))
        if not (new.isolated or chosen):
            return None
        self.found.append(new)
        return new

    def search(self, sizes: Sequence[float], tick: Callable[[], object]) -> None:
        """Try spread starts. `sizes` are magnitudes that the states might have."""
        for count, start in enumerate(self._starts(sizes)):
            if self._is_costly and count >= _FEW_STARTS:
                break
            self.add(start, chosen=False)
            tick()
        tried: set[tuple[int, int]] = set()
        while len(tried) < (1 if self._is_costly else _MOST_PAIRS):
            pairs = (pair for pair in combinations(range(len(self.found)), 2) if pair not in tried)
            pair = next(pairs, None)
            if pair is None:
                break
            tried.add(pair)
            first, second = (self.found[k].linear.state for k in pair)
            for share in _BETWEEN:
                self.add(first + share * (second - first), chosen=False)
                # States that differ by decades are spaced evenly in their logarithms.
                if (first * second > 0).all() and np.abs(np.log10(second / first)).max() > _DECADES:
                    self.add(first * (second / first) ** share, chosen=False)
                tick()

    @property
    def _is_costly(self) -> bool:
        quantities = (one.isolation.conserved for one in self.found)
        has_memory = any(one is not None and one.has_memory for one in quantities)
        return has_memory or self._field.size > _MANY_STATES

    def _starts(self, magnitudes: Sequence[float]) -> Iterator[Array]:
        n = self._field.size
        yield from (level * self.sizes for level in _LEVELS)
        levels = [size for size in dict.fromkeys([1.0, *magnitudes]) if 0 < size < math.inf]
        yield from (np.full(n, level) for level in levels[:_MOST_SIZES])
        random = np.random.default_rng(0)
        for k in range(min(_RANDOM_FOR_EACH * n, _MOST_RANDOM)):
            # Later starts cover the equilibria that are known too.
            states = np.array([self._seen[0], *(one.linear.state for one in self.found)])
            sizes = np.where(states == 0, self.sizes, np.abs(states))
            if k % 3 == 0:
                yield np.maximum(sizes.max(axis=0), self.sizes) * random.uniform(-2, 2, n)
            else:
                low, high = np.log10([sizes.min(axis=0), sizes.max(axis=0)])
                decades = random.uniform(low - _DECADES, high + _DECADES)
                yield np.where(self._seen[0] < 0, -1, 1) * 10**decades

    @cached
    def _turns(self) -> Array:
        return turns_at(Linearization.of(self._field, self._centre, self.sizes))

    def _solved(
        self, start: Array, conserved: Quantities | None, chosen: bool
    ) -> Linearization | None:
        """An equilibrium whose angles are near the centre's, and whose digits have a meaning."""
        for _ in range(_MOST_RESTARTS):
            scale = np.maximum(np.abs(start), self.sizes)
            steps = MOST_ITERATIONS if chosen else _MOST_ITERATIONS
            solved = solve_equilibrium(self._field, start, scale, conserved, steps)
            if solved is None:
                return None
            state, linear = solved
            away = state - self._centre
            turned = away - wrapped(away, self._turns) if np.abs(away).max() > 0.5 else 0 * away
            start = state - turned
            ratios = np.maximum(np.abs(start), self.sizes) / scale
            if not turned.any() and np.abs(np.log(ratios)).max() < math.log(_OTHER_SCALE):
                is_far = (np.abs(state) > _FAR * self.sizes).any()
                return (
                    None if is_far and _is_blurred(linear) else self._sharpened(linear, conserved)
                )
        return None

    def _sharpened(self, linear: Linearization, conserved: Quantities | None) -> Linearization:
        """The equilibrium with the full accuracy of any state that is far below its size."""
        state, scale = linear.state, linear.layout.scale
        is_small = (state != 0) & (np.abs(state) * _FAR < scale)
        if not is_small.any():
            return linear
        units = np.where(is_small, np.abs(state), scale)
        solved = solve_equilibrium(self._field, state, units, conserved)
        return linear if solved is None else solved[1]

    def _nears_singularity(self, linear: Linearization) -> bool:
        """Whether Newton's method only runs toward a point with no meaning, as y/x has at 0."""
        state = linear.state
        is_tiny = (state != 0) & (np.abs(state) < _ZERO * self.sizes)
        if not is_tiny.any():
            return False
        limit = Linearization.of(self._field, np.where(is_tiny, 0.0, state), self.sizes)
        if limit.is_finite:
            return False
        # A true equilibrium that is so small is found again from beside it.
        units = np.where(is_tiny, np.abs(state), linear.layout.scale)
        again = solve_equilibrium(self._field, state * (1 + _ASIDE * is_tiny), units, None)
        return again is None or bool((np.abs(again[0] - state) > _SAME * units).any())

    def _known(self, linear: Linearization) -> Found | None:
        """The equilibrium already found that is this one, but for a turn or a symmetry."""
        for old in self.found:
            scale = np.minimum(linear.layout.scale, old.linear.layout.scale)
            difference = _apart(linear.state, old)
            sizes = np.maximum(np.abs(linear.state), np.abs(old.linear.state))
            if (np.abs(difference) <= _SAME * np.maximum(sizes, _SAME**0.5 * scale)).all():
                return old
            same_shape = linear.entries.shape == old.linear.entries.shape
            slack = _SAME * np.abs(linear.entries).max(initial=0)
            alike = same_shape and (np.abs(linear.entries - old.linear.entries) <= slack).all()
            if (
                alike
                and old.isolation.conserved is None
                and probe_at(old.linear).ignores(difference)
            ):
                return old
        return None

    def _is_isolated(self, linear: Linearization, isolation: Isolation) -> bool:
        if nullity(linear) <= isolation.zeros:
            return True
        scale = linear.layout.scale
        directions = np.linalg.svd(linear.jacobian() / linear.rates[:, None])[2]
        start = linear.state + _ASIDE * scale * directions[-nullity(linear) :].sum(axis=0)
        back = solve_equilibrium(self._field, start, scale, isolation.conserved)
        if back is None:
            return True
        apart = _apart(back[0], Found(linear, isolation, True))
        return bool(np.abs(apart / scale).max() < _ASIDE / 10)


def _is_blurred(linear: Linearization) -> bool:
    beside = Linearization.on(linear.grid, linear.state * (1 + _LAST_DIGITS), linear.layout.scale)
    changes = np.abs(beside.jacobian() - linear.jacobian()) / linear.rates[:, None]
    return not changes.max() < _BLURRED


def _apart(state: Array, old: Found) -> Array:
    """The difference from an equilibrium, once the state is turned to face as that does."""
    reference = old.linear.state
    for generator in old.isolation.generators:
        if isinstance(generator, Rotation):
            gauge = generator.gauge(reference[None], old.linear.layout.scale)
            if gauge is not None:
                state = generator.flow(gauge.angle(reference) - gauge.angle(state), state)
    return np.asarray(state - reference)
