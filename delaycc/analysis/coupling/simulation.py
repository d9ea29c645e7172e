"""Simulation of a network, at any level."""

from __future__ import annotations

from delaycc.analysis.coupling.graphs import Graph, PerUnit, per_unit
from delaycc.analysis.coupling.level import Level
from delaycc.analysis.variables import Variables
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.errors import ArgumentError
from delaycc.stages.runs import run

# Native code returns after this many edges times steps, about 0.05 s, so that Ctrl-C is heard.
_EDGES_PER_CALL = 200_000
# A unit takes about as much work as this many edges.
_EDGES_PER_UNIT = 10
# With more distinct delays, stepping to every kink that they pass on would take a number of steps
# that grows with the units, so the kinks are left to the error control.
_MOST_TRACKED = 4


def starting_point(
    variables: Variables, graph: Graph, phases: PerUnit, amplitudes: PerUnit
) -> tuple[Array, Array]:
    """The user's phases and amplitudes, of the shapes (units,) and (units, modes)."""
    modes = variables.frame.modes
    phi = per_unit(phases, "phases", graph.nodes)
    R = per_unit(amplitudes, "amplitudes", graph.nodes, (modes,) if modes > 1 else ())
    if R.any() and not variables.modes:
        raise ArgumentError(
            'These equations have phases only. Leave the amplitudes out, or use level="reduced" '
            "with a reduction that has an amplitude."
        )
    return phi, R.reshape(graph.size, -1)[:, :modes]


def simulate_network(
    level: Level, graph: Graph, times: Array, phases: PerUnit, amplitudes: PerUnit, rtol: float
) -> tuple[Array, Array]:
    """The phase (times, units), and the rest of the run, as `Variables.split` gives them."""
    variables = level.variables
    phi, R = starting_point(variables, graph, phases, amplitudes)
    at = variables.sampling_times(times, graph.size)
    level.check_network(graph)
    problem = level.problem(graph, phi, R, rtol)
    relative, absolute = variables.tolerances(rtol, graph.size)
    work_per_step = graph.matrix.nnz + _EDGES_PER_UNIT * graph.size
    integrator = Integrator(
        problem.field,
        [f"{name} of unit {node}" for node in graph.nodes for name in variables.names],
        problem.past,
        problem.state,
        rtol=relative,
        atol=absolute,
        max_step=problem.max_step,
        steps_per_call=max(1, _EDGES_PER_CALL // work_per_step),
        most_tracked=_MOST_TRACKED,
    )

    def hopeless(state: Array) -> bool:
        return variables.has_run_away(state.reshape(graph.size, -1))

    try:
        values = run(integrator, at, {}, False, hopeless=hopeless)[0]
    except Breakdown:
        variables.explain_breakdown(integrator.state.reshape(graph.size, -1))
        raise
    values = values.reshape(at.size, graph.size, -1)
    if problem.corotating:
        values[..., 0] += at[:, None]
    return variables.split(times, at, values, phi)
