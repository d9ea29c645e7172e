"""Rotation numbers over a grid of strengths and ratios."""

from __future__ import annotations

import importlib.util
import math
import threading
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.entrainment.arguments import checked_ratio
from delaycc.analysis.entrainment.problem import LEVELS, LockingProblem
from delaycc.analysis.entrainment.rotation_counters import Harmonic
from delaycc.analysis.entrainment.rotation_lanes import SideBySide
from delaycc.analysis.entrainment.rotation_number import (
    FAILED,
    OUT_OF_RANGE,
    QUENCHED,
    UNSETTLED,
    Count,
    rotation_number,
)
from delaycc.analysis.entrainment.rotation_runs import AveragedRuns, FullRuns, ReducedRuns, Runs
from delaycc.engine.arrays import Array, cached
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, LimitError, warn
from delaycc.progress import progress_bar
from delaycc.stages.arguments import choice, real, real_array
from delaycc.stages.executors import ExecutorLike, as_executor, spread

if TYPE_CHECKING:
    from xarray import DataArray

# The steps of a run are this many times more accurate than its rotation number must be.
_FINER = 10
# The range of `tol`. Below it rounding hides an orbit, and above it near misses pass for orbits.
_TIGHTEST, _LOOSEST = 1e-11, 1e-3
# A piece of work has one ratio and up to this many strengths. From the second number on, they are
# run side by side if the equation allows.
_MOST_STRENGTHS, _FEWEST_LANES = 128, 4
# A run lasts for many periods of both the force and the cycle, so they may differ by this factor.
_FARTHEST_RATIO = 100.0
# A run that does not settle is worth a warning if its error is this many tolerances.
_ROUGH = 100
_CAUSES = {
    QUENCHED: "the oscillation dies out, or becomes too small for its cycles to be counted",
    OUT_OF_RANGE: 'the run leaves the range in which these equations hold (use level="dde")',
    FAILED: "the run blows up or leaves the domain of the equations",
}


def find_rotation(
    problem: LockingProblem,
    strengths: ArrayLike,
    ratios: ArrayLike,
    level: str,
    executor: ExecutorLike | None,
    tol: float,
    progress: bool | None,
) -> DataArray | Array:
    """`Entrainment.rotation`, from its arguments as they were given."""
    rows, columns = _axis(strengths, "strengths"), _axis(ratios, "ratios")
    checked_ratio(columns.min(), "Each of ratios")
    if not 1 / _FARTHEST_RATIO <= columns.min() <= columns.max() <= _FARTHEST_RATIO:
        raise LimitError(
            f"Rotation numbers are found for ratios from {1 / _FARTHEST_RATIO:g} to "
            f"{_FARTHEST_RATIO:g}. Leave out the others."
        )
    job = Counting(problem, choice(level, "level", LEVELS), real(tol, "tol", _TIGHTEST, _LOOSEST))
    executor = None if executor is None else as_executor(executor)
    total = rows.size * columns.size
    limits.require(total, limits.STORED_NUMBERS // 32, "points", "Ask for a coarser grid.")
    parts = math.ceil(rows.size / _MOST_STRENGTHS)
    pieces = [
        (some.tolist(), ratio) for ratio in columns.tolist() for some in np.array_split(rows, parts)
    ]
    with progress_bar(progress, "rotation", total) as bar:
        found = spread(job, pieces, executor, lambda piece: bar.update(len(piece[0])))
    counts = [count for some in found for count in some]
    _report(counts, job.tolerance)
    values, status, error, _ = (
        np.reshape(part, (columns.size, rows.size)).T for part in zip(*counts, strict=True)
    )
    if importlib.util.find_spec("xarray") is None:
        return values
    from xarray import DataArray

    both = "strength", "ratio"
    coordinates = {
        "strength": rows,
        "ratio": columns,
        "status": (both, status.astype(object)),
        "error": (both, error),
    }
    attributes = {"long_name": "rotation number", "level": job.level, "tol": job.tolerance}
    return DataArray(values, coordinates, both, "rotation", attributes)


class Counting:
    """The job of finding rotation numbers, for some strengths and one ratio at a time."""

    def __init__(self, problem: LockingProblem, level: str, tolerance: float) -> None:
        self.problem, self.level, self.tolerance = problem, str(level), tolerance
        self._runs: dict[int, Runs] = {}
        self._guard = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Counting, (self.problem, self.level, self.tolerance)

    def __call__(self, piece: tuple[list[float], float]) -> list[Count]:
        strengths, ratio = piece
        with one_blas_thread(), np.errstate(all="ignore"):
            with self._guard:
                runs = [self._runs_at(strength) for strength in strengths]
                lanes = self._lanes if len(strengths) >= _FEWEST_LANES else None
            known = {} if lanes is None else lanes.counts(strengths, ratio)
            return [
                known.get(strength) or rotation_number(one, strength, ratio, self.tolerance)
                for one, strength in zip(runs, strengths, strict=True)
            ]

    @cached
    def _lanes(self) -> SideBySide | None:
        runs, forced = self._runs_at(0.0), self.problem.forced
        if (
            isinstance(runs, FullRuns)
            and isinstance(runs.counter, Harmonic)
            and SideBySide.suits(forced)
        ):
            return SideBySide(forced, runs.counter, self.tolerance)
        return None

    def _runs_at(self, strength: float) -> Runs:
        """Only a series whose order is automatic has other runs at other strengths."""
        problem, rtol = self.problem, self.tolerance / _FINER
        order = problem.choice(strength).order if self.level == "averaged" else 0
        if order not in self._runs:
            if self.level == "averaged":
                self._runs[order] = AveragedRuns(problem.forced, rtol, problem.equations(strength))
            else:
                kind = FullRuns if self.level == "dde" else ReducedRuns
                self._runs[order] = kind(problem.forced, rtol)
            # What the model itself rules out is refused here, and not marked at every point.
            self._runs[order].start(0.0, problem.forced.natural, 0.0, 1)
        return self._runs[order]


def _axis(values: ArrayLike, name: str) -> Array:
    axis = np.atleast_1d(real_array(values, name))
    if axis.ndim != 1 or not axis.size:
        raise ArgumentError(f"{name} must be a list of numbers, such as np.linspace(0.5, 2, 100).")
    return axis


def _report(counts: list[Count], tolerance: float) -> None:
    """One warning stands for all the points that have no value, or a rough one."""
    tally = Counter(count.status for count in counts)
    said = [
        f"At {tally[status]} of the {len(counts)} points {cause}, so they are NaN."
        for status, cause in _CAUSES.items()
        if tally[status]
    ]
    errors = [c.error for c in counts if c.status == UNSETTLED and c.error > _ROUGH * tolerance]
    if errors:
        said.append(
            f"At {len(errors)} of the {len(counts)} points the run does not settle, as in chaos or "
            f"at the very edge of a tongue, and the error may be {max(errors):.1g}."
        )
    if said:
        warn(" ".join([*said, "The result's `status` marks them."]))
