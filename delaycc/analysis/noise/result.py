"""`noise` and `phase_diffusion`, and what they return."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.noise.drift import cycle_response
from delaycc.analysis.noise.levels import FullLevel, Level, ReducedLevel
from delaycc.analysis.noise.simulation import default_step, simulate_paths
from delaycc.analysis.noise.sources import NoiseLike, Sources, mean_of, on_cycle, require_stationary
from delaycc.analysis.paths import OfReduction, Paths
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.errors import ArgumentError, ModelError, NoCycleError
from delaycc.model.pickling import portable
from delaycc.reduction.driver import ReductionLike, as_reduction
from delaycc.reduction.equations.trajectory import initial_point
from delaycc.reduction.locate.location import Location
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice, output_times, real, whole
from delaycc.stages.cycle import Cycle, any_cycle, profile_of
from delaycc.stages.executors import ExecutorLike
from delaycc.stages.spectrum import phase_response


class Noise(OfReduction):
    """An oscillator under weak white noise. Made by `noise`, whose arguments it takes.

    All figures are of the lowest order in the noise, where only `frequency_shift` depends on the
    calculus.

    Attributes
    ----------
    reduction : Reduction
        That of the oscillator without noise.
    calculus : str
        "ito" or "stratonovich".
    shared : bool
        Whether all states have one Wiener process.
    diffusion : float
        D, where the variance of the phase grows as 2 D t.
    """

    calculus: str
    shared: bool
    diffusion: float
    _sources: Sources
    _full: FullLevel
    _levels: dict[str, Level]

    def __init__(
        self, reduction: Reduction, terms: NoiseLike, calculus: str = "ito", shared: bool = False
    ) -> None:
        sources = Sources.of(reduction.system.model, terms, calculus, shared)
        conserved = frame_of(reduction).orbit.conserved
        if calculus == "ito" and conserved is not None and not getattr(conserved, "linear", False):
            raise ModelError(
                "In Itô's reading, noise changes a conserved quantity that is not linear in the "
                'states, even if it is tangent to its level. Use calculus="stratonovich".'
            )
        full = FullLevel(reduction, sources)
        self._set(
            reduction=reduction,
            calculus=calculus,
            shared=bool(shared),
            diffusion=_diffusion(reduction.cycle, sources),
            _sources=sources,
            _full=full,
            _levels={"reduced": ReducedLevel(full), "dde": full},
        )

    @property
    def terms(self) -> Mapping[str, sp.Expr]:
        """The strength of the noise on each noisy state, by its name."""
        return MappingProxyType(self._sources.terms)

    @property
    def quality_factor(self) -> float:
        """Q = T / (4πD): the frequency over the full width at half height of its spectral line."""
        return self.period / (4 * math.pi * self.diffusion) if self.diffusion else math.inf

    @cached
    def amplitude_variance(self) -> float | Array:
        """The stationary variance of R over all phases; for several modes, the covariance matrix.

        It solves ΛC + CΛᵀ + mean(Σk (I gk)(I gk)ᵀ) = 0, where I is the amplitudes' response.
        """
        from scipy.linalg import solve_continuous_lyapunov

        frame = frame_of(self.reduction)
        vectors = on_cycle(self.cycle, self._sources.vectors)
        if not frame.modes:
            raise ArgumentError(
                "This reduction keeps the phase alone, so it has no amplitude to vary. Reduce with "
                "modes=1 or more."
            )

        def products(phi: Array) -> Array:
            pushes = cycle_response(frame, phi)[:, 1:] @ vectors(phi).swapaxes(1, 2)
            result: Array = pushes @ pushes.swapaxes(1, 2)
            return result

        source = mean_of(products, frame.response.function.mesh)
        covariance = solve_continuous_lyapunov(frame.coordinates.linear, -source)
        return float(covariance[0, 0]) if frame.modes == 1 else frozen(covariance)

    @cached
    def frequency_shift(self) -> float:
        """The mean of φ' − 1, with the share of every Floquet mode, whether it is kept or not."""
        return self._full.frequency_shift

    def simulate(
        self,
        times: ArrayLike,
        *,
        paths: int = 1,
        seed: int | None = None,
        level: str = "reduced",
        initial: ArrayLike | tuple[float, ArrayLike] | Location | None = None,
        step: float | None = None,
        executor: ExecutorLike | None = None,
        progress: bool | None = None,
    ) -> NoisyPaths:
        """Draw sample paths.

        One `seed` and `step` give the same Wiener processes at both levels, and the same first
        paths however many there are. A path that leaves the range of the reduced equations, or
        becomes NaN or infinite, is marked in the result's `valid`, with one warning for all.

        Parameters
        ----------
        times : array_like
            The times of the output, from 0 on.
        paths : int
            How many to draw.
        seed : int, optional
            By default a fresh one, which the result records.
        level : {"reduced", "dde"}
            The equations to use.
        initial : (φ, R) or Location, optional
            The point at t = 0, by default (0, 0).
        step : float, optional
            The fixed time step, by default one that suits the cycle.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the paths are drawn, by default on this machine's cores. It does not change them.
        progress : bool, optional
            Whether to show a progress bar. By default, long work that is watched has one.

        Returns
        -------
        NoisyPaths
            The phase and the states along each path.

        Raises
        ------
        OutOfRangeError
            If every path meets the pole of the reduced equations before the first time after 0.
        ConvergenceError
            If every path becomes NaN or infinite before then.
        """
        at = frozen(output_times(times))
        paths = whole(paths, "paths", 1)
        seeds = np.random.SeedSequence(None if seed is None else whole(seed, "seed", 0))
        chosen = self._levels[choice(level, "level", self._levels)]
        start = np.zeros(1 + self.reduction.modes)
        if initial is not None:
            start = initial_point(frame_of(self.reduction), initial, start.size)
        step = (
            default_step(self.cycle, self.diffusion) if step is None else real(step, "step", 1e-300)
        )
        phase, rest = simulate_paths(
            chosen, at, paths, seeds, start, step, self.diffusion, executor, progress
        )
        seed = cast(int, seeds.entropy)
        return NoisyPaths(
            self.reduction, level, at, phase, rest, chosen.variables, self, seed, step
        )

    def _adopt_diffusion(self, diffusion: float) -> None:
        self._set(diffusion=diffusion)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Noise, self.reduction, dict(self.terms), self.calculus, self.shared)

    def _summary(self) -> str:
        return (
            f"{self.calculus}, phase diffusion {self.diffusion:.6g}, quality factor "
            f"{self.quality_factor:.6g}"
        )


class NoisyPaths(Paths):
    """Sample paths of a noisy oscillator. Made by `Noise.simulate`.

    Attributes
    ----------
    noise : Noise
        What was simulated.
    reduction : Reduction
        That of the oscillator without noise.
    level : str
        The equations that were used.
    t : ndarray
        The times.
    phase : ndarray
        The unwrapped phases, of the shape (times, paths). At the level "dde" they are fitted to
        the states over the period around each time.
    valid : ndarray
        In the shape of `phase`, False from the time at which a path left the range or broke down.
        Its phase, amplitudes and states are NaN there.
    seed : int
        With `step`, it gives these paths again.
    step : float
        The time step.
    """

    noise: Noise
    seed: int
    step: float

    @cached
    def valid(self) -> Array:
        """Whether each path still holds at each time, with the shape (times, paths)."""
        return frozen(np.isfinite(self.phase))

    def _summary(self) -> str:
        lost = np.count_nonzero(~self.valid[-1])
        ending = f", {lost} lost" if lost else ""
        return (
            f"{self.phase.shape[1]} at {self.t.size} times up to {self.t[-1]:g}, "
            f"level {self.level}, seed {self.seed}{ending}"
        )


def saved_noise(
    reduction: Reduction, terms: NoiseLike, calculus: str, shared: bool, diffusion: float
) -> Noise:
    """The noise of a saved file, with the diffusion that the file recorded."""
    result = Noise(reduction, terms, calculus, shared)
    result._adopt_diffusion(diffusion)
    return result


def _diffusion(cycle: Cycle, sources: Sources) -> float:
    require_stationary(cycle, sources)
    response = phase_response(cycle)
    vectors = on_cycle(cycle, sources.vectors)

    def squares(phi: Array) -> Array:
        result: Array = ((vectors(phi) @ response(phi)[:, :, None]) ** 2).sum(axis=1)
        return result

    return float(mean_of(squares, profile_of(cycle).mesh)[0] / 2)


def noise(
    reduction: ReductionLike, strengths: NoiseLike, calculus: str = "ito", shared: bool = False
) -> Noise:
    """Add white noise, `strength · dW`, to the equations of some states.

    Parameters
    ----------
    reduction : Reduction, or any earlier stage
        The oscillator.
    strengths : mapping
        For each noisy state, a number, or an expression in states (delayed too) and parameters.
    calculus : {"ito", "stratonovich"}
        How a strength that depends on the states is read.
    shared : bool
        Whether all states have one Wiener process, and not an independent one each.

    Returns
    -------
    Noise
        The phase diffusion, the quality factor, and the way to sample paths.

    Raises
    ------
    ModelError
        If a strength has an unknown name, depends on t itself, or is not finite on the cycle.
        Also if the noise changes a conserved quantity, or breaks a symmetry of the cycle.

    Examples
    --------
    >>> round(noise("cubic", {"x": 0.01}).quality_factor)
    5400
    """
    return Noise(as_reduction(reduction), strengths, calculus, shared)


def phase_diffusion(
    reduction: ReductionLike, strengths: NoiseLike, *, shared: bool = False
) -> float:
    """How fast white noise spreads the phase. This needs only the cycle.

    Parameters
    ----------
    reduction, strengths, shared
        As for `noise`.

    Returns
    -------
    float
        D = ½ mean(Σk (Z · gk)²), in either calculus. The variance of the phase grows as 2 D t.

    Raises
    ------
    NoCycleError
        If the cycle is unstable.

    Examples
    --------
    >>> round(phase_diffusion("cubic", {"x": 0.1}), 8)
    0.00925856
    """
    cycle = any_cycle(reduction)
    if not cycle.stable:
        raise NoCycleError(
            "This cycle is unstable, so noisy solutions leave it and its phase does not diffuse. "
            "Use a stable cycle: dc.limit_cycle with no guess finds one."
        )
    return _diffusion(cycle, Sources.of(cycle.system.model, strengths, "ito", shared))
