"""Continuation of a limit cycle in one parameter."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from delaycc import limits
from delaycc.analysis.progress import progress_bar
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.branches.continuation import CLOSED, FOLD
from delaycc.engine.branches.cycles import (
    HIGH,
    LONG_PERIOD,
    LOW,
    CycleTracer,
    Station,
    trivial_error,
)
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING, TORUS
from delaycc.engine.field import Field
from delaycc.engine.search.cycles import Solved
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import (
    ArgumentError,
    ConvergenceError,
    DelayccError,
    ModelError,
    collected_warnings,
    warn,
)
from delaycc.printing.tables import html_table
from delaycc.reduction.driver import reduce
from delaycc.results import Result
from delaycc.stages.arguments import real_array, whole
from delaycc.stages.cycle import Cycle, as_cycle, finished, profile_of
from delaycc.stages.system import System, field_of

EXPONENTS = 4  # at each point, with the trivial one
_SMALLEST_MULTIPLIER = 1e-8  # rounding leaves a smaller one's exponent with few digits
_INACCURATE = 1e-7  # a cycle with a larger error gets a warning
_PROPER_ENDS = (LOW, HIGH, CLOSED, HOPF, PERIOD_DOUBLING, LONG_PERIOD)


class SpecialPoint(NamedTuple):
    """A bifurcation at the parameter `value`. It is point number `row` of its branch."""

    kind: str
    value: float
    period: float
    row: int


class CycleBranch(Result):
    """Cycles along one parameter. Each array has a row for each point, in order along the branch.

    `kinds` names each special point, and is "" for the others. `cycles` has None at a Hopf point.
    `ends` says why the branch ends before its first point and after its last.
    """

    system: System
    parameter: str
    values: Array
    period: Array
    minimum: Array
    maximum: Array
    exponents: Array
    stable: Array
    kinds: tuple[str, ...]
    cycles: tuple[Cycle | None, ...]
    warnings: tuple[str, ...]
    ends: tuple[str, str]
    _coefficients: dict[str, Array]

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        def read_only(named: dict[str, Any]) -> dict[str, Any]:
            return {k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in named.items()}

        self._set(**read_only(fields) | {"_coefficients": read_only(fields["_coefficients"])})

    @property
    def coefficients(self) -> Mapping[str, Array]:
        """Those of `reduce` at each point. They are NaN where the cycle is not stable."""
        return MappingProxyType(self._coefficients)

    @property
    def multipliers(self) -> Array:
        result: Array = np.exp(self.exponents * self.period[:, None])
        return result

    @property
    def special(self) -> tuple[SpecialPoint, ...]:
        """Every bifurcation, in order along the branch."""
        return tuple(
            SpecialPoint(kind, float(self.values[row]), float(self.period[row]), row)
            for row, kind in enumerate(self.kinds)
            if kind
        )

    @property
    def folds(self) -> Array:
        """The parameter at each fold, sorted. The next three are alike."""
        return self._where(FOLD)

    @property
    def period_doublings(self) -> Array:
        return self._where(PERIOD_DOUBLING)

    @property
    def torus_points(self) -> Array:
        return self._where(TORUS)

    @property
    def hopf_points(self) -> Array:
        return self._where(HOPF)

    def _where(self, kind: str) -> Array:
        return np.sort([point.value for point in self.special if point.kind == kind])

    def __len__(self) -> int:
        return len(self.kinds)

    def _title(self) -> str:
        span = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"CycleBranch: {len(self)} points, {self.parameter} from {span}"

    def __repr__(self) -> str:
        found = [f"{point.kind} at {point.value:.8g}" for point in self.special]
        return f"<{'; '.join([self._title(), *found[:4], *['...'] * (len(found) > 4)])}>"

    def _repr_html_(self) -> str:
        rows = [(p.kind, f"{p.value:.10g}", f"{p.period:.10g}") for p in self.special[:20]]
        return html_table(self._title(), rows, ("point", self.parameter, "period") if rows else ())


@one_blas_thread()
def continue_cycle(
    cycle: Any, parameter: Any, bounds: Sequence[float], *, modes: int | None = None,
    order: int = 3, progress: bool | None = None,
) -> CycleBranch:  # fmt: skip
    """Follow a cycle both ways, through folds, while a parameter stays within `bounds`.

    Folds, period doublings, torus points and branch points are located, and so is the Hopf point
    at which a branch ends. `modes` and `order` are those of `reduce`, for the coefficients.

    >>> continue_cycle("hutchinson", "r", (1, 2)).hopf_points.round(10)
    array([1.57079633])
    """
    limits.require(whole(order, "order", 1), limits.ORDER, "orders of the series", "Ask for less.")
    modes = None if modes is None else whole(modes, "modes", 0)
    own = as_cycle(cycle)
    name = own.system.model.parameter(parameter).name
    value = own.system.parameters[name]
    low, high = _checked(bounds, name, value)

    @lru_cache(maxsize=4096)
    def system_at(value: float) -> System:
        return own.system.with_parameters({name: value})

    def field_at(value: float) -> Field:
        try:
            return field_of(system_at(value))
        except ModelError as error:
            raise ConvergenceError(str(error)) from None

    with progress_bar(progress, "continuation") as bar:
        try:
            tracer = CycleTracer(field_at, profile_of(own), value, low, high, own.tol, bar.update)
            stations, ends = tracer.run()
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The cycle cannot be followed from {name} = {value:g}. {error}"
            ) from None
    with progress_bar(progress, "reductions", len(stations)) as bar:
        rows = []
        for station in stations:
            rows.append(_row(system_at(station.parameter), station, own.tol, modes, order))
            bar.update()
    for end, station in zip(ends, (stations[0], stations[-1]), strict=True):
        if end not in _PROPER_ENDS:
            warn(
                f"The branch stops early ({end}) at {name} = {station.parameter:.8g}, with period "
                f"{station.period:.6g}. It may go on: the cycle may be close to an equilibrium, or "
                "too steep, or the model may have no meaning beyond that value."
            )
    errors = [_error(station) for station in stations]
    if max(errors) > max(_INACCURATE, 100 * own.tol):
        worst = stations[int(np.argmax(errors))].parameter
        warn(f"The cycles' estimated error reaches {max(errors):.1g}, at {name} = {worst:.8g}.")
    names = sorted({key for row in rows for key in row.coefficients})
    return CycleBranch(
        system=own.system, parameter=name, ends=ends,
        values=np.array([station.parameter for station in stations]),
        period=np.array([station.period for station in stations]),
        kinds=tuple(station.kind for station in stations),
        minimum=np.array([row.minimum for row in rows]),
        maximum=np.array([row.maximum for row in rows]),
        exponents=np.array([_exponents(station) for station in stations]),
        stable=np.array([row.stable for row in rows]),
        cycles=tuple(row.cycle for row in rows),
        warnings=tuple(row.warnings for row in rows),
        _coefficients={k: np.array([r.coefficients.get(k, np.nan) for r in rows]) for k in names},
    )  # fmt: skip


def _checked(bounds: Any, name: str, value: float) -> tuple[float, float]:
    ends = real_array(bounds, "bounds")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise ArgumentError(
            f"bounds must be two different values (low, high), not {reprlib.repr(bounds)}."
        )
    low, high = sorted(ends.tolist())
    if not low <= value <= high:
        raise ArgumentError(
            f"The cycle has {name} = {value:.10g}, outside the bounds ({low:g}, {high:g}). Widen "
            "them, or start from a cycle inside them."
        )
    return low, high


class _Row(NamedTuple):
    cycle: Cycle | None
    minimum: Array
    maximum: Array
    stable: bool
    coefficients: Mapping[str, float]
    warnings: str


def _row(system: System, station: Station, tol: float, modes: int | None, order: int) -> _Row:
    if not isinstance(station.solution, Solved):
        return _Row(None, station.solution, station.solution, False, {}, "")
    with collected_warnings() as messages:
        cycle = finished(system, station.solution, tol)
        stable, coefficients = cycle.stable and not station.kind, dict[str, float]()
        try:
            if stable and modes != 0:
                coefficients |= reduce(cycle, modes, order=order).coefficients
        except DelayccError as error:
            messages.append(f"There is no reduction. {error}")
    return _Row(cycle, cycle.minimum, cycle.maximum, stable, coefficients, " ".join(messages))


def _error(station: Station) -> float:
    solved = station.solution
    if not isinstance(solved, Solved):
        return 0.0
    return max(solved.orbit.error, trivial_error(solved))


def _exponents(station: Station) -> Array:
    """0 and then the others by falling real part, with NaN for those that are not resolved."""
    result = np.full(EXPONENTS, complex(np.nan, np.nan))
    if isinstance(station.solution, Solved):
        result[0], field = 0, station.solution.orbit.grid.field
        for k, multiplier in enumerate(station.multipliers[: EXPONENTS - 1], 1):
            if abs(multiplier) > _SMALLEST_MULTIPLIER:
                # Adding 0.0 turns an imaginary part of −0.0 into one whose angle is +π.
                exponent = np.log(complex(multiplier.real, multiplier.imag + 0.0)) / station.period
                result[k] = exponent if field.supports(exponent.real) else result[k]
    return result
