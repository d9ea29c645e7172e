"""From the monodromy's estimates to Floquet modes, by Newton's method on M(λ) p = 0."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import (
    CONFIRMED,
    Cluster,
    Mode,
    Profiles,
    null_space,
    plain,
    rate_and_twist,
)
from delaycc.engine.floquet.monodromy import Multipliers
from delaycc.engine.floquet.normalization import normalized
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.piecewise import Periodic, combine
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError

# Distances between multipliers are relative to their size, and so are those of rates times T.

# Multipliers this close are solved for together. That leaves an error of the square of their
# distance, and solving apart would leave round-off over their distance.
_CLUSTER = 1e-6
# Multipliers this close are one repeated multiplier, and any basis of modes will do.
_REPEATED = 1e-10
# Newton's method converges quadratically, so after a step this small the rate is at round-off.
_LAST_STEP = 1e-7
# A true multiplier needs two or three steps of Newton's method.
_MOST_STEPS = 6

# Polishing is put off for a multiplier that is this large, and this far from the others.
_TRUSTED = 1e-3
# Its solution must then be this well resolved everywhere, even where it has decayed.
_SHARP = 1e-7
# The trivial multiplier, whose error shows that of the others, must be this close to 1.
_EXACT = 1e-11
# When it is polished at last, it may move by no more than this, as it has been reported already.
_AGREE = 1e-7

# Solutions with a larger condition number are not independent, as those of a Jordan block are not.
_DEFECTIVE = 1e6
# Eigenvectors of Δ with a larger condition number would cost too many digits to part the modes by.
_SEPARABLE = 1e3
# The rates of a real cluster may have imaginary parts this large from rounding alone.
_IMAGINARY_NOISE = 1e-8
# Modes that cannot be parted, and are coupled by more than this, form a Jordan block.
_JORDAN_COUPLING = 100 * _CLUSTER


class Defective(ConvergenceError, internal=True):
    """A repeated multiplier has too few eigenfunctions."""

    def __init__(self, value: complex) -> None:
        super().__init__(
            f"The multiplier {plain(value):.6g} is repeated but has too few eigenfunctions (a "
            "Jordan block), so the modes form no basis. This comes from identical stages that feed "
            "one way: make their parameters differ slightly, or ask for fewer modes."
        )


def group(found: Multipliers, skip: Collection[int] = ()) -> list[Array]:
    """The indices of each cluster, by falling size, without the lower halves of pairs."""
    values = found.values
    left = [i for i in range(values.size) if i not in skip]
    clusters = []
    while left:
        close = [i for i in left if abs(values[i] - values[left[0]]) <= _CLUSTER * abs(values[i])]
        left = [i for i in left if i not in close]
        if values[close].imag.max() >= 0:
            clusters.append(np.array(close))
    return clusters


def modes_of(
    equation: LinearDDE, found: Multipliers, members: Array, cycle: Periodic, tolerance: float
) -> list[Mode]:
    """The modes of one cluster with their conjugates, or none if it was only rounding noise.

    Where the multiplier is as good as polishing would make it, that is put off until a profile is
    used. A Jordan block has its exponents too, and raises `Defective` when a profile is used.
    """
    arguments = equation, found, members, cycle, tolerance
    multiplier = complex(found.values[members].mean())
    rate, twist = rate_and_twist(multiplier, equation.period, _CLUSTER)
    paired = isinstance(rate, complex)
    defective = False
    if members.size > 1 or not _trusted(equation, found, int(members[0])):
        try:
            polished = polish(*arguments)
        except Defective:
            defective = True
        else:
            return [] if polished is None else polished.modes(paired)
    later = partial(_confirmed_profiles, partial(polish, *arguments), rate)
    rates = np.full(members.size, rate)
    return Cluster(equation, rates, twist, later, tolerance, defective=defective).modes(paired)


def _trusted(equation: LinearDDE, found: Multipliers, index: int) -> bool:
    """Whether a multiplier is large, alone and well resolved, and the trivial one is exact."""
    value = found.values[index]
    alone = np.sort(np.abs(found.values - value))[1] > _TRUSTED * abs(value)
    exact = np.abs(found.values - 1).min() < _EXACT and not equation.spacing
    if not (alone and exact and abs(value) > _TRUSTED * abs(found.values[0])):
        return False
    solution = found.solutions[index] / equation.units(found.mesh)
    tail, height = Periodic.from_nodes(found.mesh, solution, value).tails()
    return bool((tail.max(axis=1) <= _SHARP * height.max(axis=1)).all())


def _confirmed_profiles(solve: partial[Cluster | None], rate: complex) -> Profiles:
    """The profiles from a polishing that was put off, which must find the rate again."""
    with one_blas_thread():
        cluster = solve()
    if cluster is None or abs(cluster.rates[0] - rate) * cluster.equation.period > _AGREE:
        raise ConvergenceError(
            f"The Floquet mode with the rate {rate:.6g} could not be confirmed. Pass a smaller tol "
            "to dc.limit_cycle."
        )
    return Profiles(cluster.profiles, cluster.error)


def polish(
    equation: LinearDDE, found: Multipliers, members: Array, cycle: Periodic, tolerance: float
) -> Cluster | None:
    """The normalized modes of k close multipliers, or None if they were only rounding noise.

    Their profiles span k functions P. To first order in the (k, k) matrix Δ,

        M(λ) P + M'(λ) P Δ = 0,     mean(rows · P) = I.

    Each step of Newton's method solves this with the last P in the second term, and moves λ by the
    mean eigenvalue of Δ. At the end, the eigenvalues of Δ − (that mean) I are the members' offsets
    from λ, and its eigenvectors combine P into their profiles. For k = 1 it is inverse iteration.
    """
    multiplier = complex(found.values[members].mean())
    estimate, twist = rate_and_twist(multiplier, equation.period, _CLUSTER)
    starts = _starting_basis(equation, found, members, estimate)
    profiles = [Periodic.from_nodes(found.mesh, start, twist) for start in starts]
    rate = estimate
    for _ in range(_MOST_STEPS):
        rows = _dual_rows(equation, found, starts, profiles)
        profiles, shift, error = null_space(equation, rate, rows, tolerance, guesses=profiles)
        step = plain(complex(np.trace(shift)) / members.size)
        rate += step
        if not abs(rate - estimate) * equation.period < CONFIRMED:
            return None
        if abs(step) * equation.period < _LAST_STEP:
            break
    else:
        return None
    coupling = shift - step * np.eye(members.size)
    rates = np.full(members.size, rate)
    if np.abs(coupling).max() * equation.period > _REPEATED:
        real = not isinstance(estimate, complex)
        parted = _parted(coupling, equation.period, real, multiplier)
        if parted is not None:
            offsets, vectors = parted
            rates = rate + offsets
            profiles = combine(profiles, vectors)
    elif members.size > 1:
        # Any basis will do, but a mode that barely moved the first state would be huge once it was
        # normalized. This basis gathers the motion of that state in as few modes as it can.
        firsts = np.array([profile(found.mesh.nodes)[:, 0] for profile in profiles])
        profiles = combine(profiles, np.linalg.eigh(firsts.conj() @ firsts.T)[1][:, ::-1])
    scaled = tuple(normalized(profile, cycle, equation.layout.scale) for profile in profiles)
    return Cluster(equation, rates, twist, Profiles(scaled, error), tolerance)


def _starting_basis(
    equation: LinearDDE, found: Multipliers, members: Array, rate: complex
) -> Array:
    """An orthonormal basis (k, nodes, states) of exp(−λt) y(t), for the members' solutions y.

    It is real if the rate is. The inner product is the mean, with the states in their units.
    """
    mesh = found.mesh
    starts = found.solutions[members] * np.exp(-rate * (mesh.nodes - mesh.edges[0]))[:, None]
    weights = np.sqrt(mesh.weights)[:, None] / equation.layout.scale
    flat = (starts * weights).reshape(members.size, -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    if not isinstance(rate, complex):
        flat = np.vstack([flat.real, flat.imag])
    _, sizes, basis = np.linalg.svd(flat, full_matrices=False)
    if sizes[0] > _DEFECTIVE * sizes[members.size - 1]:
        raise Defective(complex(found.values[members].mean()))
    result: Array = basis[: members.size].reshape(starts.shape) / weights
    return result


def _dual_rows(
    equation: LinearDDE, found: Multipliers, starts: Array, profiles: list[Periodic]
) -> list[Periodic]:
    """Functions with mean(rows · profiles) = I, on which the scale of the next Δ depends."""
    mesh, squares = found.mesh, equation.layout.scale**2
    if len(profiles) == 1:
        # The start has the norm 1, and every step keeps its product with the profile at 1.
        return [Periodic.from_nodes(mesh, starts[0].conj() / squares, profiles[0].twist)]
    rows = [profile.map(lambda series: series.conj() / squares) for profile in profiles]
    left = [row(mesh.nodes) for row in rows]
    right = [profile(mesh.nodes) for profile in profiles]
    gram = np.einsum("itk,jtk,t->ij", left, right, mesh.weights)
    return combine(rows, np.linalg.inv(gram).T)


def _parted(
    coupling: Array, period: float, real: bool, multiplier: complex
) -> tuple[Array, Array] | None:
    """The eigenvalues (k,) of `coupling` by falling real part, and its eigenvectors (k, k).

    It is None if the members are too close to part, so that they keep their common rate.
    """
    offsets, vectors = np.linalg.eig(coupling)
    turning = real and np.abs(offsets.imag).max() * period > _IMAGINARY_NOISE
    if np.linalg.cond(vectors) > _SEPARABLE or turning:
        if np.abs(coupling).max() * period > _JORDAN_COUPLING:
            raise Defective(multiplier)
        return None
    if real:
        if offsets.imag.any():
            return None
        # NumPy 2.5 gives complex arrays even for real eigenvalues.
        offsets, vectors = offsets.real, vectors.real
    order = np.argsort(-offsets.real)
    return offsets[order], vectors[:, order]
