"""Simulation of a network, at any level."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc import limits
from delaycc.analysis.coupling.graphs import per_unit
from delaycc.analysis.coupling.wiring import averaged_field, unit_field
from delaycc.analysis.paths import (
    Paths,
    matched,
    near_range_end,
    out_of_range,
    require_before_pole,
    sampling_times,
)
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.errors import ArgumentError
from delaycc.model.histories.record import History
from delaycc.reduction.result import frame_of
from delaycc.stages.runs import run, stored_history

if TYPE_CHECKING:
    from delaycc.analysis.coupling.network import Network

_ITEMS_PER_CALL = 200_000  # edges times steps, about 0.05 s, so that Ctrl-C is heard
# Distinct delays. With more, stepping to every kink that they pass on would take a number of steps
# that grows with the units, so the kinks are left to the error control.
_MOST_TRACKED = 4
_STEPS_PER_TURN = 4  # at least, so that no step can leap over a whole feature of the responses


class NetworkTrajectory(Paths):
    """A network's solution, with one column for each unit."""

    network: Network

    @cached
    def order_parameter(self) -> Array:
        """r(t) = |mean over the units of exp(2πi φ / T)|: 1 in phase, near 0 when spread out."""
        turns = np.exp(2j * np.pi * self.phase / self.reduction.period)
        return frozen(np.abs(turns.mean(axis=1)))

    def __repr__(self) -> str:
        return (
            f"<NetworkTrajectory: {self.phase.shape[1]} units at {self.t.size} times up to "
            f"{self.t[-1]:g}, level {self.level}, ending at r = {self.order_parameter[-1]:.4f}>"
        )


class _Integrator(Integrator):
    """Returns to Python after a number of steps, since a step's work grows with the edges."""

    batch = 1

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self._control.lags.size > _MOST_TRACKED:
            self._control = self._control._replace(depth=0.0)

    def advance(self, end: float, steps: int = limits.STEPS) -> bool:
        return super().advance(end, min(steps, self.count("steps") + self.batch))


def simulate_network(
    network: Network, times: Array, phases: Any, amplitudes: Any, level: str, rtol: float
) -> NetworkTrajectory:
    reduction, nodes, count = network.coupling.reduction, network.nodes, network.size
    modes, period = reduction.modes, reduction.period
    phi = per_unit(phases, "phases", nodes)
    R = per_unit(amplitudes, "amplitudes", nodes, *[modes] * (modes > 1))
    if R.any() and (level == "averaged" or not modes):
        raise ArgumentError(
            'These equations have phases only. Leave the amplitudes out, or use level="reduced" '
            "with a reduction that has an amplitude."
        )
    R = R.reshape(count, -1)[:, :modes]
    names = {"dde": reduction.system.model.state_names, "reduced": reduction.variables}.get(
        level, reduction.variables[:1]
    )
    at = sampling_times(reduction, level, times, count * len(names))

    def history(sigma: Array) -> Array:
        phase = phi + sigma[:, None]
        past = frame_of(reduction).coordinates.advanced(R, sigma[:, None]) if modes else R
        if level == "dde":
            return frame_of(reduction).state(phase, past).reshape(sigma.size, -1)
        past = np.broadcast_to(past, (*phase.shape, modes))
        return np.concatenate([phase[..., None], past], axis=2).reshape(sigma.size, -1)

    options: dict[str, Any] = {"rtol": rtol}
    if level != "dde":  # a phase grows without bound, so its tolerance is absolute
        units = [period / (2 * np.pi), *[frame_of(reduction).amplitude_unit] * (len(names) - 1)]
        options = {"rtol": 1e-14, "atol": rtol * np.tile(units, count)}
    if level == "averaged":
        network._check_averaging()
        field, past, state = averaged_field(network), constant_past(phi, 1.0), phi
    else:
        if level == "reduced":
            require_before_pole(reduction, R, phi)
        field = unit_field(network, level)
        past, state, _ = stored_history(History(history), field, rtol)
        options["max_step"] = period / _STEPS_PER_TURN
    labels = [f"{name} of unit {node}" for node in nodes for name in names]
    integrator = _Integrator(field, labels, past, state, **options)
    integrator.batch = max(1, _ITEMS_PER_CALL // (network.matrix.nnz + 10 * count))
    try:
        values = run(integrator, at, {}, False)[0].reshape(at.size, count, -1)
    except Breakdown:
        last = integrator.state.reshape(count, -1)[:, 1:]
        if level == "reduced" and near_range_end(reduction, last):
            raise out_of_range(reduction) from None
        raise
    if level == "averaged":
        values += at[:, None, None]
    phase, rest = matched(reduction, level, times, at, values, phi)
    return NetworkTrajectory(reduction, level, frozen(times), phase, rest, network)
