"""The frame of Kotani et al. (2020): X = X0(φ) + Σ Rj qj(φ), projected on the adjoints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached, subdivide
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.engine.threads import one_blas_thread
from delaycc.reduction.frames.first_order import FirstOrderFrame, has_jumps
from delaycc.reduction.frames.frame import Frame, frame_parts
from delaycc.reduction.frames.nonlinear import mean_nonlinearity
from delaycc.reduction.frames.phase_correction import phase_correction
from delaycc.reduction.frames.shears import Shears
from delaycc.reduction.frames.validity import pole_range, regular_range
from delaycc.stages.cycle import Cycle, solved_cycle

# The paper's coefficients go up to this power of R, so they are given even at a lower order.
PAPER_ORDER = 3
# A branch is followed up to this many times the oscillation's own size.
_FARTHEST = 4.0
# Beyond this part of the way to the pole, the phase moves in jerks.
_CLEAR_OF_POLE = 0.8
# A pole of the equations with angles is sought at so many phases in each interval.
_SAMPLES = 16


@dataclass(frozen=True, eq=False)
class FloquetFrame(Frame):
    """The manifold is linear in R, and the response does not depend on R.

    The shear is Σj Rj ⟨qi*, ∂qj/∂φ⟩. The equations have a pole where 1 + shear[0] vanishes, and
    that ends their range.
    """

    shear: Expansion

    invariant = False
    range_title = "Free of poles"
    alternative = 'frame="isostable"'
    legend = (
        "Z and I are the responses of the phase and the amplitude to the forcing. X is the cycle, "
        "Y the deviation from it, and F or f the nonlinear part of the model. a and b come from "
        "the turning of the mode along the cycle."
    )

    @property
    def label(self) -> str:
        return "floquet"

    def _find_range(self) -> tuple[float, float]:
        if self.angles is None or self.angles.spin is None:
            return pole_range(self.shear, self.amplitude_unit)
        edges = self.shear.function.mesh.edges
        phi = subdivide(edges, np.full(edges.size - 1, _SAMPLES))
        return regular_range(partial(self._inertia, phi), self.modes, self.amplitude_unit)

    @property
    def branch_range(self) -> tuple[float, float]:
        return -_FARTHEST * self.amplitude_unit, _FARTHEST * self.amplitude_unit

    @property
    def branch_end(self) -> str:
        return "the amplitude is several times the size of the cycle"

    @property
    def smooth_range(self) -> tuple[float, float]:
        low, high = self.amplitude_range
        return _CLEAR_OF_POLE * low, _CLEAR_OF_POLE * high

    @property
    def has_nonlinear_term(self) -> bool:
        return True

    @property
    def has_pole(self) -> bool:
        return True

    def denominator(self, phi: Array, amplitudes: Array) -> Array:
        return 1 + self.shear(phi, amplitudes)[..., 0]

    def all_responses(self, phi: Array, amplitudes: Array) -> Array:
        rows = super().all_responses(phi, amplitudes)
        if self.angles is not None:
            return np.linalg.solve(self._inertia(phi, amplitudes), rows)
        shear = self.shear(phi, amplitudes)[..., None]
        rows[..., :1, :] /= 1 + shear[..., :1, :]
        rows[..., 1:, :] -= shear[..., 1:, :] * rows[..., :1, :]
        return rows

    def _inertia(self, phi: Array, amplitudes: Array) -> Array:
        """The matrix that multiplies (v, R' − ΛR, w), for a frame with angles."""
        angles, first = self.angles, 1 + self.modes
        assert angles is not None
        assert angles.shear is not None
        shear = np.concatenate([self.shear(phi, amplitudes), angles.shear(phi, amplitudes)], -1)
        matrix = np.zeros((*shear.shape, shear.shape[-1]))
        matrix[..., 0] = shear
        if angles.spin is not None and angles.self_spin is not None:
            matrix[..., :first, first:] = angles.spin(phi, amplitudes)
            matrix[..., first:, first:] = angles.self_spin(phi, amplitudes)
        return matrix + np.eye(shear.shape[-1])

    def averaged_terms(self, basis: Monomials) -> tuple[Array, Array]:
        free, inertia = super().averaged_terms(basis)
        inertia[1 : 1 + self.modes] = self.shear.mean()[1:]
        return free + self._mean_nonlinearity[: len(basis)], inertia

    @cached
    def _mean_nonlinearity(self) -> Array:
        order = max(PAPER_ORDER, self.order)
        return mean_nonlinearity(self.orbit, self, order, self.amplitude_unit)

    @cached
    def phase_correction(self) -> Expansion:
        with one_blas_thread():
            return phase_correction(self.orbit, self, self.kept[0].cluster.secular(0))

    @cached
    def coefficients(self) -> Mapping[str, float]:
        if self.saved.coefficients is not None:
            return self.saved.coefficients
        linear = self.shear.mean()
        # The paper's b0 holds L q1, not ∂q1/∂φ.
        linear[1:, 1:] += self.coordinates.linear.T
        basis = monomials(self.modes, max(PAPER_ORDER, self.order))
        result = {}
        for row in range(1 + self.modes):
            for k, power in enumerate(basis.powers[1:], 1):
                means = linear if sum(power) == 1 else self._mean_nonlinearity
                result[_coefficient_name(row, power)] = float(means[k, row])
        return result


def _coefficient_name(row: int, power: tuple[int, ...]) -> str:
    """The name of the coefficient of R^power in the equation `row`, which is 0 for the phase."""
    degree = sum(power)
    name = ("b" if row else "a") + str(degree if degree > 1 else 0)
    if len(power) == 1:
        return name
    equation = [row] if row else []
    factors = [mode for mode, count in enumerate(power, 1) for _ in range(count)]
    return name + "".join(f"_{index}" for index in equation + factors)


def floquet_frame(cycle: Cycle, kept: Sequence[Mode], order: int) -> Frame:
    """The frame of the modes `kept`: that of time, and then those of any amplitudes."""
    solved, coordinates = solved_cycle(cycle), Coordinates(kept[1:])
    profiles = [solved.orbit.profile, *(mode.profile for mode in kept[1:])]
    manifold = Expansion.of(coordinates, min(1, coordinates.count), profiles)
    response = Expansion.of(coordinates, 0, [mode.adjoint for mode in kept], rows=True)
    linear = coordinates, manifold, response, cycle, tuple(kept)
    parts = frame_parts(cycle, coordinates.count)
    if parts["angles"] is not None and (coordinates.twists < 0).any():
        # All the functions of a frame have one period.
        on_cycle = parts["angles"].response
        doubled = replace(on_cycle, function=on_cycle.function.doubled())
        parts["angles"] = replace(parts["angles"], response=doubled)
    if not coordinates.count:
        return Frame(*linear, order, **parts)
    if has_jumps(cycle):
        return FirstOrderFrame(*linear, 1, **parts)

    shears = Shears(solved, coordinates, kept)
    if parts["angles"] is not None:
        parts["angles"] = shears.of_angles(parts["angles"])
    return FloquetFrame(*linear, order, shears.by_phase(), **parts)
