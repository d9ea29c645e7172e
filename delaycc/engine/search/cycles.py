"""From a guess to a checked limit cycle: least period, no jumps, and its multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import Multipliers, multipliers
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Diverged, Family, Orbit, solve_orbit, state_units
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.roots import sign_changes
from delaycc.errors import ConvergenceError, LimitError, NoCycleError

LEADING = 4  # multipliers that are found with every cycle
# The mesh is refined to this part of the tolerance, since responses lose a digit or so on it.
MARGIN = 0.1
_MOST_QUADRATURES = 4
_KEEPS = 1e-2  # of its size: a multiplier that moves by more with the quadrature is not real
_NEUTRAL = 1e-8  # a second multiplier this close to 1 cannot be told from it
_UNSTABLE = 1e-8  # past the unit circle
_TRIVIAL_ERROR = 1e-3  # a solution whose trivial multiplier is further from 1 is not a cycle
_REPEATS = 1e-6  # of the swing: parts of a cycle that differ by less are the same loop
_JUMP = 1e-7  # of the right-hand side's size


class NotIsolated(NoCycleError, internal=True):
    """The solution is periodic, but one of a family."""

    def __init__(self, period: float) -> None:
        super().__init__(
            f"The solution repeats with a period of about {period:.6g}, but has a second "
            "multiplier at 1, so it is not an isolated limit cycle. The usual cause is a "
            "conserved quantity, a continuous symmetry, uncoupled oscillators or a bifurcation "
            "point. Remove the redundant state, or move the parameters."
        )


class Discontinuous(NoCycleError, internal=True):
    """The right-hand side jumps on the cycle."""

    def __init__(self, period: float) -> None:
        super().__init__(
            f"The right-hand side jumps on the cycle (period about {period:.6g}), at a Heaviside, "
            "sign or Piecewise, so the cycle has no linearization. Replace the jump with a steep "
            "sigmoid, such as tanh(k*x) for sign(x). dc.simulate works on the model as it is."
        )


@dataclass(frozen=True, eq=False)
class Solved:
    """A limit cycle with its variational equation and leading multipliers."""

    orbit: Orbit
    equation: LinearDDE
    multipliers: Multipliers

    @classmethod
    def of(cls, orbit: Orbit, tolerance: float, count: int = LEADING) -> Solved:
        # Across a kink the multipliers are only as accurate as their eigenvectors.
        options = {"tolerance": tolerance} if orbit.kinked else {}

        def attempt(orbit: Orbit) -> Solved:
            equation = variational_equation(orbit, max(tolerance * MARGIN, orbit.error))
            return cls(orbit, equation, multipliers(equation, count, **options))

        solved = attempt(orbit)
        for _ in range(_MOST_QUADRATURES - 1):
            before = solved.multipliers
            if before.sure >= count or not before.doubtful:
                return solved
            finer = GridField(orbit.grid.field, solved.equation.spacing / 2)
            try:
                refined = attempt(replace(orbit, grid=finer))
            except LimitError:
                break
            # A doubtful multiplier that is real keeps its size when the quadrature is refined.
            found = refined.multipliers
            if found.sure <= before.sure and abs(found.doubtful / before.doubtful - 1) > _KEEPS:
                rest = found.values[before.sure :, None]
                if (np.abs(before.values - rest) <= _KEEPS * np.abs(rest)).any():
                    return refined
                break  # the rest is noise, and the coarser quadrature is cheaper to work with
            solved = refined
        found = solved.multipliers
        sure = replace(
            found, values=found.values[: found.sure], solutions=found.solutions[: found.sure]
        )
        return replace(solved, multipliers=sure)

    @property
    def trivial_error(self) -> float:
        """How far the multiplier that must be 1 is from it."""
        return float(np.abs(self.multipliers.values - 1).min(initial=np.inf))

    @property
    def others(self) -> Array:
        """The leading multipliers, without the trivial one."""
        return np.delete(self.multipliers.values, trivial_index(self.multipliers))

    @property
    def stable(self) -> bool:
        return bool((np.abs(self.others) < 1 + _UNSTABLE).all())

    def shifted(self, origin: float) -> Solved:
        """The same cycle, with the time `origin` as its new zero."""

        def move(function: Periodic) -> Periodic:
            return replace(function, mesh=Mesh(function.mesh.edges - origin))

        found = replace(self.multipliers, mesh=Mesh(self.multipliers.mesh.edges - origin))
        equation = replace(self.equation, coefficients=move(self.equation.coefficients))
        return Solved(replace(self.orbit, profile=move(self.orbit.profile)), equation, found)


def trivial_index(found: Multipliers) -> int:
    return int(np.argmin(np.abs(found.values - 1)))


def solve_cycle(field: Field, guess: Periodic, tolerance: float) -> Solved:
    """The cycle that Newton's method finds from the guess, stable or not."""

    def solve(guess: Periodic) -> Orbit:
        family = Family.cycles(field, guess.period)
        return solve_orbit(family, guess, np.array([guess.period]), tolerance * MARGIN)

    orbit = solve(guess)
    while (shorter := _one_loop(orbit)) is not None:
        orbit = solve(shorter)
    if jumps(orbit.grid, orbit.profile):
        raise Discontinuous(orbit.profile.period)
    count, solved = LEADING, Solved.of(orbit, tolerance)
    # Unstable modes come before the trivial one, and there may be more of them than were found.
    while (np.abs(solved.multipliers.values) > 1 + _TRIVIAL_ERROR).sum() >= count:
        count *= 2
        limits.require(count, limits.EXPONENTS, "exponents", "This cycle is too unstable to solve.")
        solved = Solved.of(orbit, tolerance, count)
    error = solved.trivial_error
    if error > _TRIVIAL_ERROR:
        raise Diverged(
            "The cycle could not be resolved: its trivial multiplier is off by "
            f"{error:.1g}. If a state comes very close to zero, write the model for its logarithm."
        )
    # A Jordan block at 1 splits into two multipliers that are about equally far from it.
    if np.abs(solved.others - 1).min(initial=np.inf) < max(_NEUTRAL, 10 * error):
        raise NotIsolated(orbit.profile.period)
    return solved


def looks_not_isolated(field: Field, guess: Periodic) -> bool:
    """Whether a simulated period, on which Newton's method fails, has two multipliers near 1."""
    orbit = Orbit(GridField(field, guess.period / 4), guess, state_units(guess), 1e-6, np.empty(0))
    try:
        return int((np.abs(Solved.of(orbit, 1e-6).multipliers.values - 1) < 1e-2).sum()) > 1
    except (ConvergenceError, LimitError):
        return False


def _one_loop(orbit: Orbit) -> Periodic | None:
    """A shorter stretch of the orbit that repeats, if there is one."""
    shape = orbit.profile
    values = shape(shape.mesh.nodes)
    swing = np.ptp(values, axis=0)
    lead = int(np.argmax(swing / orbit.scale))
    above = values[:, lead] > shape.mean()[lead]
    loops = int((above & ~np.roll(above, 1)).sum())
    for parts in range(loops, 1, -1):
        period = shape.period / parts
        if (np.abs(shape(shape.mesh.nodes + period) - values) <= _REPEATS * orbit.scale).all():
            mesh = Mesh(np.linspace(0, period, 5))
            return approximate(shape, mesh, 1e-7, lambda fitted: fitted.errors(orbit.scale))[0]
    return None


def jumps(grid: GridField, shape: Periodic) -> bool:
    """Whether the right-hand side is discontinuous at a switch that the shape crosses."""
    if not grid.field.function.switches:
        return False

    times = fine_times(shape)
    low, high = sign_changes(lambda at: grid.switches(at, grid.taps(shape, at)), times, 34)
    gap = high - low
    left, right, far_left, far_right, whole = (
        grid.values(at, grid.taps(shape, at))
        for at in (low - gap, high + gap, low - 1e3 * gap, high + 1e3 * gap, times)
    )
    # Across a kink or a cusp the difference shrinks with the distance. Across a jump it does not.
    step = np.abs(right - left)
    large = step > _JUMP * np.abs(whole).max(axis=1, keepdims=True)
    return bool((large & (step > 0.5 * np.abs(far_right - far_left))).any())
