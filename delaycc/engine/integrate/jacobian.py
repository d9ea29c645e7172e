"""The matrices of Newton's method for a step h. All native code.

For each shift λ of the method, the matrix is the characteristic matrix of the field at λ/h:

    λ/h − Σm ∂f/∂u[m] · gain[m].

The gain of a state at the delay τ is exp(−λτ/h), since a shift in time is the exponential of the
derivative. So the iteration converges also in a step that is far longer than a stiff delay. The
gains of windows and of computed reads come from finite differences. None of this changes the
solution: it only sets how fast the iteration finds it.
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.dop853_step import SHORT_DELAY, Work
from delaycc.engine.integrate.jacobian_plan import DIRECT, Jacobian
from delaycc.engine.integrate.past import Past, Reader, evaluate
from delaycc.engine.integrate.radau_piece import evaluate_on_piece
from delaycc.engine.integrate.radau_tableau import MODES, SHIFTS
from delaycc.engine.integrate.sparse_lu import Factors
from delaycc.engine.native import call, helper

# The Jacobian is taken at this θ. What a read finds inside the step from there is about what the
# weight exp(−λτ/h) would give it.
_PLACE = 1 / SHIFTS[0].real
# The drift is measured over this share of the step.
_DRIFT_SHARE = 0.5
# A finite difference moves a state by this share of its size, or of the second share of its peak.
_DIFFERENCE = math.sqrt(EPSILON)
_LEAST_SIZE = 1e-3


@helper
def linearize(
    reader: Reader, past: Past, last: int, work: Work, jacobian: Jacobian, h: float
) -> int:
    """Take ∂f/∂u, the gains and the drift on the guess in piece `last`. Returns the work done."""
    links, gains = jacobian.links, jacobian.gains
    done = evaluate_on_piece(reader, past, last, work, _PLACE, h, 0.0)
    for m in range(jacobian.inputs.size):
        jacobian.inputs[m] = reader.inputs[m]
    for i in range(work.state.size):
        jacobian.drift[i] = reader.outputs[i]
    time = past.times[last] + _PLACE * h
    call(jacobian.address, time, reader.inputs, jacobian.data.ctypes.data, jacobian.values)
    # An infinite slope, as of a root at zero, is left to the iteration.
    for e in range(jacobian.values.size):
        if not math.isfinite(jacobian.values[e]):
            jacobian.values[e] = 0.0

    done += evaluate(reader, past, last, time + _DRIFT_SHARE * h, 0.0, SHORT_DELAY * h)
    for i in range(work.state.size):
        drift = (reader.outputs[i] - jacobian.drift[i]) / (_DRIFT_SHARE * h)
        jacobian.drift[i] = drift if math.isfinite(drift) else 0.0

    colours = 0
    for k in range(links.shape[0]):
        colours = max(colours, links[k, 2] + 1)
        if links[k, 2] == DIRECT:
            share = reader.delays[links[k, 0]] / h
            for m in range(MODES):
                gains[k, m] = _delay_gain(SHIFTS[m], share)
    for colour in range(colours):
        done += _difference(reader, past, last, work, jacobian, h, colour)
    return int(done + jacobian.values.size)


@helper
def _delay_gain(shift: complex, share: float) -> complex:
    """The gain of a delay that is this share of the step."""
    if share == 0:
        return complex(1.0, 0.0)
    if share >= 1:
        return complex(0.0, 0.0)
    size, angle = math.exp(-shift.real * share), -shift.imag * share
    return complex(size * math.cos(angle), size * math.sin(angle))


@helper
def _difference(
    reader: Reader, past: Past, last: int, work: Work, jacobian: Jacobian, h: float, colour: int
) -> int:
    """Find the gains of one colour, by moving its states all through the piece."""
    links, pieces, peaks = jacobian.links, past.pieces, work.peaks
    # The slopes at the head of `values` are not needed, so they keep the states meanwhile.
    starts = jacobian.values
    for j in range(peaks.size):
        starts[j] = pieces[last, j, 0]
        if jacobian.colours[j] == colour:
            pieces[last, j, 0] += _DIFFERENCE * max(abs(starts[j]), _LEAST_SIZE * peaks[j])
    done = evaluate_on_piece(reader, past, last, work, _PLACE, h, 0.0)
    for k in range(links.shape[0]):
        if links[k, 2] == colour:
            place, j = links[k, 0], links[k, 1]
            change = reader.inputs[place] - jacobian.inputs[place]
            gain = change / (pieces[last, j, 0] - starts[j])
            for m in range(MODES):
                jacobian.gains[k, m] = gain if math.isfinite(gain) else 0.0
    for j in range(peaks.size):
        pieces[last, j, 0] = starts[j]
    return int(done)


@helper
def assemble(jacobian: Jacobian, factors: Factors, h: float, rounding: Array) -> float:
    """Write the matrices into `factors`. Returns an estimate of the field's fastest rate.

    That is the largest √(Σj |J[i, j] J[j, i]|), which does not depend on the units. `rounding[i]`
    is set to how far state i moves in the step if every input is off by its last digit.
    """
    entries, terms, pattern = factors.entries, jacobian.terms, jacobian.pattern
    n = rounding.size
    for e in range(entries.shape[0]):
        for m in range(MODES):
            entries[e, m] = 0.0
    for k in range(terms.shape[0]):
        slope = jacobian.values[n + terms[k, 0]]
        for m in range(MODES):
            entries[terms[k, 2], m] -= slope * jacobian.gains[terms[k, 1], m]

    for i in range(n):
        rounding[i] = 0.0
    for e in range(pattern.shape[0]):
        rounding[pattern[e, 0]] += abs(jacobian.values[n + e] * jacobian.inputs[pattern[e, 1]])
    fastest = 0.0
    for i in range(n):
        square = 0.0
        for e in range(factors.starts[i], factors.ends[i]):
            square += abs(entries[e, 0].real * entries[jacobian.mirrors[e], 0].real)
        fastest = max(fastest, square)
        diagonal = factors.diagonal[i]
        rounding[i] *= EPSILON / (SHIFTS[0].real / h + abs(entries[diagonal, 0].real))
        for m in range(MODES):
            entries[diagonal, m] += SHIFTS[m] * (1 / h)
    return math.sqrt(fastest)
