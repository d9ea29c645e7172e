"""The rightmost characteristic roots, with none missed.

Estimates are polished into roots. A line is drawn just left of those that are wanted, and the roots
to its right are counted. While some are missing, more estimates are taken along that line.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.counting import Count, pole_sums
from delaycc.engine.equilibria.estimates import is_large
from delaycc.engine.equilibria.polishing import Root
from delaycc.engine.equilibria.pool import MARGIN, Pool
from delaycc.errors import ConvergenceError

# The length of a line is the angle by which the longest delay turns along it. The first is at most
# this long, or has the second length if too few roots are known. Each later one may be longer by
# the factor.
_FIRST_LENGTH, _EXPLORING_LENGTH, _LENGTH_GROWTH = 400.0, 40.0, 6.0
# A line that moves away from the axis by degrees does so by this factor.
_LINE_GROWTH = 3.0
# Roots that do not decide stability are given up beyond these lengths, with and without patience.
_PATIENT_LENGTH, _HASTY_LENGTH = 3e4, 1e3
# Those that do may take this length, over the numbers in a matrix, and at least the second.
_LONGEST, _LONGEST_IF_LARGE = 4e6, 3e3
_HALVINGS = 40
# So many of the known roots, the nearest to the line, are divided out of the determinant.
_DIVIDED = 24
# With more roots missing than this, the line is moved as soon as so many tries find no better ones.
_FEW_MISSING, _TRIES = 12, 2
# Roots far from the line are sought beside this many of its points.
_FIRST_POINTS = 200
# Each round lengthens the line or moves it to the right, and few are ever needed.
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Rightmost:
    """All the `roots` with Re λ > `cutoff`, by falling real part.

    Those of a neutral equation gather at the real part `chain`, which is −infinity for any other.
    """

    roots: tuple[Root, ...]
    cutoff: float
    chain: float

    @property
    def values(self) -> Array:
        """Each root as often as it is repeated, and each complex one followed by its conjugate."""
        return values_of(self.roots)

    @property
    def unstable(self) -> int:
        return sum(root.weight for root in self.roots if root.value.real > 0)

    @property
    def stable(self) -> bool:
        return self.chain < 0 and all(root.value.real < 0 for root in self.roots)

    def without(self, known: Sequence[complex]) -> Rightmost:
        """The others, after one copy of the root nearest to each known one is taken out."""
        roots = list(self.roots)
        for value in known:
            if roots and self.cutoff < value.real:
                k = int(np.argmin([abs(root.value - value) for root in roots]))
                roots[k] = roots[k]._replace(copies=roots[k].copies - 1)
                roots = [root for root in roots if root.copies]
        return Rightmost(tuple(roots), self.cutoff, self.chain)


def values_of(roots: Sequence[Root]) -> Array:
    """The roots with their copies and conjugates, in the order of Floquet exponents."""
    values: list[complex] = []
    for root in roots:
        pair = [root.value, root.value.conjugate()] if root.value.imag else [root.value]
        values += pair * root.copies
    return np.array(values, dtype=complex)


def rightmost(
    equation: Characteristic,
    count: int,
    *,
    unstable: bool = False,
    nearby: Rightmost | None = None,
    patient: bool = True,
) -> Rightmost:
    """At least `count` roots, or with `unstable` every one that grows and `count` more.

    There are fewer if the equation has no more, or no more right of its chain or of its
    `lowest_rate`. The result always decides stability. `nearby` has guesses at the roots and
    the cutoff. A search that is not `patient` gives up sooner on roots that decay.
    """
    with np.errstate(all="ignore"):
        return _Search(Pool(equation.loops(), count, unstable)).run(nearby, patient)


def uncounted(equation: Characteristic, count: int) -> Rightmost:
    """The first guess at the rightmost roots, for an equation too large to count them."""
    with np.errstate(all="ignore"):
        pool = Pool(equation.loops(), count, unstable=False)
        pool.begin()
        return _Search(pool).result(pool.line())


class _Search:
    """Draws lines, counts the roots right of them, and fills a pool until it has that many."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def run(self, nearby: Rightmost | None, patient: bool) -> Rightmost:
        pool = self._pool
        if not patient:
            # Near its lowest rate a kernel's whole tail counts, which is costly.
            pool.floor = max(pool.floor, pool.equation.lowest_rate / 2)
        if nearby is not None and pool.equation.delayed.any() and not is_large(pool.equation):
            pool.add(np.array([root.value for root in nearby.roots], dtype=complex), pool.floor)
        if pool.line() == pool.floor:
            pool.begin()
        allowed = _FIRST_LENGTH if pool.line() > pool.floor else _EXPLORING_LENGTH
        first_line = min(-MARGIN * pool.rate, math.inf if nearby is None else nearby.cutoff)
        cutoff = math.inf
        for _ in range(_MOST_ROUNDS):
            wanted = pool.line()
            if pool.unstable and wanted == pool.floor and pool.roots:
                # Roots may crowd beside the axis, so the line moves away from it by degrees.
                wanted = max(wanted, min(_LINE_GROWTH * cutoff, first_line))
            line, height = self._affordable(wanted, cutoff, allowed)
            if line < cutoff:
                if not self._completed(line, height):
                    continue
                cutoff = line
            if cutoff <= pool.line() or self._is_enough(cutoff):
                return self.result(cutoff)
            if line > wanted:
                allowed *= _LENGTH_GROWTH
                if not self._may_go_on(cutoff, allowed, patient):
                    return self.result(cutoff)
        raise _not_found()

    def result(self, cutoff: float) -> Rightmost:
        roots = tuple(root for root in self._pool.roots if root.value.real > cutoff)
        return Rightmost(roots, cutoff, self._pool.counter.chain)

    def _is_enough(self, cutoff: float) -> bool:
        pool = self._pool
        found = self.result(cutoff)
        spare = found.values.size - found.unstable if pool.unstable else found.values.size
        return spare >= pool.count and (cutoff < 0 or not pool.unstable)

    def _may_go_on(self, cutoff: float, length: float, patient: bool) -> bool:
        """Whether a line of this length is worth its cost. Raises an error if it is needed too."""
        equation, found = self._pool.equation, self.result(cutoff)
        longest = max(_LONGEST / (equation.size**2 + equation.lags.size), _LONGEST_IF_LARGE)
        if cutoff >= 0 and found.chain < 0 and (self._pool.unstable or not found.unstable):
            limits.require(
                length,
                int(longest),
                "samples to count the characteristic roots",
                "A delay is very long beside the fastest oscillation: check its value and unit.",
            )
            return True
        if patient and not found.roots and not equation.neutral.any():
            return length <= longest
        return length <= min(longest, _PATIENT_LENGTH if patient else _HASTY_LENGTH)

    def _affordable(self, line: float, cutoff: float, allowed: float) -> tuple[float, float]:
        """The line, or one further right whose length is allowed, and its height."""
        pool = self._pool

        def measured(trial: float) -> tuple[float, float]:
            height = pool.counter.height(trial)
            return height, height * (pool.equation.memory(trial) or 1 / pool.rate)

        height, length = measured(line)
        if length <= allowed:
            return line, height
        left = line
        right = cutoff if cutoff < math.inf else max(line, 0) + pool.rate
        height, length = measured(right)
        while length > allowed and cutoff == math.inf:
            left, right = right, 2 * right
            height, length = measured(right)
        for _ in range(_HALVINGS):
            if length > allowed / 3:
                break
            middle = (left + right) / 2
            trial = measured(middle)
            if trial[1] > allowed:
                left = middle
            else:
                right = middle
                height, length = trial
        return right, height

    def _missing(self, line: float, count: Count) -> int:
        return count.roots - sum(root.weight for root in self._pool.roots if root.value.real > line)

    def _completed(self, line: float, height: float) -> bool:
        """Find every root right of a line. False says that a line further right will do."""
        pool = self._pool
        pool.resolve(abs(complex(line, height)))
        nearest = sorted(pool.roots, key=lambda root: abs(root.value.real - line))[:_DIVIDED]
        count = pool.counter.count(line, height, values_of(nearest))
        if self._missing(line, count) > 0:
            pool.add(pool.counter.eigenvalues, line, best_only=bool(pool.equation.memory()))
        idle = 0
        for estimates in self._along(count) if self._missing(line, count) > 0 else ():
            wanted = pool.line()
            many = self._missing(line, count) > _FEW_MISSING
            pool.add(estimates, max(line, wanted) if many else line, best_only=many)
            if self._missing(line, count) <= 0:
                break
            idle = idle + 1 if pool.line() == wanted else 0
            if pool.line() > line and many and idle >= _TRIES and not pool.unstable:
                return False
        if self._missing(line, count) == 0:
            return True
        if pool.line() > line:
            return False
        raise _not_found()

    def _along(self, count: Count) -> Iterator[Array]:
        """Estimates from points along the line, first where a missing root pulls on the argument.

        Roots far from the line are then sought from points further right.
        """
        pool = self._pool
        pulls = (count.slopes - pole_sums(count.points, values_of(pool.roots))).real
        points = count.points[np.argsort(pulls, kind="stable")]
        for distance in (0, *4.0 ** np.arange(-1, 4)):
            pending = points[: _FIRST_POINTS if distance else None] + distance * pool.rate
            while pending.size:
                found = pool.near(complex(pending[0]))
                yield found.roots
                pending = pending[np.abs(pending - pending[0]) > found.reach / 2]


def _not_found() -> ConvergenceError:
    return ConvergenceError(
        "The characteristic roots that were found do not match their count, so some may be "
        "missing. Ask for fewer roots, or change a parameter slightly."
    )
