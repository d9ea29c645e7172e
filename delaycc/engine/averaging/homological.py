"""The linear equation for the terms of one order in the drive.

About the free manifold W(φ, c), a change V of the states and a change (Γ, Λ) of the slow rates
must make up a known forcing f. Term γ of that, in the amplitudes, is

    M(γ·λ) Vγ + Γγ dual(X0') + Σj Λγj dual(pj) = fγ + what the lower terms add,

where dual is that of the bilinear form, for the rates γ·λ and the mode's own. The mean of
⟨zj, Vγ⟩ is set to 0 for each mode that is kept, which fixes Γγ and Λγ. Where M(γ·λ) is singular,
that is solvability. Where it is only nearly so, as for every power of a slow amplitude, it keeps
the small divisor out of V. Every mode that is left out is in V, and none is computed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.linear import LinearDDE, growth
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.monomials import Monomials

Solve = Callable[[Array, Array], tuple[Array, Array]]


class Homological:
    """The equation on one mesh, with each of its operators factored once.

    `manifold` has the terms of W in the monomials `basis`, which decay at the rates `decay`. The
    first variables are the amplitudes of `kept[1:]`. `jacobian` has the entries of the field's
    Jacobian on W, of the shape (entries, monomials, nodes). Only `solve` needs it. The
    drive's terms grow at the rate `onset`, which adds to γ·λ.
    """

    def __init__(
        self,
        equation: LinearDDE,
        kept: Sequence[Mode],
        mesh: Mesh,
        basis: Monomials,
        decay: Array,
        manifold: Array,
        jacobian: Array,
        winding_rates: Array | None = None,
        onset: complex = 0.0,
    ) -> None:
        self._form, self._layout, self._mesh = BilinearForm(equation), equation.layout, mesh
        self._basis, self._jacobian = basis, jacobian
        self._free_decay, self._decay = decay, decay + onset
        self._mode_rates = [mode.rate for mode in kept]

        # _tangents[β][j] is term β of the derivative of W by the phase (j = 0) or by an amplitude.
        by_phase = Periodic(mesh, manifold.reshape(*manifold.shape[:2], -1)).derivative().series
        slopes = [by_phase.reshape(manifold.shape)]
        if winding_rates is not None:
            slopes[0] = slopes[0].copy()
            slopes[0][:, 0, :, 0] += winding_rates
        slopes += [manifold @ basis.slope(j).T for j in range(len(kept) - 1)]
        self._tangents = [
            [Periodic(mesh, np.ascontiguousarray(slope[..., k])) for slope in slopes]
            for k in range(len(basis))
        ]

        collocation = equation.on(mesh)
        rows = np.array([self._form.weight(m.adjoint, mesh.nodes, m.rate, mesh) for m in kept])
        self._solvers: list[Solve] = []
        for rate in self._decay.tolist():
            pairs = zip(self._tangents[0], self._mode_rates, strict=True)
            columns = np.array([self._form.dual(p, mesh, rate, right) for p, right in pairs])
            self._solvers.append(collocation.solver(rate, 1, columns, rows))

    def solve_term(self, term: int, forcing: Array) -> tuple[Array, Array]:
        """One monomial of `solve`, for a forcing that holds what the lower terms add."""
        means = np.zeros((len(forcing), len(self._mode_rates)), dtype=forcing.dtype)
        return self._solvers[term](forcing, means)

    def solve(self, forcing: Array) -> tuple[Array, Array]:
        """V and (Γ, Λ) for many forcings at once, of the shape (monomials, count, nodes, n).

        V has that shape too, and the rates have the shape (monomials, count, 1 + modes).
        """
        layout, (terms, count, nodes, size) = self._layout, forcing.shape
        states = np.empty_like(forcing)
        rates = np.zeros((terms, count, len(self._mode_rates)), dtype=forcing.dtype)
        # For each term so far, the change in what each entry of the Jacobian reads.
        reads = np.zeros((terms, layout.rows.size, count if terms > 1 else 0, nodes), forcing.dtype)
        left, right, target = self._basis.products
        for k, solve in enumerate(self._solvers):
            known = forcing[k]
            if k:
                pairs = list(zip(left[target == k], right[target == k], strict=True))
                for lower, rest in pairs:
                    if rest:
                        reads[k] -= self._lag(k, rest, rates[lower])
                        tangents = [tangent(self._mesh.nodes) for tangent in self._tangents[rest]]
                        known = known - np.tensordot(rates[lower], tangents, axes=1)
                changes = sum(self._jacobian[:, rest, None] * reads[lower] for lower, rest in pairs)
                known = known + sum_into(layout.rows, np.asarray(changes), size).transpose(1, 2, 0)
            states[k], rates[k] = solve(known, np.zeros_like(rates[k]))
            if k < terms - 1:
                reads[k] += self._delayed(k, states[k]) - self._lag(k, 0, rates[k])
        return states, rates

    def _delayed(self, term: int, states: Array) -> Array:
        """What each entry reads of one term of V, with the shape (entries, count, nodes)."""
        layout, (count, nodes, size) = self._layout, states.shape
        function = Periodic.from_nodes(self._mesh, states.swapaxes(0, 1).reshape(nodes, -1))
        components = np.add.outer(layout.columns, size * np.arange(count)).ravel()
        shifts = -layout.fixed_lags.repeat(count)
        values = function.read(self._mesh.nodes, components, shifts)
        if layout.orders.any():
            slopes = function.derivative().read(self._mesh.nodes, components, shifts)
            neutral = layout.orders.repeat(count)[:, None] > 0
            values = np.where(neutral, slopes + self._decay[term] * values, values)
        factors = growth(self._decay[term], layout.fixed_lags)
        result: Array = values.reshape(-1, count, nodes) * factors[:, None, None]
        return result

    def _lag(self, term: int, tangent: int, rates: Array) -> Array:
        """How far back along W the extra rates put what each entry reads, in one term."""
        decay = self._free_decay[tangent]
        memories = [
            self._form.memory(p, self._mesh.nodes, self._decay[term], decay + rate)
            for p, rate in zip(self._tangents[tangent], self._mode_rates, strict=True)
        ]
        return np.tensordot(rates, memories, axes=1).swapaxes(0, 1)
