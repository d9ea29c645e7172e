"""The shifts of the states that leave a field alone: turns of its angles, and translations.

They are found from the field's values, so any periodic function will do, with any period, and of
any combination of the states.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.null_spaces import relations
from delaycc.engine.offsets import by_state, read_states
from delaycc.engine.periodic.orbits import Orbit, raised
from delaycc.engine.periodic.piecewise import Periodic

# The field is sampled at this many times, or for a large model at enough for so many values.
_MOST_TIMES = 48
_FEWEST_TIMES = 4
_VALUES = 2000
# The path leaves the orbit by about this part of each state's unit.
_DETOUR = 0.2
# A shift leaves the field alone if it changes each equation by less than this part of its terms.
_UNCHANGED = 1e-10
# So must these multiples of it, since a sigmoid ignores any shift along one of its plateaus.
_MULTIPLES = (1, 100_003, -100_003)
# From a shift that is good to a tenth of a turn, the method of Gauss and Newton needs few steps.
_MOST_STEPS = 12
# It has converged after a step of this many units, and a smaller shift than the second is none.
_LAST_STEP = 1e-11
_NO_SHIFT = 1e-8
# Directions with a smaller singular value are translations, along which a shift is not corrected.
_FLAT = 1e-9
# The usual turns: radians, cycles and degrees.
TURNS = (2 * np.pi, 1.0, 360.0)


@dataclass(frozen=True, eq=False)
class Probe:
    """A field at some `times` along a `path` that is no solution, and so has no special form."""

    path: Orbit
    times: Array

    @classmethod
    def near(cls, orbit: Orbit) -> Probe:
        """A probe in the region of an orbit. A state of one sign keeps that sign."""
        mesh, n = orbit.profile.mesh, orbit.profile.size
        random = np.random.default_rng(0)
        points = mesh.points.reshape(-1, 1)
        values = orbit.profile(points[:, 0])
        waves = np.cos(2 * np.pi * (points / mesh.period + random.random(n)))
        detour = _DETOUR * (random.uniform(-1, 1, n) + waves)
        one_sign = (values > 0).all(axis=0) | (values < 0).all(axis=0)
        if orbit.winding is not None:
            one_sign &= orbit.winding == 0
        room = np.where(one_sign, np.minimum(np.abs(values), orbit.scale), orbit.scale)
        profile = Periodic.from_points(mesh, values + detour * room)
        path = Orbit(orbit.grid, profile, orbit.scale, np.inf, np.empty(0), orbit.winding)
        count = int(np.clip(_VALUES // n, _FEWEST_TIMES, _MOST_TIMES))
        return cls(path, (np.arange(count) + random.random(count)) * mesh.period / count)

    def _taps(self, shift: Array | float) -> Array:
        path = self.path
        return path.grid.taps(raised(path.profile, shift), self.times, path.winding)

    def _linearized(self, shift: Array | float) -> tuple[Array, Array, Array]:
        """The field (n, times), its derivative by the shift (n, times, n), and a bound on that."""
        grid = self.path.grid
        values, entries = grid.derivatives(self.times, self._taps(shift))
        return values, by_state(grid, entries), by_state(grid, np.abs(entries))

    @cached
    def _unshifted(self) -> tuple[Array, Array, Array]:
        return self._linearized(0.0)

    @cached
    def _sizes(self) -> Array:
        """The size of each equation's terms, of shape (n, 1)."""
        values, _, bounds = self._unshifted
        sizes = np.abs(values) + bounds @ self.path.scale
        result: Array = np.where(np.isfinite(sizes), sizes, 0).max(axis=1, keepdims=True) + 1e-300
        return result

    @cached
    def read(self) -> Array:
        """Whether the field depends on each state."""
        read = read_states(self.path.grid)
        return read if self._switches is None else read | read_states(self._switches.path.grid)

    @cached
    def _switches(self) -> Probe | None:
        """The probe of the field's switches. They have slopes where the field has only steps."""
        grid = self.path.grid
        if not grid.field.function.switches:
            return None
        field = replace(grid.field, function=grid.field.function.switch_function())
        return Probe(replace(self.path, grid=GridField(field, grid.spacing)), self.times)

    def _same(self, taps: Array, slack: float = 1.0) -> bool:
        before = self._unshifted[0]
        finite = np.isfinite(before)
        change = (self.path.grid.values(self.times, taps) - before) / self._sizes
        return bool(finite.any() and (np.abs(change[finite]) <= slack * _UNCHANGED).all())

    def ignores(self, shift: Array) -> bool:
        """Whether adding `shift` to the states, at all times, leaves the field as it is."""
        return all(self._same(self._taps(k * shift), abs(k)) for k in _MULTIPLES)

    def nearest(self, shift: Array, movable: Array) -> Array | None:
        """The shift of the `movable` states that the field ignores, from an estimate of it."""
        shift = np.where(movable, shift, 0.0)
        if self._switches is not None:
            # The switch of a sawtooth changes its sign with each turn.
            stepped = self.refined(self._switches.refined(shift, movable, signed=False), movable)
            if self.ignores(stepped):
                return stepped
        shift = self.refined(shift, movable)
        return shift if self.ignores(shift) else None

    def refined(self, shift: Array, movable: Array, signed: bool = True) -> Array:
        """The shift that changes the outputs, or their sizes, least. It is Gauss and Newton's."""
        scale = self.path.scale
        shift = shift.copy()
        for _ in range(_MOST_STEPS):
            values, slopes, _ = self._linearized(shift)
            before = self._unshifted[0] if signed else np.copysign(self._unshifted[0], values)
            misses = ((values - before) / self._sizes).ravel()
            matrix = (slopes * scale / self._sizes[..., None]).reshape(misses.size, -1)[:, movable]
            finite = np.isfinite(misses) & np.isfinite(matrix).all(axis=1)
            if not finite.any():
                break
            left, singular, right = np.linalg.svd(matrix[finite], full_matrices=False)
            steep = singular > _FLAT
            step = (misses[finite] @ left[:, steep] / singular[steep]) @ right[steep]
            shift[movable] -= step * scale[movable]
            if np.abs(step).max(initial=0) < _LAST_STEP:
                break
        shift[np.abs(shift) < _NO_SHIFT * scale] = 0
        return shift

    def translations(self) -> Array:
        """The directions (k, n) in which any shift is ignored, in reduced row echelon form.

        States that nothing reads have no part in them.
        """
        _, slopes, bounds = self._unshifted
        read, scale = self.read, self.path.scale
        if self._switches is not None:
            _, more_slopes, more_bounds = self._switches._unshifted
            slopes, bounds = np.vstack([slopes, more_slopes]), np.vstack([bounds, more_bounds])
        found = relations(*(part.reshape(-1, read.size)[:, read] for part in (slopes, bounds)))
        directions = np.zeros((len(found), read.size))
        directions[:, read] = found
        # A derivative of 0 proves nothing where the field is made of steps.
        return directions[[self.ignores(one / np.abs(one / scale).max()) for one in directions]]

    def turn_along(self, direction: Array) -> float | None:
        """The turn of a translation's first state, if that is an angle.

        An angle may be read a whole turn off in any one place, and a position may not.
        """
        grid = self.path.grid
        taps = grid.pattern[1]
        if self._switches is not None:
            taps = np.append(taps, self._switches.path.grid.pattern[1])
        taps = taps[(direction[grid.states[taps]] != 0) & (grid.orders[taps] == 0)]
        tap = taps[np.argmin(grid.states[taps])]
        here = self._taps(0.0)
        step = direction[grid.states[tap]] * (np.arange(len(here)) == tap)[:, None]
        for turn in TURNS:
            if all(self._same(here + k * turn * step, abs(k)) for k in _MULTIPLES):
                return turn
        return None
