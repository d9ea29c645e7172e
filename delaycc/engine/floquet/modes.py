"""Floquet modes and their adjoints: the monodromy's estimates, polished on M(λ)."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached, merge_edges
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.monodromy import Multipliers
from delaycc.engine.floquet.normalization import normalized
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.piecewise import Mesh, Periodic, adapt, combine
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError

# Multipliers this close, relative to their size, are solved for together. That leaves an error of
# the square of their distance, and solving apart would leave round-off over their distance.
_CLUSTER = 1e-6
_REPEATED = 1e-10  # closer than this, they are one multiplier, and any basis of modes will do
# Polishing moves a true multiplier by less than this, and one that was rounding noise by more.
_CONFIRMED = 1e-2
_TRUSTED = 1e-3  # a multiplier this large, and this far from others, needs no confirming
_SHARP = 1e-7  # if its solution is this well resolved everywhere, even where it has decayed
_AGREE = 1e-7  # the most by which polishing may then move it, relative to its size
_DEFECTIVE = 1e6  # the condition number of a basis of modes that is not really a basis


class Defective(ConvergenceError, internal=True):
    """A repeated multiplier has too few eigenfunctions."""

    def __init__(self, value: complex) -> None:
        super().__init__(
            f"The multiplier {plain(value):.6g} is repeated but has too few eigenfunctions (a "
            "Jordan block), so the modes form no basis. This comes from identical stages that feed "
            "one way: make their parameters differ slightly, or ask for fewer modes."
        )


@dataclass(frozen=True, eq=False)
class Cluster:
    """Modes exp(rate · t) p(t) whose multipliers are equal or very close.

    A negative multiplier has a real rate, and a real p with a twist of −1.
    """

    equation: LinearDDE
    rates: Array
    profiles: tuple[Periodic, ...]
    tolerance: float
    error: float
    defective = False

    @cached
    def twist(self) -> int:
        return self.profiles[0].twist

    @cached
    def adjoints(self) -> tuple[tuple[Periodic, ...], float]:
        """z for each p, with mean(zi · M'(λ) pj) = δij, and their estimated error."""
        equation, rate, twist = self.equation, plain(self.rates.mean()), self.profiles[0].twist
        forward = equation.on(self.profiles[0].mesh)
        slopes = [forward.slope(rate, p) for p in self.profiles]
        rows = [Periodic.from_nodes(forward.mesh, slope, twist).reversed() for slope in slopes]
        # Any border that is not orthogonal to the modes will do, and a mode is not to itself.
        weights = equation.layout.scale**-2
        borders = [p.reversed().map(lambda series: series.conj() * weights) for p in self.profiles]
        adjoints, _, error = _null_space(equation.adjoint, rate, rows, self.tolerance, borders)
        if np.ptp(self.rates.real) or np.ptp(self.rates.imag):
            adjoints, _, error = _null_space(
                equation.adjoint, rate, rows, self.tolerance, None, adjoints
            )
        adjoints = [z.reversed() for z in adjoints]
        common = Mesh(merge_edges(forward.mesh.edges, adjoints[0].mesh.edges))
        scaled = BilinearForm(equation).biorthonormal(adjoints, self.profiles, rate, common)
        return tuple(scaled), error


class _Deferred(Cluster):
    """Modes whose rate is known already. Their shapes are solved for when they are first used."""

    _solve: Callable[[], list[Mode]]

    def __init__(self, equation: LinearDDE, **known: object) -> None:
        self.__dict__.update(equation=equation, **known)

    @cached
    def _solved(self) -> Cluster:
        with one_blas_thread():
            found = self._solve()
        if not found or abs(found[0].rate - self.rates[0]) * self.equation.period > _AGREE:
            raise ConvergenceError(
                f"The Floquet mode with the rate {self.rates[0]:.6g} could not be confirmed. Pass "
                "a smaller tol to dc.limit_cycle."
            )
        return found[0].cluster

    @property
    def profiles(self) -> tuple[Periodic, ...]:
        return self._solved.profiles

    @property
    def error(self) -> float:
        return self._solved.error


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
        return complex(self.rate) + 1j * math.pi / self.cluster.equation.period * (self.twist < 0)

    @cached
    def profile(self) -> Periodic:
        shape = self.cluster.profiles[self.member]
        return shape.map(np.conj) if self.conjugate else shape

    @cached
    def adjoint(self) -> Periodic:
        adjoint = self.cluster.adjoints[0][self.member]
        return adjoint.map(np.conj) if self.conjugate else adjoint


def plain(number: complex) -> complex:
    """A float if the number is real, so that real modes are solved in real arithmetic."""
    return complex(number) if number.imag else float(number.real)


def _null_space(
    equation: LinearDDE,
    rate: complex,
    rows: Sequence[Periodic],
    tolerance: float,
    borders: Sequence[Periodic] | None,
    guesses: Sequence[Periodic] = (),
) -> tuple[list[Periodic], Array, float]:
    """P and Δ with M(λ) P + B Δ = 0 and mean(rows · P) = 1, and the error of P.

    B is `borders`, or else M'(λ) times the guesses. This is then a step of Newton's method, and
    the exponents are λ plus the eigenvalues of Δ.
    """
    twist, count, scale = rows[0].twist, len(rows), equation.layout.scale
    shapes, shifts = list(guesses), [np.zeros((count, count))]

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        collocation = equation.on(mesh)
        columns = np.array(
            [collocation.slope(rate, shape) for shape in shapes]
            if borders is None
            else [border(mesh.nodes) for border in borders]
        )
        solver = collocation.solver(
            rate, twist, columns, np.array([row(mesh.nodes) for row in rows])
        )
        values, shift = solver(np.zeros_like(columns), np.eye(count))
        shapes[:] = [Periodic.from_nodes(mesh, own, twist) for own in values]
        shifts.append(shift.T)
        if borders is None and abs(np.trace(shift)) * mesh.period > count * _CONFIRMED:
            return shapes[0], np.zeros(mesh.widths.size)  # no mode is here: do not refine for it
        return shapes[0], np.max([shape.errors(scale) for shape in shapes], axis=0)

    _, error = adapt((shapes or rows)[0].mesh, attempt, tolerance)
    return shapes, shifts[-1], error


def group(found: Multipliers, skip: int | None = None) -> list[Array]:
    """The indices of each cluster, by falling size, without the lower halves of pairs."""
    values = found.values
    left = [i for i in range(values.size) if i != skip]
    clusters = []
    while left:
        close = [i for i in left if abs(values[i] - values[left[0]]) <= _CLUSTER * abs(values[i])]
        left = [i for i in left if i not in close]
        if values[close].imag.max() >= 0:
            clusters.append(np.array(close))
    return clusters


def _rate_and_twist(value: complex, period: float) -> tuple[complex, int]:
    if abs(value.imag) > _CLUSTER * abs(value):
        return cmath.log(value) / period, 1
    return math.log(abs(value)) / period, -1 if value.real < 0 else 1


def modes_of(
    equation: LinearDDE, found: Multipliers, members: Array, cycle: Periodic, tolerance: float
) -> list[Mode]:
    """As `polish`, which is put off where the multiplier is as good as polishing would make it.

    That holds for one that is large, well resolved and alone, when the trivial one came out exact.
    A Jordan block has its exponents too, and raises `Defective` when its shapes are used.
    """
    solve = partial(polish, equation, found, members, cycle, tolerance)
    value, defective = complex(found.values[members].mean()), False
    if members.size > 1 or not _trusted(equation, found, int(members[0])):
        try:
            return solve()
        except Defective:
            defective = True
    rate, twist = _rate_and_twist(value, equation.period)
    known = {"rates": np.full(members.size, rate), "twist": twist, "tolerance": tolerance}
    cluster = _Deferred(equation, **known, defective=defective, _solve=solve)
    halves = (False, True)[: 1 + isinstance(rate, complex)]
    return [Mode(cluster, k, lower) for k in range(members.size) for lower in halves]


def _trusted(equation: LinearDDE, found: Multipliers, index: int) -> bool:
    value = found.values[index]
    alone = np.sort(np.abs(found.values - value))[1] > _TRUSTED * abs(value)
    exact = np.abs(found.values - 1).min() < 1e-11 and not equation.spacing
    if not (alone and exact and abs(value) > _TRUSTED * abs(found.values[0])):
        return False
    solution = found.solutions[index] / equation.layout.scale
    tail, height = Periodic.from_nodes(found.mesh, solution, value).tails()
    return bool((tail.max(axis=1) <= _SHARP * height.max(axis=1)).all())


def polish(
    equation: LinearDDE, found: Multipliers, members: Array, cycle: Periodic, tolerance: float
) -> list[Mode]:
    """The normalized modes of one cluster and their conjugates, or none if it was only noise."""
    mesh, scale, period = found.mesh, equation.layout.scale, equation.period
    value, count = complex(found.values[members].mean()), members.size
    rate, twist = _rate_and_twist(value, period)
    real = not isinstance(rate, complex)
    starts = found.solutions[members] * np.exp(-rate * (mesh.nodes - mesh.edges[0]))[:, None]
    weights = np.sqrt(mesh.weights)[:, None] / scale
    flat = (starts * weights).reshape(count, -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    _, sizes, basis = np.linalg.svd(np.vstack([flat.real, flat.imag]) if real else flat, False)
    if sizes[0] > _DEFECTIVE * sizes[count - 1]:
        raise Defective(value)
    starts = basis[:count].reshape(starts.shape) / weights
    shapes = [Periodic.from_nodes(mesh, start, twist) for start in starts]
    first = rate
    for _ in range(6):
        rows = [shape.map(lambda series: series.conj() / scale**2) for shape in shapes]
        if count == 1:  # keep mean(rows · guess) = 1, on which the step's Δ depends
            rows = [Periodic.from_nodes(mesh, starts[0].conj() / scale**2, twist)]
        else:
            gram = np.einsum(
                "itk,jtk,t->ij",
                [row(mesh.nodes) for row in rows],
                [shape(mesh.nodes) for shape in shapes],
                mesh.weights,
            )
            rows = combine(rows, np.linalg.inv(gram).T)
        shapes, shift, error = _null_space(equation, rate, rows, tolerance, None, shapes)
        step = plain(complex(np.trace(shift)) / count)
        rate += step
        if not abs(rate - first) * period < _CONFIRMED:
            return []
        if abs(step) * period < 1e-7:
            break
    else:
        return []
    rates = np.full(count, rate)
    if np.abs(shift - step * np.eye(count)).max() * period > _REPEATED:
        offsets, vectors = np.linalg.eig(shift - step * np.eye(count))
        if np.linalg.cond(vectors) > 1e3 or (real and np.abs(offsets.imag).max() * period > 1e-8):
            if np.abs(shift - step * np.eye(count)).max() * period > 100 * _CLUSTER:
                raise Defective(value)
        elif not (real and offsets.imag.any()):
            if real:  # NumPy 2.5 gives complex arrays even for real eigenvalues
                offsets, vectors = offsets.real, vectors.real
            order = np.argsort(-offsets.real)
            rates, shapes = rate + offsets[order], combine(shapes, vectors[:, order])
    elif count > 1:
        # Any basis will do. One that barely moved the first state would be huge once normalized.
        firsts = np.array([shape(mesh.nodes)[:, 0] for shape in shapes])
        shapes = combine(shapes, np.linalg.eigh(firsts.conj() @ firsts.T)[1][:, ::-1])
    shapes = [normalized(shape, cycle, scale) for shape in shapes]
    cluster = Cluster(equation, rates, tuple(shapes), tolerance, error)
    return [
        Mode(cluster, k, lower)
        for k in range(count)
        for lower in ([False] if real else [False, True])
    ]
