"""A locked state, at any level."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from delaycc.analysis.entrainment.levels import Level
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.branches.continuation import Point
from delaycc.engine.periodic.landmarks import extrema
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, OutOfRangeError, collected_warnings
from delaycc.model.histories.record import History
from delaycc.printing.tables import html_table, number, text_table
from delaycc.reduction.result import frame_of
from delaycc.results import Result
from delaycc.stages.arguments import choice, real_array
from delaycc.stages.cycle import solved_cycle

if TYPE_CHECKING:
    from delaycc.analysis.entrainment.result import Entrainment

_LOCATIONS = 12  # in each cycle, for the mean phase and amplitude of an orbit of the full equation
# A location is a root on another part of the cycle if it is this far off, as a part of the cycle's
# size, and also this many times as far as is usual along the orbit.
_NEAR, _STRAY = 0.2, 10
_DIFFERENCE = 1e-5  # of the strength, or of the tongue's width: its square is the error
_LOPSIDED = 0.05  # one-sided differences disagree by this much only next to a fold
_MOST_COLUMNS = 6  # of maxima in a table


class Sensitivity(NamedTuple):
    """The derivatives of one quantity by the strength and by the ratio."""

    strength: Any
    ratio: Any


class LockedState(Result):
    """An oscillation that keeps step with the force. Call it with times for the model's state.

    `exponents` are the growth rates of small deviations, largest first. `kind` is "fold", "Hopf",
    "torus", "period doubling" or "branch point" at such a point of a branch, and else empty.
    """

    entrainment: Entrainment
    level: str
    strength: float
    ratio: float
    stable: bool
    exponents: Array
    kind: str
    _solution: Array | Periodic

    def __init__(self, level: Level, point: Point[Any], ratio: float | None = None) -> None:
        self._set(
            entrainment=level.entrainment, level=level.name, strength=level.strength,
            ratio=point.parameter if ratio is None else ratio, kind=point.kind,
            stable=point.stability.stable and not point.kind,
            exponents=frozen(level.exponents(point)), _solution=level.solution(point),
        )  # fmt: skip

    @property
    def period(self) -> float:
        return self.entrainment.locking[1] * self.entrainment.reduction.period / self.ratio

    @property
    def phase(self) -> float:
        """The mean of ψ, within ±T/2m. It is NaN if an orbit of the full equation has no phase."""
        return float(self._slow[0])

    @property
    def amplitude(self) -> Any:
        """The mean of R: a number, or an array for several modes. It is NaN when `phase` is."""
        return frozen(self._slow[1:]) if self._slow.size > 2 else float(self._slow[1:].sum())

    @property
    def maximum(self) -> Array:
        """The largest value of each of the model's states."""
        return frozen(self._extrema[1])

    @property
    def minimum(self) -> Array:
        return frozen(self._extrema[0])

    def __call__(self, times: ArrayLike) -> Array:
        """The model's state, with the shape (*times.shape, n). At t = 0, theta is 0."""
        times, own = real_array(times, "times"), self._solution
        if isinstance(own, Periodic) and self.level == "dde":
            return own(times)
        slow = own(times) if isinstance(own, Periodic) else own
        return frame_of(self.entrainment.reduction).state(
            slow[..., 0] + self._speed * times, slow[..., 1:]
        )

    def history(self) -> History:
        """The state's past at t = 0, to start a simulation under `entrainment.forcing` from."""
        return History(self.__call__)

    @one_blas_thread()
    def sensitivity(self, of: str = "amplitude") -> Sensitivity:
        """How the "amplitude", "phase", "maximum" or "minimum" changes with each setting."""
        choice(of, "of", ("amplitude", "phase", "maximum", "minimum"))
        entrainment, spacing = self.entrainment, self.entrainment._spacing
        width = max(entrainment._averaged.width(self.strength), 1e-5)
        slopes = []
        for strength, ratio in np.diag([_DIFFERENCE * self.strength, _DIFFERENCE * width]):
            levels = [
                entrainment._new_level(self.level, self.strength + k * strength, (self.ratio,) * 2)
                for k in (-1, 0, 1)
            ]
            try:
                points = [
                    level.solve(self._solution, self.ratio + k * ratio)
                    for k, level in zip((-1, 0, 1), levels, strict=True)
                ]
                back, ahead = (levels[1].gap(points[1], points[k]).distance for k in (0, 2))
            except ConvergenceError:
                back, ahead = 0, 1
            if self.kind or abs(ahead - back) > _LOPSIDED * ahead + 1e-8:
                raise OutOfRangeError(
                    "This state is at a bifurcation, or next to a fold, where it has no finite "
                    "sensitivity. Move the ratio away from it."
                )
            change = np.subtract(*(getattr(LockedState(levels[k], points[k]), of) for k in (2, 0)))
            if of == "phase":
                change = (change + spacing / 2) % spacing - spacing / 2
            slopes.append(change / (2 * (strength + ratio)))
        return Sensitivity(*(float(s) if np.ndim(s) == 0 else frozen(s) for s in slopes))

    @property
    def _speed(self) -> float:
        return self.ratio / self.entrainment._averaged.natural

    @cached
    def _slow(self) -> Array:
        own, spacing = self._solution, self.entrainment._spacing
        if isinstance(own, Periodic):
            own = self._located() if self.level == "dde" else own.mean()
        turns = np.ceil(own[0] / spacing - 0.5)
        twists = frame_of(self.entrainment.reduction).coordinates.twists
        return np.append(own[0] - turns * spacing, own[1:] * np.where(turns % 2, twists, 1))

    def _past(self, time: float, sigma: Array) -> Array:
        return self(time + sigma)

    def _located(self) -> Array:
        reduction, cycles = self.entrainment.reduction, self.entrainment.locking[0]
        times = np.arange(_LOCATIONS * cycles) * self.period / (_LOCATIONS * cycles)
        try:
            with one_blas_thread(), collected_warnings():  # strays are judged below
                found = [reduction.locate(History(partial(self._past, t))) for t in times]
        except (OutOfRangeError, ConvergenceError):
            return np.full(1 + reduction.modes, np.nan)
        raw = np.array([place.phase for place in found]) - self._speed * times
        psi = np.unwrap(np.append(raw, raw[0]), period=reduction.period)
        distances = np.array([place.distance for place in found])
        strays = distances.max() > max(_NEAR, _STRAY * float(np.median(distances)))
        if strays or abs(psi[-1] - psi[0]) > reduction.period / 2:  # or winds at another rate
            return np.full(1 + reduction.modes, np.nan)
        amplitudes = np.array([np.ravel(place.amplitude)[: reduction.modes] for place in found])
        twists, turns = (
            frame_of(reduction).coordinates.twists,
            np.rint((psi[:-1] - raw) / reduction.period),
        )
        amplitudes = (amplitudes * np.where(turns[:, None] % 2, twists, 1)).mean(axis=0)
        return np.append(psi[:-1].mean(), amplitudes * (twists**cycles > 0))

    @cached
    def _extrema(self) -> tuple[Array, Array]:
        shape, cycle = self._solution, solved_cycle(self.entrainment.reduction.cycle).orbit
        if not isinstance(shape, Periodic) or self.level != "dde":
            mesh = (
                shape.mesh if isinstance(shape, Periodic) else Mesh(np.linspace(0, self.period, 5))
            )
            shape = approximate(self, mesh, 1e-9, lambda fitted: fitted.errors(cycle.scale))[0]
        return extrema(shape)

    def __repr__(self) -> str:
        amplitude = ", ".join(map("{:.6g}".format, np.ravel(self.amplitude)))
        return (
            f"<LockedState ({self.level}, ratio {self.ratio:.8g}): {self._word}, "
            f"phase {self.phase:.6g}, amplitude {amplitude}>"
        )

    @property
    def _word(self) -> str:
        return self.kind or ("stable" if self.stable else "unstable")


class LockedStates(list[LockedState]):
    """A list that prints as a table. `notes` says where the search for states had to stop."""

    def __init__(self, states: Sequence[LockedState] = (), notes: Sequence[str] = ()) -> None:
        super().__init__(states)
        self.notes = tuple(notes)

    def _rows(self) -> list[list[str]]:
        entrainment = self[0].entrainment
        names = entrainment.reduction.system.model.state_names[:_MOST_COLUMNS]
        rows = [
            [
                "",
                "ratio",
                *entrainment.variables,
                *(f"max {name}" for name in names),
                "leading exponent",
            ]
        ]
        for state in self:
            values = [state.ratio, *state._slow, *state.maximum[:_MOST_COLUMNS]]
            leading = number(state.exponents[0], 4) if state.exponents.size else ""
            rows.append([state._word, *map(number, values), leading])
        return rows

    def __repr__(self) -> str:
        return text_table(self._rows()) if self else "[]"

    def _repr_html_(self) -> str:
        head, *rows = self._rows() if self else [[]]
        return html_table(" ".join([f"{len(self)} locked states.", *self.notes]), rows, head)
