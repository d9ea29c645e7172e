"""Seeded sample paths of a noisy oscillator."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc import limits
from delaycc.analysis.noise.levels import Level
from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.integrate.stochastic import Loss
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.errors import warn
from delaycc.progress import progress_bar
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.executors import ExecutorLike, spread

# With this many steps in a period, Heun's method errs by some 1e-5 of the frequency.
_STEPS_PER_PERIOD = 500
# A step is also at most this part of the fastest time scale on the cycle.
_STEP_TIMES_RATE = 0.05
# A step of this many default ones has a hundred times the error, and gets a warning.
_TOO_LONG = 10
# An interval of a mesh that is a smaller part of the period stands for a jump.
_SLIVER = 1e-9
# The default step lets jumps add this part to the phase diffusion, with up to so many in a period.
_JITTER_SHARE, _MOST_FOR_JUMPS = 0.01, 50_000
# A piece of work has this many paths, which fill the vector lanes of the steps.
_PATHS_AT_ONCE = 64


def default_step(cycle: Cycle, diffusion: float = 0.0) -> float:
    """A step that follows the cycle, and that finds its jumps well enough for this `diffusion`."""
    equation = solved_cycle(cycle).equation
    layout, mesh = equation.layout, equation.coefficients.mesh
    # A jump is a huge term on a sliver of the mesh, and no rate that a step must follow.
    nodes = mesh.nodes[np.repeat(mesh.widths > _SLIVER * cycle.period, DEGREE)]
    entries = np.abs(equation.at(nodes)) * layout.ratios[:, None]
    fastest = sum_into(layout.rows, entries, layout.scale.size).max()
    needed = cycle.period * fastest / _STEP_TIMES_RATE
    if diffusion:
        for_jumps = math.sqrt(_jitter(cycle, cycle.period) / (_JITTER_SHARE * diffusion))
        needed = max(needed, min(for_jumps, _MOST_FOR_JUMPS))
    # The steps come in whole hundreds, so that rounding in the rate cannot change a seed's paths.
    steps = 100 * np.ceil(needed / 100)
    return float(cycle.period / max(_STEPS_PER_PERIOD, steps))


def _jitter(cycle: Cycle, step: float) -> float:
    """About the phase diffusion that steps add, since each jump falls anywhere within one."""
    itinerary = solved_cycle(cycle).orbit.itinerary
    jumps = 0 if itinerary is None else len(itinerary.jumps)
    return jumps * step**2 / (12 * cycle.period)


def simulate_paths(
    level: Level,
    times: Array,
    paths: int,
    seeds: np.random.SeedSequence,
    start: Array,
    step: float,
    diffusion: float,
    executor: ExecutorLike | None,
    progress: bool | None,
) -> tuple[Array, Array]:
    """The phase (times, paths), and the rest of the run, as `Level.split` gives them.

    Each path begins at `start` = (φ, R), and draws from the next child of `seeds`. One that
    leaves the range or breaks down is NaN from then on.
    """
    variables = level.variables
    at = level.sampling_times(times)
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
    # What the level refuses is refused here, and its equations are derived once for all threads.
    level.sampler(start, step)
    jitter = _jitter(variables.frame.cycle, step)
    if jitter > _TOO_LONG * _JITTER_SHARE * diffusion > 0:
        warn(
            f"Steps of {step:.3g} do not locate the cycle's jumps, which adds about "
            f"{jitter / diffusion:.0%} to the variance of the phase. Take a shorter step."
        )
    clock = at / level.clock_rate(step)
    draw = partial(_draw, level, times, at, clock, start, step)
    draw_size = min(batch, _PATHS_AT_ONCE)
    streams = seeds.spawn(paths)
    pieces = [streams[first : first + draw_size] for first in range(0, paths, draw_size)]
    with progress_bar(progress, "noise", paths, unit="paths") as bar:
        parts = spread(draw, pieces, executor, lambda piece: bar.update(len(piece)))
    phase = np.hstack([part.phase for part in parts])
    rest = np.hstack([part.rest for part in parts])
    losses = [loss for part in parts for loss in part.losses]
    if losses:
        _report(level, min(losses, key=lambda loss: loss.time), times, np.isfinite(phase))
    return phase, rest


class _Drawn(NamedTuple):
    phase: Array
    rest: Array
    losses: list[Loss]


def _draw(
    level: Level,
    times: Array,
    at: Array,
    clock: Array,
    start: Array,
    step: float,
    streams: list[np.random.SeedSequence],
) -> _Drawn:
    """Some paths, which are sampled at `at`. The steps' own `clock` shows those times."""
    drawn = level.sampler(start, step).paths(clock, streams)
    values = np.stack([path for path, _ in drawn], axis=1)
    losses = [loss for _, loss in drawn if loss is not None]
    return _Drawn(*level.split(times, at, values, start[0]), losses)


def _report(level: Level, first: Loss, times: Array, valid: Array) -> None:
    """Warn of the paths that are lost, or raise the cause if nothing but their start is left."""
    lost = int(np.count_nonzero(~valid[-1]))
    paths = valid.shape[1]
    if not lost:
        return
    cause = level.explain(first)
    if not (valid[times > 0].any() or level.is_series):
        raise cause
    bias = (
        "The paths that stray furthest are the ones lost, so statistics of the rest are biased: a "
        f"variance is likely too small, and a probability may be off by up to {lost / paths:.2g}. "
    )
    warn(
        f"{lost} of {paths} paths are lost by t = {times[-1]:g}, the first at t = "
        f"{first.time:.6g}. From its loss on, a path is NaN, and False in `valid`. "
        f"{bias if lost < paths else ''}{cause}"
    )
