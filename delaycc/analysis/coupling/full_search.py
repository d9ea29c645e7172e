"""The locked states of the full pair, sought thoroughly enough to judge other equations by."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from delaycc.analysis.coupling.kinds import View
from delaycc.analysis.coupling.motifs import FullMotif
from delaycc.analysis.coupling.pair_code import STRENGTH
from delaycc.analysis.coupling.pair_runs import integrated
from delaycc.analysis.coupling.pairs import (
    Candidate,
    add_orbit,
    crossings,
    locked_orbits,
    phase_difference,
    share_gap,
)
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, DelayccError, collected_warnings

# Simulations of copies start at these parts of the period, and the others mirror them. Those of
# unequal units start at twice these.
_STARTS = (0.02, 0.17, 0.33, 0.48)
# They last for this many times the time that the coupling takes, but within these many periods.
_RELAXATIONS = 12
_FEWEST_PERIODS, _MOST_PERIODS = 40, 160
_RTOL = 1e-6
# The end of a run is sampled this often in a period. Its period is sought between these factors
# of the shorter and of the longer free one.
_SAMPLES = 256
_SHORTEST, _LONGEST = 0.55, 1.8
# The guess that it gives has this many intervals.
_INTERVALS = 8
# A run has no period if it misses its own past by more than this part of its swing.
_RECURRENT = 0.15
# With jumps, that is asked of this part of its samples.
_BESIDE_RESETS = 0.95
# A run whose swing has fallen to this part of the free one has died out.
_DEAD = 0.02
# A guess within this part of the half range of a known orbit leads to that orbit. With jumps it is
# a part of the period, between their leads.
_KNOWN = 0.05
# Two orbits are compared at this many times.
_COMPARED = 256


def distance(states: Callable[[Array], Array], orbit: Orbit, symmetric: bool) -> float:
    """The largest difference from a full orbit, as a part of each state's half range.

    `states` takes parts of a period to the states of both units. It is shifted in time to fit
    best, and the units of a `symmetric` pair are exchanged if that fits better.
    """
    view = View(orbit)
    shares = np.arange(_COMPARED) / _COMPARED
    coarse, fine = states(view.shares), states(shares)
    errors = []
    for roll in (0, orbit.profile.size // 2) if symmetric else (0,):
        shift = view.share(np.roll(coarse, roll, axis=1))
        seen = view(np.roll(fine, roll, axis=1))
        change = seen - view.profile((shares + shift) * orbit.profile.period)
        errors.append(np.abs(2 * change / view.scale).max())
    return float(min(errors))


def full_orbits(
    pair: FullMotif, strength: float, guides: Iterable[Candidate]
) -> tuple[list[Orbit], list[str]]:
    """The orbits without their mirror images, and why a state in phase or in antiphase is absent.

    Newton's method starts from the averaged pair's states, from the `guides`, from where a pair
    that is held apart changes its mind, and from the ends of short simulations.
    """
    found, absent = locked_orbits(pair, strength, held=True)

    def add(guess: Periodic) -> None:
        with contextlib.suppress(ConvergenceError):
            add_orbit(pair, found, pair.settle(guess, strength))

    mesh = pair.frame.orbit.profile.retimed(0.0, 1.0).mesh
    for guide in guides:
        if _is_new(pair, guide.states, found):
            add(pair.guess(guide.states, guide.state.period, mesh))
    for guess in _simulated_ends(pair, strength, found):
        add(guess)
    present = [phase_difference(pair, orbit) for orbit in found]
    return found, [why for psi, why in absent.items() if psi not in present]


def further_guesses(pair: FullMotif, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """Guesses for orbits that are not `known`. That list may grow while they are being used."""
    yield from crossings(pair, strength, known)
    yield from _simulated_ends(pair, strength, known)


def _is_new(pair: FullMotif, states: Callable[[Array], Array], known: list[Orbit]) -> bool:
    symmetric, period = pair.pairing.symmetric, pair.frame.period
    if not pair.has_jumps:
        return all(distance(states, orbit, symmetric) > _KNOWN for orbit in known)
    # Beside a reset, states that are close in time are far apart.
    leads = np.array([pair.lead(orbit.profile) for orbit in known])
    return bool(
        (share_gap(leads / period, pair.lead_of(states) / period, symmetric) > _KNOWN).all()
    )


def _simulated_ends(pair: FullMotif, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """The last period of each short run that nearly repeats, and is near no `known` orbit."""
    from scipy.interpolate import CubicSpline

    pairing = pair.pairing
    shorter, longer = sorted([pairing.period, pairing.period / (1 + pairing.detuning)])
    pace = abs(strength) * pairing.rate * longer + 1e-300
    periods = np.clip(_RELAXATIONS / pace, _FEWEST_PERIODS, _MOST_PERIODS)
    steps = np.arange(math.ceil((1 + _LONGEST) * _SAMPLES))
    times = (periods + steps / _SAMPLES) * longer
    field = pair.field({STRENGTH: strength}, pair.numbers(pairing.period))
    for start in _STARTS:
        share = start if pairing.symmetric else 2 * start

        def history(sigma: Array, share: float = share) -> Array:
            first, second = (frame.orbit for frame in pair.frames)
            later = pairing.speed * sigma + share * second.profile.period
            return np.hstack([first.unwound(sigma), second.unwound(later)])

        try:
            with collected_warnings():
                values = integrated(field, history, times, shorter, _RTOL)
        except DelayccError:
            # A run that blows up ends in no locked state.
            continue
        period = _period_of(pair, times, values, _SHORTEST * shorter)
        if period is not None:
            # This is the last period of the run, over parts of itself.
            states = CubicSpline((times - times[-1]) / period + 1, values)
            if _is_new(pair, states, known):
                yield pair.guess(states, period, Mesh(np.linspace(0, 1, 1 + _INTERVALS)))


def _period_of(pair: FullMotif, times: Array, values: Array, shortest: float) -> float | None:
    """The period of the end of a run (times, states), if it oscillates and nearly repeats."""
    seen = np.hstack(
        [view(values[:, pair.owners == k]) / view.scale for k, view in enumerate(pair.views)]
    )
    last = seen[-_SAMPLES:]
    swing = np.ptp(last, axis=0).max()
    offsets = np.arange(round(shortest / (times[1] - times[0])), len(values) - _SAMPLES)
    # A sample on the wrong side of a reset is far off, so the worst few do not count there.
    counted = _BESIDE_RESETS if pair.has_jumps else 1.0
    changes = np.array([np.abs(seen[-_SAMPLES - k : -k] - last).max(axis=1) for k in offsets])
    misses = np.quantile(changes, counted, axis=1)
    if swing < _DEAD or misses.min() > _RECURRENT * swing:
        return None
    return float(times[-1] - times[-1 - offsets[misses.argmin()]])
