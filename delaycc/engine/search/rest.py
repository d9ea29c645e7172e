"""What a search does when its solution stops: it reports the equilibrium, or leaves it."""

from __future__ import annotations

import numpy as np

from delaycc.engine.search.equilibria import Equilibrium
from delaycc.engine.search.recurrence import Recurrences
from delaycc.engine.search.run import FINE_RTOL, RTOL, Run
from delaycc.engine.search.scales import TINY
from delaycc.engine.search.starts import beside

# A state that is then above this share of its peak is drifting, and not decaying.
_STILL_LARGE = 0.5
# After this many time constants, an unstable equilibrium is held only by the length of the steps.
_STUCK = 1e9
# A solution within this share of its peaks from an equilibrium is resting on it.
_AT_EQUILIBRIUM = 1e-3
# Each kick off an equilibrium is larger than the last by this factor.
_KICK_GROWTH = 10.0


def has_stopped(run: Run, states: Recurrences) -> bool:
    """Whether nothing moves. Raises an error if that, or a steady drift, is the end."""
    rested = states.has_rested(run.field.reach())
    if not rested and run.memory_is_out_of_reach:
        raise run.diagnosis.too_short()
    large = states.size >= _STILL_LARGE * run.integrator.peaks
    if run.endless and (states.moving & large).any():
        raise run.diagnosis.drifts(states)
    if not run.endless and (states.moving.any() or run.spent):
        return False
    if rested or run.endless:
        _at_rest(run, states, run.endless or run.spent)
    return True


def _at_rest(run: Run, seen: Recurrences, final: bool) -> None:
    """Report a stable equilibrium, or leave an unstable one."""
    state = run.integrator.state
    found = run.diagnosis.equilibrium(seen)
    if found is None:
        if final:
            raise run.diagnosis.decays(Equilibrium(state, complex(np.nan)))
        return
    near = np.abs(found.state - state) <= _AT_EQUILIBRIUM * run.integrator.peaks + TINY
    if not near.all() and not final:
        # Short steps, and not rest, kept the solution still.
        return
    if not found.unstable:
        raise run.diagnosis.decays(found)
    _leave(run, found, seen, final)


def _leave(run: Run, unstable: Equilibrium, seen: Recurrences, final: bool) -> None:
    """Get the solution off an unstable equilibrium, or report that it stays there."""
    may_oscillate = unstable.root.imag and (seen.swing > FINE_RTOL * seen.size).any()
    if may_oscillate and run.rtol == RTOL and not run.kicks:
        run.refine()
    elif final or run.integrator.time * abs(unstable.root) > _STUCK:
        if run.kicks:
            raise run.diagnosis.decays(unstable)
        # Steps grew without bound on the equilibrium, so start again beside it.
        run.restart(*beside(run.field, unstable.state, run.structure.conserved(seen.values)))
        run.kicks = 1
    else:
        peak = run.integrator.peaks.max() or 1.0
        scale = np.where(unstable.state != 0, np.abs(unstable.state), peak)
        if not run.kick(scale * _KICK_GROWTH**run.kicks):
            raise run.diagnosis.decays(unstable)
