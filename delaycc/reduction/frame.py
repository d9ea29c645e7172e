"""The numbers of a reduction. Both frames are this one record, and share all that uses it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.reduction.coordinates import Coordinates
from delaycc.reduction.expansion import Expansion


@dataclass(frozen=True, eq=False)
class Frame:
    """With m amplitudes R, n states and a perturbation G:

        X(σ) = manifold(φ + σ, exp(Λσ) R)                      shape (n,)
        u = response(φ, R) @ (F_nl + G)                        response has the shape (1 + m, n)
        φ' = 1 + v,  where v = u[0] / (1 + shear(φ, R)[0])
        R' = ΛR + u[1:] − v · shear(φ, R)[1:]

    In the Floquet frame the manifold is linear in R, the response does not depend on R, and
    shear[i] = Σj Rj ⟨qi*, ∂qj/∂φ⟩. In the isostable frame there is no F_nl and no shear.
    """

    coordinates: Coordinates
    manifold: Expansion
    response: Expansion
    shear: Expansion | None

    def state(self, phi: Array, amplitudes: Array, sigma: Array | float = 0.0) -> Array:
        """X(σ), of shape (..., n), for φ and σ of shape (...) and R of shape (..., m)."""
        if np.any(sigma):
            amplitudes = self.coordinates.advanced(amplitudes, sigma)
        return self.manifold(phi + sigma, amplitudes)
