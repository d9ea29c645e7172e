"""The amplitudes for which a frame can be trusted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.damping import fast_damping
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold

# The residual at which the isostable series is no longer trusted, as a part of each state's top
# speed on the cycle. The manual's page on frames has the errors that were measured at this limit.
TRUSTED_RESIDUAL = 0.05
# So many values of taps are evaluated at once. Larger batches only take more memory.
_BATCH = 20_000
# These amplitudes are tried for the end of the range, in units of the cycle's own size.
_LADDER = 2.0 ** np.arange(-24, 7)
# A mode has a maximum of 1 in its leading state, which is the first in which it exceeds this.
_LEADING = 1e-3
# A swing or a slope below this part of its natural size is rounding noise.
_NOISE = 1e-9
# No state counts as slower than this many of its units in a period, or its residual would dominate.
_SLOWEST = 1e-3
# A root with an imaginary part below this part of its size counts as real.
_NEARLY_REAL = 0.1


def directions(modes: int) -> Array:
    """Unit vectors that sample the space of amplitudes; for one mode, −1 and +1."""
    if modes == 2:
        angles = np.arange(12) * np.pi / 6
        return np.column_stack([np.cos(angles), np.sin(angles)])
    extra = np.random.default_rng(0).normal(size=(8 * (modes - 1), modes))
    return np.vstack(
        [-np.eye(modes), np.eye(modes), extra / np.linalg.norm(extra, axis=1, keepdims=True)]
    )


def natural_amplitude(frame: SlowManifold) -> float:
    """The amplitude at which the deviation is as large as the oscillation, in some state."""
    terms = frame.manifold.degrees(0, 1).terms(frame.manifold.function.mesh.nodes)
    swing = np.ptp(terms[:, 0], axis=0) / 2
    sizes = np.abs(terms[:, 1:]).max(axis=0)
    if frame.winding_rates is not None:
        # An angle that winds swings by a radian, as its sine would by 1.
        radian = np.abs(frame.winding_rates) * frame.manifold.function.period / (2 * np.pi)
        values = np.abs(terms[:, 0]).max(axis=0)
        if (swing <= _NOISE * np.maximum(values, radian)).all():
            # In a steady rotation nothing oscillates, so the other states count by their values.
            extent = np.where(radian > 0, radian, values)
            moved = sizes.max(axis=0)
            counts = (extent > _NOISE * moved * radian.max()) & (moved > 0)
            if counts.any():
                return float((extent[counts] / moved[counts]).min())
        swing = np.maximum(swing, radian)
    leads = np.argmax(sizes > _LEADING, axis=1)
    ratios = swing[leads] / sizes[np.arange(len(sizes)), leads]
    ratios = ratios[ratios > _NOISE * swing.max() / sizes.max()]
    return float(ratios.min() if ratios.size else swing.max() / sizes.max())


def pole_range(shear: Expansion, unit: float) -> tuple[float, float]:
    """Where the Floquet frame's denominator, 1 + shear[0], is positive at every phase."""
    mesh = shear.function.mesh
    slopes = shear[0].terms(subdivide(mesh.edges, np.full(mesh.widths.size, 64)))[:, 1:]
    if slopes.shape[1] > 1:
        steepest = np.linalg.norm(slopes, axis=1).max(keepdims=True)
        slopes = np.array([steepest, -steepest])
    floor = _NOISE / unit
    return (
        -1 / slopes.max() if slopes.max() > floor else -np.inf,
        -1 / slopes.min() if slopes.min() < -floor else np.inf,
    )


def regular_range(matrix: Callable[[Array], Array], modes: int, unit: float) -> tuple[float, float]:
    """Where some matrices (phases, k, k), which are 1 plus a term linear in R, are regular."""
    rays = directions(modes)
    slopes = np.array([matrix(ray) - matrix(0 * ray) for ray in rays])
    roots = np.linalg.eigvals(slopes).reshape(len(rays), -1)
    # A pair of complex roots that is nearly real is as good as a pole.
    falls = np.where(np.abs(roots.imag) <= _NEARLY_REAL * np.abs(roots), -roots.real, 0).max(axis=1)
    ends = [1 / fall if fall > _NOISE / unit else np.inf for fall in falls]
    return (-ends[0], ends[1]) if modes == 1 else (-min(ends), min(ends))


class Residual:
    """How far x = W(θ + t, exp(Λt) R) is from solving the delay equation, at the worst phase."""

    def __init__(self, orbit: Orbit, frame: SlowManifold) -> None:
        grid = orbit.linear_grid
        # The quadrature is another one, so that the residual shows the error of the first.
        self._grid = GridField(grid.field, 0.7 * grid.spacing) if grid.field.distributed else grid
        manifold, coordinates = frame.manifold, frame.coordinates
        edges = manifold.function.mesh.edges
        self._phi = phi = subdivide(edges, np.full(edges.size - 1, 7))[:-1]
        self._basis = manifold.basis
        self._taps = frame.taps(self._grid, phi)
        self._frame = frame
        self._by_phase = manifold.by_phase().terms(phi)
        if frame.winding_rates is not None:
            self._by_phase[:, 0] += frame.winding_rates
        self._by_amplitude = np.array(
            [manifold.by_amplitude(k).terms(phi) for k in range(coordinates.count)]
        )
        self._linear = coordinates.linear
        speed = np.abs(self._by_phase[:, 0]).max(axis=0)
        period = orbit.profile.period
        # A state that barely moves on the cycle is measured by how far the modes move it.
        modes = np.abs(manifold.terms(phi)[:, 1 : 1 + coordinates.count]).max(axis=(0, 1))
        reach = modes * natural_amplitude(frame) / period
        speed = np.where(speed < 0.1 * reach, 2 * np.pi * reach, speed)
        self._speed = np.maximum(speed, _SLOWEST * orbit.scale / period)
        self._damping = fast_damping(orbit, phi)
        self.batch = max(1, _BATCH // self._taps[:, 0].size)

    def __call__(self, amplitudes: Array) -> Array:
        """The relative residual at each of some amplitudes, of shape (count, modes)."""
        # Far out, the series overflows.
        with np.errstate(all="ignore"):
            here = self._basis.at(amplitudes)
            phi = np.tile(self._phi, len(amplitudes))
            if self._grid.field.varying:
                taps = self._frame.taps_at(self._grid, phi, amplitudes.repeat(self._phi.size, 0))
            else:
                taps = (here @ self._taps).reshape(len(self._taps), -1)
            values = self._grid.values(phi, taps)
            slopes = np.tensordot(here, self._by_phase, (1, 1))
            for rates, terms in zip(self._linear @ amplitudes.T, self._by_amplitude, strict=True):
                slopes += np.tensordot(here * rates[:, None], terms, (1, 1))
            misses = slopes - values.T.reshape(slopes.shape)
            if self._damping is not None:
                misses = np.einsum("pij,cpj->cpi", self._damping, misses)
            misses = np.abs(misses) / self._speed
        worst: Array = np.nan_to_num(misses.max(axis=(1, 2)), nan=np.inf, posinf=np.inf)
        return worst


def residual_range(orbit: Orbit, frame: SlowManifold, tolerance: float) -> tuple[float, float]:
    """The amplitudes up to which the residual stays within the tolerance.

    With one mode this is an interval. With more it is ± the radius of a ball.
    """
    residual = Residual(orbit, frame)
    rays = directions(frame.modes)
    unit = natural_amplitude(frame)

    def passed(sizes: Array, rays: Array) -> int:
        """How many of the sizes pass, in every direction, before the first that fails."""
        points = (sizes[:, None, None] * rays).reshape(-1, rays.shape[1])
        for start in range(0, len(points), residual.batch):
            fails = residual(points[start : start + residual.batch]) > tolerance
            if fails.any():
                return (start + int(fails.argmax())) // len(rays)
        return sizes.size

    def end(rays: Array) -> float:
        sizes = unit * _LADDER
        for _ in range(3):
            good = passed(sizes, rays)
            if good in (0, sizes.size):
                return float(sizes[-1]) if good else 0.0
            sizes = np.linspace(sizes[good - 1], sizes[good], 9)
        return float(sizes[0])

    if rays.shape[1] == 1:
        return -end(rays[:1]), end(rays[1:])
    radius = end(rays)
    return -radius, radius
