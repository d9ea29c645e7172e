"""Seeded sample paths of a noisy oscillator."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.analysis.noise.drift import settling_time
from delaycc.analysis.paths import (
    Paths,
    matched,
    near_range_end,
    out_of_range,
    require_before_pole,
    sampling_times,
)
from delaycc.engine.arrays import Array, frozen, sum_into
from delaycc.engine.integrate.integrator import Breakdown
from delaycc.engine.integrate.stochastic import Sampler
from delaycc.engine.periodic.matching import Matcher
from delaycc.errors import warn
from delaycc.reduction.equations.trajectory import initial_point
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import real
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle
from delaycc.stages.system import field_of, lowered

if TYPE_CHECKING:
    from delaycc.analysis.noise.result import Noise

_STEPS_PER_PERIOD = 500  # Heun's method then errs by some 1e-5 of the frequency
_STEP_TIMES_RATE = 0.05  # at the fastest rate on the cycle
_TIMED_PERIODS = 8
_TOO_LONG = 10  # times the default step, where errors are a hundred times as large
_BATCH = 2**22  # numbers that are kept at once to find the phase of the full equation


class NoisyPaths(Paths):
    """Sample paths, one in each column. `seed` and `step` give them again."""

    noise: Noise
    seed: int
    step: float

    def __repr__(self) -> str:
        return (
            f"<NoisyPaths: {self.phase.shape[1]} at {self.t.size} times up to {self.t[-1]:g}, "
            f"level {self.level}, seed {self.seed}>"
        )


def _default_step(reduction: Reduction) -> float:
    equation = solved_cycle(reduction.cycle).equation
    layout, period = equation.layout, reduction.period
    entries = np.abs(equation.at(equation.coefficients.mesh.nodes)) * layout.ratios[:, None]
    fastest = sum_into(layout.rows, entries, layout.scale.size).max()
    # A whole number of hundreds, so that rounding in the rate cannot change a seed's paths.
    steps = max(_STEPS_PER_PERIOD, 100 * np.ceil(period * fastest / _STEP_TIMES_RATE / 100))
    return float(period / steps)


def _pace(cycle: Cycle, step: float) -> float:
    """The frequency of the steps' own noiseless cycle, over the true one.

    Its error of some 1e-5 would add up in the phase, and hide what weak noise does to the mean
    frequency. So the paths are read on a clock that is corrected by this factor.
    """
    matcher, period = Matcher(profile_of(cycle), solved_cycle(cycle).orbit.scale), cycle.period
    turn = np.arange(matcher.samples) * period / matcher.samples
    times = settling_time(cycle) + np.append(turn, turn + _TIMED_PERIODS * period)
    sampler = Sampler(
        field_of(cycle.system), cycle.system.model.state_names, profile_of(cycle), step
    )
    values = sampler.path(times, np.random.default_rng(0))
    first, last = matcher.shifts(values.reshape(2, turn.size, -1))
    return 1 + math.remainder(last - first, period) / (_TIMED_PERIODS * period)


def simulate_paths(
    noise: Noise, times: Array, paths: int, seed: int | None, level: str, initial: Any, step: Any
) -> NoisyPaths:
    reduction, sources, model = noise.reduction, noise._sources, noise.system.model
    size, default = 1 + reduction.modes, _default_step(reduction)
    start = np.zeros(size) if initial is None else initial_point(frame_of(reduction), initial, size)
    step = default if step is None else real(step, "step", 1e-300)
    names = model.state_names if level == "dde" else reduction.variables
    at = sampling_times(reduction, level, times, len(names))
    limits.require(at[-1] / step, limits.STEPS, "steps", "Simulate a shorter time.")
    limits.require(
        paths * (times if level == "dde" else at).size * (1 + len(names)), limits.STORED_NUMBERS,
        "numbers of output", "Ask for fewer times or paths.",
    )  # fmt: skip
    if step > _TOO_LONG * default:
        warn(
            f"The step {step:g} is too long for this cycle, so the paths are inaccurate. Leave it "
            f"out, for a step of {default:.3g}."
        )
    if level == "dde":
        drift = map(sp.Add, model.rhs, sources.drift)
        code = lowered(model.states, (*drift, *(g for vector in sources.vectors for g in vector)))
        history = reduction.history(start[0], start[1:] if size != 2 else start[1]).function
        sampler = Sampler(code.bind(model.parameters), names, history, step)
        pace = _pace(reduction.cycle, step)
    else:
        pace = 1.0  # the steps follow the reduced equations' cycle exactly
        require_before_pole(reduction, start[None, 1:], start[:1])
        sampler = Sampler(
            noise._reduced, names, lambda sigma: np.tile(start, (sigma.size, 1)), step
        )
    seeds, parts = np.random.SeedSequence(seed), []
    batch = max(1, _BATCH // (at.size * len(names))) if level == "dde" else paths
    for first in range(0, paths, batch):
        streams = seeds.spawn(min(batch, paths - first))
        try:
            values = np.stack(
                [sampler.path(at / pace, np.random.default_rng(s)) for s in streams], axis=1
            )
        except Breakdown:
            if level == "reduced" and near_range_end(reduction, sampler.state[1:]):
                raise out_of_range(reduction) from None
            raise
        parts.append(matched(reduction, level, times, at, values, np.full(len(streams), start[0])))
    phase, rest = map(np.hstack, zip(*parts, strict=True))
    entropy = cast(int, seeds.entropy)
    return NoisyPaths(reduction, level, frozen(times), phase, rest, noise, entropy, step)
