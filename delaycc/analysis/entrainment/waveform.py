"""A periodic force: its checks, its terms in each equation, and the angles at which it jumps."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.entrainment.admission import (
    require_kickable,
    require_modulable,
    require_symmetry,
)
from delaycc.analysis.entrainment.modulation import modulation
from delaycc.analysis.entrainment.pulses import TURN as TURN
from delaycc.analysis.entrainment.pulses import Impulse, impulse_at, separated
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.roots import changes
from delaycc.engine.search.cycles import orbit_jumps
from delaycc.errors import DelayccError, ModelError
from delaycc.model.arguments import ExpressionLike
from delaycc.model.model import Model, states_of
from delaycc.model.reads import reads_of
from delaycc.model.symbols import fresh_name, t, theta
from delaycc.model.tables import Lookup
from delaycc.model.values import as_expression
from delaycc.stages.conserving import require_conserving
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.symmetry import turning_force

# A 2π-periodic expression in theta for each forced state or modulated parameter.
WaveformLike: TypeAlias = Mapping[Any, ExpressionLike]

# Jumps are sought at this many angles, so each switch may flip this often in a turn.
_SCAN = 2**14
# After this many halvings, a bracket from the scan is as narrow as rounding allows.
_HALVINGS = 44
# A force that depends on the state is sampled at this many phases of the cycle.
_PHASES = 7
# A periodic force repeats to this part of its size, even with the rounding of several turns.
_PERIODIC = 1e-9
# The end of an interval is read this many radians away from a possible jump.
_INSIDE = 1e-12
# Jumps that are closer than this many radians are one jump.
_SAME_JUMP = 1e-9
# One interval may add this much to the relative error of the force's mean.
_RESOLVED = 1e-13
# A part of the force that is this much smaller than the largest needs no digits of its own.
_NEGLIGIBLE = 1e-6
# A peak that is this many times the mean size is a pole.
_UNBOUNDED = 1e9
_EXAMPLE = "such as {{{}: sp.sin(dc.theta)}}"


class Waveform:
    """`terms` is the force on each state, in the symbols `angle` and `strength`.

    `linear` is its derivative by the strength at 0, which is what the averaged equations use. A
    modulated parameter p becomes p + strength · waveform. For a modulated wave, `linear` is in the
    frame that turns with the cycle, and `terms` is not. Neither holds the `impulses`, whose jumps
    are in the symbol `area`. `grid` gives `linear` on the `forced` states, and each of the
    `impulse_grids` the sizes of one impulse on them.
    """

    def __init__(self, cycle: Cycle, given: WaveformLike) -> None:
        model = self.model = cycle.system.model
        self._orbit = solved_cycle(cycle).orbit
        self.angle, self.strength, self.ratio, self.area = (
            sp.Symbol(fresh_name(name, model.names))
            for name in ("theta", "strength", "ratio", "area")
        )
        self.given = _by_name(model, given)
        renamed = {name: self._renamed(name, value) for name, value in self.given.items()}
        smooth, pulses = separated(model, renamed, self.angle)
        self.linear, modulated = self._parts(smooth)
        self.terms = tuple(self.strength * term for term in self.linear)
        if modulated:
            terms, slopes = modulation(model, modulated, self.strength, cycle.period)
            self.terms = tuple(map(sp.Add, self.terms, terms))
            self.linear = tuple(map(sp.Add, self.linear, slopes))
        found = (self._impulse(angle, sizes, modulated) for angle, sizes in pulses.items())
        self.impulses = tuple(one for one in found if any(size != 0 for size in one.sizes))
        if not (self.impulses or any(term.has(self.angle) for term in self.linear)):
            raise ModelError(
                "The force does not vary, so there is nothing to lock to. Give a periodic function "
                f"of dc.theta, {_EXAMPLE.format(model.state_names[0])}."
            )
        require_symmetry(model, self._orbit, [self.terms, *(one.sizes for one in self.impulses)])
        self.linear = self.turned(self.linear)
        parts = [self.linear, *(self.turned(one.sizes) for one in self.impulses)]
        self.forced = [i for i in range(len(self.linear)) if any(part[i] != 0 for part in parts)]
        self.reads_state = any(term.has(AppliedUndef) for part in parts for term in part)
        self.grid, *self.impulse_grids = (
            self._on_grid([part[i] for i in self.forced]) for part in parts
        )
        self._require_periodic()
        for part, grid in zip(parts, [self.grid, *self.impulse_grids], strict=True):
            self._require_periodic_in_angles(grid)
            require_conserving(cycle, part, "force")
        for impulse, grid in zip(self.impulses, self.impulse_grids, strict=True):
            if not np.isfinite(self._on_cycle(grid, np.zeros(1))).all():
                raise _not_finite(impulse.angle)
            require_kickable(self._orbit, grid)

    def _parts(
        self, waveforms: Mapping[str, sp.Expr]
    ) -> tuple[tuple[sp.Expr, ...], dict[sp.Symbol, sp.Expr]]:
        """The canonical push on each state, and the canonical change of some parameters."""
        model = self.model
        pushes = {name: e for name, e in waveforms.items() if _is_state(model, name)}
        others = {name: e for name, e in waveforms.items() if name not in pushes and e != 0}
        changes = _by_parameter(model, others)
        if changes:
            require_modulable(model, self._orbit, changes)
        # The changes are made canonical as a force on some state that takes one.
        thresholds = states_of(model).thresholds
        carrier = [name for name in model.state_names if name not in thresholds][-1]
        for parameter, change in changes.items():
            terms = model.perturbation({carrier: change}, [self.angle])
            changes[parameter] = terms[model.index(carrier)]
        return model.perturbation(pushes, [self.angle]), changes

    def _impulse(
        self, angle: float, sizes: Mapping[str, sp.Expr], modulated: Mapping[sp.Symbol, sp.Expr]
    ) -> Impulse:
        # A state that is named with 0 settles a doubt about which derivative is forced.
        named = {**dict.fromkeys(self.given, sp.S.Zero), **sizes}
        return impulse_at(self.model, angle, *self._parts(named), modulated, self.area)

    @property
    def rough(self) -> bool:
        """Whether it has endless harmonics, from a jump, a kink or an impulse."""
        return bool(self.breaks.size or self.impulses)

    @cached
    def mean_sizes(self) -> Array:
        """The mean over theta of the force's largest size on the cycle, for each forced state."""
        sizes = np.abs(self._on_cycle(self.grid, self.mesh.nodes)).max(axis=1) @ self.mesh.weights
        for grid in self.impulse_grids:
            sizes += np.abs(self._on_cycle(grid, np.zeros(1))).max(axis=(1, 2)) / TURN
        return np.asarray(sizes)

    def turned(
        self, terms: Sequence[sp.Expr], rates: Sequence[sp.Expr] | None = None
    ) -> tuple[sp.Expr, ...]:
        """A force in the frame that turns at a rate for each rotation: by default, the cycle's."""
        cycle = self._orbit
        turning = [k for k, one in enumerate(cycle.generators) if one.matrix is not None]
        if rates is None:
            rates = [sp.Float(cycle.rates[k]) for k in turning]
        for k, rate in zip(turning, rates, strict=True):
            terms = turning_force(self.model, terms, cycle.generators[k], rate)
        return tuple(terms)

    def _renamed(self, name: str, value: sp.Expr) -> sp.Expr:
        """In a waveform `theta` is always the force's angle, even if the model has a theta."""
        reads = [read for read in reads_of(value) if isinstance(read, AppliedUndef)]
        outside = value.xreplace({call: sp.Dummy() for call in value.atoms(AppliedUndef)})
        if any(symbol.name == t.name for symbol in outside.free_symbols):
            raise ModelError(
                f"The waveform of {name} depends on t, so it is not periodic in theta. Write it in "
                "dc.theta, which grows by 2*pi in each period of the force. A train of impulses "
                "is DiracDelta(theta)."
            )
        angles = [symbol for symbol in value.free_symbols if symbol.name == theta.name]
        if angles and any(read.has(*angles) for read in reads):
            raise ModelError(
                f"A delay in the waveform of {name} depends on theta. Delays must be constant in "
                "theta there. To modulate a delay, make its parameter a key of the waveform."
            )
        return value.xreplace(dict.fromkeys(angles, self.angle))

    def _on_grid(self, expressions: list[sp.Expr], angle: sp.Expr = t, at: float = 0) -> GridField:
        """The expressions with the angle as the grid's time, or else as a constant."""
        code = lowered(
            self.model.states, tuple(e.xreplace({self.angle: angle}) for e in expressions)
        )
        spacing = 2 * float(np.mean(self._orbit.profile.mesh.widths))
        field = code.bind({**self.model.parameters, self.angle: at})
        return GridField(with_reach(field, self._orbit.profile, self._orbit.winding), spacing)

    def _phases(self, count: int) -> Array:
        return (np.arange(count) + 0.3) * self._orbit.profile.period / count

    def _on_cycle(
        self, grid: GridField, angles: Array, switches: bool = False, phases: Array | None = None
    ) -> Array:
        """The grid's outputs or switches, with the shape (rows, phases, angles)."""
        if phases is None:
            phases = self._phases(_PHASES if self.reads_state else 1)
        count = phases.size
        taps = grid.taps(self._orbit.profile, phases, self._orbit.winding)
        evaluate = grid.switches if switches else grid.values
        values = evaluate(np.tile(angles, count), taps.repeat(angles.size, axis=1))
        return values.reshape(-1, count, angles.size)

    def at_phases(self, angle: float, phases: Array) -> Array:
        """`linear` at one angle along the cycle, with the shape (forced states, phases)."""
        return self._on_cycle(self.grid, np.array([angle]), phases=phases)[..., 0]

    def sampled(self, expressions: list[sp.Expr], angles: Array) -> Array:
        """Expressions in the angle and the states, with the shape (rows, phases, angles)."""
        return self._on_cycle(self._on_grid(expressions), angles)

    def is_periodic(self, expression: sp.Expr) -> bool:
        return self._repeats(self._on_grid([expression]))

    @cached
    def _test_angles(self) -> Array:
        """Angles that no symmetry singles out, and one between each two jumps."""
        edges = np.append(self.breaks, self.breaks[:1] + TURN)
        return np.append((np.arange(97) + 0.4142) * TURN / 97, (edges[1:] + edges[:-1]) / 2)

    def _repeats(self, grid: GridField) -> bool:
        turns = (0, 1, -1, 10)
        first, *others = (self._on_cycle(grid, self._test_angles + k * TURN) for k in turns)
        size = np.abs(first).max(axis=(1, 2), keepdims=True)
        return all((np.abs(other - first) <= _PERIODIC * size).all() for other in others)

    def _require_periodic(self) -> None:
        finite = np.isfinite(self._on_cycle(self.grid, self._test_angles)).all(axis=(0, 1))
        if not finite.all():
            raise _not_finite(self._test_angles[~finite][0])
        if not self._repeats(self.grid):
            raise ModelError(
                f"The waveform {reprlib.repr(str(self.given))} is not periodic in theta with the "
                "period 2*pi. Use whole multiples of theta, as in sin(2*theta), or write "
                "Mod(theta, 2*pi) for theta. The argument `ratio` sets the frequency."
            )

    def _require_periodic_in_angles(self, grid: GridField) -> None:
        if self._orbit.winding is None or not self.reads_state:
            return
        first, later = (
            self._on_cycle(grid, self._test_angles, phases=self._phases(_PHASES) + shift)
            for shift in (0, self._orbit.profile.period)
        )
        if (np.abs(later - first) > _PERIODIC * np.abs(first).max((1, 2), keepdims=True)).any():
            raise ModelError(
                "The force reads an angle that winds, and is not the same after a turn of the "
                "cycle, so no state can repeat. Read the angle through its sine or cosine."
            )

    @cached
    def breaks(self) -> Array:
        """The angles in one turn at which the force jumps or has a kink, whatever the state."""
        lookups = {data for term in self.linear for data in term.atoms(Lookup)}
        tables = [
            (self._on_grid([data.args[1]]), data.args[0].table.edges)
            for data in lookups
            if not data.has(AppliedUndef)
        ]

        def sides(angles: Array) -> Array:
            switches = self._on_cycle(self.grid, angles, switches=True)
            timed = (switches == switches[:, :1]).all(axis=(1, 2))
            pieces = [np.searchsorted(e, self._on_cycle(g, angles)[0, 0]) for g, e in tables]
            return np.vstack([(switches[:, 0] > 0) & timed[:, None], *pieces])

        if not (self.grid.field.function.switches or tables):
            return np.empty(0)
        angles = (np.arange(_SCAN + 1) - 1) * TURN / _SCAN
        _, high = changes(sides, angles, _HALVINGS)
        found = np.sort((high + _INSIDE) % TURN - _INSIDE)
        result: Array = found[np.diff(found, append=found[:1] + TURN) > _SAME_JUMP]
        return result

    @cached
    def mesh(self) -> Mesh:
        """Intervals of the angle, on each of which the force is a polynomial to rounding."""

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            angles = inner_points(mesh).ravel()
            values = self._on_cycle(self.grid, angles).reshape(-1, angles.size).T
            sizes = np.abs(values).max(axis=1)
            integral = sizes.reshape(mesh.points.shape)[:, DEGREE // 2] @ mesh.widths
            if not sizes.max() <= _UNBOUNDED * integral:
                raise _not_finite(angles[np.argmax(sizes)])
            fitted = Periodic.from_points(mesh, values)
            tail, height = fitted.tails()
            floor = _NEGLIGIBLE * height.max() + 1e-300
            return fitted, (tail / (height.max(axis=0) + floor)).max(axis=1) * mesh.widths / TURN

        edges = self.breaks if self.breaks.size else np.zeros(1)
        first = Mesh(np.append(edges, edges[0] + TURN)).no_wider(
            TURN / (2 if self.reads_state else 16)
        )
        return adapt(first, attempt, _RESOLVED)[0].mesh

    @cached
    def kinked(self) -> bool:
        """Whether the cycle crosses a switch of the force. Only a cycle with jumps takes a jump."""
        cycle, winding = self._orbit.profile, self._orbit.winding
        crossed = any(
            Orbit(grid, cycle, self._orbit.scale, np.inf, np.empty(0), winding).kinked
            for grid in self.impulse_grids
        )
        if not (self.reads_state and self.grid.field.function.switches):
            return crossed
        times = fine_times(cycle)
        for angle in self.mesh.points[:, [3, 8, 13]].ravel()[:: 1 + self.mesh.widths.size // 8]:
            grid = self._on_grid([self.linear[i] for i in self.forced], self.angle, angle)
            along = Orbit(grid, cycle, self._orbit.scale, np.inf, np.empty(0), winding)
            if self._orbit.itinerary is None and orbit_jumps(along):
                raise ModelError(
                    "The force jumps as a function of the state, on the cycle, so locked states "
                    "have no linearization. Replace that jump with a steep sigmoid, such as tanh. "
                    "Jumps in theta alone are fine."
                )
            sides = grid.switches(times, grid.taps(cycle, times, winding)) > 0
            crossed |= bool((sides != sides[:, :1]).any())
        return crossed


def inner_points(mesh: Mesh) -> Array:
    """The mesh's points, with each end moved just inside its interval."""
    gap = np.minimum(_INSIDE, 1e-3 * mesh.widths)[:, None]
    result: Array = np.clip(mesh.points, mesh.edges[:-1, None] + gap, mesh.edges[1:, None] - gap)
    return result


def _not_finite(angle: float) -> ModelError:
    return ModelError(
        f"The waveform is infinite or NaN near theta = {angle % TURN:.4g}. Give one that is finite "
        "and periodic at every theta; sampled data need Mod(theta, 2*pi) as their time."
    )


def _is_state(model: Model, name: str) -> bool:
    return name in model.state_names or bool(states_of(model).complex_positions(name))


def _by_parameter(model: Model, changes: Mapping[str, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The change of each real parameter. A complex one has two."""
    result: dict[sp.Symbol, sp.Expr] = {}
    for name, change in changes.items():
        parts = {name: change}
        if name in model.complex_parts:
            real, imaginary = model.complex_parts[name]
            parts = {real: sp.re(change, evaluate=False), imaginary: sp.im(change, evaluate=False)}
        for part, value in parts.items():
            parameter = model.parameter(part)
            result[parameter] = result.get(parameter, sp.S.Zero) + value
    return result


def _name_of(model: Model, key: Any) -> str:
    """The name of a state or a parameter, which may be complex."""
    positions = states_of(model).complex_positions(key)
    for name, (real, _) in model.complex_parts.items():
        if positions and real == model.state_names[positions[0]]:
            return name
        if str(key) == name and real not in model.quantities:
            return name
    try:
        return model.state_names[model.index(key)]
    except DelayccError as not_a_state:
        try:
            return str(model.parameter(key).name)
        except DelayccError as not_a_parameter:
            raise ModelError(f"In the waveform: {not_a_state} {not_a_parameter}") from None


def _by_name(model: Model, given: WaveformLike) -> dict[str, sp.Expr]:
    """The waveform of each state or parameter, by its name."""
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            "A waveform maps a state or a parameter to a periodic function of dc.theta, "
            f"{_EXAMPLE.format(model.state_names[0])}; this is {reprlib.repr(given)}."
        )
    result: dict[str, sp.Expr] = {}
    for key, value in given.items():
        name = _name_of(model, key)
        if name in result:
            raise ModelError(f"The waveform gives {name} twice. Write one expression for it.")
        result[name] = as_expression(value, f"The waveform of {name}")
    return result
