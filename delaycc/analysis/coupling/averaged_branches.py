"""The averaged pair's branches in closed form: at the lead ψ, detuning + K pull(ψ) = 0."""

from __future__ import annotations

import numpy as np

from delaycc.analysis.coupling.branches import (
    DETUNING,
    PairBranch,
    Sweep,
    varied,
    with_mirror_images,
)
from delaycc.analysis.coupling.pairing import Pairing, around
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import CLOSED, FOLD
from delaycc.errors import ArgumentError

# A branch has a point at each of so many equal steps in the lead, and in the value.
_LEADS, _VALUES = 128, 17
# A detuning below this part of what the coupling can make up for leaves the leads where they are.
_NO_DETUNING = 1e-7


def averaged_branches(pairing: Pairing, sweep: Sweep) -> tuple[PairBranch, ...]:
    """The branches of unequal units over the strength, or of any two over the detuning."""
    pairing, _ = varied(pairing, sweep.name)
    if sweep.name not in ("strength", DETUNING):
        raise ArgumentError(
            f"The averaged equations are computed for one value of {sweep.name}, so their branches "
            'run only over "strength" and "detuning". Use level="reduced" or "dde".'
        )
    reach = np.abs(pairing.locking_range(min(sweep.span, key=abs))).max()
    if sweep.strength is None and abs(pairing.detuning) < _NO_DETUNING * reach:
        values = np.linspace(*sweep.span, _VALUES)
        found = [
            _branch(pairing, sweep, np.full(_VALUES, lead), values, ("low", "high"))
            for lead in pairing.locked_leads(sweep.strongest)
        ]
    else:
        found = _over_leads(pairing, sweep)
    return with_mirror_images(found, sweep.name, sweep.span, pairing.period, symmetric=False)


def _value(pairing: Pairing, sweep: Sweep, leads: Array) -> Array:
    """The strength or the detuning at which each lead is at rest."""
    if sweep.strength is not None:
        return -sweep.strength * pairing.pull(leads)
    with np.errstate(divide="ignore"):
        return -pairing.detuning / pairing.pull(leads)


def _over_leads(pairing: Pairing, sweep: Sweep) -> list[PairBranch]:
    """Each run of leads whose values are within the span."""
    if pairing.is_flat:
        return []
    low, high = sweep.span
    points = [*pairing.turning_points, *(np.arange(_LEADS) + 0.382) * pairing.period / _LEADS]
    for value in np.linspace(low, high, _VALUES):
        if sweep.strength is None:
            points += pairing.locked_leads(value)
        else:
            points += pairing.detuned(value).locked_leads(sweep.strength)
    leads = np.unique(points)
    middles = _value(pairing, sweep, (leads + np.append(leads[1:], leads[0] + pairing.period)) / 2)
    # Step k is from point k to the next, around the period.
    inside = (low <= middles) & (middles <= high)
    if inside.all():
        leads = np.append(leads, leads[0])
        return [_branch(pairing, sweep, leads, _value(pairing, sweep, leads), (CLOSED, CLOSED))]
    found = []
    for start in np.flatnonzero(inside & ~np.roll(inside, 1)):
        run = np.roll(leads, -start)[: 1 + np.argmin(np.roll(inside, -start))]
        values = np.clip(_value(pairing, sweep, run), low, high)
        first, last = ("low" if value < (low + high) / 2 else "high" for value in values[[0, -1]])
        found.append(_branch(pairing, sweep, run, values, (first, last)))
    return found


def _branch(
    pairing: Pairing, sweep: Sweep, leads: Array, values: Array, ends: tuple[str, str]
) -> PairBranch:
    strengths = values if sweep.strength is None else sweep.strength
    folds = np.isin(leads, pairing.turning_points)
    return PairBranch(
        parameter=sweep.name,
        values=values,
        stable=(strengths * pairing.pull_slope(leads) < 0) & ~folds,
        kinds=tuple(FOLD if fold else "" for fold in folds),
        ends=ends,
        phase_difference=around(leads, pairing.period),
        frequency=pairing.frequency(strengths, leads),
    )
