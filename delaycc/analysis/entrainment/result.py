"""`Entrainment`, the result of `entrain`."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, TypedDict

import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.defaults import Default
from delaycc.analysis.entrainment import checking, export, plane
from delaycc.analysis.entrainment.arguments import (
    checked_locking,
    checked_pair,
    checked_ratio,
)
from delaycc.analysis.entrainment.averaged_series import AveragedSeries
from delaycc.analysis.entrainment.branch_search import find_branches
from delaycc.analysis.entrainment.branches import Branches
from delaycc.analysis.entrainment.problem import LEVELS, LockingProblem
from delaycc.analysis.entrainment.questions import StatesAt
from delaycc.analysis.entrainment.rotation import find_rotation
from delaycc.analysis.entrainment.states import LockedStates, Origin
from delaycc.analysis.entrainment.tongue import Tongue
from delaycc.analysis.entrainment.tongue_search import find_tongue
from delaycc.analysis.entrainment.waveform import WaveformLike
from delaycc.analysis.strength_order import checked_order
from delaycc.engine.arrays import Array
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.symbols import fresh_name, t
from delaycc.printing.latex import aligned, document
from delaycc.progress import clocked
from delaycc.reduction.equations.export import FULL_ACCURACY, Equations, differential_equations
from delaycc.reduction.equations.trajectory import initial_point
from delaycc.reduction.locate.location import Location
from delaycc.reduction.result import Reduction
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real
from delaycc.stages.executors import ExecutorLike

if TYPE_CHECKING:
    from xarray import DataArray

# Near a fold, a locked state moves a thousand times more than the equations do.
EXPORT_TOLERANCE = 1e-6
# By default, a phase plane shows amplitudes up to this many times the oscillation's own size.
_PLANE_HEIGHT = 1.5
_NO_LEVEL = Default("averaged")


class Entrainment(Result):
    """An oscillator under the force strength · waveform(theta), theta = 2π · ratio · t / T.

    It is made by `entrain`. The slow phase is ψ = φ − (n / m) · ratio · t.

    Parameters
    ----------
    reduction : Reduction
        The oscillator.
    waveform : mapping
        A periodic expression in `dc.theta` for each forced state or modulated parameter.
    locking : pair of int
        (n, m), for n cycles in m periods of the force.
    overrides : mapping, optional
        Other values for some coefficients, as in `with_coefficients`.
    strength_order, tol : optional
        As in `entrain`.
    chosen : bool
        Whether this reduction is wanted in particular. If not, and with no `strength_order`,
        `overrides` or `level`, an answer that fails its check is replaced by the full equation's.

    Attributes
    ----------
    reduction : Reduction
        The oscillator.
    locking : tuple of int
        (n, m). The tongue has its tip at the ratio m / n.
    """

    reduction: Reduction
    locking: tuple[int, int]
    _problem: LockingProblem

    @one_blas_thread()
    def __init__(
        self,
        reduction: Reduction,
        waveform: WaveformLike,
        locking: Sequence[int] = (1, 1),
        overrides: Mapping[str, float] | None = None,
        *,
        strength_order: int | str | None = None,
        tol: float | None = None,
        chosen: bool = True,
    ) -> None:
        locking = checked_locking(locking)
        wanted = checked_order(strength_order, tol)
        problem = LockingProblem(reduction, waveform, locking, overrides or {}, wanted, chosen)
        self._set(reduction=reduction, locking=locking, _problem=problem)

    @property
    def waveform(self) -> Mapping[str, sp.Expr]:
        """The waveform of each forced state and modulated parameter, by name."""
        return MappingProxyType(self._problem.forced.waveform.given)

    @property
    def overrides(self) -> Mapping[str, float]:
        """The coefficients that were set by `with_coefficients`."""
        return MappingProxyType(self._problem.overrides)

    @property
    def strength_order(self) -> int | str | None:
        """The order in the strength that was asked for: a number, "auto" or None."""
        return self._problem.wanted.argument if self._problem.wanted else None

    @one_blas_thread()
    def series_error(self, strength: float) -> float:
        """The estimated error of the averaged equations, from the first terms that they leave out.

        Parameters
        ----------
        strength : float
            The factor by which the waveform is multiplied.

        Returns
        -------
        float
            How far those terms would move the stable states, as a part of the tongue's width. It
            is NaN without `strength_order`, or at a kink, and infinite if no state is stable.
        """
        return self._problem.choice(real(strength, "strength")).error

    @property
    def coefficients(self) -> Mapping[str, float]:
        """The reduction's coefficients, and the first harmonics of the averaged force.

        At unit strength, gi(ψ) = gi1 sin(2πmψ / T) + gi2 cos(2πmψ / T) + ..., for the phase
        (i = 0) and for each Ri.
        """
        harmonics = self._problem.paper.first_harmonics(self._problem.forced.spacing)
        return MappingProxyType({**self.reduction.coefficients, **harmonics, **self.overrides})

    def with_coefficients(
        self, values: Mapping[str, float] | None = None, /, **named: float
    ) -> Entrainment:
        """The same, with other values for some coefficients of the averaged equations.

        Parameters
        ----------
        values : mapping, optional
            New values for any of the `coefficients`, or for the exponent `lambda1`.
        **named : float
            The same, as keywords.

        Returns
        -------
        Entrainment
        """
        if not isinstance(values, Mapping | None):
            raise ArgumentError("Give the coefficients by name, as in with_coefficients(a0=1.84).")
        overrides = {**self.overrides, **(values or {}), **named}
        return Entrainment(
            self.reduction, self.waveform, self.locking, overrides, **options_of(self)
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of ψ and the amplitudes in every export. None is the model's own."""
        return self._problem.forced.variables

    @property
    def symbols(self) -> tuple[sp.Symbol, sp.Symbol]:
        """The strength and the ratio, as `equations` has them."""
        waveform = self._problem.forced.waveform
        return waveform.strength, waveform.ratio

    def equations(
        self, *, tol: float = EXPORT_TOLERANCE, strength: float | None = None
    ) -> Equations:
        """The averaged equations for ψ(t) and R(t), with the `symbols` left free.

        Parameters
        ----------
        tol : float
            Terms of the averaged force are dropped up to this relative error.
        strength : float, optional
            The strength for which strength_order="auto" chooses the order. By default it is one
            that changes the phase's rate by about 5%.

        Returns
        -------
        Equations
        """
        return self._export(
            [sp.Function(name)(t) for name in self.variables], *self.symbols, tol, strength
        )

    def latex(
        self, *, tol: float = 1e-3, strength: float | None = None, standalone: bool = False
    ) -> str:
        """`equations` for pdflatex and amsmath, with the paper's G_0 and r for the `symbols`.

        Parameters
        ----------
        tol : float
            Terms of the averaged force are dropped up to this relative error.
        strength : float, optional
            The strength for which strength_order="auto" chooses the order. By default it is one
            that changes the phase's rate by about 5%.
        standalone : bool
            Whether to write a whole document.

        Returns
        -------
        str
        """
        model = self.reduction.system.model
        force, ratio = (sp.Symbol(fresh_name(name, model.names)) for name in ("G_0", "r"))
        equations = self._export(list(map(sp.Symbol, self.variables)), force, ratio, tol, strength)
        body = aligned(equations, [equations.note])
        return document(body, model.name) if standalone else body

    def forcing(self, strength: float, ratio: float) -> dict[str, sp.Expr]:
        """The force as a function of t, for `dc.simulate` and `reduction.simulate`.

        Parameters
        ----------
        strength : float
            The factor by which the waveform is multiplied.
        ratio : float
            The frequency of the force over that of the cycle.

        Returns
        -------
        dict
            The term that is added to the equation of each state, by its name. An impulse of the
            waveform becomes a train of `dc.impulses`, of the size strength · T / (2π · ratio).
        """
        terms = self._problem.forced.forcing(real(strength, "strength"), real(ratio, "ratio", 0))
        return dict(zip(self.reduction.system.model.state_names, terms, strict=True))

    @clocked
    @one_blas_thread()
    def locked_states(
        self, strength: float, ratio: float, level: str = _NO_LEVEL, *, check: bool = True
    ) -> LockedStates:
        """The locked states, stable or not, by the rising maximum of the first state.

        Parameters
        ----------
        strength : float
            The factor by which the waveform is multiplied.
        ratio : float
            The frequency of the force over that of the cycle.
        level : {"averaged", "reduced", "dde"}
            The averaged equations, the reduced ones without averaging, or the full equation.
        check : bool
            Whether to hold the answer against the full equation. One that fails is marked, with a
            warning. If no reduction, order or level was chosen, it is replaced by level="dde".

        Returns
        -------
        LockedStates
        """
        choice(level, "level", LEVELS)
        strength, ratio = real(strength, "strength"), checked_ratio(ratio, "ratio")
        if strength == 0 and ratio != self._problem.forced.natural:
            return LockedStates(
                confirmed=True if check or level == "dde" else None, level=str(level)
            )
        (states,), said = checking.answers(self._origin, [StatesAt(strength, ratio)], level, check)
        checking.say(said, check)
        return states

    @clocked
    @one_blas_thread()
    def branches(
        self, strength: float, ratios: ArrayLike, level: str = _NO_LEVEL, *, check: bool = True
    ) -> Branches:
        """The curves of locked states along the ratio, with their bifurcations.

        Parameters
        ----------
        strength : float
            The factor by which the waveform is multiplied.
        ratios : pair of float
            The interval (low, high) of the ratio.
        level : {"averaged", "reduced", "dde"}
            The averaged equations, the reduced ones without averaging, or the full equation.
        check : bool
            Whether to hold the answer against the full equation. One that fails is marked, with a
            warning. If no reduction, order or level was chosen, it is replaced by level="dde".

        Returns
        -------
        Branches
        """
        return find_branches(self._origin, strength, ratios, level, check)

    @one_blas_thread()
    def tongue(
        self,
        strengths: ArrayLike,
        ratios: ArrayLike,
        level: str = _NO_LEVEL,
        *,
        check: bool = True,
        executor: ExecutorLike | None = None,
        progress: bool | None = None,
    ) -> Tongue:
        """The Arnold tongue, cut at each of some strengths.

        Parameters
        ----------
        strengths : array_like
            The strengths, in rising order.
        ratios : pair of float
            The interval (low, high) of the ratio.
        level : {"averaged", "reduced", "dde"}
            The averaged equations, the reduced ones without averaging, or the full equation.
        check : bool
            Whether to hold the answer against the full equation. One that fails is marked, with a
            warning. If no reduction, order or level was chosen, it is replaced by level="dde".
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the strengths are solved, each by itself. By default they are solved here.
        progress : bool, optional
            Whether to show a progress bar. By default, long work that is watched has one.

        Returns
        -------
        Tongue
        """
        return find_tongue(self._origin, strengths, ratios, level, check, executor, progress)

    def rotation(
        self,
        strengths: ArrayLike,
        ratios: ArrayLike,
        level: str = "dde",
        *,
        executor: ExecutorLike | None = None,
        tol: float = 1e-6,
        progress: bool | None = None,
    ) -> DataArray | Array:
        """The cycles of the oscillator for each period of the force, over a grid.

        Each point is a run from the cycle at phase 0. If it ends on a periodic orbit of p cycles in
        q periods, its value is exactly p/q. The numbers are the same wherever the work runs.

        Parameters
        ----------
        strengths, ratios : array_like
            The values of each. Every combination is computed.
        level : {"dde", "reduced", "averaged"}
            The equations that are run. The averaged ones have only the tongue of `locking`.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the work runs. By default it runs on this machine's cores.
        tol : float
            The error of a value that is not locked, and how closely an orbit's phase must repeat.
        progress : bool, optional
            Whether to show a progress bar. By default, long work that is watched has one.

        Returns
        -------
        xarray.DataArray or ndarray
            Of the shape (strengths, ratios), with each point's `status` and `error` as coordinates.
            It is NaN where cycles cannot be counted. Without xarray, it is a plain array.
        """
        return find_rotation(self._problem, strengths, ratios, level, executor, tol, progress)

    def nullclines(
        self, strength: float, ratio: float, amplitudes: ArrayLike | None = None
    ) -> plane.Nullclines:
        """The curves ψ' = 0 and R' = 0 of the averaged equations of one amplitude.

        Parameters
        ----------
        strength : float
            The factor by which the waveform is multiplied.
        ratio : float
            The frequency of the force over that of the cycle.
        amplitudes : pair of float, optional
            The interval (low, high) of R.

        Returns
        -------
        Nullclines
        """
        if self.reduction.modes != 1:
            raise ArgumentError(
                f"A phase plane needs one amplitude, not {self.reduction.modes}. "
                "Plot its branches, or reduce with modes=1."
            )
        level = self._problem.averaged(real(strength, "strength"))
        size = _PLANE_HEIGHT * level.frame.amplitude_unit
        span = checked_pair((-size, size) if amplitudes is None else amplitudes, "amplitudes")
        return plane.nullclines(level, checked_ratio(ratio, "ratio"), span)

    @clocked
    def simulate(
        self, times: ArrayLike, initial: ArrayLike | Location, strength: float, ratio: float
    ) -> Array:
        """Integrate the averaged equations.

        Parameters
        ----------
        times : array_like
            The times of the output, in rising order from 0 or later.
        initial : array_like or Location
            (ψ, R) at t = 0.
        strength : float
            The factor by which the waveform is multiplied.
        ratio : float
            The frequency of the force over that of the cycle.

        Returns
        -------
        ndarray
            (ψ, R), with the shape (len(times), 1 + modes).

        Raises
        ------
        OutOfRangeError
            If the amplitude leaves the range in which the equations hold.
        """
        level = self._problem.averaged(real(strength, "strength"))
        start = initial_point(level.frame, initial, 1 + level.frame.modes)
        return plane.trajectory(level, checked_ratio(ratio, "ratio"), start, output_times(times))

    def _summary(self) -> str:
        force = ", ".join(f"{name}: {reprlib.repr(term)}" for name, term in self.waveform.items())
        return "{}:{} locking to {}; {} frame".format(*self.locking, force, self.reduction.frame)

    def _repr_latex_(self) -> str:
        return self.latex().partition(r"\end{align*}")[0] + r"\end{align*}"

    @property
    def _origin(self) -> Origin:
        return Origin(self, self._problem)

    @one_blas_thread()
    def _export(
        self,
        variables: list[sp.Expr],
        strength: sp.Expr,
        ratio: sp.Expr,
        tol: float,
        like: float | None,
    ) -> Equations:
        tolerance = max(real(tol, "tol", 0, 0.5), FULL_ACCURACY)
        averaged = self._problem.equations(None if like is None else real(like, "strength"))
        speed = sp.Rational(*self.locking) * ratio
        rhs, error = export.right_hand_sides(averaged, variables, strength, speed, tolerance)
        note = f"Terms left out of the averaged force: at most {error:.1e} of its largest term."
        if isinstance(averaged, AveragedSeries):
            note = (
                f"The series is of order {averaged.order} in the strength and the detuning. {note}"
            )
        amplitude = self._problem.forced.frame.typical_amplitude
        return Equations(differential_equations(variables, rhs), error, amplitude, note)


def problem_of(entrainment: Entrainment) -> LockingProblem:
    """The problem behind an entrainment, for the rest of the package."""
    return entrainment._problem


class Options(TypedDict, total=False):
    """The keyword arguments of `Entrainment`."""

    strength_order: int | str
    tol: float
    chosen: bool


def options_of(entrainment: Entrainment) -> Options:
    """The keywords that make the same `Entrainment` again. Those at their defaults are left out."""
    problem, options = entrainment._problem, Options()
    if problem.wanted:
        options["strength_order"] = problem.wanted.argument
        if not problem.wanted.order:
            options["tol"] = problem.wanted.tolerance
    if not problem.chosen:
        options["chosen"] = False
    return options
