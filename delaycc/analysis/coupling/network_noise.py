"""A network whose units each have their own white noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc import limits
from delaycc.analysis.coupling.averaged import AveragedLevel
from delaycc.analysis.coupling.graphs import Graph, PerUnit
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.simulation import starting_point
from delaycc.analysis.coupling.units import full_unit
from delaycc.analysis.coupling.wiring import phase_field, wired_field
from delaycc.analysis.noise.levels import FullLevel
from delaycc.analysis.noise.result import Noise
from delaycc.analysis.noise.simulation import default_step
from delaycc.analysis.noise.sources import NoiseLike, Sources
from delaycc.analysis.variables import ModelStates, Variables
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.stochastic import Sampler
from delaycc.errors import ModelError, warn
from delaycc.progress import progress_bar
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import real, whole

# In a step of the averaged equations, the coupling turns a phase difference by at most this many
# radians, and the noise adds at most this variance to a phase, in radians squared.
_TURN_PER_STEP, _VARIANCE_PER_STEP = 0.02, 0.005
# The path is linear between steps, so they are also short beside the period that is averaged over.
_STEPS_PER_PERIOD = 8
# A step misplaces a jump by up to half its length, which then is 1e-4 of the period.
_STEPS_WITH_JUMPS = 5000
# A step of this many default ones gets a warning.
_TOO_LONG = 10


class Draw(NamedTuple):
    """The noise of one unit, the seed of all, and the step, or None for the default."""

    noise: Noise
    seeds: np.random.SeedSequence
    step: float | None

    @classmethod
    def of(
        cls, reduction: Reduction, noise: NoiseLike | Noise, seed: int | None, step: float | None
    ) -> Draw:
        """From the user's arguments. A `Noise` is read again for this reduction."""
        if isinstance(noise, Noise):
            checked = Noise(reduction, noise.terms, noise.calculus, noise.shared)
        else:
            checked = Noise(reduction, noise)
        seeds = np.random.SeedSequence(None if seed is None else whole(seed, "seed", 0))
        return cls(checked, seeds, None if step is None else real(step, "step", 1e-300))


def averaged_path(
    interaction: Interaction, graph: Graph, times: Array, start: tuple[PerUnit, PerUnit], draw: Draw
) -> tuple[Variables, Array, Array]:
    """A path of dφi = (1 + detuning_i + shift + K Σj Aij H(φj − φi − dij)) dt + √(2D) dWi.

    `start` has the phases and the amplitudes. The result has the variables, the phase (times,
    units) and the rest.
    """
    level = AveragedLevel(interaction)
    phi, _ = starting_point(level.variables, graph, *start)
    level.check_network(graph)
    frequency, diffusion = 2 * np.pi / interaction.period, draw.noise.diffusion
    turning = graph.largest_input * interaction.rate + frequency * np.ptp(graph.detuning)
    steps_per_time = max(
        _STEPS_PER_PERIOD / interaction.period,
        turning / _TURN_PER_STEP,
        2 * diffusion * frequency**2 / _VARIANCE_PER_STEP,
    )
    step = _chosen_step(draw, 1 / steps_per_time, times)
    drift = graph.detuning + draw.noise.frequency_shift
    constants = np.array([drift, np.full(graph.size, math.sqrt(2 * diffusion))])
    field = phase_field(interaction.function, graph, constants)
    at = level.variables.sampling_times(times, graph.size)
    names = _names(level.variables, graph)
    sampler = Sampler(field, names, lambda sigma: np.tile(phi, (sigma.size, 1)), step, graph.size)
    values = (_path(sampler, at, draw) + at[:, None])[..., None]
    return level.variables, *level.variables.split(times, at, values, phi)


def full_path(
    interaction: Interaction, graph: Graph, times: Array, start: tuple[PerUnit, PerUnit], draw: Draw
) -> tuple[Variables, Array, Array]:
    """As `averaged_path`, for the delay equation with the noise on its states."""
    frame, terms, noise = interaction.frame, interaction.terms, draw.noise
    if terms.field.varying or terms.field.neutral or terms.model.events:
        raise ModelError(
            'Noise at level="dde" is not supported for units with events, or for a coupling that '
            'reads a derivative or a delay that varies. Use level="averaged".'
        )
    variables = ModelStates(frame)
    phi, amplitudes = starting_point(variables, graph, *start)

    def history(sigma: Array) -> Array:
        earlier = amplitudes
        if frame.modes:
            earlier = frame.coordinates.advanced(amplitudes, sigma[:, None])
        return variables.at_point(phi + sigma[:, None], earlier).reshape(sigma.size, -1)

    jumps = frame.orbit.itinerary is not None
    free = frame.period / _STEPS_WITH_JUMPS if jumps else default_step(frame.cycle)
    # The coupling's own rate is taken to be its pull on the phase.
    coupled = _TURN_PER_STEP / (graph.largest_input * interaction.rate + 1e-300)
    step = _chosen_step(draw, min(free, coupled), times)
    sources = Sources.of(frame.model, noise.terms, noise.calculus, noise.shared)
    field = wired_field(full_unit(frame.model), terms, graph, (sources.drift, *sources.vectors))
    at = variables.sampling_times(times, graph.size)
    sampler = Sampler(field, _names(variables, graph), history, step, graph.size)
    values = _path(sampler, at / FullLevel(noise.reduction, sources).clock_rate(step), draw)
    return variables, *variables.split(times, at, values.reshape(at.size, graph.size, -1), phi)


def _names(variables: Variables, graph: Graph) -> list[str]:
    return [f"{name} of unit {node}" for node in graph.nodes for name in variables.names]


def _chosen_step(draw: Draw, default: float, times: Array) -> float:
    step = default if draw.step is None else draw.step
    limits.require(times[-1] / step, limits.STEPS, "steps", "Simulate a shorter time.")
    if step > _TOO_LONG * default:
        warn(
            f"The step {step:g} is too long for this network, so the path is inaccurate. Leave it "
            f"out, for a step of {default:.3g}."
        )
    return step


def _path(sampler: Sampler, times: Array, draw: Draw) -> Array:
    with progress_bar(None, "Noisy network", times.size, unit="times") as bar:
        values, loss = sampler.path(times, np.random.default_rng(draw.seeds), bar.update)
    if loss is not None:
        raise loss.error
    return values
