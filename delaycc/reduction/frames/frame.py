"""The numbers of a reduction, behind one interface for all frames.

With m amplitudes R, n states and a perturbation G, every frame has the equations

    u = response(φ, R) @ (F_nl + G)
    φ' = 1 + v,  where v = u[0] / (1 + shear(φ, R)[0])
    R' = ΛR + u[1:] − v · shear(φ, R)[1:]

Only the Floquet frame has an F_nl and a shear. Code outside this folder asks a frame what it needs
to know, and never which frame it is. A continuous symmetry adds the equations in `angles`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypedDict

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.floquet.pairing import Pairing
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import Monomials
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name
from delaycc.reduction.frames.angles import Angles, angles_of
from delaycc.reduction.frames.validity import natural_amplitude
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import LeastAmplitudeSearch, Search
from delaycc.stages.cycle import Cycle, solved_cycle, stored_orbit

# Outside its range, a series whose phase response is this many times the cycle's means nothing.
_RUNAWAY = 100.0


class Saved(NamedTuple):
    """What a saved file recorded of a frame, which is used in place of computing it again."""

    amplitude_range: tuple[float, float] | None = None
    coefficients: Mapping[str, float] | None = None


class Parts(TypedDict):
    """The keyword arguments that every frame takes from its cycle."""

    winding_rates: Array | None
    angles: Angles | None


def frame_parts(cycle: Cycle, amplitudes: int = 0) -> Parts:
    """The winding and the angles of a cycle, for a frame with so many amplitudes."""
    winding = stored_orbit(cycle).winding
    rates = None if winding is None else winding / cycle.period
    return Parts(winding_rates=rates, angles=angles_of(cycle, amplitudes))


@dataclass(frozen=True, eq=False)
class Frame(SlowManifold):
    """The phase alone. The frames that have amplitudes are subclasses, and override what differs.

    `kept` are the Floquet modes of the phase and the amplitudes, and `order` is the highest power
    of the amplitude in a series. If there are `angles`, all is in the frame that turns with them.
    """

    cycle: Cycle
    kept: tuple[Mode, ...]
    order: int
    shear: Expansion | None = None
    saved: Saved = field(default_factory=Saved)
    angles: Angles | None = field(default=None, kw_only=True)

    # What a summary calls `amplitude_range`.
    range_title: ClassVar[str] = ""
    # What to try, beside the full equation, when a branch leaves the range.
    range_remedy: ClassVar[str] = "Weaken the force"
    # Another frame to suggest when these equations break down, as the words of an argument.
    alternative: ClassVar[str] = ""
    # What the functions in the printed equations stand for.
    legend: ClassVar[str] = "Z is the phase's response to the forcing."

    # Whether the free oscillator stays on the manifold, as a series in a force's strength needs.
    invariant: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """A short name for these equations, among others of the same cycle."""
        return "phase"

    @property
    def model(self) -> Model:
        return self.cycle.system.model

    @property
    def period(self) -> float:
        return self.cycle.period

    @property
    def orbit(self) -> Orbit:
        return solved_cycle(self.cycle).orbit

    @cached
    def variables(self) -> tuple[str, ...]:
        """The names of the phase and the amplitudes in every export. None is the model's own."""
        taken = set(self.model.names)
        stem = fresh_name("R", taken)
        names = [fresh_name("phi", taken)]
        if self.modes == 1:
            return names[0], stem
        for k in range(self.modes):
            names.append(fresh_name(f"{stem}_{k + 1}", {*taken, *names}))
        return tuple(names)

    @cached
    def angle_variables(self) -> tuple[str, ...]:
        """The names of the angles, which follow the `variables`."""
        count = 0 if self.angles is None else self.angles.count
        taken = {*self.model.names, *self.variables}
        stem = fresh_name("theta", taken)
        if count == 1:
            return (stem,)
        return tuple(fresh_name(f"{stem}_{k + 1}", taken) for k in range(count))

    def at_rest(
        self, phi: Array, amplitudes: Array, sigma: Array | float = 0.0, angles: Array | None = None
    ) -> Array:
        """`state` as the user has it, at the angles (..., k). By default they are ωφ."""
        states = self._shown_state(phi, amplitudes, sigma)
        if self.angles is None:
            return states
        if angles is None:
            angles = np.multiply.outer(phi, self.angles.rates)
        return self.angles.at_rest(states, phi, sigma, angles)

    def _shown_state(self, phi: Array, amplitudes: Array, sigma: Array | float) -> Array:
        return self.state(phi, amplitudes, sigma)

    @property
    def mode_error(self) -> float:
        """The largest estimated relative error of the cycle, the kept modes and their adjoints."""
        errors = [max(mode.cluster.error, mode.cluster.adjoints[1]) for mode in self.kept]
        return float(max(self.cycle.error, *errors))

    # Locating a history.

    def search(self, pairing: Pairing, scan: Scan) -> Search:
        """How to find (φ, R), from this frame's pairing and the scan of `floquet`."""
        return LeastAmplitudeSearch(pairing, scan, self.typical_amplitude)

    @property
    def why_unlocated(self) -> str:
        """Why a history that is far from the cycle has no (φ, R), as a clause."""
        return "the orthogonality condition has no root at any phase"

    # The sizes of amplitudes.

    @cached
    def amplitude_unit(self) -> float:
        """The amplitude at which the deviation is as large as the oscillation."""
        return natural_amplitude(self) if self.modes else 1.0

    @property
    def typical_amplitude(self) -> float:
        """A large amplitude: the size of the oscillation, or less if a series ends before that."""
        return self.amplitude_unit

    @cached
    def amplitude_range(self) -> tuple[float, float]:
        """The amplitudes for which the equations hold; for several modes, ± a ball's radius."""
        low, high = self.saved.amplitude_range or self._find_range()
        return float(low), float(high)

    def _find_range(self) -> tuple[float, float]:
        return 0.0, 0.0

    @property
    def range_text(self) -> str:
        return "[{:.4g}, {:.4g}]".format(*self.amplitude_range)

    @property
    def series_range(self) -> tuple[float, float] | None:
        """`amplitude_range` if the frame is a series with no meaning beyond it, or else None."""
        return None

    @property
    def branch_range(self) -> tuple[float, float]:
        """The amplitudes within which a branch of solutions is followed."""
        return self.amplitude_range

    @property
    def branch_end(self) -> str:
        """Why a branch ends at `branch_range`, as a clause."""
        return f"the amplitude leaves the range {self.range_text} of the series"

    @property
    def smooth_range(self) -> tuple[float, float]:
        """The amplitudes for which the phase moves smoothly enough to solve for an orbit."""
        return self.amplitude_range

    def signed_size(self, amplitudes: Array) -> Array:
        """What the ranges bound, for R of shape (..., modes): R for one mode, and otherwise |R|."""
        if amplitudes.shape[-1] == 1:
            return amplitudes[..., 0]
        return np.asarray(np.linalg.norm(amplitudes, axis=-1))

    def beyond(self, amplitudes: Array) -> Array:
        """Which of the amplitudes, of shape (..., modes), are outside `amplitude_range`."""
        low, high = self.amplitude_range
        size = self.signed_size(amplitudes)
        result: Array = (size < low) | (size > high)
        return result

    def untrusted(self, amplitudes: Array) -> Array:
        """Which of the amplitudes are outside `series_range`."""
        if self.series_range is None:
            return np.zeros(amplitudes.shape[:-1], dtype=bool)
        return self.beyond(amplitudes)

    def doubtful(self, amplitudes: Array) -> Array:
        """Which of the amplitudes are so large that a simulation warns."""
        return self.untrusted(amplitudes)

    def has_run_away(self, amplitudes: Array) -> bool:
        """Whether any of the amplitudes (count, modes) is so far out that a simulation must stop.

        A series has no pole to end it. Its terms grow instead, and the steps shrink without end.
        """
        outside = amplitudes[self.untrusted(amplitudes)]
        if not outside.size:
            return False
        farthest = outside[np.argmax(np.linalg.norm(outside, axis=1))]
        phi = self.manifold.function.mesh.nodes
        with np.errstate(all="ignore"):
            there, on_cycle = (
                np.abs(self.response(phi, point)[:, 0] * self.orbit.scale).max()
                for point in (farthest, np.zeros(self.modes))
            )
        return not there <= _RUNAWAY * on_cycle

    # The equations.

    @property
    def has_nonlinear_term(self) -> bool:
        """Whether F_nl is in the equations, and has not been absorbed into the coordinates."""
        return False

    @property
    def has_pole(self) -> bool:
        """Whether `denominator` depends on the amplitudes, so that it can vanish."""
        return False

    def denominator(self, phi: Array, amplitudes: Array) -> Array:
        """1 + shear[0], for φ of shape (...) and R of shape (..., modes)."""
        return np.ones(np.broadcast_shapes(np.shape(phi), amplitudes.shape[:-1]))

    def kick_response(self, phi: Array, amplitudes: Array) -> Array:
        """How a unit kick to each state moves (φ, R), with the shape (..., 1 + modes, n)."""
        return self.all_responses(phi, amplitudes)[..., : 1 + self.modes, :]

    def all_responses(self, phi: Array, amplitudes: Array) -> Array:
        """`kick_response`, followed by a row for each angle. Kicks are in the turning frame."""
        rows = self.response(phi, amplitudes)
        if self.angles is None:
            return rows
        return np.concatenate([rows, self.angles.response(phi, amplitudes)], axis=-2)

    def manifold_to(self, order: int) -> Expansion:
        """The manifold with more of its powers of R: up to `order`, or as far as it has them."""
        return self.manifold

    def averaged_terms(self, basis: Monomials) -> tuple[Array, Array]:
        """The means over the phase of the unforced equations, as polynomials in R.

        The first is (0, ΛR) plus the projected F_nl, and the second (1, 0) plus the shear. Each
        has the shape (monomials, 1 + modes).
        """
        free, inertia = np.zeros((2, len(basis), 1 + self.modes))
        inertia[0, 0] = 1
        free[1 : 1 + self.modes, 1:] = self.coordinates.linear.T
        return free, inertia

    @property
    def phase_correction(self) -> Expansion | None:
        """Φ − φ to second order in R, or None if φ is the asymptotic phase Φ already."""
        return None

    @property
    def floquet(self) -> Frame:
        """The Floquet frame of the same modes."""
        return self

    @property
    def coefficients(self) -> Mapping[str, float]:
        """The paper's a0, a2, ..., b0, b2, ..., which are those of the Floquet frame."""
        return {}

    @property
    def known_coefficients(self) -> Mapping[str, float] | None:
        """`coefficients` if they are at hand, since they can take long at a kink."""
        return vars(self).get("coefficients", self.saved.coefficients)
