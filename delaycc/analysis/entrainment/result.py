"""`entrain`, and its result."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.entrainment import export, plane
from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.averaged_level import AveragedLevel
from delaycc.analysis.entrainment.branches import Branches, Tongue, states_at
from delaycc.analysis.entrainment.levels import Level
from delaycc.analysis.entrainment.orbit_levels import FullLevel, ReducedLevel
from delaycc.analysis.entrainment.states import LockedStates
from delaycc.analysis.entrainment.waveform import TURN, Waveform
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Branch
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, LimitError
from delaycc.model.pickling import portable
from delaycc.model.symbols import fresh_name, t
from delaycc.printing.latex import aligned, document
from delaycc.reduction.driver import reduce
from delaycc.reduction.equations.export import FULL_ACCURACY, Equations, differential_equations
from delaycc.reduction.equations.native import reduced_code
from delaycc.reduction.equations.trajectory import initial_point
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real, real_array, whole
from delaycc.stages.system import forced_code

LEVELS = ("averaged", "reduced", "dde")
EXPORT_TOLERANCE = 1e-6  # near a fold, a locked state moves a thousand times more than this
_MOST_CYCLES = 32  # in n or m: such tongues are narrower than an orbit's accuracy
_FARTHEST_RATIO = 100.0  # times the natural one, or a part of it: an orbit has as many turns
_NARROWEST = 1e-10  # a tongue that is narrower is lost in the rounding of the ratio
_LEAST_REACH = 1 / 16  # of the natural ratio: orbits are followed at least this far each way
_REMEMBERED = 8  # levels whose branches are kept, so that other ratios cost only a cut


class Entrainment(Result):
    """An oscillator under the force strength · waveform(theta), theta = 2π · ratio · t / T.

    `locking` = (n, m) asks for n cycles in m periods of the force, which happens near the ratio
    m / n. The slow phase is ψ = φ − (n / m) · ratio · t. Made by `entrain`.
    """

    reduction: Reduction
    locking: tuple[int, int]
    _waveform: Waveform
    _overrides: dict[str, float]
    _computed: Averaged
    _averaged: Averaged
    _levels: dict[Any, Level]

    @one_blas_thread()
    def __init__(
        self, reduction: Reduction, waveform: Any, locking: Any = (1, 1),
        overrides: Mapping[str, float] | None = None,
    ) -> None:  # fmt: skip
        self._set(reduction=reduction, locking=_locking(locking), _levels={})
        self._set(_waveform=Waveform(reduction.cycle, waveform))
        own = computed = Averaged.of(reduction, self._waveform, self.locking)
        if overrides:
            own = computed.with_coefficients(reduction, self._spacing, overrides)
        given = {name: float(value) for name, value in (overrides or {}).items()}
        self._set(_computed=computed, _averaged=own, _overrides=given)

    @property
    def waveform(self) -> Mapping[str, sp.Expr]:
        """The waveform of each forced state and modulated parameter, by name."""
        return MappingProxyType(self._waveform.given)

    @property
    def overrides(self) -> Mapping[str, float]:
        """The coefficients that were set by `with_coefficients`."""
        return MappingProxyType(self._overrides)

    @property
    def coefficients(self) -> Mapping[str, float]:
        """The reduction's, and the first harmonics of the averaged force at unit strength:

        gi(ψ) = gi1 sin(2πmψ / T) + gi2 cos(2πmψ / T) + ..., for the phase (i = 0) and each Ri.
        """
        own = self._averaged.first_harmonics(self._spacing)
        return MappingProxyType({**self.reduction.coefficients, **own, **self._overrides})

    def with_coefficients(
        self, values: Mapping[str, float] | None = None, /, **named: float
    ) -> Entrainment:
        """The same, with other `coefficients` or exponent `lambda1` in the averaged equations."""
        if not isinstance(values, Mapping | None):
            raise ArgumentError("Give the coefficients by name, as in with_coefficients(a0=1.84).")
        overrides = {**self._overrides, **(values or {}), **named}
        return Entrainment(self.reduction, self.waveform, self.locking, overrides)

    @cached
    def variables(self) -> tuple[str, ...]:
        """The names of ψ and the amplitudes in every export. None is the model's own."""
        return fresh_name("psi", self.reduction.system.model.names), *self.reduction.variables[1:]

    @property
    def symbols(self) -> tuple[sp.Symbol, sp.Symbol]:
        """The strength and the ratio, as `equations` has them."""
        return self._waveform.strength, self._waveform.ratio

    def equations(self, *, tol: float = EXPORT_TOLERANCE) -> Equations:
        """The averaged equations for ψ(t) and R(t), with the `symbols` left free.

        Terms of the averaged force are dropped up to the relative error `tol`.
        """
        return self._export([sp.Function(name)(t) for name in self.variables], *self.symbols, tol)

    def latex(self, *, tol: float = 1e-3, standalone: bool = False) -> str:
        """`equations` for pdflatex and amsmath, with the paper's G_0 and r for the `symbols`."""
        model = self.reduction.system.model
        strength, ratio = (sp.Symbol(fresh_name(name, model.names)) for name in ("G_0", "r"))
        equations = self._export(list(map(sp.Symbol, self.variables)), strength, ratio, tol)
        body = aligned(equations, [equations.note])
        return document(body, model.name) if standalone else body

    def forcing(self, strength: float, ratio: float) -> dict[str, sp.Expr]:
        """The force as a function of t, for `dc.simulate` and `reduction.simulate`."""
        numbers = real(strength, "strength"), real(ratio, "ratio", 0)
        values = dict(zip(self.symbols, map(sp.Float, numbers), strict=True))
        names = self.reduction.system.model.state_names
        return {name: term.xreplace(values) for name, term in zip(names, self._terms, strict=True)}

    @one_blas_thread()
    def locked_states(self, strength: float, ratio: float, level: str = "averaged") -> LockedStates:
        """The locked states, stable or not, by the rising maximum of the first state.

        `level` is "averaged", "reduced" (not averaged) or "dde" (the full equation).
        """
        choice(level, "level", LEVELS)
        ratio = _ratio(ratio, "ratio")
        if real(strength, "strength") == 0 and ratio != self._averaged.natural:
            return LockedStates()
        return states_at(self._level(level, strength, (ratio, ratio)), ratio)

    @one_blas_thread()
    def branches(self, strength: float, ratios: Any, level: str = "averaged") -> Branches:
        """The curves of locked states for `ratios` = (low, high), with their bifurcations."""
        ratios = _ratios(ratios)
        return Branches(self._level(level, strength, ratios), ratios)

    def tongue(self, strengths: ArrayLike, ratios: Any, level: str = "averaged") -> Tongue:
        """The Arnold tongue for `ratios` = (low, high), cut at each of the `strengths`."""
        values, ratios = real_array(strengths, "strengths"), _ratios(ratios)
        if values.ndim != 1 or not values.size or (np.diff(values) <= 0).any():
            raise ArgumentError(
                "strengths must be rising numbers, such as np.linspace(0, 0.1, 21)."
            )
        choice(level, "level", LEVELS)
        slices = [self.branches(own, ratios, level) if own else None for own in values.tolist()]
        return Tongue(level, values, ratios, self._averaged.natural, slices)

    def nullclines(self, strength: float, ratio: float, amplitudes: Any = None) -> plane.Nullclines:
        """The curves ψ' = 0 and R' = 0 of the averaged equations, for R in `amplitudes`."""
        if self.reduction.modes != 1:
            raise ArgumentError(
                f"A phase plane needs one amplitude, not {self.reduction.modes}. "
                "Plot its branches, or reduce with modes=1."
            )
        size = 1.5 * frame_of(self.reduction).amplitude_unit
        amplitudes = _pair((-size, size) if amplitudes is None else amplitudes, "amplitudes")
        return plane.nullclines(self._flow(strength), _ratio(ratio, "ratio"), amplitudes)

    def simulate(self, times: ArrayLike, initial: Any, strength: float, ratio: float) -> Array:
        """(ψ, R) of the averaged equations from `initial` at t = 0, as (len(times), 1 + modes)."""
        start = initial_point(frame_of(self.reduction), initial, 1 + self.reduction.modes)
        return plane.trajectory(
            self._flow(strength), _ratio(ratio, "ratio"), start, output_times(times)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(
            Entrainment, self.reduction, self._waveform.given, self.locking, self._overrides
        )

    def __repr__(self) -> str:
        force = ", ".join(f"{name}: {reprlib.repr(term)}" for name, term in self.waveform.items())
        return "<Entrainment: {}:{} locking to {}; {} frame>".format(
            *self.locking, force, self.reduction.frame
        )

    def _repr_latex_(self) -> str:
        return self.latex().partition(r"\end{align*}")[0] + r"\end{align*}"

    # What follows is for the rest of the package.

    @property
    def _spacing(self) -> float:
        """The difference in ψ between copies of one locked state."""
        return self.reduction.period / self.locking[1]

    @cached
    def _terms(self) -> list[sp.Expr]:
        own = self._waveform
        angle = sp.Float(TURN / self.reduction.period) * own.ratio * t
        return [term.xreplace({own.angle: angle}) for term in own.terms]

    @cached
    def _reduced_code(self) -> FieldCode:
        return reduced_code(frame_of(self.reduction), self._terms)

    @cached
    def _full_code(self) -> FieldCode:
        return forced_code(self.reduction.system.model, self._terms)

    def _flow(self, strength: float) -> AveragedLevel:
        return AveragedLevel(self, real(strength, "strength"), self._averaged)

    def _guides(self, strength: float) -> list[Branch[Any]]:
        """The averaged branches, from which the other levels take seeds."""
        return AveragedLevel(self, strength, self._computed).curves(self._computed.natural)

    def _new_level(self, name: str, strength: float, window: tuple[float, float]) -> Level:
        if name == "averaged":
            return self._flow(strength)
        return (ReducedLevel if name == "reduced" else FullLevel)(self, strength, window)

    def _level(self, name: str, strength: float, ratios: tuple[float, float]) -> Level:
        """The level whose branches are followed well beyond the tongue and beyond `ratios`."""
        choice(name, "level", LEVELS)
        strength, natural = real(strength, "strength"), self._computed.natural
        width = self._averaged.width(strength) / natural
        if not strength or 0 < width < _NARROWEST:
            raise ArgumentError(
                f"At the strength {strength:g} the tongue has no width to speak of, and at its tip "
                "every phase is locked. Give a stronger force."
            )
        window = 0.0, math.inf
        if name != "averaged":
            beyond = natural / ratios[0] - 1, ratios[1] / natural - 1
            if max(beyond) > _FARTHEST_RATIO:
                raise LimitError(
                    f"Orbits are followed up to a factor of {_FARTHEST_RATIO:g} from the ratio "
                    f"{natural:g}. For locking near m/n, use dc.entrain(..., locking=(n, m))."
                )
            least = min(max(3 * width, _LEAST_REACH), 1)
            low, high = (2.0 ** math.ceil(math.log2(max(least, 1.25 * own))) for own in beyond)
            window = natural / (1 + low), natural * (1 + high)
        key = name, strength, window
        level = self._levels.get(key) or self._new_level(*key)
        self._set(_levels=dict([*self._levels.items(), (key, level)][-_REMEMBERED:]))
        return level

    def _export(
        self, variables: list[sp.Expr], strength: sp.Expr, ratio: sp.Expr, tol: float
    ) -> Equations:
        tolerance, speed = (
            max(real(tol, "tol", 0, 0.5), FULL_ACCURACY),
            sp.Rational(*self.locking) * ratio,
        )
        rhs, error = export.right_hand_sides(self._averaged, variables, strength, speed, tolerance)
        note = f"Terms left out of the averaged force: at most {error:.1e} of its largest term."
        equations = differential_equations(variables, rhs)
        return Equations(equations, error, frame_of(self.reduction).typical_amplitude, note)


def entrain(reduction: Any, waveform: Mapping[Any, Any], *, locking: Any = (1, 1)) -> Entrainment:
    """Prepare to find how a reduction, or a cycle or a model, locks to a periodic force.

    `waveform` maps a state to a 2π-periodic expression in `dc.theta`, which may hold states and
    parameters too. A parameter p as the key becomes p + strength · waveform. `locking` = (n, m)
    asks for n cycles in m periods of the force.

    >>> from delaycc import theta
    >>> [state.stable for state in entrain("gene", {"x": sp.sin(theta)}).locked_states(0.4, 0.9911)]
    [True, False, True]
    """
    _locking(locking)
    own = getattr(reduction, "reduction", reduction)
    return Entrainment(own if isinstance(own, Reduction) else reduce(own), waveform, locking)


def _locking(value: Any) -> tuple[int, int]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ArgumentError(
            "locking must be a pair (n, m), for n cycles in m periods of the force, not "
            f"{reprlib.repr(value)}."
        )
    n, m = (whole(part, "Each part of locking", 1) for part in value)
    if (common := math.gcd(n, m)) > 1:
        raise ArgumentError(f"Give locking in its lowest terms: ({n // common}, {m // common}).")
    if max(n, m) > _MOST_CYCLES:
        raise LimitError(f"Neither part of locking may be above {_MOST_CYCLES}. Ask for less.")
    return n, m


def _ratio(value: Any, name: str) -> float:
    if (ratio := real(value, name)) <= 0:
        raise ArgumentError(
            f"{name} (the force's frequency over the cycle's) must be positive, not {ratio:g}."
        )
    return ratio


def _pair(value: Any, name: str) -> tuple[float, float]:
    ends = real_array(value, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ArgumentError(
            f"{name} must be (low, high), with low < high, not {reprlib.repr(value)}."
        )
    return float(ends[0]), float(ends[1])


def _ratios(value: Any) -> tuple[float, float]:
    low, high = _pair(value, "ratios")
    return _ratio(low, "Each of ratios"), high
