"""Panels on which the kernel of a distributed delay is smooth enough for Gauss quadrature."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import EPSILON, Array, subdivide
from delaycc.engine.function import Function
from delaycc.engine.roots import sign_changes
from delaycc.errors import ModelError

# Floquet modes grow into the past, so an endless kernel is followed far below round-off.
NEGLIGIBLE = 1e-32
GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(16)
_LAST_TERMS = np.linalg.inv(legendre.legvander(GAUSS_NODES, 15))[-2:]
# A panel is done when the terms that it leaves out weigh this little. Gauss quadrature has twice
# the degree of that test, so a smooth kernel is integrated to round-off.
_TOLERANCE = 1e-13
# A panel of the tail is also resolved to this share of its own weight, for the modes that grow
# along it, unless it is already narrower than the next share of the window.
_TAIL_TOLERANCE = 1e-6
_NARROW_PANEL = 1 / 32
# A scanned value this many times the largest at a panel's nodes is a peak that they miss.
_MISSED_PEAK = 4
# A panel that is this narrow, relative to its position, has too few floats in it to be halved.
_NARROWEST = 256 * EPSILON
# The bulk of an endless kernel ends where it falls to this share of its peak. A tail that is
# _POWER_LAW times as long as the bulk is a power law, and cannot be followed.
_BULK = 1e-3
_POWER_LAW = 1e3
_SCAN_POINTS = 8192
_MOST_PANELS = 2000
# This is enough for a singularity like s^(-0.8) at 0.
_MOST_HALVINGS = 400


def kernel_panels(
    kernel: Function, weights: int, lower: float, upper: float, text: str
) -> tuple[Array, Array]:
    """Edges from `lower` to `upper`, and the share of the kernel's weight beyond each.

    `kernel` gives functions of s, of which the first `weights` multiply the integrand.
    """

    def at(s: Array) -> Array:
        return kernel.values(np.zeros(s.size), s.reshape(1, -1)).reshape(-1, *s.shape)

    if upper == lower:
        return np.array([lower, upper]), np.array([1.0, 0.0])
    if np.isinf(upper):
        far = lower + np.logspace(-24, 24, 4 * _SCAN_POINTS)
        far = far[far > lower]
        parts = np.abs(at(far)[:weights]) * (far - lower)
        upper = max(_end_of_tail(far, part, text) for part in parts)
    scan = lower + (upper - lower) * (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS
    _, switches = sign_changes(lambda s: at(s)[kernel.outputs :], scan, 60)
    edges = np.unique([lower, *switches, upper])
    heights = np.abs(at(scan)[: kernel.outputs])
    for _ in range(_MOST_HALVINGS):
        widths = np.diff(edges)
        values = at(edges[:-1, None] + widths[:, None] * (GAUSS_NODES + 1) / 2)[: kernel.outputs]
        if not np.isfinite(values).all() or len(edges) > _MOST_PANELS:
            break
        mass = np.abs(values) @ GAUSS_WEIGHTS * widths / 2
        error = np.abs(values @ _LAST_TERMS.T).max(axis=2) * widths
        # The scan shows a narrow peak that falls between the nodes of a panel.
        seen = np.zeros_like(mass)
        np.maximum.at(seen.T, np.searchsorted(edges, scan) - 1, heights.T)
        error += np.maximum(seen - _MISSED_PEAK * np.abs(values).max(axis=2), 0) * widths
        rough = (error > _TOLERANCE * mass.sum(axis=1, keepdims=True)).any(axis=0)
        matters = mass > NEGLIGIBLE * mass.sum(axis=1)[:, None]
        wide = widths > _NARROW_PANEL * (upper - lower)
        rough |= ((error > _TAIL_TOLERANCE * mass) & matters).any(axis=0) & wide
        if not rough.any():
            beyond = np.cumsum(mass[:weights, ::-1], axis=1)[:, ::-1]
            shares = beyond / np.maximum(beyond[:, :1], np.finfo(float).tiny)
            return edges, np.append(shares.max(axis=0), 0.0)
        if (widths[rough] < _NARROWEST * edges[1:][rough]).any():
            break
        edges = subdivide(edges, 1 + rough)
    raise ModelError(
        f"The kernel of {text} cannot be integrated: it is NaN, infinite or too rough somewhere in "
        "its window. Check its formula and its limits. Write a single delay as x(t - tau)."
    )


def _end_of_tail(s: Array, weight: Array, text: str) -> float:
    """Where an endless kernel, with `weight` for each unit of log s, has become negligible."""
    known = np.flatnonzero(np.isfinite(weight))
    if known.size:
        last = np.flatnonzero(weight[known] >= NEGLIGIBLE * weight[known].max())[-1]
        bulk = np.flatnonzero(weight[known] >= _BULK * weight[known].max())[-1]
        if last + 1 < known.size and s[known[last]] < _POWER_LAW * s[known[bulk]]:
            return float(s[known[last + 1]])
    raise ModelError(
        f"The kernel of {text} does not decay fast enough to integrate to infinity, or is too "
        "narrow to find. Use a kernel with an exponential tail, or give the integral finite limits."
    )
