"""Two unequal units at one strength, and their solution in time."""

from __future__ import annotations

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

import delaycc
from delaycc.analysis.coupling.export import written_number
from delaycc.analysis.coupling.levels import AVERAGED, DEFAULT_LEVEL, FULL, PairLevels
from delaycc.analysis.coupling.motifs import FullMotif, ReducedMotif
from delaycc.analysis.coupling.pair_code import PairCode
from delaycc.analysis.coupling.pair_runs import averaged_phases, simulate_units
from delaycc.analysis.coupling.pairing import around
from delaycc.analysis.coupling.units import Functions, Unit, full_unit, written_unit
from delaycc.analysis.variables import Phases, Variables
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t
from delaycc.printing.latex import aligned
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, Equations, differential_equations
from delaycc.results import Result
from delaycc.stages.arguments import output_times, real, real_array


class UnequalPair(Result):
    """Two different units at one strength. Made by `UnequalCoupling.pair`.

    Attributes
    ----------
    coupling : UnequalCoupling
        The units, and what each receives.
    strength : float
        The factor on the coupling's terms.
    """

    coupling: delaycc.UnequalCoupling
    strength: float
    _levels: PairLevels

    @cached
    def model(self) -> Model:
        """The pair as one delay equation, with the states x_0 and x_1 for an x of each unit.

        A parameter in which the units differ is split in the same way.
        """
        code = self._code([full_unit(frame.model) for frame in self._levels.pairing.frames])
        variables = _named([unit.model.state_names for unit in code.units], code)
        sides = code.sides(variables, written_number(self.strength))
        equations = dict(zip((*variables[0], *variables[1]), sides, strict=True))
        return Model(equations, code.values, events=code.events(variables))

    def simulate(
        self,
        times: ArrayLike,
        phases: ArrayLike,
        amplitudes: float | Sequence[ArrayLike] = 0,
        *,
        level: str = "averaged",
        rtol: float = 1e-7,
    ) -> PairTrajectory:
        """Integrate from units that run freely until t = 0.

        Parameters
        ----------
        times : array_like
            The times of the output, from 0 on.
        phases, amplitudes : float or sequence
            Where the units are at t = 0, each on its own cycle: one value, or one entry for each.
        level : {"averaged", "reduced", "dde"}
            The equations to use.
        rtol : float
            The integrator's tolerance.

        Returns
        -------
        PairTrajectory
            The phases and the states of both units.

        Raises
        ------
        OutOfRangeError
            If an amplitude grows until the reduced equations break down.
        """
        level, pairing = self._checked(level), self._levels.pairing
        rtol = real(rtol, "rtol", 1e-13, 0.1)
        at = frozen(output_times(times))
        motif = FullMotif if level == FULL else ReducedMotif
        kind = Phases if level == AVERAGED else motif.variables_of
        units = tuple(kind(frame) for frame in pairing.frames)
        start = np.concatenate(_for_each(phases, "phases", [1, 1]))
        sizes = _for_each(amplitudes, "amplitudes", [unit.modes for unit in units])
        if level == AVERAGED:
            phase = averaged_phases(pairing, self.strength, at, start, rtol)
            return PairTrajectory(self, level, at, phase, (np.empty(0), np.empty(0)), units)
        code = self._code([motif.unit_of(frame) for frame in pairing.frames])
        starts = [(start[k : k + 1], size[None]) for k, size in enumerate(sizes)]
        found, rests = zip(
            *simulate_units(code, units, self.strength, at, starts, rtol), strict=True
        )
        return PairTrajectory(self, level, at, np.hstack(found), tuple(map(frozen, rests)), units)

    def equations(
        self,
        level: str = DEFAULT_LEVEL,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """The equations of both units, in SymPy.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to write, by default "reduced".
        tol, amplitude : float
            Where the Fourier series are cut, as for `Reduction.equations`.

        Returns
        -------
        Equations
            Those of unit 0, and then those of unit 1. Each phase is in its own unit's time.
        """
        level, frames = self._checked(level), self._levels.pairing.frames
        if level == AVERAGED:
            return self._averaged_equations(tol)
        if level == FULL:
            units = [full_unit(frame.model) for frame in frames]
            accuracy = 0.0, 0.0, "Nothing is truncated."
        else:
            written = [written_unit(frame, tol, amplitude) for frame in frames]
            units = [unit for unit, _ in written]
            exports = [export for _, export in written]
            note = " ".join(f"Unit {k}: {export.note()}" for k, export in enumerate(exports))
            accuracy = max(e.error for e in exports), min(e.amplitude for e in exports), note
        if any(unit.has_events for unit in units):
            raise ModelError("These equations would leave out the units' events. Use pair.model.")
        code = self._code(units)
        variables = _named([[v.__name__ for v in unit.variables] for unit in units], code)
        values = {symbol: written_number(value) for symbol, value in code.values.items()}
        sides = [s.xreplace(values) for s in code.sides(variables, written_number(self.strength))]
        unknowns = [variable(t) for functions in variables for variable in functions]
        return Equations(differential_equations(unknowns, sides), *accuracy)

    def latex(
        self,
        level: str = DEFAULT_LEVEL,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """The equations of both units, for pdflatex and amsmath.

        Parameters
        ----------
        level, tol, amplitude
            As for `equations`.

        Returns
        -------
        str
            The aligned equations, with a note on their error.
        """
        equations = self.equations(level, tol=tol, amplitude=amplitude)
        return aligned(equations, [equations.note])

    def _checked(self, level: str) -> str:
        """The name of a level, after any warning or refusal that it has for this pair."""
        name = self._levels.name(level)
        self._levels.of_pair(name, self.strength).check_strength(self.strength)
        if name not in (AVERAGED, FULL):
            for link in self._levels.pairing.links:
                ReducedMotif.require_supported(link)
        return name

    def _code(self, units: Sequence[Unit]) -> PairCode:
        return PairCode(units, [link.terms for link in self._levels.pairing.links])

    def _averaged_equations(self, tol: float) -> Equations:
        pairing = self._levels.pairing
        code = self._code([full_unit(frame.model) for frame in pairing.frames])
        phases = [phase(t) for (phase,) in _named([f.variables[:1] for f in pairing.frames], code)]
        sides, errors = [], []
        for k, link in enumerate(pairing.links):
            series, error = link.series(tol)
            lead = written_number(link.period / link.sender.period) * phases[1 - k] - phases[k]
            sides.append(1 + written_number(self.strength) * series(lead))
            errors.append(error)
        note = f"Truncation error: at most {max(errors):.1e} of the largest value of each H."
        return Equations(differential_equations(phases, sides), max(errors), 0.0, note)

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller("pair", self.strength), (self.coupling,)

    def _summary(self) -> str:
        return f"detuning {self._levels.pairing.detuning:.6g}, strength {self.strength:g}"


def _named(names: Sequence[Sequence[str]], code: PairCode) -> list[Functions]:
    """For each name of unit k, the function name_k. None has a parameter's name."""
    taken = {symbol.name for symbol in code.values}
    variables = []
    for k, stems in enumerate(names):
        functions = []
        for stem in stems:
            name = fresh_name(f"{stem}_{k}", taken)
            taken.add(name)
            functions.append(sp.Function(name))
        variables.append(tuple(functions))
    return variables


def _for_each(given: Any, name: str, sizes: Sequence[int]) -> list[Array]:
    """So many numbers for each of the two units, from one number or from an entry for each."""
    entries = list(given) if np.iterable(given) else [given, given]
    arrays = [real_array(entry, name) for entry in entries]
    if len(arrays) != 2 or any(
        array.size != size and not (array.size == 1 and (size or not array.any()))
        for array, size in zip(arrays, sizes, strict=True)
    ):
        raise ArgumentError(
            f"{name} must be one number, or an entry for each of the two units. At this level "
            f"they have {sizes[0]} and {sizes[1]} of them."
        )
    return [np.resize(array, size) for array, size in zip(arrays, sizes, strict=True)]


class PairTrajectory(Result):
    """The solution of two unequal units. Made by `UnequalPair.simulate`.

    Attributes
    ----------
    pair : UnequalPair
        What was simulated.
    level : str
        The equations that were used.
    t : ndarray
        The times.
    phase : ndarray
        The unwrapped phases, of the shape (times, 2), each in its own unit's time. At the level
        "dde" they are fitted to the states over the period around each time.
    """

    pair: UnequalPair
    level: str
    t: Array
    phase: Array
    _rests: tuple[Array, ...]
    _variables: tuple[Variables, ...]

    @cached
    def phase_difference(self) -> Array:
        """How far the second unit leads, as in a locked state, but unwrapped as the units slip."""
        first, second = (unit.frame.period for unit in self._variables)
        return frozen(self.phase[:, 1] * first / second - self.phase[:, 0])

    @cached
    def states(self) -> tuple[Array, ...]:
        """Each unit's states, of the shape (times, n)."""
        return tuple(
            unit.states(self.phase[:, k, None], self._rests[k])[:, 0]
            for k, unit in enumerate(self._variables)
        )

    @property
    def amplitude(self) -> tuple[Array, ...]:
        """Each unit's amplitudes at the level "reduced". With several, a last axis is the mode."""
        pairs = zip(self._variables, self._rests, strict=True)
        return tuple(unit.amplitude(rest)[:, 0] for unit, rest in pairs)

    @cached
    def order_parameter(self) -> Array:
        """r(t) = |mean over the units of exp(2πi φ / T)|: 1 in phase, and 0 in antiphase."""
        return frozen(np.abs(np.cos(np.pi * self.phase_difference / self.pair.coupling.period)))

    def _summary(self) -> str:
        lead = around(self.phase_difference[-1], self.pair.coupling.period)
        return (
            f"{self.t.size} times up to {self.t[-1]:g}, level {self.level}, "
            f"ending at the phase difference {lead:.6g}"
        )
