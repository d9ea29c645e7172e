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
from delaycc.engine.equilibria.counting import Count, Counter, pole_sums
from delaycc.engine.equilibria.estimates import Estimates, is_large, near
from delaycc.engine.equilibria.polishing import Root, polished
from delaycc.errors import ConvergenceError

# The line is drawn this share of the equation's rate left of the last root, and at least this many
# of that root's radii from it.
_MARGIN, _CLEARANCE = 1e-3, 0.2
# The first estimates are taken about this share of the rate. It is not round, and so is no root.
_FIRST_SHIFT = 0.1173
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
# Left of this over the longest lag, exp(−λτ) overflows.
_LARGEST_EXPONENT = 300.0
# So many of the known roots, the nearest to the line, are divided out of the determinant.
_DIVIDED = 24
# So many estimates more than are wanted are polished, since their order is only roughly known.
_SPARE = 3
# With more roots missing than this, the line is moved as soon as so many tries find no better ones.
_FEW_MISSING, _TRIES = 12, 2
# A large equation is first searched at this many heights, and then so often beside its best root.
_HEIGHTS, _CLIMBS = 6, 10
# Each of those shifts lies right of that root by this share of the last one's distance from it.
_CLOSING = 0.25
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
        return _Search(equation.loops(), count, unstable).run(nearby, patient)


def uncounted(equation: Characteristic, count: int) -> Rightmost:
    """The first guess at the rightmost roots, for an equation too large to count them."""
    with np.errstate(all="ignore"):
        search = _Search(equation.loops(), count, unstable=False)
        search.begin()
        return search.result(search.line())


class _Search:
    """The roots found so far, and the ways to find more."""

    def __init__(self, equation: Characteristic, count: int, unstable: bool) -> None:
        self._counter = Counter(equation)
        self._count, self._unstable = count, unstable
        self._roots: list[Root] = []
        self._rate = equation.rate
        if equation.delayed.any():
            longest = float(equation.lags.max()) or 1 / self._rate
            self._floor = max(equation.lowest_rate, -_LARGEST_EXPONENT / longest)
            self._floor = max(self._floor, self._counter.chain)
        else:
            self._floor = 2 * min(float(self._counter.eigenvalues.real.min()), 0) - self._rate

    @property
    def _equation(self) -> Characteristic:
        return self._counter.equation

    def run(self, nearby: Rightmost | None, patient: bool) -> Rightmost:
        if not patient:
            # Near its lowest rate a kernel's whole tail counts, which is costly.
            self._floor = max(self._floor, self._equation.lowest_rate / 2)
        if nearby is not None and self._equation.delayed.any() and not is_large(self._equation):
            self._add(np.array([root.value for root in nearby.roots], dtype=complex), self._floor)
        if self.line() == self._floor:
            self.begin()
        allowed = _FIRST_LENGTH if self.line() > self._floor else _EXPLORING_LENGTH
        first_line = min(-_MARGIN * self._rate, math.inf if nearby is None else nearby.cutoff)
        cutoff = math.inf
        for _ in range(_MOST_ROUNDS):
            wanted = self.line()
            if self._unstable and wanted == self._floor and self._roots:
                # Roots may crowd beside the axis, so the line moves away from it by degrees.
                wanted = max(wanted, min(_LINE_GROWTH * cutoff, first_line))
            line, height = self._affordable(wanted, cutoff, allowed)
            if line < cutoff:
                if not self._completed(line, height):
                    continue
                cutoff = line
            if cutoff <= self.line() or self._is_enough(cutoff):
                return self.result(cutoff)
            if line > wanted:
                allowed *= _LENGTH_GROWTH
                if not self._may_go_on(cutoff, allowed, patient):
                    return self.result(cutoff)
        raise _not_found()

    def result(self, cutoff: float) -> Rightmost:
        roots = tuple(root for root in self._roots if root.value.real > cutoff)
        return Rightmost(roots, cutoff, self._counter.chain)

    def _is_enough(self, cutoff: float) -> bool:
        found = self.result(cutoff)
        spare = found.values.size - found.unstable if self._unstable else found.values.size
        return spare >= self._count and (cutoff < 0 or not self._unstable)

    def _may_go_on(self, cutoff: float, length: float, patient: bool) -> bool:
        """Whether a line of this length is worth its cost. Raises an error if it is needed too."""
        equation, found = self._equation, self.result(cutoff)
        longest = max(_LONGEST / (equation.size**2 + equation.lags.size), _LONGEST_IF_LARGE)
        if cutoff >= 0 and found.chain < 0 and (self._unstable or not found.unstable):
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

    def line(self) -> float:
        """A real part in the gap after the last wanted root, or the floor if too few are known."""
        counted = 0
        margin = _MARGIN * self._rate
        for k, root in enumerate(self._roots):
            real = root.value.real
            if not self._unstable or real < 0:
                counted += root.weight
            gap = real - self._roots[k + 1].value.real if k + 1 < len(self._roots) else math.inf
            least = _CLEARANCE * root.radius
            if counted >= self._count and gap > 2 * least:
                return max(real - min(gap / 2, max(margin, least)), (real + self._floor) / 2)
            # The next root, if it is not known yet, may be as close as the last was.
            margin = min(_MARGIN * self._rate, gap / 2) if gap > 2 * least else margin
        return self._floor

    def _affordable(self, line: float, cutoff: float, allowed: float) -> tuple[float, float]:
        """The line, or one further right whose length is allowed, and its height."""

        def measured(trial: float) -> tuple[float, float]:
            height = self._counter.height(trial)
            return height, height * (self._equation.memory(trial) or 1 / self._rate)

        height, length = measured(line)
        if length <= allowed:
            return line, height
        left = line
        right = cutoff if cutoff < math.inf else max(line, 0) + self._rate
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

    def begin(self) -> None:
        """Find the first roots: near the origin, and near those of the terms with no delay."""
        equation = self._equation
        if not equation.delayed.any():
            self._add(self._counter.eigenvalues, self._floor, best_only=True)
            return
        first = max(self._floor, 0) + _FIRST_SHIFT * self._rate
        found = self._near(first)
        estimates = self._climbed(first, found) if is_large(equation) else found.roots
        self._add(estimates, self._floor, best_only=True)
        self._add(self._counter.eigenvalues, max(self.line(), -self._rate), best_only=True)

    def _climbed(self, first: float, found: Estimates) -> Array:
        """More estimates, since those nearest to the origin need not be the rightmost.

        The shift closes in on the rightmost rough one, until the roots there are parted.
        """
        top = min(self._counter.height(first - self._rate / 2), _FIRST_LENGTH * self._rate)
        heights = np.linspace(0, top, 1 + min(_HEIGHTS, int(top / (found.reach + 1e-300))))
        tries = [(complex(first), found)]
        tries += [(shift, self._near(shift)) for shift in first + 1j * heights[1:]]
        shift, found = max(tries, key=lambda one: one[1].rough.real.max(initial=-math.inf))
        for _ in range(_CLIMBS):
            if not found.rough.size:
                break
            best = found.rough[np.argmax(found.rough.real)]
            if best in found.roots and abs(best - shift) < found.reach / 2:
                break
            shift = best + _CLOSING * min(abs(best - shift), self._rate)
            found = self._near(shift)
            tries.append((shift, found))
        return np.concatenate([one.roots for _, one in tries[::-1]])

    def _near(self, shift: complex) -> Estimates:
        self._resolve(abs(shift))
        return near(self._equation, shift if shift.imag else shift.real)

    def _resolve(self, size: float) -> None:
        finer = self._equation.resolving(size)
        if finer is not self._equation:
            self._counter = Counter(finer)

    def _add(self, estimates: Array, line: float, best_only: bool = False) -> None:
        """Polish the new estimates right of a line, or only as many as could be wanted."""
        estimates = estimates.real + 1j * np.abs(estimates.imag)
        estimates = estimates[estimates.real > max(line - _MARGIN * self._rate, self._floor)]
        estimates = estimates[np.argsort(-estimates.real, kind="stable")]
        known = np.array([root.value for root in self._roots] if best_only else [])
        new: list[complex] = []
        decaying = 0
        for estimate in estimates:
            # Estimates that are this close are one root's, or else the count will show the other.
            same = _MARGIN**2 * (abs(estimate) + self._equation.slowest_rate)
            if np.abs(known - estimate).min(initial=np.inf) > same:
                new.append(estimate)
                known = np.append(known, estimate) if best_only else known
                decaying += not self._unstable or estimate.real < 0
            if best_only and decaying >= self._count + _SPARE:
                break
        if not new:
            return
        self._resolve(float(np.abs(new).max()))
        found = polished(self._equation, np.array(new))
        old = np.array([root.value for root in self._roots])
        radii = np.array([root.radius for root in self._roots])
        for root in found:
            is_exact = self._equation.resolves(abs(root.value))
            is_new = (np.abs(old - root.value) > radii + root.radius).all()
            if root.value.real > self._floor and is_exact and is_new:
                self._roots.append(root)
                old, radii = np.append(old, root.value), np.append(radii, root.radius)
        self._roots.sort(key=lambda root: (-root.value.real, root.value.imag))

    def _missing(self, line: float, count: Count) -> int:
        return count.roots - sum(root.weight for root in self._roots if root.value.real > line)

    def _completed(self, line: float, height: float) -> bool:
        """Find every root right of a line. False says that a line further right will do."""
        self._resolve(abs(complex(line, height)))
        nearest = sorted(self._roots, key=lambda root: abs(root.value.real - line))[:_DIVIDED]
        count = self._counter.count(line, height, values_of(nearest))
        if self._missing(line, count) > 0:
            self._add(self._counter.eigenvalues, line, best_only=self._equation.delayed.any())
        idle = 0
        for estimates in self._along(count) if self._missing(line, count) > 0 else ():
            wanted = self.line()
            many = self._missing(line, count) > _FEW_MISSING
            self._add(estimates, max(line, wanted) if many else line, best_only=many)
            if self._missing(line, count) <= 0:
                break
            idle = idle + 1 if self.line() == wanted else 0
            if self.line() > line and many and idle >= _TRIES and not self._unstable:
                return False
        if self._missing(line, count) == 0:
            return True
        if self.line() > line:
            return False
        raise _not_found()

    def _along(self, count: Count) -> Iterator[Array]:
        """Estimates from points along the line, first where a missing root pulls on the argument.

        Roots far from the line are then sought from points further right.
        """
        pulls = (count.slopes - pole_sums(count.points, values_of(self._roots))).real
        points = count.points[np.argsort(pulls, kind="stable")]
        for distance in (0, *4.0 ** np.arange(-1, 4)):
            pending = points[: _FIRST_POINTS if distance else None] + distance * self._rate
            while pending.size:
                found = self._near(complex(pending[0]))
                yield found.roots
                pending = pending[np.abs(pending - pending[0]) > found.reach / 2]


def _not_found() -> ConvergenceError:
    return ConvergenceError(
        "The characteristic roots that were found do not match their count, so some may be "
        "missing. Ask for fewer roots, or change a parameter slightly."
    )
