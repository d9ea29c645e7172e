"""Composite Gauss rules for many integrals at once, each with its own panels."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array, ragged

_gauss = cache(legendre.leggauss)


def gauss_rules(
    points: int, length: float, *breaks: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Gauss rules on [0, length], one for each of several owners: (owners, nodes, weights).

    For each pair (edges, origins), the rule of owner p has a panel edge at edges − origins[p].
    """
    count = breaks[0][1].size
    owners, cuts = [np.arange(count).repeat(2)], [np.tile([0.0, length], count)]
    for edges, origins in breaks:
        owner, places = edges_within(edges, origins, length)
        owners.append(owner)
        cuts.append(np.clip(places, 0, length))
    return gauss_panels(points, np.concatenate(owners), np.concatenate(cuts))


def edges_within(edges: Array, origins: Array, length: float) -> tuple[Array, Array]:
    """All pairs (p, edge − origins[p]) that lie between 0 and `length`, as two arrays."""
    first = np.searchsorted(edges, origins, side="right")
    owner, places = ragged(first, np.maximum(np.searchsorted(edges, origins + length) - first, 0))
    return owner, edges[places] - origins[owner]


def gauss_panels(points: int, owner: Array, cut: Array) -> tuple[Array, Array, Array]:
    """Gauss rules between the cuts of each owner, all of which have the same least and greatest."""
    abscissas, shares = _gauss(points)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    panels = np.flatnonzero(np.diff(cut) > 0)
    half = np.diff(cut)[panels, None] / 2
    nodes = cut[panels, None] + half * (abscissas + 1)
    return owner[panels].repeat(points), nodes.ravel(), (half * shares).ravel()
