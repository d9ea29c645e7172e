"""An averaged network as one native field, in a time that is linear in the edges.

Each unit has the features R^β (1, cos ωφ, sin ωφ, cos 2ωφ, ...). One pass over the edges sums those
of a unit's neighbours. Turned back by its own phase, the sums are Σj wij Rj^β (1, cos ωψij, ...),
of which H is a linear function and P a quadratic one. Q is linear in the neighbours' own sums, so
each unit sends a message along a second pass. P and Q are factored to low rank.

An edge with a delay d has features of its own, those of (φj − d, exp(−Λd) Rj). At second order,
which then has no amplitudes, d is multiplied by the sender's φ' of first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.network_tables import Table, network_tables
from delaycc.engine.averaging.network_terms import NetworkTerms
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.native import array_at, inlined, pointwise_address
from delaycc.engine.reads.fixed import FixedDelays

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The native loop reads a plan: 8-byte words that start with the bounds of its parts. The parts are
# the sizes, the graph, the free rates, how each monomial follows from a lower one, the work space,
# the edges' delays and flows, more work space, and then two parts for each of the five tables.
_SIZES, _FREQUENCY, _STARTS, _SENDERS, _WEIGHTS, _DETUNING, _DECAY, _LOWER, _FACTOR = range(9)
_FEATURES, _MESSAGES, _SUMS, _POWERS, _LEFT, _RIGHT = range(9, 15)
_DELAYS, _FLOWS, _SPEEDS, _EDGE_STATE, _EDGE_FEATURES = range(15, 20)
_PAIR, _FORK_LEFT, _FORK_RIGHT, _CHAIN_RIGHT, _CHAIN_LEFT, _PARTS = range(20, 32, 2)


@inlined
def _part(plan: Array, k: int) -> slice:
    return slice(plan[k], plan[k + 1])


@inlined
def _add_multiple(total: Array, factor: float, values: Array) -> None:
    for k in range(total.size):
        total[k] += factor * values[k]


@inlined
def _apply(plan: Array, real: Array, table: int, powers: Array, values: Array, out: Array) -> None:
    """out = Σ powers[α] values[f] row, over the rows of a table and their indices (α, f)."""
    indices, rows = plan[_part(plan, table)], real[_part(plan, table + 1)]
    for k in range(out.size):
        out[k] = 0.0
    for row in range(indices.size // 2):
        factor = powers[indices[2 * row]] * values[indices[2 * row + 1]]
        _add_multiple(out, factor, rows[row * out.size :])


@inlined
def _sum_neighbours(plan: Array, real: Array, unit: int, signals: Array, total: Array) -> None:
    starts, senders = plan[_part(plan, _STARTS)], plan[_part(plan, _SENDERS)]
    weights = real[_part(plan, _WEIGHTS)]
    for k in range(total.size):
        total[k] = 0.0
    for edge in range(starts[unit], starts[unit + 1]):
        _add_multiple(total, weights[edge], signals[senders[edge] * total.size :])


@inlined
def _turn(values: Array, waves: Array, sign: float) -> None:
    """Turn each cosine and sine among the values back by a phase, and give the sine a sign."""
    for block in range(values.size // waves.size):
        part = values[block * waves.size :]
        for k in range(1, waves.size, 2):
            cosine, sine = part[k], part[k + 1]
            part[k] = cosine * waves[k] + sine * waves[k + 1]
            part[k + 1] = sign * (sine * waves[k] - cosine * waves[k + 1])


@inlined
def _fill_features(plan: Array, real: Array, state: Array, waves: int, features: Array) -> None:
    lower, factor = plan[_part(plan, _LOWER)], plan[_part(plan, _FACTOR)]
    angle = real[_part(plan, _FREQUENCY)][0] * state[0]
    cosine, sine = np.cos(angle), np.sin(angle)
    features[0] = 1.0
    real_part, imaginary_part = cosine, sine
    for k in range(1, waves, 2):
        features[k], features[k + 1] = real_part, imaginary_part
        real_part = features[k] * cosine - features[k + 1] * sine
        imaginary_part = features[k] * sine + features[k + 1] * cosine
    for power in range(1, lower.size):
        for k in range(waves):
            features[power * waves + k] = features[lower[power] * waves + k] * state[factor[power]]


@inlined
def _sum_delayed(
    plan: Array, real: Array, unit: int, states: Array, waves: int, retarded: bool, total: Array
) -> None:
    """The sum of the features of a unit's neighbours, each as it was a delay ago."""
    starts, senders = plan[_part(plan, _STARTS)], plan[_part(plan, _SENDERS)]
    weights, delays = real[_part(plan, _WEIGHTS)], real[_part(plan, _DELAYS)]
    flows, speeds = real[_part(plan, _FLOWS)], real[_part(plan, _SPEEDS)]
    state, features = real[_part(plan, _EDGE_STATE)], real[_part(plan, _EDGE_FEATURES)]
    modes = state.size - 1
    for k in range(total.size):
        total[k] = 0.0
    for edge in range(starts[unit], starts[unit + 1]):
        sender = states[senders[edge] * state.size :]
        state[0] = sender[0] - delays[edge] * (speeds[senders[edge]] if retarded else 1.0)
        for row in range(modes):
            state[1 + row] = 0.0
            for k in range(modes):
                state[1 + row] += flows[(edge * modes + row) * modes + k] * sender[1 + k]
        _fill_features(plan, real, state, waves, features)
        _add_multiple(total, weights[edge], features)


@inlined
def _delayed_chain(plan: Array, real: Array, unit: int, phase: float, waves: int) -> float:
    """Q for the phase alone. A message that is d late is read at the listener's phase plus d."""
    starts, senders = plan[_part(plan, _STARTS)], plan[_part(plan, _SENDERS)]
    weights, delays = real[_part(plan, _WEIGHTS)], real[_part(plan, _DELAYS)]
    state, features = real[_part(plan, _EDGE_STATE)], real[_part(plan, _EDGE_FEATURES)]
    messages = real[_part(plan, _MESSAGES)]
    total = 0.0
    for edge in range(starts[unit], starts[unit + 1]):
        state[0] = phase + delays[edge]
        _fill_features(plan, real, state, waves, features)
        for k in range(waves):
            total += weights[edge] * messages[senders[edge] * waves + k] * features[k]
    return total


def _rates(time: float, inputs: Any, data: Any, out: Any) -> None:
    """The network's pointwise function, whose `data` is the plan."""
    words = array_at(data, _PARTS + 1, np.int64)[_PARTS]
    plan, real = array_at(data, words, np.int64), array_at(data, words, np.float64)
    sizes = plan[_part(plan, _SIZES)]
    units, size, waves, width = sizes[0], sizes[1], sizes[2], sizes[3]
    sent, fork_rank, chain_rank = sizes[4], sizes[5], sizes[6]
    delayed, retarded = sizes[7] > 0, sizes[7] > 1
    states = array_at(inputs, units * size, np.float64)
    slopes = array_at(out, units * size, np.float64)
    features, messages = real[_part(plan, _FEATURES)], real[_part(plan, _MESSAGES)]
    left, right = real[_part(plan, _LEFT)], real[_part(plan, _RIGHT)]
    sums, powers = real[_part(plan, _SUMS)], real[_part(plan, _POWERS)]
    detuning, decay = real[_part(plan, _DETUNING)], real[_part(plan, _DECAY)]

    for i in range(units):
        _fill_features(plan, real, states[i * size :], waves, features[i * width :])
    if retarded:
        speeds = real[_part(plan, _SPEEDS)]
        powers[0] = 1.0
        for i in range(units):
            _sum_delayed(plan, real, i, states, waves, False, sums[:width])
            _turn(sums[:width], features[i * width : i * width + waves], 1.0)
            _apply(plan, real, _PAIR, powers, sums, speeds[i : i + 1])
            speeds[i] += 1.0
    for i in range(units):
        mine = features[i * width :]
        rates = slopes[i * size : (i + 1) * size]
        for k in range(powers.size):
            powers[k] = mine[k * waves]
        if delayed:
            _sum_delayed(plan, real, i, states, waves, retarded, sums[:width])
        else:
            _sum_neighbours(plan, real, i, features, sums[:width])
        _turn(sums[:width], mine[:waves], 1.0)
        _apply(plan, real, _PAIR, powers, sums, rates)
        rates[0] += detuning[i]
        for k in range(size - 1):
            _add_multiple(rates[1:], states[i * size + 1 + k], decay[k * (size - 1) :])
        if fork_rank:
            _apply(plan, real, _FORK_LEFT, powers, sums, left)
            _apply(plan, real, _FORK_RIGHT, powers, sums, right[:fork_rank])
            for k in range(fork_rank):
                _add_multiple(rates, right[k], left[k * size :])
        if chain_rank:
            message = messages[i * size * sent : (i + 1) * size * sent]
            _apply(plan, real, _CHAIN_RIGHT, powers, sums, right[:chain_rank])
            _apply(plan, real, _CHAIN_LEFT, powers, right, message)
            _turn(message, mine[:waves], -1.0)
    if chain_rank and delayed:
        for i in range(units):
            slopes[i] += _delayed_chain(plan, real, i, states[i], waves)
    elif chain_rank:
        for i in range(units):
            _sum_neighbours(plan, real, i, messages, sums[: size * sent])
            for output in range(size):
                total = 0.0
                for k in range(sent):
                    total += sums[output * sent + k] * features[i * width + k]
                slopes[i * size + output] += total


@dataclass(frozen=True, eq=False)
class _Compiled:
    """The part of `Function` that the integrator uses."""

    plan: Array
    outputs: int
    switches: int = 0

    def pointwise(self) -> tuple[int, Array]:
        return pointwise_address(_rates, "the averaged network"), self.plan


class EdgeLags(NamedTuple):
    """The delay d of each edge, and exp(−Λd) of the shape (edges, modes, modes)."""

    delays: Array
    flows: Array

    def earlier(self, senders: Array) -> Array:
        """The (φ, R) of each edge's sender a delay ago, from those now, as (edges, 1 + modes)."""
        amplitudes = (self.flows @ senders[:, 1:, None])[..., 0]
        return np.column_stack([senders[:, 0] - self.delays, amplitudes])


def averaged_field(
    terms: NetworkTerms,
    decay: Array,
    weights: csr_array,
    detuning: Array,
    scale: Array,
    tol: float,
    lags: EdgeLags | None = None,
) -> Field:
    """The rates of (φ − t, R), unit by unit. The field serves one run at a time.

    `decay` is Λ, and `scale` has the units of the phase and the amplitudes. Terms that are a
    smaller part than `tol` of the coupling's rates are left out.
    """
    units, size = detuning.size, scale.size
    tables = network_tables(terms, float(abs(weights).sum(axis=1).max()), scale, tol)
    basis = tables.basis
    factors = [int(np.flatnonzero(power)[0]) for power in basis.powers[1:]]
    lower = [basis.lowered(*pair) for pair in zip(basis.powers[1:], factors, strict=True)]
    width = len(basis) * tables.waves
    fork_rank, chain_rank = tables.fork[1].width, tables.chain[1].width
    message = tables.chain[0].width if chain_rank else 0
    sizes = [units, size, tables.waves, width, message // size, fork_rank, chain_rank]
    # The last size is the order in the strength to which delays are taken, or 0 if there are none.
    sizes.append(0 if lags is None else 1 if terms.chain is None else 2)
    assert sizes[-1] < 2 or size == 1
    work = [units * width, units * message, max(width, message), len(basis)]
    work += [size * fork_rank, max(fork_rank, chain_rank)]
    listed: list[Table] = [tables.pair, *tables.fork, *reversed(tables.chain)]
    parts = [
        np.array(sizes, np.int64),
        np.array([terms.pair.frequency]),
        weights.indptr.astype(np.int64),
        weights.indices.astype(np.int64),
        weights.data.astype(float),
        detuning,
        decay.T.astype(float),
        np.array([0, *lower], np.int64),
        1 + np.array([0, *factors], np.int64),
        *map(np.zeros, work),
        *(lags or (np.empty(0), np.empty(0))),
        *map(np.zeros, (units, size, width)),
        *(part for table in listed for part in table),
    ]
    bounds = np.cumsum([_PARTS + 1, *(part.size for part in parts)], dtype=np.int64)
    plan = np.concatenate([bounds, *(part.ravel().view(np.int64) for part in parts)])
    present = FixedDelays(np.arange(units * size), np.zeros(units * size))
    return Field(units * size, cast(Function, _Compiled(plan, units * size)), (present,))
