"""The limit cycle."""

from __future__ import annotations

import math
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.grid import GridField
from delaycc.engine.periodic import landmarks
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import Solved
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, ModelError, NoCycleError, warn
from delaycc.model.histories.record import History
from delaycc.printing.tables import html_table
from delaycc.results import Result
from delaycc.stages import guesses
from delaycc.stages.arguments import real, real_array
from delaycc.stages.system import System, SystemLike, as_system, field_of

DEFAULT_TOLERANCE = 1e-10
_TIGHTEST = 1e-13  # a smaller tolerance gives this one: rounding allows no less
_OSCILLATES = 1e-9  # of a state's size: a smaller swing has no crossing that can be placed
_SHORTFALL = 100  # an error this many times the tolerance gets a warning,
_HARMLESS = 1e-7  # unless it is below this, which rounding alone reaches in a stiff model


class Cycle(Result):
    """A limit cycle. `cycle(phi)` is the state at a phase, with the shape `phi.shape + (n,)`.

    `error` estimates the relative error of the state and the period. It is the larger of the
    part that the mesh leaves out and the distance of the trivial multiplier from 1.
    """

    system: System
    period: float
    error: float
    tol: float
    stable: bool
    _shape: Periodic

    def __init__(self, system: System, solved: Solved, tol: float) -> None:
        orbit = solved.orbit
        self._set(
            system=system,
            period=orbit.profile.period,
            tol=tol,
            stable=solved.stable,
            error=max(orbit.error, solved.trivial_error, 1e-14),
            _solved=solved,
            _shape=orbit.profile,
            _recipe=(orbit.scale, orbit.error, orbit.grid.spacing),
        )

    @cached
    def _solved(self) -> Solved:
        """For a cycle that was pickled or saved, and so lost its native code."""
        scale, error, spacing = self.__dict__["_recipe"]
        grid = GridField(field_of(self.system), spacing)
        orbit = Orbit(grid, self._shape, scale, error, np.array([self.period]))
        if "_linearization" in self.__dict__:
            return Solved(orbit, *self.__dict__["_linearization"])
        with one_blas_thread():
            return Solved.of(orbit, self.tol)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        if solved := state.pop("_solved", None):
            state["_linearization"] = solved.equation, solved.multipliers
        return state

    def __call__(self, phi: ArrayLike) -> Array:
        return self._shape(real_array(phi, "phi"))

    @cached
    def _extrema(self) -> Array:
        return frozen(landmarks.extrema(self._shape))

    @property
    def minimum(self) -> Array:
        """The least value of each state."""
        return np.asarray(self._extrema[0])

    @property
    def maximum(self) -> Array:
        """The largest value of each state."""
        return np.asarray(self._extrema[1])

    def history(self, phi: float = 0.0) -> History:
        """The history X0(phi + σ), to start a simulation on the cycle."""
        return History(partial(_from_phase, self._shape, real(phi, "phi")))

    def __history__(self) -> History:
        return self.history()

    def __repr__(self) -> str:
        kind = "stable" if self.stable else "unstable"
        return f"<Cycle: {kind}, period {self.period:.10g}, error {self.error:.1g}>"

    def _repr_html_(self) -> str:
        columns = self.system.model.state_names, self.minimum, self.maximum
        rows = [(name, f"{a:.8g}", f"{b:.8g}") for name, a, b in zip(*columns, strict=True)]
        return html_table(repr(self)[1:-1], rows[:12], ("state", "minimum", "maximum"))


# A cycle, a later result that has one, or anything from which `limit_cycle` can find one.
CycleLike: TypeAlias = Cycle | SystemLike


def solved_cycle(cycle: Cycle) -> Solved:
    """The orbit behind a cycle, with its linearization, for the rest of the package."""
    return cycle._solved


def profile_of(cycle: Cycle) -> Periodic:
    """X0 as a function of the phase. Unlike `solved_cycle`, it never has to be solved again."""
    return cycle._shape


def _from_phase(shape: Periodic, phi: float, sigma: Array) -> Array:
    return shape(phi + sigma)


def as_cycle(source: Any) -> Cycle:
    """The cycle of a later result, or the one found from an earlier."""
    source = getattr(source, "cycle", source)
    return source if isinstance(source, Cycle) else limit_cycle(source)


@one_blas_thread()
def limit_cycle(
    system: Any,
    guess: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    *,
    period: float | None = None,
    origin: Any = None,
) -> Cycle:
    """Find a limit cycle, by simulation and then Newton's method on an adapted mesh.

    With no `guess`, or a history that does not repeat, this is the stable cycle that attracts the
    history. A guess that oscillates (a `Cycle`, a `Trajectory`, samples, a periodic expression,
    or any history together with `period`) gives the cycle near it, even an unstable one.

    Phase 0 is the first state's last upward crossing of its mean before its maximum. `origin` may
    name another state, be `("maximum", state)`, or be the default phase that is to become 0.

    >>> round(limit_cycle("gene").period, 9)
    2.458953411
    """
    if guess is None and isinstance(getattr(system, "cycle", system), Cycle):
        guess = system
    compiled, tol = as_system(system), max(real(tol, "tol", 1e-17, 0.1), _TIGHTEST)
    if not compiled.model.is_autonomous:
        raise ModelError(
            "The model depends on t explicitly, so it has no free-running cycle. Take the terms in "
            "t out of the model, and pass them as forcing to simulate, equations or entrain."
        )
    # A coarser cycle would blur the tests of its stability and of its least period.
    working = min(tol, 1e-6)
    guess = getattr(guess, "cycle", guess)
    if period is not None and guess is None:
        raise ArgumentError("period is the period of a guess. Pass the guess too.")
    if isinstance(guess, Cycle) and period is None:
        try:
            solved = guesses.from_cycle(compiled, guess.system, guess._shape, working)
        except (ConvergenceError, NoCycleError):
            if not guess.stable:
                raise NoCycleError(
                    "The unstable cycle of the guess could not be followed to these parameters: it "
                    "may end at a fold or a Hopf point. Try values closer to the guess's."
                ) from None
            solved = guesses.from_history(compiled, guess, working)
    elif guess is None:
        solved = guesses.from_history(compiled, None, working)
    else:
        length = None if period is None else real(period, "period", 1e-300)
        solved = guesses.from_oscillation(compiled, guess, length, working)
    return finished(compiled, solved, working, origin)


def finished(system: System, solved: Solved, tol: float, origin: Any = None) -> Cycle:
    """A solved cycle with its phase origin set, and a warning if it fell short of `tol`."""
    shape = solved.orbit.profile
    time = _origin(system, solved.orbit, origin)
    time -= shape.period * math.floor((time - shape.mesh.edges[0]) / shape.period)
    cycle = Cycle(system, solved.shifted(time), tol)
    if cycle.error > max(_SHORTFALL * tol, _HARMLESS):
        warn(
            f"The cycle's estimated error is {cycle.error:.1g}, against tol = {tol:g}. Kinks, very "
            "steep switches and very weak attraction limit the accuracy; results from this cycle "
            "are no more accurate than that."
        )
    return cycle


def _origin(system: System, orbit: Orbit, origin: Any) -> float:
    shape = orbit.profile
    values = shape(shape.mesh.nodes)
    swing = np.ptp(values, axis=0)
    # A state that decays to zero is rounding noise, far below the unit that the solver gave it.
    oscillates = swing > _OSCILLATES * np.maximum(np.abs(values).max(axis=0), orbit.scale)
    if origin is None or isinstance(origin, Real) or getattr(origin, "is_number", False):
        lead = 0 if oscillates[0] else int(np.argmax(swing * oscillates))
        return landmarks.rise_before_maximum(shape, lead) + real(origin or 0, "origin")
    at_maximum = isinstance(origin, tuple) and len(origin) == 2 and origin[0] == "maximum"
    state = system.model.index(origin[1] if at_maximum else origin)
    if not oscillates[state]:
        name = system.model.state_names[state]
        raise ArgumentError(f"{name} is constant on the cycle. Take the origin from another state.")
    if at_maximum:
        return landmarks.maximum(shape, state)[0]
    return landmarks.rise_before_maximum(shape, state)
