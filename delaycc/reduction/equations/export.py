"""The reduced equations for people: SymPy equations, and LaTeX."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.errors import ConvergenceError, LimitError, ModelError, warn
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import evaluate
from delaycc.printing.latex import aligned
from delaycc.reduction.equations.fourier_series import FourierSeries, digits_for, rounded
from delaycc.reduction.equations.structure import FORMS, Structure, Writer, manifold_part
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.nonlinear import nonlinear_part, nonlinear_series
from delaycc.reduction.frames.validity import directions
from delaycc.stages.arguments import choice, real
from delaycc.stages.forcing import perturbation
from delaycc.stages.system import field_of

EXPORT_TOLERANCE = 1e-3
CODE_TOLERANCE = 1e-8  # Programs do not mind long series.
_HALVINGS = 2  # of the default amplitude, at most, to keep equations for people short
FULL_ACCURACY = 1e-10  # the tolerance that tol=0 stands for: about that of the modes themselves
_HIGHEST_DEGREE = 7  # if F_nl needs more powers of R than this, it is shorter written out in full
_MOST_TERMS = 45  # in R, of a polynomial that is fitted to F_nl
_FITTED_DEGREES = (3, 4, 5, 6, 8, 10, 12, 16)
_MOST_READS = 80  # of the past: SymPy takes minutes over an F_nl that is written out with more
_FREQUENCY_DIGITS = 13  # the phase grows without bound, so its frequency is never shortened
_WHOLE_FREQUENCY = 1e-11  # a frequency this close to a whole number is that number


class Equations(list[sp.Eq]):
    """A list of `sympy.Eq` that says how accurate it is.

    No function in it is off by more than `error` times its largest value, while the amplitude is
    at most `amplitude`. `variables` are the unknowns, in the order of the equations.
    """

    def __init__(
        self, equations: Sequence[sp.Eq], error: float, amplitude: float, note: str
    ) -> None:
        super().__init__(equations)
        self.error, self.amplitude, self.note = error, amplitude, note

    @property
    def variables(self) -> list[sp.Expr]:
        return [equation.lhs.expr for equation in self]

    def _repr_latex_(self) -> str:
        return aligned(self)


def differential_equations(variables: Sequence[sp.Expr], rhs: Sequence[sp.Expr]) -> list[sp.Eq]:
    return [
        sp.Eq(sp.Derivative(v, t), f, evaluate=False) for v, f in zip(variables, rhs, strict=True)
    ]


def frequency_number(frequency: float) -> sp.Expr:
    whole = abs(frequency - round(frequency)) < _WHOLE_FREQUENCY * frequency
    return rounded(round(frequency) if whole else frequency, _FREQUENCY_DIGITS)


@dataclass(frozen=True)
class Named:
    """Equations in named functions, and the definitions of those. `variables` are plain symbols.

    A definition may use the ones before it.
    """

    variables: list[sp.Symbol]
    rhs: list[sp.Expr]
    constants: list[sp.Eq]
    definitions: list[sp.Eq]


class Export:
    """One choice of forcing, form and accuracy. `forcing` is canonical, or None for a general G."""

    def __init__(
        self,
        frame: Frame,
        forcing: Sequence[sp.Expr] | None,
        form: str,
        tolerance: float,
        amplitude: float,
    ) -> None:
        self.frame, self.forcing, self.form = frame, forcing, form
        self._model = frame.model
        self.tolerance, self.amplitude = max(tolerance, FULL_ACCURACY), amplitude
        self.number = partial(rounded, digits=min(15, digits_for(self.tolerance) + 2))
        self.names = frame.variables[: 1 if form == "phase" else None]
        self._series: dict[str, FourierSeries] = {}
        self._candidates: dict[str, FourierSeries] = {}
        self._nonlinear_error = 0.0
        self._projected = frame.shear is not None and form == "nonlinear"

    @cached
    def _exact(self) -> tuple[Array, Array, Array]:
        """Phases, amplitudes at the edge of the range, and the projection of F_nl there."""
        frame, orbit = self.frame, self.frame.orbit
        phi = fine_times(frame.response.function)[::2]
        rays = self.amplitude * directions(frame.coordinates.count)
        return phi, rays, np.array([nonlinear_part(orbit, frame, phi, ray) for ray in rays])

    def _miss(self, values: Array) -> float:
        """The relative error of an approximation to the projection of F_nl."""
        exact = self._exact[2]
        size = np.abs(exact).max(axis=(0, 1))
        floor = 1e-9 * np.array([1, *[self.amplitude / self.frame.period] * (size.size - 1)])
        return float((np.abs(values - exact).max(axis=(0, 1)) / (size + floor)).max())

    def _as_power_series(self) -> Expansion | None:
        """The projection of F_nl as a short series in R, if one meets the tolerance."""
        frame = self.frame
        if not self._projected or frame.orbit.kinked:
            return None
        highest = max(3, _HIGHEST_DEGREE + 1 - frame.coordinates.count)
        try:
            series = nonlinear_series(frame.orbit, frame, highest)
        except (ConvergenceError, LimitError):
            return None
        phi, rays, _ = self._exact
        for degree in range(2, highest + 1):
            short = series.degrees(2, degree)
            if (error := self._miss(short(phi, rays[:, None]))) <= self.tolerance / 2:
                self._nonlinear_error = error
                return short
        return None

    @property
    def is_long(self) -> bool:
        """Whether F_nl takes a polynomial of high degree, where a smaller amplitude would not."""
        return self._fitted is not None and self._fitted[1].basis.order > _HIGHEST_DEGREE

    def _as_fitted_polynomial(self) -> Expansion | None:
        if self._fitted is None:
            return None
        self._nonlinear_error, fit = self._fitted
        return fit

    @cached
    def _fitted(self) -> tuple[float, Expansion] | None:
        """The projection of F_nl as a polynomial in R by least squares, after its error.

        That reaches beyond a Taylor series. It is made only where the Gauss sum of a distributed
        delay is too long to write out.
        """
        frame, orbit = self.frame, self.frame.orbit
        if not (
            self._projected
            and orbit.grid.field.distributed
            and orbit.grid.states.size > _MOST_READS
        ):
            return None
        modes, mesh = frame.coordinates.count, frame.response.function.mesh
        degrees = [d for d in _FITTED_DEGREES if d == 3 or len(monomials(modes, d)) <= _MOST_TERMS]
        # Chebyshev's radii, on rays in enough directions to tell all the monomials apart.
        radii = np.cos(np.linspace(0, np.pi / 2, degrees[-1] + 1)[:-1])
        rays = directions(modes)
        if modes > 1:
            rays = np.vstack([rays, np.random.default_rng(1).normal(size=(4 * modes**2, modes))])
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        points = (radii[:, None, None] * rays).reshape(-1, modes)

        def values(phi: Array) -> Array:
            parts = [nonlinear_part(orbit, frame, phi, self.amplitude * point) for point in points]
            return np.stack(parts, axis=1)

        def errors(fitted: Periodic) -> Array:
            tail, height = (a.reshape(len(a), -1, 1 + modes).max(axis=1) for a in fitted.tails())
            return np.asarray((tail / (height.max(axis=0) + 1e-300)).max(axis=1))

        samples = approximate(values, mesh, self.tolerance / 20, errors)[0]
        series = samples.series.reshape(*samples.series.shape[:2], len(points), 1 + modes)
        phi = self._exact[0]
        exact = samples(phi).reshape(phi.size, len(points), -1)
        fits = []
        for degree in degrees:
            basis = monomials(modes, degree)
            used = basis.degrees >= 2
            solve = np.linalg.pinv(basis.at(points) * used) * used[:, None]
            terms = (solve / self.amplitude ** basis.degrees[:, None]) @ series
            function = Periodic(samples.mesh, terms.reshape(*terms.shape[:2], -1))
            fit = Expansion(basis, function, (1 + modes,))
            misses = np.abs(fit(phi[:, None], self.amplitude * points) - exact).max(axis=(0, 1))
            inside = float((misses / (np.abs(exact).max(axis=(0, 1)) + 1e-300)).max())
            fits.append((max(inside, self._miss(fit(phi, self._exact[1][:, None]))), fit))
            if fits[-1][0] <= self.tolerance / 2:
                break
        return min(fits, key=lambda pair: pair[0])

    def _in_full(self) -> None:
        """Choose series for the cycle and the modes that keep F_nl, written out, accurate."""
        frame, orbit = self.frame, self.frame.orbit
        (phi, rays, _), tolerance, manifold = self._exact, self.tolerance, frame.manifold
        self._nonlinear_error = 0.0
        while tolerance > FULL_ACCURACY:
            columns = []
            for state in range(len(self._model.states)):
                parts = [manifold_part(self._model, frame, state, own) for own in (False, True)]
                fits = {name: FourierSeries.of(f, self.amplitude, tolerance) for name, f in parts}
                self._candidates |= fits
                columns.append(sum(fit.like(manifold[state]) for fit in fits.values()))
            series = np.stack(columns, axis=-1).reshape(manifold.function.series.shape)
            cut = replace(manifold, function=replace(manifold.function, series=series))
            values = [nonlinear_part(orbit, replace(frame, manifold=cut), phi, ray) for ray in rays]
            self._nonlinear_error = self._miss(np.array(values))
            if self._nonlinear_error <= self.tolerance or tolerance < 1e-2 * self.tolerance:
                return
            tolerance /= 4

    def series(self, name: str, function: Expansion) -> FourierSeries:
        if name not in self._series:
            spent = self._nonlinear_error * name.startswith("f_")
            tolerance = max(self.tolerance - spent, spent)
            self._series[name] = self._candidates.get(name) or FourierSeries.of(
                function, self.amplitude, tolerance
            )
        return self._series[name]

    def write_series(
        self, name: str, function: Expansion, phase: sp.Expr, amplitudes: Sequence[sp.Expr]
    ) -> sp.Expr:
        """A `Writer` of Fourier series."""
        series = self.series(name, function)
        return series.write(frequency_number(series.frequency) * phase, amplitudes)

    def structure(self, writer: Writer, variables: Sequence[sp.Expr]) -> Structure:
        return Structure(self.frame, writer, variables, self.number)

    def with_values(self, expression: sp.Expr) -> sp.Expr:
        """The expression with the model's parameters as numbers."""
        parameters = self._model.parameters
        constants = {e: sp.Float(evaluate(e, parameters)) for e in expression.atoms(sp.Integral)}
        values = {s: rounded(parameters[s], 15) for s in expression.free_symbols if s in parameters}
        # SymPy would split exp(a + x) into a tiny number times a huge exponential.
        held = sp.Function(fresh_name("exponential", self._model.names))
        expression = expression.replace(sp.exp, held).xreplace(values | constants)
        if not expression.has(held):
            return expression
        with sp.evaluate(False):
            return expression.replace(held, sp.exp)

    def _rhs(
        self, writer: Writer, variables: Sequence[sp.Expr], alias: Any = None
    ) -> list[sp.Expr]:
        """F_nl comes three times or more in the equations. With an `alias` to name it, it is
        shortest written out in full. Without, or with a long Gauss sum in it, a series in R is.
        """
        compact = alias is not None and not field_of(self.frame.cycle.system).distributed
        nonlinear = None if compact else self._as_power_series() or self._as_fitted_polynomial()
        if self._projected and nonlinear is None:
            self._in_full()
        structure, names = self.structure(writer, variables), self._model.state_names
        if self.forcing is None:
            stem = fresh_name("G", self._model.names)
            own = [stem] if len(names) == 1 else [f"{stem}_{name}" for name in names]
            taken, forcing = set(self._model.names), []
            for name in own:
                taken.add(name := fresh_name(name, taken))
                forcing.append(sp.Function(name)(t))
        else:
            forcing = [structure.on_manifold(term) for term in self.forcing]
        if any(term.has(sp.DiracDelta) for term in forcing):
            raise ModelError(
                "Equations with an impulse in them are ambiguous, since the response changes "
                "during the jump. Export them with a short pulse, or with the general G."
            )
        rhs = structure.right_hand_sides(
            forcing, self.form, nonlinear, alias=alias or (lambda _, term: term)
        )
        return [self.with_values(expression) for expression in rhs]

    @property
    def error(self) -> float:
        """The largest measured error of the functions that were written so far."""
        errors = [
            series.error + self._nonlinear_error * name.startswith("f_")
            for name, series in self._series.items()
        ]
        return max([self._nonlinear_error, *errors])

    def note(self) -> str:
        """The statement of the truncation error, after a warning if it is above the tolerance."""
        if self.error > max(2 * self.tolerance, 1e-7):
            warn(
                f"The exported functions have errors of up to {self.error:.1g}, against tol = "
                f"{self.tolerance:g}: they are too sharp for a Fourier series, or for a polynomial "
                "up to this amplitude. reduction.simulate uses neither, and keeps full accuracy."
            )
        if not self._series:
            return "Nothing is truncated."
        span = f", for amplitudes up to {self.amplitude:.3g}" if len(self.names) > 1 else ""
        return f"Truncation error: at most {self.error:.1e} of each function's largest value{span}."

    def equations(self) -> Equations:
        variables = [sp.Function(name)(t) for name in self.names]
        equations = differential_equations(variables, self._rhs(self.write_series, variables))
        return Equations(equations, self.error, self.amplitude, self.note())

    @cached
    def named(self) -> Named:
        variables = [sp.Symbol(name) for name in self.names]
        taken = {*self._model.names, *self.names, fresh_name("G", self._model.names)}
        omega = sp.Symbol(fresh_name("omega", taken))
        base = 2 * np.pi / self.frame.period
        functions: dict[str, Any] = {}
        definitions = []

        def write(
            name: str, function: Expansion, phase: sp.Expr, own: Sequence[sp.Expr]
        ) -> sp.Expr:
            if name not in functions:
                series, arguments = self.series(name, function), variables[: 1 + len(own)]
                angle = omega * variables[0] / round(base / series.frequency)
                body = series.write(angle, arguments[1:])
                taken.add(label := fresh_name(name, taken))
                functions[name] = sp.Function(label) if body != 0 else lambda *_: sp.S.Zero
                if body != 0:
                    definitions.append(sp.Eq(functions[name](*arguments), body, evaluate=False))
            return functions[name](phase, *own)

        def alias(name: str, term: sp.Expr) -> sp.Expr:
            if term == 0:
                return term
            taken.add(label := fresh_name(name, taken))
            call = sp.Function(label)(*variables)
            definitions.append(sp.Eq(call, self.with_values(term), evaluate=False))
            return call

        rhs = self._rhs(write, variables, alias)
        constants = [sp.Eq(omega, frequency_number(base), evaluate=False)]
        return Named(variables, rhs, constants if definitions else [], definitions)

    def readable(self) -> list[sp.Eq]:
        """The equations in named functions, and then their definitions."""
        named = self.named
        return (
            differential_equations(named.variables, named.rhs) + named.constants + named.definitions
        )


def export_of(frame: Frame, forcing: Any, form: str, tol: float, amplitude: float | None) -> Export:
    """The export for a user's arguments, with a default for the amplitude."""
    terms = None if forcing is None else perturbation(frame.model, forcing)
    (low, high), halvings = frame.amplitude_range, 0
    if amplitude is None:
        # A third of the oscillation's own size is "moderate", and the pole must stay clear.
        amplitude = float(f"{min(frame.amplitude_unit / 3, -0.8 * low, 0.8 * high) or 1:.2g}")
        halvings = _HALVINGS if real(tol, "tol", 0, 0.5) >= EXPORT_TOLERANCE else 0
    elif real(amplitude, "amplitude", 1e-300) > max(-low, high) > 0:
        warn(
            f"The equations hold only for amplitudes in {frame.range_text}, not up to "
            f"{amplitude:g}."
        )
    form, tol = choice(form, "form", FORMS), real(tol, "tol", 0, 0.5)
    export = Export(frame, terms, form, tol, amplitude)
    for _ in range(halvings):
        if export.is_long:
            export = Export(frame, terms, form, tol, export.amplitude / 2)
    return export


def phase_formula(frame: Frame, tolerance: float) -> sp.Expr:
    """The estimate of the asymptotic phase, as a Fourier series in φ and a polynomial in R."""
    phase, *amplitudes = map(sp.Symbol, frame.variables)
    if frame.phase_correction is None:
        return phase
    series = FourierSeries.of(frame.phase_correction, 1.0, max(tolerance, FULL_ACCURACY))
    if series.error > max(2 * tolerance, 1e-7):
        warn(
            f"The formula's coefficients have errors of up to {series.error:.1g}, against tol = "
            f"{tolerance:g}: they are too sharp for a Fourier series. dc.asymptotic_phase keeps "
            "full accuracy."
        )
    return phase + series.write(frequency_number(series.frequency) * phase, amplitudes)
