"""How far an edge's deviation y moves the phase and the amplitudes: ⟨Z, y⟩, as a mean over φ.

The bilinear form is Z · y(0), and for each delay τ the integral of Z(s) · F'(s) y(s − τ) over
0 < s < τ. In the mean over the phase, only the amplitudes and the edge's drift depend on s.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.edge_deviation import EdgeDeviation, Profile
from delaycc.engine.floquet.bilinear import along_flow
from delaycc.engine.series.monomials import Monomials


class EdgePairing:
    """The means over the phases `reads[0]`, as series in `basis`.

    `reads` also has the states and the delays of the form's terms. Their `weights` are Z where the
    delay is 0, and Z · F' elsewhere, with the shape (terms, 1 + modes, reads, phases).
    """

    def __init__(
        self,
        edge: EdgeDeviation,
        basis: Monomials,
        weights: Array,
        reads: tuple[Array, Array, Array],
    ) -> None:
        self._edge, self._basis, self._weights, self._reads = edge, basis, weights, reads
        self._paired = self._pair(edge.states, edge.tangents)

    def value(self) -> Array:
        """⟨Z, y⟩, of the shape (terms, 1 + modes, angles)."""
        return self._collected(self._paired)

    def slopes(self, frequency: float) -> list[Array]:
        """⟨Z, ∂v y⟩ for the v of each of the two units, as (terms, 1 + modes, v, angles)."""
        edge, paired = self._edge, self._paired
        by_phase = self._pair(*edge.by_phase)
        count, modes = paired.shape[-1], edge.rates.size - 1
        by_angle: Array = np.fft.ifft(
            1j * frequency * count * np.fft.fftfreq(count) * np.fft.fft(paired)
        )
        if not np.iscomplexobj(paired):
            by_angle = by_angle.real
        results = []
        # The angle is the neighbour's phase less the unit's.
        for unit, by_its_phase in enumerate((by_phase - by_angle, by_angle)):
            slopes = [edge.basis.slope(unit * modes + k) for k in range(modes)]
            parts = [by_its_phase, *(np.tensordot(slope, paired, 1) for slope in slopes)]
            results.append(self._collected(np.stack(parts, axis=3)))
        return results

    def _collected(self, paired: Array) -> Array:
        """One series, from an array with the terms of y and those of Z as its first two axes."""
        left, right, target = self._basis.products
        total = np.zeros(paired.shape[1:], paired.dtype)
        np.add.at(total, target, paired[right, left])
        return total

    def _pair(self, *profiles: Profile) -> Array:
        """The form for U and ∂W, of the shape (terms of y, terms of Z, 1 + modes, angles)."""
        edge, delays = self._edge, self._reads[2]
        terms, outputs, reads, phases = self._weights.shape
        rows = self._weights.reshape(-1, reads, phases).swapaxes(0, 1) / phases
        states, tangents = (rows @ profile.read(*self._reads) for profile in profiles)
        rates = np.subtract.outer(edge.decay[:terms], edge.rates).ravel()
        history = partial(edge.earlier, states, tangents)
        total = along_flow(delays, rates, history, edge.nodes, edge.shares)
        return total.reshape(len(total), terms, outputs, -1)
