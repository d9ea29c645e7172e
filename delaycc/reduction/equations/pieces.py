"""Periodic coefficients that jump, as polynomials in pieces, with their error measured.

A Fourier series overshoots a jump by a tenth of it, however many terms it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials
from delaycc.reduction.equations.fourier_series import digits_for, rounded

# An interval of a mesh that is below this part of the period is the ramp across a jump.
_SLIVER = 1e-8
# Each interval is fitted and checked at these points of [−1, 1].
_POINTS = chebyshev.chebpts1(2 * (DEGREE + 1))
# A piece takes in the next interval only while a polynomial of this degree fits both.
_MERGED_DEGREE = 8
# The fit may use this part of the tolerance. The rest is for the rounding of its terms.
_FITTED_SHARE = 0.8
# The places of the jumps are never shortened.
_EDGE_DIGITS = 13


@dataclass(frozen=True, eq=False)
class Pieces:
    """Σα R^α Σk terms[i][k, α] u^k, where u goes from −1 to 1 between edges[i] and edges[i + 1].

    It repeats beyond the edges. `error` is the largest one relative to the function's size.
    """

    basis: Monomials
    edges: Array
    terms: tuple[Array, ...]
    digits: int
    error: float

    @classmethod
    def of(cls, function: Expansion, amplitude: float, tolerance: float) -> Pieces:
        """Few pieces of a scalar function, which meet the tolerance for |R| <= amplitude."""
        mesh = function.function.mesh
        wide = mesh.widths > _SLIVER * mesh.period
        edges = np.append(mesh.edges[:-1][wide], mesh.edges[:-1][wide][0] + mesh.period)
        phi = edges[:-1, None] + mesh.widths[wide, None] * (1 + _POINTS) / 2
        weights = amplitude**function.basis.degrees
        values = function.function(phi) * weights
        size = np.abs(values).max() + 1e-300
        allowed = _FITTED_SHARE * tolerance * size
        digits = min(15, digits_for(tolerance) + 1)

        def fit(first: int, end: int, highest: int) -> tuple[Array, float]:
            """The polynomial of least degree on some intervals, and its error."""
            u = 2 * (phi[first:end].ravel() - edges[first]) / (edges[end] - edges[first]) - 1
            exact = values[first:end].reshape(u.size, -1)
            for degree in range(highest + 1):
                powers = np.vander(u, degree + 1, increasing=True)
                terms = np.linalg.lstsq(powers, exact)[0] / weights
                terms = np.char.mod(f"%.{digits - 1}e", terms).astype(float)
                error = float(np.abs(powers @ terms * weights - exact).sum(axis=1).max())
                if error <= allowed:
                    break
            return terms, error

        cuts, fits = [0, 1], [fit(0, 1, DEGREE)]
        for end in range(2, edges.size):
            longer = fit(cuts[-2], end, _MERGED_DEGREE)
            if longer[1] <= allowed:
                cuts[-1] = end
                fits[-1] = longer
            else:
                cuts.append(end)
                fits.append(fit(end - 1, end, DEGREE))
        terms, errors = zip(*fits, strict=True)
        return cls(function.basis, edges[cuts], terms, digits, float(max(errors) / size))

    def wrapped(self, phase: sp.Expr) -> sp.Expr:
        """The phase less the whole periods that take it beyond the edges."""
        start, period = self.edges[0], self.edges[-1] - self.edges[0]
        turns = sp.floor((phase - _edge(start)) / _edge(period), evaluate=False)
        return phase - _edge(period) * turns

    def write(self, phase: sp.Expr, amplitudes: Sequence[sp.Expr]) -> sp.Expr:
        """The function of a phase that is `wrapped`."""
        wrapped = sp.Dummy()
        monomials = [sp.Mul(*map(sp.Pow, amplitudes, power)) for power in self.basis.powers]
        pieces = []
        for low, high, terms in zip(self.edges, self.edges[1:], self.terms, strict=False):
            u = (wrapped - _edge((low + high) / 2)) * _edge(2 / (high - low))
            value = sp.Add(
                *(
                    rounded(terms[k, a], self.digits) * monomials[a] * u**k
                    for k, a in np.argwhere(terms).tolist()
                )
            )
            pieces.append((value, wrapped < _edge(high) if high < self.edges[-1] else sp.true))
        return sp.Piecewise(*pieces).xreplace({wrapped: phase})


def _edge(value: float) -> sp.Expr:
    return rounded(value, _EDGE_DIGITS)
