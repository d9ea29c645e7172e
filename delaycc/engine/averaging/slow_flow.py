"""The past of a driven oscillator, by running its slow flow backward.

The state is x = U(φ, ψ, c), with φ' = 1 + Γ, ψ' = Ψ and c' = λc + Λ. Its rate of change is
∂U/∂φ + D U, where D = Γ ∂/∂φ + Ψ ∂/∂ψ + (λc + Λ) · ∂/∂c. The slow rates do not depend on φ, so D
commutes with ∂/∂φ, and the state a time τ ago is the Lie series

    x(t − τ) = Σj (−τ)^j / j! · (D^j U)(φ − τ, ψ, c).

With no amplitude each D is of first order in the drive, so the series stops at the drive's order.
A lag that depends on the state is itself a series, and is composed with this one.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.drives import exchanged
from delaycc.engine.averaging.lie_reads import time_derivatives
from delaycc.engine.averaging.torus import Torus
from delaycc.engine.grid import GridField
from delaycc.engine.series.bigraded import bigraded, nested_products
from delaycc.engine.series.composition import at_series_lag
from delaycc.engine.series.monomials import Monomials

# The series of exp(−λτ) is summed until its terms are this small.
_LAST_TERM = 1e-11
# It need only be accurate over the delays that carry all but this share of a kernel's weight.
_KERNEL_TAIL = 1e-8
# Varying lags are read at about this many points at once, which bounds the memory.
_POINTS_AT_ONCE = 2_000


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
    shape (angles, small monomials, amplitude monomials). `decay` has the rate of each term with no
    drive, as (small monomials, amplitude monomials). U is `states` + `winding_rates` · φ.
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
        winding_rates: Array | None = None,
    ) -> None:
        self._torus, self._small, self._amplitudes = torus, small, amplitudes
        self._winding_rates = winding_rates
        self._basis = bigraded(small, amplitudes)
        along_phase = self._multiplication(phase_rate)
        along_angle = self._multiplication(slow_rates[..., 0])
        along_amplitudes = np.zeros_like(along_angle)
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
            change = self._times(along_phase, torus.by_phase(before))
            change += self._times(along_angle, torus.by_angle @ before)
            if amplitudes.variables:
                change += self._times(along_amplitudes, before)
            if decay.any():
                change += decay.ravel() * before
            if j == 1 and winding_rates is not None:
                change[:, 0] += np.multiply.outer(winding_rates, along_phase[..., 0])
            np.divide(change, j, out=self.terms[j])

    def _multiplication(self, series: Array) -> Array:
        """The matrices, one for each angle, that multiply by a series."""
        left, right, target = nested_products(self._small, self._amplitudes)
        flat = series.reshape(len(series), -1)
        matrices = np.zeros((*flat.shape, flat.shape[1]), dtype=flat.dtype)
        matrices[:, target, right] = flat[:, left]
        return matrices

    def _times(self, matrices: Array, states: Array) -> Array:
        """Each angle's matrix applied to the terms of the states at that angle.

        The slow rates vanish with the drive, so each degree in it takes only from lower ones.
        """
        flat = states.reshape(math.prod(states.shape[:3]), *states.shape[3:]).swapaxes(0, 1)
        result = np.zeros(states.shape, states.dtype)
        out, count = result.reshape(-1, *states.shape[3:]).swapaxes(0, 1), len(self._amplitudes)
        for degree in range(1, self._small.order + 1):
            terms = self._small.of_degree(degree)
            first, end = terms.start * count, terms.stop * count
            np.matmul(flat[..., :first], matrices[:, first:end, :first].mT, out=out[..., first:end])
        return result

    def read(self, grid: GridField, angles: Array, unit: int, chosen: Array, lags: Array) -> Array:
        """The `chosen` taps of one oscillator, as (taps, terms, angles × nodes).

        `angles` are indices, and `lags` are as `GridField.gather` gives them. Series have their
        terms in the order of `Bigraded`. The second oscillator, `unit` 1, is at U(φ + ψ, −ψ), with
        the amplitudes exchanged.
        """
        torus, nodes = self._torus, self._torus.mesh.nodes
        lead = unit * torus.angles[angles]
        terms = self._seen_from_partner(angles) if unit else self.terms[..., angles, :]
        states, orders = grid.states[chosen] % terms.shape[3], grid.orders[chosen]
        values = np.empty((chosen.size, len(self._basis), angles.size, nodes.size), terms.dtype)
        plain = ~grid.varying[chosen] & (orders == 0)
        for delay in np.unique(lags[plain, 0, 0].real):
            places = np.flatnonzero(plain & (lags[:, 0, 0] == delay))
            values[places] = self._at_delay(terms, states[places], lead, delay)

        for state, order in set(zip(states[~plain], orders[~plain], strict=True)):
            places = np.flatnonzero(~plain & (states == state) & (orders == order))
            shape = places.size, lags.shape[1], angles.size * nodes.size
            spread = np.broadcast_to(lags[places], shape).reshape(*shape[:2], angles.size, -1)
            batches = min(places.size, math.ceil(places.size * nodes.size / _POINTS_AT_ONCE))
            for k in range(angles.size):
                one = terms[:, :, :, state, k][..., self._basis.nested].swapaxes(0, 1).copy()
                for some in np.array_split(np.arange(places.size), batches):
                    phi = np.tile(nodes + lead[k], some.size)
                    lag = spread[some, :, k].swapaxes(0, 1).reshape(shape[1], -1)
                    found = self._at_lag(one, state, order, phi, lag)
                    values[places[some], :, k] = found.reshape(len(found), some.size, -1).swapaxes(
                        0, 1
                    )
        return values.reshape(*values.shape[:2], angles.size * nodes.size)

    def _at_delay(self, terms: Array, states: Array, lead: Array, delay: float) -> Array:
        """Some states at one fixed delay, of the shape (states, terms, angles, nodes)."""
        nodes = self._torus.mesh.nodes
        distinct, which = np.unique(states, return_inverse=True)
        powers = (-delay) ** np.arange(len(terms) if delay else 1)
        earlier = np.tensordot(powers, terms[: powers.size, :, :, distinct], axes=1)
        earlier = np.ascontiguousarray(earlier[..., self._basis.nested])
        shifts = np.broadcast_to(lead[:, None] - delay, earlier.shape[2:]).ravel()
        values = self._torus.function(earlier).read(nodes, np.arange(shifts.size), shifts)
        result: Array = values.reshape(*earlier.shape[2:], -1).swapaxes(1, 2)[which]
        if self._winding_rates is not None:
            phases = np.add.outer(lead - delay, nodes)
            result[:, 0] += np.multiply.outer(self._winding_rates[states], phases)
        return result

    def _at_lag(self, terms: Array, state: int, order: int, phi: Array, lag: Array) -> Array:
        """A derivative of one state, as (terms, points), at lags that may be series."""
        moves = bool(lag[1:].any())
        highest = order + (self._basis.order if moves else 0)
        derivatives = time_derivatives(self._torus.mesh, terms, phi, lag[0].real, highest)
        if self._winding_rates is not None:
            derivatives[0, 0] += self._winding_rates[state] * (phi - lag[0].real)
            derivatives[1:2, 0] += self._winding_rates[state]
        if moves:
            return at_series_lag(self._basis, derivatives[order:], lag)
        return np.asarray(derivatives[order])

    def _seen_from_partner(self, angles: Array) -> Array:
        count = len(self._amplitudes)
        order = np.add.outer(count * np.arange(len(self._small)), exchanged(self._amplitudes))
        return self.terms[..., -angles, :][..., order.ravel()]
