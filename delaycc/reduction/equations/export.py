"""The reduced equations for people: SymPy equations, and LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import sympy as sp

from delaycc.engine.arrays import cached
from delaycc.engine.series.expansion import Expansion
from delaycc.errors import ModelError, warn
from delaycc.model.arguments import ForcingLike
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import evaluate
from delaycc.printing.latex import aligned
from delaycc.reduction.equations import nonlinear_term
from delaycc.reduction.equations.fourier_series import FULL_ACCURACY as FULL_ACCURACY
from delaycc.reduction.equations.fourier_series import (
    FourierSeries,
    SeriesBook,
    digits_for,
    rounded,
)
from delaycc.reduction.equations.pieces import Pieces
from delaycc.reduction.equations.structure import FORMS, Structure, Writer, variable_names
from delaycc.reduction.frames.first_order import has_jumps
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.arguments import choice, real
from delaycc.stages.conserving import require_conserving
from delaycc.stages.cycle import stored_orbit
from delaycc.stages.forcing import perturbation
from delaycc.stages.system import field_of

# Equations for people are short, and still right to the width of a line in a plot.
EXPORT_TOLERANCE = 1e-3
# Programs do not mind long series.
CODE_TOLERANCE = 1e-8
# The default amplitude is halved at most this often, to keep equations for people short.
_HALVINGS = 2
# The default amplitude stays within this part of the range, clear of a pole at its end.
_CLEAR_OF_END = 0.8
# A smaller error than this is no cause for a warning, whatever the tolerance.
_HARMLESS_ERROR = 1e-7
# The phase grows without bound, so its frequency is never shortened.
_FREQUENCY_DIGITS = 13
# A frequency this close to a whole number, relatively, is that number within the cycle's error.
_WHOLE_FREQUENCY = 1e-11

# alias(name, term) gives what stands for a term in the equations.
Alias = Callable[[str, sp.Expr], sp.Expr]


class Equations(list[sp.Eq]):
    """A list of `sympy.Eq` that says how accurate it is.

    Attributes
    ----------
    error : float
        No function in the equations is off by more than this part of its largest value.
    amplitude : float
        The largest amplitude for which `error` holds.
    note : str
        A sentence that states the error.
    """

    def __init__(
        self, equations: Sequence[sp.Eq], error: float, amplitude: float, note: str
    ) -> None:
        super().__init__(equations)
        self.error, self.amplitude, self.note = error, amplitude, note

    @property
    def variables(self) -> list[sp.Expr]:
        """The unknowns, in the order of the equations."""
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
        self.tolerance = max(tolerance, FULL_ACCURACY)
        self.amplitude = amplitude
        self.number = partial(rounded, digits=min(15, digits_for(self.tolerance) + 2))
        self.names = variable_names(frame, form)
        self.modes = 0 if form == "phase" else frame.modes
        self._pieces: dict[str, Pieces] = {}
        self._written = SeriesBook(amplitude, self.tolerance)
        self._has_nonlinear_term = frame.has_nonlinear_term and form == "nonlinear"

    @cached
    def _target(self) -> nonlinear_term.Target:
        return nonlinear_term.Target.of(self.frame, self.amplitude, self.tolerance)

    @cached
    def _polynomial(self) -> nonlinear_term.Approximation | None:
        return nonlinear_term.as_fitted_polynomial(self._target)

    @property
    def is_long(self) -> bool:
        """Whether F_nl takes a polynomial of high degree, where a smaller amplitude would not."""
        if not self._has_nonlinear_term or self._polynomial is None:
            return False
        return self._polynomial.degree > nonlinear_term.HIGHEST_DEGREE

    def _nonlinear_term(self, can_be_named: bool) -> nonlinear_term.Approximation:
        """The shortest way to write F_nl that meets the tolerance.

        It comes three times or more in the equations. If it can be named, it is shortest written
        out in full. If not, or with a long Gauss sum or a moving lag in it, a series in R is.
        """
        field = field_of(self.frame.cycle.system)
        if can_be_named and not (field.distributed or field.varying):
            return nonlinear_term.in_full(self._target)
        short = nonlinear_term.as_power_series(self._target) or self._polynomial
        can_be_whole = can_be_named and not field.distributed
        if short is None or (can_be_whole and short.error > self.tolerance):
            return nonlinear_term.in_full(self._target)
        return short

    def series(self, name: str, function: Expansion) -> FourierSeries:
        """The Fourier series of a named function, which from now on counts in `error`."""
        return self._written.series(name, function)

    def _in_pieces(self, name: str, function: Expansion) -> Pieces:
        if name not in self._pieces:
            self._pieces[name] = Pieces.of(function, self.amplitude, self.tolerance)
            self._written.include(self._pieces[name].error, {})
        return self._pieces[name]

    def write_series(
        self, name: str, function: Expansion, phase: sp.Expr, amplitudes: Sequence[sp.Expr]
    ) -> sp.Expr:
        """A `Writer` of Fourier series, or of polynomials in pieces on a cycle with jumps."""
        if has_jumps(self.frame.cycle):
            pieces = self._in_pieces(name, function)
            return pieces.write(pieces.wrapped(phase), amplitudes)
        series = self.series(name, function)
        return series.write(frequency_number(series.frequency) * phase, amplitudes)

    def structure(self, writer: Writer, variables: Sequence[sp.Expr]) -> Structure:
        return Structure(self.frame, writer, variables, self.number, angles=True)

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

    def _general_forcing(self) -> list[sp.Expr]:
        """A function of time for each state, with names that the model does not use."""
        states = self._model.state_names
        taken = set(self._model.names)
        stem = fresh_name("G", taken)
        names = [stem] if len(states) == 1 else [f"{stem}_{state}" for state in states]
        return [sp.Function(_claim(name, taken))(t) for name in names]

    def right_hand_sides(
        self, writer: Writer, variables: Sequence[sp.Expr], alias: Alias | None = None
    ) -> list[sp.Expr]:
        """The equations with the functions as `writer` gives them, and F_nl as `alias` names it."""
        nonlinear = None
        if self._has_nonlinear_term:
            approximation = self._nonlinear_term(can_be_named=alias is not None)
            self._written.include(approximation.error, approximation.series(self._target))
            nonlinear = approximation.expansion
        structure = self.structure(writer, variables)
        if self.forcing is None:
            forcing = self._general_forcing()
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
        return self._written.error

    def note(self) -> str:
        """The statement of the truncation error, after a warning if it is above the tolerance."""
        if self.error > max(2 * self.tolerance, _HARMLESS_ERROR):
            warn(
                f"The exported functions have errors of up to {self.error:.1g}, against tol = "
                f"{self.tolerance:g}: they are too sharp for a Fourier series, or for a polynomial "
                "up to this amplitude. reduction.simulate uses neither, and keeps full accuracy."
            )
        span = f", for amplitudes up to {self.amplitude:.3g}" if self.modes else ""
        text = f"Truncation error: at most {self.error:.1e} of each function's largest value{span}."
        if self._written.is_empty:
            text = "Nothing is truncated."
        if self.forcing is None and stored_orbit(self.frame.cycle).level is not None:
            text += " The equations hold only for a forcing that keeps the conserved quantities."
        return text

    def equations(self) -> Equations:
        variables = [sp.Function(name)(t) for name in self.names]
        rhs = self.right_hand_sides(self.write_series, variables)
        equations = differential_equations(variables, rhs)
        return Equations(equations, self.error, self.amplitude, self.note())

    @cached
    def named(self) -> Named:
        """The equations with a name for each periodic function, and for F_nl."""
        variables = [sp.Symbol(name) for name in self.names]
        taken = {*self._model.names, *self.names, fresh_name("G", self._model.names)}
        omega = sp.Symbol(fresh_name("omega", taken))
        base = 2 * np.pi / self.frame.period
        functions: dict[str, Callable[..., sp.Expr]] = {}
        definitions: list[sp.Eq] = []

        @cache
        def wrapped(formula: sp.Expr) -> sp.Expr:
            call = sp.Function(_claim("psi", taken))(variables[0])
            definitions.append(sp.Eq(call, formula, evaluate=False))
            return call

        def write(
            name: str, function: Expansion, phase: sp.Expr, amplitudes: Sequence[sp.Expr]
        ) -> sp.Expr:
            if name not in functions:
                arguments = variables[: 1 + len(amplitudes)]
                if has_jumps(self.frame.cycle):
                    pieces = self._in_pieces(name, function)
                    body = pieces.write(wrapped(pieces.wrapped(variables[0])), arguments[1:])
                else:
                    series = self.series(name, function)
                    angle = omega * variables[0] / round(base / series.frequency)
                    body = series.write(angle, arguments[1:])
                label = _claim(name, taken)
                functions[name] = sp.Function(label) if body != 0 else lambda *_: sp.S.Zero
                if body != 0:
                    definitions.append(sp.Eq(functions[name](*arguments), body, evaluate=False))
            return functions[name](phase, *amplitudes)

        def alias(name: str, term: sp.Expr) -> sp.Expr:
            if term == 0:
                return term
            label = _claim(name, taken)
            call = sp.Function(label)(*variables[: 1 + self.modes])
            definitions.append(sp.Eq(call, self.with_values(term), evaluate=False))
            return call

        rhs = self.right_hand_sides(write, variables, alias)
        constants = [sp.Eq(omega, frequency_number(base), evaluate=False)]
        return Named(
            variables, rhs, constants if any(d.has(omega) for d in definitions) else [], definitions
        )

    def readable(self) -> list[sp.Eq]:
        """The equations in named functions, and then their definitions."""
        named = self.named
        return (
            differential_equations(named.variables, named.rhs) + named.constants + named.definitions
        )


def _claim(name: str, taken: set[str]) -> str:
    """A name like `name` that is not yet taken, and now is."""
    label = fresh_name(name, taken)
    taken.add(label)
    return label


def export_of(
    frame: Frame, forcing: ForcingLike | None, form: str, tol: float, amplitude: float | None
) -> Export:
    """The export for a user's arguments, with a default for the amplitude."""
    terms = None if forcing is None else perturbation(frame.model, forcing)
    require_conserving(frame.cycle, terms or ())
    low, high = frame.amplitude_range
    halvings = 0
    if amplitude is None:
        # A third of the oscillation's own size is "moderate", and the pole must stay clear.
        moderate = min(frame.amplitude_unit / 3, _CLEAR_OF_END * min(-low, high))
        amplitude = float(f"{moderate or 1:.2g}")
        halvings = _HALVINGS if real(tol, "tol", 0, 0.5) >= EXPORT_TOLERANCE else 0
    elif real(amplitude, "amplitude", 1e-300) > max(-low, high) > 0:
        warn(
            f"The equations hold only for amplitudes in {frame.range_text}, not up to "
            f"{amplitude:g}."
        )
    form = choice(form, "form", FORMS)
    tol = real(tol, "tol", 0, 0.5)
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
    if series.error > max(2 * tolerance, _HARMLESS_ERROR):
        warn(
            f"The formula's coefficients have errors of up to {series.error:.1g}, against tol = "
            f"{tolerance:g}: they are too sharp for a Fourier series. dc.asymptotic_phase keeps "
            "full accuracy."
        )
    return phase + series.write(frequency_number(series.frequency) * phase, amplitudes)
