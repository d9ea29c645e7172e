"""The estimate of the asymptotic phase in the Floquet frame: Φ = φ + h(φ, R), to second order.

Free of forcing, φ' = 1 + f(φ, R) + O(R³), where f is the quadratic part of q0*(0) · F_nl. So

    h(φ, R) = ∫ f(φ + s, exp(Λs) R) ds over s > 0,

and in the coordinates c, each term of h solves hα' + (α·λ) hα = −fα.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.linear import Collocation, Layout
from delaycc.engine.modes import plain
from delaycc.engine.monomials import monomials
from delaycc.engine.periodic import Mesh, Periodic, adapt, approximate
from delaycc.errors import warn
from delaycc.reduction.expansion import Expansion, in_real_coordinates
from delaycc.reduction.export import FULL_ACCURACY, frequency_number
from delaycc.reduction.floquet_frame import nonlinear_part, nonlinear_series
from delaycc.reduction.fourier_series import FourierSeries
from delaycc.reduction.validity import directions

if TYPE_CHECKING:
    from delaycc.reduction.result import Reduction

_TOLERANCE = 1e-9  # that of f itself
# At a kink f has delta functions. They show as bumps at this part of the natural amplitude, which
# is small enough to leave an error of about its square in h away from the kink.
_PROBE = 1e-3


def correction(reduction: Reduction) -> Expansion:
    """h(φ, R), a scalar. The reduction is in the Floquet frame, and has an amplitude."""
    frame, orbit = reduction._frame, reduction.cycle._solved.orbit
    own, basis = frame.coordinates, monomials(frame.coordinates.count, 2)
    drift = _fitted(reduction) if orbit.kinked else nonlinear_series(orbit, frame, 2)[0].function
    # In reversed time the equations are damped, which is what Radau's method is good at.
    backward = drift.map(lambda series: series @ basis.substitution(own.inverse)).reversed()
    rates, none = basis.exponents @ own.rates, np.empty(0, dtype=np.int64)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        forcing = backward(mesh.nodes)
        layout = Layout(none, none, np.empty(0), np.ones(1))
        collocation = Collocation(mesh, layout, np.empty((0, mesh.nodes.size)))
        values = np.zeros_like(forcing)
        for k in np.flatnonzero(basis.degrees == 2):
            solve = collocation.solver(plain(-rates[k]))
            parts = np.array([forcing[:, k].real, forcing[:, k].imag])[..., None]
            real, imaginary = solve(parts, np.empty((2, 0)))[0][..., 0]
            values[:, k] = real + 1j * imaginary if np.iscomplexobj(values) else real
        fitted = Periodic.from_nodes(mesh, in_real_coordinates(own, basis, values, 1, None))
        tail, height = fitted.tails()
        return fitted, tail.max(axis=1) / (height.max() + 1e-300)

    return Expansion(basis, adapt(backward.mesh, attempt, _TOLERANCE)[0].reversed(), ())


def _fitted(reduction: Reduction) -> Periodic:
    """The terms of f from its values at a small amplitude, for a cycle that crosses a kink."""
    frame, orbit = reduction._frame, reduction.cycle._solved.orbit
    basis, size = monomials(reduction.modes, 2), _PROBE * reduction._amplitude_unit
    rays = np.vstack([directions(reduction.modes), -directions(reduction.modes)])
    fit = np.linalg.pinv(basis.at(rays) * (basis.degrees == 2)) / size**2

    def values(phi: Array) -> Array:
        parts = [nonlinear_part(orbit, frame, phi, size * ray)[:, 0] for ray in rays]
        terms: Array = (fit @ parts).T
        return terms

    def errors(fitted: Periodic) -> Array:
        tail, height = (part.max(axis=1) * fitted.mesh.widths for part in fitted.tails())
        return np.asarray(tail / (height.sum() + 1e-300))

    mesh = max(frame.response.function.mesh, frame.manifold.function.mesh, key=lambda m: m.period)
    return approximate(values, mesh, _PROBE**2 / 10, errors)[0]


def formula(reduction: Reduction, tolerance: float) -> sp.Expr:
    phase, *amplitudes = map(sp.Symbol, reduction.variables)
    if reduction._phase_correction is None:
        return phase
    series = FourierSeries.of(reduction._phase_correction, 1.0, max(tolerance, FULL_ACCURACY))
    if series.error > max(2 * tolerance, 1e-7):
        warn(
            f"The formula's coefficients have errors of up to {series.error:.1g}, against tol = "
            f"{tolerance:g}: they are too sharp for a Fourier series. dc.asymptotic_phase keeps "
            "full accuracy."
        )
    return phase + series.write(frequency_number(series.frequency) * phase, amplitudes)
