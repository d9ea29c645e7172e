"""Three ways to write F_nl in exported equations. Each gives its result with its measured error.

What they approximate is the projection f(φ, R) = response(φ) @ F_nl(φ, R), with a row for each
of the variables (φ, R, θ).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import Periodic, approximate, stack
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.errors import ConvergenceError, LimitError
from delaycc.reduction.equations.fourier_series import FULL_ACCURACY, FourierSeries
from delaycc.reduction.equations.past import manifold_part
from delaycc.reduction.equations.zeros import round_off
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.nonlinear import nonlinear_parts, nonlinear_series, polynomial_fit
from delaycc.reduction.frames.validity import directions

# If F_nl needs more powers of R than this, it is shorter written out in full.
HIGHEST_DEGREE = 7
# A fitted polynomial has the first of these degrees that is enough, and at most so many terms.
_FITTED_DEGREES = (3, 4, 5, 6, 8, 10, 12, 16)
_MOST_TERMS = 45
# SymPy takes minutes over an F_nl that is written out with more reads of the past than this.
_MOST_READS = 80
# A projection below this part of its natural size is rounding noise, and has no relative error.
_NOISE = 1e-9
# Series for the manifold are at most this much finer than the tolerance, or they get too long.
_FINEST_SERIES = 1e-2


@dataclass(frozen=True, eq=False)
class Target:
    """The projection in a frame, to be met within `tolerance` for |R| <= `amplitude`."""

    frame: Frame
    amplitude: float
    tolerance: float

    @classmethod
    def of(cls, frame: Frame, amplitude: float, tolerance: float) -> Target:
        """The target in a copy of the frame whose response has the rows of its angles too."""
        if frame.angles is not None:
            parts = [frame.response.function, frame.angles.response.function]
            longest = max(part.period for part in parts)
            parts = [part.doubled() if 1.5 * part.period < longest else part for part in parts]
            shape = frame.response.shape[0] + frame.angles.count, frame.response.shape[1]
            frame = replace(frame, response=Expansion(frame.response.basis, stack(parts), shape))
        return cls(frame, amplitude, tolerance)

    @property
    def rows(self) -> int:
        return self.frame.response.shape[0]

    @cached
    def phases(self) -> Array:
        return fine_times(self.frame.response.function)[::2]

    @cached
    def rim(self) -> Array:
        """Amplitudes of the largest size, with the shape (points, modes)."""
        return self.amplitude * directions(self.frame.modes)

    @cached
    def _exact(self) -> Array:
        return nonlinear_parts(self.frame.orbit, self.frame, self.phases, self.rim)

    @cached
    def _natural(self) -> Array:
        """A large value of each row: one that changes its variable wholly within a period."""
        changes = np.ones(self.rows)
        changes[0] = self.frame.period
        changes[1 : 1 + self.frame.modes] = self.amplitude
        return changes / self.frame.period

    @cached
    def vanishing_rows(self) -> Array:
        """Which rows are only round-off, as a symmetry can make them."""
        sizes = np.abs(self._exact).max(axis=(0, 1)) / self._natural
        result: Array = sizes <= round_off(self.frame.mode_error) * max(sizes.max(), 1)
        return result

    def error_of_values(self, values: Array) -> float:
        """The relative error of values on the rim, of shape (points, phases, rows)."""
        # A row that is zero has no size of its own, so its error is measured by the natural one.
        floor = np.where(self.vanishing_rows, 1, _NOISE) * self._natural
        size = np.abs(self._exact).max(axis=(0, 1)) + floor
        return float((np.abs(values - self._exact).max(axis=(0, 1)) / size).max())

    def error_of(self, expansion: Expansion) -> float:
        return self.error_of_values(expansion(self.phases, self.rim[:, None]))


@dataclass(frozen=True, eq=False)
class Approximation:
    """The projection as a polynomial in R, or None if F_nl is to be written out in full.

    `manifold` holds the series, by name, with which `error` was measured in that case.
    """

    expansion: Expansion | None
    error: float
    manifold: Mapping[str, FourierSeries] = field(default_factory=dict)

    @property
    def degree(self) -> int:
        return 0 if self.expansion is None else self.expansion.basis.order

    def series(self, target: Target) -> Mapping[str, FourierSeries]:
        """The series to write it with, under the names that `Structure` gives its functions.

        Those of a polynomial get what is left of the tolerance, and their errors include its own.
        """
        if self.expansion is None:
            return self.manifold
        tolerance = max(target.tolerance - self.error, self.error)
        found = {}
        for row in range(target.rows):
            function = self.expansion[row]
            if target.vanishing_rows[row]:
                function = replace(function, function=function.function.map(np.zeros_like))
            series = FourierSeries.of(function, target.amplitude, tolerance)
            found[f"f_{row}"] = replace(series, error=series.error + self.error)
        return found


def as_power_series(target: Target) -> Approximation | None:
    """The shortest Taylor series in R that meets half the tolerance, if a short one does."""
    frame = target.frame
    if frame.orbit.kinked:
        return None
    highest = max(3, HIGHEST_DEGREE + 1 - frame.modes)
    try:
        series = nonlinear_series(frame.orbit, frame, highest)
    except (ConvergenceError, LimitError):
        return None
    for degree in range(2, highest + 1):
        short = series.degrees(2, degree)
        error = target.error_of(short)
        if error <= target.tolerance / 2:
            return Approximation(short, error)
    return None


def as_fitted_polynomial(target: Target) -> Approximation | None:
    """A polynomial in R by least squares, which reaches beyond a Taylor series.

    It is made only where F_nl may be too long to write out: with the Gauss sum of a distributed
    delay, or with a lag that moves, which puts a series inside each term of another.
    """
    grid, modes = target.frame.orbit.grid, target.frame.modes
    if not (grid.field.varying or (grid.field.distributed and grid.states.size > _MOST_READS)):
        return None
    degrees = [d for d in _FITTED_DEGREES if d == 3 or len(monomials(modes, d)) <= _MOST_TERMS]
    points = _fitting_points(modes, degrees[-1])
    amplitudes = target.amplitude * points
    samples = _sampled(target, amplitudes)
    series = samples.series.reshape(*samples.series.shape[:2], len(points), target.rows)
    exact = samples(target.phases).reshape(target.phases.size, len(points), -1)
    sizes = np.abs(exact).max(axis=(0, 1)) + 1e-300
    fits = []
    for degree in degrees:
        basis = monomials(modes, degree)
        terms = polynomial_fit(basis, points, target.amplitude) @ series
        function = Periodic(samples.mesh, terms.reshape(*terms.shape[:2], -1))
        fit = Expansion(basis, function, (target.rows,))
        misses = np.abs(fit(target.phases[:, None], amplitudes) - exact).max(axis=(0, 1))
        fits.append(Approximation(fit, max(float((misses / sizes).max()), target.error_of(fit))))
        if fits[-1].error <= target.tolerance / 2:
            break
    return min(fits, key=lambda fit: fit.error)


def _fitting_points(modes: int, degree: int) -> Array:
    """Chebyshev's radii in the unit ball, on enough rays to tell all the monomials apart."""
    radii = np.cos(np.linspace(0, np.pi / 2, degree + 1)[:-1])
    rays = directions(modes)
    if modes > 1:
        rays = np.vstack([rays, np.random.default_rng(1).normal(size=(4 * modes**2, modes))])
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return np.asarray(radii[:, None, None] * rays).reshape(-1, modes)


def _sampled(target: Target, amplitudes: Array) -> Periodic:
    """The projection at each of some amplitudes, well within the tolerance at every phase."""
    frame = target.frame

    def values(phi: Array) -> Array:
        return nonlinear_parts(frame.orbit, frame, phi, amplitudes).swapaxes(0, 1)

    def errors(fitted: Periodic) -> Array:
        tail, height = (a.reshape(len(a), -1, target.rows).max(axis=1) for a in fitted.tails())
        return np.asarray((tail / (height.max(axis=0) + 1e-300)).max(axis=1))

    return approximate(values, frame.response.function.mesh, target.tolerance / 20, errors)[0]


def in_full(target: Target) -> Approximation:
    """F_nl written out, with series for the cycle and the modes that keep it accurate."""
    frame, tolerance = target.frame, target.tolerance
    approximation = Approximation(None, 0.0)
    while tolerance > FULL_ACCURACY:
        series, manifold = _cut_manifold(frame, target.amplitude, tolerance)
        cut = replace(frame, manifold=manifold)
        values = nonlinear_parts(frame.orbit, cut, target.phases, target.rim)
        approximation = Approximation(None, target.error_of_values(values), series)
        if approximation.error <= target.tolerance or tolerance < _FINEST_SERIES * target.tolerance:
            break
        tolerance /= 4
    return approximation


def _cut_manifold(
    frame: Frame, amplitude: float, tolerance: float
) -> tuple[dict[str, FourierSeries], Expansion]:
    """Fourier series of each state's cycle and deviation, and the manifold with that deviation.

    The manifold keeps the exact cycle, whose series reports its own error. A cut one would move a
    kink, and so F_nl's jump there, and no number of harmonics would make up for that.
    """
    manifold = frame.manifold
    found: dict[str, FourierSeries] = {}
    columns = []
    for state in range(len(frame.model.states)):
        parts = [manifold_part(frame.model, frame, state, deviation) for deviation in (False, True)]
        fits = {name: FourierSeries.of(part, amplitude, tolerance) for name, part in parts}
        found |= fits
        columns.append(sum(fit.like(manifold[state]) for fit in fits.values()))
    series = np.stack(columns, axis=-1).reshape(manifold.function.series.shape)
    states = len(columns)
    series[..., :states] = manifold.function.series[..., :states]
    return found, replace(manifold, function=replace(manifold.function, series=series))
