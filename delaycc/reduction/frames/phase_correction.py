"""The estimate of the asymptotic phase in the Floquet frame: Φ = φ + h(φ, R), to second order.

Free of forcing, φ' = 1 + f(φ, R) + O(R³), where f is the quadratic part of q0*(0) · F_nl. So

    h(φ, R) = ∫ f(φ + s, exp(Λs) R) ds over s > 0,

and in the coordinates c, each term of h solves hα' + (α·λ) hα = −fα. Where a quantity is
conserved, the adjoint is Z − s · secular, and f loses the same integral of secular · F_nl.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import plain
from delaycc.engine.periodic.linear import ordinary_solver
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, adapt, approximate, stack
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion, in_real_coordinates
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import monomials
from delaycc.reduction.frames.nonlinear import (
    PRODUCT_TOLERANCE,
    nonlinear_parts,
    nonlinear_series,
    polynomial_fit,
)
from delaycc.reduction.frames.validity import directions, natural_amplitude

# At a kink f has delta functions. They show as bumps at this part of the natural amplitude, which
# is small enough to leave an error of about its square in h away from the kink.
_PROBE = 1e-3


def phase_correction(orbit: Orbit, frame: SlowManifold, secular: Periodic | None) -> Expansion:
    """h(φ, R), a scalar, for a Floquet frame that has an amplitude."""
    basis = monomials(frame.modes, 2)
    drift = _drift(orbit, frame)
    if secular is not None:
        response = Expansion(frame.response.basis, secular, (1, secular.size))
        lasting = replace(frame, response=response)
        both = stack([drift, _integral(_drift(orbit, lasting), frame.coordinates)])
        drift = both.map(lambda series: series[..., : len(basis)] - series[..., len(basis) :])
    return Expansion(basis, _integral(drift, frame.coordinates), ())


def _drift(orbit: Orbit, frame: SlowManifold) -> Periodic:
    """The terms of f, for the first row of the frame's response."""
    return _fitted(orbit, frame) if orbit.kinked else nonlinear_series(orbit, frame, 2)[0].function


def _integral(drift: Periodic, coordinates: Coordinates) -> Periodic:
    """The terms of h, for those of f."""
    basis = monomials(coordinates.count, 2)
    # In reversed time the equations are damped, which is what Radau's method is good at.
    backward = drift.map(lambda series: series @ basis.substitution(coordinates.inverse)).reversed()
    rates = basis.exponents @ coordinates.rates

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        forcing = backward(mesh.nodes)
        collocation = ordinary_solver(mesh)
        values = np.zeros_like(forcing)
        for k in np.flatnonzero(basis.degrees == 2):
            solve = collocation.solver(plain(-rates[k]))
            parts = np.array([forcing[:, k].real, forcing[:, k].imag])[..., None]
            real, imaginary = solve(parts, np.empty((2, 0)))[0][..., 0]
            values[:, k] = real + 1j * imaginary if np.iscomplexobj(values) else real
        fitted = Periodic.from_nodes(mesh, in_real_coordinates(coordinates, basis, values, 1, None))
        tail, height = fitted.tails()
        return fitted, tail.max(axis=1) / (height.max() + 1e-300)

    return adapt(backward.mesh, attempt, PRODUCT_TOLERANCE)[0].reversed()


def _fitted(orbit: Orbit, frame: SlowManifold) -> Periodic:
    """The terms of f from its values at a small amplitude, for a cycle that crosses a kink."""
    size = _PROBE * natural_amplitude(frame)
    rays = np.vstack([directions(frame.modes), -directions(frame.modes)])
    fit = polynomial_fit(monomials(frame.modes, 2), rays, size)

    def values(phi: Array) -> Array:
        terms: Array = (fit @ nonlinear_parts(orbit, frame, phi, size * rays)[..., 0]).T
        return terms

    def errors(fitted: Periodic) -> Array:
        tail, height = (part.max(axis=1) * fitted.mesh.widths for part in fitted.tails())
        return np.asarray(tail / (height.sum() + 1e-300))

    mesh = max(frame.response.function.mesh, frame.manifold.function.mesh, key=lambda m: m.period)
    return approximate(values, mesh, _PROBE**2 / 10, errors)[0]
