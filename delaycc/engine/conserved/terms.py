"""The forms that a conserved quantity may have.

A quantity Q of the history changes along any path x(t), solution or not, at the rate

    dQ/dt = z · (x' − F),

where F is the field and z is Q's gradient in the present state. So z determines Q, with whatever
integrals over the past it holds. z is sought as a sum of simple terms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import POINTS, TO_LEGENDRE, Mesh
from delaycc.engine.periodic.piecewise import Periodic

# These are the kinds of term, from the least simple. The last three are the gradients of xi xj,
# log |xi| and xi. The first belongs to a delay xi that is set by a threshold, and so obeys
# xi' = 1 − v(t)/v(t − xi). It is Gj/(1 − Gi) in state i, or 1/(1 − Gi) for j = −1, where G is the
# field with the present state held fixed. Those are speeds and fluxes at t − xi.
THRESHOLD, PRODUCT, LOGARITHM, LINEAR = range(4)
# An integral along a path is found to this part of the size of what it adds up.
_QUADRATURE = 1e-14
# A rough interval is cut into this many pieces, at most so often. More rough ones than the last
# number are rounding noise.
_PIECES, _MOST_ROUNDS, _MOST_ROUGH = 6, 16, 2000


@dataclass(frozen=True, eq=False)
class Terms:
    """Term b has the kind kinds[b] in the states i = first[b] and j = second[b].

    `anchor` is the present state that threshold terms hold fixed.
    """

    kinds: Array
    first: Array
    second: Array
    anchor: Array

    def where(self, keep: Array) -> Terms:
        return Terms(self.kinds[keep], self.first[keep], self.second[keep], self.anchor)

    def potentials(self, states: Array) -> Array:
        """The functions (terms, points) of states (n, points) that have the terms as gradients.

        A threshold term has none, and gets 0.
        """
        kinds, first = self.kinds[:, None], states[self.first]
        with np.errstate(all="ignore"):
            forms = [first * states[self.second], np.log(np.abs(first)), first]
        return np.select([kinds == PRODUCT, kinds == LOGARITHM, kinds == LINEAR], forms)

    def parts(self, grid: GridField, times: Array, taps: Array) -> tuple[Array, Array]:
        """Each term's part in its first state and in its second, both (terms, points)."""
        kinds = self.kinds[:, None]
        first, second = taps[self.first], taps[self.second]
        with np.errstate(all="ignore"):
            leading = np.select([kinds == PRODUCT, kinds == LOGARITHM], [second, 1 / first], 1.0)
            chosen = self.kinds == THRESHOLD
            if chosen.any():
                held = taps.copy()
                held[: grid.size] = self.anchor[:, None]
                fluxes = np.vstack([grid.values(times, held), np.ones(times.size)])
                leading[chosen] = fluxes[self.second[chosen]] / (1 - fluxes[self.first[chosen]])
        return leading, np.where(kinds == PRODUCT, first, 0.0)

    def gradients(self, weights: Array, grid: GridField, times: Array, taps: Array) -> Array:
        """z of shape (k, points, n), for the k sums with the `weights` (k, terms)."""
        parts = np.concatenate(self.parts(grid, times, taps))
        states = np.concatenate([self.first, self.second % grid.size])
        weighted = parts[..., None] * np.tile(weights, 2).T[:, None]
        return sum_into(states, weighted, grid.size).T

    def products(self, parts: tuple[Array, Array], vectors: Array) -> Array:
        """z · v for each term, as (terms, points), for vectors of shape (n, points)."""
        result: Array = parts[0] * vectors[self.first] + parts[1] * vectors[self.second]
        return result

    def gains(self, grid: GridField, path: Periodic, times: Array) -> tuple[Array, Array]:
        """z · (x' − F) less the potentials' rate, and a bound on it, both (terms, times)."""
        taps = grid.taps(path, times)
        parts = self.parts(grid, times, taps)
        field = grid.values(times, taps)
        gains = -self.products(parts, field)
        bounds = self.products((np.abs(parts[0]), np.abs(parts[1])), np.abs(field))
        chosen = self.kinds == THRESHOLD
        if chosen.any():
            motion = self.products(parts, path.derivative()(times).T)[chosen]
            gains[chosen] += motion
            bounds[chosen] += np.abs(motion)
        return gains, bounds

    def integrals(
        self, weights: Array, grid: GridField, path: Periodic, mesh: Mesh, taper: float = 0.0
    ) -> tuple[Array, Array]:
        """The integrals over a mesh of the `gains` of k sums, and bounds on them, both (k,).

        With a `taper`, the integrand fades linearly to nothing over that last stretch.
        """
        bounds = np.abs(weights) @ self.gains(grid, path, mesh.nodes)[1] @ mesh.weights + 1e-300

        def integrand(times: Array) -> Array:
            values: Array = (weights @ self.gains(grid, path, times)[0]).T
            if taper:
                values *= np.minimum((mesh.edges[-1] - times) / taper, 1)[:, None]
            return values

        allowed = _QUADRATURE * bounds * mesh.period
        return _integral(integrand, mesh.edges[:-1], mesh.widths, allowed), bounds * mesh.period


def _integral(
    integrand: Callable[[Array], Array], lefts: Array, widths: Array, allowed: Array
) -> Array:
    """The integral (k,) over some intervals, each of which is cut until its error is `allowed`.

    A kink takes many rounds, so each round evaluates only the intervals that are still rough.
    """
    total = np.zeros(allowed.size)
    for rounds_left in range(_MOST_ROUNDS)[::-1]:
        times = lefts[:, None] + widths[:, None] * (POINTS + 1) / 2
        series = TO_LEGENDRE @ integrand(times.ravel()).reshape(*times.shape, -1)
        errors = np.abs(series[:, -2:]).max(axis=1) * widths[:, None]
        rough = (errors > allowed).any(axis=1)
        if not rounds_left or rough.sum() > _MOST_ROUGH:
            rough[:] = False
        total += widths[~rough] @ series[~rough, 0]
        if not rough.any():
            break
        widths = widths[rough] / _PIECES
        lefts = (lefts[rough, None] + widths[:, None] * np.arange(_PIECES)).ravel()
        widths = widths.repeat(_PIECES)
    return total
