"""A function of time read at a lag that is itself a power series."""

from __future__ import annotations

from collections.abc import Sequence

from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials


def at_series_lag(basis: Monomials, derivatives: Sequence[Array] | Array, lag: Array) -> Array:
    """The series of f(t − lag) = Σk (−δ)^k / k! · f⁽ᵏ⁾(t − lag[0]), where δ = lag − lag[0].

    `derivatives[k]` is f⁽ᵏ⁾ at t − lag[0], for k from 0 to the order of the basis. It and `lag` are
    series of the shape (terms, ...). Only the terms of f⁽ᵏ⁾ up to the degree order − k are used.
    """
    shift = -lag
    shift[0] = 0
    # This zero has the right shape and type, for numbers and for expressions alike.
    total: Array = 0 * (derivatives[0] + lag)
    for k in range(basis.order, -1, -1):
        later = total / (k + 1)
        total[0] = derivatives[k][0]
        for degree in range(1, basis.order - k + 1):
            terms = basis.of_degree(degree)
            total[terms] = derivatives[k][terms] + basis.product(later, shift, degree)
    return total
