"""Where the oscillation starts, for the error about a solution that only decays."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Steps
from delaycc.engine.branches.stability import HOPF
from delaycc.engine.equilibria.branch import follow_branch, starting_point
from delaycc.engine.equilibria.crossings import Crossings
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.search.diagnosis import Decays
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import DelayccError, NoCycleError, collected_warnings
from delaycc.stages.steady import family_of, linearized
from delaycc.stages.system import System, field_of

# The search is made for a model of up to this many states, in its first so many parameters.
_MOST_STATES, _MOST_PARAMETERS = 30, 24
# Its effort is counted, so that the message is the same on every machine. A unit is about 0.1 ms.
_EFFORT = 20000
# These are the costs of a new system, of one with a kernel or threshold, and of a conserved value.
_SYSTEM, _KERNEL_SYSTEM, _CONSERVED = 3, 30, 15
# These are the costs of the roots at one point, and what each state adds to that.
_ROOTS, _ROOTS_OF_STATE = 30, 12
# A parameter changes by at least the first of these factors and at most the second. Between them,
# it goes this many times as far as the velocity of a root suggests.
_NEAREST, _FURTHEST, _OVERSHOOT = 1.5, 10.0, 3.0
# The steps are long, since the watch on the roots shortens them where it must.
_STEPS = Steps(first=0.35, largest=0.5, turn=0.3)


class Onset(NamedTuple):
    """The equilibrium is stable from the value `now` of a parameter up to a Hopf point."""

    name: str
    now: float
    value: float
    frequency: float
    lyapunov: float

    def __str__(self) -> str:
        side = f"{self.name} {'>' if self.value > self.now else '<'} {self.value:.7g}"
        place = f"{self.name} = {self.value:.7g} (now {self.now:.7g})"
        period = f"{2 * math.pi / self.frequency:.4g}"
        if self.lyapunov < 0:
            return (
                f"An oscillation of period {period} starts at the Hopf point {place}: the model "
                f"oscillates just beyond it, for {side}."
            )
        return (
            f"An oscillation of period {period} starts to grow at the Hopf point {place}: the "
            f"equilibrium is unstable just beyond it, for {side}, though no small cycle need be "
            "stable there."
        )


class DecaysBeforeOnset(NoCycleError, internal=True):
    """An error that seeks the onset only when it is shown, so that catching it costs nothing."""

    search: Callable[[], Onset | None] | None = None

    @cached
    def _message(self) -> str:
        onset = None if self.search is None else self.search()
        return str(self.args[0]) if onset is None else f"{self.args[0]} {onset}"

    def __str__(self) -> str:
        return self._message

    def __reduce__(self) -> tuple[type[NoCycleError], tuple[str]]:
        return NoCycleError, (self._message,)


def with_onset(error: NoCycleError, system: System) -> NoCycleError:
    """The error, with the onset added if it is about decay to a stable equilibrium."""
    decays = error if isinstance(error, Decays) else error.__cause__
    if not isinstance(decays, Decays) or decays.state is None:
        return error
    state = decays.state
    better = DecaysBeforeOnset(*error.args)
    better.search = lambda: nearby_onset(system, state)
    return better


class _Spent(Exception):
    """The search has used up its effort."""


def nearby_onset(system: System, state: Array) -> Onset | None:
    """A Hopf point at which a stable equilibrium loses its stability, supercritical if possible."""
    found: list[Onset] = []
    quiet = contextlib.suppress(_Spent, DelayccError, ArithmeticError, ValueError)
    if state.size <= _MOST_STATES:
        with quiet, collected_warnings(), one_blas_thread(), np.errstate(all="ignore"):
            search = _Search(system, state)
            for name, bound in search.trials():
                found += search.onsets(name, bound)
                if any(onset.lyapunov < 0 for onset in found):
                    break
                if found:
                    search.hurry()
    return min(found, key=lambda onset: not onset.lyapunov < 0, default=None)


class _Search:
    def __init__(self, system: System, state: Array) -> None:
        self._system, self._state = system, state
        self._effort = _EFFORT
        field = field_of(system)
        self._system_cost = _KERNEL_SYSTEM if field.distributed else _SYSTEM
        if linearized(system, state)[1].held:
            self._system_cost += _KERNEL_SYSTEM if field.varying else _CONSERVED

    def hurry(self) -> None:
        """Give up most of the effort that is left, since some answer is known."""
        self._effort //= 3

    def _pay(self, cost: int) -> None:
        self._effort -= cost
        if self._effort < 0:
            raise _Spent

    def _pay_for_roots(self) -> None:
        self._pay(_ROOTS + _ROOTS_OF_STATE * self._state.size)

    def _equations(self, name: str, bound: float) -> Equations:
        now = self._system.parameters[name]
        family = family_of(self._system, self._state, [name], lambda: self._pay(self._system_cost))
        return Equations(family, (now,), (min(now, bound), max(now, bound)))

    def trials(self) -> list[tuple[str, float]]:
        """Each parameter with a value to move it to, the most promising first."""
        model = self._system.model
        free = [str(symbol) for symbol in model.parameters if symbol not in model.definitions]
        trials = []
        for name in free[:_MOST_PARAMETERS]:
            if self._effort < _EFFORT / 2:
                break
            now = self._system.parameters[name]
            with contextlib.suppress(DelayccError):
                equations = self._equations(name, 2 * now or 1.0)
                rise, fall = self._distances(equations, now)
                start = equations.family.start
                is_delay = equations.family.reads_further_back((equations.bounds[1],))
                for sign, distance in ((1, rise), (-1, fall)):
                    factor = math.exp(min(_OVERSHOOT * distance, math.log(_FURTHEST)))
                    factor = max(factor, _NEAREST)
                    bound = now * factor**sign if now else sign * factor
                    if is_delay and sign > 0 and now < start.step < math.inf:
                        # A short delay says little through its roots, but is the likeliest cause.
                        bound = _FURTHEST * start.step
                        distance = min(distance, 1.0)
                    trials.append((distance, name, float(bound)))
        return [trial[1:] for trial in sorted(trials, key=lambda trial: trial[0])]

    def _distances(self, equations: Equations, now: float) -> list[float]:
        """The relative rise and fall of a parameter that would bring a complex root to the axis."""
        point = starting_point(equations, self._state, now)
        zeros = [0j] * equations.family.zeros
        node = Crossings(equations, lambda _: zeros, self._pay_for_roots).node(point)
        speed = point.slope * equations.chart.slopes(point.solution.values)[-1] / (now or 1.0)
        shares = (node.velocities.real / speed / -node.values.real)[node.values.imag > 0]
        return [1 / max((sign * shares).max(initial=0), 1e-300) for sign in (1, -1)]

    def onsets(self, name: str, bound: float) -> list[Onset]:
        """The Hopf point at which stability is first lost on the way to a bound, if any."""
        now = self._system.parameters[name]
        try:
            equations = self._equations(name, bound)
            start = starting_point(equations, self._state, now)
            track = follow_branch(equations, start, self._pay_for_roots, _STEPS)
        except DelayccError:
            return []
        apart = np.abs(track.states - self._state) / equations.family.scale
        here = int(np.argmin(apart.max(axis=1) + np.abs(track.parameters[:, 0] - now)))
        rows = range(here, len(track.kinds)) if bound > now else range(here, -1, -1)
        row = next((row for row in rows if not track.stable[row]), here)
        if track.kinds[row] != HOPF or track.doubts:
            return []
        value = float(track.parameters[row, 0])
        return [Onset(name, now, value, track.frequency[row], track.lyapunov[row])]
