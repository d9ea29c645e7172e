"""Seeded sample paths of a noisy oscillator."""

from __future__ import annotations

import numpy as np

from delaycc import limits
from delaycc.analysis.noise.levels import Level
from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.integrate.integrator import Breakdown
from delaycc.errors import warn
from delaycc.stages.cycle import Cycle, solved_cycle

# With this many steps in a period, Heun's method errs by some 1e-5 of the frequency.
_STEPS_PER_PERIOD = 500
# A step is also at most this part of the fastest time scale on the cycle.
_STEP_TIMES_RATE = 0.05
# A step of this many default ones has a hundred times the error, and gets a warning.
_TOO_LONG = 10


def default_step(cycle: Cycle) -> float:
    equation = solved_cycle(cycle).equation
    layout = equation.layout
    entries = np.abs(equation.at(equation.coefficients.mesh.nodes)) * layout.ratios[:, None]
    fastest = sum_into(layout.rows, entries, layout.scale.size).max()
    # The steps come in whole hundreds, so that rounding in the rate cannot change a seed's paths.
    steps = 100 * np.ceil(cycle.period * fastest / _STEP_TIMES_RATE / 100)
    return float(cycle.period / max(_STEPS_PER_PERIOD, steps))


def simulate_paths(
    level: Level, times: Array, paths: int, seeds: np.random.SeedSequence, start: Array, step: float
) -> tuple[Array, Array]:
    """The phase (times, paths), and the rest of the run, as `Variables.split` gives them.

    Each path begins at `start` = (φ, R), and draws from the next child of `seeds`.
    """
    variables = level.variables
    at = variables.sampling_times(times, 1)
    batch, held = level.batches(paths, times, at)
    limits.require(at[-1] / step, limits.STEPS, "steps", "Simulate a shorter time.")
    numbers = paths * held * (1 + len(variables.names))
    remedy = "Ask for fewer times or paths."
    limits.require(numbers, limits.STORED_NUMBERS, "numbers of output", remedy)
    default = default_step(variables.frame.cycle)
    if step > _TOO_LONG * default:
        warn(
            f"The step {step:g} is too long for this cycle, so the paths are inaccurate. Leave it "
            f"out, for a step of {default:.3g}."
        )
    sampler = level.sampler(start, step)
    clock = at / level.clock_rate(step)
    parts = []
    for first in range(0, paths, batch):
        streams = seeds.spawn(min(batch, paths - first))
        try:
            values = np.stack([sampler.path(clock, np.random.default_rng(s)) for s in streams], 1)
        except Breakdown:
            variables.explain_breakdown(sampler.state)
            raise
        parts.append(variables.split(times, at, values, np.full(len(streams), start[0])))
    phases, rests = zip(*parts, strict=True)
    return np.hstack(phases), np.hstack(rests)
