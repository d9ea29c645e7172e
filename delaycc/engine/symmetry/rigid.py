"""Cycles that are nothing but a rotation, and their modes from the characteristic roots."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.roots import rightmost
from delaycc.engine.floquet.modes import Cluster, Mode, Profiles
from delaycc.engine.floquet.monodromy import Multipliers, multipliers
from delaycc.engine.floquet.normalization import normalized
from delaycc.engine.floquet.polishing import Defective
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import Layout, growth
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.scales import memory
from delaycc.engine.symmetry.finding import find_rotations
from delaycc.engine.symmetry.roots import Root, in_turning_frame, with_vectors
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.errors import LimitError

# A motion is rigid if it is so to this share of its size.
_RIGID = 1e-7
# The monodromy operator serves a wave whose memory holds at most this many periods, whose period
# holds at most this many of the quickest time scale, and whose multipliers are above this size.
MOST_PERIODS = 30
_MOST_TIME_SCALES = 2000
_LEAST_MULTIPLIER = 1e-11
# With no more time scales than this in a period, trying it is cheaper than finding out first.
_FEW_TIME_SCALES = 100
# A window has at least this many panels, which resolve the first few dozen roots.
_PANELS = 8
# The characteristic matrix is dense, and takes too long beyond this many states.
_MOST_STATES = 600
# A polynomial follows a sine to round-off over a quarter of its period.
_INTERVALS_PER_TURN = 4


@dataclass(frozen=True, eq=False)
class Turning:
    """The motion x(t) = exp(rate · t · G) x(0) along a `rotation`."""

    rotation: Rotation
    rate: float

    def mesh(self, start: float) -> Mesh:
        """A mesh of one turn, on which all the rotation's harmonics are resolved."""
        intervals = _INTERVALS_PER_TURN * self.rotation.planes[-1][0]
        return Mesh(start + np.linspace(0, 2 * math.pi / abs(self.rate), intervals + 1))

    def profile(self, state: Array) -> Periodic:
        """The circle that passes through a state at t = 0, less any drift."""
        mesh = self.mesh(0.0)
        angles = self.rate * mesh.points.ravel()
        circle = self.rotation.flow(angles, state) - np.outer(angles, self.rotation.drift)
        return Periodic.from_points(mesh, circle)


@dataclass(frozen=True, eq=False)
class Roots(Multipliers):
    """The multipliers exp(λT) of some characteristic `roots`.

    Their vectors are those at the start of the mesh. They go round with `turning`, unless that is
    None, as it is where only angles move.
    """

    roots: tuple[Root, ...] = ()
    turning: Turning | None = None

    def modes(self, solved: LinearDDE, orbit: Orbit, tolerance: float, count: int) -> list[Mode]:
        """Up to about `count` modes of the equation `solved`, besides the trivial ones."""
        nearest = sorted(self.roots, key=lambda root: abs(root.value))
        skipped = 0
        while skipped < orbit.unit_multipliers:
            root = nearest.pop(0)
            skipped += len(root.right) * (2 if root.value.imag else 1)
        modes: list[Mode] = []
        for root in sorted(nearest, key=lambda root: -root.value.real):
            if len(modes) >= count:
                break
            rates = np.full(len(root.right), root.value)
            if root.defective:
                refusal = partial(_refuse, complex(growth(-root.value, np.array(solved.period))))
                cluster = Cluster(solved, rates, 1, refusal, tolerance, defective=True)
            else:
                profiles, adjoints = self._functions(root, orbit.profile, solved.layout.scale)
                cluster = Cluster(solved, rates, 1, profiles, tolerance, adjoints=adjoints)
            modes += cluster.modes(paired=bool(root.value.imag))
        return modes

    def time_mode(self, solved: LinearDDE, orbit: Orbit, tolerance: float) -> Mode:
        """x' = rate · (G x + g). The field would give it only as a small difference of terms."""
        assert self.turning is not None
        mesh = orbit.profile.mesh
        motion = self.turning.rate * self.turning.rotation(orbit.profile(mesh.points.ravel()))
        profiles = Profiles((Periodic.from_points(mesh, motion),), orbit.error)
        return Mode(Cluster(solved, np.zeros(1), 1, profiles, tolerance), 0)

    def _functions(self, root: Root, cycle: Periodic, scale: Array) -> tuple[Profiles, Profiles]:
        """The normalized profiles of a root's modes, and their adjoints."""
        mesh = self.mesh
        profiles, adjoints = [], []
        for right, left in zip(root.right, root.left, strict=True):
            plain = Periodic.from_points(mesh, _carried(self.turning, mesh, right, False))
            profile = normalized(plain, cycle, scale)
            factor = np.vdot(profile.series / scale, plain.series / scale)
            factor /= np.vdot(profile.series / scale, profile.series / scale)
            profiles.append(profile)
            adjoint = _carried(self.turning, mesh, factor * left, True)
            adjoints.append(Periodic.from_points(mesh, adjoint))
        return Profiles(tuple(profiles), 0.0), Profiles(tuple(adjoints), 0.0)


def turning_of(orbit: Orbit) -> Turning | None:
    """The rotation that an orbit in the frame at rest goes round rigidly, if there is one."""
    if not _is_harmonic(orbit):
        return None
    profile = orbit.profile
    nodes = profile.mesh.nodes
    states = orbit.unwound(nodes)
    slopes = profile.derivative()(nodes)
    if orbit.winding is not None:
        slopes = slopes + orbit.winding / profile.period
    sizes = np.maximum(np.abs(states).max(axis=0), orbit.scale)
    slopes = slopes / sizes
    for rotation in find_rotations(orbit.grid.field, states[0], sizes):
        motion = rotation(states) / sizes
        turns = np.vdot(motion, slopes) / (np.vdot(motion, motion) + 1e-300)
        if np.abs(slopes - turns * motion).max() <= _RIGID * np.abs(slopes).max():
            # Where only the harmonic m is alive, a period is one m-th of a turn.
            parts = round(2 * math.pi / abs(turns * profile.period))
            return Turning(rotation, math.copysign(2 * math.pi / profile.period, turns) / parts)
    return None


def cycle_multipliers(
    orbit: Orbit, equation: LinearDDE, count: int, **options: float
) -> Multipliers:
    """As `multipliers`, but from the characteristic roots where a rigid rotation needs them.

    Where only angles move, they are always used. A wave that the monodromy operator can serve is
    left to it, so that its exponents follow the convention of every other cycle.
    """
    ordinary = cache(partial(multipliers, equation, count, **options))
    if orbit.profile.size > _MOST_STATES:
        return ordinary()
    if orbit.winding is not None and _is_autonomous(orbit, equation):
        return _roots(orbit, _at_start(orbit, equation), None, count)
    if not _is_harmonic(orbit):
        return ordinary()
    period = orbit.profile.period
    present = _at_start(orbit, equation)
    reach = memory(orbit.linear_grid.field)
    wanted = count if reach else min(count, orbit.profile.size)
    time_scales = period / present.step if reach <= MOST_PERIODS * period else math.inf
    if time_scales <= _FEW_TIME_SCALES and _resolved(ordinary()) >= wanted:
        return ordinary()
    turning = turning_of(orbit)
    if turning is None or round(2 * math.pi / abs(turning.rate * period)) != 1:
        return ordinary()
    layout = present.layout
    read = np.eye(layout.scale.size)[layout.columns]
    back = turning.rotation.rotate_adjoint(turning.rate * layout.fixed_lags, read)
    turned = in_turning_frame(present, turning.rotation.matrix, turning.rate, back)
    roots = _roots(orbit, turned, turning, count)
    if time_scales <= _MOST_TIME_SCALES and _resolved(roots) >= min(wanted, roots.values.size):
        with contextlib.suppress(LimitError):
            return ordinary()
    return roots


def _resolved(found: Multipliers) -> int:
    """How many multipliers are large enough for the monodromy operator."""
    return int((np.abs(found.values) > _LEAST_MULTIPLIER).sum())


def _is_harmonic(orbit: Orbit) -> bool:
    """Whether each state is constant or a pure sine, which is quick to see and rules most out."""
    profile = orbit.profile
    if profile.size < 2 or orbit.generators or not orbit.free:
        return False
    mesh = profile.mesh
    variances = mesh.weights @ (profile(mesh.nodes) - profile.mean()) ** 2
    moving = variances > (_RIGID * orbit.scale) ** 2
    speeds = mesh.weights @ profile.derivative()(mesh.nodes)[:, moving] ** 2
    harmonics = np.sqrt(speeds / variances[moving]) * profile.period / (2 * math.pi)
    return bool(moving.sum() > 1 and (np.abs(harmonics - harmonics.round()) < _RIGID).all())


def _is_autonomous(orbit: Orbit, equation: LinearDDE) -> bool:
    """Whether the profile and the coefficients of its variational equation are constant."""
    nodes = orbit.profile.mesh.nodes
    if (np.ptp(orbit.profile(nodes), axis=0) > _RIGID * orbit.scale).any():
        return False
    entries = equation.at(nodes) * equation.layout.ratios[:, None]
    return bool(np.ptp(entries, axis=1).max(initial=0) <= _RIGID * np.abs(entries).max(initial=0))


def _at_start(orbit: Orbit, equation: LinearDDE) -> Characteristic:
    """The variational equation, with its coefficients and lags held as at the start of the mesh."""
    grid = orbit.linear_grid
    reach = memory(grid.field)
    if grid.field.distributed:
        grid = GridField(grid.field, min(grid.spacing, reach / _PANELS))
    start = orbit.profile.mesh.edges[:1]
    taps = grid.taps(orbit.profile, start, orbit.winding)
    rows, tap = grid.pattern
    lags = grid.lags(start, taps)[tap, 0]
    layout = Layout(rows, grid.states[tap], lags, equation.layout.scale, grid.orders[tap])
    entries = grid.derivatives(start, taps)[1][:, 0]
    return Characteristic(layout, entries, equation.lowest_rate, grid.widest_panel)


def _roots(orbit: Orbit, equation: Characteristic, turning: Turning | None, count: int) -> Roots:
    edges = orbit.profile.mesh.edges
    mesh = Mesh(edges[[0, -1]]) if turning is None else turning.mesh(edges[0])
    found = rightmost(equation, count)
    roots = tuple(with_vectors(equation, found.values, count))
    times = (mesh.points - mesh.edges[0]).ravel()
    solutions = []
    values = []
    for root in roots:
        for vector in root.right:
            grown = growth(-root.value, times)[:, None] * _carried(turning, mesh, vector, False)
            solution = grown.reshape(*mesh.points.shape, -1)[:, 1:].reshape(-1, vector.size)
            value = complex(growth(-root.value, np.array(mesh.period)))
            solutions += [solution, solution.conj()] if root.value.imag else [solution]
            values += [value, value.conjugate()] if root.value.imag else [value]
    essential = math.exp(min(found.chain, 0.0) * mesh.period)
    return Roots(np.array(values), np.array(solutions), mesh, 0.0, essential, roots, turning)


def _carried(turning: Turning | None, mesh: Mesh, vector: Array, adjoint: bool) -> Array:
    """A vector at the start of the mesh, as the turning frame carries it to each of the points."""
    times = mesh.points.ravel() - mesh.edges[0]
    if turning is None:
        return np.tile(vector, (times.size, 1))
    rotate = turning.rotation.rotate_adjoint if adjoint else turning.rotation.rotate
    return rotate(turning.rate * times, vector)


def _refuse(multiplier: complex) -> Profiles:
    raise Defective(multiplier)
