"""A forcing in t, recognized as a periodic waveform near a resonance of the cycle."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from delaycc.analysis.entrainment.waveform import Waveform
from delaycc.errors import ArgumentError, DelayccError
from delaycc.model.symbols import t, theta
from delaycc.stages.arguments import real
from delaycc.stages.cycle import Cycle

# Frequencies share a period if their ratios are fractions with no larger denominator than this.
_LARGEST_DENOMINATOR = 12
# Locking is sought for up to this many cycles, in up to this many periods of the force.
_MOST_TURNS = 6
# The simplest resonance within this relative detuning is taken, or else the nearest of all.
_NEAR = 0.15


class PeriodicInput(NamedTuple):
    """The forcing as a waveform of strength 1, its frequency over the cycle's, and (n, m).

    `kinked` says that it has a kink in the state, on the cycle.
    """

    waveform: dict[str, sp.Expr]
    ratio: float
    locking: tuple[int, int]
    kinked: bool


def periodic_input(
    cycle: Cycle, forcing: Mapping[str, sp.Expr], period: float | None, required: bool
) -> PeriodicInput | None:
    """None if the forcing is not periodic, unless that is `required` or its `period` is given."""
    values = cycle.system.model.parameters
    terms = {name: term.subs(values) for name, term in forcing.items()}
    if period is None:
        frequency = _fundamental(terms.values())
    else:
        frequency = 2 * math.pi / real(period, "period", 1e-300)
    why = "no period was found in it. Give that as period="
    if frequency:
        waveform = {name: _in_angle(term, frequency) for name, term in terms.items()}
        try:
            kinked = Waveform(cycle, waveform).kinked
        except DelayccError as error:
            why = f"it is no waveform of the period {2 * math.pi / frequency:.9g}. {error}"
        else:
            ratio = frequency * cycle.period / (2 * math.pi)
            return PeriodicInput(waveform, ratio, _locking(ratio), kinked)
    if required or period is not None:
        raise ArgumentError(f"A series in the strength needs a periodic forcing, and {why}")
    return None


def _fundamental(terms: Iterable[sp.Expr]) -> float | None:
    """The highest angular frequency of which those of the sines and of `Mod` are multiples."""
    rates = []
    for term in terms:
        rates += [wave.args[0].diff(t) for wave in term.atoms(TrigonometricFunction)]
        rates += [2 * sp.pi * saw.args[0].diff(t) / saw.args[1] for saw in term.atoms(sp.Mod)]
    found = [abs(float(rate)) for rate in rates if rate.is_number and rate.is_real and rate != 0]
    if not found:
        return None
    lowest = min(found)
    multiples = [Fraction(rate / lowest).limit_denominator(_LARGEST_DENOMINATOR) for rate in found]
    return lowest / math.lcm(*(multiple.denominator for multiple in multiples))


def _in_angle(term: sp.Expr, frequency: float) -> sp.Expr:
    """The term with theta / frequency for t, except where it reads a state."""
    reads = {read: read for read in term.atoms(AppliedUndef) if read.has(t)}
    return term.xreplace({**reads, t: theta / frequency})


def _locking(ratio: float) -> tuple[int, int]:
    def rank(pair: tuple[int, int]) -> tuple[float, int]:
        return max(abs(ratio * pair[0] / pair[1] - 1), _NEAR), sum(pair)

    turns = range(1, _MOST_TURNS + 1)
    return min((pair for pair in product(turns, turns) if math.gcd(*pair) == 1), key=rank)
