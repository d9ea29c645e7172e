"""Which of a coupling's levels answers for a network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.averaged import AveragedLevel
from delaycc.analysis.coupling.averaged_network import HIGHEST_ORDER, AveragedNetwork
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.level import Level
from delaycc.analysis.coupling.levels import AVERAGED, Levels
from delaycc.analysis.coupling.network_delays import delayed_terms
from delaycc.errors import warn


def first_order_level(levels: Levels, reason: str) -> AveragedLevel:
    """The equations in the phases alone, with a warning if more than those were asked for."""
    if levels.wanted is not None and (levels.wanted.order != 1 or levels.reduction.modes):
        warn(
            f"{reason} is averaged to first order in the strength, and with its "
            'phases alone. Use level="dde" for more.'
        )
    return AveragedLevel(levels.interaction)


def with_common_delay(levels: Levels, graph: Graph) -> tuple[Levels, Graph]:
    """The same network, with a delay that all edges share as a part of the coupling."""
    if graph.edge_delays is None or np.ptp(graph.edge_delays):
        return levels, graph
    terms = levels.terms
    later = replace(terms, expressions=delayed_terms(terms, sp.Float(graph.edge_delays[0])))
    return Levels(levels.reduction, *later.arguments(), levels.wanted), replace(
        graph, edge_delays=None
    )


def network_level(levels: Levels, name: str, graph: Graph) -> Level:
    """The level `name` for units on this graph."""
    wanted = levels.wanted
    if name != AVERAGED or wanted is None:
        return levels.of_pair(name, graph.strength)
    if graph.size == 2 and not graph.varied and graph.edge_delays is None:
        weight = float(graph.matrix[0, 1])
        if np.array_equal(graph.matrix.toarray(), [[0, weight], [weight, 0]]):
            return levels.of_pair(name, graph.strength * weight)
    asked = 1 if levels.kinked else wanted.order or HIGHEST_ORDER
    if asked > 1 and graph.edge_delays is not None and levels.reduction.modes:
        warn(
            "With amplitudes, and delays that differ between edges, a network is averaged to first "
            'order in the strength. Reduce with modes=0 for the second, or use level="dde".'
        )
        asked = 1
    elif asked > HIGHEST_ORDER or not (wanted.order or levels.kinked):
        warn(
            f"strength_order={wanted.argument!r} holds for a pair of equal units. This "
            f"network is averaged to order {HIGHEST_ORDER}, the highest that networks have."
        )
    order = min(asked, HIGHEST_ORDER)
    if order not in levels.networks:
        levels.networks[order] = AveragedNetwork(levels.interaction, order)
    return levels.networks[order]
