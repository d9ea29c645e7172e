"""Floquet modes and their adjoints, as null vectors of M(λ) and of its adjoint.

A mode is a solution exp(λt) p(t) of the variational equation. λ is its rate and p its profile.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, cached, merge_edges
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt

# Newton's method moves a true multiplier by less than this part of its size, and one that was
# rounding noise by more.
CONFIRMED = 1e-2
# A coefficient that is infinite at a cusp gives a mode a square root, which the narrowest interval
# leaves with an error of 1e-7. The other intervals need be no better than this.
_BESIDE_CUSP = 3e-8


class Profiles(NamedTuple):
    """One periodic function for each member of a cluster, and their estimated error."""

    functions: tuple[Periodic, ...]
    error: float


class Cluster:
    """Modes exp(rate · t) p(t) whose multipliers are equal or very close.

    A negative multiplier has a real rate, and a real p with a `twist` of −1. `profiles` may be a
    function that solves for them, which is called when they are first used. That of a `defective`
    cluster, a Jordan block, raises an error.

    `known_adjoints` is None until the adjoints have been given or solved for.
    """

    def __init__(
        self,
        equation: LinearDDE,
        rates: Array,
        twist: int,
        profiles: Profiles | Callable[[], Profiles],
        tolerance: float,
        *,
        adjoints: Profiles | None = None,
        defective: bool = False,
    ) -> None:
        self.equation = equation
        self.rates = rates
        self.twist = twist
        self.tolerance = tolerance
        self.known_adjoints = adjoints
        self.defective = defective
        self._source = profiles

    @cached
    def _solved(self) -> Profiles:
        return self._source if isinstance(self._source, Profiles) else self._source()

    @property
    def profiles(self) -> tuple[Periodic, ...]:
        return self._solved.functions

    @property
    def error(self) -> float:
        """The estimated error of the profiles."""
        return self._solved.error

    @property
    def adjoints(self) -> Profiles:
        """z for each p, with mean(zi · M'(λ) pj) = δij."""
        if self.known_adjoints is None:
            self.known_adjoints = _adjoints(
                self.equation, self.rates, self.profiles, self.tolerance
            )
        return self.known_adjoints

    def secular(self, member: int) -> Periodic | None:
        """s, if the whole adjoint is exp(−λt) (z(t) − t s(t)), as with a conserved quantity."""
        return None

    def modes(self, paired: bool) -> list[Mode]:
        """Each member, followed by its complex conjugate if the multipliers come in pairs."""
        halves = (False, True) if paired else (False,)
        return [Mode(self, member, lower) for member in range(self.rates.size) for lower in halves]


@dataclass(frozen=True, eq=False)
class Mode:
    """One member of a cluster, or its complex conjugate."""

    cluster: Cluster
    member: int
    conjugate: bool = False

    @property
    def rate(self) -> complex:
        rate = plain(self.cluster.rates[self.member])
        return rate.conjugate() if self.conjugate else rate

    @property
    def twist(self) -> int:
        return self.cluster.twist

    @property
    def exponent(self) -> complex:
        """The rate, plus iπ/T for a negative multiplier."""
        turning = math.pi / self.cluster.equation.period if self.twist < 0 else 0.0
        return complex(self.rate) + 1j * turning

    @cached
    def profile(self) -> Periodic:
        profile = self.cluster.profiles[self.member]
        return profile.map(np.conj) if self.conjugate else profile

    @cached
    def adjoint(self) -> Periodic:
        adjoint = self.cluster.adjoints.functions[self.member]
        return adjoint.map(np.conj) if self.conjugate else adjoint


def plain(number: complex) -> complex:
    """A float if the number is real, so that real modes are solved in real arithmetic."""
    return complex(number) if number.imag else float(number.real)


def rate_and_twist(multiplier: complex, period: float, real_within: float) -> tuple[complex, int]:
    """λ and ±1 with multiplier = ±exp(λT).

    λ is a float if the multiplier's imaginary part is at most `real_within` of its size.
    """
    if abs(multiplier.imag) > real_within * abs(multiplier):
        return cmath.log(multiplier) / period, 1
    return math.log(abs(multiplier)) / period, -1 if multiplier.real < 0 else 1


def null_space(
    equation: LinearDDE,
    rate: complex,
    rows: Sequence[Periodic],
    tolerance: float,
    *,
    borders: Sequence[Periodic] | None = None,
    guesses: Sequence[Periodic] = (),
) -> tuple[list[Periodic], Array, float]:
    """P and Δ with M(λ) P + B Δ = 0 and mean(rows · P) = I, and the error of P.

    For k rows, P is k functions and Δ has the shape (k, k). B is `borders`, or else M'(λ) times the
    `guesses`. That is a step of Newton's method, and the rates are λ plus the eigenvalues of Δ.
    """
    count = len(rows)
    twist = rows[0].twist
    profiles = list(guesses)
    shift = np.zeros((count, count))

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nonlocal profiles, shift
        collocation = equation.on(mesh)
        if borders is None:
            columns = np.array([collocation.slope(rate, profile) for profile in profiles])
        else:
            columns = np.array([border(mesh.nodes) for border in borders])
        conditions = np.array([row(mesh.nodes) for row in rows])
        solver = collocation.solver(rate, twist, columns, conditions)
        solutions, transposed = solver(np.zeros_like(columns), np.eye(count))
        profiles = [Periodic.from_nodes(mesh, values, twist) for values in solutions]
        shift = transposed.T
        if borders is None and abs(np.trace(shift)) * mesh.period > count * CONFIRMED:
            # There is no mode at this rate, so the mesh is not refined for one.
            return profiles[0], np.zeros(mesh.widths.size)
        errors = [equation.errors(profile) for profile in profiles]
        return profiles[0], np.max(errors, axis=0)

    def forecast(mesh: Mesh) -> Array:
        collocation = equation.on(mesh)
        slopes = [collocation.right_side(rate, p) - rate * p(mesh.nodes) for p in profiles]
        steps = map(Periodic.with_slopes, profiles, repeat(mesh), slopes)
        errors: Array = np.max([equation.errors(step) for step in steps], axis=0)
        return errors

    tolerance = max(tolerance, min(equation.singular, _BESIDE_CUSP))
    start = equation.graded((profiles or rows)[0].mesh, tolerance)
    ahead = forecast if equation.singular else None
    _, error = adapt(start, attempt, tolerance, equation.finest, ahead)
    return profiles, shift, error


def _adjoints(
    equation: LinearDDE, rates: Array, profiles: Sequence[Periodic], tolerance: float
) -> Profiles:
    """The null vectors z of the adjoint of M(λ), with mean(zi · M'(λ) pj) = δij.

    They are solved for in reversed time, in which the adjoint equation is a delay equation.
    """
    rate = plain(rates.mean())
    forward = equation.on(profiles[0].mesh)
    rows = [
        Periodic.from_nodes(forward.mesh, forward.slope(rate, p), p.twist).reversed()
        for p in profiles
    ]
    # Any border that is not orthogonal to the modes will do, and a mode is not to itself.
    weights = equation.layout.scale**-2
    borders = [p.reversed().map(lambda series: series.conj() * weights) for p in profiles]
    adjoints, _, error = null_space(equation.adjoint, rate, rows, tolerance, borders=borders)
    if np.ptp(rates.real) or np.ptp(rates.imag):
        # The mean is not quite the rate of any member, and a step of Newton's method corrects that.
        adjoints, _, error = null_space(equation.adjoint, rate, rows, tolerance, guesses=adjoints)
    adjoints = [z.reversed() for z in adjoints]
    common = Mesh(merge_edges(forward.mesh.edges, adjoints[0].mesh.edges))
    scaled = BilinearForm(equation).biorthonormal(adjoints, profiles, rate, common)
    return Profiles(tuple(scaled), error)
