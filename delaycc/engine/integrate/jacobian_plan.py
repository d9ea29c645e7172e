"""Which inputs of a field depend on which states within one step, as arrays for native code.

The compiler derives ∂f/∂u, for the field's inputs u. A link joins an input to a state that moves
it, and a term is one entry of ∂f/∂u times one link of that input. So the terms add up to ∂f/∂x.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.radau_tableau import MODES
from delaycc.engine.integrate.sparse_lu import Factors, plan_factors
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.window import Window

# The colour of a link whose input is a state at a fixed delay, which needs no difference.
DIRECT = -1


@runtime_checkable
class Differentiable(Protocol):
    """A `Function` with a native Jacobian. The loop that makes up a network has none."""

    def pattern(self) -> tuple[Array, Array]:
        """The output and the input of each entry of the Jacobian."""

    def pointwise_derivatives(self) -> tuple[int, Array]:
        """As `Function.pointwise`, but it writes the outputs and then those entries."""


class Jacobian(NamedTuple):
    """The native Jacobian of a field with n states, and its work space."""

    # The function that fills `values` with the n slopes, and then with the entries of ∂f/∂u.
    address: int
    data: Array
    values: Array
    # The output and the input of each entry, with the shape (entries, 2).
    pattern: Array
    # Rows (input, state, colour). States of one colour share no input, so they are moved together.
    links: Array
    colours: Array
    # For each link and each shift, how much the input moves with the state.
    gains: Array
    # Rows (entry, link, place among the factors' entries).
    terms: Array
    # For each entry of the factors, the place of its mirror image across the diagonal.
    mirrors: Array
    # The inputs at which the Jacobian was taken.
    inputs: Array
    # How fast the slopes change with the time and the past, while the present state is held.
    drift: Array


def plan_jacobian(field: Field) -> tuple[Jacobian, Factors]:
    """The Jacobian of a field, and room for the factors of the matrices that it enters."""
    function = field.function
    assert isinstance(function, Differentiable)
    address, data = function.pointwise_derivatives()
    outputs, inputs = function.pattern()
    sources = field.fixed.sources
    indirect = _indirect_states(field)
    colours = _colours(field.size, list(indirect.values()))
    rows = [(m, j, DIRECT) for m, j in enumerate(sources.tolist()) if j >= 0]
    rows += [(m, j, colours[j]) for m, states in indirect.items() for j in states]
    links = np.array(rows, dtype=np.int64)

    entry, link = (_one_hot(inputs, sources.size) @ _one_hot(links[:, 0], sources.size).T).nonzero()
    factors, places = plan_factors(field.size, outputs[entry], links[link, 1])
    jacobian = Jacobian(
        address=address,
        data=data,
        values=np.zeros(field.size + outputs.size),
        pattern=np.column_stack([outputs, inputs]).astype(np.int64, order="C"),
        links=links,
        colours=colours,
        gains=np.zeros((len(links), MODES), dtype=complex),
        terms=np.column_stack([entry, link, places]).astype(np.int64, order="C"),
        # The pattern is symmetric, so a sort by columns lists the mirror images in order.
        mirrors=np.argsort(np.argsort(factors.order)[factors.columns], kind="stable"),
        inputs=np.zeros(sources.size),
        drift=np.zeros(field.size),
    )
    return jacobian, factors


def _one_hot(columns: Array, width: int) -> scipy.sparse.csr_array:
    """The matrix whose row k has a 1 in `columns[k]`."""
    rows = np.arange(columns.size)
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(rows.size, width))


def _indirect_states(field: Field) -> dict[int, list[int]]:
    """For each input that is a window or a computed read, the states on which it depends."""
    sources = field.fixed.sources
    found: dict[int, list[int]] = {}
    for read in field.reads:
        if isinstance(read, Window):
            states, arguments = {*read.sliding}, [*read.fixed]
        elif isinstance(read, MovingWindow):
            states, arguments = {*read.sliding}, [*read.fixed, *read.arguments]
        elif isinstance(read, ComputedDelay):
            states, arguments = {read.state}, [*read.arguments]
        else:
            continue
        for m in arguments:
            states.update([sources[m]] if sources[m] >= 0 else found.get(m, []))
        found[read.place] = sorted(states)
    return found


def _colours(n: int, groups: list[list[int]]) -> Array:
    """A colour for each state, such that those in a group all differ. Others are DIRECT."""
    taken: list[set[int]] = [set() for _ in groups]
    memberships: dict[int, list[set[int]]] = {}
    for group, used in zip(groups, taken, strict=True):
        for j in group:
            memberships.setdefault(j, []).append(used)
    colours = np.full(n, DIRECT, dtype=np.int64)
    for j, used_nearby in memberships.items():
        forbidden: set[int] = set().union(*used_nearby)
        colour = min(set(range(len(forbidden) + 1)) - forbidden)
        colours[j] = colour
        for used in used_nearby:
            used.add(colour)
    return colours
