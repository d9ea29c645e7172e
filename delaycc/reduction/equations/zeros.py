"""Which responses and modes are zero, although the solvers leave round-off in them.

A response is zero in a state from which no chain of Jacobian entries leads to the part of the model
that holds the mode. The mode itself is zero in a state that no such chain reaches from there. A
symmetry can make more of them zero. Those are told by their size beside the whole function, with
each state measured in its own swing, so that the model's units do not matter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.expansion import Expansion
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import Cycle, solved_cycle

# Round-off is this part of a whole function at least, whatever its estimated error says. And a
# part above the second number is never put down to round-off, however rough the modes are.
_LEAST_ROUND_OFF = 1e-12
_MOST_ROUND_OFF = 1e-9
# A component above this part of the whole is surely there, and so may be all that it is chained to.
_SIGNIFICANT = 1e-6
# A true function is resolved to more digits of its own size than this, and round-off is not.
_RESOLVED = 1e-7
# A state's unit is at most twice its largest value, unless it rests at 0 and has a borrowed one.
_LARGEST_UNIT = 2.5


def round_off(error: float) -> float:
    """The part of a function that may be round-off, given its estimated relative error."""
    return float(np.clip(error, _LEAST_ROUND_OFF, _MOST_ROUND_OFF))


def vanishing_states(cycle: Cycle, mode: Mode, is_response: bool) -> Array:
    """In which states a mode's response, or else its eigenfunction, is zero. The shape is (n,)."""
    function = mode.adjoint if is_response else mode.profile
    sizes, roughness = _measured(function)
    error = max(cycle.error, mode.cluster.error)
    return _vanishing(cycle, [mode], is_response, sizes, roughness, error)


def with_exact_zeros(frame: Frame) -> Frame:
    """The frame with 0 for each function that is zero, or is so up to some power of R."""
    if len(frame.model.states) == 1:
        return frame
    units = _amplitude_units(frame)
    rows = [
        _vanishing_terms(frame, frame.response[row], [mode], True, units)
        for row, mode in enumerate(frame.kept)
    ]
    zero = np.zeros((len(frame.manifold.basis), len(frame.model.states)), dtype=bool)
    if frame.modes:
        deviation = frame.manifold.degrees(1, frame.manifold.basis.order)
        zero = _vanishing_terms(frame, deviation, list(frame.kept[1:]), False, units)
    zero[0] = _rests_at_zero(frame)
    changes = {
        "response": _zeroed(frame.response, np.stack(rows, axis=1)),
        "manifold": _zeroed(frame.manifold, zero),
    }
    if frame.shear is not None:
        changes["shear"] = _zeroed(frame.shear, _vanishing_shear(frame, frame.shear, units))
    if all(function is getattr(frame, name) for name, function in changes.items()):
        return frame
    return replace(frame, **changes)  # type: ignore[arg-type]


def _measured(function: Periodic) -> tuple[Array, Array]:
    """The size of each component, and that of the part of it that its mesh does not resolve."""
    tail, height = function.tails()
    return height.max(axis=0), tail.max(axis=0)


def _vanishing(
    cycle: Cycle, modes: list[Mode], is_response: bool, sizes: Array, roughness: Array, error: float
) -> Array:
    """Which of the n components of a function of these modes are zero, given their sizes."""
    solved = solved_cycle(cycle)
    if solved.equation.local is not None:
        # Beside a response that is huge in a deep trough, every other would pass for round-off.
        return np.asarray(sizes == 0)
    scale, layout = solved.orbit.scale, solved.equation.layout
    has_unit = scale <= _LARGEST_UNIT * _measured(solved.orbit.profile)[0]
    # The product of a mode and its response has no unit, and is largest in a state that holds it.
    holders = [np.argmax(_measured(m.profile)[0] * _measured(m.adjoint)[0]) for m in modes]
    weighted = sizes * scale if is_response else sizes / scale
    whole = max(weighted[has_unit].max(initial=0), weighted[holders].max())
    reached = weighted > _SIGNIFICANT * whole
    reached[holders] = True
    links = (layout.rows, layout.columns) if is_response else (layout.columns, layout.rows)
    # Beside the others, the size of a state that has no unit of its own says little.
    is_judged = has_unit | (roughness > _RESOLVED * sizes)
    is_round_off = is_judged & (weighted <= round_off(error) * whole)
    result: Array = ~_closure(reached, *links) | is_round_off | (sizes == 0)
    return result


def _closure(reached: Array, starts: Array, ends: Array) -> Array:
    """The states that are `reached`, or that the links from `starts` to `ends` lead to."""
    reached = reached.copy()
    while not reached[ends[reached[starts]]].all():
        reached[ends[reached[starts]]] = True
    return reached


def _amplitude_units(frame: Frame) -> Array:
    """The size of each amplitude at which it moves some state by that state's unit."""
    scale = frame.orbit.scale
    return np.array([1 / (_measured(mode.profile)[0] / scale).max() for mode in frame.kept[1:]])


def _vanishing_terms(
    frame: Frame, function: Expansion, modes: list[Mode], is_response: bool, units: Array
) -> Array:
    """For a function with the shape (n,), which of its terms (monomials, n) are zero.

    A term counts only if all up to its degree are zero, since a small one may be a series' tail.
    """
    basis = function.basis
    weights = basis.at(units)[:, None]
    sizes, roughness = (weights * a.reshape(len(basis), -1) for a in _measured(function.function))
    by_degree = []
    for degree in range(basis.order + 1):
        terms = basis.degrees <= degree
        measures = sizes[terms].max(axis=0), roughness[terms].max(axis=0)
        by_degree.append(_vanishing(frame.cycle, modes, is_response, *measures, frame.mode_error))
    result: Array = np.logical_and.accumulate(by_degree)[basis.degrees]
    return result


def _rests_at_zero(frame: Frame) -> Array:
    """The states in which the cycle is only round-off, with the shape (n,)."""
    sizes = _measured(frame.orbit.profile)[0]
    result: Array = sizes <= round_off(frame.cycle.error) * frame.orbit.scale
    return result


def _vanishing_shear(frame: Frame, shear: Expansion, units: Array) -> Array:
    """Which terms (monomials, 1 + modes) of the shear are round-off beside the 1 of 1 + a."""
    sizes = _measured(shear.function)[0].reshape(len(shear.basis), -1)
    natural = np.append(1, units / frame.period) / shear.basis.at(units)[:, None]
    result: Array = sizes <= round_off(frame.mode_error) * natural
    return result


def _zeroed(function: Expansion, zero: Array) -> Expansion:
    """The function with 0 for the terms in `zero`, of shape (monomials, *shape)."""
    if not function.function.series[..., zero.ravel()].any():
        return function
    cleared = function.function.map(lambda series: np.where(zero.ravel(), 0, series))
    return replace(function, function=cleared)
