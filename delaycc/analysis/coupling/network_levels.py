"""Which of a coupling's levels answers for a network."""

from __future__ import annotations

import numpy as np

from delaycc.analysis.coupling.averaged_network import HIGHEST_ORDER, AveragedNetwork
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.level import Level
from delaycc.analysis.coupling.levels import AVERAGED, Levels
from delaycc.errors import warn


def network_level(levels: Levels, name: str, graph: Graph) -> Level:
    """The level `name` for units on this graph."""
    wanted = levels.wanted
    if name != AVERAGED or wanted is None:
        return levels.of_pair(name, graph.strength)
    if graph.size == 2 and not graph.varied:
        weight = float(graph.matrix[0, 1])
        if np.array_equal(graph.matrix.toarray(), [[0, weight], [weight, 0]]):
            return levels.of_pair(name, graph.strength * weight)
    asked = 1 if levels.kinked else wanted.order or HIGHEST_ORDER
    if asked > HIGHEST_ORDER or not (wanted.order or levels.kinked):
        warn(
            f"strength_order={wanted.argument!r} holds for a pair of equal units. This "
            f"network is averaged to order {HIGHEST_ORDER}, the highest that networks have."
        )
    order = min(asked, HIGHEST_ORDER)
    if order not in levels.networks:
        levels.networks[order] = AveragedNetwork(levels.interaction, order)
    return levels.networks[order]
