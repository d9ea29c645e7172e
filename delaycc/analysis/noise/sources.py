"""White noise as the user writes it, as the Itô equation dX = (F + drift) dt + Σk gk dWk."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.invariance import differ, reads_angle
from delaycc.codegen.derivation.symbolic import derivative
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.arguments import ExpressionLike
from delaycc.model.canonical import TIME
from delaycc.model.model import Model, canonical_terms, states_of
from delaycc.model.reads import Rate, is_present, is_window
from delaycc.model.symbols import t
from delaycc.model.written import split
from delaycc.stages.arguments import choice
from delaycc.stages.conserving import require_conserving
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle

# The factor on dW in the equation of each noisy state.
NoiseLike: TypeAlias = Mapping[Any, ExpressionLike]
CALCULI = ("ito", "stratonovich")
# A mean over the cycle has this relative error, which is about that of the responses in it.
_TOLERANCE = 1e-11
# A component below this part of the largest may be only rounding, so it is not resolved further.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Sources:
    """`terms` has the strength on each state, and `vectors` one gk for each Wiener process."""

    model: Model
    terms: dict[str, sp.Expr]
    vectors: tuple[tuple[sp.Expr, ...], ...]
    calculus: str

    @classmethod
    def of(cls, model: Model, noise: NoiseLike, calculus: str, shared: bool) -> Sources:
        names = model.state_names
        choice(calculus, "calculus", CALCULI)
        if not isinstance(shared, bool | np.bool_):
            raise ArgumentError(f"shared must be True or False, not {shared!r}.")
        if not isinstance(noise, Mapping) or not noise:
            raise ModelError(
                f"Noise is a mapping from state to its strength, such as {{{names[0]}: 0.01}}."
            )
        states = states_of(model)
        given = states.by_position(split(states, noise), "The noise")
        forms = canonical_terms(model, given, "the noise on")
        for key, strength in noise.items():
            parts = split(states, {key: strength}).values()
            if not shared and sum(part != 0 for part in parts) > 1:
                raise ModelError(
                    f"The noise on {key} has a real and an imaginary part. Use shared=True if they "
                    "have one Wiener process, or give a strength for each part of the state."
                )
        # This warns of a term on a state whose equation is of higher order.
        model.perturbation(dict.fromkeys(noise, 0))
        for k, form in forms.items():
            if form.uses & TIME:
                raise ModelError(
                    f"The noise on {names[k]} depends on t itself, so it has no stationary effect. "
                    "Write its strength with states and parameters only."
                )
        order = sorted(forms)
        vectors = tuple(
            tuple(forms[k].expr if k in group else sp.S.Zero for k in range(len(names)))
            for group in ([order] if shared else [[k] for k in order])
        )
        return cls(model, {names[k]: forms[k].expr for k in order}, vectors, calculus)

    @cached
    def drift(self) -> tuple[sp.Expr, ...]:
        """What Stratonovich's reading adds: ½ Σk Σj gk[j] ∂gk/∂xj(t).

        A delayed state does not move with the present increment, so it adds nothing.
        """
        states = self.model.states
        if self.calculus == "ito":
            return (sp.S.Zero,) * len(states)
        pushes = [(g, j) for g in self.vectors for j in range(len(states)) if g[j] != 0]
        return tuple(
            sp.Add(*(g[j] * self._by_present(g[i], states[j]) / 2 for g, j in pushes))
            for i in range(len(states))
        )

    def _by_present(
        self, expression: sp.Expr, state: sp.FunctionClass, lag: sp.Symbol | None = None
    ) -> sp.Expr:
        """The derivative by state(t). Inside a window, `lag` is the variable of integration."""

        def change(read: sp.Expr) -> sp.Expr:
            if is_window(read):
                inner = self._by_present(read.function, state, read.variables[0])
                return sp.S.Zero if inner == 0 else sp.Integral(inner, *read.limits)
            if read.func != state or (lag is not None and read.args[0] == t - lag):
                return sp.S.Zero
            return sp.Integer(int(is_present(read, self.model.parameters)))

        slope = derivative(expression, change) if expression.has(AppliedUndef) else sp.S.Zero
        if slope.has(sp.DiracDelta):
            raise ModelError(
                f"The noise {expression} jumps with the state, so it has no Stratonovich reading. "
                'Smooth the jump, or use calculus="ito".'
            )
        return slope


def require_stationary(cycle: Cycle, sources: Sources) -> None:
    """Refuse noise that leaves the cycle's level, or is not the same in each of its periods."""
    orbit, model = solved_cycle(cycle).orbit, sources.model
    terms = [term for vector in sources.vectors for term in vector]
    if any(term.has(Rate) for term in terms):
        raise ModelError("The noise reads a delayed derivative, which a noisy path does not have.")
    for vector in sources.vectors:
        require_conserving(cycle, vector, "noise")
    phi = orbit.profile.mesh.nodes
    if orbit.generators:
        vectors = on_cycle(cycle, sources.vectors)(phi)
        covariance = vectors.swapaxes(1, 2) @ vectors
        turning = [g.matrix @ covariance for g in orbit.generators if g.matrix is not None]
        # A rotation G keeps the covariance C if GC + CGᵀ = 0.
        if any(differ(change, -change.swapaxes(1, 2)) for change in turning) or reads_angle(
            orbit, terms, [model.states], dict(model.parameters)
        ):
            raise ModelError(
                "This cycle turns along a symmetry, and noise that depends on its angle is not "
                "supported. Give the two parts of a rotating state equal strengths, which read "
                "only what the symmetry leaves alone."
            )
    elif orbit.winding is not None:
        values = on_cycle(cycle, sources.vectors)
        if differ(values(phi), values(phi + cycle.period)):
            raise ModelError(
                "The noise changes when an angle gains a whole turn, so it has no stationary "
                "effect. Make its strength periodic in the angle."
            )


def on_cycle(cycle: Cycle, rows: Sequence[Sequence[sp.Expr]]) -> Callable[[Array], Array]:
    """Vectors of expressions as a function of the phase, with the shape (phases, rows, n)."""
    model = cycle.system.model
    profile = profile_of(cycle)
    winding = solved_cycle(cycle).orbit.winding
    code = lowered(model.states, tuple(term for row in rows for term in row))
    grid = GridField(code.bind(model.parameters), float(np.mean(profile.mesh.widths)))

    def values(phi: Array) -> Array:
        result = grid.values(phi, grid.taps(profile, phi, winding)).T.reshape(
            phi.size, len(rows), -1
        )
        if not np.isfinite(result).all():
            raise ModelError(
                "The noise is NaN or infinite on the cycle. Look for a division by zero, or a root "
                "or logarithm of a negative number."
            )
        return result

    return values


def mean_of(function: Callable[[Array], Array], mesh: Mesh) -> Array:
    """The mean over the mesh's period of a function from phases to the shape (phases, ...)."""

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        floor = height.max(axis=0) + _NEGLIGIBLE * height.max() + 1e-300
        result: Array = (tail / floor).max(axis=1) * fitted.mesh.widths / mesh.period
        return result

    shape = function(mesh.edges[:1]).shape[1:]
    return approximate(function, mesh, _TOLERANCE, errors)[0].mean().reshape(shape)
