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
from delaycc.analysis.variables import NEGLIGIBLE_RTOL, PhasesAndAmplitudes
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.integrator import Integrator
from delaycc.errors import ModelError, warn
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, lookup
from delaycc.reduction.equations.native import native_structure, reduced_code
from delaycc.reduction.equations.structure import Structure
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle
from delaycc.stages.runs import run, stored_history
from delaycc.stages.system import field_of

# A kick is this part of a state's swing, or of a radian. The second difference is off by its
# square, and by the integrator's tolerance over its square.
_KICK = 5e-3
_TOLERANCE = 1e-11
# A run lasts until the slowest mode has fallen to exp(−9), which is 1e-4. That mode is taken to
# have at least the multiplier below, and a kernel to end where this part of its weight is left.
_DECAY = 9.0
_FAST_MULTIPLIER = 1e-3
_KERNEL_TAIL = 1e-6
# Two parts of the mean size of D²Θ: the error to aim for, and the error that gets a warning.
_ACCURACY = 1e-3
_ROUGH = 1e-2
_MOST_PHASES = 512
# A path ends where the frame's denominator, which is 1 on the cycle, falls to this.
_NEAR_POLE = 0.1


@dataclass(frozen=True, eq=False)
class _Flow:
    """An equation, and its free solution `path(φ)` with the slope `slope(φ)`, each (phases, n).

    `jump(φ, g)` is the change in its variables when the model's states are kicked by g.
    """

    field: Field
    names: Sequence[str]
    path: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    scale: Array
    jump: Callable[[Array, Array], Array]

    def curvature(self, phi: float, jump: Array, times: Array) -> float:
        """The second derivative of Θ along a jump at the phase φ, from the solution at `times`."""
        history = History(lambda sigma: self.path(phi + sigma))
        past, state, _ = stored_history(history, self.field, _TOLERANCE)
        leads = np.zeros(3)
        for k, sign in enumerate((-1, 0, 1)):
            integrator = Integrator(
                self.field,
                self.names,
                past,
                state + sign * jump,
                rtol=NEGLIGIBLE_RTOL,
                atol=_TOLERANCE * self.scale,
                max_step=float(np.ptp(times)) / 4,
            )
            values = run(integrator, times, {}, False)[0]
            # A few Gauss-Newton steps find the shift of the free solution that fits the run.
            for _ in range(4):
                at = phi + times + leads[k]
                slope = self.slope(at) / self.scale
                miss = (values - self.path(at)) / self.scale
                leads[k] += (slope * miss).sum() / (slope**2).sum()
        return float(leads @ [1, -2, 1])


def _full_flow(frame: Frame) -> _Flow:
    profile = profile_of(frame.cycle)
    field = field_of(frame.cycle.system)
    names = frame.model.state_names
    orbit = frame.orbit
    if orbit.winding is None:
        return _Flow(field, names, profile, profile.derivative(), orbit.scale, lambda _, g: g)
    return _Flow(field, names, orbit.unwound, orbit.slope, orbit.scale, lambda _, g: g)


def _reduced_flow(frame: Frame) -> _Flow:
    along = np.eye(1 + frame.modes)[0]
    return _Flow(
        reduced_code(frame, [sp.S.Zero] * len(frame.model.states)).bind(frame.model.parameters),
        frame.variables,
        path=lambda phi: np.outer(phi, along),
        slope=lambda phi: np.outer(np.ones_like(phi), along),
        scale=PhasesAndAmplitudes(frame).scale,
        jump=lambda phi, kick: cycle_response(frame, phi) @ kick,
    )


def cycle_response(frame: Frame, phi: Array) -> Array:
    """How a unit kick on the cycle moves (φ, R), with the shape (..., 1 + modes, n)."""
    return frame.kick_response(np.asarray(phi), np.zeros(frame.modes))


def settling_time(cycle: Cycle) -> float:
    """How long a solution from near the cycle takes to be on it."""
    slowest = np.abs(solved_cycle(cycle).others).max(initial=_FAST_MULTIPLIER)
    memory = solved_cycle(cycle).orbit.grid.field.reach(_KERNEL_TAIL)
    return float(cycle.period * _DECAY / -np.log(slowest) + memory)


def _mean_curvature(frame: Frame, sources: Sources, flow: _Flow) -> float:
    """The mean over the cycle of ½ Σk D²Θ[gk, gk], where Θ is the asymptotic phase of the flow."""
    period = frame.period
    radian = period / (2 * np.pi)
    times = settling_time(frame.cycle) + np.linspace(0, period, 33)[:-1]
    vectors = on_cycle(frame.cycle, sources.vectors)

    def at(phases: Array) -> Array:
        """Rows of Σk D²Θ[gk, gk], and of its natural size Σk (Z · gk)² in radians."""
        rows = np.zeros((phases.size, 2))
        for row, phi, kicks in zip(rows, phases, vectors(phases), strict=True):
            for kick in kicks:
                advance = (cycle_response(frame, phi) @ kick)[0]
                size = max(np.abs(kick / frame.orbit.scale).max(), abs(advance) / radian) / _KICK
                if size:
                    row[0] += flow.curvature(phi, flow.jump(phi, kick) / size, times) * size**2
                    # Where the phase does not respond, the runs' own error is all that is left.
                    row[1] += advance**2 / radian + _TOLERANCE / _ACCURACY * radian * size**2
        return rows

    count = 16
    rows = at(np.arange(count) * period / count)
    while True:
        between = at((np.arange(count) + 0.5) * period / count)
        error = abs(between[:, 0].mean() - rows[:, 0].mean()) / 2
        rows = np.vstack([rows, between])
        count *= 2
        size = np.abs(rows).mean(axis=0).max()
        if error <= _ACCURACY * size or count >= _MOST_PHASES:
            break
    if error > _ROUGH * size:
        warn(
            f"The shift of the mean frequency has an estimated error of {error / 2:.1g}, because "
            'the response is very sharp. Compare with a simulation at level="dde".'
        )
    return float(rows[:, 0].mean() / 2)


def why_no_paths(frame: Frame) -> str:
    """Why the noisy delay equation cannot be simulated, as a clause, or else an empty string."""
    if frame.model.events:
        return "its steps of one size do not locate an event"
    if frame.orbit.grid.field.neutral:
        return "a noisy path has no derivative for a neutral term to read"
    if frame.orbit.trivial > 1:
        return "a modulated wave has more than one phase to fit"
    return ""


def frequency_shift(frame: Frame, sources: Sources) -> float:
    """The mean of φ' − 1 of the noisy delay equation, to second order in the noise."""
    orbit = frame.orbit
    kinds = {
        "jumps or events": orbit.itinerary is not None or bool(frame.model.events),
        "a continuous symmetry": bool(orbit.generators),
        "a neutral term": orbit.grid.field.neutral,
        "a delay that varies": orbit.grid.field.varying,
        "a nonlinear conserved quantity": not getattr(orbit.conserved, "linear", True),
    }
    paths = "" if why_no_paths(frame) else ', and so are paths at level="dde"'
    for kind, present in kinds.items():
        if present:
            raise ModelError(
                'The shift of the mean frequency, which paths at level="reduced" need too, is not '
                f"supported for a cycle with {kind}. The phase diffusion is{paths}."
            )
    drift = on_cycle(frame.cycle, [sources.drift])
    direct = mean_of(
        lambda phi: (cycle_response(frame, phi)[:, :1] * drift(phi)).sum(axis=2),
        frame.response.function.mesh,
    )
    return float(direct[0]) + _mean_curvature(frame, sources, _full_flow(frame))


def reduced_field(frame: Frame, sources: Sources, shift: float) -> Field:
    """Itô's equation for y = (φ, R), as the drift and then the vector of each source:

        dy = (f + B drift + ½ Σk (∂B/∂y · B gk) gk + c) dt + Σk B gk dWk.

    B(y) is the response. Only B is differentiated: a kick moves the present state by all of gk,
    not by the part of it that the kept modes hold, so the change of gk is the delay equation's own
    `drift`. The constant c, in φ alone, is what the modes left out add to the mean frequency.
    """
    model = sources.model
    states = tuple(map(sp.Function, frame.variables))
    y = [state(t) for state in states]
    structure = native_structure(frame, y)
    forcing = [structure.on_manifold(e) for e in sources.drift]
    drift = sp.Matrix(structure.right_hand_sides(forcing, "nonlinear"))
    # What the noise adds to φ' is kept apart, since the round-off in the rest could outweigh it.
    added = structure.right_hand_sides(forcing, "nonlinear", drift=False)[0]
    vectors = []
    for vector in sources.vectors:
        marks = [sp.S.Zero if term == 0 else sp.Dummy() for term in vector]
        filled = {marks[k]: structure.on_manifold(g) for k, g in enumerate(vector) if g != 0}
        pushes = sp.Matrix(structure.right_hand_sides(marks, "nonlinear", drift=False))
        correction = pushes.applyfunc(lambda e, v=pushes: _along(e, y, v) / 2).xreplace(filled)
        drift += correction
        added += correction[0]
        vectors += list(pushes.xreplace(filled))

    grid = GridField(lowered(states, (added,)).bind(model.parameters))
    along = np.eye(len(y))[:, :1]
    mesh = frame.response.function.mesh
    kept_shift = mean_of(lambda phi: grid.values(phi, along * phi).T, mesh)[0]
    if frame.has_pole:
        # In such a frame φ is not the asymptotic phase, whose curvature adds to the shift.
        kept_shift += _mean_curvature(frame, sources, _reduced_flow(frame))
    # The drift is NaN where the equations do not hold, so that no step can pass there unseen.
    drift[0] += sp.Piecewise((0, _holds(frame, structure)))
    drift[0] += sp.Float(shift - kept_shift)
    return lowered(states, (*drift, *vectors)).bind(model.parameters)


def _holds(frame: Frame, structure: Structure) -> sp.Basic:
    """The condition that (φ, R) is clear of the frame's pole, and in the range of its series."""
    conditions = []
    if frame.has_pole:
        conditions.append(1 + structure.shear(0) > _NEAR_POLE)
    if frame.series_range is not None:
        low, high = frame.series_range
        first, *others = structure.amplitudes
        if others:
            conditions.append(sp.Add(*(r**2 for r in structure.amplitudes)) <= high**2)
        else:
            conditions += [first >= low, first <= high]
    return sp.And(*conditions)


def _along(expression: sp.Expr, variables: Sequence[sp.Expr], direction: sp.Matrix) -> sp.Expr:
    """The derivative along a direction of an expression in variables and tables of the first."""
    changes = dict(zip(variables, direction, strict=True))
    for table in expression.atoms(Lookup):
        changes[table] = lookup(table.args[0].table.derivative(), table.args[1]) * direction[0]
    marks = {leaf: sp.Dummy() for leaf in changes}
    plain = expression.xreplace(marks)
    back = {mark: leaf for leaf, mark in marks.items()}
    return sp.Add(*(plain.diff(marks[leaf]).xreplace(back) * changes[leaf] for leaf in changes))
