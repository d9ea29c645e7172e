"""How an answer differs from the full equation's: state by state, and interval by interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc.analysis.entrainment.solutions import Solution, has_layers, is_abrupt
from delaycc.engine.branches.phased import harmonic

Intervals = Sequence[tuple[float, float]]

# An orbit that is further from a state than this part of its half range is another state. For a
# sine wave, that is a shift by an eighth of the period.
FAR = 0.75
# Unstable states lie further from the cycle, where every reduction is rough, and no experiment
# shows them. They may be off by a quarter of the period.
_FAR_IF_UNSTABLE = 1.4
# One that is further than its whole range has nothing to do with the state.
_UNRELATED = 2.0
# An edge may be off by this part of the tongue's width.
EDGE = 0.1
# An interval with several stable states may be missing if it is below this part of the width, or of
# the ratios asked for. Near a cusp, no approximation has it at exactly the right strength.
_SLIVER = 0.01
# Two solutions are compared at this many times in each cycle, or in each period of the force.
_SAMPLES = 256
# A state that hardly moves is measured in this part of its unit on the free cycle.
_LEAST_RANGE = 1e-3
# In pairing states with orbits, a distance counts for no more than this, and a pair that is not
# confirmed costs this much more. As many as possible are then confirmed.
_MISMATCH = 1e3


class Candidate(NamedTuple):
    """A locked solution and its stability."""

    solution: Solution
    stable: bool


class Match(NamedTuple):
    """The index of the orbit that a state stands for, if any, and the distance to it."""

    orbit: int | None
    error: float
    confirmed: bool


def distance(state: Solution, orbit: Solution) -> float:
    """max |state(t + shift) − orbit(t)| over time and components, in the orbit's half ranges.

    The shift is the best whole number of periods of the force. Whole turns and rotations do not
    count, and the half range of an angle that winds is at least a radian. Where states jump, or
    nearly do, any error in timing would give their whole range. So π/2 times the mean over time
    stands for the maximum there, which for a sine wave is the same. So is the lag in radians, which
    counts if it is larger, since a narrow spike adds little to a mean wherever it falls.
    """
    beats = orbit.locking[1]
    count = _SAMPLES * math.ceil(max(orbit.locking) / beats)
    fractions = np.arange(count * beats) / (count * beats)
    ours, theirs = (one.periodic(fractions * one.period) for one in (state, orbit))
    copies = orbit.copies
    swing = np.maximum(np.ptp(theirs, axis=0), copies.least_swing)
    half_range = np.maximum(swing / 2, _LEAST_RANGE * orbit.frame.orbit.scale)
    shifted = (copies.delayed(ours, k * count, orbit.locking[0]) for k in range(beats))
    gaps = (np.abs(copies.nearest(one, theirs) - theirs) / half_range for one in shifted)
    if is_abrupt(orbit.frame) or orbit.kicks.size:
        mean = min(math.pi / 2 * float(gap.mean(axis=0).max()) for gap in gaps)
        return max(mean, _lag(state, orbit)) if has_layers(orbit.frame) else mean
    return min(float(gap.max()) for gap in gaps)


def _lag(state: Solution, orbit: Solution) -> float:
    """The least angle between the cycle's first harmonic in one solution and in the other."""
    (cycles, beats), scale = orbit.locking, orbit.frame.orbit.scale
    ours, theirs = (harmonic(one.profile, cycles) / scale for one in (state, orbit))
    return abs(math.remainder(float(np.angle(ours @ theirs.conj())), 2 * math.pi / beats))


def matches(states: Sequence[Candidate], orbits: Sequence[Candidate]) -> list[Match]:
    """Each state's own orbit, since no orbit serves two. It confirms a state that is like it."""
    from scipy.optimize import linear_sum_assignment

    errors = np.array([[distance(s.solution, o.solution) for o in orbits] for s in states])
    errors = np.nan_to_num(errors.reshape(len(states), len(orbits)), nan=math.inf, posinf=math.inf)
    alike = np.equal.outer([s.stable for s in states], [o.stable for o in orbits])
    reach = np.array([FAR if state.stable else _FAR_IF_UNSTABLE for state in states])
    same = alike & (errors <= reach[:, None])
    costs = np.minimum(errors, _MISMATCH) + np.where(same, 0, _MISMATCH) + np.where(alike, 0, FAR)
    found = [Match(None, float(row.min(initial=math.inf)), False) for row in errors]
    for i, j in zip(*linear_sum_assignment(costs), strict=True):
        found[i] = Match(int(j), float(errors[i, j]), bool(same[i, j]))
    return found


def state_faults(
    states: Sequence[Candidate], orbits: Sequence[Candidate], found: Sequence[Match]
) -> list[str]:
    """What is wrong with the states at one ratio, as clauses."""
    faults, accounted = [], set()
    for state, match in zip(states, found, strict=True):
        word = "a stable" if state.stable else "an unstable"
        alike = match.orbit is not None and orbits[match.orbit].stable == state.stable
        if match.confirmed:
            accounted.add(match.orbit)
        elif match.orbit is not None and match.error <= FAR:
            faults.append(f"{word} state has the opposite stability in the full equation")
        elif alike and match.error <= _UNRELATED:
            accounted.add(match.orbit)
            faults.append(f"{word} state is off by {match.error:.0%} of its half range")
        else:
            faults.append(f"{word} state is an artefact, which the full equation does not have")
    if any(orbit.stable and k not in accounted for k, orbit in enumerate(orbits)):
        faults.append("a stable state of the full equation is missing")
    return list(dict.fromkeys(faults))


def interval_faults(
    ours: Intervals, theirs: Intervals, count: int, width: float, ratios: tuple[float, float]
) -> list[str]:
    """What is wrong with the intervals that have at least `count` stable states, as a clause.

    `theirs` are the full equation's, whose tongue has this `width`. Both are cut to `ratios`.
    """
    sliver = _SLIVER * min(width, ratios[1] - ratios[0])

    def counts(interval: tuple[float, float]) -> bool:
        """A sliver at the end of the ratios is the edge of an interval that lies beyond them."""
        marginal = count > 1 or interval[0] <= ratios[0] or interval[1] >= ratios[1]
        return interval[1] - interval[0] > sliver or not marginal

    def offset(first: tuple[float, float], second: tuple[float, float]) -> float:
        return max(abs(first[0] - second[0]), abs(first[1] - second[1]))

    def agree(first: Intervals, second: Intervals) -> bool:
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(offset(*pair) <= EDGE * width for pair in pairs)

    if agree(ours, theirs) or agree(list(filter(counts, ours)), list(filter(counts, theirs))):
        return []
    what = "a stable state" if count == 1 else f"{count} stable states"
    clause = f"they have {what} {_listed(ours)}, and the full equation {_listed(theirs)}"
    if len(ours) == len(theirs):
        worst = max(map(offset, ours, theirs))
        clause += f", so an edge is off by {worst / width:.0%} of the tongue's width"
    return [clause]


def _listed(intervals: Intervals) -> str:
    if not intervals:
        return "at none of these ratios"
    return " and ".join(f"from {low:.7g} to {high:.7g}" for low, high in intervals)
