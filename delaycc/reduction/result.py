"""A reduction: a few ordinary differential equations that behave like the delay equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.monomials import monomials
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.reduction import code_export, location, phase_estimate, validity
from delaycc.reduction.expansion import Expansion
from delaycc.reduction.export import Equations, Export
from delaycc.reduction.floquet_frame import floquet_frame, mean_nonlinearity
from delaycc.reduction.frame import Frame
from delaycc.reduction.locator import Locator
from delaycc.reduction.native_equations import write_tables
from delaycc.reduction.structure import FORMS, Structure, Writer
from delaycc.reduction.trajectory import ReducedTrajectory, initial_point, simulate_reduced
from delaycc.stages.arguments import choice, real, real_array
from delaycc.stages.cycle import Cycle
from delaycc.stages.forcing import perturbation
from delaycc.stages.spectrum import Spectrum
from delaycc.stages.system import Result, System, lowered
from delaycc.symbolic.history import History
from delaycc.symbolic.latex import aligned, document
from delaycc.symbolic.symbols import fresh_name, t

EXPORT_TOLERANCE = 1e-3
CODE_TOLERANCE = 1e-8  # programs do not mind long series
_HALVINGS = 2  # of the default amplitude, at most, to keep equations for people short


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

    @cached
    def variables(self) -> tuple[str, ...]:
        """The names of the phase and the amplitudes in every export. None is the model's own."""
        taken = set(self.system.model.names)
        stem = fresh_name("R", taken)
        names = [fresh_name("phi", taken)]
        for k in range(self.modes):
            names.append(
                stem if self.modes == 1 else fresh_name(f"{stem}_{k + 1}", {*taken, *names})
            )
        return tuple(names)

    @cached
    def amplitude_range(self) -> tuple[float, float]:
        """The amplitudes for which the equations hold; for several modes, ± the radius of a ball.

        In the Floquet frame, beyond it the equations have a pole at some phase. In the isostable
        frame, beyond it the residual of the delay equation on the manifold exceeds 5%.
        """
        if not self.modes:
            return 0.0, 0.0
        if self.frame == "floquet":
            low, high = validity.pole_range(self._frame)
        else:
            orbit = self.cycle._solved.orbit
            low, high = validity.residual_range(orbit, self._frame, validity.TRUSTED_RESIDUAL)
        return float(low), float(high)

    @property
    def coefficients(self) -> Mapping[str, float]:
        """The means of the Floquet frame's functions: the paper's a0, a2, a3, ..., b0, b2, b3, ...

        With several modes, `a0_j` multiplies Rj, and `b0_i_j` does so in the equation for Ri;
        `a2_j_k` and `b2_i_j_k` multiply Rj Rk, and so on. With no mode it is empty.
        """
        return MappingProxyType(self._coefficients)

    @cached
    def _coefficients(self) -> dict[str, float]:
        if not self.modes:
            return {}
        shear, nonlinear = self._means
        shear = shear.copy()
        shear[1:, 1:] += self._frame.coordinates.linear.T  # the paper's b0 holds L q1, not ∂q1/∂φ
        basis, result = monomials(self.modes, self._averaged_order), {}
        for row in range(1 + self.modes):
            for k, power in list(enumerate(basis.powers))[1:]:
                degree = sum(power)
                factors = [row] * (row > 0) + [j + 1 for j, p in enumerate(power) for _ in range(p)]
                suffix = "".join(f"_{j}" for j in factors) if self.modes > 1 else ""
                name = f"{'b' if row else 'a'}{degree if degree > 1 else 0}{suffix}"
                result[name] = float(shear[k, row] if degree == 1 else nonlinear[k, row])
        return result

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
        frame, phi, amplitudes = self._frame, real_array(phi, "phi"), self._amplitudes(R)
        rows = frame.response(phi, amplitudes)
        if frame.shear is not None:
            shear = frame.shear(phi, amplitudes)[..., None]
            rows[..., :1, :] /= 1 + shear[..., :1, :]
            rows[..., 1:, :] -= shear[..., 1:, :] * rows[..., :1, :]
        return rows

    def history(self, phi: float, R: ArrayLike = 0) -> History:
        """The history at (φ, R), to start a simulation of the full equation from."""
        point = initial_point(self, (phi, self._amplitudes(R)), 1 + self.modes)
        return History(_OnManifold(self._frame, point))

    def locate(self, history: Any) -> location.Location:
        """The `.phase` and `.amplitude` of a history, or of a trajectory at its end.

        In the Floquet frame this is the root of the orthogonality condition with the least |R|.
        There is an `OutOfRangeError` if it has none, or in the isostable frame if the amplitude
        is outside `amplitude_range`. There is a warning if the point is far from the history.
        """
        return location.locate(self, history)

    def track(self, trajectory: Any, times: ArrayLike | None = None) -> location.Track:
        """`locate` along a trajectory or samples (times, values), by default at all its times.

        Times that cannot be located are NaN, and False in `.valid`.
        """
        return location.track(self, trajectory, times)

    def phase_formula(self, tol: float = 1e-6) -> sp.Expr:
        """The estimate of the asymptotic phase, in symbols that have the names in `variables`."""
        return phase_estimate.formula(self, real(tol, "tol", 0, 0.5))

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
        return simulate_reduced(self, times, initial, forcing, choice(form, "form", FORMS), rtol)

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
        return code_export.python(self, export, forcing is None)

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
        return code_export.xppaut(self, export, forcing is None)

    def __repr__(self) -> str:
        modes = f"{self.modes} amplitude{'s' * (self.modes != 1)}"
        frame = f"{self.frame} frame, order {self.order}"
        return f"<Reduction: period {self.period:.10g}, {modes}, {frame}>"

    def _repr_latex_(self) -> str:
        return aligned(self._export(None, "nonlinear", EXPORT_TOLERANCE, None).readable())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_locator"}

    # What follows is for the rest of the package.

    @cached
    def _locator(self) -> Locator:
        with one_blas_thread():
            return location.locator_for(self)

    @cached
    def _phase_correction(self) -> Expansion | None:
        """Φ − φ to second order in R, or None if the frame has no such term."""
        if self._frame.shear is None:
            return None
        with one_blas_thread():
            return phase_estimate.correction(self)

    @cached
    def _floquet(self) -> Frame:
        """The Floquet frame of the same modes."""
        if self.frame == "floquet":
            return self._frame
        solved, modes = self.cycle._solved, [mode._mode for mode in self.spectrum[: 1 + self.modes]]
        with one_blas_thread():
            return floquet_frame(solved.orbit, solved.equation, modes)

    @property
    def _averaged_order(self) -> int:
        return max(3, self.order if self.frame == "floquet" else 0)

    @cached
    def _means(self) -> tuple[Array, Array]:
        """Means of the Floquet frame's shear and of response @ F_nl, each (monomials, 1 + m)."""
        frame, orbit = self._floquet, self.cycle._solved.orbit
        assert frame.shear is not None
        unit = self._amplitude_unit
        return frame.shear.mean(), mean_nonlinearity(orbit, frame, self._averaged_order, unit)

    @cached
    def _amplitude_unit(self) -> float:
        return validity.natural_amplitude(self._frame) if self.modes else 1.0

    @property
    def _range_text(self) -> str:
        return "[{:.4g}, {:.4g}]".format(*self.amplitude_range)

    def _beyond(self, amplitudes: Array) -> Array:
        """Which of the amplitudes, of shape (..., modes), are outside `amplitude_range`."""
        low, high = self.amplitude_range
        size = (
            amplitudes[..., 0] if amplitudes.shape[-1] == 1 else np.linalg.norm(amplitudes, axis=-1)
        )
        result: Array = (size < low) | (size > high)
        return result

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

    def _structure(
        self,
        writer: Writer,
        variables: Sequence[sp.Expr],
        number: Callable[[float], sp.Expr] = sp.Float,
    ) -> Structure:
        spacing = 2 * float(np.mean(self._frame.manifold.function.mesh.widths))
        return Structure(
            self.system.model, self._frame, spacing, writer, variables[0], variables[1:], number,
            tabulate=writer is write_tables,
        )  # fmt: skip

    def _code(
        self, forcing: Sequence[sp.Expr], form: str = "nonlinear", drift: bool = True
    ) -> FieldCode:
        """The equations under a canonical forcing, as a field in (φ, R), not yet bound."""
        states = tuple(map(sp.Function, self.variables[: 1 if form == "phase" else None]))
        structure = self._structure(write_tables, [state(t) for state in states])
        forcing = [structure.on_manifold(term) for term in forcing]
        return lowered(states, tuple(structure.right_hand_sides(forcing, form, drift=drift)))

    def _export(self, forcing: Any, form: str, tol: float, amplitude: float | None) -> Export:
        terms = None if forcing is None else perturbation(self.system.model, forcing)
        (low, high), halvings = self.amplitude_range, 0
        if amplitude is None:
            # A third of the oscillation's own size is "moderate", and the pole must stay clear.
            amplitude = float(f"{min(self._amplitude_unit / 3, -0.8 * low, 0.8 * high) or 1:.2g}")
            halvings = _HALVINGS if real(tol, "tol", 0, 0.5) >= EXPORT_TOLERANCE else 0
        elif real(amplitude, "amplitude", 1e-300) > max(-low, high) > 0:
            warn(
                f"The equations hold only for amplitudes in {self._range_text}, not up to "
                f"{amplitude:g}."
            )
        form, tol = choice(form, "form", FORMS), real(tol, "tol", 0, 0.5)
        export = Export(self, terms, form, tol, amplitude)
        for _ in range(halvings):
            if export.is_long:
                export = Export(self, terms, form, tol, export.amplitude / 2)
        return export


class _OnManifold:
    """The history function of a point (φ, R). Unlike a closure, it can be pickled."""

    def __init__(self, frame: Frame, point: Array) -> None:
        self.frame, self.point = frame, point

    def __call__(self, sigma: Array) -> Array:
        return self.frame.state(self.point[0] + 0 * sigma, self.point[1:], sigma)
