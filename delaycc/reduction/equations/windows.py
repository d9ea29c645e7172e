"""Distributed delays on the manifold: as functions of (φ, R), or as Gauss sums."""

from __future__ import annotations

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.derivation.symbolic import derivative
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.series.expansion import Expansion
from delaycc.errors import ModelError
from delaycc.model.reads import is_fixed
from delaycc.model.symbols import t
from delaycc.reduction.frames.frame import Frame

# A node is left out if it has this share of a kernel's weight, even after the modes' growth.
_NEGLIGIBLE_NODE = 1e-14
# A distributed delay is tabulated to this relative error, which is about that of the modes.
_WINDOW_TOLERANCE = 1e-11
# The terms of F_nl that matter grow into the past at up to this many times a mode's rate.
_FASTEST_GROWTH = 3
# The ends of a window are followed over this many periods, to see how far a force moves them.
_PERIODS_SEEN = 16
# A window that is this much longer in the second half of that time than in the first has no bound.
_GROWING = 1.5


def _grid(frame: Frame, *expressions: sp.Expr, longest: float = 0.0) -> GridField:
    field = lowered(frame.model.states, expressions).bind(frame.model.parameters)
    spacing = 2 * float(np.mean(frame.manifold.function.mesh.widths))
    return GridField(field.with_longest(longest), spacing)


def can_tabulate(frame: Frame, window: sp.Integral) -> bool:
    """Whether a window is periodic in φ and linear in the states, with weights that are steady."""
    calls = window.function.atoms(AppliedUndef)
    if frame.angles is not None or not all(map(is_fixed, [window, *calls])):
        return False
    if frame.winding_rates is not None:
        winding = {frame.model.states[i] for i in np.flatnonzero(frame.winding_rates)}
        if any(call.func in winding for call in calls):
            return False
    marks = {call: sp.Dummy() for call in calls}
    marked = window.function.xreplace(marks)
    slopes = derivative(window.function, lambda call: sp.Dummy())
    return bool(
        marked.is_polynomial(*marks.values()) and not marked.has(t) and not slopes.has(AppliedUndef)
    )


def tabulated(frame: Frame, window: sp.Integral) -> Expansion:
    """A window that `can_tabulate` allows, as a function of (φ, R)."""
    manifold, grid = frame.manifold, _grid(frame, window)
    basis = manifold.basis

    def values(phi: Array) -> Array:
        taps = frame.taps(grid, phi)
        if basis.order:
            return np.asarray(grid.series(basis, phi, taps)[0][0].T)
        return np.asarray(grid.values(phi, taps[:, 0]).T)

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        # A term that cancels is measured by the others of its degree.
        sizes = height.max(axis=0)
        sizes = np.array([sizes[basis.degrees == degree].max() for degree in basis.degrees])
        return np.asarray((tail / (sizes + 1e-300)).max(axis=1))

    function = approximate(values, manifold.function.mesh, _WINDOW_TOLERANCE, errors)[0]
    return Expansion(basis, function, ())


def gauss_sum(frame: Frame, window: sp.Integral) -> sp.Expr:
    """A quadrature of the window, which is as accurate as the frame's functions."""
    lag, low, high = window.limits[0]
    if is_fixed(window):
        grid = _grid(frame, window)
        rate = _FASTEST_GROWTH * frame.coordinates.rates.real.min(initial=0)
        nodes = grid.field.windows[0].on_grid(grid.spacing, 0).weighty_nodes(rate, _NEGLIGIBLE_NODE)
        terms = [weight * window.function.xreplace({lag: sp.Float(at)}) for at, weight in nodes]
        return sp.Add(*terms)
    grid = _grid(frame, window, longest=_longest_lag(frame, window))
    read = [read for read in grid.field.reads if isinstance(read, MovingWindow)][-1]
    rule = read.on_grid(grid.spacing, 0)
    terms = [
        weight * window.function.xreplace({lag: low + share * (high - low)})
        for share, weight in zip(rule.shares.tolist(), rule.weights.tolist(), strict=True)
    ]
    return (high - low) * sp.Add(*terms)


def _longest_lag(frame: Frame, window: sp.Integral) -> float:
    """The largest lag of either end of a moving window, along the cycle."""
    ends = window.limits[0][1:]
    if not any(end.is_infinite for end in ends):
        grid = _grid(frame, *ends, longest=frame.orbit.grid.field.reach())
        nodes = frame.manifold.function.mesh.nodes
        phi = np.add.outer(frame.period * np.arange(_PERIODS_SEEN), nodes).ravel()
        farthest = np.abs(grid.values(phi, frame.taps_at(grid, phi, np.zeros(frame.modes)))).max(
            axis=0
        )
        early, late = (float(half.max()) for half in np.split(farthest, 2))
        if late <= _GROWING * early:
            return max(early, late)
    raise ModelError(
        f"The window {window} moves and has no longest lag, so no finite sum can stand for it in "
        "the reduced equations. Give it ends at bounded lags, or use dc.simulate."
    )
