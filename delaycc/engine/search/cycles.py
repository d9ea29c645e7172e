"""From a guess to a checked limit cycle: least period, no jumps, and its multipliers."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import Multipliers, multipliers
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import Diverged, solve_orbit
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.roots import sign_changes
from delaycc.engine.search.conditioning import conditioning
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.shifts import Probe
from delaycc.engine.switched.slivers import on_lattice
from delaycc.engine.symmetry.rigid import cycle_multipliers
from delaycc.errors import ConvergenceError, LimitError, NoCycleError

# This many multipliers are found with every cycle.
LEADING = 4
# The mesh is refined to this part of the tolerance, since responses lose a digit or so on it.
MARGIN = 0.1
# A multiplier this close to the unit circle, or to 1, may be on either side of it.
UNDECIDED = 1e-8
# A step in the parameters that changes log(period) by more may have landed on another cycle.
SAME_BRANCH = 0.2
# Each quadrature of a distributed delay costs twice the last, so only this many are tried.
_MOST_QUADRATURES = 4
# A multiplier that moves by more than this share when the quadrature is refined is spurious.
_SAME_MULTIPLIER = 1e-2
# A solution whose trivial multiplier is further than this from 1 is not a cycle.
_TRIVIAL_ERROR = 1e-3
# A Jordan block at 1 splits into two multipliers whose distances from 1 are within this factor.
_JORDAN_SPLIT = 10
# A second multiplier this close to 1 magnifies errors so much that their effect is measured.
_WEAK = 1e-3
# Jumps often leave only a few multipliers that are not 0, and the rest show as noise that no mesh
# resolves. So the solutions are resolved only this far, and polishing does the rest.
_ROUGH_SOLUTIONS = 1e-3
# This relative change of the coefficients is some times larger than the error of their slivers.
_DISTURBANCE = 1e-9
# Before a cycle is refused for a double multiplier, it is solved again to this tolerance.
_CLOSEST = 1e-13
# A simulated period is good to about the first of these. A double multiplier at 1 splits by the
# square root of that, and so stays within the second.
_SIMULATED_ERROR = 1e-6
_SIMULATED_SPLIT = 1e-2
# Parts of a cycle that differ by less than this share of the swing are the same loop. That loop
# is then fitted somewhat more closely.
_SAME_LOOP = 1e-6
_LOOP_FIT = 1e-7
# A switch is bracketed to 1e-10 of the sampling, which is still well above rounding.
_SWITCH_HALVINGS = 34
# A difference below this share of the right-hand side's size is only its slope over the bracket.
_LEAST_JUMP = 1e-7
# Across a kink or a cusp, the difference more than doubles in a bracket this many times as wide.
_WIDER = 1e3
# A multiplier whose size is this close to 1 neither attracts nor repels.
_ON_UNIT_CIRCLE = 1e-6

_USUAL_CAUSES = (
    "The usual cause is uncoupled oscillators, a bifurcation point, or a symmetry or conserved "
    "quantity of a form that is not recognised. Remove the redundant state, or move the parameters."
)
_CONSERVATIVE = (
    "The model conserves an energy, and nothing attracts: each history has an orbit of its own. "
    "Add the damping and the source that select one."
)


class NotIsolated(NoCycleError, internal=True):
    """The solution is periodic, but one of a family."""

    def __init__(self, period: float, cause: str = _USUAL_CAUSES) -> None:
        super().__init__(
            f"The solution repeats with a period of about {period:.6g}, but has a second "
            f"multiplier at 1, so it is not an isolated limit cycle. {cause}"
        )


class Rippling(NoCycleError, internal=True):
    """The multipliers of a neutral equation gather on a circle that is not inside the unit one."""

    def __init__(self, period: float, radius: float) -> None:
        super().__init__(
            f"The cycle of period {period:.6g} is unstable, with endlessly many modes: its neutral "
            f"terms multiply rapid ripples by {radius:.3g} in each period. Make the coefficient of "
            "the delayed derivative smaller."
        )


@dataclass(frozen=True, eq=False)
class SolvedCycle:
    """A limit cycle with its variational equation and leading multipliers."""

    orbit: Orbit
    equation: LinearDDE
    multipliers: Multipliers

    @classmethod
    def of(cls, orbit: Orbit, tolerance: float, count: int = LEADING) -> SolvedCycle:
        """The orbit with `count` multipliers, or with as many as a quadrature can resolve."""
        # Across a kink the multipliers are only as accurate as their eigenvectors.
        count += orbit.unit_multipliers - 1
        options = {"tolerance": tolerance} if orbit.kinked else {}
        if orbit.itinerary is not None:
            options = {"tolerance": _ROUGH_SOLUTIONS}

        def attempt(orbit: Orbit) -> SolvedCycle:
            equation = variational_equation(orbit, max(tolerance * MARGIN, orbit.error))
            return cls(orbit, equation, cycle_multipliers(orbit, equation, count, **options))

        solved = attempt(orbit)
        if orbit.itinerary is not None:
            return replace(solved, multipliers=_without_noise(solved, count))
        for _ in range(_MOST_QUADRATURES - 1):
            before = solved.multipliers
            if before.sure >= count or not before.doubtful:
                return solved
            finer = GridField(orbit.grid.field, solved.equation.spacing / 2)
            try:
                refined = attempt(replace(orbit, grid=finer))
            except LimitError:
                break
            if _doubtful_was_spurious(before, refined.multipliers):
                if _confirms_another(before, refined.multipliers):
                    return refined
                # The rest is noise, and the coarser quadrature is cheaper to work with.
                break
            solved = refined
        return replace(solved, multipliers=_only_sure(solved.multipliers))

    @property
    def at_one(self) -> Array:
        """The places of the multipliers that are 1 by symmetry or by a conserved quantity."""
        distances = np.abs(self.multipliers.values - 1)
        return np.argsort(distances, kind="stable")[: self.orbit.unit_multipliers]

    @property
    def trivial_error(self) -> float:
        """How far the multipliers that must be 1 are from it.

        A Jordan block splits by the square root of the error, but its mean stays put.
        """
        if self.at_one.size < self.orbit.unit_multipliers:
            return np.inf
        return float(abs(self.multipliers.values[self.at_one].mean() - 1))

    @property
    def others(self) -> Array:
        """The leading multipliers, without those that must be 1."""
        return np.delete(self.multipliers.values, self.at_one)

    @property
    def stable(self) -> bool:
        return bool((np.abs(self.others) < 1 + UNDECIDED).all())

    def shifted(self, origin: float) -> SolvedCycle:
        """The same cycle, with the time `origin` as its new zero."""
        if self.orbit.itinerary is not None:
            origin = on_lattice(origin, self.orbit.profile.period)
        found = replace(self.multipliers, mesh=Mesh(self.multipliers.mesh.edges - origin))
        return SolvedCycle(self.orbit.shifted(origin), self.equation.shifted(origin), found)


def _without_noise(solved: SolvedCycle, count: int) -> Multipliers:
    """The multipliers of a cycle with jumps, down to the first that the slivers' error could cause.

    Jumps can erase deviations, which gives a Jordan block at 0. An error splits that by a root of
    its size, and a larger error splits it differently.
    """
    found, equation = solved.multipliers, solved.equation
    noise = np.random.default_rng(0).standard_normal(equation.coefficients.size)
    disturbed = equation.coefficients.map(lambda series: series * (1 + _DISTURBANCE * noise))
    others = multipliers(replace(equation, coefficients=disturbed), count + 2, _ROUGH_SOLUTIONS)
    moves = np.abs(found.values[:, None] - others.values).min(axis=1, initial=np.inf)
    kept = np.logical_and.accumulate(moves < _SAME_MULTIPLIER * np.abs(found.values))
    return replace(found, values=found.values[kept], solutions=found.solutions[kept])


def _doubtful_was_spurious(coarse: Multipliers, fine: Multipliers) -> bool:
    """A true multiplier becomes sure, or keeps its size, when the quadrature is refined."""
    return fine.sure <= coarse.sure and abs(fine.doubtful / coarse.doubtful - 1) > _SAME_MULTIPLIER


def _confirms_another(coarse: Multipliers, fine: Multipliers) -> bool:
    """Whether both quadratures agree on some multiplier beyond the sure ones."""
    rest = fine.values[coarse.sure :, None]
    return bool((np.abs(coarse.values - rest) <= _SAME_MULTIPLIER * np.abs(rest)).any())


def _only_sure(found: Multipliers) -> Multipliers:
    count = found.sure
    return replace(found, values=found.values[:count], solutions=found.solutions[:count])


def solve_cycle(field: Field, guess: Periodic, tolerance: float) -> SolvedCycle:
    """As `solve_guess`, for a cycle with no winding, symmetry or conserved quantity."""
    return solve_guess(Guess.plain(field, guess), tolerance)


def solve_guess(guess: Guess, tolerance: float) -> SolvedCycle:
    """The cycle that Newton's method finds from the guess, stable or not."""
    if guess.profile.mesh.has_layers:
        # The multipliers are badly conditioned if the period begins inside a fast layer.
        guess = replace(guess, profile=guess.profile.from_widest())
    orbit = _least_period_orbit(guess, tolerance)
    solved = _with_unstable_multipliers(orbit, tolerance)
    if solved.multipliers.essential >= 1:
        raise Rippling(orbit.profile.period, solved.multipliers.essential)
    error = solved.trivial_error
    if error > _TRIVIAL_ERROR:
        raise Diverged(
            "The cycle could not be resolved: its trivial multiplier is off by "
            f"{error:.1g}. A state that comes very close to zero needs a guess from dc.simulate, "
            "or none. Beside jumps, neutral terms, windows that move, angles or a symmetry, write "
            "the model for its logarithm."
        )
    neutral = (np.abs(np.abs(solved.others) - 1) < _ON_UNIT_CIRCLE).all()
    if neutral and isinstance(orbit.conserved, Quantities) and orbit.conserved.is_energy(orbit):
        raise NotIsolated(orbit.profile.period, _CONSERVATIVE)
    gap = np.abs(solved.others - 1).min(initial=np.inf)
    if gap < max(UNDECIDED, _JORDAN_SPLIT * error):
        raise NotIsolated(orbit.profile.period)
    if gap > _WEAK or orbit.itinerary is not None:
        return solved
    found = conditioning(orbit, solved.equation.layout.scale)
    if found.isolated:
        return replace(solved, orbit=replace(orbit, error=max(orbit.error, found.error)))
    if tolerance > _CLOSEST:
        with contextlib.suppress(ConvergenceError, LimitError):
            return solve_guess(Guess.of(orbit, guess.field_at), _CLOSEST)
    raise NotIsolated(orbit.profile.period)


def _least_period_orbit(guess: Guess, tolerance: float) -> Orbit:
    """Solve for the orbit, and again for one loop of it for as long as it repeats itself."""
    while True:
        orbit = solve_orbit(guess.family(), guess.profile, guess.numbers, tolerance * MARGIN)
        loops = _repeats(orbit)
        if loops == 1:
            return orbit
        profile = first_part(orbit.profile, orbit.profile.period / loops, orbit.scale, _LOOP_FIT)
        slip = None if guess.winding is None else guess.winding / loops
        guess = replace(guess, profile=profile, winding=slip, rates=orbit.rates)


def _with_unstable_multipliers(orbit: Orbit, tolerance: float) -> SolvedCycle:
    """The unstable multipliers come before the trivial one, so ask for more until it shows."""
    count = LEADING
    solved = SolvedCycle.of(orbit, tolerance)
    while (np.abs(solved.multipliers.values) > 1 + _TRIVIAL_ERROR).sum() >= count:
        count *= 2
        limits.require(count, limits.EXPONENTS, "exponents", "This cycle is too unstable to solve.")
        solved = SolvedCycle.of(orbit, tolerance, count)
    return solved


def looks_not_isolated(guess: Guess) -> bool:
    """Whether a simulated period, on which Newton's method fails, has a spare multiplier at 1."""
    orbit = guess.as_orbit(_SIMULATED_ERROR)
    try:
        values = SolvedCycle.of(orbit, _SIMULATED_ERROR).multipliers.values
    except (ConvergenceError, LimitError):
        return False
    return int((np.abs(values - 1) < _SIMULATED_SPLIT).sum()) > orbit.unit_multipliers


def first_part(profile: Periodic, period: float, scale: Array, tolerance: float) -> Periodic:
    """The profile from 0 to `period`, fitted as a periodic function on a new mesh."""
    mesh = Mesh(np.linspace(0, period, 5))
    return approximate(profile, mesh, tolerance, lambda fitted: fitted.errors(scale))[0]


def _repeats(orbit: Orbit) -> int:
    """How many times the orbit repeats itself within its period."""
    if not orbit.free:
        return 1
    profile = orbit.profile
    values = profile(profile.mesh.nodes)
    lead = int(np.argmax(np.ptp(values, axis=0) / orbit.scale))
    above = values[:, lead] > profile.mean()[lead]
    loops = int((above & ~np.roll(above, 1)).sum())
    for parts in range(loops, 1, -1):
        period = profile.period / parts
        later = profile(profile.mesh.nodes + period)
        same = (np.abs(later - values) <= _SAME_LOOP * orbit.scale).all()
        if same and (orbit.slip is None or Probe.near(orbit).ignores(orbit.slip / parts)):
            return parts
    return 1


def orbit_jumps(orbit: Orbit) -> bool:
    """Whether the right-hand side is discontinuous at a switch that the orbit crosses."""
    grid, profile = orbit.grid, orbit.profile
    if not grid.field.function.switches:
        return False

    def velocity(times: Array) -> Array:
        return orbit.slope(times).T

    def switches(times: Array) -> Array:
        return grid.switches(times, orbit.taps(times))

    times = fine_times(profile)
    low, high = sign_changes(switches, times, _SWITCH_HALVINGS)
    gap = high - low
    near = np.abs(velocity(high + gap) - velocity(low - gap))
    far = np.abs(velocity(high + _WIDER * gap) - velocity(low - _WIDER * gap))
    large = near > _LEAST_JUMP * np.abs(velocity(times)).max(axis=1, keepdims=True)
    # Across a kink or a cusp the difference shrinks with the distance. Across a jump it does not.
    return bool((large & (near > far / 2)).any())
