"""The limit cycle."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.floquet.monodromy import Multipliers
from delaycc.engine.floquet.trivial import trivial_modes
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import MARGIN, SolvedCycle
from delaycc.engine.switched.waiting import waiting_on
from delaycc.engine.symmetry.aligning import torus_ranges
from delaycc.engine.symmetry.rigid import Roots
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, NoCycleError, warn
from delaycc.model.arguments import HistoryLike
from delaycc.model.clocks import free_running
from delaycc.model.histories.record import History, Unfinished
from delaycc.printing.tables import html_table
from delaycc.progress import clocked
from delaycc.results import Result
from delaycc.stages import guesses
from delaycc.stages.arguments import real, real_array
from delaycc.stages.onset import with_onset
from delaycc.stages.origins import OriginLike as OriginLike
from delaycc.stages.origins import with_origin
from delaycc.stages.stored_orbit import StoredOrbit as StoredOrbit
from delaycc.stages.symmetry import rotation_rate, turning_field
from delaycc.stages.system import HasSystem, System, SystemLike, as_system

DEFAULT_TOLERANCE = 1e-10
# An error this many times its tolerance gets a warning.
SHORTFALL = 100
# An error below this gets none, since rounding alone reaches it in a stiff model.
HARMLESS = 1e-7
# A smaller tolerance gives this one, since rounding allows no less.
_TIGHTEST = 1e-13
# A larger tolerance gives this one. A coarser cycle would blur the tests of its stability and of
# its least period.
_LOOSEST = 1e-6
# No cycle claims a smaller error, since its values are rounded by about this much.
_LEAST_ERROR = 1e-14
# Modes are not refined past the error of their cycle, unless that is larger than this.
_ROUGH_CYCLE = 1e-8
# A notebook's table shows this many states.
_STATES_SHOWN = 12


class Cycle(Result):
    """A limit cycle, as `limit_cycle` returns it. `cycle(phi)` is the state at a phase.

    Attributes
    ----------
    system : System
        The compiled model.
    period : float
        The period T. The phase runs from 0 to T, at the rate of time. Where angles wind, or the
        state rotates under a symmetry, T is the period of the motion apart from that.
    rotation : float
        The mean rate of the rotation that a symmetry allows, or else of the first angle that winds.
        It is 0 if there is neither.
    error : float
        An estimate of the relative error of the state and the period. It is the larger of the part
        that the mesh leaves out and the distance of the trivial multiplier from 1.
    tol : float
        The tolerance to which the cycle was solved.
    stable : bool
        Whether no multiplier lies outside the unit circle.
    minimum, maximum : ndarray
        The least and the largest value of each state. Those of an angle that winds are taken
        between the phases 0 and T, and those of a modulated wave over all its angles.
    """

    system: System
    period: float
    error: float
    tol: float
    stable: bool
    _stored: StoredOrbit
    # A pickle carries this in place of `_solved`, which holds native code.
    _linearization: tuple[LinearDDE, Multipliers] | None = None

    def __init__(self, system: System, solved: SolvedCycle, tol: float) -> None:
        orbit = solved.orbit
        stored = StoredOrbit.of(orbit)
        error = max(orbit.error, solved.trivial_error, _LEAST_ERROR)
        self._fill(system, stored, orbit.profile.period, error, tol, solved.stable)
        self._set(_solved=solved)

    def _fill(
        self,
        system: System,
        stored: StoredOrbit,
        period: float,
        error: float,
        tol: float,
        stable: bool,
    ) -> None:
        self._set(system=system, period=period, tol=tol, stable=stable, error=error, _stored=stored)

    @cached
    def _solved(self) -> SolvedCycle:
        """The constructor is given this. A loaded or unpickled cycle makes it when it is needed."""
        orbit = orbit_of(self)
        if self._linearization is not None:
            return SolvedCycle(orbit, *self._linearization)
        with one_blas_thread():
            return SolvedCycle.of(orbit, self.tol)

    @cached
    def _trivial_modes(self) -> list[Mode]:
        orbit, equation, found = self._solved.orbit, self._solved.equation, self._solved.multipliers
        if isinstance(found, Roots) and found.turning is not None and orbit.conserved is None:
            return [found.time_mode(equation, orbit, linear_tolerance(self))]
        return trivial_modes(orbit, equation, linear_tolerance(self))

    def __getstate__(self) -> dict[str, object]:
        """Unlike other results, a cycle keeps its caches, since they are costly to fill again."""
        state = dict(vars(self))
        solved = state.pop("_solved", None)
        if solved is not None:
            state["_linearization"] = solved.equation, solved.multipliers
        return state

    def __call__(self, phi: ArrayLike) -> Array:
        """The state at some phases.

        Parameters
        ----------
        phi : array_like
            Phases, in units of time. Any real value will do.

        Returns
        -------
        ndarray
            X0(phi), with the shape ``phi.shape + (n,)`` for n states. Angles that wind keep
            growing from one period to the next.
        """
        return self._stored.states(real_array(phi, "phi"))

    @property
    def rotation(self) -> float:
        """The mean rate of a rotation or of a winding angle, and 0 if there is none."""
        return self._rotation

    @cached
    def _rotation(self) -> float:
        return rotation_rate(self.system, self._stored)

    @cached
    def _extrema(self) -> Array:
        return frozen(torus_ranges(self._stored))

    @property
    def minimum(self) -> Array:
        """The least value of each state."""
        return np.asarray(self._extrema[0])

    @property
    def maximum(self) -> Array:
        """The largest value of each state."""
        return np.asarray(self._extrema[1])

    def history(self, phi: float = 0.0) -> History:
        """The history X0(phi + σ), to start a simulation on the cycle.

        Parameters
        ----------
        phi : float, optional
            The phase at which the history ends.

        Returns
        -------
        History
            A history for `simulate`.
        """
        model, phase = self.system.model, real(phi, "phi")
        unfinished = None
        if any(not sp.S(event.delay).is_zero for event in model.events):
            unfinished = Unfinished(model.events, waiting_on(self._solved.orbit, phase))
        function = partial(_from_phase, self._stored, phase)
        return History(function, states=model.state_names, unfinished=unfinished)

    def __history__(self) -> History:
        return self.history()

    def _summary(self) -> str:
        kind = "stable" if self.stable else "unstable"
        # A rotating wave is an ordinary cycle, and its period says how fast it turns.
        rate = self._stored.rotation
        rotation = f", rotation {rate:.10g}" if rate else ""
        return f"{kind}, period {self.period:.10g}{rotation}, error {self.error:.1g}"

    def _repr_html_(self) -> str:
        columns = self.system.model.state_names, self.minimum, self.maximum
        rows = [(name, f"{a:.8g}", f"{b:.8g}") for name, a, b in zip(*columns, strict=True)]
        return html_table(repr(self)[1:-1], rows[:_STATES_SHOWN], ("state", "minimum", "maximum"))


# A cycle, a later result that has one, or anything from which `limit_cycle` can find one.
CycleLike: TypeAlias = Cycle | SystemLike


def working_tolerance(tol: float) -> float:
    """The tolerance that cycles are solved to, for the one that a user asks for."""
    return min(max(real(tol, "tol", 1e-17, 0.1), _TIGHTEST), _LOOSEST)


def solved_cycle(cycle: Cycle) -> SolvedCycle:
    """The orbit behind a cycle, with its linearization, for the rest of the package."""
    return cycle._solved


def profile_of(cycle: Cycle) -> Periodic:
    """X0 without its winding and rotation. Unlike `solved_cycle`, it is never solved again."""
    return cycle._stored.profile


def stored_orbit(cycle: Cycle) -> StoredOrbit:
    """What `restored_cycle` needs besides the cycle's public attributes."""
    return cycle._stored


def restored_cycle(
    system: System, stored: StoredOrbit, *, period: float, error: float, tol: float, stable: bool
) -> Cycle:
    """A cycle from saved numbers. Nothing is solved until its linearization is needed."""
    cycle = object.__new__(Cycle)
    cycle._fill(system, stored, period, error, tol, stable)
    return cycle


def linear_tolerance(cycle: Cycle) -> float:
    """The tolerance for modes, and for other solutions of the cycle's linear equations."""
    return max(cycle.tol * MARGIN, min(cycle._stored.error, _ROUGH_CYCLE))


def trivial_mode(cycle: Cycle) -> Mode:
    """The mode q0 = dX0/dt. It is kept with the cycle, and so is its adjoint once solved."""
    return cycle._trivial_modes[0]


def symmetry_modes(cycle: Cycle) -> list[Mode]:
    """That mode of time, and then the mode of each symmetry. They form one cluster."""
    return list(cycle._trivial_modes)


def orbit_of(cycle: Cycle) -> Orbit:
    """The orbit made anew from its numbers. Unlike `solved_cycle`, this finds no multipliers."""
    stored = cycle._stored
    return stored.on(turning_field(cycle.system, stored.generators)(stored.rates))


def _from_phase(stored: StoredOrbit, phi: float, sigma: Array) -> Array:
    return stored.states(np.asarray(phi + sigma))


def any_cycle(source: CycleLike) -> Cycle:
    """The cycle of a later result, or the one found from an earlier."""
    source = getattr(source, "cycle", source)
    return source if isinstance(source, Cycle) else limit_cycle(source)


@clocked
@one_blas_thread()
def limit_cycle(
    system: SystemLike,
    guess: HistoryLike | HasSystem | None = None,
    tol: float = DEFAULT_TOLERANCE,
    *,
    period: float | None = None,
    origin: OriginLike | None = None,
) -> Cycle:
    """Find a limit cycle, by simulation and then Newton's method on an adapted mesh.

    Angles that wind, symmetries and conserved quantities are found from the equations. A conserved
    quantity is held at the value that it has in the history, or in the guess if there is one.

    Parameters
    ----------
    system : SystemLike
        An autonomous model: a `System`, a `Model`, the path of a model file, the name of a bundled
        model, or a later result. A result that has a cycle is also the default guess.
    guess : HistoryLike or a result with a cycle, optional
        With none, or with a history that does not repeat, the result is the stable cycle that
        attracts the history. A guess that oscillates (a `Cycle`, a `Trajectory`, samples, a
        periodic expression, or any history together with `period`) gives the cycle near it, even
        an unstable one.
    tol : float, optional
        The relative error to aim for. It is held between 1e-13 and 1e-6.
    period : float, optional
        The period of the guess.
    origin : state, ("maximum", state) or float, optional
        Where the phase is 0. By default this is the first state's last upward crossing of its mean
        before its maximum, or its passage through 0 if it is an angle that winds.
        Name another state for its crossing, or ask for a state's maximum, or
        give the default phase that is to become 0.

    Returns
    -------
    Cycle
        The cycle, with its period, its stability and an estimate of its error.

    Raises
    ------
    NoCycleError
        If the solution does not settle on an isolated cycle. The message says what it does. If it
        decays, the message names a nearby Hopf point, if a quick search finds one.
    ModelError
        If the model depends on t explicitly.
    ArgumentError
        If `period` comes with no guess, or the state in `origin` is constant on the cycle.

    Warns
    -----
    DelayccWarning
        If the estimated error is far above `tol`.

    Examples
    --------
    >>> round(limit_cycle("gene").period, 9)
    2.458953411
    """
    if guess is None and isinstance(getattr(system, "cycle", system), Cycle):
        guess = system
    compiled = as_system(system)
    working = working_tolerance(tol)
    if not compiled.model.is_autonomous:
        compiled = as_system(free_running(compiled.model))
    guess = getattr(guess, "cycle", guess)
    if period is not None and guess is None:
        raise ArgumentError("period is the period of a guess. Pass the guess too.")
    try:
        solved = _solved_from(compiled, guess, period, working)
    except NoCycleError as error:
        raise with_onset(error, compiled) from None
    return finished(compiled, solved, working, origin)


def _solved_from(system: System, guess: Any, period: float | None, tolerance: float) -> SolvedCycle:
    """The cycle for each kind of guess."""
    if guess is None:
        return guesses.from_history(system, None, tolerance)
    if not isinstance(guess, Cycle) or period is not None:
        length = None if period is None else real(period, "period", 1e-300)
        return guesses.from_oscillation(system, guess, length, tolerance)
    try:
        return guesses.from_cycle(system, guess.system, guess._stored, tolerance)
    except (ConvergenceError, NoCycleError):
        if not guess.stable:
            raise NoCycleError(
                "The unstable cycle of the guess could not be followed to these parameters: it "
                "may end at a fold or a Hopf point. Try values closer to the guess's."
            ) from None
    history = guesses.history_after(system, guess.system, guess._stored, guess)
    return guesses.from_history(system, history, tolerance)


def finished(
    system: System, solved: SolvedCycle, tol: float, origin: OriginLike | None = None
) -> Cycle:
    """A solved cycle with its phase origin set, and a warning if it fell short of `tol`."""
    cycle = Cycle(system, with_origin(system.model, solved, origin, tol), tol)
    if cycle.error > max(SHORTFALL * tol, HARMLESS):
        warn(
            f"The cycle's estimated error is {cycle.error:.1g}, against tol = {tol:g}. Kinks, very "
            "steep switches and very weak attraction limit the accuracy; results from this cycle "
            "are no more accurate than that."
        )
    return cycle
