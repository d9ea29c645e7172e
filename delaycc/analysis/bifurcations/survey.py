"""The search for all the branches of a diagram, and for the curves through their bifurcations."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from delaycc.analysis.bifurcations.curves import BifurcationCurve, continue_bifurcation
from delaycc.analysis.bifurcations.cycles import CycleBranch, continue_cycle
from delaycc.analysis.bifurcations.equilibria import equilibria
from delaycc.analysis.bifurcations.equilibrium_branches import (
    EquilibriumBranch,
    continue_equilibrium,
)
from delaycc.analysis.bifurcations.special import SpecialPoint
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF, PERIOD_DOUBLING, TORUS
from delaycc.errors import DelayccError, NoCycleError, collected_warnings, warn
from delaycc.stages.cycle import limit_cycle
from delaycc.stages.system import System

Solutions: TypeAlias = EquilibriumBranch | CycleBranch

# A diagram has at most this many branches, and as many curves.
_MOST_BRANCHES = 40
# A long delay brings Hopf points without end. Those with more unstable roots are not followed.
_MOST_UNSTABLE = 4
# Two special points are one if they differ by less than this part of the range and of the states.
_SAME_POINT = 1e-5
# Between two rows, a branch strays from their chord by less than this part of the chord's length.
_BULGE = 0.3


class Survey:
    """The `branches` of a system along one parameter. `tick` is called for each that is added.

    A branch that is born after more than so many period `doublings` is not followed.
    """

    def __init__(
        self,
        system: System,
        name: str,
        bounds: tuple[float, float],
        doublings: int,
        tick: Callable[[], object],
    ) -> None:
        self._system, self._name, self._bounds = system, name, bounds
        self._doublings, self._tick = doublings, tick
        self.branches: list[Solutions] = []
        self.notes: list[str] = []

    def run(self) -> None:
        """Follow the equilibria and all that is born from them, and then any other cycle."""
        values = list(dict.fromkeys([self._system.parameters[self._name], *self._bounds]))
        systems = []
        for value in values:
            # A model may have no meaning at the very end of a range, such as a rate of 0.
            with contextlib.suppress(DelayccError):
                systems.append(self._system.with_parameters({self._name: value}))
        for system in systems:
            with _attempt(f"The search for equilibria at {self._place(system)}"):
                self._follow_equilibria(system)
        for system in systems:
            if system is systems[0] or not self._has_attractor(system):
                with _attempt(f"The search for a cycle at {self._place(system)}"):
                    self._follow_cycle(system)

    def _place(self, system: System) -> str:
        return f"{self._name} = {system.parameters[self._name]:.8g}"

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _follow_equilibria(self, system: System) -> None:
        """An equilibrium with a negative state is left out if the history's own has none."""
        with collected_warnings():
            found = equilibria(system, count=1, progress=False)
        positive = bool(found) and (found[0].state >= 0).all() and found[0].state.any()
        for one in found:
            if self._has(EquilibriumBranch, system, one.state, one.state, 0.0):
                continue
            if positive and (one.state < -_SAME_POINT * found[0].state.max()).any():
                self._note(
                    "Equilibria with a negative state are left out, unless a branch leads there."
                )
                continue
            self._add(continue_equilibrium(one, self._name, self._bounds, progress=False), 0)

    def _follow_cycle(self, system: System) -> None:
        try:
            with collected_warnings():
                cycle = limit_cycle(system)
        except NoCycleError:
            return
        if not self._has(CycleBranch, system, cycle.minimum, cycle.maximum, cycle.period):
            self._add(continue_cycle(cycle, self._name, self._bounds, modes=0, progress=False), 0)

    def _add(self, branch: Solutions, doublings: int) -> None:
        """Add a branch that is so many doublings deep, and then the branches born on it."""
        self.branches.append(branch)
        self._tick()
        for point in branch.special:
            if point.kind not in (HOPF, BRANCH_POINT, PERIOD_DOUBLING) or self._is_joined(point):
                continue
            depth = doublings + (point.kind == PERIOD_DOUBLING and not _is_first_half(point))
            where = _named(point)
            if depth > self._doublings:
                self._note(f"The cycle of twice the period is not followed from {where}.")
            elif _is_far_from_stable(point):
                self._note(
                    f"No cycle is followed from a Hopf point with more than {_MOST_UNSTABLE} other "
                    "unstable roots, and no curve. dc.continue_cycle and dc.continue_bifurcation "
                    "follow them."
                )
            elif len(self.branches) >= _MOST_BRANCHES:
                warn(
                    f"The diagram has {_MOST_BRANCHES} branches, so none is followed from {where}."
                )
            elif point.cycle is not None or point.state is not None:
                with _attempt(f"Following the branch from {where}"):
                    self._add(self._born(point), depth)

    def _born(self, point: SpecialPoint) -> Solutions:
        """The other branch at a point. Cycles may end at an equilibrium that was not found."""
        from_equilibria = isinstance(point.branch, EquilibriumBranch)
        if point.kind == (BRANCH_POINT if from_equilibria else HOPF):
            return continue_equilibrium(point, self._name, self._bounds, progress=False)
        start = point.cycle if point.cycle is not None and _is_first_half(point) else point
        return continue_cycle(start, self._name, self._bounds, modes=0, progress=False)

    def _is_joined(self, point: SpecialPoint) -> bool:
        """Whether two branches meet at a point already."""
        here = _features(point.branch)[point.row, :-1]  # type: ignore[arg-type]
        count = 0
        for branch in self.branches:
            features = _features(branch)[:, :-1]
            near = np.abs(branch.values - point.value) <= _SAME_POINT * np.ptp(self._bounds)
            near &= np.array(branch.kinds) != ""
            # The extrema move as the square root of the parameter beside such a point.
            size = np.sqrt(_SAME_POINT) * np.abs(features).max()
            count += int((near & (np.abs(features - here).max(axis=1) <= size)).sum())
        return count > 1

    def _has(
        self, kind: type[Solutions], system: System, least: Array, largest: Array, period: float
    ) -> bool:
        """Whether a solution lies on one of the branches of a kind."""
        value, features = system.parameters[self._name], np.r_[least, largest, period]
        return any(
            _passes(branch.values, _features(branch), value, features)
            for branch in self.branches
            if isinstance(branch, kind)
        )

    def _has_attractor(self, system: System) -> bool:
        value = system.parameters[self._name]
        return any(
            stable and branch.values[rows].min() <= value <= branch.values[rows].max()
            for branch in self.branches
            for stable, rows in branch.stretches()
        )


def curves_through(
    branches: Sequence[Solutions],
    free_bounds: tuple[float, float],
    name: str,
    bounds: tuple[float, float],
    tick: Callable[[], object],
) -> list[BifurcationCurve]:
    """The curves in a second parameter through the bifurcations of some branches, once each."""
    curves: list[BifurcationCurve] = []
    for point in (point for branch in branches for point in branch.special):
        if point.kind not in (HOPF, FOLD, PERIOD_DOUBLING, TORUS):
            continue
        if _is_far_from_stable(point) or any(_holds(curve, point) for curve in curves):
            continue
        where = _named(point)
        if len(curves) >= _MOST_BRANCHES:
            warn(f"The diagram has {_MOST_BRANCHES} curves, so none is followed from {where} on.")
            break
        with _attempt(f"Following the curve through {where}"):
            curves.append(
                continue_bifurcation(point, name, bounds, free_bounds=free_bounds, progress=False)
            )
            tick()
    return curves


def _named(point: SpecialPoint) -> str:
    return f"the {point.kind.removesuffix(' point')} point at {point.parameter} = {point.value:.8g}"


def _is_first_half(point: SpecialPoint) -> bool:
    """Whether a doubled branch ends at a point, whose cycle is then half of the branch's own."""
    cycle = point.cycle
    return cycle is not None and round(point.period / cycle.period) == 2


def _is_far_from_stable(point: SpecialPoint) -> bool:
    """Whether the cycles of a Hopf point are born with many unstable modes."""
    if point.kind != HOPF or not isinstance(point.branch, EquilibriumBranch):
        return False
    beside = point.branch.unstable[max(point.row - 1, 0) : point.row + 2]
    return bool(beside.min() > _MOST_UNSTABLE)


def _holds(curve: BifurcationCurve, point: SpecialPoint) -> bool:
    """Whether a curve passes through a point. Neighbouring doublings are too close for its rows."""
    value = point.system.parameters[curve.parameter]
    free_values = curve.free_values[:, None]
    if curve.kind != point.kind or not _passes(
        curve.values, free_values, value, np.r_[point.value]
    ):
        return False
    with contextlib.suppress(DelayccError):
        misses = np.abs(np.array(curve.at(value)) - point.value)
        return bool((misses <= _SAME_POINT * np.ptp(point.branch.values)).any())
    return True


@contextlib.contextmanager
def _attempt(what: str) -> Iterator[None]:
    """A part of a diagram that fails gets a warning, and the rest is kept."""
    try:
        yield
    except DelayccError as error:
        warn(f"{what} failed, so the diagram may lack a part. {error}")


def _features(branch: Solutions) -> Array:
    """For each row: the least value of each state, the largest, and the period or else 0."""
    if isinstance(branch, CycleBranch):
        return np.column_stack([branch.minimum, branch.maximum, branch.period])
    return np.column_stack([branch.states, branch.states, np.zeros(len(branch))])


def _passes(values: Array, features: Array, value: float, wanted: Array) -> bool:
    """Whether a curve has the `wanted` features at a value, as far as its rows can tell."""
    slack = _SAME_POINT * np.ptp(values)
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    rows = np.flatnonzero((low - slack <= value) & (value <= high + slack))
    sizes = np.abs(features).max(axis=0) + _SAME_POINT * np.abs(features).max() + 1e-300
    starts, chords = features[rows] / sizes, (features[rows + 1] - features[rows]) / sizes
    shares = np.clip((value - values[rows]) / (values[rows + 1] - values[rows] + 1e-300), 0, 1)
    misses = np.abs(starts + shares[:, None] * chords - wanted / sizes).max(axis=1)
    return bool((misses <= _BULGE * np.abs(chords).max(axis=1) + 100 * _SAME_POINT).any())
