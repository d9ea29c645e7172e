"""Floquet exponents, eigenfunctions and adjoints of a cycle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.floquet import polishing
from delaycc.engine.floquet.essential import NOT_ISOLATED
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.floquet.monodromy import SMALLEST_MULTIPLIER, smallest_multiplier
from delaycc.engine.search.cycles import LEADING, SolvedCycle
from delaycc.engine.symmetry.aligning import seen_from_rest
from delaycc.engine.symmetry.rigid import Roots
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.printing.tables import html_table, number
from delaycc.progress import clocked
from delaycc.results import Result
from delaycc.stages.arguments import choice, real_array, whole
from delaycc.stages.cycle import (
    HARMLESS,
    SHORTFALL,
    Cycle,
    CycleLike,
    any_cycle,
    linear_tolerance,
    profile_of,
    solved_cycle,
    stored_orbit,
    symmetry_modes,
    trivial_mode,
)
from delaycc.stages.stored_orbit import StoredOrbit
from delaycc.stages.system import System

# A repr shows this many exponents, and a notebook's table this many modes.
_EXPONENTS_SHOWN = 6
_MODES_SHOWN = 20


class FloquetMode(Result):
    """One solution exp(λt) q of the variational equation, and its adjoint q*.

    A real mode is real. Modes of a pair and of a negative multiplier are complex, and ⟨qi*, qj⟩ =
    δij holds with no complex conjugate in the bilinear form.

    Attributes
    ----------
    exponent : complex
        The Floquet exponent λ. That of a negative multiplier has the imaginary part π/T.
    multiplier : complex
        exp(λT), the factor by which the mode grows in one period.
    """

    exponent: complex
    multiplier: complex
    _mode: Mode
    # The mode is solved in the frame that turns with this orbit, if there is one.
    _orbit: StoredOrbit | None = None

    def __init__(self, mode: Mode, orbit: StoredOrbit | None = None) -> None:
        multiplier = complex(mode.twist * np.exp(mode.rate * mode.cluster.equation.period))
        self._set(exponent=mode.exponent, multiplier=multiplier, _mode=mode, _orbit=orbit)

    def _untwist(self, phi: Array, sign: int) -> Array | float:
        """What makes the real function of a negative multiplier periodic."""
        if self._mode.twist > 0:
            return 1.0
        result: Array = np.exp(sign * 1j * math.pi * phi / self._mode.profile.period)[..., None]
        return result

    def eigenfunction(self, phi: ArrayLike, sigma: ArrayLike = 0) -> Array:
        """The eigenfunction q, which is a history at each phase.

        Parameters
        ----------
        phi : array_like
            Phases, in units of time.
        sigma : array_like, optional
            Times σ <= 0 within the history. They broadcast with `phi`.

        Returns
        -------
        ndarray
            q(σ) at each phase. The last axis is the state.
        """
        phi, sigma = real_array(phi, "phi"), real_array(sigma, "sigma")
        factor = np.exp(self._mode.rate * sigma)[..., None] * self._untwist(phi, -1)
        values = seen_from_rest(self._orbit, phi + sigma, self._mode.profile(phi + sigma))
        result: Array = factor * values
        return result

    def adjoint(self, phi: ArrayLike, s: ArrayLike = 0) -> Array:
        """The adjoint eigenfunction q*. At s = 0 it is the mode's response to a kick.

        Parameters
        ----------
        phi : array_like
            Phases, in units of time.
        s : array_like, optional
            Times s >= 0 ahead of the phase. They broadcast with `phi`.

        Returns
        -------
        ndarray
            q*(s) at each phase. The last axis is the state.
        """
        phi, s = real_array(phi, "phi"), real_array(s, "s")
        factor = np.exp(-self._mode.rate * s)[..., None] * self._untwist(phi, 1)
        values = checked_adjoint(self._mode).adjoint(phi + s)
        secular = self._mode.cluster.secular(self._mode.member) if s.any() else None
        if secular is not None:
            values = values - s[..., None] * secular(phi + s)
        result: Array = factor * seen_from_rest(self._orbit, phi + s, values, adjoint=True)
        return result

    def _summary(self) -> str:
        return f"exponent {number(self.exponent)}"


def checked_adjoint(mode: Mode) -> Mode:
    """The mode with its adjoint solved, after a warning if either is inaccurate."""
    if mode.cluster.known_adjoints is None:
        with one_blas_thread():
            error = max(mode.cluster.error, mode.cluster.adjoints.error)
        if error > max(HARMLESS, SHORTFALL * mode.cluster.tolerance):
            warn(
                f"The Floquet mode with exponent {number(mode.exponent, 5)} has an estimated error "
                f"of {error:.1g}. Kinks and very steep switches limit the accuracy."
            )
    return mode


class Spectrum(Result, Sequence[FloquetMode]):
    """The leading Floquet modes: exponent 0 first, then by falling real part.

    It is a sequence of `FloquetMode`, so ``spectrum[1]`` is the mode of ``exponents[1]``.

    Attributes
    ----------
    cycle : Cycle
        The cycle whose modes these are.
    exponents : ndarray
        The Floquet exponents λ, as complex numbers.
    multipliers : ndarray
        The multipliers exp(λT), in the same order.
    trivial : int
        How many multipliers are 1 by structure: one for time, and then one for each continuous
        symmetry. They come first. A conserved quantity is held at its value, and adds none.
    system : System
        The compiled model.
    """

    cycle: Cycle
    exponents: Array
    multipliers: Array
    _modes: tuple[FloquetMode, ...]

    def __init__(self, cycle: Cycle, found: Sequence[Mode]) -> None:
        modes = tuple(FloquetMode(mode, stored_orbit(cycle)) for mode in found)
        self._set(
            cycle=cycle,
            _modes=modes,
            exponents=frozen([mode.exponent for mode in modes]),
            multipliers=frozen([mode.multiplier for mode in modes]),
        )

    @property
    def system(self) -> System:
        """The compiled model."""
        return self.cycle.system

    @property
    def trivial(self) -> int:
        """How many multipliers are 1 by structure. They come first."""
        stored = stored_orbit(self.cycle)
        return int(stored.free) + len(stored.generators)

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

    def _summary(self) -> str:
        shown = [number(exponent, 6) for exponent in self.exponents[:_EXPONENTS_SHOWN]]
        if len(self) > _EXPONENTS_SHOWN:
            shown.append("...")
        return f"exponents {', '.join(shown)}"

    def _repr_html_(self) -> str:
        rows = [
            (i, number(mode.exponent), number(mode.multiplier))
            for i, mode in enumerate(self[:_MODES_SHOWN])
        ]
        return html_table("Floquet spectrum", rows, ("mode", "exponent", "multiplier"))


def modes_of_spectrum(spectrum: Spectrum) -> tuple[Mode, ...]:
    """The engine's modes behind a spectrum, for the rest of the package."""
    return tuple(mode._mode for mode in spectrum)


@one_blas_thread()
def leading_modes(cycle: Cycle, count: int) -> tuple[list[Mode], str | None]:
    """At least `count` modes with no pair or cluster cut, or else fewer and the reason why."""
    limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
    solved = solved_cycle(cycle)
    if count > LEADING and solved.others.size >= LEADING - 1:
        extended = SolvedCycle.of(solved.orbit, cycle.tol, count)
        if extended.others.size >= solved.others.size:
            solved = extended
    found = solved.multipliers
    result = symmetry_modes(cycle)
    reason = "the multipliers are too close to round-off to be resolved"
    if found.essential > SMALLEST_MULTIPLIER:
        reason = f"{NOT_ISOLATED} (its radius is {found.essential:.3g})"
    elif smallest_multiplier(solved.equation) > SMALLEST_MULTIPLIER:
        reason = "the modes decay about as fast as the kernel's endless tail, or faster"
    groups = polishing.group(found, skip=solved.at_one.tolist())
    if isinstance(found, Roots):
        result += found.modes(
            solved.equation, solved.orbit, linear_tolerance(cycle), count - len(result)
        )
        groups = []
        reason = "no further characteristic root is isolated and decays slowly enough to be found"
    for members in groups:
        if len(result) >= count:
            break
        modes = polishing.modes_of(
            solved.equation, found, members, profile_of(cycle), linear_tolerance(cycle)
        )
        if not modes:
            break
        result += modes
    orbit = solved.orbit
    conserved = orbit.unit_multipliers - orbit.trivial
    exists = count if orbit.grid.field.reach() else orbit.profile.size - conserved
    return result, reason if len(result) < min(count, exists) else None


@clocked
def floquet(
    cycle: CycleLike, count: int = 4, *, method: Literal["monodromy", "adjoint"] = "monodromy"
) -> Spectrum:
    """The `count` leading Floquet modes of a cycle.

    Parameters
    ----------
    cycle : CycleLike
        A `Cycle`, a later result that has one, or anything from which `limit_cycle` can find one.
    count : int, optional
        The number of modes, with the trivial one.
    method : {"monodromy", "adjoint"}, optional
        "adjoint" is the extended adjoint method of Kotani et al. (2020), which is slower and serves
        as a check.

    Returns
    -------
    Spectrum
        The modes. There are fewer than `count` if the equation has fewer: an ODE has one for each
        state.

    Raises
    ------
    ConvergenceError
        If the multipliers lie too close together to be parted, or the adjoint method does not
        settle on the trivial mode.
    LimitError
        If `count` is above the limit on the number of exponents.

    Warns
    -----
    DelayccWarning
        If some of the modes cannot be resolved. They are left out.

    Examples
    --------
    >>> floquet("gene").exponents[1].real.round(9)
    np.float64(-0.025391023)
    """
    count = whole(count, "count", 1)
    choice(method, "method", ("monodromy", "adjoint"))
    limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
    cycle = any_cycle(cycle)
    if method == "adjoint" and solved_cycle(cycle).orbit.unit_multipliers > 1:
        raise ArgumentError(
            "The extended adjoint method needs a simple multiplier at 1, and a symmetry or a "
            'conserved quantity repeats it. Use method="monodromy".'
        )
    if method == "adjoint":
        # This is imported late because it loads scipy.sparse, which small models never need.
        from delaycc.stages.extended_adjoint import extended_adjoint_modes

        found, reason = extended_adjoint_modes(cycle, count)
    else:
        found, reason = leading_modes(cycle, count)
    if reason:
        warn(
            f"Only {len(found)} of the {count} Floquet exponents asked for are returned. The "
            f"others are left out because {reason}."
        )
    return Spectrum(cycle, found[:count])


class PhaseResponse(Result):
    """The phase response curve q0*(0), as a function of the phase.

    If the model conserves a quantity, the curve holds for kicks that keep it. Any other kick moves
    the solution to a cycle with another period, and has no lasting shift. The multiple of the
    quantity's gradient that could be added to the curve is chosen so that their product has the
    mean 0, with each state in units of its range, or of its value if it has a deep trough.

    Attributes
    ----------
    cycle : Cycle
        The cycle that responds.
    """

    cycle: Cycle
    _mode: FloquetMode

    def __call__(self, phi: ArrayLike) -> Array:
        """The advance of the phase for a small kick to each state, per unit of the kick.

        Parameters
        ----------
        phi : array_like
            The phases at which the kick falls, in units of time.

        Returns
        -------
        ndarray
            The advance in units of time, with the shape ``phi.shape + (n,)`` for n states.
        """
        return self._mode.adjoint(phi)

    def rotation(self, phi: ArrayLike) -> Array:
        """The lasting advance of the rotation's angle for a small kick, per unit of the kick.

        After the kick, the solution tends to the cycle with its phase advanced, and turned by this
        angle. On a modulated wave the two shifts are independent. On any other cycle the angle
        moves with the phase, so this is `cycle.rotation` times the phase response.

        Parameters
        ----------
        phi : array_like
            The phases at which the kick falls on ``cycle(phi)``, in units of time.

        Returns
        -------
        ndarray
            The advance in the unit of the angle, with the shape ``phi.shape + (n,)`` for n states.
        """
        stored = stored_orbit(self.cycle)
        if not (stored.free and stored.generators):
            return self.cycle.rotation * self(phi)
        # `rotation` is the first rate that is not 0.
        mode = symmetry_modes(self.cycle)[1 + int(np.argmax(stored.rates != 0))]
        return FloquetMode(mode, stored).adjoint(phi)

    def conserved(self, phi: ArrayLike) -> Array:
        """The gradients of the conserved quantities. A kick keeps those that it is normal to.

        Parameters
        ----------
        phi : array_like
            The phases at which the kick falls, in units of time.

        Returns
        -------
        ndarray
            The change in each of k quantities per unit of a kick to each of n states, with the
            shape ``phi.shape + (k, n)``. k is 0 if nothing is conserved.
        """
        phi = real_array(phi, "phi")
        orbit = solved_cycle(self.cycle).orbit
        shape = *phi.shape, orbit.unit_multipliers - orbit.trivial, orbit.profile.size
        if orbit.conserved is None:
            return np.empty(shape)
        return orbit.conserved.gradients(orbit, phi.ravel()).swapaxes(0, 1).reshape(shape)

    def _summary(self) -> str:
        summary = f"a function of phi, with period {self.cycle.period:.10g}"
        if stored_orbit(self.cycle).level is None:
            return summary
        return f"{summary}, for kicks that keep the conserved quantities"


@clocked
def phase_response(cycle: CycleLike) -> PhaseResponse:
    """The phase response curve of a cycle. It needs no amplitude mode.

    Parameters
    ----------
    cycle : CycleLike
        A `Cycle`, a later result that has one, or anything from which `limit_cycle` can find one.

    Returns
    -------
    PhaseResponse
        A function of the phase, with one component for each state.

    Warns
    -----
    DelayccWarning
        If kinks or very steep switches keep the curve from the cycle's tolerance.

    Examples
    --------
    >>> phase_response("cubic")(0.0).round(8)
    array([1.92442789])
    """
    cycle = any_cycle(cycle)
    return PhaseResponse(
        cycle, FloquetMode(checked_adjoint(trivial_mode(cycle)), stored_orbit(cycle))
    )
