"""`noise` and `phase_diffusion`, and what they return."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.noise import drift
from delaycc.analysis.noise.simulation import NoisyPaths, simulate_paths
from delaycc.analysis.noise.sources import Sources, mean_of, on_cycle
from delaycc.analysis.paths import OfReduction
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.field import Field
from delaycc.errors import ArgumentError, NoCycleError
from delaycc.model.pickling import portable
from delaycc.reduction.driver import as_reduction
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice, output_times, whole
from delaycc.stages.cycle import Cycle, as_cycle, profile_of
from delaycc.stages.spectrum import phase_response


class Noise(OfReduction):
    """An oscillator under weak white noise. Made by `noise(reduction, terms, calculus, shared)`.

    The variance of the phase grows as 2 · `diffusion` · t. All figures are of the lowest order in
    the noise, where only `frequency_shift` depends on the calculus.
    """

    calculus: str
    shared: bool
    diffusion: float
    _sources: Sources

    def __init__(
        self, reduction: Reduction, terms: Any, calculus: str = "ito", shared: bool = False
    ) -> None:
        sources = Sources.of(reduction.system.model, terms, calculus, shared)
        self._set(
            reduction=reduction, calculus=calculus, shared=bool(shared), _sources=sources,
            diffusion=_diffusion(reduction.cycle, sources),
        )  # fmt: skip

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

        reduction, vectors = self.reduction, on_cycle(self.cycle, self._sources.vectors)
        if not reduction.modes:
            raise ArgumentError(
                "This reduction keeps the phase alone, so it has no amplitude to vary. Reduce with "
                "modes=1 or more."
            )

        def products(phi: Array) -> Array:
            pushes = reduction.response(phi)[:, 1:] @ vectors(phi).swapaxes(1, 2)
            result: Array = pushes @ pushes.swapaxes(1, 2)
            return result

        source = mean_of(products, frame_of(reduction).response.function.mesh)
        covariance = solve_continuous_lyapunov(frame_of(reduction).coordinates.linear, -source)
        return float(covariance[0, 0]) if reduction.modes == 1 else frozen(covariance)

    @cached
    def frequency_shift(self) -> float:
        """The mean of φ' − 1, with the share of every Floquet mode, whether it is kept or not."""
        return drift.frequency_shift(self.reduction, self._sources)

    def simulate(
        self, times: ArrayLike, *, paths: int = 1, seed: int | None = None, level: str = "reduced",
        initial: Any = None, step: float | None = None,
    ) -> NoisyPaths:  # fmt: skip
        """Sample paths of the "reduced" equations or the "dde", from `initial` = (φ, R) or (0, 0).

        One `seed` and `step` give the same Wiener processes at both levels, and the same first
        paths however many there are.
        """
        return simulate_paths(
            self, output_times(times), whole(paths, "paths", 1),
            None if seed is None else whole(seed, "seed", 0),
            choice(level, "level", ("reduced", "dde")), initial, step,
        )  # fmt: skip

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Noise, self.reduction, dict(self.terms), self.calculus, self.shared)

    def __repr__(self) -> str:
        return (
            f"<Noise: {self.calculus}, phase diffusion {self.diffusion:.6g}, quality factor "
            f"{self.quality_factor:.6g}>"
        )

    @cached
    def _reduced(self) -> Field:
        return drift.reduced_field(self.reduction, self._sources, self.frequency_shift)


def _diffusion(cycle: Cycle, sources: Sources) -> float:
    response, vectors = phase_response(cycle), on_cycle(cycle, sources.vectors)

    def squares(phi: Array) -> Array:
        result: Array = ((vectors(phi) @ response(phi)[:, :, None]) ** 2).sum(axis=1)
        return result

    return float(mean_of(squares, profile_of(cycle).mesh)[0] / 2)


def noise(reduction: Any, strengths: Any, calculus: str = "ito", shared: bool = False) -> Noise:
    """Add `strength · dW` to the equation of each state in the mapping `strengths`.

    A strength is a number, or an expression in states (delayed too) and parameters, which is read
    in the "ito" or "stratonovich" `calculus`. Each state has its own independent Wiener process,
    unless they all have one that is `shared`.

    >>> round(noise("cubic", {"x": 0.01}).quality_factor)
    5400
    """
    return Noise(as_reduction(reduction), strengths, calculus, shared)


def phase_diffusion(reduction: Any, strengths: Any, *, shared: bool = False) -> float:
    """D = ½ mean(Σk (Z · gk)²), where the variance of the phase grows as 2 D t.

    The arguments are those of `noise`. D is the same in both calculi, and needs only the cycle.

    >>> round(phase_diffusion("cubic", {"x": 0.1}), 8)
    0.00925856
    """
    cycle = as_cycle(reduction)
    if not cycle.stable:
        raise NoCycleError(
            "This cycle is unstable, so noisy solutions leave it and its phase does not diffuse. "
            "Use a stable cycle: dc.limit_cycle with no guess finds one."
        )
    return _diffusion(cycle, Sources.of(cycle.system.model, strengths, "ito", shared))
