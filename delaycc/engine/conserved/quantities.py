"""A field's conserved quantities, held at the values that a history gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached, merge_edges
from delaycc.engine.conserved.finding import Laws, Region, find_laws
from delaycc.engine.conserved.terms import LINEAR, PRODUCT, THRESHOLD
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.integrate.store import OpenPast
from delaycc.engine.newton import Correction, newton
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError

# A path joins its goal by this ramp on [0, 1], whose first four derivatives vanish at both ends.
_RAMP = (np.polynomial.Polynomial([0, 1, -1]) ** 4).integ()
# Before a path sets out it has been at rest for this many times its length, which covers any lag.
_AT_REST = 100
# A history that moves is simulated this closely, for this many memories. That smooths its jumps,
# which the quadrature of a window could not follow, and the window then gets this many panels.
_CLOSE_RTOL = 1e-13
_MEMORIES = 4
_PANELS = 32
# Newton's method for a constant state with the right values: the step of its differences, its
# last step and its most iterations. Steps are relative to the states' sizes.
_DIFFERENCE = 1e-6
_LAST_STEP = 1e-11
_MOST_ITERATIONS = 30
# Two weights, or two speeds, that differ by a smaller part are the same.
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Level:
    """The values of the quantities, as the constant history `state` that has them.

    With the `region` in which the quantities were found, this is all that a saved cycle needs.
    """

    state: Array
    region: Region

    def on(self, field: Field) -> Quantities | None:
        """The field's quantities, if it has any."""
        laws = find_laws(field, self.region)
        return None if laws is None else Quantities(field, laws, self)


@dataclass(frozen=True, eq=False)
class Quantities:
    """The `Conserved` of an orbit."""

    field: Field
    laws: Laws
    level: Level

    @property
    def count(self) -> int:
        return len(self.laws.weights)

    @property
    def has_memory(self) -> bool:
        return self.laws.has_memory

    @property
    def linear(self) -> bool:
        """Whether every gradient is constant."""
        return bool((self.laws.terms.kinds == LINEAR).all())

    def on(self, field: Field) -> Quantities:
        if field is self.field:
            return self
        found = self.level.on(field)
        if found is None or found.count != self.count:
            raise ConvergenceError("The conserved quantities are not the same at these parameters.")
        return found

    def gradients(self, orbit: Orbit, times: Array) -> Array:
        taps = self._grid.taps(orbit.profile, times, orbit.winding)
        return self.laws.terms.gradients(self.laws.weights, self._grid, times, taps)

    def gradients_at(self, state: Array) -> Array:
        """The gradients at a constant history, of shape (count, n)."""
        taps = self._grid.at_rest(state)
        return self.laws.terms.gradients(self.laws.weights, self._grid, np.zeros(1), taps)[:, 0]

    def excess(self, orbit: Orbit) -> Array:
        mesh = orbit.profile.mesh
        if not self.has_memory:
            return self._potentials(orbit.unwound(mesh.nodes)) @ mesh.weights
        grid = GridField(self.field.with_longest(orbit.grid.field.reach()), orbit.grid.spacing)
        lags = grid.lags(mesh.nodes, grid.taps(orbit.profile, mesh.nodes, orbit.winding))
        periods = 2 + math.ceil(np.nan_to_num(lags, posinf=0).max() / mesh.period)
        edges = np.add.outer(np.arange(periods) * mesh.period, mesh.edges[:-1]).ravel()
        edges = np.append(edges, mesh.edges[0] + periods * mesh.period)
        return self._along(grid, orbit.unwound, Mesh(edges), mesh.period)

    def excess_at(self, state: Array) -> Array:
        """The excess of a constant history."""
        if not self.has_memory:
            return self._potentials(state[None])[:, 0]
        span = self._memory_at(state)
        grid = GridField(self.field.with_longest(span), span / _PANELS)
        mesh = Mesh(np.arange(4.0) * span)
        return self._along(grid, lambda times: np.tile(state, (times.size, 1)), mesh, span)

    def departure(self, state: Array) -> float:
        """The largest excess of a constant history, relative to the size of the quantity."""
        units = np.abs(self.gradients_at(state)) @ self.level.region.sizes
        return float((np.abs(self.excess_at(state)) / units).max())

    def levelled(
        self, state: Array, directions: Array | None = None, excess: Array | float = 0.0
    ) -> Array | None:
        """The constant history with this excess, from `state` along (count, n) directions.

        By default these are the gradients, with each state in units of its size.
        """
        sizes = self.level.region.sizes
        along = self.gradients_at(state) * sizes**2 if directions is None else directions
        along = along / np.abs(along / sizes).max(axis=1, keepdims=True)

        def correction_at(point: Array) -> Correction[None] | None:
            here = self.excess_at(point)
            slopes = np.transpose([self.excess_at(point + _DIFFERENCE * v) - here for v in along])
            if not np.isfinite(slopes).all():
                return None
            heights = np.abs(slopes).max(axis=1) + 1e-300
            inverse = _DIFFERENCE * (along / sizes).T @ np.linalg.pinv(slopes / heights[:, None])

            def remaining(trial: Array) -> float:
                return float(np.abs(inverse @ ((self.excess_at(trial) - excess) / heights)).max())

            step = -inverse @ ((here - excess) / heights)
            size = float(np.abs(step).max())
            return Correction(step, size, size < _LAST_STEP, None, remaining)

        with np.errstate(all="ignore"):
            found = newton(correction_at, state, sizes, _MOST_ITERATIONS)
        return None if found is None else found[0]

    def at_history(self, names: Sequence[str], past: Past, state: Array) -> Quantities:
        """The same quantities, held at the values of a history that ends in `state`."""
        held = replace(self, level=replace(self.level, state=state))
        constant = not past.pieces[:, :, 1:].any() and (past.pieces[:, :, 0] == state).all()
        if (constant and not isinstance(past, OpenPast)) or not self.has_memory:
            return held
        level = held.levelled(state, excess=held.simulated_excess(names, past, state))
        if level is None:
            raise ConvergenceError(
                "The model conserves a quantity, and no constant history gives that the same value "
                "as this one does. Use a constant history."
            )
        return replace(self, level=replace(self.level, state=level))

    def is_energy(self, orbit: Orbit) -> bool:
        """Whether some quantity is neither linear nor the radius of an angle's sine and cosine.

        A radius that turns at a constant speed is the energy of a harmonic oscillator.
        """
        terms = self.laws.terms
        slopes = orbit.slope(orbit.profile.mesh.nodes)
        for weights in self.laws.weights:
            used = np.flatnonzero(weights)
            if np.isin(terms.kinds[used], [LINEAR, THRESHOLD]).all():
                continue
            squares = (terms.kinds[used] == PRODUCT) & (terms.first == terms.second)[used]
            if used.size != 2 or not squares.all() or np.ptp(weights[used]) > _SAME:
                return True
            speeds = np.linalg.norm(slopes[:, terms.first[used]], axis=1)
            if np.ptp(speeds) < _SAME * speeds.max():
                return True
        return False

    @cached
    def _grid(self) -> GridField:
        return GridField(self.field, self.field.reach() / _PANELS or np.inf)

    def _memory_at(self, state: Array) -> float:
        """The longest lag at a constant history."""
        lags = self._grid.lags(np.zeros(1), self._grid.at_rest(state))
        return float(np.abs(lags).max()) or 1.0

    def _potentials(self, states: Array) -> Array:
        """The part of the excess that needs no past, as (count, points), for states (points, n)."""
        potentials = self.laws.terms.potentials
        rise = potentials(states.T) - potentials(self.level.state[:, None])
        result: Array = self.laws.weights @ rise
        return result

    def _along(
        self, grid: GridField, solution: Callable[[Array], Array], mesh: Mesh, span: float
    ) -> Array:
        """The mean excess of a function over the last `span` of a mesh.

        It is the integral of z · (x' − F) along a path that leaves the level's history, joins the
        function within the first `span`, and then follows it for at least the longest lag.
        """
        start, end = mesh.edges[[0, -1]]
        mesh = Mesh(merge_edges(mesh.edges, np.array([start, start + span, end - span, end])))
        times = mesh.points.ravel()
        share = _RAMP(np.clip((times - start) / span, 0, 1))[:, None] / _RAMP(1.0)
        values = solution(times)
        joined = Periodic.from_points(mesh, self.level.state + share * (values - self.level.state))
        rest = np.zeros_like(joined.series[:1])
        rest[0, 0] = self.level.state
        edges = np.concatenate([[start - _AT_REST * mesh.period], mesh.edges, [end + span]])
        after = np.zeros_like(rest)
        after[0, 0] = values[-1]
        path = Periodic(Mesh(edges), np.concatenate([rest, joined.series, after]))
        gains, _ = self.laws.terms.integrals(self.laws.weights, grid, path, mesh, span)
        last = Mesh(mesh.edges[np.argmin(np.abs(mesh.edges - (end - span))) :])
        result: Array = gains + self._potentials(solution(last.nodes)) @ last.weights
        return result

    def simulated_excess(self, names: Sequence[str], past: Past, state: Array) -> Array:
        """The excess of any history, from the solution that it starts."""
        integrator = Integrator(self.field, names, past, state, rtol=_CLOSE_RTOL)
        span = self._memory_at(state)
        while integrator.time < _MEMORIES * span:
            integrator.advance(_MEMORIES * span)
            span = max(span, integrator.reach)
        run = integrator.past
        start = integrator.time - (_MEMORIES - 1) * span
        mesh = Mesh(np.append(start, run.times[run.times > start]))
        grid = GridField(self.field.with_longest(span), span / _PANELS)
        return self._along(grid, lambda times: states_at(run, times), mesh, span)
