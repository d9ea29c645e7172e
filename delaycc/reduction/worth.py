"""What a Floquet mode adds to a reduction: how far an ordinary input moves the states along it."""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.spectrum import checked_adjoint

# An ordinary input can change the phase's rate by this part, which is its tongue's half width.
ORDINARY_INPUT = 0.05
# A mode with a smaller multiplier than this is better slaved. Under an ordinary input, slaving
# places a tongue's edges as well as keeping it does at about 0.5, and far better below 0.4.
SLOW_MULTIPLIER = 0.5
# A slow mode is worth keeping if an ordinary input moves the states along it by this part of their
# half ranges. The amplitude of an oscillator with that multiplier moves by about 0.45.
NOTABLE_DISPLACEMENT = 0.1
# The phase responds to a state if that has at least this part of the largest effect.
RESPONSIVE = 1e-3
# A state's half range counts as at least this part of its unit, so that one at rest has a size.
LEAST_SWING = 1e-6


def multiplier_size(mode: Mode) -> float:
    """The factor by which the mode shrinks in one period."""
    return math.exp(mode.rate.real * mode.cluster.equation.period)


def is_slow(mode: Mode) -> bool:
    return multiplier_size(mode) >= SLOW_MULTIPLIER


def is_worth_keeping(cycle: Cycle, trivial: Mode, mode: Mode) -> bool:
    """Whether the mode is slow, and is both excited by an input and seen in the states.

    A defective mode has no response to judge it by, so it need only be slow.
    """
    if not is_slow(mode):
        return False
    return mode.cluster.defective or displacement(cycle, trivial, mode) >= NOTABLE_DISPLACEMENT


def displacement(cycle: Cycle, trivial: Mode, mode: Mode) -> float:
    """How far an ordinary input can move the states along a mode, as a part of their half ranges.

    With the responses Z of the phase and I of the mode, an input that changes φ' by h drives the
    amplitude to R = h |I| / (|Z| |Re λ|), and the states by R |p|. Each size is a root mean square
    over the cycle, for the state where it is largest in units of the half ranges. Only inputs to
    which the phase responds count. The result depends on no unit, nor on the scale of the mode.
    """
    scale = solved_cycle(cycle).orbit.scale
    swing = np.maximum((cycle.maximum - cycle.minimum) / 2, LEAST_SWING * scale)
    on_phase = _sizes(checked_adjoint(trivial).adjoint) * swing
    on_mode = (_sizes(checked_adjoint(mode).adjoint) * swing)[
        on_phase >= RESPONSIVE * on_phase.max()
    ]
    amplitude = ORDINARY_INPUT * on_mode.max() / (on_phase.max() * abs(mode.rate.real))
    return float(amplitude * math.sqrt(2) * (_sizes(mode.profile) / swing).max())


def _sizes(function: Periodic) -> Array:
    """The root mean square of each component."""
    mesh = function.mesh
    return np.asarray(np.sqrt(mesh.weights @ np.abs(function(mesh.nodes)) ** 2))
