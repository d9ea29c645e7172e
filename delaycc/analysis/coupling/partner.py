"""A coupling as the engine's drive for a pair's series in the strength."""

from __future__ import annotations

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.orbits import crosses_switch
from delaycc.analysis.strength_order import SeriesSource, StrengthOrder, invariant_reduction
from delaycc.codegen.fields import lowered
from delaycc.engine.averaging.drives import Partner
from delaycc.engine.averaging.series import MOST_HARMONICS, Bandwidth
from delaycc.engine.periodic.fourier import harmonics
from delaycc.errors import collected_warnings
from delaycc.model.symbols import t
from delaycc.reduction.modes import automatic_modes
from delaycc.reduction.result import Reduction
from delaycc.stages.cycle import Cycle

# The coupling is sampled at this many phases of the unit, and that many of its partner.
_OWN_PHASES = 16
_PARTNER_PHASES = 4 * MOST_HARMONICS
# A harmonic below this part of the largest hardly matters, even in products with others.
_MINOR = 1e-4
# Each order stirs up harmonics that the cycle itself may lack, so this many more are kept.
_SPARE_HARMONICS = 8
# The order of the isostable frame for one and for two amplitudes, and else 1. A pair's series is
# in those of both units, so it has far more terms than that of a forced oscillator.
_AMPLITUDE_ORDERS = {1: 4, 2: 2}


def series_reduction(cycle: Cycle) -> Reduction:
    """The reduction on which to build a pair's series, if the user gave none."""
    with collected_warnings():
        _, count, _ = automatic_modes(cycle)
    return invariant_reduction(cycle, _AMPLITUDE_ORDERS.get(count, 1))


def pair_source(interaction: Interaction, wanted: StrengthOrder) -> SeriesSource:
    """The series of two equal units that act on each other."""
    frame, terms = interaction.frame, interaction.terms
    model = frame.model
    strength = sp.Function("strength[input]")
    pairs = zip(model.rhs, terms.expressions, strict=True)
    sides = tuple(rhs + strength(t) * term for rhs, term in pairs)
    field = lowered((*model.states, *terms.others, strength), sides).bind(terms.values)

    # With a negative multiplier, the manifold repeats only after two cycles.
    turns = 2 if (frame.coordinates.twists < 0).any() else 1
    drive = Partner(field, turns * frame.period, turns)
    enough = turns * (_major_harmonics(interaction) + _SPARE_HARMONICS)
    # The partner's response has endless harmonics, so no number of them makes the series exact.
    bandwidth = Bandwidth(2 * MOST_HARMONICS, enough, few=0)
    return SeriesSource(frame, drive, bandwidth, wanted, crosses_switch(frame, terms))


def _major_harmonics(interaction: Interaction) -> int:
    """The last harmonic in the partner's phase that matters in the coupling on the cycle."""
    frame, grid = interaction.frame, interaction.grid
    phases = np.arange(_PARTNER_PHASES) * frame.period / _PARTNER_PHASES
    moving = frame.taps(grid, phases)[:, 0]
    of_sender = (grid.states >= len(frame.model.states))[:, None]
    values = [
        grid.values(phases, np.where(of_sender, moving, moving[:, k, None]))
        for k in range(0, _PARTNER_PHASES, _PARTNER_PHASES // _OWN_PHASES)
    ]
    sizes = np.abs(harmonics(np.array(values), axis=2))[1:].max(axis=1)
    major = (sizes > _MINOR * sizes.max(axis=0)).any(axis=1)
    return 1 + int(np.flatnonzero(major).max(initial=0))
