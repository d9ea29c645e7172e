"""Newton's iteration for an orbit with jumps, on a mesh whose edges move with them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.periodic.breaks import BEFORE_JUMP, with_echoes
from delaycc.engine.periodic.collocation import Collocation, collocate
from delaycc.engine.periodic.iteration import Diverged, Newton, require_finite
from delaycc.engine.periodic.layout import Layout, layout_of
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.orbits import Family, Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.itinerary import RAMP, TOGETHER, Itinerary, SwitchedField
from delaycc.engine.switched.saltation import gradient

# These are parts of the period. An edge of the guess this close to a jump or to its echo is
# dropped, since the guess was refined there only to find it.
_CROWDING = 1e-2
# An echo this close to a jump or to another echo gets no edge.
_SAME_PLACE = 1e-6
# The jumps of a solution are where the iteration put them, to within this.
_IN_PLACE = 1e-7
# This is a large change in the time of a crossing.
_CROSSING_UNIT = 0.25


class SwitchedNewton(Newton):
    """The time of each crossing is one more number, with the condition that its switch is 0.

    Each jump is an edge of the mesh, and the intervals between two jumps stretch with them. There
    the switches are held on their sides, so the equations are smooth in all the unknowns. A reset
    to g takes a narrow ramp, on which x' = (g − x⁻) / width.
    """

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None,
        itinerary: Itinerary,
    ) -> None:
        self._count = len(numbers)
        period = guess.period
        # The mesh starts in the middle of the longest stretch without a jump.
        times = itinerary.times / period
        gaps = np.diff(times, append=times[0] + 1)
        first = (int(gaps.argmax()) + 1) % times.size
        self._jumps = itinerary.jumps[first:] + itinerary.jumps[:first]
        self._knots = np.append(times[first:], times[:first] + 1)
        self._start = self._knots[0] - gaps.max() / 2
        self._resets = np.array([bool(jump.events) for jump in self._jumps])
        leaders = _leading_crossings(itinerary)
        used = sorted({leaders[jump.causes[0].crossing] for jump in self._jumps})
        self._switches = [itinerary.crossings[c].switch for c in used]
        self._timers = [used.index(leaders[jump.causes[0].crossing]) for jump in self._jumps]
        crossings = np.array([itinerary.crossings[c].time for c in used]) / period
        field, first_period = family.problem(np.asarray(numbers))
        self._waits = itinerary.waits
        wanted = self._times(crossings, field, first_period)
        self._turns = np.round(self._knots - wanted)
        found = self._knots + [(jump.reset_time - jump.time) / period for jump in self._jumps]
        self._knots = self._first_knots = wanted + self._turns
        self._require_in_order(self._knots)
        mesh = self._first_mesh(guess, field, first_period)
        self._sampled = self._carried(guess, mesh, found)
        count = self._count
        wider = replace(
            family,
            problem=lambda numbers: family.problem(numbers[:count]),
            units=np.append(family.units, np.full(crossings.size, _CROSSING_UNIT)),
        )
        moved = np.zeros(crossings.size)
        if plane is not None:
            weights = np.zeros(crossings.size)
            if plane.crossing is not None:
                switch, fraction = plane.crossing
                misses = (fraction - crossings + 0.5) % 1 - 0.5
                held = int(np.where(np.equal(self._switches, switch), np.abs(misses), 1).argmin())
                weights[held] = 1
                moved[held] = misses[held]
            plane = Plane(plane.profile, np.append(plane.numbers, weights))
        start = Periodic.from_nodes(mesh, self._sampled)
        super().__init__(wider, start, np.append(numbers, crossings), plane)
        around = np.array([self._start, *self._knots, self._start + 1])
        middles = (around[:-1] + around[1:]) / 2 * first_period
        held = itinerary.jumps[0].after != 0
        self._sides = SwitchedField(self.grid).sides(held, middles, self.orbit.taps(middles))
        self._first_numbers = np.append(numbers, crossings + moved)

    @property
    def displacement(self) -> float:
        """How far the jumps have moved from those of the guess, in periods."""
        return float(np.abs(self._placed() - self._first_knots).max())

    def follows(self, itinerary: Itinerary | None) -> bool:
        """Whether a solution's own itinerary has just the jumps that were assumed."""
        if itinerary is None:
            return False
        apart = np.abs(
            (itinerary.times[:, None] / self.profile.period - self._placed() + 0.5) % 1 - 0.5
        )
        return bool(max(apart.min(axis=0).max(), apart.min(axis=1).max()) < _IN_PLACE)

    def _times(self, crossings: Array, field: Field, period: float) -> Array:
        """The time of each jump in periods, apart from whole turns."""
        waits = self._waits
        if waits.any():
            assert field.events is not None
            inputs = np.zeros((field.fixed.sources.size, 1))
            waits = field.events.function.values(np.zeros(1), inputs)[field.events.delays, 0]
        offsets = [jump.causes[0].offset(field.fixed.lags, waits) for jump in self._jumps]
        result: Array = crossings[self._timers] + np.array(offsets) / period
        return result

    def _placed(self) -> Array:
        crossings = self.numbers[self._count :]
        result: Array = self._times(crossings, self.grid.field, self.profile.period) + self._turns
        return result

    def _in_order(self, knots: Array) -> bool:
        return bool((np.diff([self._start, *knots, self._start + 1]) > TOGETHER / 2).all())

    def _require_in_order(self, knots: Array) -> None:
        if not self._in_order(knots):
            raise Diverged("The jumps of the guess change their order at these parameters.")

    def _marks(self, knots: Array) -> Array:
        """The ends of the mesh, each jump, and the two further edges of each reset."""
        ramps = np.add.outer(knots[self._resets], [RAMP, 2 * RAMP]).ravel()
        return np.sort(np.concatenate([[self._start, self._start + 1], knots, ramps]))

    def _first_mesh(self, guess: Periodic, field: Field, period: float) -> Mesh:
        edges = self._marks(self._knots)

        def within(times: Array) -> Array:
            return np.asarray((times - self._start) % 1 + self._start)

        for echo in within(with_echoes(self._knots, field, period)):
            if np.abs(edges - echo).min() > _SAME_PLACE:
                edges = np.append(edges, echo)
        others = within(guess.mesh.edges[:-1] / guess.period)
        others = others[np.abs(others[:, None] - edges).min(axis=1) > _CROWDING]
        return Mesh(np.unique(np.append(edges, others)))

    def _carried(self, guess: Periodic, mesh: Mesh, found: Array) -> Array:
        """The guess at the nodes, stretched so that its resets at `found` fall on the ramps."""
        ends = self._start, self._start + 1
        sides = np.array([-TOGETHER / 4, TOGETHER / 4])
        targets = np.column_stack([self._knots + RAMP, self._knots + 2 * RAMP]).ravel()
        sources = (found[:, None] + sides * self._resets[:, None]).ravel()
        times = np.interp(mesh.nodes, [ends[0], *targets, ends[1]], [ends[0], *sources, ends[1]])
        values = guess(times * guess.period).reshape(-1, DEGREE, guess.size)
        shares = (mesh.points[0, 1:] - mesh.edges[0])[:, None] / mesh.widths[0]
        for ramp, time in zip(self._ramps(mesh), found[self._resets], strict=True):
            before, after = guess((time + sides) * guess.period)
            values[ramp - 1] = before
            values[ramp] = before + shares * (after - before)
        return values.reshape(-1, guess.size)

    def _ramps(self, mesh: Mesh) -> Array:
        """The interval of each reset's ramp, on a mesh of period 1 with the jumps at the knots."""
        return np.asarray(np.searchsorted(mesh.edges, self._knots[self._resets] + 1.5 * RAMP) - 1)

    def _first_values(self) -> Array:
        return self._sampled

    def _edges(self, numbers: Array, field: Field, period: float) -> Array:
        knots = self._times(numbers[self._count :], field, period) + self._turns
        if not self._in_order(knots):
            # The residual is then NaN, and the step is shortened.
            return np.full(self._unit.edges.size, np.nan)
        return np.interp(self._unit.edges, self._marks(self._knots), self._marks(knots))

    def _trial(self, values: Array, numbers: Array) -> Orbit:
        return replace(super()._trial(values, numbers), numbers=numbers[: self._count])

    def _residual_at(self, values: Array, numbers: Array) -> tuple[Array, Array]:
        field, period = self.family.problem(numbers)
        if np.isnan(self._edges(numbers, field, period)).any():
            conditions = self._residual_at(self._values, self.numbers)[1]
            return np.full(values.shape, np.nan), conditions
        self._crossings = numbers[self._count :]
        return super()._residual_at(values, numbers)

    def widths(self, profile: Periodic) -> Array:
        widths = profile.mesh.widths.copy()
        widths[self._ramps(self._unit)] = RAMP * profile.period
        return widths

    def remesh(self, mesh: Mesh) -> None:
        if mesh is self.profile.mesh:
            return
        old_ramps, old = (
            self._ramps(self._unit),
            self._values.reshape(-1, DEGREE, self.profile.size),
        )
        values = self.profile(mesh.nodes).reshape(-1, DEGREE, self.profile.size)
        self._knots = self._placed()
        self._unit = Mesh(mesh.edges / self.profile.period)
        # The times in a ramp are too coarsely rounded to read it by.
        ramps = self._ramps(self._unit)
        values[ramps - 1], values[ramps] = old[old_ramps - 1], old[old_ramps]
        self._step = np.inf
        self._first_numbers = self.numbers
        self._place(values.reshape(-1, self.profile.size), self.numbers)
        self._guess = Periodic(self._unit, self.profile.series)

    def errors(self) -> Array:
        return np.where(self._unit.widths < 2 * RAMP, 0.0, super().errors())

    def _stretches(self) -> list[tuple[slice, Array]]:
        """The nodes between each jump and the next, with the sides of the switches there."""
        cuts = [0, *DEGREE * np.searchsorted(self._unit.edges, self._knots - RAMP / 2), None]
        return [(slice(cuts[k], cuts[k + 1]), sides) for k, sides in enumerate(self._sides)]

    def _assignments(self, trial: Orbit) -> list[tuple[slice, int, int, float]]:
        """The nodes of a ramp, a state, the output that gives its new value, and that one's age."""
        events = trial.grid.field.events
        found = []
        resets = [jump for jump in self._jumps if jump.events]
        for ramp, jump in zip(self._ramps(self._unit).tolist(), resets, strict=True):
            assert events is not None
            nodes = slice(ramp * DEGREE, (ramp + 1) * DEGREE)
            waits = SwitchedField(trial.grid).waits(np.zeros(1), trial.taps(np.zeros(1)))
            for j in np.flatnonzero(np.isin(events.owners, jump.events)).tolist():
                age = 0.0 if events.late_values[events.owners[j]] else waits[events.owners[j]]
                found.append((nodes, int(events.targets[j]), events.values.start + j, float(age)))
        return found

    def _slopes(self, trial: Orbit) -> Array:
        switched, profile = SwitchedField(trial.grid), trial.profile
        times = profile.mesh.nodes
        taps = trial.taps(times)
        slopes = np.empty(self._values.shape[::-1])
        for nodes, sides in self._stretches():
            slopes[:, nodes] = switched.held(sides).values(times[nodes], taps[:, nodes])
        for nodes, state, output, age in self._assignments(trial):
            before = profile.mesh.edges[nodes.start // DEGREE - 1, None]
            value = switched.events.values(before - age, trial.taps(before - age))[output, 0]
            slopes[state, nodes] = (value - trial.unwound(before)[0, state]) / (
                RAMP * profile.period
            )
        return slopes

    def _residual(self, values: Array, trial: Orbit, slopes: Array) -> tuple[Array, Array]:
        residual, excess = super()._residual(values, trial, slopes)
        times = self._crossings * trial.profile.period
        # A switch that time moves is crossed just after the edge, so the node there sees one side.
        later = times + BEFORE_JUMP * trial.profile.period
        switches = SwitchedField(trial.grid).switches.values(later, trial.taps(times))
        return residual, np.append(switches[self._switches, np.arange(times.size)], excess)

    def _linearized(self, orbit: Orbit) -> tuple[Array, Collocation, Array]:
        self._crossings = self.numbers[self._count :]
        switched, mesh = SwitchedField(orbit.grid), orbit.profile.mesh
        taps = orbit.taps(mesh.nodes)
        parts = [
            switched.held(sides).derivatives(mesh.nodes[nodes], taps[:, nodes])[1]
            for nodes, sides in self._stretches()
        ]
        slopes, entries = self._slopes(orbit), np.hstack(parts)
        require_finite(slopes, entries)
        if self._resets.any():
            collocation = self._with_resets(orbit, entries)
        else:
            collocation = collocate(orbit.grid, mesh, taps, entries, self.scale)
        rows = np.zeros((self._crossings.size, *self._values.shape))
        for row, switch, time in zip(
            rows, self._switches, self._crossings * mesh.period, strict=True
        ):
            slope = gradient(switched.switches, switch, time, orbit.taps(np.array([time])))
            nodes, weights = mesh.stencil(time - slope.lags)
            places = nodes % mesh.nodes.size, slope.states[:, None]
            np.add.at(row, places, weights * slope.sizes[:, None])
        return slopes, collocation, rows / mesh.weights[:, None]

    def _with_resets(self, orbit: Orbit, entries: Array) -> Collocation:
        """M(0) with the entries of the ramps, which read the state just before them."""
        mesh, events = orbit.profile.mesh, SwitchedField(orbit.grid).events
        width = RAMP * mesh.period
        layout = layout_of(orbit.grid, self.scale)
        rows, columns, lags, values = [layout.rows], [layout.columns], [layout.delays], [entries]
        for nodes, state, output, age in self._assignments(orbit):
            time = mesh.edges[nodes.start // DEGREE - 1] - age
            slope = gradient(events, output, time, orbit.taps(np.array([time])))
            rows.append(np.full(slope.sizes.size + 1, state))
            columns.append(np.append(slope.states, state))
            lags.append(np.append(slope.lags + age, 0.0) + 3 * width)
            values.append(np.zeros((rows[-1].size, mesh.nodes.size)))
            values[-1][:, nodes] = np.append(slope.sizes, -1.0)[:, None] / width
        wider = Layout(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(lags), self.scale
        )
        return Collocation(mesh, wider, np.vstack(values))


def _leading_crossings(itinerary: Itinerary) -> list[int]:
    """For each crossing, the first that falls at the same time. A symmetry keeps them together."""
    leaders = list(range(len(itinerary.crossings)))
    for jump in itinerary.jumps:
        prompt = [cause.crossing for cause in jump.causes if not (cause.lags or cause.waits)]
        for crossing in prompt:
            leaders[crossing] = prompt[0]
    return leaders
