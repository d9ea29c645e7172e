"""Cycles on which a positive state falls by many decades.

Newton's method works on the logarithm of such a state. The cycle is then fitted in the state
itself, on a mesh so fine that each value keeps its digits. Its linear problems get `LocalUnits`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.logarithms import in_logarithms
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.local_units import DEEP, WIDEST_FALL, deep_states
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Conserved, Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic, adapt, approximate
from delaycc.engine.search.cycles import LEADING, MARGIN, NotIsolated, SolvedCycle, solve_guess
from delaycc.engine.search.guess import Guess
from delaycc.engine.switched.itinerary import RAMP
from delaycc.errors import ConvergenceError, LimitError

# A state whose logarithm ends a period this share of its range from where it began is dying out.
_CLOSES = 0.3
# A simulated logarithm is fitted to this share of its range, as any guess is.
_GUESS_FIT = 1e-5
# Rounding allows the logarithm no smaller tolerance.
_TIGHTEST = 1e-13
# Below this, a state loses digits to underflow and its response may overflow.
_SMALLEST = 1e-290


def solve_through_troughs(guess: Guess, tolerance: float) -> SolvedCycle:
    """As `solve_guess`, and in logarithms where that fails or falls short in a deep trough."""
    troughs = Troughs.of_cycle(guess)
    if troughs is not None:
        return troughs.solve(tolerance)
    try:
        solved = solve_guess(guess, tolerance)
    except (ConvergenceError, LimitError, NotIsolated):
        troughs = Troughs.of_simulation(guess)
        if troughs is None:
            raise
        return troughs.solve(tolerance)
    troughs = Troughs.of_simulation(guess) if _error(solved) > tolerance else None
    if troughs is not None:
        with contextlib.suppress(ConvergenceError, LimitError, NotIsolated):
            return min(solved, troughs.solve(tolerance), key=_error)
    return solved


def _error(solved: SolvedCycle) -> float:
    return max(solved.orbit.error, solved.trivial_error)


@dataclass(frozen=True, eq=False)
class Troughs:
    """A guess, with a `profile` that holds the logarithms of the states where `deep` is true."""

    guess: Guess
    deep: Array
    profile: Periodic
    field: Field

    @classmethod
    def of_cycle(cls, guess: Guess) -> Troughs | None:
        """The troughs of a guess whose profile has kept their digits."""
        deep = deep_states(guess.profile)
        return cls._fitted(guess, guess.profile, deep) if deep.any() else None

    @classmethod
    def of_simulation(cls, guess: Guess) -> Troughs | None:
        """The troughs of the solution from which a guess was fitted."""
        if guess.solution is None:
            return None
        values = guess.solution(fine_times(guess.profile))
        least = values.min(axis=0)
        deep = (least > 0) & (least < DEEP * values.max(axis=0))
        logarithms = _logged(values, deep)
        deep &= np.abs(logarithms[-1] - logarithms[0]) < _CLOSES * np.ptp(logarithms, axis=0)
        return cls._fitted(guess, guess.solution, deep) if deep.any() else None

    @classmethod
    def _fitted(
        cls, guess: Guess, solution: Callable[[Array], Array], deep: Array
    ) -> Troughs | None:
        if guess.winding is not None or guess.generators:
            return None
        field = in_logarithms(guess.field_at(guess.rates), deep)
        if field is None:
            return None
        start, end = guess.profile.mesh.edges[[0, -1]]
        first, last = _logged(solution(np.array([start, end])), deep)

        def closed(times: Array) -> Array:
            drift = np.outer((times - start) / (end - start), last - first)
            return np.where(deep, _logged(solution(times), deep) - drift, guess.profile(times))

        sampled = Periodic.from_points(
            guess.profile.mesh, closed(guess.profile.mesh.points.ravel())
        )
        if not np.isfinite(sampled.series).all():
            return None
        scale = state_units(sampled)

        def errors(fitted: Periodic) -> Array:
            # An error in a logarithm is a relative one, however deep the trough.
            result: Array = (fitted.tails()[0] / np.where(deep, 1.0, scale)).max(axis=1)
            return result

        profile, error = approximate(closed, Mesh(np.linspace(start, end, 5)), _GUESS_FIT, errors)
        return cls(guess, deep, profile, field) if np.isfinite(error) else None

    def solve(self, tolerance: float) -> SolvedCycle:
        """The cycle near the guess, in the model's own states."""
        field = self.guess.field_at(self.guess.rates)
        conserved = self.guess.conserved and self.guess.conserved.on(field)
        held = None if conserved is None else Held(conserved, field, self.deep)
        guess = Guess(self.profile, lambda _: self.field, conserved=held)
        depth = float(state_units(self.profile)[self.deep].max())
        found = solve_guess(guess, max(tolerance / depth, _TIGHTEST))
        orbit = _plain_orbit(found.orbit, field, self.deep, tolerance * MARGIN)
        if isinstance(conserved, Quantities) and conserved.is_energy(orbit):
            raise ConvergenceError("The model conserves an energy, and nothing attracts.")
        count = max(found.multipliers.values.size - orbit.unit_multipliers, 1)
        return SolvedCycle.of(replace(orbit, conserved=conserved), tolerance, max(count, LEADING))


@dataclass(frozen=True, eq=False)
class Held:
    """The conserved quantities of `field`, on orbits that hold the logarithms of `deep` states."""

    plain: Conserved
    field: Field
    deep: Array

    @property
    def count(self) -> int:
        return self.plain.count

    @property
    def has_memory(self) -> bool:
        return self.plain.has_memory

    def on(self, field: Field) -> Held:
        return self

    def gradients(self, orbit: Orbit, times: Array) -> Array:
        plain = _plain_orbit(orbit, self.field, self.deep)
        return self.plain.gradients(plain, times) * np.where(self.deep, plain.profile(times), 1.0)

    def excess(self, orbit: Orbit) -> Array:
        return self.plain.excess(_plain_orbit(orbit, self.field, self.deep))


def _logged(values: Array, deep: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(deep, np.log(values), values)


def exponentiated(logarithms: Periodic, deep: Array, tolerance: float) -> tuple[Periodic, float]:
    """The states from a profile that holds the logarithms of the `deep` ones, and its error."""
    nodes = logarithms(logarithms.mesh.nodes)[:, deep]
    if not np.abs(nodes).max() < -np.log(_SMALLEST):
        raise ConvergenceError(
            f"A state falls below {_SMALLEST:g}, out of the range of floating-point numbers. "
            "Write the model for its logarithm."
        )

    def wide(mesh: Mesh) -> Array:
        return np.where(mesh.widths > 2 * RAMP * mesh.period, 1.0, 0.0)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        while True:
            values = logarithms(mesh.points)
            # The ramp of a kick stays whole.
            falls = np.ptp(values[..., deep], axis=1).max(axis=1) * wide(mesh)
            if falls.max() <= WIDEST_FALL:
                break
            mesh = mesh.split(np.maximum(np.ceil(falls / WIDEST_FALL), 1).astype(np.int64))
        values[..., deep] = np.exp(values[..., deep])
        fitted = Periodic.from_points(mesh, values)
        tail, height = fitted.tails()
        return fitted, (tail[:, deep] / height[:, deep]).max(axis=1) * wide(mesh)

    return adapt(logarithms.mesh, attempt, tolerance)


def _plain_orbit(orbit: Orbit, field: Field, deep: Array, tolerance: float = np.inf) -> Orbit:
    """The orbit of `field`, from one for the logarithms of its `deep` states."""
    profile, error = exponentiated(orbit.profile, deep, tolerance)
    return replace(
        orbit,
        grid=GridField(with_reach(field, profile), orbit.grid.spacing),
        profile=profile,
        scale=np.where(deep, state_units(profile), orbit.scale),
        error=max(error, orbit.error * float(orbit.scale[deep].max())),
        conserved=None,
    )
