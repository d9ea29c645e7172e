"""The terms H, P and Q of an averaged network, from a coupling and a frame."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.orbits import crosses_switch
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.strength_order import special_kind
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.averaging.drives import Partner
from delaycc.engine.averaging.edge_series import EdgeSeries, edge_series
from delaycc.engine.averaging.network_field import EdgeLags
from delaycc.engine.averaging.network_terms import NetworkTerms, PhaseTerm
from delaycc.engine.averaging.three_phase import SecondOrder, second_order
from delaycc.engine.grid import GridField
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, warn
from delaycc.model.symbols import t
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import solved_cycle

# P and Q have at most this many monomials in the amplitudes of three units: up to degree 3 for one
# mode, 2 for two, and 1 for more. The time of a simulation grows with their number.
_MOST_MONOMIALS = 30
# Terms with a larger relative error than this get a warning.
_ROUGH = 1e-3
# Harmonics are judged at this part of a large amplitude, where the series in it converge well.
_MODERATE = 1 / 3


@dataclass(frozen=True, eq=False)
class NetworkSeries:
    """The terms up to an `order` in the strength, each computed when it is first needed."""

    frame: Frame
    coupling: Terms
    order: int

    @cached
    def scale(self) -> Array:
        """A large change in the phase, and in each amplitude."""
        amplitudes = np.full(self.frame.modes, self.frame.typical_amplitude)
        return np.append(self.frame.period / (2 * np.pi), amplitudes)

    @cached
    def kinked(self) -> bool:
        """Whether the cycle crosses a kink of the model, or of the coupling at some difference."""
        return self.frame.orbit.kinked or crosses_switch(self.frame, self.coupling)

    @cached
    def obstacle(self) -> str:
        """What the cycle has that these terms are not built for, or else an empty string."""
        return special_kind(self.frame.orbit)

    @cached
    def degree(self) -> int:
        """The highest total power of the amplitudes in P and Q."""
        variables = 3 * self.frame.modes
        if self.order == 1 or not variables:
            return 0
        degrees = range(1, self.frame.order + 1)
        return max(
            (d for d in degrees if math.comb(variables + d, d) <= _MOST_MONOMIALS), default=1
        )

    @cached
    def terms(self) -> NetworkTerms:
        series = self._first_order
        basis = series.amplitudes.up_to(min(self.frame.order, series.amplitudes.order))
        positive = np.moveaxis(series.drift[:, : len(basis)], 0, -1) / 2
        parts = positive[..., :0:-1].conj(), 2 * positive[..., :1], positive[..., 1:]
        pair = PhaseTerm(basis, 2 * np.pi / series.span, np.concatenate(parts, axis=-1))
        if self.order == 1:
            return NetworkTerms(pair)
        return NetworkTerms(pair, self._second_order.fork, self._second_order.chain)

    def averaged(self, graph: Graph, variables: Array, edge_lags: EdgeLags | None = None) -> Array:
        """The averaged (φ, R) of units whose true ones are `variables`, as (units, 1 + modes).

        They differ at first order in the strength. Equations of first order lose as much over the
        time that the coupling takes to act, so they start from the true ones. So do those of an
        isostable series that stops too early to give the difference.
        """
        if self.order == 1 or not self._has_second_order:
            return variables
        if self.obstacle:
            warn(
                f"For a cycle with {self.obstacle}, the averaged phases start from the given ones, "
                "without the ripple that the coupling adds. So the run is off by a phase of first "
                "order in the strength. Its rates and locked states have their full order."
            )
            return variables
        edges = graph.matrix.tocoo()
        senders = (
            variables[edges.col] if edge_lags is None else edge_lags.earlier(variables[edges.col])
        )
        ripple = self._second_order.ripple(variables[edges.row], senders)
        return variables - graph.strength * sum_into(
            edges.row, edges.data[:, None] * ripple, graph.size
        )

    def second_order_share(self) -> float:
        """The size of P and Q over that of H, at zero amplitude. It is NaN if there are none."""
        if self.kinked or not self._has_second_order:
            return math.nan
        second = self._second_order.fork.size(self.scale) + self._second_order.chain.size(
            self.scale
        )
        return second / (self.terms.pair.size(self.scale) + 1e-300)

    @cached
    def _drive(self) -> Partner:
        model, strength = self.coupling.model, sp.Function("strength[input]")
        pairs = zip(model.rhs, self.coupling.expressions, strict=True)
        sides = tuple(side + strength(t) * term for side, term in pairs)
        code = lowered((*model.states, *self.coupling.others, strength), sides)
        # A negative multiplier makes the manifold repeat only after two cycles.
        span = self.frame.manifold.function.period
        return Partner(code.bind(self.coupling.values), span, round(span / self.frame.period))

    @cached
    def _slow(self) -> SlowManifold:
        """The manifold, with a power more for each order, since each differentiates it once."""
        frame = self.frame
        manifold = frame.manifold_to(max(frame.order + 1, self.degree + 2))
        return SlowManifold(frame.coordinates, manifold, frame.response)

    @property
    def _has_second_order(self) -> bool:
        return not self.frame.modes or self._slow.manifold.basis.order >= self.degree + 2

    @cached
    def _first_order(self) -> EdgeSeries:
        frame = self.frame
        solved, amplitude = solved_cycle(frame.cycle), _MODERATE * frame.typical_amplitude
        grid = GridField(self.coupling.field, frame.orbit.linear_grid.spacing)
        with one_blas_thread():
            series = edge_series(solved, frame.kept, self._slow, self._drive, grid, amplitude)
        _warn_if_rough(series.error)
        return series

    @cached
    def _second_order(self) -> SecondOrder:
        if not self._has_second_order:
            raise ConvergenceError(
                f"The isostable series stops at order {self._slow.manifold.basis.order}, and a "
                f"network of second order needs it to order {self.degree + 2}. Use "
                "strength_order=1, keep fewer modes, or lower the order of the reduction."
            )
        grid = GridField(self._drive.field, self.frame.orbit.linear_grid.spacing)
        with one_blas_thread():
            found = second_order(grid, self.frame.kept, self._slow, self._first_order, self.degree)
        if not math.isfinite(found.error):
            raise ConvergenceError(
                "The coupled equations have no second derivative on the cycle, as sqrt(x) has none "
                'at 0. Smooth that term, or use level="dde".'
            )
        if self.order > 1:
            _warn_if_rough(found.error)
        return found


def _warn_if_rough(error: float) -> None:
    if error > _ROUGH:
        warn(
            f"The averaged network's terms have an estimated relative error of {error:.1g}, "
            "because the cycle or the coupling is too steep for their harmonics. Compare with "
            'level="dde".'
        )
