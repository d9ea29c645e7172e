"""A reduction: a few ordinary differential equations that behave like the delay equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.symmetry.aligning import seen_from_rest
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.arguments import ForcingLike, HistoryLike
from delaycc.model.histories.record import History
from delaycc.printing.latex import aligned, document
from delaycc.progress import clocked
from delaycc.reduction.equations import code_export
from delaycc.reduction.equations.export import (
    CODE_TOLERANCE,
    EXPORT_TOLERANCE,
    Equations,
    Export,
    export_of,
    phase_formula,
)
from delaycc.reduction.equations.fourier_table import FourierTable
from delaycc.reduction.equations.short import ShortForm
from delaycc.reduction.equations.structure import FORMS
from delaycc.reduction.equations.trajectory import InitialLike, initial_point, simulate_reduced
from delaycc.reduction.equations.zeros import with_exact_zeros
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate import location
from delaycc.reduction.locate.locator import Locator
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real, real_array
from delaycc.stages.cycle import Cycle, stored_orbit
from delaycc.stages.runs import Dense
from delaycc.stages.spectrum import Spectrum
from delaycc.stages.system import System


class Reduction(Result):
    """The phase and amplitudes of a cycle, and their equations. Made by `reduce`.

    Attributes
    ----------
    spectrum : Spectrum
        The leading Floquet modes: those kept, and some that are left out.
    frame : str
        "floquet" or "isostable".
    order : int
        The highest power of the amplitude in a series.
    notes : tuple of str
        Where the reduction is less than was asked for, or than one might assume.
    """

    spectrum: Spectrum
    frame: str
    order: int
    notes: tuple[str, ...]
    _frame: Frame

    def __init__(
        self, spectrum: Spectrum, frame: str, order: int, numbers: Frame, notes: Sequence[str]
    ) -> None:
        numbers = with_exact_zeros(numbers)
        self._set(spectrum=spectrum, frame=frame, order=order, _frame=numbers, notes=tuple(notes))

    @property
    def cycle(self) -> Cycle:
        """The limit cycle that was reduced."""
        return self.spectrum.cycle

    @property
    def system(self) -> System:
        """The compiled delay equation."""
        return self.cycle.system

    @property
    def period(self) -> float:
        """The cycle's period T. The phase advances by T in one turn."""
        return self.cycle.period

    @property
    def modes(self) -> int:
        """The number of amplitudes."""
        return self._frame.coordinates.count

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the phase and the amplitudes in every export. None is the model's own."""
        return self._frame.variables

    @property
    def angles(self) -> tuple[str, ...]:
        """The names of the further phases θ, one for each symmetry of a modulated wave."""
        return self._frame.angle_variables

    @property
    def amplitude_range(self) -> tuple[float, float]:
        """The amplitudes for which the equations hold; for several modes, ± the radius of a ball.

        In the Floquet frame, beyond it the equations have a pole at some phase. In the isostable
        frame, beyond it the residual of the delay equation on the manifold exceeds 5%.
        """
        return self._frame.amplitude_range

    @property
    def coefficients(self) -> Mapping[str, float]:
        """The means of the Floquet frame's functions: the paper's a0, a2, a3, ..., b0, b2, b3, ...

        With several modes, `a0_j` multiplies Rj, and `b0_i_j` does so in the equation for Ri;
        `a2_j_k` and `b2_i_j_k` multiply Rj Rk, and so on. With no mode it is empty.
        """
        return MappingProxyType(self._frame.coefficients)

    def state(
        self,
        phi: ArrayLike,
        R: ArrayLike = 0,
        sigma: ArrayLike = 0,
        *,
        theta: ArrayLike | None = None,
    ) -> Array:
        """The model's state at the time σ before the point (φ, R). The arguments broadcast.

        Parameters
        ----------
        phi : array_like
            The phase, in units of time.
        R : array_like
            The amplitudes. With several modes, the last axis is the mode.
        sigma : array_like
            The time σ <= 0 into the past.
        theta : array_like, optional
            The angle of a modulated wave, by default that of ``cycle(phi)``. With several angles,
            the last axis is the angle.

        Returns
        -------
        ndarray
            The states, along the last axis.
        """
        return self._frame.at_rest(
            real_array(phi, "phi"), self._amplitudes(R), real_array(sigma, "sigma"), self._at(theta)
        )

    def response(self, phi: ArrayLike, R: ArrayLike = 0) -> Array:
        """How a unit kick to each state moves (φ, R). The arguments broadcast.

        Parameters
        ----------
        phi : array_like
            The phase, in units of time.
        R : array_like
            The amplitudes. With several modes, the last axis is the mode.

        Returns
        -------
        ndarray
            The responses, with the shape (..., 1 + modes, states). Row 0 is the phase's. A row for
            each of the `angles` follows, and the kick then falls on ``state(phi, R)``.
        """
        phases = real_array(phi, "phi")
        rows = self._frame.all_responses(phases, self._amplitudes(R))
        return seen_from_rest(stored_orbit(self.cycle), phases[..., None], rows, adjoint=True)

    def history(self, phi: float, R: ArrayLike = 0, *, theta: ArrayLike | None = None) -> History:
        """The history at one point (φ, R).

        Parameters
        ----------
        phi : float
            The phase.
        R : array_like
            One amplitude for each mode.
        theta : array_like, optional
            The angle of a modulated wave, by default that of ``cycle(phi)``.

        Returns
        -------
        History
            A history to start a simulation of the full equation from.
        """
        point = initial_point(self._frame, (phi, self._amplitudes(R)), 1 + self.modes)
        function = _OnManifold(self._frame, point[: 1 + self.modes], self._at(theta))
        return History(function, states=self.system.model.state_names)

    def locate(self, history: HistoryLike) -> location.Location:
        """The phase and amplitude of a history.

        In the Floquet frame this is the root of the orthogonality condition with the least |R|.
        There is a warning if the point is far from the history.

        Parameters
        ----------
        history : HistoryLike
            The history. A trajectory is located at its end.

        Returns
        -------
        Location
            The point, and its distance from the history.

        Raises
        ------
        OutOfRangeError
            If there is no root, or in the isostable frame none within `amplitude_range`.
        """
        return location.locate(self._frame, self._locator, history)

    @clocked
    def track(
        self, trajectory: location.SolutionLike, times: ArrayLike | None = None
    ) -> location.Track:
        """The phase and amplitude along a solution, as `locate` gives them.

        Parameters
        ----------
        trajectory : Trajectory or (times, values)
            A simulation of the full equation, or samples of a solution.
        times : array_like, optional
            The times to locate. By default these are all of the solution's.

        Returns
        -------
        Track
            Times that cannot be located are NaN in it, and False in its `valid`.

        Raises
        ------
        OutOfRangeError
            If the solution is not known for a whole delay before one of the times.
        """
        return location.track(self._frame, self._locator, trajectory, times)

    def phase_formula(self, tol: float = 1e-6) -> sp.Expr:
        """The estimate of the asymptotic phase, as a formula in (φ, R).

        Parameters
        ----------
        tol : float
            The relative error at which its Fourier series is cut.

        Returns
        -------
        sympy.Expr
            An expression in symbols that have the names in `variables`.
        """
        return phase_formula(self._frame, real(tol, "tol", 0, 0.5))

    @clocked
    def simulate(
        self,
        times: ArrayLike,
        initial: InitialLike,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        rtol: float = 1e-10,
    ) -> ReducedTrajectory:
        """Integrate the reduced equations from t = 0, with no truncation of their functions.

        Parameters
        ----------
        times : array_like
            The times at which the solution is wanted.
        initial : array_like or Location
            (φ, R) at t = 0. The angles θ of a modulated wave may follow all the amplitudes, and by
            default are those of ``cycle(phi)``.
        forcing : mapping, optional
            The term that is added to each state's equation.
        form : {"nonlinear", "lowest", "phase"}
            The whole equations; those with no F_nl and with the responses at R = 0; or the phase
            equation alone.
        rtol : float
            The relative tolerance of the integration.

        Returns
        -------
        ReducedTrajectory
            (φ, R) at those times.

        Raises
        ------
        OutOfRangeError
            If the solution runs into a pole of the equations, or runs away far outside the range of
            the isostable series.
        ModelError
            If the forcing changes a conserved quantity.
        """
        choice(form, "form", FORMS)
        at = output_times(times)
        values, dense = simulate_reduced(self._frame, at, initial, forcing, form, rtol)
        return ReducedTrajectory(self, frozen(at), values, dense)

    def equations(
        self,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """The equations for φ(t) and R(t), with Fourier series for their periodic coefficients.

        Parameters
        ----------
        forcing : mapping, optional
            The term that is added to each state's equation. By default the equations hold a general
            G(t), and `{}` gives the free oscillator.
        form : {"nonlinear", "lowest", "phase"}
            The whole equations; those with no F_nl and with the responses at R = 0; or the phase
            equation alone.
        tol : float
            The relative error at which the series are cut. 0 gives full accuracy.
        amplitude : float, optional
            The largest |R| at which `tol` must hold. By default it is at most a third of the
            oscillation's size, and well within `amplitude_range`.

        Returns
        -------
        Equations
            A list of `sympy.Eq`, with its measured error.

        Raises
        ------
        ModelError
            If the forcing has an impulse.
        """
        return self._export(forcing, form, tol, amplitude).equations()

    def latex(
        self,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
        standalone: bool = False,
        style: str = "long",
    ) -> str:
        """The equations in LaTeX, with each periodic function named.

        Parameters
        ----------
        forcing, form, tol, amplitude
            As in `equations`.
        standalone : bool
            Whether to give a whole document.
        style : {"long", "short"}
            The long form defines each function by its Fourier series. The short one, for a paper's
            main text, has at most 30 lines and leaves the series to `fourier_table`.

        Returns
        -------
        str
            Text for pdflatex and amsmath.
        """
        choice(style, "style", ("long", "short"))
        export = self._export(forcing, form, tol, amplitude)
        if style == "short":
            body = ShortForm(export).latex(self.notes)
        else:
            body = aligned(export.readable(), [export.note(), *self.notes])
        return document(body, self.system.model.name) if standalone else body

    def fourier_table(
        self,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> FourierTable:
        """The Fourier coefficients of the functions that `latex(style="short")` names.

        Parameters
        ----------
        forcing, form, tol, amplitude
            As in `equations`. Give the same as to `latex`.

        Returns
        -------
        FourierTable
            A table that shows in a notebook, with its `rows`, `latex()` and `csv()`.
            `plot.harmonics` draws it.
        """
        return ShortForm(self._export(forcing, form, tol, amplitude)).table()

    def python(
        self,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        tol: float = CODE_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """The equations as a Python module that needs only NumPy.

        Parameters
        ----------
        forcing, form, tol, amplitude
            As in `equations`.

        Returns
        -------
        str
            Source that defines `rhs(t, y)` for solve_ivp, and `state` to rebuild the model's
            states.
        """
        export = self._export(forcing, form, tol, amplitude)
        return code_export.python(export, self._kind, self.notes)

    def xppaut(
        self,
        forcing: ForcingLike | None = None,
        *,
        form: str = "nonlinear",
        tol: float = CODE_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """The equations as a model for XPPAUT.

        Parameters
        ----------
        forcing, form, tol, amplitude
            As in `equations`.

        Returns
        -------
        str
            The text of an .ode file.

        Raises
        ------
        ModelError
            If the equations hold sampled data.
        LimitError
            If they need more variables than XPPAUT has room for.
        """
        export = self._export(forcing, form, tol, amplitude)
        return code_export.xppaut(export, self._kind, self.notes)

    def _summary(self) -> str:
        modes = "1 amplitude" if self.modes == 1 else f"{self.modes} amplitudes"
        return f"period {self.period:.10g}, {modes}, {self._kind}"

    def _repr_latex_(self) -> str:
        return aligned(self._export(None, "nonlinear", EXPORT_TOLERANCE, None).readable())

    @property
    def _kind(self) -> str:
        return f"{self.frame} frame, order {self.order}"

    @cached
    def _locator(self) -> Locator:
        with one_blas_thread():
            return location.locator_for(self._frame)

    def _amplitudes(self, R: ArrayLike) -> Array:
        """R with the modes as its last axis."""
        values = real_array(R, "R")
        if self.modes == 1:
            return values[..., None]
        if values.shape[-1:] == (self.modes,):
            return values
        if not values.any():
            return np.zeros((*values.shape, self.modes))
        raise ArgumentError(
            f"This reduction has {self.modes} amplitudes, so the last axis of R must have that "
            f"length; R has the shape {values.shape}."
        )

    def _at(self, theta: ArrayLike | None) -> Array | None:
        """θ with the angles as its last axis."""
        if theta is None:
            return None
        values, count = real_array(theta, "theta"), len(self.angles)
        if count == 1:
            return values[..., None]
        if not count:
            raise ArgumentError("theta is the angle of a modulated wave, and this cycle has none.")
        if values.shape[-1:] != (count,):
            raise ArgumentError(
                f"This reduction has {count} angles, so the last axis of theta must have that "
                f"length; theta has the shape {values.shape}."
            )
        return values

    def _export(
        self, forcing: ForcingLike | None, form: str, tol: float, amplitude: float | None
    ) -> Export:
        return export_of(self._frame, forcing, form, tol, amplitude)


def frame_of(reduction: Reduction) -> Frame:
    """The numbers behind a reduction, for the rest of the package."""
    return reduction._frame


class ReducedTrajectory(Result):
    """A solution of the reduced equations. Made by `Reduction.simulate`.

    Attributes
    ----------
    reduction : Reduction
        The equations that it solves.
    t : ndarray
        The times.
    x : ndarray
        One row for each time. The columns are φ, the amplitudes, and any angles θ.
    """

    reduction: Reduction
    t: Array
    x: Array
    _dense: Dense

    def __call__(self, time: ArrayLike) -> Array:
        """The solution between the stored times.

        Parameters
        ----------
        time : array_like
            Any times that the simulation covers.

        Returns
        -------
        ndarray
            (φ, R), along the last axis.
        """
        return self._dense(time)

    @property
    def phase(self) -> Array:
        """φ at each time. It is not wrapped."""
        return self.x[:, 0]

    @property
    def amplitude(self) -> Array:
        """R, with the shape (times,) for one mode, and otherwise (times, modes)."""
        return self.x[:, 1] if self._first_angle == 2 else self.x[:, 1 : self._first_angle]

    @property
    def theta(self) -> Array | None:
        """θ of a modulated wave, or None. With several angles, the last axis is the angle."""
        if not self.reduction.angles:
            return None
        return self.x[:, -1] if len(self.reduction.angles) == 1 else self.x[:, self._first_angle :]

    @property
    def _first_angle(self) -> int:
        return int(self.x.shape[1]) - len(self.reduction.angles)

    @cached
    def states(self) -> Array:
        """The model's states rebuilt from (φ, R), with the shape (times, n)."""
        amplitudes = np.zeros((self.t.size, self.reduction.modes))
        first = self._first_angle
        amplitudes[:, : first - 1] = self.x[:, 1:first]
        frame = frame_of(self.reduction)
        return frozen(frame.at_rest(self.phase, amplitudes, angles=self.x[:, first:]))

    def _summary(self) -> str:
        names = ", ".join(self.reduction.variables[: self._first_angle] + self.reduction.angles)
        return f"{names} at {self.t.size} times up to {self.t[-1]:g}"


def reduced_dense_output(trajectory: ReducedTrajectory) -> Dense:
    """The stored solution behind a reduced trajectory, for the rest of the package."""
    return trajectory._dense


class _OnManifold:
    """The history function of a point (φ, R). Unlike a closure, it can be pickled."""

    def __init__(self, frame: Frame, point: Array, angles: Array | None) -> None:
        self.frame, self.point, self.angles = frame, point, angles

    def __call__(self, sigma: Array) -> Array:
        phi = np.full(np.shape(sigma), self.point[0])
        return self.frame.at_rest(phi, self.point[1:], sigma, self.angles)
