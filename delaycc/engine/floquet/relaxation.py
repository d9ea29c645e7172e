"""Floquet modes by relaxation: the extended adjoint method of Kotani et al. (2020).

The variational equation is integrated forward, and its adjoint backward, one period at a time.
After each period the slower modes are projected out with the bilinear form

    ⟨z, y⟩ = z(t) y(t) + Σe ∫ z(t + s) Ae(t + s) y(t + s − τe) ds     over 0 < s < τe,

and what remains decays as the next mode does. The paper follows one solution, which settles only
on a real and simple mode. Here a few run side by side, and the multiplier is read from the small
matrix by which they decay in a period. That also gives complex pairs and repeated multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.essential import NOT_ISOLATED, essential_radius
from delaycc.engine.floquet.modes import rate_and_twist
from delaycc.engine.floquet.monodromy import SMALLEST_MULTIPLIER, smallest_multiplier
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.solvers import causal_solver

# A solution has settled when it repeats to this error, up to its multiplier.
_SETTLED = 1e-12
# Rounding may stop it short of that. This error will do once it has not fallen for so many periods.
_STALLED = 1e-8
_PATIENCE = 8
# Multipliers this close, relative to their size, are one repeated multiplier.
_SAME = 1e-8
# A solution that shrinks this much more than another is left with only the other's rounding.
_NOISE = 1e-10
# Each round runs so many solutions for so many periods. Close multipliers need more of both.
_ROUNDS = ((4, 30), (12, 60), (36, 150), (100, 300))
TOO_SMALL = "their multipliers are too close to round-off to be resolved"
UNSETTLED = 'the solutions do not settle on them; method="monodromy" may find them'


class NoMoreModes(Exception):
    """The next mode cannot be found. The message says why."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The modes exp(rate · t) p(t) of one multiplier, and adjoints in no particular scale.

    `errors` has an estimate for each interval of the mesh. `mismatch` is the relative difference
    between the multipliers of the forward and the backward run.
    """

    multiplier: complex
    rate: complex
    profiles: list[Periodic]
    adjoints: list[Periodic]
    errors: Array
    mismatch: float

    @property
    def error(self) -> float:
        return max(float(self.errors.max()), self.mismatch)


class _Stepper:
    """Carries solutions through a period.

    A solution is a column that holds its last `depth` periods, the newest first, each by node and
    then by state, in the states' units.
    """

    def __init__(self, equation: LinearDDE, mesh: Mesh, depth: int) -> None:
        self.mesh = mesh
        self._scale = equation.layout.scale
        self._depth = depth
        matrix = equation.on(mesh).entries()
        self.size, self.length = matrix.size, depth * matrix.size
        old = matrix.where(matrix.turns > 0)
        self._solve = causal_solver(matrix.where(matrix.turns <= 0))
        places = (old.turns - 1) * self.size + old.columns
        self._reading = scipy.sparse.csr_array(
            (-old.values, (old.rows, places)), (self.size, self.length)
        )
        # Solutions are compared over the past that is read, each period as much as it is.
        reads = np.bincount(old.turns - 1, np.abs(old.values), depth)[::-1].cumsum()[::-1]
        shares = np.append(1.0, reads[1:] / (reads[0] + 1e-300))
        self._weights = shares[shares > _NOISE].repeat(self.size)[:, None]

    def values(
        self, ago: Array, states: Array, orders: Array | None = None
    ) -> scipy.sparse.csr_array:
        """The matrix that takes a solution to states[k] at the time ago[k] before its end.

        Where orders[k] is 1, it gives the slope there.
        """
        times = self.mesh.edges[-1] - ago
        nodes, weights = self.mesh.stencil(times)
        if orders is not None and orders.any():
            slopes = self.mesh.point_polynomials((nodes[:, 0] + 1) // DEGREE, times[:, None])[1]
            weights = np.where(orders[:, None], slopes[:, 0], weights)
        turns, nodes = np.divmod(nodes, self.mesh.nodes.size)
        places = -turns * self.size + nodes * self._scale.size + states[:, None]
        rows = np.arange(ago.size).repeat(DEGREE + 1)
        return scipy.sparse.csr_array(
            (weights.ravel(), (rows, places.ravel())), (ago.size, self.length)
        )

    def relax(
        self, slower: Array, duals: Array, near: complex | None, circle: float = 0.0
    ) -> tuple[complex, Array]:
        """The multiplier that remains once `slower` @ `duals` is taken out, and its solutions.

        It is the largest, or else the one `near` a value. Of a pair it is the upper one. None is
        sought within the radius `circle`, where those of a neutral equation gather.
        """
        random = np.random.default_rng(0)
        block = np.empty((self.length, 0))
        inside = 0
        for width, periods in _ROUNDS:
            extra = random.normal(size=(self.length, width - block.shape[1]))
            block = np.hstack([block, extra])
            best = (math.inf, 0)
            for period in range(self._depth + periods):
                later = np.vstack([self._solve(self._reading @ block), block[: -self.size]])
                # The second pass takes out the rounding of the first.
                for _ in range(2):
                    later -= slower @ (duals @ later)
                before, after = (
                    self._weights * one[: len(self._weights)] for one in (block, later)
                )
                if period > self._depth + 1:
                    value, vectors = _decay(np.linalg.lstsq(before, after)[0], near)
                    miss = np.linalg.norm(after @ vectors - value * before @ vectors) / abs(value)
                    best = min(best, (float(miss), period))
                    inside = inside + 1 if abs(value) < circle else 0
                    if inside > 2 * _PATIENCE:
                        raise NoMoreModes(NOT_ISOLATED)
                    if inside:
                        best = (math.inf, period)
                    elif miss < _SETTLED or (miss < _STALLED and period > best[1] + _PATIENCE):
                        return value, later @ vectors / value
                _, sizes, turn = np.linalg.svd(after, full_matrices=False)
                alive = sizes > max(SMALLEST_MULTIPLIER / 100, _NOISE * sizes[0])
                if not alive.any():
                    raise NoMoreModes(TOO_SMALL)
                block = later @ (turn[alive].T / sizes[alive])
        raise NoMoreModes(UNSETTLED)

    def periodic(self, solutions: Array, rate: complex, twist: int) -> tuple[list[Periodic], Array]:
        """Each solution with its decay compensated, and the error in each interval."""
        mesh = self.mesh
        profiles = []
        errors = []
        for column in solutions[: self.size].T:
            values = column.reshape(mesh.nodes.size, -1)
            undone = np.exp(-rate * (mesh.nodes - mesh.edges[0]))[:, None] * self._scale
            profiles.append(Periodic.from_nodes(mesh, values * undone, twist))
            multiplier = twist * np.exp(rate * mesh.period)
            tail, height = Periodic.from_nodes(mesh, values, multiplier).tails()
            errors += [profiles[-1].errors(self._scale), tail.max(axis=1) / height.max()]
        return profiles, np.max(errors, axis=0)


def _decay(matrix: Array, near: complex | None) -> tuple[complex, Array]:
    """One eigenvalue of a block's decay over a period, and a basis of its eigenvectors."""
    values, vectors = np.linalg.eig(matrix)
    value = complex(values[np.argmin(-np.abs(values) if near is None else np.abs(values - near))])
    value = complex(value.real, abs(value.imag))
    vectors = vectors[:, np.abs(values - value) <= 2 * _SAME * abs(value)]
    if value.imag > _SAME * abs(value):
        return value, np.linalg.qr(vectors)[0]
    basis = np.linalg.svd(np.hstack([vectors.real, vectors.imag]))[0]
    return value.real, basis[:, : vectors.shape[1]]


def relaxed_modes(equation: LinearDDE, mesh: Mesh) -> Iterator[Relaxed]:
    """The modes by falling size of their multipliers, without the lower halves of pairs.

    It ends with `NoMoreModes`.
    """
    period, longest = mesh.period, equation.lags.longest
    depth = int(longest.max(initial=0) / period) + 2
    limits.require(
        (longest / period).sum() * 2 * mesh.nodes.size * DEGREE,
        limits.MATRIX_ENTRIES,
        "matrix entries",
        'Use method="monodromy".',
    )
    forward = _Stepper(equation, mesh, depth)
    backward = _Stepper(equation.adjoint, mesh.mirrored(), depth)
    form = BilinearForm(equation).quadrature(mesh)
    weight = form.weight[:, None]
    left = backward.values(form.s, form.rows, form.orders)
    right = forward.values(form.lag, form.columns)
    circle = smallest_multiplier(equation) if essential_radius(equation) else 0.0
    modes, adjoints = np.empty((forward.length, 0)), np.empty((backward.length, 0))
    while True:
        on_modes = (right.T @ (weight * (left @ adjoints))).T
        on_adjoints = (left.T @ (weight * (right @ modes))).T
        gram = on_modes @ modes
        value, found = forward.relax(modes, np.linalg.solve(gram, on_modes), None, circle)
        if abs(value) < SMALLEST_MULTIPLIER:
            raise NoMoreModes(TOO_SMALL)
        check, duals = backward.relax(adjoints, np.linalg.solve(gram.T, on_adjoints), value)
        mismatch = abs(check / value - 1)
        if duals.shape != found.shape or np.iscomplex(check) != np.iscomplex(value):
            raise NoMoreModes(UNSETTLED)
        rate, twist = rate_and_twist(value, period, real_within=0.0)
        profiles, errors = forward.periodic(found, rate, twist)
        mirrored, later = backward.periodic(duals, rate, twist)
        yield Relaxed(
            value,
            rate,
            profiles,
            [z.reversed() for z in mirrored],
            np.maximum(errors, later[::-1]),
            mismatch,
        )
        modes, adjoints = (
            np.hstack([known, new.real, new.imag] if value.imag else [known, new])
            for known, new in ((modes, found), (adjoints, duals))
        )
