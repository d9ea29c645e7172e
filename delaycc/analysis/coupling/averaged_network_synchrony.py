"""The in-phase state of an averaged network, and its stability.

Every unit gets the total strength κ, so all have the amplitudes R at which ΛR + κH + κ²(P + Q)
vanishes at zero differences. In a deviation along an eigenvector of the weights, with the
eigenvalue w, the step to a neighbour that deviates counts w in place of κ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.engine.arrays import Array, cached
from delaycc.engine.averaging.network_terms import MOTIFS, NetworkTerms
from delaycc.engine.newton import Correction, newton
from delaycc.errors import OutOfRangeError
from delaycc.reduction.frames.frame import Frame

# Newton's method ends at a step of this part of a large amplitude, or fails after so many.
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 20
# The state is followed from the free cycle in this many steps of the strength.
_STEPS = 8


@dataclass(frozen=True, eq=False)
class AveragedInPhase(InPhase):
    frame: Frame
    terms: NetworkTerms
    total: float

    @property
    def period(self) -> float:
        rates = self._linearized(self._amplitudes, self.total, self.total)[0]
        return self.frame.period / (1 + float(rates[0]))

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        jacobian = self._linearized(self._amplitudes, self.total, weight)[1]
        found = np.linalg.eigvals(jacobian[1:, 1:] if trivial else jacobian).astype(complex)
        return found[np.lexsort((-found.imag, -found.real))][:count]

    def _linearized(self, amplitudes: Array, total: float, weight: complex) -> tuple[Array, Array]:
        """The rates of (φ − t, R), and their Jacobian for the eigenvalue `weight`."""
        decay = self.frame.coordinates.linear
        rates = np.append(0.0, decay @ amplitudes)
        jacobian = np.pad(decay, (1, 0)).astype(complex)
        for term, listeners in zip(self.terms.present, MOTIFS, strict=False):
            value, by_angle, by_amplitude = term.in_phase(amplitudes)
            rates += total**term.angles * value
            # Edge k leads to unit k + 1, and each unit lies some steps from the first.
            steps = [0]
            for listener in listeners:
                steps.append(steps[listener] + 1)
            factors = np.array([weight**k * total ** (term.angles - k) for k in steps])
            jacobian[:, 0] += (factors[1:] - factors[list(listeners)]) @ by_angle
            jacobian[:, 1:] += np.tensordot(factors, by_amplitude, axes=1)
        return rates, jacobian if weight.imag else jacobian.real

    @cached
    def _amplitudes(self) -> Array:
        amplitudes = np.zeros(self.frame.modes)
        if not (self.total and amplitudes.size):
            return amplitudes
        for total in np.linspace(0, self.total, _STEPS + 1)[1:].tolist():
            found = self._rest_point(amplitudes, total)
            if found is None or self.frame.untrusted(found).any():
                raise OutOfRangeError(
                    f"Before the total strength {total:.3g}, the in-phase state ends or its "
                    f"amplitude leaves the range {self.frame.range_text} of the series. Weaken the "
                    'coupling, raise the order of the reduction, or use level="dde".'
                )
            amplitudes = found
        return amplitudes

    def _rest_point(self, start: Array, total: float) -> Array | None:
        unit = self.frame.typical_amplitude

        def correction(amplitudes: Array) -> Correction[None]:
            rates, jacobian = self._linearized(amplitudes, total, total)
            step = -np.linalg.solve(jacobian[1:, 1:], rates[1:]) / unit
            size = float(np.linalg.norm(step))
            return Correction(step, size, size < _TOLERANCE, None)

        found = newton(correction, start, np.full(start.size, unit), _MOST_ITERATIONS, 1.0)
        return None if found is None else found[0]
