"""Floquet multipliers, as eigenvalues of the map that carries a history through one period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.linear import Collocation, LinearDDE
from delaycc.engine.periodic import Mesh, Periodic, adapt
from delaycc.engine.solvers import Entries, causal_solver
from delaycc.errors import ConvergenceError

# A multiplier below this is lost in the rounding of the trivial one, which is 1.
SMALLEST_MULTIPLIER = 1e-12
_DENSE_HISTORY = 250  # unknowns: with more, Arnoldi's method is quicker than the whole spectrum
# Radians of the fastest oscillation in one interval. Beyond about 25, Radau's method would damp a
# mode away before the error estimate could see it.
_WIDEST_TURN = 18.0
_RESOLVED = 1e-6  # of an eigenvector: the error of its multiplier is about the square of this


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`values` by falling size, and for each a solution over one period, (count, nodes, states).

    `complete` says that the equation has no further multipliers, as with an ODE.
    """

    values: Array
    solutions: Array
    mesh: Mesh
    complete: bool


def multipliers(equation: LinearDDE, count: int) -> Multipliers:
    """The `count` largest multipliers or a few more, on a mesh that resolves their solutions."""
    found: list[Multipliers] = []

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        found.append(_eigenpairs(equation.on(mesh), count))
        errors = np.zeros(mesh.widths.size)
        for value, solution in zip(found[-1].values[:count], found[-1].solutions, strict=False):
            if abs(value) > SMALLEST_MULTIPLIER and value.imag >= 0:
                tail, height = Periodic.from_nodes(
                    mesh, solution / equation.layout.scale, value
                ).tails()
                # Rounding leaves a part of the larger modes in a small one.
                noise = max(1.0, 1e-14 / abs(value) / _RESOLVED)
                errors = np.maximum(errors, tail.max(axis=1) / height.max() / noise)
        return Periodic(mesh, np.empty(0)), errors

    adapt(_first_mesh(equation), attempt, _RESOLVED)
    return found[-1]


def _first_mesh(equation: LinearDDE) -> Mesh:
    """The coefficients' mesh, split where a slowly decaying mode could turn too fast for it."""
    mesh, layout = equation.coefficients.mesh, equation.layout
    n = layout.scale.size
    values = equation.at(mesh.edges[:-1] + mesh.widths / 2) * layout.ratios[:, None]
    instant = layout.delays < 1e-3 * mesh.widths.min()
    if n > 60:  # Bendixson's and Gershgorin's bounds, in place of eigenvalues
        across = ~instant | (layout.rows != layout.columns)
        speeds = sum_into(layout.rows[across], np.abs(values[across]), n)
        damping = sum_into(layout.rows[~across], -values[~across], n)
        speed = np.sqrt(np.maximum(speeds**2 - np.maximum(damping, 0) ** 2, 0)).max(axis=0)
    else:
        places = layout.rows * n + layout.columns
        now = sum_into(places[instant], values[instant], n * n).T.reshape(-1, n, n)
        past = sum_into(places[~instant], np.abs(values[~instant]), n * n).T.reshape(-1, n, n)
        speed = np.abs(np.linalg.eigvals(now).imag).max(axis=1)
        speed += np.abs(np.linalg.eigvals(past)).max(axis=1)
    return mesh.split(np.clip(np.ceil(mesh.widths * speed / _WIDEST_TURN), 1, 1e6).astype(np.int64))


def _eigenpairs(collocation: Collocation, count: int) -> Multipliers:
    matrix = collocation.entries()
    size, reads = matrix.size, matrix.turns > 0
    step = causal_solver(matrix.where(~reads))
    # The history is the unknowns of earlier periods that are read, now or in a later period.
    depth = np.zeros(size, dtype=np.int64)
    np.maximum.at(depth, matrix.columns[reads], matrix.turns[reads])
    starts = np.concatenate([[0], np.cumsum(depth)])
    total, used = int(starts[-1]), np.flatnonzero(depth)
    newest, older = starts[used], np.setdiff1d(np.arange(total), starts[used], assume_unique=True)
    old = matrix.where(reads)
    places = starts[old.columns] + old.turns - 1
    old = Entries(old.states, size, old.rows, places, old.turns, -old.values)
    dense = total <= max(_DENSE_HISTORY, 3 * count)
    reading = old.dense(width=total) if dense and matrix.small else old.sparse(total)

    def carry(history: Array) -> Array:
        result = np.empty_like(history)
        result[newest], result[older] = step(reading @ history)[used], history[older - 1]
        return result

    if dense:
        whole = carry(np.eye(total))
        _require_finite(whole)
        values, vectors = linalg.eig(whole, overwrite_a=True, check_finite=False)
    else:
        values, vectors = _arnoldi(carry, total, count + 2)
    order = np.lexsort((-values.imag, -np.abs(values)))
    # Keep the whole of a repeated multiplier or a pair at the end, and one more after it.
    least = np.abs(values[order[: count + 1]]).min()
    order = order[np.abs(values[order]) >= max(least * (1 - 1e-4), SMALLEST_MULTIPLIER)]
    parts = step(reading @ np.hstack([vectors[:, order].real, vectors[:, order].imag]))
    solutions = (parts[:, : order.size] + 1j * parts[:, order.size :]).T
    solutions = solutions.reshape(-1, *collocation.shape) * collocation.layout.scale
    complete = order.size >= collocation.shape[1] and not collocation.layout.delays.any()
    return Multipliers(values[order], solutions, collocation.mesh, complete)


def _require_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "Deviations from this solution overflow within one period, so it has no multipliers "
            "that can be computed. It is far from stable: try another history."
        )


def _arnoldi(carry: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues, repeated ones as often as they occur, and their eigenvectors.

    A Krylov space from one vector holds one copy of a repeated eigenvalue. Block Arnoldi from b
    vectors holds up to b, so the block grows until no eigenvalue is found that often.
    """
    random, width = np.random.default_rng(0), 3
    while True:
        values, vectors = _block_arnoldi(carry, random.normal(size=(size, width)), count)
        wanted = values[:count][np.abs(values[:count]) > SMALLEST_MULTIPLIER]
        copies = (np.abs(wanted[:, None] - values) <= 1e-7 * np.abs(wanted[:, None])).sum(axis=1)
        if copies.max(initial=0) < width or width >= size // 2:
            return values, vectors
        width = min(3 * width, size // 2)


def _block_arnoldi(
    carry: Callable[[Array], Array], block: Array, count: int
) -> tuple[Array, Array]:
    """Ritz pairs by falling size, from a block Krylov space that grows until they converge.

    The operator is compact, so that space stays small and needs no restart.
    """
    size, width = block.shape
    basis, images = np.linalg.qr(carry(block))[0], np.empty((size, 0))
    check = max(2 * count, 24)
    while True:
        block = carry(np.ascontiguousarray(basis[:, images.shape[1] :]))
        _require_finite(block)
        images = np.hstack([images, block])
        known = images.shape[1]
        if known >= check or known + width > size:
            values, weights = linalg.eig(basis.T @ images, check_finite=False)
            order = np.argsort(-np.abs(values))
            order = order[np.abs(values[order]) >= 0.999 * np.abs(values[order[:count]]).min()]
            values, vectors = values[order], basis @ weights[:, order]
            misses = np.linalg.norm(images @ weights[:, order] - vectors * values, axis=0)
            if (
                misses <= 1e-10 * np.abs(values) + 1e-13 * abs(values[0])
            ).all() or known + width > size:
                return values, vectors
            if known > 1500:
                raise ConvergenceError(
                    "The leading multipliers lie too close together for Arnoldi's method to part "
                    "them. Ask for fewer exponents."
                )
            check = int(1.4 * known)
        for _ in range(3):  # repeated, because most of each image is already in the basis
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
