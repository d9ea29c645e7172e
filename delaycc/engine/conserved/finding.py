"""The conserved quantities of a field, as relations among samples of it.

A gradient z belongs to a conserved quantity if the integral of z · (x' − F) vanishes around every
closed path. Constant paths are cheap, and leave few candidates for those that move.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.terms import LINEAR, LOGARITHM, PRODUCT, THRESHOLD, Terms
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.null_spaces import pivots, relations
from delaycc.engine.offsets import by_state
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import LimitError

# There are this many more samples than unknowns, and the Jacobian is used at the first few.
_SPARE_SAMPLES = 12
_JACOBIANS = 4
# With more states than the first, only squares are tried among the products. With more than the
# second, only linear terms are.
_MOST_FOR_PRODUCTS = 12
_MOST_FOR_NONLINEAR = 100
# A state of one sign is sampled down to this part of its size.
_LEAST_SAMPLE = 0.2
# A closed path swings by this part of each state's size, and lasts this many longest delays, which
# is in no simple ratio to them.
_PATH_SWING = 0.15
_PATH_LENGTH = 1.7 + np.sqrt(0.5)
_PATH_INTERVALS = 4
_SPARE_PATHS = 2
# A window gets this many panels, which integrate its kernel along such a path.
_PANELS = 8
# A sum that is below this part of its terms has cancelled.
_CANCELLED = 1e-11
# A gradient is a new one if more than this part of it lies outside the span of the others.
_INDEPENDENT = 1e-8


@dataclass(frozen=True, eq=False)
class Region:
    """Where the states lie: `sizes` are their largest magnitudes, and are positive.

    `signs` is 1 or −1 for a state that keeps that sign, and 0 for any other.
    """

    sizes: Array
    signs: Array

    @classmethod
    def of(cls, values: Array) -> Region:
        """The region of some values of the states, of shape (points, n)."""
        sizes = np.abs(values).max(axis=0)
        signs = (values > 0).all(axis=0) * 1.0 - (values < 0).all(axis=0)
        return cls(np.where(sizes > 0, sizes, sizes.max() or 1.0), np.asarray(signs))

    def samples(self, count: int, seed: int = 0) -> Array:
        """Random states in it, of shape (count, n)."""
        shares = np.random.default_rng(seed).random((count, self.sizes.size))
        signed = self.signs * (_LEAST_SAMPLE + (1 - _LEAST_SAMPLE) * shares)
        result: Array = self.sizes * np.where(self.signs, signed, 2 * shares - 1)
        return result


@dataclass(frozen=True, eq=False)
class Laws:
    """Quantity j has the gradient Σb weights[j, b] · term b.

    `has_memory` says that some quantity is more than its terms' potentials.
    """

    terms: Terms
    weights: Array
    has_memory: bool


def find_laws(field: Field, region: Region) -> Laws | None:
    """The independent conserved quantities of a field, the simplest first, or None."""
    grid = GridField(field, field.reach() / _PANELS or np.inf)
    anchor = region.samples(1)[0]
    terms = _terms(field, region, anchor)
    with np.errstate(all="ignore"):
        weights = _at_rest(grid, terms, region)
        if not len(weights):
            return None
        if field.varying:
            terms, weights = _with_thresholds(grid, terms, weights)
        used = np.asarray(weights.any(axis=0))
        terms, weights = terms.where(used), weights[:, used]
        first = _closed_path(grid, region, 0)
        moving = ~_instantaneous(grid, terms, weights, first)
        if moving.any():
            around = _around_paths(grid, terms, weights[moving], region)
            weights = np.vstack([weights[~moving], around])
        weights = _independent(grid, terms, weights, first, region)
        if not len(weights):
            return None
        used = np.asarray(weights.any(axis=0))
        terms, weights = terms.where(used), weights[:, used]
        return Laws(terms, weights, not _instantaneous(grid, terms, weights, first).all())


def _terms(field: Field, region: Region, anchor: Array) -> Terms:
    """The terms that have potentials. A state that an event assigns is in none."""
    states = np.arange(field.size)
    if field.events is not None:
        states = np.setdiff1d(states, field.events.targets)
    rows = [(LINEAR, i, i) for i in states]
    if field.size <= _MOST_FOR_NONLINEAR:
        every_pair = field.size <= _MOST_FOR_PRODUCTS
        pairs = [(i, j) for i in states for j in states if i == j or (i < j and every_pair)]
        logarithms = [(LOGARITHM, i, i) for i in states if region.signs[i]]
        rows = [(PRODUCT, i, j) for i, j in pairs] + logarithms + rows
    kinds, first, second = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    return Terms(kinds, first, second, anchor)


def _at_rest(grid: GridField, terms: Terms, region: Region) -> Array:
    """The weights (k, terms) for which z · F = 0 at every constant history.

    The linear ones are sought apart, and in the Jacobian too, where a slow reaction is not hidden
    beside all the fast ones.
    """
    states = region.samples(2 * terms.kinds.size + _SPARE_SAMPLES)
    times = np.zeros(len(states))
    taps = np.where(grid.orders == 0, states[:, grid.states], 0.0).T
    values, entries = grid.derivatives(times, taps)
    bounds = np.abs(values)
    np.add.at(bounds, grid.pattern[0], np.abs(entries * taps[grid.pattern[1]]))
    parts = terms.parts(grid, times, taps)
    sizes = terms.products((np.abs(parts[0]), np.abs(parts[1])), bounds)
    general = relations(terms.products(parts, values).T, sizes.T)
    linear = terms.kinds == LINEAR
    if not len(general):
        return general
    entries = entries[:, :_JACOBIANS]
    slopes = (by_state(grid, part).reshape(grid.size, -1) for part in (entries, np.abs(entries)))
    samples = (
        np.hstack(pair)[terms.first[linear]].T
        for pair in zip((values, bounds), slopes, strict=True)
    )
    found = relations(*samples)
    weights = np.zeros((len(found), linear.size))
    weights[:, linear] = found
    return np.vstack([weights, general[~linear[pivots(general)]][::-1]])


def _with_thresholds(grid: GridField, terms: Terms, weights: Array) -> tuple[Terms, Array]:
    """The candidates, and the terms of each state that is a delay and is at rest when all are."""
    chosen = pivots(weights[np.count_nonzero(weights, axis=1) == 1])

    def lags(state: Array) -> Array:
        return grid.lags(np.zeros(1), grid.at_rest(state))

    delays = []
    for i in terms.first[chosen[terms.kinds[chosen] == LINEAR]]:
        doubled = terms.anchor * np.where(np.arange(grid.size) == i, 2, 1)
        if (lags(doubled) != lags(terms.anchor)).any():
            delays.append(i)
    rows = [(THRESHOLD, i, j) for i in delays for j in range(-1, terms.anchor.size) if j != i]
    known = np.array([terms.kinds, terms.first, terms.second]).T
    kinds, first, second = np.vstack([known, np.array(rows, dtype=np.int64).reshape(-1, 3)]).T
    return Terms(kinds, first, second, terms.anchor), linalg.block_diag(weights, np.eye(len(rows)))


def _closed_path(grid: GridField, region: Region, seed: int) -> Periodic:
    """A random smooth loop in the region."""
    middle = region.samples(1, seed)[0]
    times = np.zeros(1)
    lags = grid.lags(times, grid.at_rest(middle))
    longest = float(np.abs(lags[np.isfinite(lags)]).max()) or 1.0
    mesh = Mesh(np.linspace(0, _PATH_LENGTH * longest, _PATH_INTERVALS + 1))
    angles = 2 * np.pi * mesh.points.reshape(-1, 1) / mesh.period
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, middle.size))
    waves = (np.cos(angles + phases[0]) + np.cos(2 * angles + phases[1])) / 2
    return Periodic.from_points(mesh, middle + _PATH_SWING * region.sizes * waves)


def _instantaneous(grid: GridField, terms: Terms, weights: Array, path: Periodic) -> Array:
    """Whether each candidate is conserved as a function of the present state alone."""
    gains, bounds = terms.gains(grid, path, path.mesh.nodes)
    slack = np.abs(weights @ gains) > _CANCELLED * (np.abs(weights) @ bounds)
    result: Array = ~slack.any(axis=1)
    return result


def _around_paths(grid: GridField, terms: Terms, weights: Array, region: Region) -> Array:
    """The sums of some candidates that gain nothing around closed paths, the simplest first."""
    weights = weights[::-1]
    paths = (_closed_path(grid, region, seed) for seed in range(2 * len(weights) + _SPARE_PATHS))
    try:
        found = [terms.integrals(weights, grid, path, path.mesh) for path in paths]
    except LimitError:
        # The field is singular in the region, and nothing can be shown.
        return weights[:0]
    gains, bounds = np.swapaxes(found, 0, 1)
    result: Array = relations(gains, bounds)[::-1] @ weights
    return result


def _independent(
    grid: GridField, terms: Terms, weights: Array, path: Periodic, region: Region
) -> Array:
    """The quantities without those that are functions of earlier ones."""
    times = path.mesh.nodes[:1]
    gradients = terms.gradients(weights, grid, times, grid.taps(path, times))[:, 0] * region.sizes
    kept: list[int] = []
    span = np.empty((0, grid.size))
    for j, gradient in enumerate(gradients):
        rest = gradient - span @ gradient @ span
        rest -= span @ rest @ span
        if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(gradient):
            kept.append(j)
            span = np.vstack([span, rest / np.linalg.norm(rest)])
    return weights[kept]
