"""The phase of a simulation, fitted to its states over a period, for any kind of cycle."""

from __future__ import annotations

from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ModelError
from delaycc.reduction.locate.turns import Turns
from delaycc.stages.cycle import Cycle, solved_cycle, trivial_mode

# The cosine of an angle that winds is fitted on a mesh that is finer by this factor for each turn.
_FINER = 8


class PhaseFit:
    """A `Matcher`, which sees each angle that winds as its cosine and sine.

    Its weight w for such an angle θ becomes w · (−sin θ0, cos θ0), which pairs with them as
    w sin(θ − θ0). A fit that is not `weighted` takes a part of a slow amplitude for phase.
    """

    def __init__(self, cycle: Cycle, weighted: bool = True) -> None:
        solved = solved_cycle(cycle)
        orbit = solved.orbit
        if orbit.trivial > 1:
            raise ModelError(
                "Fitting a phase to the full equation's states is not supported for a cycle with "
                "a continuous symmetry, which has more than one phase."
            )
        self._radians = Turns.of(orbit).units
        self._angles = np.flatnonzero(self._radians)
        profile, scale = orbit.profile, orbit.scale
        if orbit.winding is not None:
            radians = self._radians[self._angles]
            turns = np.abs(orbit.winding[self._angles] / radians).max() / (2 * np.pi)
            mesh = profile.mesh.split(max(1, round(_FINER * turns)))
            profile = Periodic.from_points(mesh, self.seen(orbit.unwound(mesh.points.ravel())))
            scale = np.append(np.where(self._radians, 1.0, scale), np.ones(radians.size))
        weight = None
        # The weight of a cycle with jumps has impulses, which no samples follow.
        if weighted and orbit.itinerary is None:
            weight = partial(
                self._weight, orbit, BilinearForm(solved.equation), trivial_mode(cycle).adjoint
            )
        self.matcher = Matcher(profile, scale, weight)

    def seen(self, states: Array) -> Array:
        """States (..., n) as the matcher takes them: cosines in place, and then the sines."""
        if not self._angles.size:
            return states
        angles = states[..., self._angles] / self._radians[self._angles]
        seen = np.concatenate([states, np.sin(angles)], axis=-1)
        seen[..., self._angles] = np.cos(angles)
        return seen

    def _weight(self, orbit: Orbit, form: BilinearForm, adjoint: Periodic, times: Array) -> Array:
        weight = np.array(form.weight(adjoint, times))
        radians = self._radians[self._angles]
        angles = orbit.unwound(times)[:, self._angles] / radians
        on_angles = weight[:, self._angles] * radians
        weight[:, self._angles] = -on_angles * np.sin(angles)
        return np.hstack([weight, on_angles * np.cos(angles)])
