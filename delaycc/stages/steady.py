"""From a system to its equilibria, and to the equations that carry one to other parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.finding import Laws, find_laws
from delaycc.engine.conserved.quantities import Level, Quantities
from delaycc.engine.equilibria.family import Family, Parameters
from delaycc.engine.equilibria.finding import Finder, Found, units_of
from delaycc.engine.equilibria.isolation import Isolation, isolation_at, nullity, turns_at
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.equilibria.normal_form import HopfForm, hopf_form
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.search.structure import Structure
from delaycc.errors import DelayccError, ModelError, collected_warnings
from delaycc.model.clocks import free_running, time_sources
from delaycc.model.histories.history import as_history
from delaycc.stages.runs import stored_history
from delaycc.stages.system import System, SystemLike, as_system, field_of

# The history's solution only gives starts for Newton's method, so it is rough and short.
_RTOL = 1e-6
_STEPS, _MOST_WORK, _FOREVER = 500, 4_000_000, 1e12
_MOST_CALLS = 8
# It is sampled at this many times.
_SAMPLES = 64
# A solution that has grown by this factor has no bound, and says nothing about sizes.
_UNBOUNDED = 1e6
# A history sets the conserved values, so it is stored this closely.
_HISTORY_RTOL = 1e-12
# Newton's method returns only to the last few values of the parameters.
_KEPT_SYSTEMS = 16
# A law whose weights stay the same to the second share when the parameters change by the first does
# not depend on them.
_TRIAL, _SAME_LAW = 0.0137, 1e-10
# Finding the angles takes a few evaluations for each state, which is too long beyond this many.
_MOST_FOR_ANGLES = 300


def autonomous(source: SystemLike) -> System:
    """The system, without the terms in t that its parameters switch off. Any other is refused."""
    system = as_system(source)
    if system.model.is_autonomous:
        return system
    try:
        return as_system(free_running(system.model))
    except ModelError:
        sources = ", ".join(time_sources(system.model))
        raise ModelError(
            f"The model depends on t explicitly{f' (in {sources})' if sources else ''}, so it has "
            "no equilibria. Take the terms in t out of the model, or if a parameter is their "
            "strength, set it to 0."
        ) from None


def _history(system: System, otherwise: Array) -> tuple[Past, Array]:
    """The model's history, or a constant one if it has none."""
    history = as_history(system.model, otherwise if system.model.history is None else None)
    return stored_history(history, field_of(system), _HISTORY_RTOL)[:2]


def _structure(system: System, otherwise: Array) -> Structure:
    names = system.model.state_names
    return Structure(field_of(system), names, lambda: _history(system, otherwise))


def _first_state(system: System, otherwise: Array) -> Array:
    if system.model.history is None:
        return otherwise
    return np.asarray(as_history(system.model, None).function(np.zeros(1))[0])


def _solution(system: System) -> Array:
    """Samples (m, n) of the history's solution, from its start. It may be no more than that."""
    past, state = _history(system, np.empty(0))
    names = system.model.state_names
    with contextlib.suppress(DelayccError), collected_warnings():
        run = Integrator(field_of(system), names, past, state, rtol=_RTOL, steps_per_call=_STEPS)
        for _ in range(_MOST_CALLS):
            if run.advance(_FOREVER) or run.count("work") > _MOST_WORK:
                break
        times = run.past.times[run.past.times > 0]
        chosen = times[np.linspace(0, times.size - 1, min(_SAMPLES, times.size)).astype(int)]
        values = np.vstack([state, states_at(run.past, chosen)])
        if np.abs(values).max() <= _UNBOUNDED * max(np.abs(state).max(), 1):
            return values
    return state[None]


def equilibrium_near(system: System, guess: Array) -> Found | None:
    """The equilibrium that Newton's method reaches from a state."""
    seen = np.array([_first_state(system, guess), guess])
    return Finder(_structure(system, guess), seen, guess).add(guess)


def all_equilibria(system: System, tick: Callable[[], object]) -> list[Found]:
    """That of the history, and then the others: those with no negative state first, by size."""
    ones = np.ones(len(system.states))
    seen = ones[None] if system.model.history is None else _solution(system)
    finder = Finder(_structure(system, ones), seen, seen[0])
    late = seen[len(seen) // 2 :]
    first = None
    for start in (late.mean(axis=0), seen[-1], seen[0]) if system.model.history is not None else ():
        found = finder.add(start)
        first = first or found
    for start in seen[1 : len(seen) // 2 : 8]:
        finder.add(start, chosen=False)
    finder.search([abs(value) for value in system.parameters.values()], tick)
    if not finder.found:
        # Every equilibrium may lie in a continuum, and one of those is better than none.
        finder.add(0 * ones)

    def place(one: Found) -> tuple[bool, bool, list[float]]:
        state = one.linear.state
        return one is not first, bool((state < 0).any()), [float(f"{x:.8g}") for x in state]

    return sorted(finder.found, key=place)


def linearized(
    system: System, state: Array, least_units: Array | float = 0.0
) -> tuple[Linearization, Isolation]:
    """The linearization at an equilibrium, and the structure behind its roots at 0."""
    seen = np.array([_first_state(system, state), state])
    units = np.maximum(units_of(state, seen), least_units)
    linear = Linearization.of(field_of(system), state, units)
    if not nullity(linear):
        return linear, Isolation()
    # A state that is 0 at the equilibrium may still keep its sign along the history's solution.
    sampled = np.where(seen == 0, seen[0], seen)[::-1]
    return linear, isolation_at(linear, _structure(system, state), sampled)


def hopf_form_at(system: System, state: Array, frequency: float) -> HopfForm:
    """The normal form of a system that is at a Hopf point."""
    linear, isolation = linearized(system, state)
    return hopf_form(linear, frequency, isolation)


def family_of(
    system: System,
    state: Array,
    names: Sequence[str],
    tick: Callable[[], object] = lambda: None,
    least_units: Array | float = 0.0,
) -> Family:
    """An equilibrium of a system, as the start of those at other values of some parameters.

    Conserved quantities have the values that the history gives them at each of those. `tick` is
    called for each new system, and no state is measured in less than its `least_units`.
    """
    linear, isolation = linearized(system, state, least_units)

    @lru_cache(_KEPT_SYSTEMS)
    def system_at(values: Parameters) -> System:
        tick()
        return system.with_parameters(dict(zip(names, values, strict=True)))

    def laws_at(values: Parameters) -> Laws:
        assert isolation.conserved is not None
        laws = find_laws(field_of(system_at(values)), isolation.conserved.level.region)
        if laws is None or len(laws.weights) != isolation.held:
            raise ModelError("The conserved quantities are not the same at these parameters.")
        return laws

    @cache
    def lasting_laws() -> Laws | None:
        """The laws, if they do not depend on these parameters. Finding them anew is costly."""
        assert isolation.conserved is not None
        known = isolation.conserved.laws
        with contextlib.suppress(ModelError):
            trial = laws_at(tuple(system.parameters[k] * (1 + _TRIAL) or _TRIAL for k in names))
            pairs = [(trial.weights, known.weights), (trial.terms.first, known.terms.first)]
            if all(a.shape == b.shape and np.allclose(a, b, _SAME_LAW, 0) for a, b in pairs):
                return known if known.has_memory or not trial.has_memory else trial
        return None

    def conserved_at(values: Parameters) -> Quantities:
        assert isolation.conserved is not None
        other = system_at(values)
        past, now = _history(other, state)
        level = Level(now, isolation.conserved.level.region)
        found = Quantities(field_of(other), lasting_laws() or laws_at(values), level)
        return found.at_history(system.model.state_names, past, now)

    turns = turns_at(linear) if state.size <= _MOST_FOR_ANGLES else np.zeros(state.size)
    return Family(
        lambda values: field_of(system_at(values)), conserved_at, linear, isolation, turns
    )
