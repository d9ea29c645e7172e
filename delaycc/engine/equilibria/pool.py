"""The characteristic roots that a search has found, and where it looks for the first ones."""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.counting import Counter
from delaycc.engine.equilibria.estimates import Estimates, is_large, near
from delaycc.engine.equilibria.polishing import Root, polished

# The line is drawn this share of the equation's rate left of the last root, and at least this many
# of that root's radii from it.
MARGIN, _CLEARANCE = 1e-3, 0.2
# The first estimates are taken about this share of the rate. It is not round, and so is no root.
_FIRST_SHIFT = 0.1173
# Left of this over the longest lag, exp(−λτ) overflows.
_LARGEST_EXPONENT = 300.0
# So many estimates more than are wanted are polished, since their order is only roughly known.
_SPARE = 3
# A large equation is first searched at this many heights, and then so often beside its best root.
_HEIGHTS, _CLIMBS = 6, 10
# Each of those shifts lies right of that root by this share of the last one's distance from it.
_CLOSING = 0.25
# Those heights reach at most this many times the rate.
_HIGHEST = 400.0


class Pool:
    """The `roots` found so far, by falling real part. None is sought left of the `floor`.

    `count` of them are wanted, and with `unstable` so many besides all that grow.
    """

    def __init__(self, equation: Characteristic, count: int, unstable: bool) -> None:
        self.counter = Counter(equation)
        self.count, self.unstable = count, unstable
        self.roots: list[Root] = []
        self.rate = equation.rate
        if equation.delayed.any():
            longest = float(equation.lags.max()) or 1 / self.rate
            self.floor = max(equation.lowest_rate, -_LARGEST_EXPONENT / longest)
            self.floor = max(self.floor, self.counter.chain)
        else:
            self.floor = 2 * min(float(self.counter.eigenvalues.real.min()), 0) - self.rate

    @property
    def equation(self) -> Characteristic:
        return self.counter.equation

    def line(self) -> float:
        """A real part in the gap after the last wanted root, or the floor if too few are known."""
        counted = 0
        margin = MARGIN * self.rate
        for k, root in enumerate(self.roots):
            real = root.value.real
            if not self.unstable or real < 0:
                counted += root.weight
            gap = real - self.roots[k + 1].value.real if k + 1 < len(self.roots) else math.inf
            least = _CLEARANCE * root.radius
            if counted >= self.count and gap > 2 * least:
                return max(real - min(gap / 2, max(margin, least)), (real + self.floor) / 2)
            # The next root, if it is not known yet, may be as close as the last was.
            margin = min(MARGIN * self.rate, gap / 2) if gap > 2 * least else margin
        return self.floor

    def begin(self) -> None:
        """Find the first roots: near the origin, and near those of the terms with no delay."""
        equation = self.equation
        if not equation.delayed.any():
            self.add(self.counter.eigenvalues, self.floor, best_only=True)
            return
        first = max(self.floor, 0) + _FIRST_SHIFT * self.rate
        found = self.near(first)
        estimates = self._climbed(first, found) if is_large(equation) else found.roots
        self.add(estimates, self.floor, best_only=True)
        self.add(self.counter.eigenvalues, max(self.line(), -self.rate), best_only=True)

    def _climbed(self, first: float, found: Estimates) -> Array:
        """More estimates, since those nearest to the origin need not be the rightmost.

        The shift closes in on the rightmost rough one, until the roots there are parted.
        """
        top = min(self.counter.height(first - self.rate / 2), _HIGHEST * self.rate)
        heights = np.linspace(0, top, 1 + min(_HEIGHTS, int(top / (found.reach + 1e-300))))
        tries = [(complex(first), found)]
        tries += [(shift, self.near(shift)) for shift in first + 1j * heights[1:]]
        shift, found = max(tries, key=lambda one: one[1].rough.real.max(initial=-math.inf))
        for _ in range(_CLIMBS):
            if not found.rough.size:
                break
            best = found.rough[np.argmax(found.rough.real)]
            if best in found.roots and abs(best - shift) < found.reach / 2:
                break
            shift = best + _CLOSING * min(abs(best - shift), self.rate)
            found = self.near(shift)
            tries.append((shift, found))
        return np.concatenate([one.roots for _, one in tries[::-1]])

    def near(self, shift: complex) -> Estimates:
        self.resolve(abs(shift))
        return near(self.equation, shift if shift.imag else shift.real)

    def resolve(self, size: float) -> None:
        """Make any quadrature exact up to |λ| = `size`."""
        finer = self.equation.resolving(size)
        if finer is not self.equation:
            self.counter = Counter(finer)

    def add(self, estimates: Array, line: float, best_only: bool = False) -> None:
        """Polish the new estimates right of a line, or only as many as could be wanted."""
        estimates = estimates.real + 1j * np.abs(estimates.imag)
        estimates = estimates[estimates.real > max(line - MARGIN * self.rate, self.floor)]
        estimates = estimates[np.argsort(-estimates.real, kind="stable")]
        known = np.array([root.value for root in self.roots] if best_only else [])
        new: list[complex] = []
        decaying = 0
        for estimate in estimates:
            # Estimates that are this close are one root's, or else the count will show the other.
            same = MARGIN**2 * (abs(estimate) + self.equation.slowest_rate)
            if np.abs(known - estimate).min(initial=np.inf) > same:
                new.append(estimate)
                known = np.append(known, estimate) if best_only else known
                decaying += not self.unstable or estimate.real < 0
            if best_only and decaying >= self.count + _SPARE:
                break
        if not new:
            return
        self.resolve(float(np.abs(new).max()))
        found = polished(self.equation, np.array(new))
        old = np.array([root.value for root in self.roots])
        radii = np.array([root.radius for root in self.roots])
        for root in found:
            is_exact = self.equation.resolves(abs(root.value))
            is_new = (np.abs(old - root.value) > radii + root.radius).all()
            if root.value.real > self.floor and is_exact and is_new:
                self.roots.append(root)
                old, radii = np.append(old, root.value), np.append(radii, root.radius)
        self.roots.sort(key=lambda root: (-root.value.real, root.value.imag))
