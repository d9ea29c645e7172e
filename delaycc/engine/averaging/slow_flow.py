"""The past of a driven oscillator, by running its slow flow backward.

The state is x = U(φ, ψ, c), with φ' = 1 + Γ, ψ' = Ψ and c' = λc + Λ. Its rate of change is
∂U/∂φ + D U, where D = Γ ∂/∂φ + Ψ ∂/∂ψ + (λc + Λ) · ∂/∂c. The slow rates do not depend on φ, so D
commutes with ∂/∂φ, and the state a time τ ago is the Lie series

    x(t − τ) = Σj (−τ)^j / j! · (D^j U)(φ − τ, ψ, c).

With no amplitude each D is of first order in the drive, so the series stops at the drive's order.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.drives import exchanged
from delaycc.engine.averaging.torus import Torus
from delaycc.engine.grid import GridField
from delaycc.engine.series.bigraded import nested_products
from delaycc.engine.series.monomials import Monomials

# The series of exp(−λτ) is summed until its terms are this small.
_LAST_TERM = 1e-11
# It need only be accurate over the delays that carry all but this share of a kernel's weight.
_KERNEL_TAIL = 1e-8


def lie_length(grid: GridField, decay: Array, degree: int) -> int:
    """How many powers of D a series of this degree needs, if its terms have the rates `decay`."""
    exponent = float(np.abs(decay).max()) * grid.field.reach(_KERNEL_TAIL)
    extra, term = 0, exponent
    while term > _LAST_TERM:
        extra += 1
        term *= exponent / (extra + 1)
    return degree + extra


class LieSeries:
    """D^j U / j! for j = 0 to `length`, as `terms`.

    `phase_rate` is Γ, and `slow_rates` has Ψ and each Λ along its last axis. Both are series of the
    shape (angles, small monomials, amplitude monomials). `decay` is α·λ for each monomial c^α.
    """

    def __init__(
        self,
        torus: Torus,
        small: Monomials,
        amplitudes: Monomials,
        states: Array,
        phase_rate: Array,
        slow_rates: Array,
        decay: Array,
        length: int,
    ) -> None:
        self._torus, self._small, self._amplitudes = torus, small, amplitudes
        along_phase = self._multiplication(phase_rate)
        along_angle = self._multiplication(slow_rates[..., 0])
        along_amplitudes = np.diag(np.tile(decay, len(small)))[None]
        for j in range(amplitudes.variables):
            factor = self._multiplication(slow_rates[..., 1 + j])
            blocks = factor.reshape(*factor.shape[:2], len(small), len(amplitudes))
            along_amplitudes = along_amplitudes + (blocks @ amplitudes.slope(j)).reshape(
                factor.shape
            )

        self.terms = np.empty((1 + length, *states.shape), dtype=states.dtype)
        self.terms[0] = states
        for j in range(1, 1 + length):
            before = self.terms[j - 1]
            change = _times(along_phase, torus.by_phase(before))
            change += _times(along_angle, torus.by_angle @ before)
            if amplitudes.variables:
                change += _times(along_amplitudes, before)
            np.divide(change, j, out=self.terms[j])

    def _multiplication(self, series: Array) -> Array:
        """The matrices, one for each angle, that multiply by a series."""
        left, right, target = nested_products(self._small, self._amplitudes)
        flat = series.reshape(len(series), -1)
        matrices = np.zeros((*flat.shape, flat.shape[1]), dtype=flat.dtype)
        matrices[:, target, right] = flat[:, left]
        return matrices

    def read(self, grid: GridField, angles: Array, units: int, taps: Array) -> None:
        """Fill the taps (taps, terms, angles, nodes) that read one of the `units` oscillators.

        `angles` are indices. The second oscillator is at U(φ + ψ, −ψ), with the amplitudes
        exchanged.
        """
        torus, size = self._torus, self.terms.shape[3]
        for unit in range(units):
            lead = unit * torus.angles[angles]
            terms = self._seen_from_partner(angles) if unit else self.terms[..., angles, :]
            mine = grid.states // size == unit
            for delay in np.unique(grid.delays[mine]):
                places = np.flatnonzero(mine & (grid.delays == delay))
                states, which = np.unique(grid.states[places] % size, return_inverse=True)
                powers = (-delay) ** np.arange(len(terms) if delay else 1)
                earlier = np.tensordot(powers, terms[: powers.size, :, :, states], axes=1)
                shifts = np.broadcast_to(lead[:, None] - delay, earlier.shape[2:]).ravel()
                values = torus.function(earlier).read(
                    torus.mesh.nodes, np.arange(shifts.size), shifts
                )
                taps[places] = values.reshape(*earlier.shape[2:], -1).swapaxes(1, 2)[which]

    def _seen_from_partner(self, angles: Array) -> Array:
        count = len(self._amplitudes)
        order = np.add.outer(count * np.arange(len(self._small)), exchanged(self._amplitudes))
        return self.terms[..., -angles, :][..., order.ravel()]


def _times(matrices: Array, states: Array) -> Array:
    """Each angle's matrix applied to the terms of the states at that angle."""
    flat = states.reshape(math.prod(states.shape[:3]), *states.shape[3:])
    result = np.empty_like(flat)
    np.matmul(flat.swapaxes(0, 1), matrices.swapaxes(1, 2), out=result.swapaxes(0, 1))
    return result.reshape(states.shape)
