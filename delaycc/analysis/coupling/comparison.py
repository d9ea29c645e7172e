"""Where an answer about a pair differs from the full equation's, in words for a warning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from delaycc.analysis.coupling.branches import PairBranch
from delaycc.analysis.coupling.full_search import distance
from delaycc.analysis.coupling.pairs import Candidate, LockedPair, share_gap
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit

# Two states are the same one if their phase differences are within this part of the period, and
# their frequencies within that part. A larger error would show in a figure.
_PHASE_SLACK = 0.03
_FREQUENCY_SLACK = 0.02
# Along a branch, a state may be misplaced by this part of the span.
_SPAN_SLACK = 0.05
# Each step of a branch is compared at this many points.
_SUBDIVISIONS = 8
# A rate of growth or decay is right within this part of its size, as a tongue's edge is.
_RATE_SLACK = 0.1
# A rate near 0 has no size to speak of, so it may be off by this part of the coupling's own rate.
_LEAST_RATE_ERROR = 0.01


def _name(share: float, stable: bool) -> str:
    """A state whose phase difference is this part of the period."""
    kind = "a stable" if stable else "an unstable"
    if share in (0, 0.5):
        return f"{kind} state in {'antiphase' if share else 'phase'}"
    return f"{kind} state {share:.3g} of a period apart"


def _share(state: LockedPair) -> float:
    return round(state.phase_difference / (state.period * state.frequency), 12)


def _gap(state: LockedPair, full: LockedPair, symmetric: bool) -> float:
    """How far apart two states are, where 1 is the most that counts as the same state."""
    frequency = abs(state.frequency / full.frequency - 1) / _FREQUENCY_SLACK
    return max(float(share_gap(_share(state), _share(full), symmetric)) / _PHASE_SLACK, frequency)


def compare_states(
    answer: Sequence[Candidate], full: Sequence[tuple[LockedPair, Orbit]], symmetric: bool
) -> tuple[list[LockedPair], list[str]]:
    """The answer's states with `confirmed` and `error` filled in, and its faults."""
    marked, faults = [], []
    unclaimed = [state for state, _ in full]
    for state, states in answer:
        name = _name(_share(state), state.stable)
        alike = [
            (known, orbit)
            for known, orbit in full
            if not symmetric
            or _share(known) == _share(state)
            or not {_share(known), _share(state)} & {0, 0.5}
        ]
        if not alike:
            marked.append(replace(state, confirmed=False, error=np.inf))
            faults.append(f"they give {name}, which the full equation lacks")
            continue
        nearest, orbit = min(alike, key=lambda pair: _gap(state, pair[0], symmetric))
        near = _gap(state, nearest, symmetric) <= 1
        confirmed = near and nearest.stable == state.stable
        marked.append(replace(state, confirmed=confirmed, error=distance(states, orbit, symmetric)))
        if nearest in unclaimed:
            unclaimed.remove(nearest)
        if near and not confirmed:
            faults.append(f"they give {name}, which is {'un' if state.stable else ''}stable")
        elif not near:
            faults.append(
                f"they give {name} with the frequency {state.frequency:.4g}, and the nearest is "
                f"{_name(_share(nearest), nearest.stable)} with {nearest.frequency:.4g}"
            )
    faults += [
        f"they miss {_name(_share(state), True)} with the frequency {state.frequency:.4g}"
        for state in unclaimed
        if state.stable
    ]
    return marked, faults


def absent_states(
    answer: Sequence[Candidate], full: Sequence[Candidate], symmetric: bool
) -> list[str]:
    """A sentence for each state that only `full` has. Of copies, it is in phase or in antiphase."""
    absent = [
        state for state, _ in full if all(_gap(one.state, state, symmetric) > 1 for one in answer)
    ]
    if symmetric:
        given = {_share(one.state) for one in answer}
        absent = [state for state, _ in full if _share(state) in {0, 0.5} - given]
    return [
        f"The full equation also has {_name(_share(state), state.stable)}, with the frequency "
        f'{state.frequency:.4g}, which these equations miss. It is listed at level="dde".'
        for state in absent
    ]


def compare_exponents(answer: Array, full: Array, coupling_rate: float) -> list[str]:
    """The fault in the sign or the rough size of the leading exponent's real part, if any."""
    given, true = answer[0].real, full[0].real
    allowed = max(_RATE_SLACK * abs(true), _LEAST_RATE_ERROR * coupling_rate)
    if given * true > 0 and abs(given - true) <= allowed:
        return []
    return [f"their leading exponent has the real part {given:.4g}, and not {true:.4g}"]


def _points(branches: Sequence[PairBranch], period: float, stable: bool) -> Array:
    """(value, phase difference over T, frequency) all along the stable or unstable stretches."""
    found = [np.empty((0, 3))]
    for branch in branches:
        shares = np.unwrap(np.round(branch.phase_difference / period, 12), period=1)
        columns = np.column_stack([branch.values, shares, branch.frequency])
        for is_stable, rows in branch.stretches():
            if is_stable == stable:
                steps = np.arange(len(columns))
                at = np.arange(rows.start * _SUBDIVISIONS, (rows.stop - 1) * _SUBDIVISIONS + 1)
                found.append(
                    np.array([np.interp(at / _SUBDIVISIONS, steps, c) for c in columns.T]).T
                )
    return np.vstack(found)


def compare_branches(
    answer: Sequence[PairBranch],
    full: Sequence[PairBranch],
    span: tuple[float, float],
    period: float,
    symmetric: bool = True,
) -> list[str]:
    """The stretches of the answer that the full equation lacks, and the stable ones it misses."""
    slack = np.array([_SPAN_SLACK * (span[1] - span[0]), _PHASE_SLACK, _FREQUENCY_SLACK])
    faults = []
    for first, second, stable, words in (
        (answer, full, True, "they give {} that the full equation lacks"),
        (full, answer, True, "they miss {}"),
        (answer, full, False, "they give {} that the full equation lacks"),
    ):
        points, others = _points(first, period, stable), _points(second, period, stable)
        gaps = []
        for point in points:
            apart = np.abs(others - point)
            apart[:, 1] = share_gap(others[:, 1], point[1], symmetric)
            gaps.append((apart / slack).max(axis=1).min(initial=np.inf))
        if max(gaps, default=0) > 1:
            value, share, _ = points[np.argmax(gaps)]
            share = float(share_gap(share, 0.0, False)) if symmetric else share % 1
            faults.append(
                f"at {full[0].parameter} = {value:.4g} {words.format(_name(share, stable))}"
            )
    return faults
