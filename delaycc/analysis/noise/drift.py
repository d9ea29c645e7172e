"""What noise does to the mean of the phase, and the Itô form of the reduced equations.

By Itô's lemma the asymptotic phase Θ drifts at 1 + Z · drift + ½ Σk D²Θ[gk, gk]. The second
derivative holds every Floquet mode, since white noise excites them all, so it is measured on the
delay equation, as a second difference over small kicks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.analysis.noise.sources import Sources, mean_of, on_cycle
from delaycc.analysis.paths import NEAR_POLE
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.integrator import Integrator
from delaycc.errors import warn
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, lookup
from delaycc.reduction.equations.native import native_structure, reduced_code, write_tables
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle
from delaycc.stages.runs import run, stored_history
from delaycc.stages.system import field_of, lowered

# Of a state's swing and of a radian. The second difference is off by its square, and by the
# integrator's tolerance over its square.
_KICK = 5e-3
_RTOL = 1e-11
_DECAY = 9.0  # a run lasts until the slowest mode has fallen to exp(−9), which is 1e-4
_ACCURACY = 1e-3  # of the mean size of D²Θ over the cycle
_MOST_PHASES = 512
_ROUGH = 1e-2  # an error above this gets a warning


@dataclass(frozen=True, eq=False)
class _Flow:
    """An equation, and its free solution `path(φ)` with the slope `slope(φ)`, each (phases, n)."""

    field: Field
    names: Sequence[str]
    path: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    scale: Array

    def curvature(self, phi: float, kick: Array, times: Array) -> float:
        """The second derivative of Θ along a kick at the phase φ, from the solution at `times`."""
        history = History(lambda sigma: self.path(phi + sigma))
        past, state, _ = stored_history(history, self.field, _RTOL)
        leads = np.zeros(3)
        for k, sign in enumerate((-1, 0, 1)):
            integrator = Integrator(
                self.field, self.names, past, state + sign * kick, rtol=1e-14,
                atol=_RTOL * self.scale, max_step=float(np.ptp(times)) / 4,
            )  # fmt: skip
            values = run(integrator, times, {}, False)[0]
            for _ in range(4):
                at = phi + times + leads[k]
                slope, miss = self.slope(at) / self.scale, (values - self.path(at)) / self.scale
                leads[k] += (slope * miss).sum() / (slope**2).sum()
        return float(leads @ [1, -2, 1])


def settling_time(cycle: Cycle) -> float:
    """How long a solution from near the cycle takes to be on it."""
    slowest = np.abs(solved_cycle(cycle).others).max(initial=1e-3)
    return float(cycle.period * _DECAY / -np.log(slowest) + field_of(cycle.system).reach(1e-6))


def _mean_curvature(reduction: Reduction, sources: Sources, level: str) -> float:
    """The mean over the cycle of ½ Σk D²Θ[gk, gk], for the equations of one level."""
    cycle, period, model = reduction.cycle, reduction.period, reduction.system.model
    scale, radian = solved_cycle(cycle).orbit.scale, period / (2 * np.pi)
    if level == "dde":
        shape = profile_of(cycle)
        flow = _Flow(field_of(cycle.system), model.state_names, shape, shape.derivative(), scale)
    else:
        along = np.eye(1 + reduction.modes)[0]
        flow = _Flow(
            reduced_code(frame_of(reduction), [sp.S.Zero] * scale.size).bind(model.parameters),
            reduction.variables,
            lambda phi: np.outer(phi, along), lambda phi: np.outer(np.ones_like(phi), along),
            np.where(along, radian, frame_of(reduction).amplitude_unit),
        )  # fmt: skip
    times, vectors = (
        settling_time(cycle) + np.linspace(0, period, 33)[:-1],
        on_cycle(cycle, sources.vectors),
    )

    def at(phases: Array) -> Array:
        """Rows of Σk D²Θ[gk, gk], and of its natural size Σk (Z · gk)² in radians."""
        rows = np.zeros((phases.size, 2))
        for row, phi, kicks in zip(rows, phases, vectors(phases), strict=True):
            for kick in kicks:
                moved = reduction.response(phi) @ kick
                if size := max(np.abs(kick / scale).max(), abs(moved[0]) / radian) / _KICK:
                    own = (kick if level == "dde" else moved) / size
                    row += flow.curvature(phi, own, times) * size**2, moved[0] ** 2 / radian
        return rows

    count = 16
    rows = at(np.arange(count) * period / count)
    while True:
        between = at((np.arange(count) + 0.5) * period / count)
        error = abs(between[:, 0].mean() - rows[:, 0].mean()) / 2
        rows, count = np.vstack([rows, between]), 2 * count
        size = np.abs(rows).mean(axis=0).max()
        if error <= _ACCURACY * size or count >= _MOST_PHASES:
            break
    if error > _ROUGH * size:
        warn(
            f"The shift of the mean frequency has an estimated error of {error / 2:.1g}, because "
            'the response is very sharp. Compare with a simulation at level="dde".'
        )
    return float(rows[:, 0].mean() / 2)


def frequency_shift(reduction: Reduction, sources: Sources) -> float:
    """The mean of φ' − 1 of the noisy delay equation, to second order in the noise."""
    drift = on_cycle(reduction.cycle, [sources.drift])
    direct = mean_of(
        lambda phi: (reduction.response(phi)[:, :1] * drift(phi)).sum(axis=2),
        frame_of(reduction).response.function.mesh,
    )
    return float(direct[0]) + _mean_curvature(reduction, sources, "dde")


def reduced_field(reduction: Reduction, sources: Sources, shift: float) -> Field:
    """Itô's equation for y = (φ, R), as the drift and then the vector of each source:

        dy = (f + B drift + ½ Σk (∂B/∂y · B gk) gk + c) dt + Σk B gk dWk.

    B(y) is the response. Only B is differentiated: a kick moves the present state by all of gk,
    not by the part of it that the kept modes hold, so the change of gk is the delay equation's own
    `drift`. The constant c, in φ alone, is what the modes left out add to the mean frequency.
    """
    model, n = sources.model, len(sources.drift)
    states = tuple(map(sp.Function, reduction.variables))
    y = [state(t) for state in states]
    structure = native_structure(frame_of(reduction), y)
    drift = sp.Matrix(
        structure.right_hand_sides([structure.on_manifold(e) for e in sources.drift], "nonlinear")
    )
    vectors = []
    for vector in sources.vectors:
        marks = [sp.S.Zero if term == 0 else sp.Dummy() for term in vector]
        filled = {marks[k]: structure.on_manifold(vector[k]) for k in range(n) if vector[k] != 0}
        pushes = sp.Matrix(structure.right_hand_sides(marks, "nonlinear", drift=False))
        drift += pushes.applyfunc(lambda e, v=pushes: _along(e, y, v) / 2).xreplace(filled)
        vectors += list(pushes.xreplace(filled))

    grid = GridField(lowered(states, (drift[0] - 1,)).bind(model.parameters))
    rest = np.eye(len(y))[:, :1]
    own = mean_of(
        lambda phi: grid.values(phi, rest * phi).T, frame_of(reduction).response.function.mesh
    )[0]
    if (shear := frame_of(reduction).shear) is not None:
        own += _mean_curvature(reduction, sources, "reduced")  # here φ is not the asymptotic phase
        # NaN at the frame's pole, so that no step can leap over it unseen.
        drift[0] += sp.Piecewise((0, 1 + write_tables("", shear[0], y[0], y[1:]) > NEAR_POLE))
    drift[0] += sp.Float(shift - own)
    return lowered(states, (*drift, *vectors)).bind(model.parameters)


def _along(expression: sp.Expr, variables: Sequence[sp.Expr], direction: sp.Matrix) -> sp.Expr:
    """The derivative along a direction of an expression in variables and tables of the first."""
    changes = dict(zip(variables, direction, strict=True))
    for table in expression.atoms(Lookup):
        changes[table] = lookup(table.args[0].table.derivative(), table.args[1]) * direction[0]
    marks = {leaf: sp.Dummy() for leaf in changes}
    plain = expression.xreplace(marks)
    back = {mark: leaf for leaf, mark in marks.items()}
    return sp.Add(*(plain.diff(marks[leaf]).xreplace(back) * changes[leaf] for leaf in changes))
