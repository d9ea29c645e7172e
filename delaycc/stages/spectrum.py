"""Floquet exponents, eigenfunctions and adjoints of a cycle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.floquet import modes
from delaycc.engine.floquet.monodromy import SMALLEST_MULTIPLIER, smallest_multiplier
from delaycc.engine.periodic.piecewise import approximate
from delaycc.engine.search.cycles import LEADING, MARGIN, Solved, trivial_index
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import warn
from delaycc.printing.tables import html_table, number
from delaycc.results import Result
from delaycc.stages.arguments import choice, real_array, whole
from delaycc.stages.cycle import Cycle, as_cycle, profile_of, solved_cycle
from delaycc.stages.system import System, field_of

_INACCURATE = 1e-7  # a mode with a larger estimated error gets a warning


class FloquetMode(Result):
    """One solution exp(λt) q of the variational equation, and its adjoint q*.

    A real mode is real. Modes of a pair and of a negative multiplier are complex, and ⟨qi*, qj⟩ =
    δij holds with no complex conjugate in the bilinear form.
    """

    exponent: complex
    multiplier: complex
    _mode: modes.Mode

    def __init__(self, mode: modes.Mode) -> None:
        multiplier = complex(mode.twist * np.exp(mode.rate * mode.cluster.equation.period))
        self._set(exponent=mode.exponent, multiplier=multiplier, _mode=mode)

    def _untwist(self, phi: Array, sign: int) -> Array | float:
        """What makes the real function of a negative multiplier periodic."""
        if self._mode.twist > 0:
            return 1.0
        result: Array = np.exp(sign * 1j * math.pi * phi / self._mode.profile.period)[..., None]
        return result

    def eigenfunction(self, phi: ArrayLike, sigma: ArrayLike = 0) -> Array:
        """q(σ) at a phase, for σ <= 0. Both broadcast, and the last axis is the state."""
        phi, sigma = real_array(phi, "phi"), real_array(sigma, "sigma")
        factor = np.exp(self._mode.rate * sigma)[..., None] * self._untwist(phi, -1)
        result: Array = factor * self._mode.profile(phi + sigma)
        return result

    def adjoint(self, phi: ArrayLike, s: ArrayLike = 0) -> Array:
        """q*(s) at a phase, for s >= 0. At s = 0 it is the mode's response to a kick."""
        phi, s = real_array(phi, "phi"), real_array(s, "s")
        factor = np.exp(-self._mode.rate * s)[..., None] * self._untwist(phi, 1)
        result: Array = factor * checked_adjoint(self._mode).adjoint(phi + s)
        return result

    def __repr__(self) -> str:
        return f"<FloquetMode: exponent {number(self.exponent)}>"


def checked_adjoint(mode: modes.Mode) -> modes.Mode:
    """The mode with its adjoint solved, after a warning if either is inaccurate."""
    if "adjoints" not in mode.cluster.__dict__:
        with one_blas_thread():
            error = max(mode.cluster.error, mode.cluster.adjoints[1])
        if error > max(_INACCURATE, 100 * mode.cluster.tolerance):
            warn(
                f"The Floquet mode with exponent {number(mode.exponent, 5)} has an estimated error "
                f"of {error:.1g}. Kinks and very steep switches limit the accuracy."
            )
    return mode


class Spectrum(Result, Sequence[FloquetMode]):
    """The leading Floquet modes: exponent 0 first, then by falling real part."""

    cycle: Cycle
    exponents: Array
    multipliers: Array
    _modes: tuple[FloquetMode, ...]

    def __init__(self, cycle: Cycle, found: Sequence[modes.Mode]) -> None:
        own = tuple(map(FloquetMode, found))
        self._set(
            cycle=cycle,
            _modes=own,
            exponents=frozen([mode.exponent for mode in own]),
            multipliers=frozen([mode.multiplier for mode in own]),
        )

    @property
    def system(self) -> System:
        return self.cycle.system

    def __len__(self) -> int:
        return len(self._modes)

    @overload
    def __getitem__(self, index: int) -> FloquetMode: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[FloquetMode]: ...
    def __getitem__(self, index: int | slice) -> FloquetMode | Sequence[FloquetMode]:
        return self._modes[index]

    def __iter__(self) -> Iterator[FloquetMode]:
        return iter(self._modes)

    def __repr__(self) -> str:
        shown = ", ".join(number(exponent, 6) for exponent in self.exponents[:6])
        return f"<Spectrum: exponents {shown}{', ...' * (len(self) > 6)}>"

    def _repr_html_(self) -> str:
        rows = [(i, number(m.exponent), number(m.multiplier)) for i, m in enumerate(self[:20])]
        return html_table("Floquet spectrum", rows, ("mode", "exponent", "multiplier"))


def modes_of_spectrum(spectrum: Spectrum) -> tuple[modes.Mode, ...]:
    """The engine's modes behind a spectrum, for the rest of the package."""
    return tuple(mode._mode for mode in spectrum)


def linear_tolerance(cycle: Cycle) -> float:
    return max(cycle.tol * MARGIN, min(solved_cycle(cycle).orbit.error, 1e-8))


def trivial_mode(cycle: Cycle) -> modes.Mode:
    """The mode q0 = dX0/dt. It is kept with the cycle, and so is its adjoint once solved."""
    if "_trivial" not in cycle.__dict__:
        solved, tolerance = solved_cycle(cycle), linear_tolerance(cycle)
        scale = solved.equation.layout.scale
        shape, error = approximate(
            solved.orbit.slope,
            solved.equation.coefficients.mesh,
            10 * tolerance,
            lambda fitted: (
                (fitted.tails()[0] / scale).max(axis=1) / (fitted.tails()[1] / scale).max()
            ),
        )
        cluster = modes.Cluster(solved.equation, np.zeros(1), (shape,), tolerance, error)
        cycle._set(_trivial=modes.Mode(cluster, 0))
    mode: modes.Mode = cycle.__dict__["_trivial"]
    return mode


@one_blas_thread()
def leading_modes(cycle: Cycle, count: int) -> tuple[list[modes.Mode], str | None]:
    """At least `count` modes with no pair or cluster cut, or else fewer and the reason why."""
    limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
    solved = solved_cycle(cycle)
    if count > LEADING and solved.multipliers.values.size >= LEADING:
        solved = max(Solved.of(solved.orbit, cycle.tol, count), solved, key=lambda s: s.others.size)
    found = solved.multipliers
    result = [trivial_mode(cycle)]
    reason = "the multipliers are too close to round-off to be resolved"
    if smallest_multiplier(solved.equation) > SMALLEST_MULTIPLIER:
        reason = "the modes decay about as fast as the kernel's endless tail, or faster"
    for members in modes.group(found, skip=trivial_index(found)):
        if len(result) >= count:
            break
        own = modes.modes_of(
            solved.equation, found, members, profile_of(cycle), linear_tolerance(cycle)
        )
        if not own:
            break
        result += own
    field = field_of(cycle.system)
    exists = count if field.reach() else field.size
    return result, reason if len(result) < min(count, exists) else None


def floquet(cycle: Any, count: int = 4, *, method: str = "monodromy") -> Spectrum:
    """The `count` leading Floquet modes of a cycle.

    There are fewer if the equation has fewer (an ODE has one for each state), or, with a warning,
    if the rest cannot be resolved. `method="adjoint"` is the extended adjoint method of Kotani et
    al., which is slower and serves as a check.

    >>> floquet("gene").exponents[1].real.round(9)
    np.float64(-0.025391023)
    """
    count = whole(count, "count", 1)
    choice(method, "method", ("monodromy", "adjoint"))
    limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
    own = as_cycle(cycle)
    if method == "adjoint":
        from delaycc.stages.extended_adjoint import extended_adjoint_modes

        found, reason = extended_adjoint_modes(own, count)
    else:
        found, reason = leading_modes(own, count)
    if reason:
        warn(
            f"Only {len(found)} of the {count} Floquet exponents asked for are returned. The "
            f"others are left out because {reason}."
        )
    return Spectrum(own, found[:count])


class PhaseResponse(Result):
    """q0*(0) as a function of the phase: the advance of the phase for a unit kick to each state."""

    cycle: Cycle
    _mode: FloquetMode

    def __init__(self, cycle: Cycle) -> None:
        self._set(cycle=cycle, _mode=FloquetMode(checked_adjoint(trivial_mode(cycle))))

    def __call__(self, phi: ArrayLike) -> Array:
        return self._mode.adjoint(phi)

    def __repr__(self) -> str:
        return f"<PhaseResponse: a function of phi, with period {self.cycle.period:.10g}>"


def phase_response(cycle: Any) -> PhaseResponse:
    """The phase response curve. It needs no amplitude mode.

    >>> phase_response("cubic")(0.0).round(8)
    array([1.92442789])
    """
    return PhaseResponse(as_cycle(cycle))
