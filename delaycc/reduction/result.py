"""A reduction: a few ordinary differential equations that behave like the delay equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.histories.record import History
from delaycc.printing.latex import aligned, document
from delaycc.reduction.equations import code_export
from delaycc.reduction.equations.export import (
    CODE_TOLERANCE,
    EXPORT_TOLERANCE,
    Equations,
    Export,
    export_of,
    phase_formula,
)
from delaycc.reduction.equations.structure import FORMS
from delaycc.reduction.equations.trajectory import initial_point, simulate_reduced
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate import location
from delaycc.reduction.locate.locator import Locator
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real, real_array
from delaycc.stages.cycle import Cycle
from delaycc.stages.runs import Dense
from delaycc.stages.spectrum import Spectrum
from delaycc.stages.system import System


class Reduction(Result):
    """The phase and `modes` amplitudes of a cycle, in one `frame`. Made by `reduce`.

    `notes` says where it is less than was asked for, or than one might assume.
    """

    spectrum: Spectrum
    frame: str
    order: int
    notes: tuple[str, ...]
    _frame: Frame

    def __init__(
        self, spectrum: Spectrum, frame: str, order: int, numbers: Frame, notes: Sequence[str]
    ) -> None:
        self._set(spectrum=spectrum, frame=frame, order=order, _frame=numbers, notes=tuple(notes))

    @property
    def cycle(self) -> Cycle:
        return self.spectrum.cycle

    @property
    def system(self) -> System:
        return self.cycle.system

    @property
    def period(self) -> float:
        return self.cycle.period

    @property
    def modes(self) -> int:
        return self._frame.coordinates.count

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the phase and the amplitudes in every export. None is the model's own."""
        return self._frame.variables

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

    def state(self, phi: ArrayLike, R: ArrayLike = 0, sigma: ArrayLike = 0) -> Array:
        """The model's state at the time σ <= 0 before the point (φ, R).

        The arguments broadcast, and the last axis of the result is the state. With several modes,
        the last axis of R is the mode.
        """
        return self._frame.state(
            real_array(phi, "phi"), self._amplitudes(R), real_array(sigma, "sigma")
        )

    def response(self, phi: ArrayLike, R: ArrayLike = 0) -> Array:
        """How a unit kick to each state moves (φ, R), with the shape (..., 1 + modes, n)."""
        return self._frame.kick_response(real_array(phi, "phi"), self._amplitudes(R))

    def history(self, phi: float, R: ArrayLike = 0) -> History:
        """The history at (φ, R), to start a simulation of the full equation from."""
        point = initial_point(self._frame, (phi, self._amplitudes(R)), 1 + self.modes)
        return History(_OnManifold(self._frame, point))

    def locate(self, history: Any) -> location.Location:
        """The `.phase` and `.amplitude` of a history, or of a trajectory at its end.

        In the Floquet frame this is the root of the orthogonality condition with the least |R|.
        There is an `OutOfRangeError` if it has none, or in the isostable frame if the amplitude
        is outside `amplitude_range`. There is a warning if the point is far from the history.
        """
        return location.locate(self._frame, self._locator, history)

    def track(self, trajectory: Any, times: ArrayLike | None = None) -> location.Track:
        """`locate` along a trajectory or samples (times, values), by default at all its times.

        Times that cannot be located are NaN, and False in `.valid`.
        """
        return location.track(self._frame, self._locator, trajectory, times)

    def phase_formula(self, tol: float = 1e-6) -> sp.Expr:
        """The estimate of the asymptotic phase, in symbols that have the names in `variables`."""
        return phase_formula(self._frame, real(tol, "tol", 0, 0.5))

    def simulate(
        self,
        times: ArrayLike,
        initial: Any,
        forcing: Any = None,
        *,
        form: str = "nonlinear",
        rtol: float = 1e-10,
    ) -> ReducedTrajectory:
        """Integrate the reduced equations from `initial` = (φ, R) at t = 0, at full accuracy."""
        form, at = choice(form, "form", FORMS), output_times(times)
        values, dense = simulate_reduced(self._frame, at, initial, forcing, form, rtol)
        return ReducedTrajectory(self, at, values, dense)

    def equations(
        self,
        forcing: Any = None,
        *,
        form: str = "nonlinear",
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """The equations for φ(t) and R(t), with Fourier series for their periodic coefficients.

        With no `forcing` they hold a general G(t); `{}` gives the free oscillator. `form` is
        "nonlinear", "lowest" (no F_nl, and responses at R = 0) or "phase". The series are cut at
        the relative error `tol` for |R| <= `amplitude`, and `tol=0` gives full accuracy.
        """
        return self._export(forcing, form, tol, amplitude).equations()

    def latex(
        self,
        forcing: Any = None,
        *,
        form: str = "nonlinear",
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
        standalone: bool = False,
    ) -> str:
        """`equations` for pdflatex and amsmath, with each periodic function named and defined."""
        export = self._export(forcing, form, tol, amplitude)
        body = aligned(export.readable(), [export.note(), *self.notes])
        return document(body, self.system.model.name) if standalone else body

    def python(
        self,
        forcing: Any = None,
        *,
        form: str = "nonlinear",
        tol: float = CODE_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """`equations` as a module that needs only NumPy: `rhs(t, y)` for solve_ivp, and `state`."""
        export = self._export(forcing, form, tol, amplitude)
        return code_export.python(export, self._kind, self.notes)

    def xppaut(
        self,
        forcing: Any = None,
        *,
        form: str = "nonlinear",
        tol: float = CODE_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """`equations` as the text of an XPPAUT .ode file."""
        export = self._export(forcing, form, tol, amplitude)
        return code_export.xppaut(export, self._kind, self.notes)

    def __repr__(self) -> str:
        modes = f"{self.modes} amplitude{'s' * (self.modes != 1)}"
        return f"<Reduction: period {self.period:.10g}, {modes}, {self._kind}>"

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

    def _export(self, forcing: Any, form: str, tol: float, amplitude: float | None) -> Export:
        return export_of(self._frame, forcing, form, tol, amplitude)


def frame_of(reduction: Reduction) -> Frame:
    """The numbers behind a reduction, for the rest of the package."""
    return reduction._frame


class ReducedTrajectory(Result):
    """A solution of the reduced equations. The columns of `x` are φ and then the amplitudes.

    The phase is not wrapped. Call it for (φ, R) at any time that it covers.
    """

    reduction: Reduction
    t: Array
    x: Array
    _dense: Dense

    def __init__(self, reduction: Reduction, times: Array, x: Array, dense: Dense) -> None:
        self._set(reduction=reduction, t=frozen(times), x=frozen(x), _dense=dense)

    def __call__(self, time: ArrayLike) -> Array:
        return self._dense(time)

    @property
    def phase(self) -> Array:
        return self.x[:, 0]

    @property
    def amplitude(self) -> Array:
        """Of shape (times,) for one mode, and otherwise (times, modes)."""
        return self.x[:, 1] if self.x.shape[1] == 2 else self.x[:, 1:]

    @cached
    def states(self) -> Array:
        """The model's states rebuilt from (φ, R), with the shape (times, n)."""
        amplitudes = np.zeros((self.t.size, self.reduction.modes))
        amplitudes[:, : self.x.shape[1] - 1] = self.x[:, 1:]
        return frozen(self.reduction._frame.state(self.phase, amplitudes))

    def __repr__(self) -> str:
        names = ", ".join(self.reduction.variables[: self.x.shape[1]])
        return f"<ReducedTrajectory: {names} at {self.t.size} times up to {self.t[-1]:g}>"


class _OnManifold:
    """The history function of a point (φ, R). Unlike a closure, it can be pickled."""

    def __init__(self, frame: Frame, point: Array) -> None:
        self.frame, self.point = frame, point

    def __call__(self, sigma: Array) -> Array:
        return self.frame.state(self.point[0] + 0 * sigma, self.point[1:], sigma)
