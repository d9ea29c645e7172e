"""Floquet modes and their adjoints: the monodromy's estimates, polished on M(λ)."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached, merge_edges
from delaycc.engine.landmarks import fine_times, maximum
from delaycc.engine.linear import LinearDDE
from delaycc.engine.monodromy import Multipliers
from delaycc.engine.periodic import Mesh, Periodic, adapt
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError

# Multipliers this close, relative to their size, are solved for together. That leaves an error of
# the square of their distance, and solving apart would leave round-off over their distance.
_CLUSTER = 1e-6
_REPEATED = 1e-10  # closer than this, they are one multiplier, and any basis of modes will do
# Polishing moves a true multiplier by less than this, and one that was rounding noise by more.
_CONFIRMED = 1e-2
_TRUSTED = 1e-3  # a multiplier this large, and this far from others, needs no confirming
_AGREE = 1e-7  # the most by which polishing may then move it, relative to its size
_TAKES_PART = 1e-6  # of the most active state, each in its own unit
_DEFECTIVE = 1e6  # the condition number of a basis of modes that is not really a basis


@dataclass(frozen=True, eq=False)
class Cluster:
    """Modes exp(rate · t) p(t) whose multipliers are equal or very close.

    A negative multiplier has a real rate, and a real p with a twist of −1.
    """

    equation: LinearDDE
    rates: Array
    shapes: tuple[Periodic, ...]
    tolerance: float
    error: float

    @cached
    def twist(self) -> int:
        return self.shapes[0].twist

    @cached
    def adjoints(self) -> tuple[tuple[Periodic, ...], float]:
        """z for each p, with mean(zi · M'(λ) pj) = δij, and their estimated error."""
        equation, rate, twist = self.equation, plain(self.rates.mean()), self.shapes[0].twist
        forward = equation.on(self.shapes[0].mesh)
        slopes = [forward.slope(rate, p) for p in self.shapes]
        rows = [Periodic.from_nodes(forward.mesh, slope, twist).reversed() for slope in slopes]
        # Any border that is not orthogonal to the modes will do, and a mode is not to itself.
        weights = equation.layout.scale**-2
        borders = [p.reversed().map(lambda series: series.conj() * weights) for p in self.shapes]
        adjoints, _, error = _null_space(equation.adjoint, rate, rows, self.tolerance, borders)
        if np.ptp(self.rates.real) or np.ptp(self.rates.imag):
            adjoints, _, error = _null_space(
                equation.adjoint, rate, rows, self.tolerance, None, adjoints
            )
        adjoints = [z.reversed() for z in adjoints]
        common = equation.on(Mesh(merge_edges(forward.mesh.edges, adjoints[0].mesh.edges)))
        left = np.array([z(common.mesh.nodes) for z in adjoints])
        right = np.array([common.slope(rate, p) for p in self.shapes])
        gram = np.einsum("itk,jtk,t->ij", left, right, common.mesh.weights)
        return tuple(_combine(adjoints, np.linalg.inv(gram).T)), error


class _Deferred(Cluster):
    """One mode whose rate is known already. Its shape is solved for when it is first used."""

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
    def shapes(self) -> tuple[Periodic, ...]:
        return self._solved.shapes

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
    def shape(self) -> Periodic:
        shape = self.cluster.shapes[self.member]
        return shape.map(np.conj) if self.conjugate else shape

    @cached
    def adjoint(self) -> Periodic:
        adjoint = self.cluster.adjoints[0][self.member]
        return adjoint.map(np.conj) if self.conjugate else adjoint


def plain(number: complex) -> complex:
    """A float if the number is real, so that real modes are solved in real arithmetic."""
    return complex(number) if number.imag else float(number.real)


def _combine(functions: Sequence[Periodic], matrix: Array) -> list[Periodic]:
    """Σi matrix[i, j] functions[i], for each j. The functions share a mesh."""
    series = np.tensordot(matrix.T, [function.series for function in functions], axes=1)
    return [Periodic(functions[0].mesh, own, functions[0].twist) for own in series]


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
        return shapes[0], np.max([shape.errors(scale) for shape in shapes], axis=0)

    _, error = adapt(rows[0].mesh, attempt, tolerance)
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

    That holds for one that is large and stands alone, when the trivial one came out exact.
    """
    solve = partial(polish, equation, found, members, cycle, tolerance)
    value = complex(found.values[members[0]])
    alone = np.sort(np.abs(found.values - value))[1] > _TRUSTED * abs(value)
    exact = np.abs(found.values - 1).min() < 1e-11 and not equation.spacing
    if not (alone and exact and abs(value) > _TRUSTED * abs(found.values[0])):
        return solve()
    rate, twist = _rate_and_twist(value, equation.period)
    cluster = _Deferred(
        equation, rates=np.array([rate]), twist=twist, tolerance=tolerance, _solve=solve
    )
    return [Mode(cluster, 0, lower) for lower in (False, True)[: 1 + isinstance(rate, complex)]]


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
        raise _defective(value)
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
            rows = _combine(rows, np.linalg.inv(gram).T)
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
                raise _defective(value)
        elif not (real and np.iscomplexobj(offsets)):
            order = np.argsort(-offsets.real)
            rates, shapes = rate + offsets[order], _combine(shapes, vectors[:, order])
    shapes = [_normalized(shape, cycle, scale) for shape in shapes]
    cluster = Cluster(equation, rates, tuple(shapes), tolerance, error)
    return [
        Mode(cluster, k, lower)
        for k in range(count)
        for lower in ([False] if real else [False, True])
    ]


def _defective(value: complex) -> ConvergenceError:
    return ConvergenceError(
        f"The multiplier {plain(value):.6g} is repeated but has too few eigenfunctions (a Jordan "
        "block), so the modes form no basis. This comes from identical stages that feed one way: "
        "make their parameters differ slightly, or ask for fewer modes."
    )


def _normalized(shape: Periodic, cycle: Periodic, scale: Array) -> Periodic:
    """The mode with a maximum of 1 in its leading state, and the sign that enlarges the cycle."""
    times = fine_times(shape)
    values = shape(times)
    activity = np.abs(values).max(axis=0) / scale
    takes_part = activity > _TAKES_PART * activity.max()
    sizes = np.abs(values).max(axis=0) * takes_part
    lead = 0 if takes_part[0] else int(np.argmax(sizes >= (1 - 1e-3) * sizes.max()))
    own = shape.map(lambda series: series[..., lead : lead + 1])
    if np.iscomplexobj(values):
        modulus = np.abs(own(shape.mesh.split(2).points.ravel())) ** 2
        time, height = maximum(Periodic.from_points(shape.mesh.split(2), modulus), 0)
        if np.ptp(modulus) < 1e-9 * height:
            time = 0.0
        else:  # a symmetric cycle repeats its maximum: take the first after phase 0
            parts = np.concatenate([np.arange(k) / k for k in range(1, 13)])
            copies = (time + shape.period * parts) % shape.period
            time = float(copies[np.abs(own(copies)[:, 0]) ** 2 > (1 - 1e-7) * height].min())
        factor = own(time)[0]
        return shape.map(lambda series: series / factor)
    (up_time, up), (down_time, down) = maximum(own, 0), maximum(own.map(np.negative), 0)
    if shape.twist < 0:  # it takes both signs alike: put the maximum in the first period
        time, height = (up_time, up) if up > down else (down_time + shape.period, down)
        sign = 1 if time // shape.period % 2 == 0 else -1
        return shape.map(lambda series: series * (sign / height))
    nodes, weights = shape.mesh.nodes, shape.mesh.weights
    swing = cycle(nodes)[:, lead] - cycle.mean()[lead]
    overlap = weights @ (own(nodes)[:, 0] * swing)
    decided = abs(overlap) > 1e-9 * max(up, down) * scale[lead]
    positive = overlap > 0 if decided else up >= down * (1 - 1e-9)
    height = up if positive else down
    if height < 1e-6 * max(up, down):  # it is never positive: its largest size is then 1
        height = max(up, down)
    return shape.map(lambda series: series * ((1 if positive else -1) / height))
