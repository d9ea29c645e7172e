"""The largest eigenvalues of a compact real operator, each as often as it is repeated.

ARPACK starts from one vector, whose Krylov space holds one copy of a repeated eigenvalue, so it
can miss modes of a symmetric network. A block of b vectors holds up to b copies.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array
from delaycc.errors import ConvergenceError

Operator = Callable[[Array], Array]
# An eigenpair has converged when its residual is this part of its eigenvalue.
_RESIDUAL = 1e-10
# Rounding adds this part of the largest eigenvalue to every residual.
_ROUNDING = 1e-13
# Eigenvalues that differ by a smaller part are copies of one.
_REPEATED = 1e-7
# Eigenvalues within this factor of the last one's size are kept, so that no pair or copy is cut.
_SAME_SIZE = 0.999
# After this many vectors a power of the operator is tried, to spread its spectrum.
_PATIENCE = 100
# That power leaves the first eigenvalue at most this many times the last one that is wanted.
_SPREAD = 100
# With more vectors than this, the small eigenproblem itself becomes too costly.
_MOST_VECTORS = 1200


def largest_eigenpairs(
    apply: Operator, size: int, count: int, floor: float, highest_power: int
) -> tuple[Array, Array]:
    """At least `count` eigenvalues and their vectors. Those below `floor` need not be accurate."""
    random = np.random.default_rng(0)
    width = 3
    power = 1

    def powered(block: Array) -> Array:
        for _ in range(power):
            block = apply(block)
        return block

    while True:
        before = np.inf
        for known, values, vectors, misses, norm in _ritz_pairs(  # noqa: B007
            powered, random.normal(size=(size, width)), count
        ):
            sizes = np.abs(values)
            converged = misses <= _RESIDUAL * sizes + _ROUNDING * sizes[0]
            # A stiff operator is far larger than its eigenvalues, and so are its rounding errors.
            if misses.max() > before / 2:
                converged |= misses <= _ROUNDING * norm
            before = misses.max()
            done = bool((converged | (sizes + misses < floor**power)).all()) or known + width > size
            decay = math.log(sizes[0] / (sizes[-1] + 1e-300))
            useful = int(min(highest_power, math.log(_SPREAD) / decay if decay > 0 else math.inf))
            if done or (power == 1 and useful > 1 and known > _PATIENCE):
                break
            if known > _MOST_VECTORS:
                raise ConvergenceError(
                    "The leading multipliers lie too close together for Arnoldi's method to part "
                    "them. Ask for fewer exponents."
                )
        if not done:
            power = useful
            continue
        wanted = values[:count][sizes[:count] > floor**power]
        same = np.abs(wanted[:, None] - values) <= _REPEATED * np.abs(wanted[:, None])
        copies = same.sum(axis=1)
        if copies.max(initial=0) < width or width >= size // 2:
            break
        width = min(3 * width, size // 2)
    if power == 1:
        return values, vectors
    basis = np.linalg.qr(np.where(values.imag < 0, vectors.imag, vectors.real))[0]
    values, weights = linalg.eig(basis.T @ apply(basis))
    return values, basis @ weights


def _ritz_pairs(
    apply: Operator, block: Array, count: int
) -> Iterator[tuple[int, Array, Array, Array, float]]:
    """The leading eigenpairs of the operator's projection on a Krylov space, as that grows.

    Each item has the space's dimension, the values (k,), the vectors (size, k), their residuals
    |A v − value · v|, and the operator's norm on the space.
    """
    size, width = block.shape
    basis, images = np.empty((0, size)), np.empty((0, size))
    block = apply(block)
    known = 0
    goal = max(2 * count, 24)
    while True:
        room = np.empty((min(goal + width, size) - len(basis), size))
        basis, images = np.vstack([basis, room]), np.vstack([images, room])
        while known < goal and known + width <= size:
            # One pass is not enough, because most of each image is already in the basis.
            for _ in range(3):
                block = np.linalg.qr(block - basis[:known].T @ (basis[:known] @ block))[0]
            basis[known : known + width] = block.T
            block = apply(block)
            images[known : known + width] = block.T
            known += width
        values, weights = linalg.eig(basis[:known] @ images[:known].T, check_finite=False)
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[np.abs(values[order]) >= _SAME_SIZE * np.abs(values[order[:count]]).min()]
        values, weights = values[order], weights[:, order]
        vectors, carried = (
            m[:known].T @ weights.real + 1j * (m[:known].T @ weights.imag) for m in (basis, images)
        )
        misses = np.linalg.norm(carried - vectors * values, axis=0)
        yield known, values, vectors, misses, float(np.linalg.norm(images[:known]))
        goal = int(1.4 * known) + width
