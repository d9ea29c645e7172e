"""A Lie series read at lags that differ from point to point, with its derivatives in time."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import DEGREE, LEFT_SIDE, Mesh

# A row of the Legendre polynomials at some point, times this, gives their slopes there.
_SLOPES = np.vstack([legendre.legder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])


def time_derivatives(mesh: Mesh, terms: Array, phi: Array, lags: Array, highest: int) -> Array:
    """X(σ) = Σj σ^j Tj(φ + σ) and its derivatives up to the `highest`, at σ = −lags.

    `terms` has the Legendre coefficients of each Tj, as (intervals, powers, DEGREE + 1, columns).
    `phi` and `lags` have the shape (points,), and the result (1 + highest, columns, points).
    """
    start, powers = mesh.edges[0], np.arange(terms.shape[1])
    # A slope may jump at an edge, and a node belongs to the interval that ends there.
    early = LEFT_SIDE * mesh.period
    times = start + (phi - lags - start - early) % mesh.period
    intervals = np.searchsorted(mesh.edges[1:-1], times, side="right")
    stretch = 2 / mesh.widths[intervals]
    polynomials = legendre.legvander((times + early - mesh.edges[intervals]) * stretch - 1, DEGREE)

    # weights[p, k, j, m] is derivative k of σ^j times polynomial m, at point p.
    weights = np.empty((phi.size, 1 + highest, powers.size, DEGREE + 1))
    weights[:, 0] = (-lags[:, None, None]) ** powers[:, None] * polynomials[:, None]
    for k in range(highest):
        weights[:, k + 1] = weights[:, k] @ _SLOPES * stretch[:, None, None]
        weights[:, k + 1, 1:] += powers[1:, None] * weights[:, k, :-1]

    columns = terms.shape[-1]
    values = np.empty((phi.size, 1 + highest, columns), dtype=terms.dtype)
    for interval in np.unique(intervals):
        inside = intervals == interval
        coefficients = terms[interval].reshape(-1, columns)
        rows = weights[inside].reshape(-1, len(coefficients))
        values[inside] = (rows @ coefficients).reshape(-1, 1 + highest, columns)
    return values.transpose(1, 2, 0)
